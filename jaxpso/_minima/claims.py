"""Tells a minimum from a point at which a search has only stalled.

A search that has converged claims its point. It is then nudged away and runs again, twice, to
opposite sides, since a nudge down a slope shows a lower cost. The claim holds unless one of the
two finds that.

A long nudge can also cross a low hill, or land in another minimum as low. So after a lower or an
equal cost elsewhere, the second nudge is much shorter. A claim that was beaten still holds if
that search comes back. One that ends elsewhere both times is flat. In a crease this test can
be fooled, so a point there is first followed down by `creases.py`.
"""

import numpy as np

from jaxpso._minima import creases, searches
from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.known import Ends, KnownMinima
from jaxpso._minima.points import joined, put, take
from jaxpso._minima.searches import Claim, Searches

_NUDGE = 3e-3  # of the box
_SHORT_NUDGE = _NUDGE / 20
_ROUNDNESS = 0.01  # added to a learned shape, in case that has collapsed

# As shares of the nudge.
_BACK = 0.05
_ELSEWHERE = 1 / 3

_ROUNDING_MARGIN = 4
_MOST_ROUNDING = 1e-4  # of the usual rise, or else a jump of the cost would count as rounding
_LEAST_RISE_OF_A_VALLEY = 300  # times the rounding
_LOW_HILL = 0.1  # a quantile of the landscape


def made(ended: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Nudges the searches that have just converged. Any that need no nudge go into `known`."""
    hills = known.hills
    batches = hills.batches
    best = ended.best
    course = ended.course
    measured = np.maximum(np.nan_to_num(course.least_spread, posinf=0), course.spread)
    measured = np.fmin(measured, _MOST_ROUNDING * hills.usual_rise(best.cost, 0.5))
    eps = np.finfo(batches.box.dtype).eps
    rounding = _ROUNDING_MARGIN * np.maximum(eps * np.abs(best.cost), measured)

    # Mostly along the valley that the search has learned, where a lower cost would lie.
    shape = _shape(ended)
    noise = batches.rng.normal(size=(*best.unit.shape, 1))
    way = (shape * noise if shape.shape[2] == 1 else shape @ noise)[..., 0] * (batches.width > 0)
    claim = Claim.none(best)._replace(
        rounding=rounding,
        nudge=np.full(best.size, _NUDGE),
        way=way,
        is_creased=creases.are_creased(best, rounding, batches),
    )
    ended, known = _at_the_bottom(ended._replace(claim=claim), known)
    nudged = _nudged(ended, batches)
    rise = nudged.best.cost - ended.claim.point.cost
    return nudged._replace(claim=ended.claim._replace(rise=rise)), known


def _at_the_bottom(ended: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Moves each claim in a crease down along that, and leaves out those that reach no minimum."""
    claim = ended.claim
    rows = np.flatnonzero(claim.is_creased)
    if not len(rows):
        return ended, known
    own = take(claim, rows)
    bottoms = known.minima().point
    batches = known.hills.batches
    # The spread of a search that has stalled shows the steep sides, and is far above the rounding.
    rounding = _ROUNDING_MARGIN * np.finfo(batches.box.dtype).eps * np.abs(own.point.cost)
    bottom = creases.followed_down(own.point, own.way, rounding, bottoms, batches)
    claim = claim._replace(point=put(claim.point, rows, bottom.point))

    # In two dimensions a crease is a line, so the bottom of its profile needs no other test.
    is_proven = bottom.has_moved & bottom.is_settled & (np.count_nonzero(batches.width) == 2)
    if is_proven.any():
        proven = take(claim, rows[is_proven])
        known = known.add(_ends(proven, np.zeros(proven.point.size, bool), known.hills))
    is_done = is_proven | (bottom.has_moved & ~bottom.is_settled)
    others = np.setdiff1d(np.arange(ended.size), rows[is_done])
    return take(ended._replace(claim=claim), others), known


def judged(running: Searches, known: KnownMinima) -> tuple[Searches, KnownMinima]:
    """Of searches with claims: those that go on, and `known` with the claims that have held."""
    best = running.best
    claim = running.claim
    level = claim.point.cost
    is_lower = best.is_feasible & (best.cost < level - claim.rounding)
    is_equal = best.is_feasible & (best.cost <= level + claim.rounding) & ~is_lower
    cube = known.hills.batches.cube
    distance = cube.distances(best, claim.point)
    is_back = ~is_lower & (np.maximum(distance, running.radius) < _BACK * claim.nudge)
    has_ended = running.course.has_converged | running.cannot_reach(level + claim.rounding)
    has_ended = is_back | (has_ended & ~is_lower)

    holds = claim.is_second & (is_back | (has_ended & ~claim.is_beaten))
    if holds.any():
        is_flat = is_equal & ~is_back & (claim.nudge < _NUDGE)
        known = known.add(_ends(take(claim, holds), is_flat[holds], known.hills))

    # One that has found a lower cost goes on down, without its claim.
    going_on = running._replace(claim=claim._replace(nudge=np.where(is_lower, 0, claim.nudge)))
    going_on = take(going_on, ~has_ended)
    needs_a_second = (is_lower | has_ended) & ~claim.is_second
    if not needs_a_second.any():
        return going_on, known
    is_short = is_lower | (is_equal & (distance > _ELSEWHERE * claim.nudge))
    second = claim._replace(
        nudge=np.where(is_short, _SHORT_NUDGE, _NUDGE),
        way=np.where(is_lower[:, None], cube.offsets(claim.point.unit, best.unit), -claim.way),
        is_second=np.ones_like(is_lower),
        is_beaten=is_lower,
    )
    again = take(running._replace(claim=second), needs_a_second)
    return joined(going_on, _nudged(again, known.hills.batches)), known


def _nudged(ended: Searches, batches: Batches) -> Searches:
    claim = ended.claim
    unit = claim.point.unit
    lengths = np.linalg.norm(claim.way, axis=1)
    step = claim.way * (claim.nudge / np.where(lengths > 0, lengths, 1))[:, None]
    is_outside = batches.cube.clearance(unit + step) < 0
    starts = batches.evaluate(unit + np.where(is_outside, -step, step))
    nudged = searches.begun(starts, claim.nudge / 2, _shape(ended), batches)
    return nudged._replace(claim=claim, age=ended.age)


def _shape(ended: Searches) -> np.ndarray:
    learned = np.nan_to_num(ended.course.gaussian.factor, posinf=0, neginf=0)
    return learned + _ROUNDNESS * searches.round_shape(ended.best)


def _ends(claim: Claim, is_flat: np.ndarray, hills: Hills) -> Ends:
    """A valley has sides, and a plateau has none. What is between only seems flat, by rounding."""
    is_valley = is_flat & (claim.rise > _LEAST_RISE_OF_A_VALLEY * claim.rounding)
    is_flat = is_valley | (is_flat & (claim.rise <= claim.rounding))
    low_hill = hills.usual_rise(claim.point.cost + claim.rounding, _LOW_HILL)
    n_evals = np.full(len(is_flat), hills.batches.n_evals)
    lowest_hill = np.where(is_valley, low_hill, 0)
    return Ends(claim.point, claim.rounding, lowest_hill, is_flat, claim.is_creased, n_evals)
