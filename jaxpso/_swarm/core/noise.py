"""Fits the noisy search of `_swarm/noise/` into the update of a swarm.

`update.py` and `loop.py` call these functions when a function is noisy. The noisy search works in
whole steps, so where a step has several turns, their values are collected until the last one.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.stopping import Counters, Status, Stopping
from jaxpso._jax.hints import only_if
from jaxpso._jax.trees import EitherArray, broadcasting, select
from jaxpso._swarm.core import bests, moving
from jaxpso._swarm.core.setup import Setup, n_candidates
from jaxpso._swarm.core.state import EVALUATIONS, RACES, Clock, PartialStep, SwarmState
from jaxpso._swarm.noise import handover
from jaxpso._swarm.noise import search as noisy
from jaxpso._swarm.noise.state import Activity, EvaluatedStep, NoisyPhase
from jaxpso._swarm.noise.statistics import has_failed


def candidates(setup: Setup, state: SwarmState, clock: Clock, of_method: Array) -> Array:
    """Returns the points of this turn: the method's while it explores, and else the search's."""
    assert state.search is not None
    of_search = _of_turn(setup, clock, state.search.points)
    return jnp.where(state.search.is_doing(Activity.EXPLORE), of_method, of_search)


def with_evaluated_points(
    setup: Setup, state: SwarmState, clock: Clock, points: Array
) -> SwarmState:
    """Stores the `points` that were evaluated in the place of those that this turn asked for."""
    assert state.search is not None
    all_points = _with_turn(setup, clock, state.search.points, points)
    return state._replace(search=state.search._replace(points=all_points))


@broadcasting
def keys(setup: Setup, state: SwarmState, clock: Clock) -> Array:
    """Returns a key for each candidate of this turn."""
    assert state.search is not None and setup.noise is not None
    keeps_key = noisy.keeps_its_key(state.search, setup.noise)
    numbers = jnp.where(keeps_key, 0, noisy.key_numbers(state.search, setup.noise))
    stream = state.stream.fold(EVALUATIONS).fold(jnp.where(keeps_key, 0, clock.step))
    return stream.keys(setup.step_size)[_of_turn(setup, clock, numbers)]


def absorb(
    setup: Setup,
    state: SwarmState,
    clock: Clock,
    points: Array,
    evaluation: Evaluation,
    jacobian: Callable[[Array], Array] | None,
    explore: Callable[[SwarmState, Array], SwarmState],
) -> SwarmState:
    """Takes in the values of a turn under noise.

    `explore(state, progress)` is the update without noise, and runs only while the method explores.
    It gets the method's own record, which is the best single draw, in the place of the answer.
    """
    search = state.search
    assert search is not None
    of_method = state._replace(record=search.luckiest, search=None, under_noise=None, turns=None)
    paused = of_method.with_spared_counted(evaluation)
    of_method = only_if(
        search.is_doing(Activity.EXPLORE), lambda: explore(of_method, search.progress), paused
    )
    state = state._replace(
        swarm=of_method.swarm,
        ranking=of_method.ranking,
        n_spared=of_method.n_spared,
        search=search._replace(luckiest=of_method.record),
    )

    whole = _of_whole_step(setup, state, clock, points, evaluation)
    if clock.turn is None:
        return _after_step(setup, state, clock, whole, jacobian)
    state = state._replace(turns=whole)
    is_last = jnp.equal(clock.turn, setup.method.n_turns - 1)
    return only_if(is_last, lambda: _after_step(setup, state, clock, whole, jacobian), state)


def _of_whole_step(
    setup: Setup, state: SwarmState, clock: Clock, points: Array, evaluation: Evaluation
) -> PartialStep:
    """Returns the points and values of the step so far, with this turn's in their places."""
    cost = evaluation.cost.astype(setup.cost_dtype)
    if evaluation.called is not None:
        # A point that an interrupted step never called has not failed, so it counts as spared.
        is_missing = ~evaluation.called & jnp.isnan(cost)
        cost = jnp.where(is_missing, jnp.finfo(cost.dtype).max, cost)
    tolerance = None
    if evaluation.equalities is not None:
        tolerance = jnp.broadcast_to(evaluation.tolerance, evaluation.equalities.shape)
    turn = PartialStep(
        points, Evaluation(cost, evaluation.inequalities, evaluation.equalities, tolerance)
    )
    if state.turns is None:
        return turn
    return jax.tree.map(lambda old, new: _with_turn(setup, clock, old, new), state.turns, turn)


@broadcasting
def _after_step(
    setup: Setup,
    state: SwarmState,
    clock: Clock,
    whole: PartialStep,
    jacobian: Callable[[Array], Array] | None,
) -> SwarmState:
    """Hands a whole step to the noisy search, and makes its answer the swarm's record."""
    search, under_noise, timetable = state.search, state.under_noise, setup.noise
    assert search is not None and under_noise is not None and timetable is not None
    # A context needs a leader, but the noisy search does not depend on which particle that is.
    leader = bests.Leader(jnp.int32(0), whole.points[:, :1], state.record.score)
    context = moving.context(setup, state, clock, leader, None, *whole, jacobian)
    context = context._replace(stream=state.stream.fold(RACES).fold(clock.step).stored())
    step = EvaluatedStep(
        clock.step, jnp.asarray(setup.n_iter), timetable, context, state.swarm, setup.guesses
    )

    if setup.checks_spread:
        search = handover.with_first_sample(search, step)
    search, shortlist = noisy.after(search, under_noise.shortlist, step)
    cost = search.answer.statistics.cost
    error = jnp.where(cost.n_draws > 1, cost.error, jnp.nan)
    under_noise = under_noise._replace(
        shortlist=shortlist,
        standard_error=jnp.where(cost.n_draws > 0, error, under_noise.standard_error),
        n_failed=under_noise.n_failed + has_failed(whole.evaluation).sum(),
    )
    record = noisy.record_of(search.answer, state.record, timetable.n_equalities)
    after = state._replace(search=search, under_noise=under_noise, record=record)
    return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)


def resume(setup: Setup, state: SwarmState, steps: EitherArray) -> None:
    """Makes a fresh search go on from the stored records, starting with a race.

    It is for a checkpoint whose noisy search cannot be restored. `state` has NumPy arrays with a
    row for each swarm, which are changed in place.
    """
    search = state.search
    assert search is not None
    record = jax.tree.leaves(state.record)
    for target, source in zip(jax.tree.leaves(search.luckiest), record, strict=True):
        target[...] = source
    search.answer.point[..., 0] = state.record.position
    search.agenda.began[...] = steps
    search.progress[...] = np.minimum(steps / max(int(setup.n_iter), 1), 1)


def updated_counters(
    stopping: Stopping, counters: Counters, before: SwarmState, after: SwarmState
) -> Counters:
    """Counts a step, and applies the stopping rules under noise.

    The target is compared with the answer's `bound`, which its mean cost is surely below.
    `patience` watches the method's own record while that explores, and the bound during the descent
    by costs. In between it waits, since that descent may find much to gain where ranks found none.
    """
    old, new = before.search, after.search
    assert old is not None and new is not None
    old_bound = before.record.score._replace(cost=old.answer.bound)
    new_bound = after.record.score._replace(cost=new.answer.bound)
    explores = old.is_doing(Activity.EXPLORE)
    watched = select(explores, (old.luckiest.score, new.luckiest.score), (old_bound, new_bound))
    counted = dataclasses.replace(stopping, target=None).update(counters, *watched)

    is_watched = explores | (old.is_in(NoisyPhase.BY_COSTS) & old.is_doing(Activity.DESCEND))
    counted = select(is_watched, counted, counters._replace(steps=counted.steps))
    counted = counted._replace(idle=jnp.where(old.is_in(new.agenda.stage), counted.idle, 0))
    return counted._replace(
        status=jnp.where(stopping.is_reached_by(new_bound), int(Status.TARGET), counted.status)
    )


def _of_turn(setup: Setup, clock: Clock, of_step: Array) -> Array:
    """Returns this turn's part of an array whose last axis spans the whole step."""
    if clock.turn is None:
        return of_step
    size = n_candidates(setup.method)
    return jax.lax.dynamic_slice_in_dim(of_step, clock.turn * size, size, of_step.ndim - 1)


def _with_turn(setup: Setup, clock: Clock, of_step: Array, of_turn: Array) -> Array:
    """Writes this turn's part into an array whose last axis spans the whole step."""
    of_turn = of_turn.astype(of_step.dtype)
    if clock.turn is None:
        return of_turn
    first = clock.turn * n_candidates(setup.method)
    return jax.lax.dynamic_update_slice_in_dim(of_step, of_turn, first, of_step.ndim - 1)
