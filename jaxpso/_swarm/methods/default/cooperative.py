"""The default method for swarms that cooperate. Each runs an evolution strategy.

Some swarms begin every round with one shared Gaussian, the average of theirs (see `pooling`).
That acts as a large population, which follows valleys and averages over local minima. Each other
swarm runs until it has converged or fallen behind, and then restarts from a recombination of the
best points of all (see `recombination`). While the pool leads and improves, more swarms join it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.board import Board, Entries
from jaxpso._swarm.methods.default import pooling, recombination
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy, StrategyMemory
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.default.pooling import PoolProgress
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.method import Method, options, replace
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_NICHE = 0.04  # The elite keeps only one point within this fraction of the box.
_POOLING = 0.3  # This share of the swarms always pools.
_POOLING_IN_THE_LEAD = 0.5  # Up to this share pools while the pool leads.
_POOLED_LEARNING_RATE = 3.0  # The averaging removes the noise of so high a rate.

# A step size beyond these is about to leave the range of float32.
_LEAST_STEP = 1e-30
_MOST_STEP = 1e30


class _Lists(NamedTuple):
    """The lists that `Cooperative` adds to the board.

    Attributes:
        pool: The swarms that did best with the pooled Gaussian in this round.
        shape: The best point, with the covariance factor that found it as its `extras`.
    """

    pool: Entries
    shape: Entries


class _CooperativeMemory(NamedTuple):
    """The memory of `Cooperative`.

    Attributes:
        strategy: The memory of the swarm's evolution strategy.
        pools: Whether this swarm is in the pool.
        has_ended: Whether its search has ended in this round, and so waits for a restart.
        lowest: The lowest cost on the board at the start of the round.
        progress: How the pooled search has gone.
    """

    strategy: StrategyMemory
    pools: Array
    has_ended: Array
    lowest: Array
    progress: PoolProgress


@options
class Cooperative(Method):
    """An evolution strategy that restarts only between rounds, from what is on the board.

    `Auto` uses it for the main search of cooperating swarms.
    """

    strategy: EvolutionStrategy

    n_particles = property(lambda self: self.strategy.n_particles)
    takes_migrants = False

    def start(self, box: Box, stream: Stream) -> Start:
        start = self.strategy.start(box, stream)
        progress = PoolProgress.first(box)
        memory = _CooperativeMemory(
            strategy=start.memory,
            pools=jnp.bool_(False),
            has_ended=jnp.bool_(False),
            lowest=progress.lowest,
            progress=progress,
        )
        return start._replace(memory=memory)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        memory = swarm.memory
        ranks = context.scores.ranks()
        rate = jnp.where(memory.pools, _POOLED_LEARNING_RATE, self.strategy.learning_rate)
        strategy = replace(self.strategy, learning_rate=rate)
        strategy_swarm = swarm._replace(memory=memory.strategy)
        gaussian = strategy.learned(strategy_swarm.memory, ranks, box)

        lowest = jnp.minimum(memory.lowest, context.record.score.cost.astype(box.dtype))
        against_board = context._replace(record=Record(context.record.position, Score(lowest)))
        is_behind = context.bests.cost[context.leader].astype(box.dtype) > lowest
        has_ended = strategy.has_ended(gaussian, strategy_swarm, ranks, against_board, is_behind)

        # A step size that has left the range of floats cannot wait for the end of the round.
        is_first_move = context.iteration <= 0
        begins = is_first_move | ~((gaussian.step > _LEAST_STEP) & (gaussian.step < _MOST_STEP))
        first = Gaussian.around(context.record.position[:, None], strategy.large_step, box)
        strategy_swarm = strategy_swarm._replace(
            memory=strategy_swarm.memory._replace(gaussian=select(begins, first, gaussian))
        )
        moved = strategy.sampled(strategy_swarm, box, context.stream, begins)
        has_ended = (memory.has_ended | has_ended) & (context.iteration > 0)
        return moved._replace(memory=memory._replace(strategy=moved.memory, has_ended=has_ended))

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """Posts the best point of the present search, and the Gaussian of that search."""
        memory = swarm.memory
        leader = swarm.best_score.argbest()
        position = columns(swarm.best_position, leader)[:, 0]
        score = swarm.best_score.at(leader)
        gaussian = memory.strategy.gaussian
        lists = _Lists(
            pooling.entry(gaussian, memory.progress, swarm.score).where(memory.pools),
            Entries(position, score, gaussian.factor, size=1, radius=0.0),
        )
        return Board(Entries(position, score, radius=_NICHE), usual.optima, lists)

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        """Takes the pooled Gaussian, or restarts from the elite, or goes on with its search."""
        memory = swarm.memory
        elite = board.elite
        pool, shape = board.own
        pooled, progress, leads = pooling.next_round(pool, elite, shape.extras[0], round_)
        # A swarm needs a new search if its own has ended, or if the pool that it was in restarts.
        needs_search = memory.has_ended | (memory.pools & (progress.n_rounds == 0))
        may_pool = (needs_search | memory.pools) & leads & (round_.quantile < _POOLING_IN_THE_LEAD)
        pools = (round_.quantile < _POOLING) | may_pool
        recombined = recombination.restart(elite, shape.extras[0], self.strategy, round_)
        gaussian = select(pools, pooled, select(needs_search, recombined, memory.strategy.gaussian))

        strategy_swarm = swarm._replace(memory=memory.strategy._replace(gaussian=gaussian))
        moved = self.strategy.sampled(
            strategy_swarm, round_.box, round_.stream.fold(-2), pools | needs_search
        )
        lowest = elite.score.cost[0].astype(round_.box.dtype)
        return moved._replace(
            memory=_CooperativeMemory(moved.memory, pools, jnp.bool_(False), lowest, progress)
        )
