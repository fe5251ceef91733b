"""The two methods that `minima` runs: one evaluates given points, and one is its local search.

`Batches` wraps their fields in `Each`, so that they differ from swarm to swarm.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import EitherArray, select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

# This multiplies the usual learning rates of the Gaussian's shape. It learns faster but noisier.
_LEARNING_RATE = 1.5
# A search with tiny steps has converged after this many idle iterations, times (dimensions + 2).
_PATIENCE = 10
# A search has also converged if its costs are level in this many iterations in a row. One would not
# do, since a few costs can be equal by chance.
_LEVEL_ITERATIONS = 3


@options
class Probe(Method):
    """A swarm of one particle that stands still, by which `Batches` evaluates a given point."""

    position: Any  # It is an `Each` when the method is made, and one row of that when it runs.
    n_particles = 1

    def start(self, box: Box, stream: Stream) -> Start:
        position = box.clip(self.position[:, None])
        return Start(position, jnp.zeros_like(position))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        return swarm


class LocalSearchState(NamedTuple):
    """All that a local search takes from one round to the next."""

    gaussian: Gaussian
    # This is the range of the better half of the last costs, or of the violations while no particle
    # is feasible.
    spread: EitherArray
    # This is the least spread above zero so far. In the end it shows the rounding of the cost.
    least_spread: EitherArray
    # This counts the iterations in a row whose spread was no more than rounding.
    n_level: EitherArray
    # These are the lowest cost since the steps have been tiny, and the iterations since it fell.
    lowest: EitherArray
    n_idle: EitherArray
    has_converged: EitherArray


class _LocalSearchMemory(NamedTuple):
    """The state of a `LocalSearch`, and the samples that its particles stand at."""

    course: LocalSearchState
    samples: Samples


@options
class LocalSearch(Method):
    """The default's evolution strategy without its restarts, which `Batches` runs for a round.

    `course` is the state in which the round begins, and `archive` returns the one in which it ends.
    Once the search has converged, its state no longer changes.
    """

    course: LocalSearchState
    n_particles: int = static()

    def start(self, box: Box, stream: Stream) -> Start:
        position, memory = self._sampled(self.course, box, stream)
        return Start(position, jnp.zeros_like(position), memory)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        state, samples = swarm.memory
        ranks = context.scores.ranks()
        # A bias to smaller steps converges sooner, but stalls at a constraint.
        unbiased = context.scores.violation is not None
        gaussian = state.gaussian.learn(samples, ranks, box.scale, _LEARNING_RATE, unbiased)

        eps = float(jnp.finfo(box.dtype).eps)
        lowest, spread = (a.astype(box.dtype) for a in _lowest_and_spread(context.scores, ranks))
        n_level = jnp.where(spread > eps * jnp.abs(lowest), 0, state.n_level + 1)
        widths = box.scale * gaussian.step * jnp.sqrt(gaussian.variances())
        resolution = gaussian.resolution(box)
        has_shrunk = ~(widths > resolution).any()  # NaN counts as shrunk.
        # At a kink, rounding can keep the steps from shrinking so far.
        is_tiny = (widths <= resolution / eps**0.5).all()
        n_idle = jnp.where(is_tiny & ~(lowest < state.lowest), state.n_idle + 1, 0)
        stagnates = n_idle > _PATIENCE * (box.n_dims + 2)
        after = LocalSearchState(
            gaussian,
            spread,
            least_spread=jnp.fmin(state.least_spread, jnp.where(spread > 0, spread, jnp.inf)),
            n_level=n_level,
            lowest=jnp.where(is_tiny, jnp.minimum(lowest, state.lowest), jnp.inf),
            n_idle=n_idle,
            has_converged=has_shrunk | stagnates | (n_level >= _LEVEL_ITERATIONS),
        )
        state = select(state.has_converged, state, after)
        position, memory = self._sampled(state, box, context.stream)
        return swarm._replace(position=position, memory=memory)

    def archive(self, memory: _LocalSearchMemory) -> LocalSearchState:
        return memory.course

    def _sampled(
        self, state: LocalSearchState, box: Box, stream: Stream
    ) -> tuple[Array, _LocalSearchMemory]:
        """Draws the next positions from the Gaussian, and returns them with the new memory."""
        gaussian = state.gaussian
        samples = gaussian.samples(stream.bell((box.n_dims, self.n_particles // 2), box.dtype))
        unbounded = gaussian.points(samples, self.n_particles, box)
        return boundaries.fold(unbounded, box), _LocalSearchMemory(state, samples)


def _lowest_and_spread(scores: Score, ranks: Array) -> tuple[Array, Array]:
    """Returns the lowest cost, and the range of the better half of the costs.

    If no particle is feasible, the violations take the place of the costs. Where a constraint or a
    failure cuts the better half short, the spread is infinite.
    """
    levels = jnp.where(scores.feasible(), scores.cost, jnp.inf)
    if scores.violation is not None:
        levels = jnp.where(scores.feasible().any(), levels, scores.violation)
    highest = jnp.where(ranks <= len(ranks) // 2, levels, -jnp.inf).max()
    return levels.min(), highest - levels.min()
