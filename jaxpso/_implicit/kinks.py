"""Looks for a kink or a jump of the cost beside a minimum, where the lowest cost has no derivative.

Along the downhill line x + t d, bisection finds the t at which half of the slope is gone. A smooth
function changes `_ZOOM` times less over a `_ZOOM` times shorter interval around there. If the slope
changes as much, there is a kink, and if the cost does, there is a jump.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._implicit.minimum import jacobian
from jaxpso._jax.sharding import match_sharding

_REACH = 0.01  # of the box: how far from x the kink of a minimum is looked for
_N_HALVINGS = 40
_ULPS = 32
_ZOOM = 16


class Edge(NamedTuple):
    points: Array  # (4, n): just before and after it, and further before and after it
    has_kink: Array
    has_jump: Array


class _SlopeSample(NamedTuple):
    point: Array
    cost: Array
    slope: Array  # along the line


def edge(cost: Callable[[Array], Array], box: Box, x: Array) -> Edge:
    """The place downhill from `x` where the cost stops falling."""
    lower, upper, unit = (column[:, 0] for column in (*box.barriers, box.scale))
    unit *= box.slopes(x[:, None])[:, 0]
    eps = float(jnp.finfo(x.dtype).eps)

    def value_and_grad(x: Array) -> tuple[Array, Array]:
        return cost(x), jacobian(cost, x)

    value, gradient = value_and_grad(x)
    down = -jnp.nan_to_num(gradient * unit)
    room = jnp.where(down > 0, upper - x, x - lower)
    down = jnp.where(room > 1e-4 * unit, down, 0)  # a slope against a wall is no kink
    is_level = ~(down != 0).any()
    d = unit * jnp.where(is_level, 1, down / jnp.abs(down).max())

    def at(t: Array) -> _SlopeSample:
        point = jnp.clip(x + t * d, lower, upper)
        value, gradient = value_and_grad(point)
        return _SlopeSample(point, value, (gradient * d).sum())

    first_slope = (gradient * d).sum()
    uphill = at(jnp.asarray(-_REACH, x.dtype))
    least_jump = 0.1 * jnp.abs(uphill.cost - value) + 1000 * eps * jnp.abs(value)

    def bisect(_: Any, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = interval
        middle = (low + high) / 2
        there = at(middle)
        is_continuous = (there.cost <= value + least_jump) & (there.cost > -jnp.inf)
        falls = is_continuous & (there.slope < first_slope / 2) & ~is_level
        return jnp.where(falls, middle, low), jnp.where(falls, high, middle)

    interval = jnp.zeros((), x.dtype), jnp.asarray(_REACH, x.dtype)
    t, _ = jax.lax.fori_loop(0, _N_HALVINGS, bisect, match_sharding(interval, x))
    steepest = jnp.abs(d / jnp.where(unit > 0, unit, 1)).argmax()
    width = _ULPS * eps * jnp.nan_to_num(jnp.maximum(jnp.abs(x / unit)[steepest], _REACH), posinf=0)
    around = jax.vmap(at)(t + width * jnp.array([-1, 1, -_ZOOM, _ZOOM], x.dtype))
    before, after, _, _ = around.cost
    has_jump = ~jnp.isfinite(after) | (jumps(*around.cost) & (after - before > least_jump))
    return Edge(around.point, has_kink=jumps(*around.slope), has_jump=~is_level & has_jump)


def jumps(before: Array, after: Array, far_before: Array, far_after: Array) -> Array:
    """A smooth change shrinks with the distance, and a jump does not."""
    change = jnp.abs(after - before)
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    return (change > jnp.abs(far_after - far_before) / 2) & (change > 0.01 * size)
