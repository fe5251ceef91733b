"""Particle swarm optimization (Kennedy and Eberhart, 1995; Shi and Eberhart, 1998).

A particle has a position x and a velocity v. With r1 and r2 uniform in (0, 1),

    v = inertia * v + cognitive * r1 * (own best - x) + social * r2 * (leader - x)
    x = x + v

The leader is the best personal best in its neighbourhood, which `topologies` defines.
`velocities.step` limits v and keeps x in the box.
"""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._inputs import checks
from jaxpso._jax.trees import array_module, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, check_options, options, refuse_sweep, replace
from jaxpso._swarm.methods.operators import schedules, starts, topologies
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.operators.starts import VelocityRule
from jaxpso._swarm.methods.operators.topologies import Topology
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

# These are the defaults of `n_neighbors`. With more neighbours, a good point spreads faster.
_RING_NEIGHBORS = 2
_RANDOM_NEIGHBORS = 3


@options
class PSO(Method):
    """Particle swarm optimization (Kennedy and Eberhart, 1995; Shi and Eberhart, 1998).

    With r1 and r2 uniform in (0, 1), each particle moves by

        v = inertia * v + cognitive * r1 * (own best - x) + social * r2 * (leader - x)
        x = x + v

    A coefficient is a number, a `(start, end)` pair that moves linearly over the run, an optax
    schedule of the iteration, or a function of the swarm that is marked `extend.adaptive`.

    Attributes:
        n_particles: The size of the swarm.
        inertia: The share of its velocity that a particle keeps.
        cognitive: The pull towards its own best point.
        social: The pull towards the leader of its neighbourhood.
        topology: "global", "ring", "von_neumann", "random" (links redrawn after an iteration
            without gain), "subswarms", a table whose row i lists the neighbours of particle i,
            or a function that makes one (see `jaxpso.extend`).
        boundary: "midpoint", "clip", "reflect", "wrap", "redraw", "none", or a function.
        max_velocity: The limit on each coordinate of the velocity, or None.
        draws: One r1 and r2 for each "coordinate", each "particle", or the whole "swarm".
        velocity_scale: What `max_velocity` multiplies: the width of the "box", nothing
            ("absolute"), or the particle's largest absolute coordinate ("position").
        leader: The best point ever found ("best"), or the best "current" position.
        update: All particles "together", or "sequential": each sees what the one before found.
        start_positions: "uniform", "latin", or `n_particles` candidates along a leading axis.
        start_velocity: "zero", `("uniform", low, high)` or `("normal", scale)`.
        n_neighbors: The links of each particle, in "ring" (default 2) and "random" (default 3).
        n_subswarms: The groups of "subswarms". Particle i belongs to group `i % n_subswarms`.
        global_pull: The pull of a fourth term in "subswarms", towards the best of all groups.

    Examples:
        >>> method = jaxpso.PSO(n_particles=20, inertia=(0.9, 0.4), topology="ring")
        >>> result = jaxpso.minimize(jaxpso.functions.sphere, [-5, -5], [5, 5], method=method)
        >>> bool(result.fun < 1e-10)
        True
    """

    n_particles: int = static(default=40)
    inertia: Coefficient = 0.729
    cognitive: Coefficient = 1.49445
    social: Coefficient = 1.49445
    topology: Topology = "global"
    boundary: str | Rule = "midpoint"
    max_velocity: ArrayLike | None = 1.0
    draws: Literal["coordinate", "particle", "swarm"] = "coordinate"
    velocity_scale: Literal["box", "absolute", "position"] = "box"
    leader: Literal["best", "current"] = "best"
    update: Literal["together", "sequential"] = "together"
    start_positions: Any = "uniform"
    start_velocity: VelocityRule = "zero"
    n_neighbors: int | None = static(default=None)
    n_subswarms: int = static(default=4)
    global_pull: Coefficient = 0.3645

    def __post_init__(self) -> None:
        velocities.check(self)
        check_options(self, schedules.checked, "inertia", "cognitive", "social")
        # `sized` sets `global_pull` to None where it is not used.
        if self.global_pull is not None or self._has_topology("subswarms"):
            check_options(self, schedules.checked, "global_pull")
        check_options(self, checks.choice, "draws", valid=("coordinate", "particle", "swarm"))
        check_options(self, checks.choice, "velocity_scale", valid=("box", "absolute", "position"))
        check_options(self, checks.choice, "leader", valid=("best", "current"))
        check_options(self, checks.choice, "update", valid=("together", "sequential"))
        check_options(self, starts.checked_velocity, "start_velocity")
        names = ("global", "random", "subswarms")
        check_options(
            self, topologies.checked, "topology", n_particles=self.n_particles, also=names
        )
        most = self.n_particles if self._has_topology("subswarms") else checks.MAX_COUNT
        check_options(self, checks.count, "n_subswarms", maximum=most)
        if self.n_neighbors is not None:
            check_options(self, checks.count, "n_neighbors")
        if isinstance(self.start_positions, str | None):
            check_options(self, checks.choice, "start_positions", valid=starts.POSITIONS)

    @classmethod
    def constricted(
        cls, cognitive: ArrayLike = 2.05, social: ArrayLike = 2.05, **others: Any
    ) -> "PSO":
        """Makes a PSO with the constriction of Clerc and Kennedy (2002) on the whole velocity.

        With phi = cognitive + social > 4, the factor is 2 / (phi - 2 + sqrt(phi^2 - 4 phi)).

        Examples:
            >>> round(jaxpso.PSO.constricted().inertia, 4)
            0.7298
        """
        refuse_sweep(cognitive, social)
        phi = checks.number("cognitive", cognitive) + checks.number("social", social)
        phi = checks.number("cognitive + social", phi, minimum=4)
        chi = 2 / (phi - 2 + array_module(phi).sqrt(phi * (phi - 4)))
        return cls(inertia=chi, cognitive=chi * cognitive, social=chi * social, **others)

    @property
    def sequential(self) -> bool:
        return self.update == "sequential"

    def _has_topology(self, topology: str) -> bool:
        return isinstance(self.topology, str) and self.topology == topology

    def sized(self, task: Task) -> "PSO":
        return self if self._has_topology("subswarms") else replace(self, global_pull=None)

    def start(self, box: Box, stream: Stream) -> Start:
        if isinstance(self.start_positions, str):
            position = starts.POSITIONS[self.start_positions](box, self.n_particles, stream)
        else:
            position = self.start_positions
        velocity = starts.velocity(self.start_velocity, position.shape, box.dtype, stream.fold(2))
        return Start(position, velocity, self._links(stream.fold(3)))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        turn = context.turn
        stream = context.stream
        dtype = context.box.dtype
        if self._has_topology("random"):
            redraws = swarm.best_age[context.leader] > 0
            if turn.particle is not None:
                redraws &= turn.particle == 0
            links = jnp.where(redraws, self._links(stream.fold(-1)), swarm.memory)
            swarm = swarm._replace(memory=links)
        # In a sequential update each particle has draws of its own, unless the swarm shares them.
        particle_stream = stream if turn.particle is None else stream.fold(turn.particle + 2)
        if self.draws != "swarm":
            stream = particle_stream

        points = swarm.best_position
        scores = context.bests
        global_best = context.leader_position
        if self.leader == "current":
            points = swarm.position
            scores = context.scores
            global_best = columns(points, scores.argbest())
        leader = global_best
        if not self._has_topology("global"):
            leader = columns(points, turn.take(self._leaders(scores, swarm.memory)))

        x, v, own_best = turn.take((swarm.position, swarm.velocity, swarm.best_position))
        shape = {"coordinate": x.shape, "particle": (1, x.shape[1]), "swarm": ()}[self.draws]
        coefficients = self.inertia, self.cognitive, self.social
        v = velocity(
            [context.value(coefficient, swarm) for coefficient in coefficients],
            stream.uniform_pair(shape, dtype),
            (v, own_best - x, leader - x),
        )
        if self._has_topology("subswarms"):
            r3 = stream.fold(0).uniform(shape, dtype)
            v += context.value(self.global_pull, swarm) * r3 * (global_best - x)
        return velocities.step(
            self, swarm, v, context, particle_stream.fold(1), self._unit_speed(x)
        )

    def _leaders(self, scores: Score, links: Array) -> Array:
        """Returns the index of each particle's leader. Only the random topology uses `links`."""
        if self._has_topology("random"):
            return topologies.best_informant(links, scores)
        if self._has_topology("subswarms"):
            return topologies.best_of_subswarm(self.n_subswarms, scores)
        neighbors = topologies.table(
            self.topology, self.n_particles, self.n_neighbors or _RING_NEIGHBORS
        )
        return topologies.best_neighbor(neighbors, scores)

    def _links(self, stream: Stream) -> Any:
        """Draws whom each particle informs, if the topology is random: (neighbours, particles)."""
        if not self._has_topology("random"):
            return None
        return stream.integers(
            (self.n_neighbors or _RANDOM_NEIGHBORS, self.n_particles), self.n_particles
        )

    def _unit_speed(self, position: Array) -> Array | float | None:
        """Returns what `max_velocity` multiplies. None stands for the width of the box."""
        if self.velocity_scale == "position":
            return jnp.abs(position).max(0, keepdims=True)
        return 1.0 if self.velocity_scale == "absolute" else None


def velocity(
    coefficients: Sequence[Array],
    draws: tuple[Array, Array],
    directions: tuple[Array, Array, Array],
) -> Array:
    """Returns the new velocity of PSO. `directions` are v, own best - x, and leader - x."""
    inertia, cognitive, social = coefficients
    (r1, r2) = draws
    previous, to_own_best, to_leader = directions
    return inertia * previous + cognitive * r1 * to_own_best + social * r2 * to_leader
