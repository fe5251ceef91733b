"""What 32 bits would do to the user's numbers, beyond rounding each a little."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_FLOAT32 = np.finfo(np.float32)
_INT32 = np.iinfo(np.int32)
_MOST_LOOKED_AT = 4096  # rows and columns, to judge the spacing of values
_LEAST_IN_A_ROW = 8  # values, for a row of a tall table to be judged by itself
# Rounding, as shares of the range of the values.
_NOTABLE = 1e-5
_RUINOUS = 1e-2


class Float32Error(ValueError):
    """The problem needs 64 bits. A direct call catches this, and goes on with them."""


class Loss(NamedTuple):
    """A direct call goes to 64 bits for any loss. A call that cannot is refused only for a ruin."""

    text: str
    is_ruin: bool = True

    def error(self, obstacle: str | None = None) -> Float32Error:
        """`obstacle` says why the call cannot go to 64 bits by itself."""
        obstacle = obstacle or (
            "Only a direct call of minimize or of a fit goes to 64 bits by itself. Here, shift or "
            'rescale the values, or call jax.config.update("jax_enable_x64", True).'
        )
        return Float32Error(f"{self.text} in 32 bits. {obstacle}")


def worst(losses: Iterable[Loss | None]) -> Loss | None:
    return max(filter(None, losses), key=lambda loss: loss.is_ruin, default=None)


def refuse_ruin(loss: Loss | None) -> None:
    if loss is not None and loss.is_ruin:
        raise loss.error()


def loss_in(where: str, arrays: Iterable[Any]) -> Loss | None:
    loss = worst(_loss(np.asarray(array)) for array in arrays)
    return loss and loss._replace(text=f"{where} holds values that {loss.text}")


def loss_in_costs(costs: Any) -> Loss | None:
    """A cost that alone overflows is a penalty, and does as well as a failed evaluation."""
    is_in_range = np.abs(costs) <= _FLOAT32.max
    return loss_in("The first batch of costs", [costs[is_in_range] if is_in_range.any() else costs])


def largest(values: np.ndarray) -> float:
    """The greatest size among the finite values."""
    values = np.abs(values) if values.dtype.kind == "c" else values
    size = max(abs(float(values.min(initial=0))), abs(float(values.max(initial=0))))
    return size if np.isfinite(size) else largest(values[np.isfinite(values)])


def _loss(values: np.ndarray) -> Loss | None:
    if values.dtype.kind == "c" and values.dtype.itemsize > 8:
        return _loss(np.abs(values))
    if values.dtype.kind not in "fiu" or values.dtype.itemsize < 8 or not values.size:
        return None
    if values.dtype.kind != "f":
        most = _INT32.max if values.dtype.kind == "i" else 2**32 - 1
        if values.max() > most or values.min() < _INT32.min:
            return Loss("overflow")
    size = largest(values)
    if size > float(_FLOAT32.max):
        return Loss("overflow")
    if 0 < size < float(_FLOAT32.tiny):
        return Loss("vanish")
    if values.size == 1:
        return None
    # Each column of a table has a scale of its own, and so may each row.
    table = values.reshape(len(values), -1)[:, :_MOST_LOOKED_AT].astype(float, copy=False)
    has_long_rows = table.shape[1] > min(len(table), _LEAST_IN_A_ROW)
    return worst([_blur(table[:_MOST_LOOKED_AT]), _blur(table.T) if has_long_rows else None])


def _blur(columns: np.ndarray) -> Loss | None:
    """The loss in a column that is small differences on a large offset."""
    with np.errstate(all="ignore"):
        span = np.fmax.reduce(columns) - np.fmin.reduce(columns)
        size = np.fmax.reduce(np.abs(columns))
        suspect = (size > 100 * span) & (span > 1e-12 * size)
        # Among many pairs of numbers, a few are close by chance.
        if not suspect.any() or (len(columns) < 8 and suspect.mean() < 0.5):
            return None
        columns = columns[:, suspect]
        error = np.fmax.reduce(np.abs(columns.astype(np.float32) - columns))
        gap = np.nanmean(np.abs(np.diff(columns, axis=0, prepend=columns[:1])), axis=0)
    is_blurred = (error > 0.1 * gap) & (len(columns) >= _LEAST_IN_A_ROW)
    is_ruin = bool((is_blurred | (error > _RUINOUS * span[suspect])).any())
    is_notable = is_ruin or (error > _NOTABLE * span[suspect]).any()
    return Loss("lose their differences", is_ruin) if is_notable else None
