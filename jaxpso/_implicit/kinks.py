"""Looks for a kink or a jump of the cost beside a minimum, where the lowest cost has no derivative.

Along the downhill line x + t d, bisection finds the t at which half of the slope is gone. A smooth
function changes `_ZOOM` times less over a `_ZOOM` times shorter interval around there. If the slope
changes as much, there is a kink, and if the cost does, there is a jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._implicit.minimum import jacobian
from jaxpso._jax.sharding import match_sharding

_REACH = 0.01  # A kink is looked for up to this many widths of the box away from x.
_N_HALVINGS = 40  # More steps of bisection place a kink more exactly, and each takes a gradient.
_ULPS = 32  # The inner two points lie this many roundings to each side, safely across a kink.
_ZOOM = 16  # The outer two points lie this many times further out.
_LEAST_ROOM = 1e-4  # A coordinate is on a wall within this many widths of the box.
# A jump of the cost must exceed this share of its change over `_REACH` uphill, plus this many
# roundings of its value.
_LEAST_JUMP_SHARE = 0.1
_LEAST_JUMP_IN_ULPS = 1000
_LEAST_CHANGE = 0.01  # A value that changes by a smaller share of its size has not jumped.


class KinkCheck(NamedTuple):
    """What `look_downhill` has seen at the place where the cost stops falling."""

    # (4, n): These lie just before and just after that place, and then further before and after it.
    points: Array
    has_kink: Array
    has_jump: Array


class _SlopeSample(NamedTuple):
    """A point on the downhill line, with the cost there and its slope along the line."""

    point: Array
    cost: Array
    slope: Array


def look_downhill(cost: Callable[[Array], Array], box: Box, x: Array) -> KinkCheck:
    """Finds the place downhill from `x` where `cost` stops falling, and tests it for smoothness."""
    lower, upper, unit = (column[:, 0] for column in (*box.barriers, box.scale))
    unit *= box.slopes(x[:, None])[:, 0]
    eps = float(jnp.finfo(x.dtype).eps)

    def value_and_grad(x: Array) -> tuple[Array, Array]:
        return cost(x), jacobian(cost, x)

    value, gradient = value_and_grad(x)
    down = -jnp.nan_to_num(gradient * unit)
    room = jnp.where(down > 0, upper - x, x - lower)
    down = jnp.where(room > _LEAST_ROOM * unit, down, 0)  # A slope against a wall is no kink.
    is_level = ~(down != 0).any()
    d = unit * jnp.where(is_level, 1, down / jnp.abs(down).max())

    def at(t: Array) -> _SlopeSample:
        point = jnp.clip(x + t * d, lower, upper)
        value, gradient = value_and_grad(point)
        return _SlopeSample(point, value, (gradient * d).sum())

    first_slope = (gradient * d).sum()
    uphill = at(jnp.asarray(-_REACH, x.dtype))
    least_jump = _LEAST_JUMP_SHARE * jnp.abs(uphill.cost - value)
    least_jump += _LEAST_JUMP_IN_ULPS * eps * jnp.abs(value)

    def bisect(_: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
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
    return KinkCheck(around.point, has_kink=jumps(*around.slope), has_jump=~is_level & has_jump)


def jumps(before: Array, after: Array, far_before: Array, far_after: Array) -> Array:
    """Returns whether a value jumps, from its samples at the four `KinkCheck.points`.

    A smooth change shrinks with the distance, and a jump does not.
    """
    change = jnp.abs(after - before)
    size = jnp.maximum(jnp.abs(before), jnp.abs(after))
    return (change > jnp.abs(far_after - far_before) / 2) & (change > _LEAST_CHANGE * size)
