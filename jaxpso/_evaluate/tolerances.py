"""The default tolerance of an equality h: min(1e-4, size / 1000), where size is the mean of |h|."""

from typing import Any

import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import array_module

DEFAULT = 1e-4
N_SAMPLES = 8  # of the box, for the size
_SHARE_OF_SIZE = 1e-3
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
    return xp.where(size > 0, xp.minimum(_SHARE_OF_SIZE * size, DEFAULT), DEFAULT)


class Watch:
    """For the equalities in the `Outcome` of a costly function, which cannot be sampled."""

    def __init__(self) -> None:
        self.rows: list[np.ndarray] = []

    def see(self, values: np.ndarray) -> None:
        """Raises if the first of these rows show that the default is too loose."""
        if len(self.rows) >= N_SAMPLES:
            return
        self.rows += [row for row in values if np.isfinite(row).all()]
        if len(self.rows) < N_SAMPLES or len(set(map(len, self.rows))) > 1:
            return
        sizes = np.abs(self.rows).max(0)
        if is_small := sizes[(sizes > 0) & (sizes < _SWALLOWED)].tolist():
            raise ValueError(
                f"An equality in the Outcome has never been larger than {min(is_small):.2g}, so "
                f"the default tolerance of {DEFAULT:g} would hardly hold it. Pass equality_tol."
            )
