"""The derivatives of a function from one flat point to its answer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._objective.returns import Answer

AtPoint = Callable[[Array], Answer]

_ULPS_OF_AN_EQUALITY = 2
_ULPS_OF_A_PROBE = 512


def with_gradient(at: AtPoint) -> AtPoint:
    def both(point: Array) -> Answer:
        gradient, answer = jax.grad(lambda x: ((found := at(x)).cost, found), has_aux=True)(point)
        return answer._replace(gradient=gradient)

    return both


def jacobians(mode: Callable[..., Any], slots: tuple[str, ...], at: AtPoint) -> AtPoint:
    """An answer in which each of `slots` has a last axis for the coordinates."""

    def chosen(point: Array) -> Answer:
        answer = at(point)
        return Answer(**{slot: getattr(answer, slot) for slot in slots})

    return mode(chosen)


def rounding(at: AtPoint, point: Array) -> Array:
    """How far rounding x alone may move each equality: an allowance, where a root is that near.

    At a pole or a steep wall the slope promises a root that is not there. So a step of some
    hundred roundings towards that root has to change the value as the slope says.
    """
    eps, values = float(jnp.finfo(point.dtype).eps), at(point).equalities
    terms = jax.jacrev(lambda x: at(x).equalities)(point) * point[None]
    terms = jnp.where(jnp.abs(terms) < jnp.inf, terms, 0)
    size, side = eps * jnp.abs(terms).sum(1), jnp.where(values < 0, 1, -1).astype(values.dtype)
    probes = point[None] * (1 + _ULPS_OF_A_PROBE * eps * side[:, None] * jnp.sign(terms))
    change = jax.vmap(lambda x: at(x).equalities)(probes.astype(point.dtype)).diagonal() - values
    is_linear = jnp.abs(side * change - _ULPS_OF_A_PROBE * size) < _ULPS_OF_A_PROBE * size / 4
    return jnp.where(is_linear, _ULPS_OF_AN_EQUALITY * size, 0)
