"""Tells a minimum from a point at which a search has only stalled.

A search that has converged is nudged away from its point and runs again. This happens twice, to
opposite sides, since a nudge down a slope shows a lower cost. The point is confirmed as a minimum
unless one of the two runs finds a lower cost.

A long nudge can also cross a low hill, or land in another minimum as low. So if the first run finds
a lower cost, or an equal one elsewhere, the second nudge is much shorter. A point that was beaten
is still confirmed if that run comes back to it. If both runs end elsewhere at an equal cost, the
point lies in a flat region.

In a crease this test can be fooled, so a point there is first followed down by `creases.py`.
"""

import numpy as np

from jaxpso._minima import creases, searches
from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.known import Ends, KnownMinima
from jaxpso._minima.points import joined, put, take
from jaxpso._minima.searches import NudgeTest, Searches

# These lengths are in widths of the box. A longer nudge shows a gentler slope above the rounding,
# but crosses the hill around a small minimum more often.
_NUDGE = 3e-3
_SHORT_NUDGE = _NUDGE / 20
# This much of a round shape is added to a learned one, in case that has collapsed.
_ROUNDNESS = 0.01

# These distances from the tested point are shares of the nudge. Within the first a search has come
# back, and beyond the second it has ended elsewhere.
_BACK_WITHIN = 0.05
_ELSEWHERE_BEYOND = 1 / 3

# Two costs are equal if they differ by less than this many times the estimate of their rounding.
_ROUNDING_MARGIN = 4
# That estimate is at most this share of the landscape's median rise above the point. Otherwise a
# jump of the cost would count as rounding.
_MOST_ROUNDING = 1e-4
# A flat region is a valley if the first nudge raised the cost by this many times the rounding.
_LEAST_RISE_OF_A_VALLEY = 300
# In a valley, a hill parts two points only if it rises above this quantile of the landscape.
_LOW_HILL = 0.1


def begin_tests(ended: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Gives the searches that have just converged their first nudge.

    Returns the nudged searches, and `known` with the points that are confirmed without a nudge.
    """
    hills = known.hills
    batches = hills.batches
    best = ended.best
    state = ended.state
    measured = np.maximum(np.nan_to_num(state.least_spread, posinf=0), state.spread)
    measured = np.fmin(measured, _MOST_ROUNDING * hills.usual_rise(best.cost, quantile=0.5))
    eps = np.finfo(batches.box.dtype).eps
    rounding = _ROUNDING_MARGIN * np.maximum(eps * np.abs(best.cost), measured)

    # The nudge goes mostly along the valley that the search has learned, where a lower cost would
    # lie.
    shape = _shape(ended)
    noise = batches.rng.normal(size=(*best.unit.shape, 1))
    direction = (shape * noise if shape.shape[2] == 1 else shape @ noise)[..., 0] * (
        batches.width > 0
    )
    test = NudgeTest.none(best)._replace(
        rounding=rounding,
        length=np.full(best.size, _NUDGE),
        direction=direction,
        is_creased=creases.are_creased(best, rounding, batches),
    )
    ended, known = _moved_down_creases(ended._replace(test=test), known)
    nudged = _nudged(ended, batches)
    rise = nudged.best.cost - ended.test.point.cost
    return nudged._replace(test=ended.test._replace(rise=rise)), known


def _moved_down_creases(ended: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Moves each tested point that lies in a crease down along that.

    Returns the searches that still need their nudges, and `known` with the points that need none. A
    search whose point moved without coming to a bottom is dropped.
    """
    test = ended.test
    rows = np.flatnonzero(test.is_creased)
    if not len(rows):
        return ended, known
    creased = take(test, rows)
    bottoms = known.minima().point
    batches = known.hills.batches
    # The spread of a search that has stalled shows the steep sides, and is far above the rounding.
    rounding = _ROUNDING_MARGIN * np.finfo(batches.box.dtype).eps * np.abs(creased.point.cost)
    bottom = creases.followed_down(creased.point, creased.direction, rounding, bottoms, batches)
    test = test._replace(point=put(test.point, rows, bottom.point))

    # In two dimensions a crease is a line, so the bottom of its profile needs no other test.
    is_proven = bottom.has_moved & bottom.is_settled & (np.count_nonzero(batches.width) == 2)
    if is_proven.any():
        proven = take(test, rows[is_proven])
        known = known.add(_ends(proven, np.zeros(proven.point.size, bool), known.hills))
    is_done = is_proven | (bottom.has_moved & ~bottom.is_settled)
    others = np.setdiff1d(np.arange(ended.size), rows[is_done])
    return take(ended._replace(test=test), others), known


def continue_tests(running: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Looks at what the nudged searches have reached after a round.

    Returns the searches that go on, among them those with a second nudge, and `known` with the
    points that have been confirmed.
    """
    best = running.best
    test = running.test
    level = test.point.cost
    is_lower = best.is_feasible & (best.cost < level - test.rounding)
    is_equal = best.is_feasible & (best.cost <= level + test.rounding) & ~is_lower
    cube = known.hills.batches.cube
    distance = cube.distances(best, test.point)
    is_back = ~is_lower & (np.maximum(distance, running.radius) < _BACK_WITHIN * test.length)
    has_ended = running.state.has_converged | running.cannot_reach(level + test.rounding)
    has_ended = is_back | (has_ended & ~is_lower)

    is_confirmed = test.is_second & (is_back | (has_ended & ~test.is_beaten))
    if is_confirmed.any():
        is_flat = is_equal & ~is_back & (test.length < _NUDGE)
        known = known.add(_ends(take(test, is_confirmed), is_flat[is_confirmed], known.hills))

    # A search that has found a lower cost goes on down as an ordinary one. If that was after the
    # first nudge, a copy of it gets the second, towards the lower point.
    going_on = running._replace(test=test._replace(length=np.where(is_lower, 0, test.length)))
    going_on = take(going_on, ~has_ended)
    needs_a_second = (is_lower | has_ended) & ~test.is_second
    if not needs_a_second.any():
        return going_on, known
    is_short = is_lower | (is_equal & (distance > _ELSEWHERE_BEYOND * test.length))
    second = test._replace(
        length=np.where(is_short, _SHORT_NUDGE, _NUDGE),
        direction=np.where(
            is_lower[:, None], cube.offsets(test.point.unit, best.unit), -test.direction
        ),
        is_second=np.ones_like(is_lower),
        is_beaten=is_lower,
    )
    again = take(running._replace(test=second), needs_a_second)
    return joined(going_on, _nudged(again, known.hills.batches)), known


def _nudged(ended: Searches, batches: Batches) -> Searches:
    """Starts each search anew, a nudge from its tested point. At a wall it goes the other way."""
    test = ended.test
    unit = test.point.unit
    lengths = np.linalg.norm(test.direction, axis=1)
    step = test.direction * (test.length / np.where(lengths > 0, lengths, 1))[:, None]
    is_outside = batches.cube.clearance(unit + step) < 0
    starts = batches.evaluate(unit + np.where(is_outside, -step, step))
    nudged = searches.begun(starts, test.length / 2, _shape(ended), batches)
    return nudged._replace(test=test, age=ended.age)


def _shape(ended: Searches) -> np.ndarray:
    """Returns the shape that each search's Gaussian has learned, made a little rounder."""
    learned = np.nan_to_num(ended.state.gaussian.factor, posinf=0, neginf=0)
    return learned + _ROUNDNESS * searches.round_shape(ended.best)


def _ends(test: NudgeTest, is_flat: np.ndarray, hills: Hills) -> Ends:
    """Returns the confirmed points of these tests as `Ends`.

    A flat region is a valley if the first nudge met steep sides, and a plateau if it met none.
    Anything between the two only seems flat, because of rounding.
    """
    is_valley = is_flat & (test.rise > _LEAST_RISE_OF_A_VALLEY * test.rounding)
    is_flat = is_valley | (is_flat & (test.rise <= test.rounding))
    low_hill = hills.usual_rise(test.point.cost + test.rounding, _LOW_HILL)
    n_evals = np.full(len(is_flat), hills.batches.n_evals)
    lowest_hill = np.where(is_valley, low_hill, 0)
    return Ends(test.point, test.rounding, lowest_hill, is_flat, test.is_creased, n_evals)
