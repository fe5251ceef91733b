"""Random numbers from a counter hash.

A draw is a pure function of two key words, `offset` and `salt`, and of its index i in the array:

    bits(i) = mix(i * GOLDEN + offset, salt)

Plain uint32 arithmetic fuses into the velocity update, where `jax.random` would write every number
to memory first. The multipliers and shifts are those of a two-round mixer from Chris Wellons'
hash-prospector.
"""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpso._jax.hints import on_cpu, prevent_fusion
from jaxpso._jax.trees import is_traced

Shape = tuple[int, ...]

# Multiplying by 2**32 / golden ratio spreads consecutive counters over all the bits.
GOLDEN = np.uint32(0x9E3779B9)
_INVERSE_OF_GOLDEN = np.uint32(pow(int(GOLDEN), -1, 2**32))
_FIRST_MULTIPLIER = np.uint32(0x21F0AAAD)
_SECOND_MULTIPLIER = np.uint32(0x735A2D97)


def _mix(word: Array, salt: Array | None = None) -> Array:
    """Hashes each word, so that every bit of the result depends on every bit of the input."""
    word = (word ^ (word >> 16)) * _FIRST_MULTIPLIER
    if salt is not None:
        word ^= salt
    word = (word ^ (word >> 15)) * _SECOND_MULTIPLIER
    return word ^ (word >> 15)


def _fraction(word: Array, n_bits: int, dtype: DTypeLike) -> Array:
    """Maps `n_bits` bits into the open interval (0, 1)."""
    # Signed integers convert to floats in one instruction on every CPU.
    return (word.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-n_bits


class Stream(NamedTuple):
    """A source of random numbers for methods and engines, which consists of two key words.

    As with a JAX key, the same stream always gives the same numbers. So use it for one draw, or
    `fold` it for several.
    """

    offset: Array
    salt: Array

    @staticmethod
    def from_words(words: Array) -> "Stream":
        """Makes a stream from the uint32 words of a key, as `key_words` returns them."""
        stream = Stream(jnp.uint32(0), jnp.uint32(0))
        for word in words:
            stream = stream.fold(word)
        return stream

    def fold(self, counter: Array | int) -> "Stream":
        """Returns an independent stream for each value of `counter`."""
        word = np.uint32(counter % 2**32) if isinstance(counter, int) else counter
        return _fold(self, word)

    def stored(self) -> "Stream":
        """Returns the same stream, but makes XLA compute it once before its draws.

        Otherwise every draw repeats all the folds that led to it. For a single swarm, LLVM's
        vectorizer then takes a time that grows exponentially with their number.
        """
        return Stream(*prevent_fusion(jnp.stack(self)))

    def bits(self, shape: Shape) -> Array:
        """Draws uniform uint32 words."""
        return _bits(self, tuple(shape))

    def uniform(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Draws from the open interval (0, 1), with 23 random bits in any dtype."""
        return _fraction(self.bits(shape) >> 9, 23, dtype)

    def uniform_pair(self, shape: Shape, dtype: DTypeLike) -> tuple[Array, Array]:
        """Draws two arrays from (0, 1) for the price of one. Each number has 16 random bits."""
        bits = self.bits(shape)
        return _fraction(bits >> 16, 16, dtype), _fraction(bits & 0xFFFF, 16, dtype)

    def normal(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Draws standard normal numbers, which are computed in float32."""
        centred = 2 * self.uniform(shape, jnp.float32) - 1
        return (math.sqrt(2) * jax.lax.erf_inv(centred)).astype(dtype)

    def bell(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Draws nearly standard normal numbers, each from the sum of a word's four bytes.

        This is cheaper than `normal`, since it needs no logarithm.
        """
        bits = self.bits(shape)
        pairs = (bits & 0xFF00FF) + ((bits >> 8) & 0xFF00FF)
        total = ((pairs >> 16) + (pairs & 0xFFFF)).astype(jnp.int32).astype(dtype)
        # The sum of four uniform bytes has the mean 510 and the variance (256² - 1) / 3.
        return (total - 510) / math.sqrt((256**2 - 1) / 3)

    def integers(self, shape: Shape, limit: int) -> Array:
        """Draws integers from 0 to `limit` - 1, for a `limit` that is known when tracing."""
        return ((self.bits(shape) >> 1) % limit).astype(jnp.int32)

    def below(self, shape: Shape, limit: Array) -> Array:
        """Draws integers from 0 to a traced `limit` - 1, for which a remainder would be slow."""
        scaled = self.uniform(shape, jnp.float32) * limit.astype(jnp.float32)
        return jnp.minimum(scaled.astype(jnp.int32), limit - 1)

    def keys(self, count: int) -> Array:
        """Draws JAX keys, for an objective that draws numbers of its own."""
        return jax.random.wrap_key_data(self.bits((count, 2)), impl="threefry2x32")


# These two are jitted, so that the many draws of a method are traced once for each shape.
@jax.jit
def _fold(stream: Stream, counter: ArrayLike) -> Stream:
    word = jnp.asarray(counter).astype(jnp.uint32)
    offset = _mix(stream.offset + (word + 1) * GOLDEN)
    return Stream(offset, _mix((stream.salt + word) ^ offset))


@functools.partial(jax.jit, static_argnums=1)
def _bits(stream: Stream, shape: Shape) -> Array:
    index = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    # These are two forms of one number. For the first, a CPU folds `index * GOLDEN` into a table,
    # but a GPU would add a kernel.
    by_table = index * GOLDEN + stream.offset
    at_once = (index + stream.offset * _INVERSE_OF_GOLDEN) * GOLDEN
    return _mix(jnp.where(on_cpu(), by_table, at_once), stream.salt)


def key_words(key: Any) -> Any:
    """Returns the uint32 words of an int or a JAX key. `7` and `jax.random.key(7)` agree."""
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
        keeps_high_word = seed >= 0 or jax.config.read("jax_enable_x64")
        return np.array([(seed >> 32) % 2**32 * keeps_high_word, seed % 2**32], np.uint32)
    raise TypeError(
        f"key must be an int or one JAX key, got {key!r}. For many runs, use n_swarms or jax.vmap."
    )
