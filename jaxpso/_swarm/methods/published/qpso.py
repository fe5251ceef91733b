"""Quantum-behaved particle swarm optimization (Sun, Feng and Xu, 2004; Sun, Xu and Feng, 2004).

A particle has no velocity. Each coordinate is drawn from a Laplace distribution around a point
between the particle's own best point p and the leader g:

    attractor = φ p + (1 - φ) g
    x = attractor ± β |mean of all p - x| ln(1 / u)

φ and u are uniform in (0, 1), and either sign is as likely as the other. β is the
contraction-expansion coefficient.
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
class QPSO(Method):
    """Quantum-behaved particle swarm optimization (Sun, Xu and Feng, 2004).

    With p the particle's own best point, g the leader, and phi and u uniform in (0, 1),

        x = phi * p + (1 - phi) * g ± contraction * abs(mean of all p - x) * log(1 / u)

    Attributes:
        n_particles: The size of the swarm, at least 2.
        contraction: The paper's beta, which by default falls over the run. The swarm converges
            only if it is below about 1.78.
        boundary: As for `PSO`.

    Examples:
        >>> result = jaxpso.minimize(jaxpso.functions.sphere, [(-5, 5)] * 3, method=jaxpso.QPSO())
        >>> bool(result.fun < 1e-10)
        True
    """

    n_particles: int = static(default=20)
    contraction: Coefficient = (1.0, 0.5)
    boundary: str | Rule = "midpoint"

    max_velocity: ClassVar[None] = None

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=2)
        check_options(self, schedules.checked, "contraction")

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        stream = context.stream
        x = swarm.position
        phi, side = stream.fold(0).uniform_pair(x.shape, x.dtype)
        u = 1 - stream.fold(1).uniform(x.shape, x.dtype)  # It is never 0.
        leader = context.leader_position
        from_leader = context.box.shortest(swarm.best_position - leader)
        attractor = leader + phi * from_leader
        to_mean_best = context.box.shortest(leader + from_leader.mean(1, keepdims=True) - x)
        reach = context.value(self.contraction, swarm) * jnp.abs(to_mean_best) * -jnp.log(u)
        drawn = context.box.wrap(attractor + jnp.where(side < 0.5, reach, -reach))
        return velocities.step(self, swarm, drawn - x, context, stream.fold(2))
