"""What one swarm carries from step to step, and where a run stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._engine.summary import UnderNoise
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import broadcasting
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.methods.swarm import Swarm, Turn, with_scores_like
from jaxpso._swarm.noise import ladder
from jaxpso._swarm.noise import state as noisy
from jaxpso._swarm.noise.shortlist import Shortlist
from jaxpso._swarm.noise.state import NoisyState

# The uses of a swarm's stream.
STARTS, MOVES, EVALUATIONS, SCOUTS, FINAL_DRAWS, EXCHANGES, RESTARTS, RACES = range(8)


class Ranking(NamedTuple):
    """How a constrained swarm weighs violations. A result reports them unweighted."""

    scales: Array  # the typical size of each constraint's value at the start
    first_slack: Array  # the violation that is tolerated at the start
    record: Record  # the best point by this measure


class PartialStep(NamedTuple):
    """The candidates of a whole step and their values, as far as its turns have come."""

    points: Array
    evaluation: Evaluation


class SwarmState(NamedTuple):
    """Everything that is one swarm's own."""

    swarm: Swarm
    record: Record
    stream: Stream
    ranking: Ranking | None
    n_spared: Array | None  # candidates that cost no call
    # Only a noisy search has these. Its `record` is its answer, with the mean of fresh draws.
    search: NoisyState | None = None
    under_noise: UnderNoise | None = None
    turns: PartialStep | None = None  # if a step has several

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
    if setup.starts_on_a_ladder:
        start = start._replace(position=box.clip(ladder.drawn_in(start.position, box)))
    if box.x0 is not None:
        first = (jnp.arange(n_particles) == 0)[None] & ~jnp.isnan(box.x0)
        start = start._replace(position=jnp.where(first, box.x0, start.position))
    swarm = Swarm.fresh(start, Score(jnp.zeros(n_particles, setup.cost_dtype)))
    record = Record(box.snap(swarm.position[:, :1])[:, 0], swarm.score.at(0))
    n_spared = jnp.int32(0) if setup.may_spare else None
    state = SwarmState(swarm, record, stream, ranking=None, n_spared=n_spared)
    return _under_noise(setup, state) if setup.n_constraints is None else constrained(setup, state)


def constrained(setup: Setup, state: SwarmState) -> SwarmState:
    """A swarm that has evaluated nothing yet, made ready for the constraints of `setup`."""
    zero = jnp.zeros((), setup.box.dtype)
    state = with_scores_like(state, Score(state.record.score.cost, zero))
    scales = jnp.zeros((setup.n_constraints, 1), setup.box.dtype)
    return _under_noise(setup, state._replace(ranking=Ranking(scales, zero, state.record)))


@broadcasting
def _under_noise(setup: Setup, state: SwarmState) -> SwarmState:
    """Adds what a noisy search keeps, if it is one."""
    if setup.noise is None:
        return state
    box = setup.box
    dtype = setup.cost_dtype
    point = state.record.position[:, None]
    guesses = point[:, :0] if box.x0 is None else point
    guesses = guesses if setup.guesses is None else jnp.asarray(setup.guesses)
    under_noise = UnderNoise(
        Shortlist.of(point, guesses, dtype), jnp.full((), jnp.nan, dtype), jnp.int32(0)
    )

    first_race = max(setup.n_guess_steps, 1)
    stream = state.stream.fold(RACES).fold(-1)
    search = noisy.begin(setup.noise, box, state.record, setup.n_constraints, first_race, stream)
    has_turns = setup.method.sequential or setup.method.n_turns > 1
    turns = PartialStep(search.points, _blank_evaluation(setup)) if has_turns else None
    return state._replace(search=search, under_noise=under_noise, turns=turns)


def _blank_evaluation(setup: Setup) -> Evaluation:
    def rows(count: int) -> Array | None:
        return jnp.zeros((count, setup.step_size), setup.box.dtype) if count else None

    n_equalities = setup.n_equalities
    return Evaluation(
        cost=jnp.zeros(setup.step_size, setup.cost_dtype),
        inequalities=rows((setup.n_constraints or 0) - n_equalities),
        equalities=rows(n_equalities),
        tolerance=rows(n_equalities),
    )
