"""The default tolerance of an equality h: min(1e-4, size / 1000), where size is the mean of |h|.

After the search, `_run/equalities.py` checks that this was small enough for the answer.
"""

import collections
from typing import Any, NamedTuple

import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import array_module

DEFAULT = 1e-4
N_SAMPLES = 8  # of the box, for the size
SHARE_OF_SIZE = 1e-3
_N_CALLS_KEPT = 256
_MOST_MISFIT = 0.2  # of a linear model, as a share of the changes that it is to explain
_SWALLOWED = 2e-3  # an equality that is never larger is not held by `DEFAULT`


def read_tolerance(equality_tol: Any) -> Any:
    return DEFAULT if equality_tol is None else checks.scalar("equality_tol", equality_tol, 0)


def size_of(values: Any) -> Any:
    """From the values at some points, which lie on the last axis. Failures do not count."""
    xp = array_module(values)
    is_finite = xp.isfinite(values)
    count = xp.maximum(is_finite.sum(-1), 1).astype(values.dtype)
    return xp.where(is_finite, xp.abs(values), 0).sum(-1) / count


def for_size(size: Any) -> Any:
    """A size of zero says nothing."""
    xp = array_module(size)
    return xp.where(size > 0, xp.minimum(SHARE_OF_SIZE * size, DEFAULT), DEFAULT)


class EqualityCall(NamedTuple):
    point: np.ndarray
    values: np.ndarray  # of the equalities


class RecentEqualities:
    """Keeps the last equalities that a plain function gave, which spares calls to size them."""

    def __init__(self) -> None:
        self.rows: collections.deque[EqualityCall] = collections.deque(maxlen=_N_CALLS_KEPT)
        # The first calls are samples of the whole box, and stand in for those of `size_of`.
        self.judges_first_calls = False

    def see(self, points: np.ndarray, values: np.ndarray) -> None:
        """Raises if the first calls show that the default is too loose."""
        is_finite = np.isfinite(values).all(1)
        self.rows.extend(map(EqualityCall, points[is_finite], values[is_finite]))
        if not self.judges_first_calls or len(self.rows) < N_SAMPLES:
            return
        self.judges_first_calls = False
        sizes = np.abs(self._table().values).max(0)
        if is_small := sizes[(sizes > 0) & (sizes < _SWALLOWED)].tolist():
            raise ValueError(
                f"An equality in the Outcome has never been larger than {min(is_small):.2g}, so "
                f"the default tolerance of {DEFAULT:g} would hardly hold it. Pass equality_tol."
            )

    def estimates(self, points: np.ndarray, widths: np.ndarray) -> np.ndarray | None:
        """The equalities at `points`, by a linear model of the calls nearest to the first.

        It is None unless that model fits those calls.
        """
        calls, values = self._table()
        units = np.where(widths > 0, widths, 1)
        _, distinct = np.unique(calls, axis=0, return_index=True)
        offsets = (calls[distinct] - points[0]) / units
        nearest = np.linalg.norm(offsets, axis=1).argsort()[: 4 * len(units) + 4]
        if len(nearest) < len(units) + 3:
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
        """Of the calls that gave as many values as the last."""
        calls = [call for call in self.rows if len(call.values) == len(self.rows[-1].values)]
        return EqualityCall(*map(np.array, zip(*calls, strict=True)))
