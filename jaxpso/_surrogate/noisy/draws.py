"""All calls of a noisy search, grouped by the point at which they were made."""

from typing import NamedTuple

import numpy as np

from jaxpso._flat.evaluation import Point
from jaxpso._surrogate.cube import Cube

_LARGEST_VALUE = 1e300
_MOST_VALUES_OF_AN_INDICATOR = 3
_REPEATS_OF_AN_INDICATOR = 20


def root_mean_square(values: np.ndarray, count: float) -> float:
    """The root of the sum of their squares over `count`. No square can overflow in it."""
    return float(np.hypot.reduce(values, initial=0) / np.sqrt(max(count, 1)))


class Means(NamedTuple):
    """Of one output, for each point that has a value of it."""

    sites: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    noise: float  # the standard deviation of a call, as repeats show it; 0 if there are none

    @staticmethod
    def of(sites: np.ndarray, values: np.ndarray) -> "Means":
        """From single calls. A value that is NaN is left out."""
        has_value = ~np.isnan(values)
        values = values[has_value]
        own, first, owners, counts = np.unique(
            sites[has_value], return_index=True, return_inverse=True, return_counts=True
        )
        offsets = values - values[first][owners]  # so that equal calls have no scatter at all
        shifts = np.bincount(owners, offsets, len(own)) / counts
        noise = root_mean_square(offsets - shifts[owners], len(values) - len(own))
        return Means(own, values[first] + shifts, counts, noise)

    @property
    def is_exact(self) -> bool:
        """Whether repeats have shown that the output has no noise."""
        n_needed = _REPEATS_OF_AN_INDICATOR if self.is_an_indicator else 1
        return not self.noise and (self.counts - 1).sum() >= n_needed

    @property
    def is_an_indicator(self) -> bool:
        """Whether it seems to take only a few values, so that repeats often agree by chance."""
        return 1 < len(set(self.values)) <= _MOST_VALUES_OF_AN_INDICATOR


class SiteDraws:
    """A site is a point that has been called. Sites are numbered in the order of their first call.

    The outputs of a call are its cost, its inequalities and its equalities. What it lacks is NaN.
    """

    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.numbers: dict[bytes, int] = {}
        self.rows = np.zeros((0, len(cube.scale)))
        self.coordinates = cube.coordinates(self.rows)
        self.sites = np.zeros(0, int)  # of each call
        self.values = np.zeros((0, 1))  # (calls, outputs)
        self.has_failed = np.zeros(0, bool)
        self.n_inequalities = 0
        self.tolerances = np.zeros(0)  # of the equalities

    def add(self, point: Point) -> int:
        """Returns the number of its site."""
        site = self.numbers.setdefault(self.cube.key(point.row), len(self.rows))
        if site == len(self.rows):
            self.rows = np.vstack([self.rows, point.row])
            self.coordinates = np.vstack([self.coordinates, self.cube.coordinates(point.row[None])])

        values = np.concatenate([[point.cost], point.inequalities, point.equalities])
        is_given = np.arange(len(values)) >= point.is_spared
        has_failed = not np.isfinite(values[is_given]).all()
        if not has_failed and len(values) > 1:
            self._expect(point)
        outputs = np.full(self.values.shape[1], np.nan)
        if not has_failed:
            outputs[: len(values)] = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
        self.sites = np.append(self.sites, site)
        self.values = np.vstack([self.values, outputs])
        self.has_failed = np.append(self.has_failed, has_failed)
        return site

    def _expect(self, point: Point) -> None:
        """Takes on the shape of a call's constraints."""
        n_constraints = len(point.inequalities) + len(point.equalities)
        n_before = self.values.shape[1] - 1
        if n_before not in (0, n_constraints):
            raise ValueError(
                "Surrogate needs as many constraint values for every point, known ones included, "
                f"but got {n_before} and then {n_constraints}."
            )
        self.values = np.pad(
            self.values, [(0, 0), (0, n_constraints - n_before)], constant_values=np.nan
        )
        self.n_inequalities = len(point.inequalities)
        self.tolerances = np.zeros(len(point.equalities)) + point.tolerance

    @property
    def n_outputs(self) -> int:
        return self.values.shape[1]

    def means(self, output: int) -> Means:
        return Means.of(self.sites, self.values[:, output])

    def costs_at(self, site: int, first_call: int = 0) -> np.ndarray:
        costs = self.values[first_call:][self.sites[first_call:] == site, 0]
        return costs[~np.isnan(costs)]
