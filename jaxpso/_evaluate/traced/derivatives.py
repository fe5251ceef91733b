"""The derivatives of a function from one flat point to its answer."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.returns import Answer
from jaxpso._jax.hints import prevent_fusion

AtPoint = Callable[[Array], Answer]

_LEAST_TO_KEEP = 16  # elements
_ULPS_OF_AN_EQUALITY = 2
_ULPS_OF_A_PROBE = 512


def with_gradient(at: AtPoint) -> AtPoint:
    def both(point: Array) -> Answer:
        gradient, answer = jax.grad(lambda x: ((found := at(x)).cost, found), has_aux=True)(point)
        return answer._replace(gradient=gradient)

    return both


def jacobians(mode: Callable[..., Any], at: AtPoint) -> AtPoint:
    """An answer whose constraints have a last axis for the coordinates."""

    def chosen(point: Array) -> Answer:
        answer = at(point)
        return Answer(inequalities=answer.inequalities, equalities=answer.equalities)

    return mode(chosen)


def forward_keeping_terms(
    function: Callable[..., Any], has_aux: Literal[True]
) -> Callable[..., Any]:
    """Like `jax.jacfwd`, but the terms that the derivatives share are computed once.

    XLA treats sines and cosines as cheap, and on a CPU would recompute them for every coordinate.
    """

    def jacobian(point: Array) -> tuple[Any, Any]:
        _, tangent_of, aux = jax.linearize(function, point, has_aux=has_aux)
        tangent_of = jax.tree.map(
            lambda term: prevent_fusion(term) if _is_wide(term) else term, tangent_of
        )
        return jax.vmap(tangent_of, out_axes=-1)(jnp.eye(len(point), dtype=point.dtype)), aux

    return jacobian


def _is_wide(term: Any) -> bool:
    is_traced = isinstance(term, jax.core.Tracer)
    return is_traced and term.size >= _LEAST_TO_KEEP and jnp.issubdtype(term.dtype, jnp.floating)


def linearized(mode: Callable[..., Any], at: AtPoint, uses_scoring: bool = False) -> AtPoint:
    """An answer whose residuals and inequalities have the shape (coordinates + 1, values).

    The rows are the derivatives by each coordinate, and then the values. With `uses_scoring`, the
    values of the scoring are differentiated in place of the residuals.
    """

    def differentiated(point: Array) -> tuple[Answer, tuple[Answer, Answer]]:
        answer = at(point)
        residuals = answer.scoring.values if uses_scoring and answer.scoring else answer.residuals
        chosen = Answer(residuals=residuals, inequalities=answer.inequalities)
        return chosen, (chosen, answer)

    def stacked(point: Array) -> Answer:
        jacobians, (values, answer) = mode(differentiated, has_aux=True)(point)
        found = jax.tree.map(
            lambda jacobian, value: jnp.concatenate(
                [jacobian.T.astype(point.dtype), value[None].astype(point.dtype)]
            ),
            jacobians,
            values,
        )
        if not (uses_scoring and answer.scoring):
            return found
        scoring = answer.scoring._replace(values=found.residuals)
        return found._replace(residuals=answer.residuals, scoring=scoring)

    return stacked


def rounding(at: AtPoint, point: Array) -> Array:
    """How far rounding x may move each equality h: a few times eps * Σ |x_i ∂h/∂x_i|.

    The tolerance is at least this. At a pole or a steep wall the slope suggests a root that is
    not there. So it counts only if a step of some hundred ulps changes h as the slope predicts.
    """
    eps = float(jnp.finfo(point.dtype).eps)
    values = at(point).equalities
    terms = jax.jacrev(lambda x: at(x).equalities)(point) * point[None]
    terms = jnp.where(jnp.abs(terms) < jnp.inf, terms, 0)
    size = eps * jnp.abs(terms).sum(1)
    side = jnp.where(values < 0, 1, -1).astype(values.dtype)
    probes = point[None] * (1 + _ULPS_OF_A_PROBE * eps * side[:, None] * jnp.sign(terms))
    change = jax.vmap(lambda x: at(x).equalities)(probes.astype(point.dtype)).diagonal() - values
    is_linear = jnp.abs(side * change - _ULPS_OF_A_PROBE * size) < _ULPS_OF_A_PROBE * size / 4
    return jnp.where(is_linear, _ULPS_OF_AN_EQUALITY * size, 0)
