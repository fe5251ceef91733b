"""A number that changes when an objective does. It can be computed inside a compiled loop."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.functions import Functions
from jaxpso._inputs.digest import digest
from jaxpso._jax.trees import is_traced

_ODD = np.uint32(0x9E3779B9)


def contents(functions: Functions) -> list[Any]:
    """The arrays that decide the cost: one for its program, and then the data that it reads."""
    if not functions.is_traced:
        return _of_plain_python(functions.cost.function.fun, functions.args)
    trace = functions.cost
    closure = trace.closure[:-1] if trace.callbacks else trace.closure  # each call has a new number
    return [np.uint32(trace.values.staged.program.checksum), *closure, *trace.operands]


def _of_plain_python(fun: Any, args: tuple[Any, ...]) -> list[Any]:
    """Only the arrays and numbers in `args` can be seen here."""
    try:
        leaves = jax.tree.leaves(args)
    except (TypeError, ValueError):  # a dict whose keys have no order
        leaves = []
    own = getattr(fun, "__wrapped__", fun)
    known = [leaf for leaf in leaves if not is_traced(leaf)]
    text = digest([repr(getattr(own, "__code__", type(own))), known])
    return [np.uint32(zlib.crc32(text.encode())), *filter(is_traced, leaves)]


def checksum(arrays: list[Any]) -> Array:
    """Of all their bits. A change in one element always changes it."""
    total = jnp.uint32(1)
    for array in arrays:
        words = _words(array)
        mixed = (words + jnp.arange(words.size, dtype=jnp.uint32) * _ODD) * _ODD
        mixed = (mixed ^ (mixed >> 15)) * _ODD
        total = total * _ODD + (mixed ^ (mixed >> 16)).sum(dtype=jnp.uint32)
    return total


def _words(array: Any) -> Array:
    array = jax.lax.stop_gradient(jnp.asarray(array))
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()
