"""Looks closer at the ends of searches that lie in a crease, or at the edge of a jump.

A search can stall anywhere along a crease, and so can the nudged searches that test its claim. The
line between two such points also leaves the crease, and shows a hill where there is none.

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

# Lengths are in widths of the box.
FIRST_STRIDE = 1e-3
_LONGEST_STRIDE = 0.1
_SHORTEST_STRIDE = 1e-7
_SHORTENING = 4
_REACH = 10  # strides: a lower point that is farther away lies in another basin
_MOST_STRIDES = 60
_MOST_ROUNDS = 12  # of a search in a plane
_N_DIRECTIONS = 3  # that are tried first, since a plane along the crease does not cross it
# Four times as far from a smooth minimum, the cost has risen 16 times as much. At a kink, 4 times.
_LEAST_SMOOTH_GROWTH = 8


class Bottom(NamedTuple):
    """Where creases have been followed to. Every field has a row for each."""

    point: EvaluatedPoints
    has_moved: np.ndarray
    is_settled: np.ndarray  # nothing lower was found beside it


def are_creased(ends: EvaluatedPoints, rounding: np.ndarray, batches: Batches) -> np.ndarray:
    """Whether the cost has a kink or a jump there, as four calls along a random line show."""
    n_dims = batches.box.n_dims
    offsets = FIRST_STRIDE * np.array([1, -1, 4, -4])
    is_affordable = batches.n_left >= len(offsets) * ends.size
    if not (
        np.count_nonzero(batches.width) > 1 and n_dims <= MOST_DIMS_FOR_MATRIX and is_affordable
    ):
        return np.zeros(ends.size, bool)
    is_inside = batches.cube.clearance(ends.unit) > offsets.max()  # a wall is no crease
    way = _unit_vectors(batches.rng.normal(size=ends.unit.shape) * is_inside)
    around = batches.evaluate(
        (ends.unit[:, None] + offsets[:, None] * way[:, None]).reshape(-1, n_dims)
    )
    rises = (
        np.where(around.is_feasible, around.cost, np.inf).reshape(-1, 2, 2)
        - ends.cost[:, None, None]
    )
    near, far = rises.sum(2).T
    return (near == np.inf) | ((near > 2 * rounding) & (far < _LEAST_SMOOTH_GROWTH * near))


def followed_down(
    ends: EvaluatedPoints,
    way: np.ndarray,
    rounding: np.ndarray,
    bottoms: EvaluatedPoints,
    batches: Batches,
) -> Bottom:
    """The lowest point along the crease of each end.

    `way` is a first guess of each crease's direction. An end is given up when it comes to one of
    the known `bottoms`, or is still going down when its strides or the budget run out.
    """
    way = _unit_vectors(way)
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
            found, is_lower = _lower_beside(start, way[rows], stride[rows], rounding[rows], batches)
            moved = rows[is_lower]
            ends = put(ends, moved, take(found, is_lower))
            way[moved] = _unit_vectors(batches.cube.offsets(start.unit, found.unit)[is_lower])
            stride[moved] = np.minimum(2 * stride[moved], _LONGEST_STRIDE)
            has_moved[moved] = True
            is_known[moved] = _is_above_a_bottom(take(ends, moved), bottoms, batches.cube)

            stuck = rows[~is_lower]
            stride[stuck] /= np.where(has_moved[stuck], _SHORTENING, 1)
            is_settled[stuck] = np.where(
                has_moved[stuck], stride[stuck] < _SHORTEST_STRIDE, count >= n_directions
            )
            untried = stuck[~has_moved[stuck]]
            way[untried] = _across(way[untried], batches)
    return Bottom(ends, has_moved, is_settled)


def have_no_pass(
    high: EvaluatedPoints, low: EvaluatedPoints, rounding: np.ndarray, batches: Batches
) -> np.ndarray:
    """Whether the crease midway between two close ends is no higher than the `high` one."""
    way = _unit_vectors(batches.cube.offsets(high.unit, low.unit))
    half = batches.cube.distances(high, low) / 2
    try:
        middle = _lowest_in_planes(high, way, half, high.cost + rounding, batches)
    except OutOfBudgetError:
        return np.ones(high.size, bool)  # so close together, they are far likelier to be one
    return middle.is_feasible & (middle.cost <= high.cost + rounding)


def _lower_beside(
    start: EvaluatedPoints,
    way: np.ndarray,
    stride: np.ndarray,
    rounding: np.ndarray,
    batches: Batches,
) -> tuple[EvaluatedPoints, np.ndarray]:
    """A point one stride forwards or backwards along each crease, and whether it is lower."""
    aim = start.cost - rounding
    both = np.tile(np.arange(start.size), 2)
    ways = np.concatenate([way, -way])
    found = _lowest_in_planes(take(start, both), ways, stride[both], aim[both], batches)
    is_near = batches.cube.distances(found, take(start, both)) < _REACH * stride[both]
    costs = np.where(found.is_feasible & is_near, found.cost, np.inf).reshape(2, -1)
    better = costs.argmin(0) * start.size + np.arange(start.size)
    return take(found, better), costs.min(0) < aim


def _lowest_in_planes(
    start: EvaluatedPoints, way: np.ndarray, stride: np.ndarray, aim: np.ndarray, batches: Batches
) -> EvaluatedPoints:
    """Searches the plane across `way`, a stride from each start, until it has reached its `aim`."""
    if batches.n_left < start.size * (1 + batches.evals_of_a_search):
        raise OutOfBudgetError
    best = batches.evaluate(start.unit + stride[:, None] * way)
    planes = np.eye(way.shape[1]) - way[:, :, None] * way[:, None]
    running = searches.begun(best, stride / 2, planes, batches)
    rows = np.arange(start.size)
    for _ in range(_MOST_ROUNDS):
        if batches.n_left < len(rows) * batches.evals_of_a_search:
            raise OutOfBudgetError
        running = running.advanced(batches)
        found = running.best
        is_better = found.is_feasible & (~best.is_feasible[rows] | (found.cost < best.cost[rows]))
        best = put(best, rows[is_better], take(found, is_better))
        has_reached = best.is_feasible[rows] & (best.cost[rows] < aim[rows])
        goes_on = ~(has_reached | running.course.has_converged | running.cannot_reach(aim[rows]))
        running = take(running, goes_on)
        rows = rows[goes_on]
        if not len(rows):
            break
    return best


class OutOfBudgetError(Exception):
    """The test cannot be paid for. Unlike a `CutShortError`, this does not end the whole call."""


def _is_above_a_bottom(
    points: EvaluatedPoints, bottoms: EvaluatedPoints, cube: UnitCube
) -> np.ndarray:
    lengths = cube.lengths(points.unit[:, None], bottoms.unit)
    return np.any((lengths < FIRST_STRIDE) & (bottoms.cost <= points.cost[:, None]), axis=1)


def _across(way: np.ndarray, batches: Batches) -> np.ndarray:
    """Random directions at a right angle to these."""
    other = batches.rng.normal(size=way.shape) * (batches.width > 0)
    return _unit_vectors(other - way * (other * way).sum(1, keepdims=True))


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
