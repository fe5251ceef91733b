"""What one swarm carries from step to step, and where a run stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.methods.noisy.in_the_mean import InTheMean
from jaxpso._swarm.methods.swarm import Swarm, Turn, with_scores_like

# The uses of a swarm's stream.
STARTS, MOVES, EVALUATIONS, SCOUTS, FINAL_DRAWS, EXCHANGES, RESTARTS = range(7)
N_FINALISTS = 7


class Ranking(NamedTuple):
    """How a constrained swarm weighs violations. A result reports them unweighted."""

    scales: Array  # the typical size of each constraint's value at the start
    first_slack: Array  # the violation that is tolerated at the start
    record: Record  # the best point by this measure


class SwarmState(NamedTuple):
    """Everything that is one swarm's own."""

    swarm: Swarm
    record: Record
    stream: Stream
    ranking: Ranking | None
    finalists: Array | None  # see `noise`
    n_spared: Array | None  # candidates that cost no call

    def counting(self, evaluation: Evaluation) -> "SwarmState":
        if self.n_spared is None or evaluation.called is None:
            return self
        return self._replace(n_spared=self.n_spared + (~evaluation.called).sum(dtype=jnp.int32))


class Clock(NamedTuple):
    """Where a run stands. It is the same for all swarms, and so is never batched."""

    step: Array
    turn: Array | None = None  # if a step has several

    @staticmethod
    def at(step: Array, setup: Setup) -> "Clock":
        several = setup.method.sequential or setup.method.n_turns > 1
        return Clock(step, jnp.zeros_like(step) if several else None)

    def next(self, setup: Setup) -> "Clock":
        if self.turn is None:
            return Clock(self.step + 1)
        carry, turn = divmod(self.turn + 1, setup.method.n_turns)
        return Clock(self.step + carry, turn)

    def particles(self, setup: Setup, waits: Array | bool = False) -> Turn:
        return Turn(self.turn, waits) if setup.method.sequential else Turn()


def begin(setup: Setup, key_words: Array, swarm_index: Array | int) -> SwarmState:
    """A swarm at its start. Its draws depend on the key and its index, and on nothing else."""
    box = setup.box
    n_particles = setup.method.n_particles
    stream = Stream.from_words(key_words).fold(swarm_index)
    start = setup.method.start(box, stream.fold(STARTS))
    if box.x0 is not None:
        first = (jnp.arange(n_particles) == 0)[None] & ~jnp.isnan(box.x0)
        start = start._replace(position=jnp.where(first, box.x0, start.position))
    swarm = Swarm.fresh(start, Score(jnp.zeros(n_particles, setup.cost_dtype)))
    record = Record(box.snap(swarm.position[:, :1])[:, 0], swarm.score.at(0))
    finalists = jnp.tile(swarm.position[:, :1], (1, N_FINALISTS)) if setup.noisy else None
    n_spared = jnp.int32(0) if setup.may_spare else None
    state = SwarmState(swarm, record, stream, ranking=None, finalists=finalists, n_spared=n_spared)
    return state if setup.n_constraints is None else constrained(setup, state)


def constrained(setup: Setup, state: SwarmState) -> SwarmState:
    """A swarm that has evaluated nothing yet, made ready for the constraints of `setup`."""
    zero = jnp.zeros((), setup.box.dtype)
    state = with_scores_like(state, Score(state.record.score.cost, zero))
    if isinstance(setup.method, InTheMean):
        memory = setup.method.constrained(state.swarm.memory, setup.n_constraints or 0)
        state = state._replace(swarm=state.swarm._replace(memory=memory))
    scales = jnp.zeros((setup.n_constraints, 1), setup.box.dtype)
    return state._replace(ranking=Ranking(scales, zero, state.record))
