"""Passes 64-bit arrays through a callback as pairs of 32-bit words.

XLA runs a callback in a thread of its own, where `with jax.enable_x64(True)` does not apply. JAX
would round the arguments to 32 bits there, and refuse the results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def _is_wide(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype.itemsize == 8


def packed(array: Any) -> Any:
    is_wide = _is_wide(jax.typeof(array).dtype)
    return jax.lax.bitcast_convert_type(array, np.uint32) if is_wide else array


def packed_shape(result: Any) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype."""
    return (
        ((*result.shape, 2), np.dtype(np.uint32))
        if _is_wide(result.dtype)
        else (result.shape, result.dtype)
    )


def unpacked(words: Any, dtype: Any) -> Any:
    return jax.lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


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
    with jax.enable_x64(True):
        outputs = function(*map(from_words, inputs, input_dtypes))
    return list(map(to_words, outputs, output_dtypes))
