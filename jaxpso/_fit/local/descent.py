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
from jaxpso._fit.local.linearization import Linearization
from jaxpso._fit.local.step import damped_step, measured_curvature
from jaxpso._flat.box import Box
from jaxpso._jax.trees import select

_FIRST_DAMPING = 0.03
_LEAST_SCALE = 0.02  # of the largest, while λ is high; else a flat coordinate would step to a wall
_OPEN = 100  # widths of the start region, between the walls
_EARLY_STEPS = 12
_MOST_IDLE_STEPS = 6
_ULPS_OF_A_SUM = 30
_TOLERANCE = 1e-3  # of the variance of one residual, so about 0.03 standard errors


class Descent(NamedTuple):
    point: Linearization  # the best so far
    trial: Array  # (n, B): what to evaluate next
    promised: Array  # the gain that the linear model expects there
    damping: Array
    scales: Array  # (n, B)
    curvature: Array | None  # (c, B): of the constraints, along the last step
    recent_gain: Array  # of a step, as a moving average
    n_steps: Array  # 0 until the start has been evaluated
    n_idle: Array  # steps in a row without a gain above rounding
    has_ended: Array


def update(descent: Descent, trial: Linearization, box: Box) -> Descent:
    """Takes or refuses `trial`, and proposes the next. If `n_steps` is 0, a new descent begins."""
    old = descent.point
    is_first = descent.n_steps == 0
    eps = float(jnp.finfo(box.dtype).eps)
    least_damping = eps**1.5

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
        is_nearer = trial.score.violation < 0.99 * old.score.violation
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
    is_undamped = damping <= 1e4 * least_damping
    promised = jnp.where(is_undamped, step.promised, point.full_gain)
    has_converged = ~(promised > _tolerance(point, box)) & point.score.feasible()
    return Descent(
        point=point,
        trial=step.trial,
        promised=step.promised,
        damping=damping,
        scales=scales,
        curvature=curvature,
        recent_gain=jnp.where(descent.n_steps < 2, gain, 0.7 * descent.recent_gain + 0.3 * gain),
        n_steps=descent.n_steps + 1,
        n_idle=n_idle,
        has_ended=has_converged | (n_idle >= _MOST_IDLE_STEPS) | (point.norm == jnp.inf),
    )


def is_stalled(descent: Descent) -> Array:
    """Whether it has ended although its linear model promises more, as it does at a jump."""
    point = descent.point
    promises_more = point.full_gain * point.n_points.astype(point.norm.dtype) > _TOLERANCE
    return (descent.n_idle >= _MOST_IDLE_STEPS) & promises_more


def _adapted_damping(descent: Descent, is_taken: Array, ratio: Array, least: float) -> Array:
    """λ after a step with the gain ratio q."""
    # In a long valley the best damping changes slowly, so later changes are smaller.
    is_early = descent.n_steps < _EARLY_STEPS
    least_factor = jnp.where(is_early, 0.1, 1 / 3)
    lowered = descent.damping * jnp.maximum(least_factor, 1 - (2 * ratio - 1) ** 3)
    growth = jnp.exp2(2 * descent.n_idle.astype(descent.damping.dtype)) * jnp.where(is_early, 4, 2)
    raised = jnp.maximum(descent.damping, 1e3 * least) * growth
    return jnp.where(is_taken, lowered, raised)


def _least_scale(scales: Array, damping: Array, norm: Array, n_steps: Array, box: Box) -> Array:
    """A floor for `scales`, of shape (n, B). It falls with λ."""
    # With a scale as large as the norm, a step already stays within about a width of the box.
    floor = jnp.minimum(_LEAST_SCALE * scales.max(0), norm)
    floor *= jnp.sqrt(jnp.minimum(damping / _FIRST_DAMPING, 1))
    # With no walls near, the width is only the size of a guess, which may be off by many decades.
    is_open = box.widths > _OPEN * box.scale
    return floor * jnp.where(is_open, jnp.exp2(-3 * n_steps.astype(box.dtype)), 1)


def resolution(point: Linearization, box: Box) -> Array:
    """The least gain that can be told from rounding."""
    n_points = jnp.maximum(point.n_points, 1).astype(box.dtype)
    of_sum = _ULPS_OF_A_SUM * float(jnp.finfo(box.dtype).eps)
    return of_sum + point.rounding(box) / (4 * jnp.sqrt(n_points))


def _tolerance(point: Linearization, box: Box) -> Array:
    """The gain that is not worth a step. With many points, one below the resolution still is."""
    n_points = jnp.maximum(point.n_points, 1).astype(box.dtype)
    statistical = _TOLERANCE / n_points + (point.rounding(box) / 4) ** 2
    return jnp.minimum(resolution(point, box), statistical)
