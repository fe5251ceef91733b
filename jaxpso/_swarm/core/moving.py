"""Builds the `Context` of a move."""

from collections.abc import Callable

from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record
from jaxpso._swarm.core.bests import Leader
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import MOVES, Clock, SwarmState
from jaxpso._swarm.methods.swarm import Context


def context(
    setup: Setup,
    state: SwarmState,
    clock: Clock,
    leader: Leader,
    slack: Array | None,
    points: Array,
    evaluation: Evaluation,
    jacobian: Callable[[Array], Array] | None,
) -> Context:
    """Returns what a method may read when it moves after the turn at `clock`.

    `points` and `evaluation` are those of that turn, and `state` has taken them in already.
    """
    coming = clock.next(setup)
    sequential = setup.method.sequential
    iteration = coming.step - 1 if sequential else clock.step
    stream = state.stream.fold(MOVES).fold(iteration)
    record = state.record if state.ranking is None else state.ranking.record
    return Context(
        box=setup.box,
        stream=stream if sequential or clock.turn is None else stream.fold(clock.turn),
        iteration=setup.since_guesses(iteration),
        progress=setup.progress(iteration),
        scores=state.swarm.score.relaxed(slack),
        bests=state.swarm.best_score.relaxed(slack),
        leader=leader.particle,
        leader_position=leader.position,
        record=Record(
            setup.box.unsnap(record.position[:, None])[:, 0], record.score.relaxed(slack)
        ),
        turn=coming.particles(setup, waits=iteration < 0),
        slack=slack,
        candidates=points,
        evaluation=evaluation,
        jacobian=jacobian,
        exact_record=record.score,
        ends_round=coming.step % setup.round_length == 0,
    )
