"""What a method sees: the particles, and the moment of the run.

Arrays of particles have shape (dimensions, particles). With particles on the last axis, a
CPU's vector lanes work across particles, whatever the objective does with a candidate.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.score import Record, Score
from jaxpso._base.trees import PyTree
from jaxpso._parts import schedules
from jaxpso._parts.draws import Stream

T = TypeVar("T")


class Motion(NamedTuple):
    """Particles before their first evaluation, and whatever else the method remembers."""

    position: Array
    velocity: Array
    memory: PyTree = None


class Swarm(NamedTuple):
    """Methods write the first three fields. The core keeps the others."""

    position: Array
    velocity: Array
    memory: PyTree
    score: Score
    best_position: Array
    best_score: Score
    best_age: Array  # iterations since each particle last improved on its best

    @staticmethod
    def fresh(motion: Motion, like: Score) -> "Swarm":
        """A swarm that has seen nothing yet, with scores of the shape and type of `like`."""
        age = jnp.zeros(like.cost.shape, jnp.int32)
        return Swarm(*motion, like.unknown(), motion.position, like.unknown(), age)


class Turn(NamedTuple):
    """The particles whose turn it is: all of them, or one `particle`."""

    particle: Array | None = None
    waits: Array | bool = False  # the particle's start has yet to be evaluated

    def take(self, particles: T) -> T:
        """Their columns of every array. A single column is shared by all."""
        if self.particle is None:
            return particles
        return jax.tree.map(self._column, particles)

    def put(self, particles: T, columns: T) -> T:
        """Writes back what `take` took."""
        if self.particle is None:
            return columns

        def write(array: Array, column: Array) -> Array:
            column = jnp.where(self.waits, self._column(array), column)
            return jax.lax.dynamic_update_slice_in_dim(array, column, self._at, array.ndim - 1)

        return jax.tree.map(write, particles, columns)

    def _column(self, array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, self._at, 1, array.ndim - 1)

    @property
    def _at(self) -> Array:
        assert self.particle is not None
        return self.particle


class Moment(NamedTuple):
    """Everything besides the swarm that a move may depend on."""

    box: Box
    stream: Stream  # new in each iteration
    iteration: Array  # 0 for the first move
    progress: Array  # from 0 at the first move to 1 at the last
    scores: Score  # of the positions, as they rank now: constraints may still be relaxed
    bests: Score  # of the personal bests, likewise
    leader: Array  # the index of the best personal best
    record: Record
    turn: Turn

    def value(self, coefficient: schedules.Coefficient) -> Array:
        return schedules.value(coefficient, self.iteration, self.progress)


def columns(particles: Array, index: Array) -> Array:
    """The particles at `index`; a scalar index gives one column that broadcasts."""
    chosen = particles.at[:, index].get(mode="promise_in_bounds")
    return chosen if index.ndim else chosen[:, None]


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision. The default on accelerators rounds away narrow valleys."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
