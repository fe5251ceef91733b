"""The standard errors and the covariance of a fit's parameters.

Over the free parameters the covariance is s²(JᵀJ)⁻¹ = s²R⁻¹R⁻ᵀ, where s² is the sum of squares
for each degree of freedom, or 1 where the residuals are known to have that variance.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.summary import Errors
from jaxpso._evaluate.objective import Objective, Observations
from jaxpso._fit.local import linear
from jaxpso._fit.local.linearization import Linearization
from jaxpso._flat.box import Box
from jaxpso._inputs.each import rows_of

_ROUNDING = 10  # A singular value below this many times the Jacobian's error counts as zero.
_UNDETERMINED = 1e-3  # A parameter with this share in such a direction is not determined.
# A parameter that the fit presses against a bound is on it within this many widths of the box.
_ON_A_BOUND = 1e-6
# Up to this many parameters no matrix product is used, since a batch of small ones is slow on a
# CPU.
_MOST_FOR_PLAIN_PRODUCT = 16
# These are in units of s². They stand for steps of a tenth of a standard error, and of a whole one.
_MOST_GAIN_IF_CONSTRAINED = 0.01
_MOST_GAIN_OF_COUNTS = 1.0


def most_gain_of(is_constrained: bool, objective: Objective) -> float:
    """Returns the most gain, in units of s², that the linear model may promise at a minimum.

    A fit that promises more is held back, and has no errors. A constraint can do that, and so can a
    count where the model underflows.
    """
    if is_constrained:
        return _MOST_GAIN_IF_CONSTRAINED
    return _MOST_GAIN_OF_COUNTS if objective.scoring == "steps" else math.inf


def errors_at(
    point: Linearization,
    observations: Observations,
    box: Box,
    precision: float,
    most_gain: Array | float,
) -> Errors:
    """Returns the standard errors and the covariance at the minimum `point`.

    They are infinite for a parameter that the data do not determine, and NaN for one that is not
    free. `precision` is the relative error of the Jacobian, and `most_gain` comes from
    `most_gain_of`.
    """
    n_points = rows_of(observations.n_points)
    x = point.position
    n = box.n_dims
    widths = box.scale * box.slopes(box.snap(x))
    # In a very wide box, a parameter can be near a wall although its minimum is inside.
    newton_step = jnp.abs(point.slope) * point.norm * linear.reciprocal(point.lengths)
    margin = jnp.minimum(newton_step, _ON_A_BOUND) * box.scale
    is_pressed_down = (x - box.lower <= margin) & (point.slope > 0)
    is_pressed_up = (box.upper - x <= margin) & (point.slope < 0)
    is_free = (box.lower < x) & (x < box.upper) & ~is_pressed_down & ~is_pressed_up & (widths != 0)

    # A little damping leaves a finite inverse, in which undetermined directions stand out.
    damping = _ROUNDING * precision
    is_kept = jnp.concatenate([is_free, jnp.ones_like(is_free[:1])])
    columns = jnp.where(is_kept, point.factor, 0).swapaxes(0, 1)
    below = linear.diagonal_columns(jnp.full_like(x, damping))
    factor = linear.triangularize(jnp.concatenate([columns, below], axis=1))
    identity = linear.diagonal_columns(jnp.ones_like(x))[:-1]
    inverse = linear.back_substitute(factor[:, :-1], identity)
    if n <= _MOST_FOR_PLAIN_PRODUCT:
        unscaled = (inverse[:, None] * inverse).sum(2)
    else:
        unscaled = jnp.einsum("ikb,jkb->ijb", inverse, inverse, precision="highest")
    diagonal = (inverse**2).sum(1)

    n_degrees = (n_points - is_free.sum(0, dtype=jnp.int32)).astype(x.dtype)
    is_determined = ~(diagonal * damping**2 > _UNDETERMINED)
    if observations.is_absolute:
        deviations = widths / point.lengths
    else:
        deviations = point.norm / point.lengths * widths / jnp.sqrt(n_degrees)
        is_determined &= n_degrees > 0
    is_known = is_free & point.score.feasible() & jnp.isfinite(point.factor).all((0, 1))
    is_held_back = (factor[:, -1] ** 2).sum(0) * n_degrees > most_gain
    is_known &= ~is_held_back

    stderr = jnp.where(is_determined, deviations * jnp.sqrt(diagonal), jnp.inf)
    covariance = deviations[:, None] * unscaled * deviations
    covariance = jnp.where(is_determined[:, None] & is_determined, covariance, jnp.inf)
    return Errors(
        stderr=jnp.where(is_known, stderr, jnp.nan),
        covariance=jnp.where(is_known[:, None] & is_known, covariance, jnp.nan),
    )
