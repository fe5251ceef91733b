"""Looks closer at the ends of searches that lie in a crease, or at the edge of a jump.

A crease is a valley with a kink along its floor, as |x - y| has. A search can stall anywhere along
it, and so can the nudged searches that test its end. The line between two such points also leaves
the crease, and shows a hill where there is none.

A search that is held to a plane across the crease has no such trouble: it only has to find the
crease. So the lowest points in planes give the profile along it, and that profile is followed down.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxpso._minima import searches
from jaxpso._minima.batches import Batches
from jaxpso._minima.points import EvaluatedPoints, UnitCube, put, take
from jaxpso._swarm.methods.default.matrix_adaptation import MOST_DIMS_FOR_MATRIX

# A stride is the distance from one plane to the next, in widths of the box. It doubles after a
# gain, and is shortened after a failure. Below the shortest one, the bottom has been reached.
FIRST_STRIDE = 1e-3
_LONGEST_STRIDE = 0.1
_SHORTEST_STRIDE = 1e-7
_SHORTENING = 4
# A lower point that is more than this many strides away lies in another basin.
_REACH = 10
# These bound what one crease may cost: its strides, and the rounds of a search in one plane.
_MOST_STRIDES = 60
_MOST_ROUNDS = 12
# This many directions are tried for the first stride, since a plane that lies along the crease does
# not cross it.
_N_DIRECTIONS = 3
# The test for a kink calls these multiples of the first stride: a near pair, and then a far one.
_TEST_OFFSETS = np.array([1, -1, 4, -4])
# Four times as far from a smooth minimum, the cost has risen 16 times as much. At a kink, it has
# risen 4 times as much. This threshold lies between the two.
_LEAST_SMOOTH_GROWTH = 8


class Bottom(NamedTuple):
    """The points that `followed_down` has reached. Every field has a row for each crease."""

    point: EvaluatedPoints
    has_moved: np.ndarray
    is_settled: np.ndarray  # Nothing lower was found beside the point.


def are_creased(ends: EvaluatedPoints, rounding: np.ndarray, batches: Batches) -> np.ndarray:
    """Returns a mask of the `ends` at which the cost has a kink or a jump.

    Four calls along a random line show that. No end counts as creased if the budget lacks those
    calls, if only one coordinate is free, or if there are too many for a search in a plane.
    """
    n_dims = batches.box.n_dims
    offsets = FIRST_STRIDE * _TEST_OFFSETS
    is_affordable = batches.n_left >= len(offsets) * ends.size
    has_planes = np.count_nonzero(batches.width) > 1 and n_dims <= MOST_DIMS_FOR_MATRIX
    if not (has_planes and is_affordable):
        return np.zeros(ends.size, bool)
    is_inside = batches.cube.clearance(ends.unit) > offsets.max()  # A wall is no crease.
    direction = _unit_vectors(batches.rng.normal(size=ends.unit.shape) * is_inside)
    unit = ends.unit[:, None] + offsets[:, None] * direction[:, None]
    around = batches.evaluate(unit.reshape(-1, n_dims))
    costs = np.where(around.is_feasible, around.cost, np.inf).reshape(-1, 2, 2)
    rises = costs - ends.cost[:, None, None]
    near, far = rises.sum(2).T
    return (near == np.inf) | ((near > 2 * rounding) & (far < _LEAST_SMOOTH_GROWTH * near))


def followed_down(
    ends: EvaluatedPoints,
    direction: np.ndarray,
    rounding: np.ndarray,
    bottoms: EvaluatedPoints,
    batches: Batches,
) -> Bottom:
    """Follows the crease of each end down to its lowest point.

    `direction` is a first guess of where each crease runs. An end is given up when it comes to one
    of the known `bottoms`, or is still going down when its strides or the budget run out.
    """
    direction = _unit_vectors(direction)
    stride = np.full(ends.size, FIRST_STRIDE)
    has_moved = np.zeros(ends.size, bool)
    is_settled = np.zeros(ends.size, bool)
    is_known = np.zeros(ends.size, bool)
    n_directions = min(int(np.count_nonzero(batches.width)), _N_DIRECTIONS)
    with contextlib.suppress(OutOfBudgetError):
        for count in range(1, _MOST_STRIDES + 1):
            rows = np.flatnonzero(~is_settled & ~is_known)
            if not len(rows):
                break
            start = take(ends, rows)
            beside, is_lower = _lower_beside(
                start, direction[rows], stride[rows], rounding[rows], batches
            )
            moved = rows[is_lower]
            ends = put(ends, moved, take(beside, is_lower))
            direction[moved] = _unit_vectors(
                batches.cube.offsets(start.unit, beside.unit)[is_lower]
            )
            stride[moved] = np.minimum(2 * stride[moved], _LONGEST_STRIDE)
            has_moved[moved] = True
            is_known[moved] = _is_above_a_bottom(take(ends, moved), bottoms, batches.cube)

            stuck = rows[~is_lower]
            stride[stuck] /= np.where(has_moved[stuck], _SHORTENING, 1)
            is_settled[stuck] = np.where(
                has_moved[stuck], stride[stuck] < _SHORTEST_STRIDE, count >= n_directions
            )
            untried = stuck[~has_moved[stuck]]
            direction[untried] = _perpendicular(direction[untried], batches)
    return Bottom(ends, has_moved, is_settled)


def have_no_pass(
    high: EvaluatedPoints, low: EvaluatedPoints, rounding: np.ndarray, batches: Batches
) -> np.ndarray:
    """Returns for each pair of close ends whether their crease has no hill between them.

    That is so if its floor midway between the two is no higher than the `high` end.
    """
    direction = _unit_vectors(batches.cube.offsets(high.unit, low.unit))
    half = batches.cube.distances(high, low) / 2
    try:
        middle = _lowest_in_planes(high, direction, half, high.cost + rounding, batches)
    except OutOfBudgetError:
        # Ends that lie so close together are far likelier to be one minimum than two.
        return np.ones(high.size, bool)
    return middle.is_feasible & (middle.cost <= high.cost + rounding)


def _lower_beside(
    start: EvaluatedPoints,
    direction: np.ndarray,
    stride: np.ndarray,
    rounding: np.ndarray,
    batches: Batches,
) -> tuple[EvaluatedPoints, np.ndarray]:
    """Looks for each crease one stride forwards and one backwards from its start.

    Returns the better point of the two, and whether that is lower than the start.
    """
    aim = start.cost - rounding
    both = np.tile(np.arange(start.size), 2)
    directions = np.concatenate([direction, -direction])
    beside = _lowest_in_planes(take(start, both), directions, stride[both], aim[both], batches)
    is_near = batches.cube.distances(beside, take(start, both)) < _REACH * stride[both]
    costs = np.where(beside.is_feasible & is_near, beside.cost, np.inf).reshape(2, -1)
    better = costs.argmin(0) * start.size + np.arange(start.size)
    return take(beside, better), costs.min(0) < aim


def _lowest_in_planes(
    start: EvaluatedPoints,
    direction: np.ndarray,
    stride: np.ndarray,
    aim: np.ndarray,
    batches: Batches,
) -> EvaluatedPoints:
    """Returns the lowest point found in the plane across `direction`, a stride from each start.

    A search ends as soon as it is below the cost `aim`, or is unlikely to get there.
    """
    if batches.n_left < start.size * (1 + batches.evals_per_search_round):
        raise OutOfBudgetError
    best = batches.evaluate(start.unit + stride[:, None] * direction)
    # A Gaussian whose factor is this projection samples only within the plane.
    planes = np.eye(direction.shape[1]) - direction[:, :, None] * direction[:, None]
    running = searches.begun(best, stride / 2, planes, batches)
    rows = np.arange(start.size)
    for _ in range(_MOST_ROUNDS):
        if batches.n_left < len(rows) * batches.evals_per_search_round:
            raise OutOfBudgetError
        running = running.advanced(batches)
        latest = running.best
        is_better = latest.is_feasible & (~best.is_feasible[rows] | (latest.cost < best.cost[rows]))
        best = put(best, rows[is_better], take(latest, is_better))
        has_reached = best.is_feasible[rows] & (best.cost[rows] < aim[rows])
        goes_on = ~(has_reached | running.state.has_converged | running.cannot_reach(aim[rows]))
        running = take(running, goes_on)
        rows = rows[goes_on]
        if not len(rows):
            break
    return best


class OutOfBudgetError(Exception):
    """The budget is too small for a search in a plane. Unlike `CutShortError`, it ends no call."""


def _is_above_a_bottom(
    points: EvaluatedPoints, bottoms: EvaluatedPoints, cube: UnitCube
) -> np.ndarray:
    """Returns a mask of the `points` that have one of `bottoms` close by, which is no higher."""
    lengths = cube.lengths(points.unit[:, None], bottoms.unit)
    return np.any((lengths < FIRST_STRIDE) & (bottoms.cost <= points.cost[:, None]), axis=1)


def _perpendicular(direction: np.ndarray, batches: Batches) -> np.ndarray:
    """Returns a random unit vector at a right angle to each row of `direction`."""
    other = batches.rng.normal(size=direction.shape) * (batches.width > 0)
    return _unit_vectors(other - direction * (other * direction).sum(1, keepdims=True))


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
