"""Computes the errors of a fit whose search kept no exact Jacobian, from one at its minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.summary import Errors
from jaxpso._evaluate.objective import Objective, Observations
from jaxpso._fit.local import differences
from jaxpso._fit.local.errors import errors_at, most_gain_of
from jaxpso._fit.local.linearization import Linearization, from_derivatives
from jaxpso._fit.local.model import FitModel, FitValues
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.trees import EitherArray, broadcasting, is_tracing, select
from jaxpso._numerics.draws import Stream

_MOST_ATTEMPTS = 8  # This bounds the evaluations where no step is short enough, as at a jump.
# A step that shows nothing is tried once more, at this many times its usual length. That is
# under 1% of the parameter, and shows the slope of a simulator that prints only four digits.
_LONG_STEP = 1000
# A model is noisy if two calls at one point differ by this share of the largest residual.
_LEAST_NOISE = 1e-9


def n_calls(n_dims: int) -> int:
    """Returns the evaluations that one Jacobian by central differences takes."""
    return 2 * n_dims + 1


class _Attempt(NamedTuple):
    """The outcome of one Jacobian by central differences, which `errors` may have to repeat."""

    errors: Errors
    shares: Array  # (n, 1): The next attempt takes these shares of the usual steps.
    is_too_coarse: Array
    # (n, 1): The steps in these coordinates have changed no residual, or were lost in noise.
    shows_nothing: Array
    residuals: Array  # These are the residuals at the minimum itself.
    n_calls: Array  # This includes the calls of earlier attempts.


def errors(
    engine: Any,
    linearized: Objective | None,
    point: Array,
    n_points: ArrayLike,
    most_calls: ArrayLike,
) -> tuple[Errors, Array | int]:
    """Returns the errors at the minimum `point`, and the evaluations that they took.

    Args:
        engine: The engine of the swarms or of the fits. Its setup must have `n_constraints`.
        linearized: The objective with JAX's derivatives, or None to take differences. Those are
            repeated with shorter steps while the model bends within them.
        point: The parameters, as the objective gets them.
        n_points: At least this many residuals count, even if they are zero at `point`.
        most_calls: The budget for differences. If it does not allow for the repeats that they need,
            the errors are NaN.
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

    def attempt(shares: EitherArray, n_earlier_calls: Array | int) -> _Attempt:
        probes, points = _around(box, point, shares)
        keys = jnp.broadcast_to(Stream.from_words(engine.key_words).keys(1), (size,))
        evaluation = engine.objective.run(evaluate, engine.objective, points, keys, True)
        calls = (
            jnp.int32(size) if evaluation.called is None else evaluation.called.sum(dtype=jnp.int32)
        )
        assert evaluation.residuals is not None
        values = FitValues(evaluation.residuals, None, evaluation.scoring)
        observations = engine.objective.observations
        inputs = box, probes, values, observations, n_points, most_gain
        errors, factors, is_flat = _by_differences(*inputs)
        is_too_coarse = (factors < 1).any()
        residuals = evaluation.residuals[:, -1]
        calls += n_earlier_calls
        return _Attempt(errors, shares * factors, is_too_coarse, is_flat, residuals, calls)

    def with_shorter_steps(last: _Attempt) -> _Attempt:
        """Gives up if the model proves noisy. Noise looks like a bend, however short the step."""
        short = attempt(last.shares, last.n_calls)
        change = jnp.abs(short.residuals - last.residuals).max()
        is_noisy = change > _LEAST_NOISE * jnp.abs(last.residuals).max()
        return short._replace(
            errors=jax.tree.map(lambda part: jnp.where(is_noisy, jnp.nan, part), short.errors),
            is_too_coarse=short.is_too_coarse & ~is_noisy,
            shows_nothing=short.shows_nothing | is_noisy,
        )

    def goes_on(last: _Attempt) -> Array:
        is_affordable = last.n_calls + size <= jnp.minimum(most_calls, _MOST_ATTEMPTS * size)
        return last.is_too_coarse & is_affordable

    def with_long_steps(last: _Attempt) -> _Attempt:
        """Keeps the errors of `last` unless the model is smooth over the long steps."""
        long = attempt(jnp.where(last.shows_nothing, _LONG_STEP, last.shares), last.n_calls)
        is_better = jnp.isfinite(long.errors.stderr).sum() > jnp.isfinite(last.errors.stderr).sum()
        return long._replace(errors=select(is_better, long.errors, last.errors))

    last = attempt(np.ones((box.n_dims, 1), box.dtype), 0)
    if is_tracing():
        last = jax.lax.while_loop(goes_on, with_shorter_steps, last)
    while not is_tracing() and goes_on(last):
        last = with_shorter_steps(last)

    needs_long_steps = last.shows_nothing.any() & (last.n_calls + size <= most_calls)
    if is_tracing():
        last = jax.lax.cond(needs_long_steps, with_long_steps, lambda last: last, last)
    elif needs_long_steps:
        last = with_long_steps(last)
    return last.errors, last.n_calls


_evaluated = memo.jit(Objective.__call__)


@memo.jit
@broadcasting
def _by_derivatives(model: FitModel, point: Array, n_points: Array, most_gain: Array) -> Errors:
    linearization = model.linearize(model.box.unsnap(point[:, None]), jnp.ones(1, bool))
    observations = model.objective.observations or _counted_observations(linearization, n_points)
    precision = float(jnp.finfo(point.dtype).eps)
    return _without_batch_axis(
        errors_at(linearization, observations, model.box, precision, most_gain)
    )


@jax.jit
@broadcasting
def _around(box: Box, point: Array, shares: Array) -> tuple[Array, Array]:
    """Returns the central probes, and as columns the points that the objective gets for them."""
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
) -> tuple[Errors, Array, Array]:
    """Returns the errors, the factors by which the steps should be shorter, and `is_flat`.

    The errors are NaN unless all of those factors are 1.
    """
    values = jax.tree.map(lambda part: part.astype(box.dtype)[..., None], values)
    derivatives = values.derivatives(lambda part: differences.central(probes, part, box))
    point = from_derivatives(probes[-1], derivatives)
    # A central difference errs by the square of its step, which is the cube root of eps.
    precision = float(jnp.finfo(box.dtype).eps) ** (2 / 3)
    observations = observations or _counted_observations(point, n_points)
    errors = _without_batch_axis(errors_at(point, observations, box, precision, most_gain))
    smooth = (
        values.residuals
        if values.scoring is None
        else values.scoring.values * values.scoring.weights[:, -1:]
    )
    factors = differences.shortening(probes, smooth, point, box)
    is_known = jnp.isfinite(values.residuals).all() & (factors == 1).all()
    is_flat = (point.lengths == 0) & jnp.isinf(errors.stderr)[:, None]
    return jax.tree.map(lambda part: jnp.where(is_known, part, jnp.nan), errors), factors, is_flat


def _counted_observations(point: Linearization, n_points: Array) -> Observations:
    """Stands in for the `Observations` that `curve_fit` knows, and `least_squares` does not."""
    return Observations(jnp.maximum(point.n_points, n_points), is_absolute=False)


def _without_batch_axis(errors: Errors) -> Errors:
    return jax.tree.map(lambda part: part[..., 0], errors)
