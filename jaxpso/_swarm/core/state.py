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
from jaxpso._swarm.noise import spread_check
from jaxpso._swarm.noise import state as noisy
from jaxpso._swarm.noise.shortlist import Shortlist
from jaxpso._swarm.noise.state import NoisyState

# Each use of a swarm's stream folds it by a number of its own, so that the uses are independent.
STARTS, MOVES, EVALUATIONS, SCOUTS, FINAL_DRAWS, EXCHANGES, RESTARTS, RACES = range(8)


class Ranking(NamedTuple):
    """How a constrained swarm weighs violations; see `constraints.py`. A result has no weights.

    Attributes:
        scales: The typical size of each constraint's value at the start.
        first_slack: The violation that is tolerated at the start.
        record: The best point by the weighted violation.
    """

    scales: Array
    first_slack: Array
    record: Record


class PartialStep(NamedTuple):
    """The candidates of a whole step and their values, as far as its turns have come."""

    points: Array
    evaluation: Evaluation


class SwarmState(NamedTuple):
    """Everything that one swarm carries from turn to turn.

    Attributes:
        swarm: The particles, and the memory of the method.
        record: The best point ever evaluated. Under noise it is the search's present answer, with
            the mean of fresh draws as its cost.
        stream: The source of all the swarm's random draws.
        ranking: How violations are weighed, or None without constraints.
        n_spared: How many candidates have cost no call, or None if each must cost one.
        search: The state of the noisy search, or None without noise.
        under_noise: The part of a noisy search that outlasts the swarm, or None without noise.
        turns: What the turns of this step have evaluated. It is kept only under noise, and only
            if a step has several turns.
    """

    swarm: Swarm
    record: Record
    stream: Stream
    ranking: Ranking | None
    n_spared: Array | None
    search: NoisyState | None = None
    under_noise: UnderNoise | None = None
    turns: PartialStep | None = None

    def with_spared_counted(self, evaluation: Evaluation) -> "SwarmState":
        """Adds the candidates of `evaluation` that cost no call to `n_spared`."""
        if self.n_spared is None or evaluation.called is None:
            return self
        return self._replace(n_spared=self.n_spared + (~evaluation.called).sum(dtype=jnp.int32))


class Clock(NamedTuple):
    """Where a run stands. It is the same for all swarms, and so is never batched."""

    step: Array
    # The turn within the step is None if a step has only one.
    turn: Array | None = None

    @staticmethod
    def at(step: Array, setup: Setup) -> "Clock":
        """Returns the clock at the first turn of `step`."""
        several = setup.method.sequential or setup.method.n_turns > 1
        return Clock(step, jnp.zeros_like(step) if several else None)

    def next(self, setup: Setup) -> "Clock":
        """Returns the clock one turn later."""
        if self.turn is None:
            return Clock(self.step + 1)
        carry, turn = divmod(self.turn + 1, setup.method.n_turns)
        return Clock(self.step + carry, turn)

    def particles(self, setup: Setup, waits: Array | bool = False) -> Turn:
        """Returns which particles have this turn. With `waits`, `Turn.put` leaves them alone."""
        return Turn(self.turn, waits) if setup.method.sequential else Turn()


def begin(setup: Setup, key_words: Array, swarm_index: Array | int) -> SwarmState:
    """Returns a swarm at its start. Its draws depend only on the key and on its index."""
    box = setup.box
    n_particles = setup.method.n_particles
    stream = Stream.from_words(key_words).fold(swarm_index)
    start = setup.method.start(box, stream.fold(STARTS))
    if setup.checks_spread:
        start = start._replace(
            position=box.clip(spread_check.pulled_towards_x0(start.position, box))
        )
    if box.x0 is not None:
        first = (jnp.arange(n_particles) == 0)[None] & ~jnp.isnan(box.x0)
        start = start._replace(position=jnp.where(first, box.x0, start.position))
    swarm = Swarm.fresh(start, Score(jnp.zeros(n_particles, setup.cost_dtype)))
    record = Record(box.snap(swarm.position[:, :1])[:, 0], swarm.score.at(0))
    n_spared = jnp.int32(0) if setup.may_spare else None
    state = SwarmState(swarm, record, stream, ranking=None, n_spared=n_spared)
    return _under_noise(setup, state) if setup.n_constraints is None else constrained(setup, state)


def constrained(setup: Setup, state: SwarmState) -> SwarmState:
    """Makes a swarm that has evaluated nothing yet ready for the constraints of `setup`."""
    zero = jnp.zeros((), setup.box.dtype)
    state = with_scores_like(state, Score(state.record.score.cost, zero))
    scales = jnp.zeros((setup.n_constraints, 1), setup.box.dtype)
    return _under_noise(setup, state._replace(ranking=Ranking(scales, zero, state.record)))


@broadcasting
def _under_noise(setup: Setup, state: SwarmState) -> SwarmState:
    """Adds the state of a noisy search, if `setup` has noise."""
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
    """Returns zeros in the shapes of a whole step's evaluation."""

    def rows(count: int) -> Array | None:
        return jnp.zeros((count, setup.step_size), setup.box.dtype) if count else None

    n_equalities = setup.n_equalities
    return Evaluation(
        cost=jnp.zeros(setup.step_size, setup.cost_dtype),
        inequalities=rows((setup.n_constraints or 0) - n_equalities),
        equalities=rows(n_equalities),
        tolerance=rows(n_equalities),
    )
