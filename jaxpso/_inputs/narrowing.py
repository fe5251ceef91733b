"""Warns of values that 32 bits would ruin."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpso._inputs import checks

_REMEDY = 'Shift or rescale them, or call jax.config.update("jax_enable_x64", True).'
_FLOAT32 = np.finfo(np.float32)
_INT32 = np.iinfo(np.int32)
_MOST_LOOKED_AT = 4096  # rows and columns, to judge the spacing of values
_LEAST_IN_A_ROW = 8  # values, for a row of a tall table to be judged by itself


def warn_of_narrowing(where: str, arrays: Iterable[Any]) -> bool:
    """Warns of the first array that 32 bits would damage, and returns whether it warned."""
    for array in arrays:
        if damage := _damage(np.asarray(array)):
            checks.warn(f"{where} holds values that {damage} in 32 bits. {_REMEDY}")
            return True
    return False


def _damage(values: np.ndarray) -> str | None:
    """What 32 bits do to `values`, if it is more than to round each a little."""
    if values.dtype.kind == "c" and values.dtype.itemsize > 8:
        return _damage(np.abs(values))
    if values.dtype.kind not in "fiu" or values.dtype.itemsize < 8 or not values.size:
        return None
    if values.dtype.kind != "f":
        most = _INT32.max if values.dtype.kind == "i" else 2**32 - 1
        if values.max() > most or values.min() < _INT32.min:
            return "overflow"
    size = max(abs(float(values.min())), abs(float(values.max())))
    if not np.isfinite(size):
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
    if size > float(_FLOAT32.max):
        return "overflow"
    if 0 < size < float(_FLOAT32.tiny):
        return "vanish"
    if values.size == 1:
        return None
    # Each column of a table has a scale of its own, and so may each row.
    table = values.reshape(len(values), -1)[:, :_MOST_LOOKED_AT].astype(float, copy=False)
    has_long_rows = table.shape[1] > min(len(table), _LEAST_IN_A_ROW)
    is_blurred = _blurred(table[:_MOST_LOOKED_AT]) or (has_long_rows and _blurred(table.T))
    return "lose their differences" if is_blurred else None


def _blurred(columns: np.ndarray) -> bool:
    """Whether a column is small differences on a large offset, which rounding swamps."""
    with np.errstate(all="ignore"):
        span = np.fmax.reduce(columns) - np.fmin.reduce(columns)
        size = np.fmax.reduce(np.abs(columns))
        suspect = (size > 100 * span) & (span > 1e-12 * size)
        if not suspect.any():
            return False
        columns = columns[:, suspect]
        error = np.fmax.reduce(np.abs(columns.astype(np.float32) - columns))
        gap = np.nanmean(np.abs(np.diff(columns, axis=0, prepend=columns[:1])), axis=0)
    # Among many pairs of numbers, a few are close by chance.
    by_chance = len(columns) < 8 and suspect.mean() < 0.5
    return not by_chance and bool((error > np.minimum(0.1 * gap, 0.01 * span[suspect])).any())
