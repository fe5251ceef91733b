"""Computes a number that changes when an objective does, so that `step` can notice the change.

`contents` collects the arrays that decide the cost. `checksum` hashes them, and can do so inside a
compiled loop.
"""

import zlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._evaluate.functions import Functions
from jaxpso._inputs.digest import digest
from jaxpso._jax.trees import is_traced

# This is 2³² over the golden ratio. It is odd, so multiplying by it modulo 2³² loses no bits.
_MULTIPLIER = np.uint32(0x9E3779B9)


def contents(functions: Functions) -> list[ArrayLike]:
    """Returns the arrays that decide the cost: a hash of its program, and the data it reads."""
    if not functions.is_traced:
        return _of_plain_python(functions.cost.function.fun, functions.args)
    trace = functions.cost
    # The last entry is the number of its callbacks, which is new in each call and so is left out.
    closure = trace.closure[:-1] if trace.callbacks else trace.closure
    return [np.uint32(trace.values.staged.program.checksum), *closure, *trace.operands]


def _of_plain_python(fun: Callable[..., object], args: tuple[object, ...]) -> list[ArrayLike]:
    """Returns the `contents` of a plain Python function.

    They cover which function it is, and the arrays and numbers in `args`. Whatever else it reads
    cannot be seen from here.
    """
    try:
        leaves = jax.tree.leaves(args)
    except (TypeError, ValueError):  # JAX cannot flatten a dict whose keys have no order.
        leaves = []
    unwrapped = getattr(fun, "__wrapped__", fun)
    concrete = [leaf for leaf in leaves if not is_traced(leaf)]
    text = digest([repr(getattr(unwrapped, "__code__", type(unwrapped))), concrete])
    return [np.uint32(zlib.crc32(text.encode())), *filter(is_traced, leaves)]


def checksum(arrays: Sequence[ArrayLike]) -> Array:
    """Hashes all the bits of `arrays` into one uint32.

    Each 32-bit word is mixed with its position by steps that can be inverted, and the results are
    added. So a change in one word always changes the checksum.
    """
    total = jnp.uint32(1)
    for array in arrays:
        words = _words(array)
        mixed = (words + jnp.arange(words.size, dtype=jnp.uint32) * _MULTIPLIER) * _MULTIPLIER
        mixed = (mixed ^ (mixed >> 15)) * _MULTIPLIER
        total = total * _MULTIPLIER + (mixed ^ (mixed >> 16)).sum(dtype=jnp.uint32)
    return total


def _words(array: ArrayLike) -> Array:
    """Returns the bits of `array` as a vector of uint32. Narrower numbers go through float32."""
    array = jax.lax.stop_gradient(jnp.asarray(array))
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()
