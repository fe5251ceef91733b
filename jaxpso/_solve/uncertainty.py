"""The errors of a fit whose search kept no exact Jacobian. One is computed at its minimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._fit import differences
from jaxpso._fit.errors import Errors, errors_at
from jaxpso._fit.linearization import Linearization, from_derivatives
from jaxpso._fit.model import Model, Values
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.trees import broadcasting, is_tracing
from jaxpso._numerics.draws import Stream
from jaxpso._objective.objective import Objective, Observations
from jaxpso._run.fit_loop import AnyJob


def n_calls(n_dims: int) -> int:
    """For central differences."""
    return 2 * n_dims + 1


def errors(
    job: AnyJob, linearized: Objective | None, point: Array, n_points: Any
) -> tuple[Errors, Any]:
    """The errors, and the evaluations that they took. At least `n_points` residuals count."""
    box = job.setup.box
    is_constrained = job.setup.n_constraints is not None
    if linearized is not None:
        inputs = Model(linearized, box), point, n_points, is_constrained
        return linearized.run(_by_derivatives, *inputs), 0
    probes, points = _around(box, point)
    keys = jnp.broadcast_to(Stream.from_words(job.key_words).keys(1), points.shape[1:])
    evaluate = _evaluated if job.objective.host is None or is_tracing() else Objective.__call__
    found = job.objective.run(evaluate, job.objective, points, keys, True)
    calls = points.shape[1] if found.called is None else found.called.sum(dtype=jnp.int32)
    assert found.residuals is not None
    values = Values(found.residuals, None, found.scoring)
    observations = job.objective.observations
    return _by_differences(box, probes, values, observations, n_points, is_constrained), calls


_evaluated = memo.jit(Objective.__call__)


@memo.jit
@broadcasting
def _by_derivatives(model: Model, point: Array, n_points: Array, is_constrained: Array) -> Errors:
    found = model.linearize(model.box.unsnap(point[:, None]), jnp.ones(1, bool))
    observations = model.objective.observations or _counted(found, n_points)
    precision = float(jnp.finfo(point.dtype).eps)
    return _of_one(errors_at(found, observations, model.box, precision, is_constrained))


@jax.jit
@broadcasting
def _around(box: Box, point: Array) -> tuple[Array, Array]:
    """The probes, and what they stand for as columns."""
    probes = differences.central_probes(box.unsnap(point[:, None]), box)
    return probes, box.snap(probes[..., 0].T)


@jax.jit
@broadcasting
def _by_differences(
    box: Box,
    probes: Array,
    values: Values,
    observations: Observations | None,
    n_points: Array,
    is_constrained: Array,
) -> Errors:
    values = jax.tree.map(lambda part: part.astype(box.dtype)[..., None], values)
    derivatives = values.derivatives(lambda part: differences.central(probes, part, box))
    point = from_derivatives(probes[-1], derivatives)
    precision = float(jnp.finfo(box.dtype).eps) ** (2 / 3)
    observations = observations or _counted(point, n_points)
    found = _of_one(errors_at(point, observations, box, precision, is_constrained))
    is_finite = jnp.isfinite(values.residuals).all()
    return jax.tree.map(lambda part: jnp.where(is_finite, part, jnp.nan), found)


def _counted(point: Linearization, n_points: Array) -> Observations:
    return Observations(jnp.maximum(point.n_points, n_points), is_absolute=False)


def _of_one(errors: Errors) -> Errors:
    return jax.tree.map(lambda part: part[..., 0], errors)
