"""Passes 64-bit arrays through a callback as pairs of 32-bit words.

XLA runs a callback in a thread of its own, where `with jax.enable_x64(True)` does not apply. JAX
would round the arguments to 32 bits there, and refuse the results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._jax import conversions


def _is_wide(dtype: Any) -> bool:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fiuc":
        return False
    return dtype.itemsize == (16 if dtype.kind == "c" else 8)


def packed(array: Any) -> Any:
    """The words lie along a new last axis. A complex number has four."""
    dtype = jax.typeof(array).dtype
    if not _is_wide(dtype):
        return array
    if dtype.kind == "c":
        return jax.numpy.concatenate([packed(array.real), packed(array.imag)], -1)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def packed_shape(result: Any) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype that `packed` gives."""
    if not _is_wide(result.dtype):
        return result.shape, result.dtype
    return (*result.shape, result.dtype.itemsize // 4), np.dtype(np.uint32)


def unpacked(words: Any, dtype: Any) -> Any:
    if not _is_wide(dtype):
        return words
    if dtype.kind == "c":
        parts = (unpacked(half, np.dtype(float)) for half in (words[..., :2], words[..., 2:]))
        return jax.lax.complex(*parts)
    return jax.lax.bitcast_convert_type(words, dtype)


def call(
    function: Callable[..., Sequence[Any]],
    inputs: Sequence[Any],
    input_dtypes: Sequence[Any],
    output_dtypes: Sequence[Any],
) -> list[Any]:
    """In the callback: `function` of `packed` inputs, with its results packed."""

    def from_words(words: Any, dtype: Any) -> Any:
        return (
            jax.numpy.asarray(np.array(words, order="C").view(dtype)[..., 0])
            if _is_wide(dtype)
            else words
        )

    def to_words(array: Any, dtype: Any) -> Any:
        if not _is_wide(dtype):
            return array
        return np.ascontiguousarray(np.asarray(array, dtype)[..., None]).view(np.uint32)

    if not any(map(_is_wide, (*input_dtypes, *output_dtypes))):
        return list(function(*inputs))
    with conversions.float64():
        outputs = function(*map(from_words, inputs, input_dtypes))
    return list(map(to_words, outputs, output_dtypes))
