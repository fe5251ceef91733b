"""The covariance of a fit's parameters, from the Jacobian of its residuals at the minimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base import memo
from jaxpso._base.box import Box
from jaxpso._base.trees import is_tracing
from jaxpso._objective.objective import Objective
from jaxpso._parts import linear
from jaxpso._parts.draws import Stream
from jaxpso._run.loop import Job

_ROUNDING = 10  # times the error of the Jacobian: a direction that changes less changes nothing
_UNDETERMINED = 1e-3  # a parameter with this share in such a direction
_ON_A_BOUND = 1e-6  # as a fraction of the box, for a parameter that the fit presses against it
_HELD_BACK = 0.01  # of the variance of a residual: a constraint that costs the fit more is active


def n_calls(n_dims: int) -> int:
    """For central differences."""
    return 2 * n_dims + 1


def covariance(job: Job, with_jacobian: Objective | None, point: Array) -> tuple[Array, Any]:
    """And the evaluations that it took."""
    box, is_constrained = job.setup.box, job.setup.n_constraints is not None
    if with_jacobian is not None:
        return with_jacobian.run(_by_derivatives, with_jacobian, box, point, is_constrained), 0
    points = _around(box, point)
    keys = jnp.broadcast_to(Stream.from_words(job.key_words).keys(1), points.shape[1:])
    evaluate = _evaluated if job.objective.host is None or is_tracing() else Objective.__call__
    found = job.objective.run(evaluate, job.objective, points, keys, True)
    calls = points.shape[1] if found.called is None else found.called.sum(dtype=jnp.int32)
    return _by_differences(box, points, found.residuals, is_constrained), calls


_evaluated = memo.jit(Objective.__call__)


@memo.jit
def _by_derivatives(objective: Objective, box: Box, point: Array, is_constrained: Any) -> Array:
    assert objective.cost is not None
    residuals, jacobian = objective.cost.at(point).residuals, objective.jacobians(point[:, None])
    error = float(jnp.finfo(point.dtype).eps)
    return _covariance(box, point, residuals, jacobian[..., 0].T, error, is_constrained)


@jax.jit
def _around(box: Box, point: Array) -> Array:
    """The point, and then a step up and a step down in each coordinate, inside the box."""
    (low, high), x = box.limits, point[:, None]
    size = jnp.maximum(jnp.abs(x), 1e-3 * box.scale * box.slopes(x))
    step = jnp.where(box.slopes(x) == 0, 0, float(jnp.finfo(x.dtype).eps) ** (1 / 3) * size)
    steps = jnp.eye(len(x), dtype=x.dtype) * step
    return jnp.hstack([x, jnp.minimum(x + steps, high), jnp.maximum(x - steps, low)])


@jax.jit
def _by_differences(box: Box, points: Array, residuals: Array, is_constrained: Any) -> Array:
    n = box.n_dims
    steps = (points[:, 1 : n + 1] - points[:, n + 1 :]).diagonal()[:, None]
    jacobian = jnp.where(steps > 0, (residuals[:, 1 : n + 1] - residuals[:, n + 1 :]).T / steps, 0)
    error = float(jnp.finfo(points.dtype).eps) ** (2 / 3)
    return _covariance(box, points[:, 0], residuals[:, 0], jacobian, error, is_constrained)


def _covariance(
    box: Box, point: Array, residuals: Array, columns: Array, error: float, is_constrained: Any
) -> Array:
    """s^2 (J'J)^-1 over the free parameters, with s^2 the sum of squares per degree of freedom.

    A parameter that the data do not determine has an infinite row and column. One that is on a
    bound, fixed or whole has NaN there, and the others are those of a fit with it held.
    """
    dtype, x, (low, high) = point.dtype, point[:, None], box.limits
    residuals, columns = residuals.astype(dtype), columns.astype(dtype)
    pull = -(columns * residuals[None]).sum(1, keepdims=True)
    margin = _ON_A_BOUND * box.scale * box.slopes(x)
    is_pressed = ((x - low <= margin) & (pull < 0)) | ((high - x <= margin) & (pull > 0))
    is_free = ((low < x) & (x < high) & ~is_pressed & (box.slopes(x) != 0))[:, 0]

    units, lengths = linear.unit_columns(jnp.where(is_free[:, None], columns, 0))
    damping = jnp.asarray(_ROUNDING * error, dtype)
    upper = linear.triangular(jnp.concatenate([units, residuals[None]]), damping)
    solve = jax.vmap(linear.back_substituted, (None, 0))
    inverse = solve(upper[:, :-1], jnp.eye(len(point), dtype=dtype))
    unscaled = (inverse[:, :, None] * inverse[:, None]).sum(0)

    n_degrees = (len(residuals) - is_free.sum(dtype=jnp.int32)).astype(dtype)
    variance = (residuals * residuals).sum() / n_degrees
    is_determined = ~(unscaled.diagonal() * damping**2 > _UNDETERMINED) & (n_degrees > 0)
    deviations = jnp.sqrt(variance) / lengths
    found = deviations[:, None] * unscaled * deviations[None]
    found = jnp.where(is_determined[:, None] & is_determined[None], found, jnp.inf)
    is_held_back = jnp.logical_and(
        is_constrained, (upper[:, -1] ** 2).sum() > _HELD_BACK * variance
    )
    is_known = jnp.isfinite(units).all() & jnp.isfinite(residuals).all() & ~is_held_back
    return jnp.where(is_free[:, None] & is_free[None] & is_known, found, jnp.nan)
