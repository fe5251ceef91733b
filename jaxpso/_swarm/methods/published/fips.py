"""The fully informed particle swarm (Mendes, Kennedy and Neves, 2004).

Every one of a particle's K neighbours attracts it, each with its own r, uniform in (0, 1):

    v = constriction * (v + acceleration / K * Σ r (neighbour's best - x)),    x += v
"""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import schedules, topologies
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.operators.topologies import Topology
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.swarm import Context, Swarm, columns


@options
class FIPS(Method):
    """The fully informed particle swarm (Mendes, Kennedy and Neves, 2004).

    With a fresh r for every neighbour and coordinate,

        v = constriction * (v + acceleration * mean over neighbours of r * (their best - x))

    Attributes:
        n_particles: The size of the swarm, at least 2.
        constriction: The factor on the whole velocity.
        acceleration: The total pull, shared among the neighbours.
        topology: "von_neumann", "ring", "global" (work grows with the square of the swarm), or
            a table as for `PSO`. A particle is not its own neighbour.
        n_neighbors: How many neighbours each particle has in the "ring".
        boundary: As for `PSO`.
        max_velocity: A fraction of the box's width, or None.

    Examples:
        >>> result = jaxpso.minimize(jaxpso.functions.sphere, [(-5, 5)] * 3, method=jaxpso.FIPS())
        >>> bool(result.fun < 1e-10)
        True
    """

    n_particles: int = static(default=40)
    constriction: Coefficient = 0.7298
    acceleration: Coefficient = 4.1
    topology: Topology = "von_neumann"
    n_neighbors: int = static(default=2)
    boundary: str | Rule = "midpoint"
    max_velocity: ArrayLike | None = 1.0

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=2)
        check_options(self, schedules.checked, "constriction", "acceleration")
        check_options(
            self, topologies.checked, "topology", n_particles=self.n_particles, also=("global",)
        )
        check_options(self, checks.count, "n_neighbors")

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        n = self.n_particles
        dtype = context.box.dtype
        if isinstance(self.topology, str) and self.topology == "global":
            neighbors = topologies.table("ring", n, n - 1)
        else:
            neighbors = topologies.table(self.topology, n, self.n_neighbors)
        is_other = (neighbors != jnp.arange(n, dtype=jnp.int32)[None]).astype(dtype)
        shares = is_other / jnp.maximum(is_other.sum(0, keepdims=True), 1)

        to_neighbors = columns(swarm.best_position, neighbors) - swarm.position[:, None]
        draws = context.stream.uniform(to_neighbors.shape, dtype)
        pull = (shares[None] * draws * to_neighbors).sum(1)
        velocity = swarm.velocity + context.value(self.acceleration, swarm) * pull
        velocity *= context.value(self.constriction, swarm)
        return velocities.step(self, swarm, velocity, context, context.stream.fold(0))
