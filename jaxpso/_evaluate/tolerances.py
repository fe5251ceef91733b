"""Sets the default tolerance of an equality h to min(1e-4, size / 1000).

The size is the mean of |h| over some points of the box. After the search, `_run/equalities.py`
checks that the tolerance was small enough for the answer.
"""

import collections
from typing import NamedTuple

import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import EitherArray, array_module

DEFAULT = 1e-4
N_SAMPLES = 8  # The size is measured at this many points of the box.
SHARE_OF_SIZE = 1e-3
# Keeping more calls gives `estimates` more to choose from, and costs memory and time.
_N_CALLS_KEPT = 256
# A linear model is trusted if its error is at most this share of the changes that it is to explain.
_MOST_MISFIT = 0.2
# The model is fitted to at most this many calls for each of its coefficients. More calls test it
# better, but lie further away, where the function is less linear.
_CALLS_PER_COEFFICIENT = 4
# It needs this many calls more than it has coefficients, or it would fit whatever they gave.
_LEAST_SPARE_CALLS = 2
# `DEFAULT` hardly constrains an equality whose values are never larger than this.
_LEAST_SIZE_FOR_DEFAULT = 2e-3


def read_tolerance(equality_tol: object) -> float | EitherArray:
    return DEFAULT if equality_tol is None else checks.scalar("equality_tol", equality_tol, 0)


def size_of(values: EitherArray) -> EitherArray:
    """Returns the mean of |values| along the last axis, which has the points, without failures."""
    xp = array_module(values)
    is_finite = xp.isfinite(values)
    count = xp.maximum(is_finite.sum(-1), 1).astype(values.dtype)
    return xp.where(is_finite, xp.abs(values), 0).sum(-1) / count


def for_size(size: EitherArray) -> EitherArray:
    """Returns the tolerance for each size. A size of zero says nothing, and gets `DEFAULT`."""
    xp = array_module(size)
    return xp.where(size > 0, xp.minimum(SHARE_OF_SIZE * size, DEFAULT), DEFAULT)


class EqualityCall(NamedTuple):
    """A point, and the values of the equalities there. `_table` stacks many into one."""

    point: np.ndarray
    values: np.ndarray


class RecentEqualities:
    """The last equalities that a plain function gave, which spare further calls to size them.

    A `Caller` keeps one while its equalities have the default tolerance.
    """

    def __init__(self) -> None:
        self.rows: collections.deque[EqualityCall] = collections.deque(maxlen=_N_CALLS_KEPT)
        # This is set if the first calls are samples of the whole box. They then stand in for
        # those of `size_of`.
        self.judges_first_calls = False

    def see(self, points: np.ndarray, values: np.ndarray) -> None:
        """Records some calls, and raises if the first ones show that the default is too loose."""
        is_finite = np.isfinite(values).all(1)
        self.rows.extend(map(EqualityCall, points[is_finite], values[is_finite]))
        if not self.judges_first_calls or len(self.rows) < N_SAMPLES:
            return
        self.judges_first_calls = False
        sizes = np.abs(self._table().values).max(0)
        if small_sizes := sizes[(sizes > 0) & (sizes < _LEAST_SIZE_FOR_DEFAULT)].tolist():
            raise ValueError(
                f"An equality in the Outcome has never been larger than {min(small_sizes):.2g}, so "
                f"the default tolerance of {DEFAULT:g} would hardly hold it. Pass equality_tol."
            )

    def estimates(self, points: np.ndarray, widths: np.ndarray) -> np.ndarray | None:
        """Predicts the equalities at `points` by a linear model of the calls nearest to the first.

        Distances are measured in `widths`. The result is None unless the model fits those calls.
        """
        calls, values = self._table()
        units = np.where(widths > 0, widths, 1)
        _, distinct = np.unique(calls, axis=0, return_index=True)
        offsets = (calls[distinct] - points[0]) / units
        n_coefficients = len(units) + 1
        by_distance = np.linalg.norm(offsets, axis=1).argsort()
        nearest = by_distance[: _CALLS_PER_COEFFICIENT * n_coefficients]
        if len(nearest) < n_coefficients + _LEAST_SPARE_CALLS:
            return None
        offsets = offsets[nearest]
        values = values[distinct[nearest]]
        changes = values - values[0]
        slopes = np.linalg.lstsq(offsets - offsets[0], changes)[0]
        misfit = np.abs((offsets - offsets[0]) @ slopes - changes).max(0)
        if (misfit > _MOST_MISFIT * np.abs(changes).max(0)).any():
            return None
        return values[0] + ((points - points[0]) / units - offsets[0]) @ slopes

    def _table(self) -> EqualityCall:
        """Stacks the points and the values of the calls that gave as many values as the last."""
        calls = [call for call in self.rows if len(call.values) == len(self.rows[-1].values)]
        return EqualityCall(*map(np.array, zip(*calls, strict=True)))
