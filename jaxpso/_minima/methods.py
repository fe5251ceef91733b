"""The two methods that `minima` runs. Their fields differ from swarm to swarm, as with `each`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

_LEARNING_RATE = 1.5
_PATIENCE = 10  # iterations for each dimension
_LEVEL_ITERATIONS = 3  # in a row, since a few costs can be equal by chance


@options
class Probe(Method):
    """One particle that stands at a given point. Its start is the evaluation of that point."""

    position: Any
    n_particles = 1

    def start(self, box: Box, stream: Stream) -> Start:
        position = box.clip(self.position[:, None])
        return Start(position, jnp.zeros_like(position))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        return swarm


class LocalSearchState(NamedTuple):
    """All that a local search takes from one round to the next."""

    gaussian: Gaussian
    spread: Any  # of the better half of its last costs; of their violations, while infeasible
    least_spread: Any  # that was not zero, which in the end is the rounding of the cost
    n_level: Any  # iterations in a row whose spread was no more than rounding
    lowest: Any  # of the costs since its steps have been tiny
    n_idle: Any  # iterations since that fell
    has_converged: Any


class _LocalSearchMemory(NamedTuple):
    course: LocalSearchState
    samples: Samples


@options
class LocalSearch(Method):
    """The default's evolution strategy without its restarts. It stops where it has converged."""

    course: LocalSearchState
    n_particles: int = static()

    def start(self, box: Box, stream: Stream) -> Start:
        position, memory = self._sampled(self.course, box, stream)
        return Start(position, jnp.zeros_like(position), memory)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        course, samples = swarm.memory
        ranks = context.scores.ranks()
        # A bias to smaller steps converges sooner, but stalls at a constraint.
        unbiased = context.scores.violation is not None
        gaussian = course.gaussian.learn(samples, ranks, box.scale, _LEARNING_RATE, unbiased)

        eps = float(jnp.finfo(box.dtype).eps)
        lowest, spread = (a.astype(box.dtype) for a in _lowest_and_spread(context.scores, ranks))
        n_level = jnp.where(spread > eps * jnp.abs(lowest), 0, course.n_level + 1)
        widths = box.scale * gaussian.step * jnp.sqrt(gaussian.variances())
        resolution = gaussian.resolution(box)
        has_shrunk = ~(widths > resolution).any()  # NaN counts as shrunk
        # At a kink, rounding can keep the steps from shrinking so far.
        is_tiny = (widths <= resolution / eps**0.5).all()
        n_idle = jnp.where(is_tiny & ~(lowest < course.lowest), course.n_idle + 1, 0)
        stagnates = n_idle > _PATIENCE * (box.n_dims + 2)
        after = LocalSearchState(
            gaussian,
            spread,
            least_spread=jnp.fmin(course.least_spread, jnp.where(spread > 0, spread, jnp.inf)),
            n_level=n_level,
            lowest=jnp.where(is_tiny, jnp.minimum(lowest, course.lowest), jnp.inf),
            n_idle=n_idle,
            has_converged=has_shrunk | stagnates | (n_level >= _LEVEL_ITERATIONS),
        )
        course = select(course.has_converged, course, after)
        position, memory = self._sampled(course, box, context.stream)
        return swarm._replace(position=position, memory=memory)

    def archive(self, memory: _LocalSearchMemory) -> LocalSearchState:
        return memory.course

    def _sampled(
        self, course: LocalSearchState, box: Box, stream: Stream
    ) -> tuple[Array, _LocalSearchMemory]:
        gaussian = course.gaussian
        samples = gaussian.samples(stream.bell((box.n_dims, self.n_particles // 2), box.dtype))
        unbounded = gaussian.points(samples, self.n_particles, box)
        return boundaries.fold(unbounded, box), _LocalSearchMemory(course, samples)


def _lowest_and_spread(scores: Score, ranks: Array) -> tuple[Array, Array]:
    """Where a constraint or a failure cuts the better half short, the spread is infinite."""
    levels = jnp.where(scores.feasible(), scores.cost, jnp.inf)
    if scores.violation is not None:
        levels = jnp.where(scores.feasible().any(), levels, scores.violation)
    highest = jnp.where(ranks <= len(ranks) // 2, levels, -jnp.inf).max()
    return levels.min(), highest - levels.min()
