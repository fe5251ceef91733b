"""Differentiates a function from one flat point to its answer.

Each result is again such a function, with derivatives in the fields of its `Answer`. So `Trace`
stages it just as it stages the values.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.returns import Answer
from jaxpso._jax.hints import prevent_fusion

T = TypeVar("T")
AtPoint = Callable[[Array], Answer]
# A mode of differentiation is `jax.jacfwd`, `jax.jacrev` or `jacfwd_keeping_terms`.
Mode = Callable[..., Callable[[Array], Any]]

# A term with fewer elements is computed again, since storing it takes a kernel of its own.
_LEAST_ELEMENTS_TO_KEEP = 16
# An equality may be off by as much as this many units in the last place of x would move it.
_ULPS_OF_AN_EQUALITY = 2
# A probe is long enough to stand out from rounding, and short enough for a smooth h to be straight.
_ULPS_OF_A_PROBE = 512
# The change at a probe may differ from the predicted one by that divided by this.
_PROBE_TOLERANCE_DIVISOR = 4


def with_gradient(at: AtPoint) -> AtPoint:
    """Returns a function whose answer also has the gradient of the cost."""

    def both(point: Array) -> Answer:
        gradient, answer = jax.grad(lambda x: ((at_x := at(x)).cost, at_x), has_aux=True)(point)
        return answer._replace(gradient=gradient)

    return both


def jacobians(mode: Mode, at: AtPoint) -> AtPoint:
    """Returns a function for the constraints' Jacobians, whose last axis is for the coordinates."""

    def chosen(point: Array) -> Answer:
        answer = at(point)
        return Answer(inequalities=answer.inequalities, equalities=answer.equalities)

    return mode(chosen)


def jacfwd_keeping_terms(
    function: Callable[[Array], tuple[Answer, T]], has_aux: Literal[True]
) -> Callable[[Array], tuple[Answer, T]]:
    """Differentiates as `jax.jacfwd` does, but computes the terms that all columns share once.

    XLA treats sines and cosines as cheap, and on a CPU would recompute them for every coordinate.
    """

    def jacobian(point: Array) -> tuple[Answer, T]:
        _, tangent_of, aux = jax.linearize(function, point, has_aux=has_aux)
        tangent_of = jax.tree.map(
            lambda term: prevent_fusion(term) if _is_worth_keeping(term) else term, tangent_of
        )
        return jax.vmap(tangent_of, out_axes=-1)(jnp.eye(len(point), dtype=point.dtype)), aux

    return jacobian


def _is_worth_keeping(term: Array) -> bool:
    is_large = isinstance(term, jax.core.Tracer) and term.size >= _LEAST_ELEMENTS_TO_KEEP
    return is_large and jnp.issubdtype(term.dtype, jnp.floating)


def linearized(mode: Mode, at: AtPoint, uses_scoring: bool = False) -> AtPoint:
    """Returns a function for the residuals and the inequalities together with their Jacobians.

    Both have the shape (coordinates + 1, values). The rows are the derivatives by each coordinate,
    and then the values. With `uses_scoring`, the values of the scoring are differentiated in place
    of the residuals.
    """

    def differentiated(point: Array) -> tuple[Answer, tuple[Answer, Answer]]:
        answer = at(point)
        residuals = answer.scoring.values if uses_scoring and answer.scoring else answer.residuals
        chosen = Answer(residuals=residuals, inequalities=answer.inequalities)
        return chosen, (chosen, answer)

    def stacked(point: Array) -> Answer:
        jacobians, (values, answer) = mode(differentiated, has_aux=True)(point)
        rows = jax.tree.map(
            lambda jacobian, value: jnp.concatenate(
                [jacobian.T.astype(point.dtype), value[None].astype(point.dtype)]
            ),
            jacobians,
            values,
        )
        if not (uses_scoring and answer.scoring):
            return rows
        scoring = answer.scoring._replace(values=rows.residuals)
        return rows._replace(residuals=answer.residuals, scoring=scoring)

    return stacked


def rounding_of_equalities(at: AtPoint, point: Array) -> Array:
    """Returns how far rounding x may move each equality h: a few times eps * Σ |x_i ∂h/∂x_i|.

    The tolerance is at least this. At a pole or a steep wall the slope suggests a root that is
    not there. So it counts only if a step of some hundred ulps changes h as the slope predicts.
    """
    eps = float(jnp.finfo(point.dtype).eps)
    values = at(point).equalities
    terms = jax.jacrev(lambda x: at(x).equalities)(point) * point[None]
    terms = jnp.where(jnp.abs(terms) < jnp.inf, terms, 0)
    size = eps * jnp.abs(terms).sum(1)
    # Each equality has a probe of its own, which moves every coordinate so that h goes towards 0.
    side = jnp.where(values < 0, 1, -1).astype(values.dtype)
    probes = point[None] * (1 + _ULPS_OF_A_PROBE * eps * side[:, None] * jnp.sign(terms))
    change = jax.vmap(lambda x: at(x).equalities)(probes.astype(point.dtype)).diagonal() - values
    error = jnp.abs(side * change - _ULPS_OF_A_PROBE * size)
    is_linear = error < _ULPS_OF_A_PROBE * size / _PROBE_TOLERANCE_DIVISOR
    return jnp.where(is_linear, _ULPS_OF_AN_EQUALITY * size, 0)
