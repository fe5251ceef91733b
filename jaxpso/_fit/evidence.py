"""Decides when a fit has been searched enough. That is sooner if its best minimum looks right.

The search ends once enough descents from independent starts have met in the lowest minimum, or
once many descents in a row have found no lower one. How many depends on that minimum:

- In a wrong one, neighbouring residuals are mostly alike (Durbin and Watson, 1950). Such a
  pattern asks for the longest search. So do points in no order, where it would not show.
- A wrong one may also leave residuals that pass for noise. But it then tends to be little better
  than a random start, to leave a parameter undetermined, or to lie on a bound.
- One with none of these signs only needs to be confirmed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._fit.local import linear
from jaxpso._fit.local.descent import Descent
from jaxpso._fit.local.linearization import Linearization
from jaxpso._flat.box import Box
from jaxpso._jax.integers import ceil_div

_SAME_MINIMUM = 1e-3  # Costs that differ by less than this share belong to one minimum.
_NEGLIGIBLE_GAIN = _SAME_MINIMUM / 10
# Rounding widens that margin by at most this share of the norm, so a far lower one still counts.
_MOST_ROUNDING_MARGIN = 0.5
# A descent is given up if it would not reach the best minimum in `_HORIZON` steps at its present
# pace. That pace is trusted only after its first few steps.
_HORIZON = 25
_STEPS_TO_SHOW_PACE = 3
_EXACT = 1e-4  # Only residuals below this share of the norm at a start can be all rounding.

# The search ends after this many hits, which are independent descents into the lowest minimum.
# Higher counts, here and below, miss fewer minima and take longer.
_HITS_IF_UNANIMOUS = 2  # The minimum is plausible, and every descent so far was a hit.
_HITS_IF_PLAUSIBLE = 3
_HITS_IF_DOUBTFUL = 6
_HITS_IF_PATTERNED = 10
# It also ends after about this many descents in a row without gain, for each parameter.
_PATIENCE_IF_PLAUSIBLE = 2
_PATIENCE_IF_DOUBTFUL = 6
_PATIENCE_IF_PATTERNED = 60
# With more parameters, independent starts agree only if there is one basin, so a few suffice.
_MANY_PARAMETERS = 64
_HITS_IF_ONE_BASIN = 3

_LEAST_FOR_NOISE = 20  # Fewer residuals cannot show that they are noise.
_MOST_AUTOCORRELATION = 2  # Noise has an autocorrelation below this many of its standard errors.
_MOST_PAIRS = 64  # The test of order reads at most this many pairs of neighbours.
# Points are in order if neighbours have this correlation, and if that is also `_LEAST_SIGNIFICANCE`
# standard errors above zero.
_LEAST_SMOOTHNESS = 0.6
_LEAST_SIGNIFICANCE = 3

# A minimum is plausible if it meets these three limits.
_LEAST_DEPTH = 3  # The norm at a random start is this many times that in the minimum.
_MOST_ERROR = 0.05  # Each parameter has a smaller standard error, in widths of the box.
_LEAST_CLEARANCE = 2  # Each parameter is this many standard errors away from its bounds.


class Evidence(NamedTuple):
    """The counts of a search's descents, from which `is_enough` decides whether it may end."""

    n_descents: Array  # This many have ended, failed ones included.
    n_hops: Array  # This many of them did not start independently.
    n_hits: Array  # This many did start independently, and ended in the lowest minimum.
    n_without_gain: Array  # This many have ended since the lowest minimum was found.


def cannot_improve(descent: Descent, best: Linearization) -> Array:
    """Returns whether more steps would add nothing to what is known of the lowest minimum.

    That is so if `descent` has arrived in the minimum `best`, or is too slow to catch up with it.
    """
    point = descent.point
    gap = 1 - (best.norm * linear.reciprocal(point.norm)) ** 2
    is_there = (jnp.abs(gap) < _SAME_MINIMUM) & (point.full_gain < gap + _NEGLIGIBLE_GAIN)
    expected_gain = _HORIZON * jnp.maximum(descent.recent_gain, descent.promised)
    is_too_slow = expected_gain < jnp.maximum(gap, _SAME_MINIMUM)
    is_behind = (gap > 0) & (descent.n_steps > _STEPS_TO_SHOW_PACE) & is_too_slow
    return best.score.feasible() & point.score.feasible() & (is_there | is_behind)


def count_descent(
    evidence: Evidence, ended: Linearization, best: Linearization, is_independent: Array, box: Box
) -> Evidence:
    """Adds a descent that has `ended` to the counts. `best` is the lowest minimum before it."""
    of_rounding = jnp.minimum(best.rounding(box) ** 2, _MOST_ROUNDING_MARGIN)
    margin = best.norm * (_SAME_MINIMUM / 2 + of_rounding)
    is_lower = ended.score.beats(best.score, jnp.where(best.norm < jnp.inf, margin, 0))
    is_there = ended.score.feasible() & (is_lower | (ended.norm <= best.norm + margin))
    return Evidence(
        n_descents=evidence.n_descents + 1,
        n_hops=evidence.n_hops + ~is_independent,
        n_hits=jnp.where(is_lower, 0, evidence.n_hits) + (is_there & is_independent),
        n_without_gain=jnp.where(is_lower, 0, evidence.n_without_gain + 1),
    )


def neighbours(residuals: Array) -> Array:
    """Returns some `residuals` of the first axis and the one after each, as (2, pairs, ...)."""
    stride = ceil_div(len(residuals), _MOST_PAIRS)
    return jnp.stack([residuals[:-1:stride], residuals[1::stride]])


def are_in_order(pairs: Array) -> Array:
    """Returns whether neighbouring residuals belong to neighbouring data points.

    `pairs` are the `neighbours` at a few candidates, in the shape (2, pairs, K, B). The data
    cancels in the difference of two candidates. What is left is a difference of two models, which
    is smooth if the points are in order, and otherwise looks like noise.
    """
    n_pairs = pairs.shape[1]
    changes = pairs[:, :, 1:] - pairs[:, :, :-1]
    changes -= changes.mean(1, keepdims=True)
    first, second = changes * linear.reciprocal(jnp.abs(changes).sum(1, keepdims=True))
    correlation = (first * second).sum(0) / jnp.sqrt((first**2).sum(0) * (second**2).sum(0))
    least_significant = _LEAST_SIGNIFICANCE / max(n_pairs, 1) ** 0.5
    return (correlation > max(_LEAST_SMOOTHNESS, least_significant)).any(0)


def is_enough(
    evidence: Evidence, best: Linearization, start_norm: Array, is_in_order: Array, box: Box
) -> Array:
    """Returns whether the search may end, by the rules at the top of this file.

    An exact fit ends it at once. `start_norm` is the norm of the residuals at the last independent
    start.
    """
    n = box.n_dims

    def has(hits: Array | int, without_gain: int) -> Array:
        return (evidence.n_hits >= hits) | (evidence.n_without_gain >= without_gain)

    is_unanimous = evidence.n_hits == evidence.n_descents
    hits_if_plausible = jnp.where(is_unanimous, _HITS_IF_UNANIMOUS, _HITS_IF_PLAUSIBLE)
    if_plausible = has(hits_if_plausible, without_gain=_PATIENCE_IF_PLAUSIBLE * max(n - 2, 1))
    if_doubtful = has(_HITS_IF_DOUBTFUL, without_gain=_PATIENCE_IF_DOUBTFUL * n)
    if_patterned = has(_HITS_IF_PATTERNED, without_gain=_PATIENCE_IF_PATTERNED * n)
    if_noise = jnp.where(_is_plausible(best, start_norm, box), if_plausible, if_doubtful)
    is_met = jnp.where(is_in_order & _is_noise(best), if_noise, if_patterned)
    if n > _MANY_PARAMETERS:
        n_independent = evidence.n_descents - evidence.n_hops
        is_met |= (evidence.n_hits == n_independent) & (n_independent >= _HITS_IF_ONE_BASIN)

    # At a pole the Jacobian makes any residuals look like rounding, but those of a start do not.
    is_rounding = (best.rounding(box) >= 1) & (best.norm <= _EXACT * start_norm)
    is_exact = (is_rounding | (best.norm == 0)) & best.score.feasible()
    return (best.norm < jnp.inf) & (is_exact | is_met)


def _is_noise(best: Linearization) -> Array:
    """Returns whether the residuals pass for white noise."""
    n_points = best.n_points.astype(best.norm.dtype)
    is_white = best.autocorrelation * jnp.sqrt(n_points) < _MOST_AUTOCORRELATION
    return is_white & (n_points >= _LEAST_FOR_NOISE) & best.score.feasible()


def _is_plausible(best: Linearization, start_norm: Array, box: Box) -> Array:
    """Returns whether the minimum is deep, and each free parameter determined and off bounds."""
    # Each parameter's error is taken with the later ones held, which needs no inverse of R.
    pivots = jnp.abs(jnp.diagonal(best.factor).T)
    errors = best.deviation / (best.lengths * pivots)
    clearance = box.in_units(jnp.minimum(best.position - box.lower, box.upper - best.position))
    is_determined = (errors < _MOST_ERROR) & (clearance > _LEAST_CLEARANCE * errors)
    return (is_determined | (box.scale == 0)).all(0) & (start_norm > _LEAST_DEPTH * best.norm)
