"""Where searches start: at the points of a sample that are better than their neighbours.

Half of a sample is uniform. The rest lies around the known minima, and around crossings of two.
Minima tend to come in groups (Boese, Kahng and Muddu, 1994), and a small basin is seldom hit
otherwise.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.points import EvaluatedPoints, UnitCube, joined, take
from jaxpso._placement import memory

_FIRST_SAMPLE = 0.005  # of the budget; each later one is twice as large
_LARGEST_SAMPLE = 0.05
_LEAST_POINTS = 16
# Finding neighbours takes time, and in many dimensions nearly quadratic time.
_MOST_POINTS = 2**14
_MOST_POINTS_IN_MANY_DIMS = 2**12
_FEW_DIMS = 5
_COPIES_OF_A_SAMPLE = 6  # in memory, while its starts are chosen
_LIFE_OF_A_SAMPLE = 6  # in evaluations, as a multiple of its size

_N_NEIGHBOURS = 12
_LEAST_BEATEN = 2  # of the nearest neighbours
_LOW_FOR_A_LONELY_ONE = 3
_SHARE_AROUND_MINIMA = 0.5
_SHARE_VERY_CLOSE = 0.1  # of those
_SHARE_FOR_THE_LOWEST = 0.3  # of a sample, if only the lowest minima are wanted
_MOST_EVALS_OF_A_TEST = 64  # with a wide margin, so that testing leaves a budget for searching


class Starts(NamedTuple):
    point: EvaluatedPoints
    reach: np.ndarray  # the distance to the nearest better point
    beats_all: np.ndarray  # of its neighbours


def first_sample(batches: Batches) -> EvaluatedPoints:
    n_dims = batches.box.n_dims
    n_bytes = _COPIES_OF_A_SAMPLE * 8 * n_dims * _bounded(np.inf, batches)
    memory.require(n_bytes, f"for the samples of minima in {n_dims:,} dimensions")
    size = _bounded(_FIRST_SAMPLE * batches.max_evals, batches)
    return batches.evaluate(batches.rng.uniform(size=(size, batches.box.n_dims)))


class Queue:
    """The starts of the last sample that are yet to be tried."""

    waiting: Starts

    def __init__(
        self, batches: Batches, hills: Hills, sample: EvaluatedPoints, only_lowest: bool
    ) -> None:
        self.batches = batches
        self.hills = hills
        self.share = _SHARE_FOR_THE_LOWEST if only_lowest else 1.0
        self.share_unknown = 1.0  # of the starts that were tested last
        self._fill(sample, ends=take(sample, slice(0)))

    def renew_if_spent(self, minima: EvaluatedPoints, ends: EvaluatedPoints) -> None:
        batches = self.batches
        if not self.waiting.point.size or batches.n_evals >= self.expiry:
            size = _bounded(2 * self.sample_size, batches)
            self._fill(
                batches.evaluate(_sample(size, minima.unit, batches.cube, batches.rng)), ends
            )

    def pop(self, count: int, bottoms: EvaluatedPoints) -> Starts:
        """At most so many, which are in the basin of none of `bottoms`."""
        n_affordable = self.batches.n_left // _MOST_EVALS_OF_A_TEST + 1
        n_tested = min(int(1.5 * count / self.share_unknown), n_affordable)
        tested = take(self.waiting, slice(n_tested))
        # The test can overlook a low hill, so the best starts do without it.
        farthest = np.where(tested.beats_all, 0, np.inf)
        unknown = take(tested, ~self.hills.is_in_a_basin(tested.point, bottoms, farthest))
        self.share_unknown = (unknown.point.size + 1) / (tested.point.size + 1)
        untested = take(self.waiting, slice(n_tested, None))
        self.waiting = joined(take(unknown, slice(count, None)), untested)
        return take(unknown, slice(count))

    def _fill(self, sample: EvaluatedPoints, ends: EvaluatedPoints) -> None:
        self.sample_size = sample.size
        self.expiry = self.batches.n_evals + _LIFE_OF_A_SAMPLE * sample.size
        self.waiting = _promising(sample, ends, self.share, self.batches.cube)


def _bounded(size: float, batches: Batches) -> int:
    most = _MOST_POINTS if batches.box.n_dims <= _FEW_DIMS else _MOST_POINTS_IN_MANY_DIMS
    size = min(size, most, _LARGEST_SAMPLE * batches.max_evals, batches.n_left / 4)
    return max(int(size), _LEAST_POINTS)


def _sample(count: int, minima: np.ndarray, cube: UnitCube, rng: np.random.Generator) -> np.ndarray:
    """Rows of the unit cube, as `minima` are."""
    n_minima, n_dims = minima.shape
    unit = rng.uniform(size=(count, n_dims))
    if not n_minima:
        return unit
    size = int(_SHARE_AROUND_MINIMA * count)
    own, other = rng.integers(n_minima, size=(2, size))
    is_crossed = (rng.uniform(size=(size, 1)) < 0.5) & (rng.uniform(size=(size, n_dims)) < 0.5)
    centres = np.where(is_crossed, minima[other], minima[own])

    lengths, _ = cube.nearest(minima, minima, 2)  # the first is that to itself
    spacing = lengths[own, 1:] if n_minima > 1 else 0.5
    # Some lie very close, since a whole group of minima can look like one from across the box.
    n_e_folds = np.where(rng.uniform(size=(size, 1)) < _SHARE_VERY_CLOSE, 10, 2.5)
    radii = spacing * np.exp(0.5 - n_e_folds * rng.uniform(size=(size, 1)))
    around = centres + radii * rng.normal(size=(size, n_dims)) / np.sqrt(n_dims)
    unit[:size] = cube.folded(around)
    return unit


def _promising(
    sample: EvaluatedPoints, ends: EvaluatedPoints, share: float, cube: UnitCube
) -> Starts:
    """Of the best `share` of the sample. Those that beat the most neighbours come first."""
    rows = sample.order()[: int(share * sample.size) + 1]
    points = take(sample, rows[sample.cost[rows] < np.inf])
    n_beaten, reach = _dominance(points, joined(ends, sample), cube)
    beats_all = n_beaten == _N_NEIGHBOURS
    # Among those, the lowest take turns with the loneliest, or a low valley would get them all.
    winners = take(points, beats_all)
    _, loneliness = _dominance(winners, joined(ends, winners), cube)
    turn = np.arange(points.size)
    by_loneliness = np.argsort(np.argsort(-loneliness))
    turn[beats_all] = np.minimum(np.arange(winners.size), _LOW_FOR_A_LONELY_ONE * by_loneliness)
    order = np.lexsort([turn, -n_beaten])
    return take(Starts(points, reach, beats_all), order[n_beaten[order] >= _LEAST_BEATEN])


def _dominance(
    points: EvaluatedPoints, among: EvaluatedPoints, cube: UnitCube
) -> tuple[np.ndarray, np.ndarray]:
    """How many neighbours are nearer than the first better one, and how far away that is."""
    if not points.size:
        return np.zeros(0, int), np.zeros(0)
    lengths, rows = cube.nearest(points.unit, among.unit, _N_NEIGHBOURS + 1)  # the first is itself
    ranks = among.ranks()
    is_better = ranks[rows] < ranks[rows[:, :1]]
    n_beaten = np.where(is_better.any(1), is_better.argmax(1) - 1, _N_NEIGHBOURS)
    return n_beaten, lengths[np.arange(points.size), np.minimum(n_beaten + 1, rows.shape[1] - 1)]
