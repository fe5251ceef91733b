"""What the methods with velocities share: a speed limit and a boundary rule."""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import clamp
from jaxpso._inputs import checks
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import check_options
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import Context, Swarm


class _VelocityOptions(Protocol):
    """The options that a method must have to use this module."""

    @property
    def boundary(self) -> str | boundaries.Rule:
        """Returns the boundary rule, or its name."""

    @property
    def max_velocity(self) -> Any:
        """Returns the limit on each coordinate of the velocity (a number or an array), or None."""


def check(method: _VelocityOptions, least_particles: int = 1) -> None:
    """Checks the options `n_particles`, `boundary` and `max_velocity`."""
    check_options(method, checks.count, "n_particles", minimum=least_particles)
    check_options(method, boundaries.checked, "boundary")
    if method.max_velocity is not None:
        check_options(method, checks.number, "max_velocity", minimum=0, finite=False)
        if isinstance(method.max_velocity, float) and method.max_velocity == 0:
            raise ValueError("max_velocity=0 would freeze the swarm; None means no limit.")


def step(
    method: _VelocityOptions,
    swarm: Swarm,
    velocity: Array,
    context: Context,
    stream: Stream,
    unit: Array | float | None = None,
) -> Swarm:
    """Moves the particles whose turn it is by `velocity`, limited and kept in the box.

    `method.max_velocity` is a multiple of `unit`, which by default is the width of the box.
    """
    box = context.box
    rule = method.boundary
    position = context.turn.take(swarm.position)
    if method.max_velocity is not None:
        limit = method.max_velocity * (box.widths if unit is None else unit)
        limit = jnp.where(limit > 0, limit, 0)  # An infinite limit times a width of 0 is NaN.
        velocity = clamp(velocity, -limit, limit)
    moved = (rule if callable(rule) else boundaries.RULES[rule])(position, velocity, box, stream)
    position, velocity = context.turn.put((swarm.position, swarm.velocity), moved)
    return swarm._replace(position=position, velocity=velocity)
