"""Random numbers from a counter hash.

A draw is a pure function of two key words and its index i in the array:

    bits(i) = mix(i * GOLDEN + offset, salt)

Plain uint32 arithmetic fuses into the velocity update, where `jax.random` would write every number
to memory first.
The multipliers and shifts are those of a two-round mixer from Chris Wellons' hash-prospector.
"""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.hints import on_cpu, prevent_fusion
from jaxpso._jax.trees import is_traced

Shape = tuple[int, ...]

GOLDEN = np.uint32(0x9E3779B9)  # 2**32 / golden ratio: spreads counters over all the bits
_UNDO_GOLDEN = np.uint32(pow(int(GOLDEN), -1, 2**32))
_FIRST = np.uint32(0x21F0AAAD)
_SECOND = np.uint32(0x735A2D97)


def _mix(word: Array, salt: Array | None = None) -> Array:
    word = (word ^ (word >> 16)) * _FIRST
    if salt is not None:
        word ^= salt
    word = (word ^ (word >> 15)) * _SECOND
    return word ^ (word >> 15)


def _fraction(word: Array, n_bits: int, dtype: Any) -> Array:
    """Maps `n_bits` bits into the open interval (0, 1)."""
    # Signed integers convert to floats in one instruction on every CPU.
    return (word.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-n_bits


class Stream(NamedTuple):
    """Two key words. As with a JAX key, use it for one draw, or `fold` it for several."""

    offset: Array
    salt: Array

    @staticmethod
    def from_words(words: Array) -> "Stream":
        stream = Stream(jnp.uint32(0), jnp.uint32(0))
        for word in words:
            stream = stream.fold(word)
        return stream

    def fold(self, counter: Array | int) -> "Stream":
        """An independent stream for each value of `counter`."""
        word = np.uint32(counter % 2**32) if isinstance(counter, int) else counter
        return _fold(self, word)

    def stored(self) -> "Stream":
        """The same stream, computed once before its draws.

        Otherwise every draw repeats all the folds that led to it. For a single swarm, LLVM's
        vectorizer then takes a time that grows exponentially with their number.
        """
        return Stream(*prevent_fusion(jnp.stack(self)))

    def bits(self, shape: Shape) -> Array:
        return _bits(self, tuple(shape))

    def uniform(self, shape: Shape, dtype: Any) -> Array:
        return _fraction(self.bits(shape) >> 9, 23, dtype)

    def uniform_pair(self, shape: Shape, dtype: Any) -> tuple[Array, Array]:
        """Two uniform arrays of 16 bits each, for the price of one."""
        bits = self.bits(shape)
        return _fraction(bits >> 16, 16, dtype), _fraction(bits & 0xFFFF, 16, dtype)

    def normal(self, shape: Shape, dtype: Any) -> Array:
        centred = 2 * self.uniform(shape, jnp.float32) - 1
        return (math.sqrt(2) * jax.lax.erf_inv(centred)).astype(dtype)

    def bell(self, shape: Shape, dtype: Any) -> Array:
        """Nearly standard normal, without a logarithm: the sum of a word's four bytes."""
        bits = self.bits(shape)
        pairs = (bits & 0xFF00FF) + ((bits >> 8) & 0xFF00FF)
        total = ((pairs >> 16) + (pairs & 0xFFFF)).astype(jnp.int32).astype(dtype)
        return (total - 510) / math.sqrt((256**2 - 1) / 3)

    def integers(self, shape: Shape, limit: int) -> Array:
        """Integers from 0 to `limit` - 1."""
        return ((self.bits(shape) >> 1) % limit).astype(jnp.int32)

    def below(self, shape: Shape, limit: Array) -> Array:
        """The same for a `limit` that is data, where a remainder would be slow."""
        scaled = self.uniform(shape, jnp.float32) * limit.astype(jnp.float32)
        return jnp.minimum(scaled.astype(jnp.int32), limit - 1)

    def keys(self, count: int) -> Array:
        """JAX keys, for an objective that draws numbers of its own."""
        return jax.random.wrap_key_data(self.bits((count, 2)), impl="threefry2x32")


# Jitted, so that the many draws of a method are traced once for each shape.
@jax.jit
def _fold(stream: Stream, counter: Any) -> Stream:
    word = jnp.asarray(counter).astype(jnp.uint32)
    offset = _mix(stream.offset + (word + 1) * GOLDEN)
    return Stream(offset, _mix((stream.salt + word) ^ offset))


@functools.partial(jax.jit, static_argnums=1)
def _bits(stream: Stream, shape: Shape) -> Array:
    index = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    # Two forms of one number. A CPU folds the first into a table; a GPU would add a kernel.
    by_table = index * GOLDEN + stream.offset
    at_once = (index + stream.offset * _UNDO_GOLDEN) * GOLDEN
    return _mix(jnp.where(on_cpu(), by_table, at_once), stream.salt)


def key_words(key: Any) -> Any:
    """The uint32 words of an int or a JAX key. `7` and `jax.random.key(7)` give the same."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if key.ndim == 0:
            return jax.random.key_data(key)
    elif dtype == np.uint32 and key.shape in ((2,), (4,)):
        return key
    elif dtype is not None and key.ndim == 0 and jnp.issubdtype(dtype, jnp.integer):
        if not is_traced(key):
            return key_words(int(key))
        low = key.astype(jnp.uint32)
        return jnp.stack([(key >> 32).astype(jnp.uint32) * (dtype.itemsize > 4), low])
    elif isinstance(key, numbers.Real) and float(key).is_integer():
        seed = int(key)  # type: ignore[call-overload]
        # JAX reads a negative seed as 32 bits unless float64 is on.
        wide = seed >= 0 or jax.config.read("jax_enable_x64")
        return np.array([(seed >> 32) % 2**32 * wide, seed % 2**32], np.uint32)
    raise TypeError(
        f"key must be an int or one JAX key, got {key!r}. For many runs, use n_swarms or jax.vmap."
    )
