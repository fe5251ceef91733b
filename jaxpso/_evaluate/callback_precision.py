"""Passes 64-bit arrays through a callback as pairs of 32-bit words.

XLA runs a callback in a thread of its own, where `with jax.enable_x64(True)` does not apply. JAX
would round the arguments to 32 bits there, and refuse the results.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.typing import ArrayLike

from jaxpso._jax import conversions
from jaxpso._jax.trees import EitherArray


def _is_wide(dtype: object) -> bool:
    """Returns whether the numbers of `dtype`, or the parts of a complex one, have 64 bits."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fiuc":
        return False
    return dtype.itemsize == (16 if dtype.kind == "c" else 8)


def packed(array: ArrayLike) -> ArrayLike:
    """Splits each 64-bit number into two words along a new last axis, and a complex one into four.

    An array of narrower numbers is returned as it is.
    """
    dtype = jax.typeof(array).dtype
    if not _is_wide(dtype):
        return array
    if dtype.kind == "c":
        return jax.numpy.concatenate([packed(array.real), packed(array.imag)], -1)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def packed_shape(result: jax.ShapeDtypeStruct | ShapedArray) -> tuple[tuple[int, ...], np.dtype]:
    """Returns the shape and the dtype that `packed` gives for an array like `result`."""
    if not _is_wide(result.dtype):
        return result.shape, result.dtype
    return (*result.shape, result.dtype.itemsize // 4), np.dtype(np.uint32)


def unpacked(words: Array, dtype: np.dtype) -> Array:
    """Returns the array of `dtype` that `packed` has turned into `words`."""
    if not _is_wide(dtype):
        return words
    if dtype.kind == "c":
        parts = (unpacked(half, np.dtype(float)) for half in (words[..., :2], words[..., 2:]))
        return jax.lax.complex(*parts)
    return jax.lax.bitcast_convert_type(words, dtype)


def call(
    function: Callable[..., Sequence[EitherArray]],
    inputs: Sequence[EitherArray],
    input_dtypes: Sequence[np.dtype],
    output_dtypes: Sequence[np.dtype],
) -> list[EitherArray]:
    """Calls `function` from inside a callback: unpacks its inputs, and packs its outputs.

    The dtypes are those of the arrays when they are not packed. If any has 64 bits, `function` runs
    with JAX's float64 turned on.
    """

    def from_words(words: EitherArray, dtype: np.dtype) -> EitherArray:
        if not _is_wide(dtype):
            return words
        return jax.numpy.asarray(np.array(words, order="C").view(dtype)[..., 0])

    def to_words(array: EitherArray, dtype: np.dtype) -> EitherArray:
        if not _is_wide(dtype):
            return array
        return np.ascontiguousarray(np.asarray(array, dtype)[..., None]).view(np.uint32)

    if not any(map(_is_wide, (*input_dtypes, *output_dtypes))):
        return list(function(*inputs))
    with conversions.float64():
        outputs = function(*map(from_words, inputs, input_dtypes))
    return list(map(to_words, outputs, output_dtypes))
