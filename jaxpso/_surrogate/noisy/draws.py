"""All calls of a noisy search, grouped by the point at which they were made."""

from typing import NamedTuple

import numpy as np

from jaxpso._flat.evaluation import Point
from jaxpso._surrogate.cube import Cube

# Values are clipped to this size, so that their sums and differences stay in range.
_LARGEST_VALUE = 1e300
# An output with no more distinct means than this may be an indicator, such as pass or fail.
_MOST_VALUES_OF_AN_INDICATOR = 3
# Its repeats often agree by chance, so it takes this many to show that it has no noise.
_REPEATS_OF_AN_INDICATOR = 20


def root_mean_square(values: np.ndarray, count: float) -> float:
    """Returns sqrt(Σ values² / count), in a way in which no square can overflow."""
    return float(np.hypot.reduce(values, initial=0) / np.sqrt(max(count, 1)))


class Means(NamedTuple):
    """The mean of one output at each site that has a value of it, to which a `Process` fits."""

    sites: np.ndarray
    values: np.ndarray
    counts: np.ndarray  # Each mean is over this many calls.
    noise: float  # This is the standard deviation of a call as repeats show it, or 0 without any.

    @staticmethod
    def of(sites: np.ndarray, values: np.ndarray) -> "Means":
        """Averages single calls by their site. A value that is NaN is left out."""
        has_value = ~np.isnan(values)
        values = values[has_value]
        distinct, first, site_of_call, counts = np.unique(
            sites[has_value], return_index=True, return_inverse=True, return_counts=True
        )
        # Measured from their site's first call, equal calls have no scatter at all, even by
        # rounding.
        offsets = values - values[first][site_of_call]
        shifts = np.bincount(site_of_call, offsets, len(distinct)) / counts
        noise = root_mean_square(offsets - shifts[site_of_call], len(values) - len(distinct))
        return Means(distinct, values[first] + shifts, counts, noise)

    @property
    def is_exact(self) -> bool:
        """Returns whether repeats have shown that the output has no noise."""
        n_needed = _REPEATS_OF_AN_INDICATOR if self.is_an_indicator else 1
        return not self.noise and (self.counts - 1).sum() >= n_needed

    @property
    def is_an_indicator(self) -> bool:
        """Returns whether the output seems to take only a few values."""
        return 1 < len(set(self.values)) <= _MOST_VALUES_OF_AN_INDICATOR


class SiteDraws:
    """Every call that a `NoisySearch` has been told, with the site at which it was made.

    A site is a point that has been called. Sites are numbered in the order of their first call. The
    outputs of a call are its cost, its inequalities and its equalities. What it lacks is NaN.
    """

    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.numbers: dict[bytes, int] = {}  # This maps the key of a row to its site.
        self.rows = np.zeros((0, len(cube.scale)))  # (sites, dimensions)
        self.coordinates = cube.coordinates(self.rows)  # (sites, d)
        self.sites = np.zeros(0, int)  # (calls,)
        self.values = np.zeros((0, 1))  # (calls, outputs)
        self.has_failed = np.zeros(0, bool)  # (calls,)
        self.n_inequalities = 0
        self.tolerances = np.zeros(0)  # (equalities,)

    def add(self, point: Point) -> int:
        """Records a call, and returns the number of its site."""
        site = self.numbers.setdefault(self.cube.key(point.row), len(self.rows))
        if site == len(self.rows):
            self.rows = np.vstack([self.rows, point.row])
            self.coordinates = np.vstack([self.coordinates, self.cube.coordinates(point.row[None])])

        values = np.concatenate([[point.cost], point.inequalities, point.equalities])
        # A spared point has no cost, which comes first. That is no failure.
        is_given = np.arange(len(values)) >= point.is_spared
        has_failed = not np.isfinite(values[is_given]).all()
        if not has_failed and len(values) > 1:
            self._make_room_for_constraints(point)
        outputs = np.full(self.values.shape[1], np.nan)
        if not has_failed:
            outputs[: len(values)] = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
        self.sites = np.append(self.sites, site)
        self.values = np.vstack([self.values, outputs])
        self.has_failed = np.append(self.has_failed, has_failed)
        return site

    def _make_room_for_constraints(self, point: Point) -> None:
        """Gives `values` a column for each constraint of `point`. Their number may not change."""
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
        """Returns the costs that were drawn at `site`, from the call with this index on."""
        costs = self.values[first_call:][self.sites[first_call:] == site, 0]
        return costs[~np.isnan(costs)]
