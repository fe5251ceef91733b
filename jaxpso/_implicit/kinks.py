"""Looks for a kink or a jump of the cost beside a minimum, where the lowest cost has no slope."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._implicit.minimum import jacobian
from jaxpso._jax.sharding import match_sharding
from jaxpso._objective.traced.trace import Term

_REACH = 0.01  # of the box: how far from x the kink of a minimum is looked for
_N_HALVINGS = 40
_ULPS = 32
_ZOOM = 16


def edge(cost: Term, box: Box, x: Array) -> tuple[Array, Array, Array]:
    """Goes downhill from `x` to where half the slope is gone, and looks whether it went at once.

    Returns a near and a wide pair of points around there, whether there is a kink between them,
    and whether there is a wall: a jump of the cost.
    """
    lower, upper, unit = (column[:, 0] for column in (*box.limits, box.scale))
    unit *= box.slopes(x[:, None])[:, 0]

    def value_and_grad(x: Array) -> tuple[Array, Array]:
        return cost.at(x).cost, jacobian(lambda x: cost.at(x).cost, x)

    value, gradient = value_and_grad(x)
    down = -jnp.nan_to_num(gradient * unit)
    eps = float(jnp.finfo(x.dtype).eps)
    room = jnp.where(down > 0, upper - x, x - lower)
    down = jnp.where(room > 1e-4 * unit, down, 0)  # against a wall, a slope is as it should be
    is_level = ~(down != 0).any()
    way = unit * jnp.where(is_level, 1, down / jnp.abs(down).max())

    def at(t: Array) -> tuple[Array, Array, Array]:
        point = jnp.clip(x + t * way, lower, upper)
        value, gradient = value_and_grad(point)
        return point, value, (gradient * way).sum()

    first_slope = (gradient * way).sum()
    wall_height = 0.1 * jnp.abs(
        at(jnp.asarray(-_REACH, x.dtype))[1] - value
    ) + 1000 * eps * jnp.abs(value)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        _, there, slope = at(middle)
        falls = (
            (there <= value + wall_height)
            & (there > -jnp.inf)
            & (slope < first_slope / 2)
            & ~is_level
        )
        return jnp.where(falls, middle, ends[0]), jnp.where(falls, ends[1], middle)

    edge = jax.lax.fori_loop(
        0,
        _N_HALVINGS,
        halve,
        match_sharding((jnp.zeros((), x.dtype), jnp.asarray(_REACH, x.dtype)), x),
    )[0]
    lead = jnp.abs(way / jnp.where(unit > 0, unit, 1)).argmax()
    width = _ULPS * eps * jnp.nan_to_num(jnp.maximum(jnp.abs(x / unit)[lead], _REACH), posinf=0)
    points, values, slopes = jax.vmap(at)(edge + width * jnp.array([-1, 1, -_ZOOM, _ZOOM], x.dtype))
    walled = ~is_level & (
        ~jnp.isfinite(values[1]) | (jumps(*values) & (values[1] - values[0] > wall_height))
    )
    return points, jumps(*slopes), walled


def jumps(before: Array, after: Array, far_before: Array, far_after: Array) -> Array:
    """A smooth change shrinks with the distance, and a jump does not."""
    change = jnp.abs(after - before)
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    return (change > jnp.abs(far_after - far_before) / 2) & (change > 0.01 * size)
