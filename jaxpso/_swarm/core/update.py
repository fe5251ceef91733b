"""The update of one swarm, which every entry point and every runner shares.

Step 0 evaluates the start, and step t the positions of iteration t. A step is one turn of ask,
evaluate and `absorb`, or several if the method wants that. Each turn ends by moving the particles,
so a swarm always holds what to evaluate next.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._flat.evaluation import Evaluation
from jaxpso._jax.sharding import match_sharding
from jaxpso._swarm.core import bests, constraints, guesses, moving, noise
from jaxpso._swarm.core.setup import Setup, n_candidates
from jaxpso._swarm.core.state import EVALUATIONS, Clock, SwarmState
from jaxpso._swarm.methods.method import moved


def absorb(
    setup: Setup,
    state: SwarmState,
    clock: Clock,
    points: Array,
    evaluation: Evaluation,
    jacobian: Callable[[Array], Array] | None = None,
) -> SwarmState:
    """Takes in the values of a turn's candidates, and prepares the next turn."""
    move_on = functools.partial(_moved_on, setup, clock, points, evaluation, jacobian)
    if setup.noisy:
        return noise.absorb(setup, state, clock, points, evaluation, jacobian, move_on)
    return move_on(state)


def _moved_on(
    setup: Setup,
    clock: Clock,
    points: Array,
    evaluation: Evaluation,
    jacobian: Callable[[Array], Array] | None,
    state: SwarmState,
    progress: Array | None = None,
) -> SwarmState:
    """Scores the candidates, updates the personal bests, the leader and the record, and moves.

    Under noise the method pauses during some steps, so it is given a `progress` of its own.
    """
    turn = clock.particles(setup)
    swarm = guesses.adopted(setup, state.swarm, clock, points)

    scores, ranking = constraints.scored(setup, state.ranking, evaluation, points)
    swarm = swarm._replace(score=turn.put(swarm.score, scores))
    slack, ranking = constraints.slack(setup, ranking, clock, swarm.score)

    swarm, leader = bests.updated(swarm, turn, slack, clock)
    record = bests.updated_record(setup, state.record, leader, points, evaluation)
    after = state._replace(swarm=swarm, record=record, ranking=ranking)
    after = after.with_spared_counted(evaluation)

    context = moving.context(setup, after, clock, leader, slack, points, evaluation, jacobian)
    if progress is not None:
        context = context._replace(progress=progress)
    return after._replace(swarm=moved(setup.method, swarm, context))


def candidates(setup: Setup, state: SwarmState, clock: Clock) -> Array:
    """Returns the points to evaluate next, as columns."""
    points = setup.box.snap(clock.particles(setup).take(state.swarm.position))
    points = guesses.substituted(setup, clock, points)
    return noise.candidates(setup, state, clock, points) if setup.noisy else points


def take_turn(
    setup: Setup, state: SwarmState, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> SwarmState:
    """Evaluates the candidates and absorbs them. Plain Python is not called unless `wanted`."""
    points = candidates(setup, state, clock)
    evaluation = objective(points, keys_for(setup, objective, state, clock), wanted)
    if evaluation.gradient is not None:
        evaluation = evaluation._replace(gradient=evaluation.gradient * setup.box.slopes(points))
    jacobian = functools.partial(_jacobian, setup, objective) if objective.derivatives else None
    return absorb(setup, state, clock, points, evaluation, jacobian)


def step(
    setup: Setup, state: SwarmState, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> SwarmState:
    """Takes all the turns of one step."""
    if clock.turn is None:
        return take_turn(setup, state, clock, objective, wanted)

    def one(state: SwarmState, turn: Array) -> tuple[SwarmState, None]:
        after = take_turn(setup, state, Clock(clock.step, turn), objective, wanted)
        return match_sharding(after, state), None

    state, _ = jax.lax.scan(one, state, jnp.arange(setup.method.n_turns, dtype=jnp.int32))
    return state


def keys_for(setup: Setup, objective: Objective, state: SwarmState, clock: Clock) -> Array | None:
    """Returns a key for each candidate, or None if no function takes one.

    A search for a front has no noisy search, so there each candidate gets an independent key.
    """
    if not objective.wants_keys:
        return None
    if setup.noisy:
        return noise.keys(setup, state, clock)
    turn = 0 if clock.turn is None else clock.turn
    stream = state.stream.fold(EVALUATIONS).fold(clock.step).fold(turn)
    return stream.keys(n_candidates(setup.method))


def _jacobian(setup: Setup, objective: Objective, position: Array) -> Array:
    """Returns the derivatives of the constraints with respect to the position."""
    points = setup.box.snap(position)
    return objective.jacobians(points) * setup.box.slopes(points)[None]
