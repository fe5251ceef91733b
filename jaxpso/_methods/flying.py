"""What the methods with velocities share: a start, a speed limit and a boundary rule."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._base import checks
from jaxpso._base.box import Box, clamp
from jaxpso._methods.method import Mover
from jaxpso._methods.swarm import Moment, Motion, Swarm
from jaxpso._parts import boundaries, starts
from jaxpso._parts.draws import Stream


class Flying(Mover):
    """A method that computes a velocity, and leaves the step itself to `_fly`."""

    max_velocity: Any
    boundary: str

    def _check_flight(self, least_particles: int = 1) -> None:
        self._check(checks.count, "n_particles", minimum=least_particles)
        self._check(checks.choice, "boundary", valid=boundaries.RULES)
        if self.max_velocity is not None:
            self._check(checks.number, "max_velocity", minimum=0, finite=False)
            if isinstance(self.max_velocity, float) and self.max_velocity == 0:
                raise ValueError("max_velocity=0 would freeze the swarm; None means no limit.")

    def _start(self, box: Box, stream: Stream) -> Motion:
        position = starts.uniform(box, self.n_particles, stream)
        return Motion(position, jnp.zeros_like(position), self._first_memory(box, stream.fold(0)))

    def _first_memory(self, box: Box, stream: Stream) -> Any:
        return None

    def _unit_speed(self, position: Array, box: Box) -> Array | float:
        """What `max_velocity` is a multiple of."""
        return box.upper - box.lower

    def _fly(self, swarm: Swarm, velocity: Array, moment: Moment, stream: Stream) -> Swarm:
        """Moves the particles whose turn it is by `velocity`, limited and kept in the box."""
        position = moment.turn.take(swarm.position)
        if self.max_velocity is not None:
            limit = self.max_velocity * self._unit_speed(position, moment.box)
            limit = jnp.where(limit > 0, limit, 0)  # an infinite limit times a width of 0
            velocity = clamp(velocity, -limit, limit)
        moved = boundaries.RULES[self.boundary](position, velocity, moment.box, stream)
        position, velocity = moment.turn.put((swarm.position, swarm.velocity), moved)
        return swarm._replace(position=position, velocity=velocity)
