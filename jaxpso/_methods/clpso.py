"""Comprehensive learning: every coordinate follows an exemplar of its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._base import checks
from jaxpso._base.box import Box
from jaxpso._base.trees import static
from jaxpso._methods.flying import Flying
from jaxpso._methods.method import options
from jaxpso._methods.swarm import Moment, Swarm
from jaxpso._parts import schedules
from jaxpso._parts.draws import Stream
from jaxpso._parts.schedules import Coefficient


class _Lessons(NamedTuple):
    exemplars: Array  # for each coordinate of each particle, whose best it follows
    failures: Array  # iterations without gain under these exemplars


@options
class CLPSO(Flying):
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
        max_learning: The last particle's.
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
    boundary: str = "midpoint"
    max_velocity: ArrayLike | None = 0.2

    def __post_init__(self) -> None:
        self._check_flight(least_particles=2)
        self._check(schedules.checked, "inertia", "acceleration")
        self._check(checks.count, "refresh_gap")
        self._check(checks.flag, "reset_on_gain")
        self._check(checks.number, "min_learning", "max_learning", minimum=0)
        self._check(checks.number, "steepness", minimum=1e-3)

    def _first_memory(self, box: Box, stream: Stream) -> _Lessons:
        # Exemplars are chosen by score, so the first ones are due at the first move.
        overdue = jnp.full(self.n_particles, -1, jnp.int32)
        return _Lessons(jnp.zeros((box.n_dims, self.n_particles), jnp.int32), overdue)

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        exemplars, failures = swarm.memory
        after_gain = 0 if self.reset_on_gain else failures
        counted = jnp.where(swarm.best_age == 0, after_gain, failures + 1)
        due = (failures < 0) | (counted >= self.refresh_gap)
        exemplars = jnp.where(due[None], self._exemplars(moment), exemplars)

        guide = jnp.take_along_axis(swarm.best_position, exemplars, 1, mode="promise_in_bounds")
        r = moment.stream.uniform(guide.shape, guide.dtype)
        pull = moment.value(self.acceleration) * r * (guide - swarm.position)
        velocity = moment.value(self.inertia) * swarm.velocity + pull
        swarm = swarm._replace(memory=_Lessons(exemplars, jnp.where(due, 0, counted)))
        return self._fly(swarm, velocity, moment, moment.stream.fold(0))

    def _exemplars(self, moment: Moment) -> Array:
        n, dtype = self.n_particles, moment.box.dtype
        shape = (moment.box.n_dims, n)
        own = jnp.arange(n, dtype=jnp.int32)[None]

        def other(fraction: Array) -> Array:
            index = (fraction * (n - 1)).astype(jnp.int32)
            return jnp.where(index < own, index, index + 1)

        first, second = map(other, moment.stream.fold(1).uniform_pair(shape, dtype))
        winner = jnp.where(moment.bests.at(second).beats(moment.bests.at(first)), second, first)

        rise = jnp.expm1(self.steepness * own.astype(dtype) / (n - 1)) / jnp.expm1(self.steepness)
        probability = (1 - rise) * self.min_learning + rise * self.max_learning
        luck = moment.stream.fold(2).uniform(shape, dtype)
        # The luckiest coordinate always learns, so no particle follows only itself.
        learns = luck <= jnp.maximum(probability, luck.min(0, keepdims=True))
        return jnp.where(learns, winner, own)
