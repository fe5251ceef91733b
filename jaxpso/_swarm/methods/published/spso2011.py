"""Standard PSO 2011 (Clerc, 2012; Zambrano-Bigiarini, Clerc and Rojas, 2013).

Its move does not depend on the coordinate axes:

    G  = x + acceleration * ((own best - x) + (leader - x)) / 3
    x' = a random point within |G - x| of G
    v  = inertia * v + x' - x,    x += v

A particle that is its own leader has G = x + acceleration * (own best - x) / 2.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import schedules, starts, topologies
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_REBOUND = -0.5  # The standard multiplies the velocity by this where a particle meets a wall.


@options
class SPSO2011(Method):
    """Standard PSO 2011 (Clerc, 2012; Zambrano-Bigiarini, Clerc and Rojas, 2013).

    A particle aims at a random point of the ball around

        G = x + acceleration * ((own best - x) + (leader - x)) / 3

    that has x on its surface, measured in units of the box. Links are random, and redrawn after
    an iteration without gain. A particle that meets a wall stops there and turns back at half
    speed. All particles move together.

    Attributes:
        n_particles: The size of the swarm.
        inertia: The share of its velocity that a particle keeps.
        acceleration: How far beyond the two bests the ball reaches.
        n_neighbors: How many others each particle informs.

    Examples:
        >>> method = jaxpso.SPSO2011()
        >>> bool(jaxpso.minimize(jaxpso.functions.sphere, [(-5, 5)] * 3, method=method).fun < 1e-10)
        True
    """

    n_particles: int = static(default=40)
    inertia: Coefficient = 1 / (2 * math.log(2))
    acceleration: Coefficient = 0.5 + math.log(2)
    n_neighbors: int = static(default=3)

    def __post_init__(self) -> None:
        check_options(self, checks.count, "n_particles", "n_neighbors")
        check_options(self, schedules.checked, "inertia", "acceleration")

    def start(self, box: Box, stream: Stream) -> Start:
        position = starts.uniform(box, self.n_particles, stream)
        aim = starts.uniform(box, self.n_particles, stream.fold(0))
        return Start(position, aim - position, self._links(stream.fold(1)))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        stream = context.stream
        x = swarm.position
        gained = swarm.best_age[context.leader] == 0
        links = jnp.where(gained, swarm.memory, self._links(stream.fold(1)))
        leaders = topologies.best_informant(links, context.bests)

        to_own_best = swarm.best_position - x
        to_leader = columns(swarm.best_position, leaders) - x
        leads = (leaders == jnp.arange(self.n_particles, dtype=jnp.int32))[None]
        to_centre = jnp.where(leads, to_own_best / 2, (to_own_best + to_leader) / 3)
        to_centre *= context.value(self.acceleration, swarm)

        direction = stream.normal(x.shape, box.dtype)
        radius = _length(box.in_units(to_centre))
        radius *= stream.fold(0).uniform(radius.shape, box.dtype)
        velocity = context.value(self.inertia, swarm) * swarm.velocity + to_centre
        velocity += box.scale * radius * direction / _length(direction)

        position = box.clip(x + velocity)
        rebound = jnp.where(jnp.isfinite(velocity), _REBOUND * velocity, 0)
        velocity = jnp.where(position == x + velocity, velocity, rebound)
        return swarm._replace(position=position, velocity=velocity, memory=links)

    def _links(self, stream: Stream) -> Array:
        """Draws whom each particle informs: (neighbours, particles)."""
        return stream.integers((self.n_neighbors, self.n_particles), self.n_particles)


def _length(vectors: Array) -> Array:
    return jnp.linalg.norm(vectors, axis=0, keepdims=True)
