"""The errors of a fit whose search kept no exact Jacobian. One is computed at its minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.summary import Errors
from jaxpso._evaluate.objective import Objective, Observations
from jaxpso._fit.local import differences
from jaxpso._fit.local.errors import errors_at, most_gain_of
from jaxpso._fit.local.linearization import Linearization, from_derivatives
from jaxpso._fit.local.model import FitModel, FitValues
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.trees import broadcasting, is_tracing
from jaxpso._numerics.draws import Stream

_MOST_ATTEMPTS = 8


def n_calls(n_dims: int) -> int:
    """For central differences."""
    return 2 * n_dims + 1


class _Attempt(NamedTuple):
    errors: Errors
    shares: Array  # (n, 1): of the usual steps, for the next attempt
    is_too_coarse: Array
    n_calls: Array


def errors(
    engine: Any, linearized: Objective | None, point: Array, n_points: Any, most_calls: Any
) -> tuple[Errors, Any]:
    """The errors, and the evaluations that they took. At least `n_points` residuals count.

    Differences are repeated with shorter steps while the model bends within them. If `most_calls`
    do not allow for that, the errors are NaN.
    """
    box = engine.setup.box
    most_gain = most_gain_of(engine.setup.n_constraints is not None, engine.objective)
    if linearized is not None:
        inputs = FitModel(linearized, box), point, n_points, most_gain
        return linearized.run(_by_derivatives, *inputs), 0
    evaluate = (
        _evaluated if engine.objective.callback is None or is_tracing() else Objective.__call__
    )
    size = n_calls(box.n_dims)

    def attempt(shares: Any, n_earlier_calls: Any) -> _Attempt:
        probes, points = _around(box, point, shares)
        keys = jnp.broadcast_to(Stream.from_words(engine.key_words).keys(1), (size,))
        found = engine.objective.run(evaluate, engine.objective, points, keys, True)
        calls = jnp.int32(size) if found.called is None else found.called.sum(dtype=jnp.int32)
        assert found.residuals is not None
        values = FitValues(found.residuals, None, found.scoring)
        observations = engine.objective.observations
        errors, factors = _by_differences(box, probes, values, observations, n_points, most_gain)
        return _Attempt(errors, shares * factors, (factors < 1).any(), n_earlier_calls + calls)

    def goes_on(last: _Attempt) -> Array:
        is_affordable = last.n_calls + size <= jnp.minimum(most_calls, _MOST_ATTEMPTS * size)
        return last.is_too_coarse & is_affordable

    last = attempt(np.ones((box.n_dims, 1), box.dtype), 0)
    if is_tracing():
        last = jax.lax.while_loop(goes_on, lambda last: attempt(last.shares, last.n_calls), last)
    while not is_tracing() and goes_on(last):
        last = attempt(last.shares, last.n_calls)
    return last.errors, last.n_calls


_evaluated = memo.jit(Objective.__call__)


@memo.jit
@broadcasting
def _by_derivatives(model: FitModel, point: Array, n_points: Array, most_gain: Array) -> Errors:
    found = model.linearize(model.box.unsnap(point[:, None]), jnp.ones(1, bool))
    observations = model.objective.observations or _counted(found, n_points)
    precision = float(jnp.finfo(point.dtype).eps)
    return _of_one(errors_at(found, observations, model.box, precision, most_gain))


@jax.jit
@broadcasting
def _around(box: Box, point: Array, shares: Array) -> tuple[Array, Array]:
    """The probes, and what they stand for as columns."""
    probes = differences.central_probes(box.unsnap(point[:, None]), box, shares)
    return probes, box.snap(probes[..., 0].T)


@jax.jit
@broadcasting
def _by_differences(
    box: Box,
    probes: Array,
    values: FitValues,
    observations: Observations | None,
    n_points: Array,
    most_gain: Array,
) -> tuple[Errors, Array]:
    """With the factors by which the steps should be shorter."""
    values = jax.tree.map(lambda part: part.astype(box.dtype)[..., None], values)
    derivatives = values.derivatives(lambda part: differences.central(probes, part, box))
    point = from_derivatives(probes[-1], derivatives)
    precision = float(jnp.finfo(box.dtype).eps) ** (2 / 3)
    observations = observations or _counted(point, n_points)
    found = _of_one(errors_at(point, observations, box, precision, most_gain))
    smooth = (
        values.residuals
        if values.scoring is None
        else values.scoring.values * values.scoring.weights[:, -1:]
    )
    factors = differences.shortening(probes, smooth, point, box)
    is_known = jnp.isfinite(values.residuals).all() & (factors == 1).all()
    return jax.tree.map(lambda part: jnp.where(is_known, part, jnp.nan), found), factors


def _counted(point: Linearization, n_points: Array) -> Observations:
    return Observations(jnp.maximum(point.n_points, n_points), is_absolute=False)


def _of_one(errors: Errors) -> Errors:
    return jax.tree.map(lambda part: part[..., 0], errors)
