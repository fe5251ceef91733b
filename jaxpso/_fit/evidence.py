"""When a fit has been searched enough. That is sooner if its best minimum looks right.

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

_SAME_MINIMUM = 1e-3  # costs that differ by less than this share
_HORIZON = 25  # steps: a descent that would not reach the best minimum in so many is given up
_EXACT = 1e-4  # of the norm at a start: only residuals below this can be all rounding
_MANY_PARAMETERS = 64

_LEAST_FOR_NOISE = 20  # fewer residuals cannot show that they are noise
_MOST_AUTOCORRELATION = 2  # of noise, in its standard errors
_MOST_PAIRS = 64
_LEAST_SMOOTHNESS = 0.6  # the correlation of neighbours, for points that are in order
_LEAST_DEPTH = 3  # the norm at a random start, over that in the minimum
_MOST_ERROR = 0.05  # of a parameter, in widths of the box
_LEAST_CLEARANCE = 2  # from a bound, in standard errors


class Evidence(NamedTuple):
    n_descents: Array  # that have ended, failed ones included
    n_hops: Array  # those that did not start independently
    n_hits: Array  # those that did, and ended in the lowest minimum
    n_without_gain: Array  # descents since that was found


def cannot_improve(descent: Descent, best: Linearization) -> Array:
    """Whether more steps would add nothing to what is known of the lowest minimum."""
    point = descent.point
    gap = 1 - (best.norm * linear.reciprocal(point.norm)) ** 2
    is_there = (jnp.abs(gap) < _SAME_MINIMUM) & (point.full_gain < gap + _SAME_MINIMUM / 10)
    expected_gain = _HORIZON * jnp.maximum(descent.recent_gain, descent.promised)
    is_too_slow = expected_gain < jnp.maximum(gap, _SAME_MINIMUM)
    is_behind = (gap > 0) & (descent.n_steps > 3) & is_too_slow
    return best.score.feasible() & point.score.feasible() & (is_there | is_behind)


def counted(
    evidence: Evidence, ended: Linearization, best: Linearization, is_independent: Array, box: Box
) -> Evidence:
    """With a descent that has `ended`. `best` is the lowest minimum before it."""
    margin = best.norm * (_SAME_MINIMUM / 2 + jnp.minimum(best.rounding(box) ** 2, 0.5))
    is_lower = ended.score.beats(best.score, jnp.where(best.norm < jnp.inf, margin, 0))
    is_there = ended.score.feasible() & (is_lower | (ended.norm <= best.norm + margin))
    return Evidence(
        n_descents=evidence.n_descents + 1,
        n_hops=evidence.n_hops + ~is_independent,
        n_hits=jnp.where(is_lower, 0, evidence.n_hits) + (is_there & is_independent),
        n_without_gain=jnp.where(is_lower, 0, evidence.n_without_gain + 1),
    )


def neighbours(residuals: Array) -> Array:
    """(2, pairs, ...): some of the `residuals`, whose axis is the first, and the one after each."""
    stride = ceil_div(len(residuals), _MOST_PAIRS)
    return jnp.stack([residuals[:-1:stride], residuals[1::stride]])


def are_in_order(pairs: Array) -> Array:
    """From the `neighbours` at a few candidates, of shape (2, pairs, K, B).

    The data cancels in the difference of two candidates. What is left is a difference of two
    models, which is smooth if the points are in order, and otherwise looks like noise.
    """
    n_pairs = pairs.shape[1]
    changes = pairs[:, :, 1:] - pairs[:, :, :-1]
    changes -= changes.mean(1, keepdims=True)
    first, second = changes * linear.reciprocal(jnp.abs(changes).sum(1, keepdims=True))
    correlation = (first * second).sum(0) / jnp.sqrt((first**2).sum(0) * (second**2).sum(0))
    return (correlation > max(_LEAST_SMOOTHNESS, 3 / max(n_pairs, 1) ** 0.5)).any(0)


def is_enough(
    evidence: Evidence, best: Linearization, start_norm: Array, is_in_order: Array, box: Box
) -> Array:
    """`start_norm` is that of the residuals at the last independent start."""
    n = box.n_dims

    def has(hits: Array | int, without_gain: int) -> Array:
        return (evidence.n_hits >= hits) | (evidence.n_without_gain >= without_gain)

    is_unanimous = evidence.n_hits == evidence.n_descents
    if_plausible = has(hits=jnp.where(is_unanimous, 2, 3), without_gain=2 * max(n - 2, 1))
    if_doubtful = has(hits=6, without_gain=6 * n)
    if_patterned = has(hits=10, without_gain=60 * n)
    if_noise = jnp.where(_is_plausible(best, start_norm, box), if_plausible, if_doubtful)
    is_met = jnp.where(is_in_order & _is_noise(best), if_noise, if_patterned)
    # In so many dimensions, independent starts agree only if there is one basin.
    if n > _MANY_PARAMETERS:
        n_independent = evidence.n_descents - evidence.n_hops
        is_met |= (evidence.n_hits == n_independent) & (n_independent >= 3)

    # At a pole the Jacobian makes any residuals look like rounding, but those of a start do not.
    is_rounding = (best.rounding(box) >= 1) & (best.norm <= _EXACT * start_norm)
    is_exact = (is_rounding | (best.norm == 0)) & best.score.feasible()
    return (best.norm < jnp.inf) & (is_exact | is_met)


def _is_noise(best: Linearization) -> Array:
    n_points = best.n_points.astype(best.norm.dtype)
    is_white = best.autocorrelation * jnp.sqrt(n_points) < _MOST_AUTOCORRELATION
    return is_white & (n_points >= _LEAST_FOR_NOISE) & best.score.feasible()


def _is_plausible(best: Linearization, start_norm: Array, box: Box) -> Array:
    # The error of each parameter with the later ones held, which needs no inverse of R.
    pivots = jnp.abs(jnp.diagonal(best.factor).T)
    errors = best.deviation / (best.lengths * pivots)
    clearance = box.in_units(jnp.minimum(best.position - box.lower, box.upper - best.position))
    is_determined = (errors < _MOST_ERROR) & (clearance > _LEAST_CLEARANCE * errors)
    return (is_determined | (box.scale == 0)).all(0) & (start_norm > _LEAST_DEPTH * best.norm)
