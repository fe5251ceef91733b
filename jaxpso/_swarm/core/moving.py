"""Builds the `Context` of a move, and calls the method's `move`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record
from jaxpso._swarm.core.bests import Leader
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import MOVES, Clock, SwarmState
from jaxpso._swarm.methods.operators import discrete
from jaxpso._swarm.methods.swarm import Context, Swarm


def context(
    setup: Setup,
    state: SwarmState,
    clock: Clock,
    leader: Leader,
    slack: Array | None,
    points: Array,
    evaluation: Evaluation,
    jacobian: Any,
) -> Context:
    coming = clock.next(setup)
    sequential = setup.method.sequential
    iteration = coming.step - 1 if sequential else clock.step
    stream = state.stream.fold(MOVES).fold(iteration)
    record = state.record if state.ranking is None else state.ranking.record
    has_guesses = setup.guesses is not None
    return Context(
        box=setup.box,
        stream=stream if sequential or clock.turn is None else stream.fold(clock.turn),
        iteration=jnp.maximum(iteration - setup.n_guess_steps + 1, 0) if has_guesses else iteration,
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
        ends_round=coming.step % setup.round_length == 0,
    )


def move(setup: Setup, swarm: Swarm, context: Context) -> Swarm:
    """The method's move. Choices and orders are moved for a method that does not know how."""
    moved = setup.method.move(swarm, context)
    unordered = setup.box.unordered
    if unordered is None or setup.method.moves_unordered:
        return moved
    turn = context.turn
    stream = context.stream.fold(-4)
    own = turn.take(swarm.best_position)
    leader = context.record.position[:, None]
    stream = stream if turn.particle is None else stream.fold(turn.particle)
    position = jnp.where(
        unordered, discrete.follow(own, leader, setup.box, stream), turn.take(moved.position)
    )
    return moved._replace(position=turn.put(moved.position, position))
