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

_NICHE = 0.04  # as a fraction of the box: the elite keeps one point within this distance
_POOLING = 0.3  # the share of the swarms that pool
_POOLING_IN_THE_LEAD = 0.5
_POOLED_LEARNING_RATE = 3.0  # the averaging removes the noise of so high a rate


class _Lists(NamedTuple):
    pool: Entries  # the swarms that did best with the pooled Gaussian in this round
    shape: Entries  # the covariance factor with which the best point was found


class _CooperativeMemory(NamedTuple):
    strategy: StrategyMemory
    pools: Array  # whether this swarm is in the pool
    has_ended: Array
    lowest: Array  # the lowest cost on the board
    progress: PoolProgress


@options
class Cooperative(Method):
    """Evolution strategies that restart only between rounds."""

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
        own = swarm._replace(memory=memory.strategy)
        gaussian = strategy.learned(own.memory, ranks, box)

        lowest = jnp.minimum(memory.lowest, context.record.score.cost.astype(box.dtype))
        against_board = context._replace(record=Record(context.record.position, Score(lowest)))
        is_behind = context.bests.cost[context.leader].astype(box.dtype) > lowest
        has_ended = strategy.has_ended(gaussian, own, ranks, against_board, is_behind)

        # A step size that has left the range of floats cannot wait for the end of the round.
        begins = (context.iteration <= 0) | ~((gaussian.step > 1e-30) & (gaussian.step < 1e30))
        first = Gaussian.around(context.record.position[:, None], strategy.large_step, box)
        own = own._replace(memory=own.memory._replace(gaussian=select(begins, first, gaussian)))
        moved = strategy.sampled(own, box, context.stream, begins)
        has_ended = (memory.has_ended | has_ended) & (context.iteration > 0)
        return moved._replace(memory=memory._replace(strategy=moved.memory, has_ended=has_ended))

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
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
        memory = swarm.memory
        elite = board.elite
        pool, shape = board.own
        pooled, progress, leads = pooling.next_round(pool, elite, shape.extras[0], round_)
        is_free = memory.has_ended | (memory.pools & (progress.n_rounds == 0))
        may_pool = (is_free | memory.pools) & leads & (round_.quantile < _POOLING_IN_THE_LEAD)
        pools = (round_.quantile < _POOLING) | may_pool
        recombined = recombination.restart(elite, shape.extras[0], self.strategy, round_)
        gaussian = select(pools, pooled, select(is_free, recombined, memory.strategy.gaussian))

        own = swarm._replace(memory=memory.strategy._replace(gaussian=gaussian))
        moved = self.strategy.sampled(own, round_.box, round_.stream.fold(-2), pools | is_free)
        lowest = elite.score.cost[0].astype(round_.box.dtype)
        return moved._replace(
            memory=_CooperativeMemory(moved.memory, pools, jnp.bool_(False), lowest, progress)
        )
