"""The bare-bones particle swarm (Kennedy, 2003).

A particle has no velocity. Each coordinate is drawn from a normal distribution between the
particle's own best point p and the leader g:

    x = (p + g) / 2 + |p - g| * z,    z ~ N(0, 1)

In the paper's second form, a coordinate is instead set to that of p half of the time.
"""

from typing import ClassVar

import jax.numpy as jnp

from jaxpso._jax.trees import static
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import schedules
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.swarm import Context, Swarm


@options
class BareBones(Method):
    """The bare-bones particle swarm (Kennedy, 2003), which has no coefficient to tune.

    With p the particle's own best point and g the leader, each coordinate is drawn as

        x = normal(mean=(p + g) / 2, deviation=abs(p - g))

    Attributes:
        n_particles: The size of the swarm, at least 2.
        staying: The chance that a coordinate is set to that of p. The paper tries 0 and 0.5.
        boundary: As for `PSO`.

    Examples:
        >>> method = jaxpso.BareBones()
        >>> bool(jaxpso.minimize(jaxpso.functions.sphere, [(-5, 5)] * 3, method=method).fun < 1e-10)
        True
    """

    n_particles: int = static(default=20)
    staying: Coefficient = 0.0
    boundary: str | Rule = "midpoint"

    max_velocity: ClassVar[None] = None

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=2)
        check_options(self, schedules.checked, "staying")

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        stream = context.stream
        own_best = swarm.best_position
        to_leader = context.box.shortest(context.leader_position - own_best)
        z = stream.fold(0).normal(own_best.shape, own_best.dtype)
        drawn = own_best + to_leader / 2 + jnp.abs(to_leader) * z
        chance = context.value(self.staying, swarm)
        stays = stream.fold(1).uniform(own_best.shape, own_best.dtype) < chance
        step = context.box.wrap(jnp.where(stays, own_best, drawn)) - swarm.position
        return velocities.step(self, swarm, step, context, stream.fold(2))
