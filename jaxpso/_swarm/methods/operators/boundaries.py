"""Ways of keeping positions inside the box.

A boundary rule says what happens to a particle whose step would leave the box. It takes the
position before the step and the velocity, and returns both after it. Users choose one by its name
in `RULES`.

Methods that sample from a distribution use `fold` instead, which maps any point into the box.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box, clamp, far
from jaxpso._inputs import checks
from jaxpso._numerics.draws import Stream

Rule = Callable[[Array, Array, Box, Stream], tuple[Array, Array]]

# `fold` rounds off a zone that reaches this fraction of the box to each side of a wall. It is
# small, because a valley is bent within the zone.
_MARGIN = 0.001


def clip(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Stops on the wall, and keeps the velocity."""
    return box.clip(position + velocity), velocity


def midpoint(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Goes half way to the wall; the velocity becomes the step taken."""
    aim = position + velocity
    wall = box.clip(aim)
    step = jnp.where(aim == wall, velocity, (wall - position) / 2)
    return position + step, step


def reflect(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Bounces off the wall, and reverses the velocity."""
    aim = position + velocity
    bounced = mirror(aim, box.lower, box.upper)
    return bounced, jnp.where(aim == bounced, velocity, -velocity)


def wrap(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Comes back in through the opposite wall. Where that is infinitely far, clips instead."""
    aim = position + velocity
    width = box.upper - box.lower
    wrapped = box.lower + _remainder(aim - box.lower, width)
    wraps = (aim != box.clip(aim)) & (width < far(box.dtype) / 2)
    return box.clip(jnp.where(wraps, wrapped, aim)), velocity


def redraw(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Draws the coordinate afresh, at rest."""
    aim = position + velocity
    inside = aim == box.clip(aim)
    fresh = box.place(stream.uniform(aim.shape, box.dtype))
    return jnp.where(inside, aim, fresh), jnp.where(inside, velocity, 0)


def none(position: Array, velocity: Array, box: Box, stream: Stream) -> tuple[Array, Array]:
    """Flies on, short only of overflow. A fixed coordinate stays fixed."""
    free = clamp(position + velocity, -far(box.dtype), far(box.dtype))
    return jnp.where(box.lower == box.upper, position, free), velocity


RULES: dict[str, Rule] = {
    rule.__name__: rule for rule in (clip, midpoint, reflect, wrap, redraw, none)
}


def checked(name: str, rule: object) -> str | Rule:
    """Returns the option `name` if it is a function, or the name of a rule."""
    return rule if callable(rule) else checks.choice(name, rule, RULES)


def mirror(values: Array, low: Array, high: Array) -> Array:
    """Reflects between two walls as often as needed, leaving values inside untouched."""
    overshoot = jnp.maximum(low - values, values - high)
    period = 2 * (high - low)
    phase = _remainder(overshoot, period)
    depth = jnp.minimum(phase, period - phase)
    mirrored = jnp.where(values < low, low + depth, high - depth)
    return clamp(jnp.where(overshoot > 0, mirrored, values), low, high)


def fold(values: Array, box: Box) -> Array:
    """Maps all of space smoothly onto the box: mirrored, and rounded by a parabola at the walls.

    A minimum on a wall becomes an ordinary smooth minimum, which a method that learns the shape
    of its surroundings can converge on. The idea is that of the `cma` package's bound transform.
    """
    margin = _margin(box)
    low = box.lower - margin
    high = box.upper + margin
    values = mirror(values, low, high)
    curvature = 0.25 / margin
    rising = values - low
    falling = high - values
    values = jnp.where(rising < 2 * margin, box.lower + rising * (rising * curvature), values)
    values = jnp.where(falling < 2 * margin, box.upper - falling * (falling * curvature), values)
    return box.clip(values)


def overshoot(values: Array, box: Box) -> Array:
    """Returns how far each column lies in the part that `fold` mirrors, in units of the box."""
    beyond = jnp.maximum(box.lower - values, values - box.upper) - _margin(box)
    return jnp.where((beyond > 0) & (box.scale > 0), box.in_units(beyond), 0).sum(0)


def unfold(position: Array, box: Box) -> Array:
    """Returns a value that `fold` maps to `position`."""
    margin = _margin(box)
    above = position - box.lower
    below = box.upper - position
    reach = 2 * jnp.sqrt(margin) * jnp.sqrt(jnp.maximum(jnp.minimum(above, below), 0)) - margin
    unfolded = jnp.where(below < margin, box.upper - reach, position)
    return jnp.where(above < margin, box.lower + reach, unfolded)


def _margin(box: Box) -> Array:
    """Returns half the width of the zone that `fold` rounds off, for each coordinate."""
    return _MARGIN * box.scale


def _remainder(values: Array, period: Array) -> Array:
    # `%` calls the C library for every element on the CPU.
    return values - jnp.floor(values / period) * period
