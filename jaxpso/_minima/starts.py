"""Chooses where searches start: at the points of a sample that are better than their neighbours.

The first sample is uniform, and so is half of each later one. The rest lies around the known
minima, and around points that mix the coordinates of two. Minima tend to come in groups (Boese,
Kahng and Muddu, 1994), and a small basin is seldom hit otherwise.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.points import EvaluatedPoints, UnitCube, joined, take
from jaxpso._placement import memory

# These are shares of the budget. Each sample is twice as large as the last, up to the largest.
_FIRST_SAMPLE = 0.005
_LARGEST_SAMPLE = 0.05
# At least this many evaluations must be left for each point of a sample, so that most of them go to
# its searches.
_EVALS_LEFT_PER_POINT = 4
_LEAST_POINTS = 16
# Finding neighbours takes time, and in many dimensions nearly quadratic time.
_MOST_POINTS = 2**14
_MOST_POINTS_IN_MANY_DIMS = 2**12
_FEW_DIMS = 5
# About this many copies of a sample are in memory, in float64, while its starts are chosen.
_COPIES_OF_A_SAMPLE = 6
_BYTES_OF_A_NUMBER = 8
# A sample is replaced after this many evaluations for each of its points, even if it has starts
# left. The next one can make use of the minima that have been found since.
_LIFE_OF_A_SAMPLE = 6

# A start is compared with this many neighbours, and must be better than the nearest few.
_N_NEIGHBOURS = 12
_LEAST_BEATEN = 2
# Of the starts that beat all their neighbours, this many low ones are tried for each isolated one.
_LOW_STARTS_PER_ISOLATED = 3
# If only the lowest minima are wanted, starts come only from this best share of a sample.
_SHARE_FOR_THE_LOWEST = 0.3

# This share of a sample lies around minima. Of those points, a share mixes two minima first.
_SHARE_AROUND_MINIMA = 0.5
_SHARE_CROSSED = 0.5
# A point's distance from its minimum is drawn from a range of e-folds. That begins a little above
# the spacing of the minima, for which a single minimum takes half the width of the box.
_E_FOLDS_ABOVE_SPACING = 0.5
_USUAL_E_FOLDS = 2.5
_SPACING_OF_A_SINGLE_MINIMUM = 0.5
# Some points may lie far closer, since a whole group of minima can look like one from across the
# box.
_SHARE_VERY_CLOSE = 0.1
_VERY_CLOSE_E_FOLDS = 10

# This many times as many starts are tested as should be needed, since the share that passes varies.
_TESTING_MARGIN = 1.5
# Testing a start is reckoned to cost this much. That has a wide margin, so that testing leaves a
# budget for searching.
_MOST_EVALS_OF_A_TEST = 64


class Starts(NamedTuple):
    """Points of a sample at which searches may start. Every field has a row for each."""

    point: EvaluatedPoints
    # This is the distance to the nearest better neighbour, or to the farthest if none is better.
    reach: np.ndarray
    beats_all: np.ndarray  # The point is better than all its neighbours.


def first_sample(batches: Batches) -> EvaluatedPoints:
    """Evaluates a uniform sample, after checking that the largest one would fit in memory."""
    n_dims = batches.box.n_dims
    n_bytes = _COPIES_OF_A_SAMPLE * _BYTES_OF_A_NUMBER * n_dims * _bounded_size(np.inf, batches)
    memory.require(n_bytes, f"for the samples of minima in {n_dims:,} dimensions")
    size = _bounded_size(_FIRST_SAMPLE * batches.max_evals, batches)
    return batches.evaluate(batches.rng.uniform(size=(size, batches.box.n_dims)))


class Queue:
    """The starts of the last sample that are yet to be tried, from which `Rounds` takes its own."""

    waiting: Starts

    def __init__(
        self, batches: Batches, hills: Hills, sample: EvaluatedPoints, only_lowest: bool
    ) -> None:
        self.batches = batches
        self.hills = hills
        self.share = _SHARE_FOR_THE_LOWEST if only_lowest else 1.0
        self.share_unknown = 1.0  # This share of the last tested starts was in no known basin.
        self._fill(sample, ends=take(sample, slice(0)))

    def renew_if_spent(self, minima: EvaluatedPoints, ends: EvaluatedPoints) -> None:
        """Evaluates a new sample around `minima`, if the last is used up or too old.

        Its points are compared with the known `ends`, as well as with each other.
        """
        batches = self.batches
        if not self.waiting.point.size or batches.n_evals >= self.expiry:
            size = _bounded_size(2 * self.sample_size, batches)
            self._fill(
                batches.evaluate(_sample(size, minima.unit, batches.cube, batches.rng)), ends
            )

    def pop(self, count: int, bottoms: EvaluatedPoints) -> Starts:
        """Removes and returns at most `count` starts that are in the basin of none of `bottoms`."""
        n_affordable = self.batches.n_left // _MOST_EVALS_OF_A_TEST + 1
        n_tested = min(int(_TESTING_MARGIN * count / self.share_unknown), n_affordable)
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


def _bounded_size(size: float, batches: Batches) -> int:
    """Returns `size`, brought within the limits on the number of points in a sample."""
    most = _MOST_POINTS if batches.box.n_dims <= _FEW_DIMS else _MOST_POINTS_IN_MANY_DIMS
    size = min(
        size, most, _LARGEST_SAMPLE * batches.max_evals, batches.n_left / _EVALS_LEFT_PER_POINT
    )
    return max(int(size), _LEAST_POINTS)


def _sample(count: int, minima: np.ndarray, cube: UnitCube, rng: np.random.Generator) -> np.ndarray:
    """Draws `count` rows of the unit cube, some of them around the rows of `minima`."""
    n_minima, n_dims = minima.shape
    unit = rng.uniform(size=(count, n_dims))
    if not n_minima:
        return unit
    size = int(_SHARE_AROUND_MINIMA * count)
    first, second = rng.integers(n_minima, size=(2, size))
    has_two_parents = rng.uniform(size=(size, 1)) < _SHARE_CROSSED
    is_crossed = has_two_parents & (rng.uniform(size=(size, n_dims)) < 0.5)
    centres = np.where(is_crossed, minima[second], minima[first])

    lengths, _ = cube.nearest(minima, minima, 2)  # The nearest to each is itself.
    spacing = lengths[first, 1:] if n_minima > 1 else _SPACING_OF_A_SINGLE_MINIMUM
    is_very_close = rng.uniform(size=(size, 1)) < _SHARE_VERY_CLOSE
    n_e_folds = np.where(is_very_close, _VERY_CLOSE_E_FOLDS, _USUAL_E_FOLDS)
    radii = spacing * np.exp(_E_FOLDS_ABOVE_SPACING - n_e_folds * rng.uniform(size=(size, 1)))
    around = centres + radii * rng.normal(size=(size, n_dims)) / np.sqrt(n_dims)
    unit[:size] = cube.folded(around)
    return unit


def _promising(
    sample: EvaluatedPoints, ends: EvaluatedPoints, share: float, cube: UnitCube
) -> Starts:
    """Returns the starts in the best `share` of the sample, in the order in which to try them.

    Those that beat the most neighbours come first.
    """
    rows = sample.order()[: int(share * sample.size) + 1]
    points = take(sample, rows[sample.cost[rows] < np.inf])
    n_beaten, reach = _dominance(points, joined(ends, sample), cube)
    beats_all = n_beaten == _N_NEIGHBOURS
    # Among the points that beat all their neighbours, the lowest take turns with the most isolated.
    # Otherwise one low valley would get all the searches.
    local_bests = take(points, beats_all)
    _, isolation = _dominance(local_bests, joined(ends, local_bests), cube)
    turn = np.arange(points.size)
    by_isolation = np.argsort(np.argsort(-isolation))
    turn[beats_all] = np.minimum(
        np.arange(local_bests.size), _LOW_STARTS_PER_ISOLATED * by_isolation
    )
    order = np.lexsort([turn, -n_beaten])
    return take(Starts(points, reach, beats_all), order[n_beaten[order] >= _LEAST_BEATEN])


def _dominance(
    points: EvaluatedPoints, among: EvaluatedPoints, cube: UnitCube
) -> tuple[np.ndarray, np.ndarray]:
    """Counts the neighbours of each point that are nearer than the first better one.

    Returns that count, and the distance to the better neighbour, or to the last if none is better.
    The neighbours come from `among`, which must include the points themselves.
    """
    if not points.size:
        return np.zeros(0, int), np.zeros(0)
    # The nearest to each point is itself.
    lengths, rows = cube.nearest(points.unit, among.unit, _N_NEIGHBOURS + 1)
    ranks = among.ranks()
    is_better = ranks[rows] < ranks[rows[:, :1]]
    n_beaten = np.where(is_better.any(1), is_better.argmax(1) - 1, _N_NEIGHBOURS)
    return n_beaten, lengths[np.arange(points.size), np.minimum(n_beaten + 1, rows.shape[1] - 1)]
