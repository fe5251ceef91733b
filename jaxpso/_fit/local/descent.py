"""A bounded Levenberg-Marquardt descent, one evaluation at a time and without a branch.

`update` is told the linearization at the trial point. It takes the point if it is better, sets the
damping λ from the ratio q of the actual gain to the promised one (Nielsen, 1999),

    λ ← λ max(0.1, 1 - (2q - 1)³),

and proposes the next trial. Each coordinate is damped by the recent length of its column of the
Jacobian (Moré, 1978). Gains are shares of the cost, so nothing depends on the unit of the data.
A feasible point is never left for an infeasible one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._fit.local import linear
from jaxpso._fit.local.linearization import Linearization, is_open
from jaxpso._fit.local.step import damped_step, measured_curvature
from jaxpso._flat.box import Box
from jaxpso._jax.trees import select

_FIRST_DAMPING = 0.03  # A higher λ makes the first step safer, and a lower one makes it longer.
# In a long valley the best λ changes slowly, so it changes by smaller factors after the first
# steps. A step that is taken lowers λ at most to the first factor of each pair. One that is refused
# raises it by the second, or by more if the steps before it gained nothing either.
_EARLY_STEPS = 12
_EARLY_LEAST_FACTOR = 0.1
_EARLY_GROWTH = 4
_LATE_LEAST_FACTOR = 1 / 3
_LATE_GROWTH = 2
# The least λ is eps to this power. It changes next to nothing, and keeps the system regular.
_LEAST_DAMPING_POWER = 1.5
_LEAST_BEFORE_GROWTH = 1e3  # λ grows from at least this many times the least, to have an effect.
_MOST_IF_UNDAMPED = 1e4  # A step counts as undamped if λ is at most this many times the least.

# While λ is high, a scale is at least this share of the largest. Otherwise a flat coordinate would
# step to a wall.
_LEAST_SCALE = 0.02
_HALVINGS_IF_OPEN = 3  # The floor of an open coordinate's scale halves this often in each step.

_NEARER = 0.99  # A step has gained if it lowers the violation to less than this share.
# `recent_gain` averages with these weights. More on the old value is steadier, but lags more.
_WEIGHT_OF_OLD_GAIN = 0.7
_WEIGHT_OF_NEW_GAIN = 0.3
_MOST_IDLE_STEPS = 6  # A descent ends after this many steps in a row without a gain.
_ULPS_OF_A_SUM = 30  # Rounding is taken to change a sum of squares by this many times eps.
# `Linearization.rounding` allows each parameter two spacings. Divided by this, it allows half of
# one, as rounding to the nearest number does.
_ROUNDING_DIVISOR = 4
# A gain below this share of the variance of one residual is not worth a step. That step would be
# about 0.03 standard errors long.
_TOLERANCE = 1e-3


class Descent(NamedTuple):
    """The state of one descent for each fit, which `update` advances. `FitState` holds it."""

    point: Linearization  # This is the best point so far.
    trial: Array  # (n, B): This position is to be evaluated next.
    promised: Array  # The linear model expects this gain at `trial`.
    damping: Array  # λ
    scales: Array  # (n, B): These are the recent lengths of the Jacobian's columns.
    curvature: Array | None  # (c, B): The constraints had this curvature along the last step.
    recent_gain: Array  # This is a moving average of the gain of a step.
    n_steps: Array  # This is 0 until the start has been evaluated.
    n_idle: Array  # This counts the steps in a row without a gain above rounding.
    has_ended: Array


def update(descent: Descent, trial: Linearization, box: Box) -> Descent:
    """Takes or refuses `trial`, and proposes the next. If `n_steps` is 0, a new descent begins."""
    old = descent.point
    is_first = descent.n_steps == 0
    eps = float(jnp.finfo(box.dtype).eps)
    least_damping = eps**_LEAST_DAMPING_POWER

    gain = jnp.where(is_first, 0, 1 - (trial.norm * linear.reciprocal(old.norm)) ** 2)
    least_gain = resolution(old, box)
    # Where a gain is below the rounding of the cost, trust the linear model.
    is_unresolved = descent.promised <= least_gain
    is_level = is_unresolved & (gain > -_ULPS_OF_A_SUM * eps) & trial.score.feasible()
    is_taken = is_first | trial.score.beats(old.score) | is_level
    point = select(is_taken, trial, old)
    # Rounding must not make the cost rise from step to step.
    norm = jnp.where(is_level & old.score.feasible() & (gain < 0), old.norm, point.norm)
    point = point._replace(score=point.score._replace(cost=norm))

    has_gained = is_first | (is_taken & (gain > least_gain))
    ratio = jnp.clip(gain * linear.reciprocal(descent.promised), 0, 1)
    curvature = None
    if old.score.violation is not None and trial.score.violation is not None:
        is_nearer = trial.score.violation < _NEARER * old.score.violation
        has_gained |= is_nearer
        ratio = jnp.where(is_nearer, 1, ratio)
        is_unresolved &= old.score.feasible() & trial.score.feasible()
        curvature = jnp.where(is_first, 0, measured_curvature(old, trial, box))

    damping = _adapted_damping(descent, is_taken, ratio, least_damping)
    # Only an undamped step can show that there is no more to gain.
    damping = jnp.where(is_unresolved, 0, damping)
    damping = jnp.where(is_first, _FIRST_DAMPING, jnp.maximum(damping, least_damping))

    scales = jnp.maximum(point.lengths, jnp.where(is_first, 0, descent.scales / 2))
    floor = _least_scale(scales, damping, point.norm, descent.n_steps, box)
    step = damped_step(point, box, jnp.maximum(scales, floor), damping, curvature)

    gain = jnp.where(is_taken & (gain > 0), gain, 0)
    n_idle = jnp.where(has_gained, 0, descent.n_idle + 1)
    is_undamped = damping <= _MOST_IF_UNDAMPED * least_damping
    promised = jnp.where(is_undamped, step.promised, point.full_gain)
    has_converged = ~(promised > _tolerance(point, box)) & point.score.feasible()
    return Descent(
        point=point,
        trial=step.trial,
        promised=step.promised,
        damping=damping,
        scales=scales,
        curvature=curvature,
        recent_gain=jnp.where(
            descent.n_steps < 2,
            gain,
            _WEIGHT_OF_OLD_GAIN * descent.recent_gain + _WEIGHT_OF_NEW_GAIN * gain,
        ),
        n_steps=descent.n_steps + 1,
        n_idle=n_idle,
        has_ended=has_converged | (n_idle >= _MOST_IDLE_STEPS) | (point.norm == jnp.inf),
    )


def is_stalled(descent: Descent) -> Array:
    """Returns whether a descent has ended although its linear model promises more, as at a jump."""
    point = descent.point
    promises_more = point.full_gain * point.n_points.astype(point.norm.dtype) > _TOLERANCE
    return (descent.n_idle >= _MOST_IDLE_STEPS) & promises_more


def _adapted_damping(descent: Descent, is_taken: Array, ratio: Array, least: float) -> Array:
    """Returns λ after a step whose actual gain was `ratio` times the promised one."""
    is_early = descent.n_steps < _EARLY_STEPS
    least_factor = jnp.where(is_early, _EARLY_LEAST_FACTOR, _LATE_LEAST_FACTOR)
    lowered = descent.damping * jnp.maximum(least_factor, 1 - (2 * ratio - 1) ** 3)
    growth = jnp.exp2(2 * descent.n_idle.astype(descent.damping.dtype))
    growth *= jnp.where(is_early, _EARLY_GROWTH, _LATE_GROWTH)
    raised = jnp.maximum(descent.damping, _LEAST_BEFORE_GROWTH * least) * growth
    return jnp.where(is_taken, lowered, raised)


def _least_scale(scales: Array, damping: Array, norm: Array, n_steps: Array, box: Box) -> Array:
    """Returns a floor of shape (n, B) for `scales`. It falls with λ."""
    # With a scale as large as the norm, a step already stays within about a width of the box.
    floor = jnp.minimum(_LEAST_SCALE * scales.max(0), norm)
    floor *= jnp.sqrt(jnp.minimum(damping / _FIRST_DAMPING, 1))
    return floor * jnp.where(
        is_open(box), jnp.exp2(-_HALVINGS_IF_OPEN * n_steps.astype(box.dtype)), 1
    )


def resolution(point: Linearization, box: Box) -> Array:
    """Returns the least gain that can be told from rounding."""
    n_points = jnp.maximum(point.n_points, 1).astype(box.dtype)
    of_sum = _ULPS_OF_A_SUM * float(jnp.finfo(box.dtype).eps)
    return of_sum + point.rounding(box) / (_ROUNDING_DIVISOR * jnp.sqrt(n_points))


def _tolerance(point: Linearization, box: Box) -> Array:
    """Returns the largest gain that is not worth a step.

    With many points, even a gain below the `resolution` is worth one.
    """
    n_points = jnp.maximum(point.n_points, 1).astype(box.dtype)
    statistical = _TOLERANCE / n_points + (point.rounding(box) / _ROUNDING_DIVISOR) ** 2
    return jnp.minimum(resolution(point, box), statistical)
