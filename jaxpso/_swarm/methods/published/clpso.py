"""Comprehensive learning PSO (Liang, Qin, Suganthan and Baskar, 2006).

Each coordinate d of particle i follows the personal best of an exemplar f_i(d) of its own:

    v[d] = inertia * v[d] + acceleration * r * (best of f_i(d) - x)[d],    r ~ U(0, 1)

The exemplar is the winner of a tournament of two other particles with the probability

    Pc_i = min + (max - min) * (exp(steepness * i / (N - 1)) - 1) / (exp(steepness) - 1)

and otherwise i itself. N is the size of the swarm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import schedules
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

_LEAST_STEEPNESS = 1e-3  # At 0, the formula for Pc would divide 0 by 0.


class _Exemplars(NamedTuple):
    """The memory of `CLPSO`: whose personal best each coordinate of each particle follows."""

    exemplars: Array  # f: (dimensions, particles)
    # This counts each particle's iterations without gain under its exemplars. It starts at -1.
    failures: Array


@options
class CLPSO(Method):
    """Comprehensive learning PSO (Liang, Qin, Suganthan and Baskar, 2006).

    Each coordinate follows one personal best: the particle's own or, with a probability that
    rises from `min_learning` for the first particle to `max_learning` for the last, the better
    of two other particles'.

        v = inertia * v + acceleration * r * (exemplar's best - x)

    Slow to converge, and very good where coordinates can be improved one by one.

    Attributes:
        n_particles: The size of the swarm, at least 2.
        inertia: The share of its velocity that a particle keeps.
        acceleration: The pull towards the exemplars.
        refresh_gap: A particle draws new exemplars after this many iterations without gain.
        reset_on_gain: Whether those iterations must come in a row, as in the paper.
        min_learning: The first particle's probability of following another.
        max_learning: The last particle's probability of following another.
        steepness: The exponent of the rise between them.
        boundary: As for `PSO`.
        max_velocity: A fraction of the box's width, or None.

    Examples:
        >>> box = [(-5.12, 5.12)] * 5
        >>> result = jaxpso.minimize(jaxpso.functions.rastrigin, box, method=jaxpso.CLPSO())
        >>> bool(result.fun < 1e-3)
        True
    """

    n_particles: int = static(default=40)
    inertia: Coefficient = (0.9, 0.4)
    acceleration: Coefficient = 1.49445
    refresh_gap: int = static(default=7)
    reset_on_gain: bool = static(default=True)
    min_learning: ArrayLike = 0.05
    max_learning: ArrayLike = 0.5
    steepness: ArrayLike = 10.0
    boundary: str | Rule = "midpoint"
    max_velocity: ArrayLike | None = 0.2

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=2)
        check_options(self, schedules.checked, "inertia", "acceleration")
        check_options(self, checks.count, "refresh_gap")
        check_options(self, checks.flag, "reset_on_gain")
        check_options(self, checks.number, "min_learning", "max_learning", minimum=0)
        check_options(self, checks.number, "steepness", minimum=_LEAST_STEEPNESS)

    def start(self, box: Box, stream: Stream) -> Start:
        # Exemplars are chosen by score, so the first ones are due at the first move.
        overdue = jnp.full(self.n_particles, -1, jnp.int32)
        memory = _Exemplars(jnp.zeros((box.n_dims, self.n_particles), jnp.int32), overdue)
        return super().start(box, stream)._replace(memory=memory)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        exemplars, failures = swarm.memory
        after_gain = 0 if self.reset_on_gain else failures
        counted = jnp.where(swarm.best_age == 0, after_gain, failures + 1)
        due = (failures < 0) | (counted >= self.refresh_gap)
        exemplars = jnp.where(due[None], self._exemplars(context), exemplars)

        guide = jnp.take_along_axis(swarm.best_position, exemplars, 1, mode="promise_in_bounds")
        r = context.stream.uniform(guide.shape, guide.dtype)
        pull = context.value(self.acceleration, swarm) * r * (guide - swarm.position)
        velocity = context.value(self.inertia, swarm) * swarm.velocity + pull
        swarm = swarm._replace(memory=_Exemplars(exemplars, jnp.where(due, 0, counted)))
        return velocities.step(self, swarm, velocity, context, context.stream.fold(0))

    def _exemplars(self, context: Context) -> Array:
        """Draws a new exemplar for every coordinate of every particle."""
        n = self.n_particles
        dtype = context.box.dtype
        shape = (context.box.n_dims, n)
        learner = jnp.arange(n, dtype=jnp.int32)[None]

        def other(fraction: Array) -> Array:
            """Maps a number in (0, 1) to any particle but the one that learns."""
            index = (fraction * (n - 1)).astype(jnp.int32)
            return jnp.where(index < learner, index, index + 1)

        first, second = map(other, context.stream.fold(1).uniform_pair(shape, dtype))
        winner = jnp.where(context.bests.at(second).beats(context.bests.at(first)), second, first)

        rise = jnp.expm1(self.steepness * learner.astype(dtype) / (n - 1)) / jnp.expm1(
            self.steepness
        )
        probability = (1 - rise) * self.min_learning + rise * self.max_learning
        draw = context.stream.fold(2).uniform(shape, dtype)
        # The coordinate with the lowest draw always learns from another particle.
        learns = draw <= jnp.maximum(probability, draw.min(0, keepdims=True))
        return jnp.where(learns, winner, learner)
