"""One swarm whose objective may change between steps, as in `step` and `as_optax`.

A change shows in a checksum of the objective's program and data. What Python code reads cannot be
seen, so there the record is evaluated again in every step, and another cost means a change.

After a change, the remembered bests are evaluated again, with a few scouts at all distances from
the record. The method is started afresh around the record

- with the scout's distance as its scale, if a scout stays ahead of the swarm. On a new minibatch
  any point may win once, so the same scout must win on several objectives in a row;
- with the first start region, if the objective stays the same for long before or after a change.
  Its lowest minimum may then be anywhere, and there is time to find it.

Under noise, changing arguments may be the noise itself, so only the second rule applies.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import any_in_batch, only_if
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select
from jaxpso._swarm.core import bests, update
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import RESTARTS, SCOUTS, Clock, SwarmState, begin
from jaxpso._swarm.methods.operators import discrete
from jaxpso._swarm.noise.sizes import in_units, rms

# After a change, this many mirrored pairs of scouts are evaluated. Their distances are spread over
# this many powers of ten. More scouts find a new minimum sooner, but every change pays for them.
_N_SCOUT_PAIRS = 8
_DECADES = 6
# While the objective keeps changing, a scout must win this many times in a row for a restart.
_WINS_FOR_A_RESTART = 6
# An objective that stays the same for this many steps counts as staying for long.
N_QUIET_STEPS = 50
# A point alone may be rounded otherwise than in a batch, so a cost that differs by up to this many
# units in the last place is no change.
_ULPS_OF_A_REPEAT = 4
# A restart's region is this many times as wide as the minimum is estimated to be away, so that it
# is likely to hold the minimum.
_WIDTH_PER_DISTANCE = 4
# It is at least this many units in the last place of its centre wide, so that its points differ.
_LEAST_WIDTH_IN_ULPS = 16
# A restarted method spreads its schedules over at least this many iterations, even late in a run.
_LEAST_ITERATIONS = 4 * N_QUIET_STEPS


class ChangeHistory(NamedTuple):
    """What is known of the objective's changes.

    Attributes:
        checksum: That of the last objective, or 0 before the first.
        n_quiet: The steps since the objective last changed.
        needs_full_restart: Whether it has changed since the last start in the whole region.
        scout: The best scout of the last change, or the one that keeps winning.
        n_wins: How many times in a row that scout has beaten the record.
        n_earlier: The steps before the method was last started.
        first_scale: The widths of the first start region.
    """

    checksum: Array
    n_quiet: Array
    needs_full_restart: Array
    scout: Record
    n_wins: Array
    n_earlier: Array
    first_scale: Array


class Follower(NamedTuple):
    """One swarm with all that it needs between two calls of `step`, `tell` or an optax update.

    Attributes:
        setup: Its start region and its iterations are those of the method's present run.
        state: The swarm.
        clock: Where the present run stands. A restart sets it back to 0.
        change_history: What is known of the objective's changes.
    """

    setup: Setup
    state: SwarmState
    clock: Clock
    change_history: ChangeHistory

    @property
    def n_steps(self) -> Array:
        """Returns the steps of all the method's runs together."""
        return self.change_history.n_earlier + self.clock.step


def started(setup: Setup, key_words: Array) -> Follower:
    state = begin(setup, key_words, 0)
    zero = jnp.int32(0)
    change_history = ChangeHistory(
        jnp.uint32(0), zero, jnp.bool_(False), state.record, zero, zero, setup.box.scale
    )
    return Follower(setup, state, Clock.at(zero, setup), change_history)


def step(follower: Follower, objective: Objective, checksum: Array | None) -> Follower:
    """Takes one step. Without a `checksum`, the objective is taken to be the same as ever."""
    if checksum is not None:
        return step_and_rescore(follower, objective, checksum)[0]
    return _stepped(match_sharding(follower, (follower, objective)), objective, True)


def step_and_rescore(
    follower: Follower, objective: Objective, checksum: Array, wanted: Array | bool = True
) -> tuple[Follower, Array]:
    """Takes one step, and also returns the costs of the `probes` that were evaluated before it.

    Those are 0 if nothing has changed. Plain Python is not called unless `wanted`.
    """
    follower = match_sharding(follower, (follower, objective))
    follower, costs = _caught_up(follower, objective, checksum, wanted)
    return _stepped(follower, objective, wanted), costs


def _stepped(follower: Follower, objective: Objective, wanted: Array | bool) -> Follower:
    setup, state, clock, _ = follower
    state = match_sharding(update.step(setup, state, clock, objective, wanted), state)
    return follower._replace(state=state, clock=clock._replace(step=clock.step + 1))


def _caught_up(
    follower: Follower, objective: Objective, checksum: Array, wanted: Array | bool
) -> tuple[Follower, Array]:
    """Looks for a change of the objective, and evaluates the probes and restarts as is due."""
    cost = None
    if (objective.callback is not None or objective.traits.calls_back) and not follower.setup.noisy:
        record = follower.state.record
        is_known = record.score.feasible()
        point = jnp.where(
            is_known, record.position, follower.setup.box.snap(follower.state.swarm.position)[:, 0]
        )
        cost = objective(point[:, None], None, is_known & wanted).cost[0]
    is_new = has_changed(follower, checksum, cost)
    is_due = must_rescore(follower, is_new)

    def evaluated() -> tuple[Follower, Array]:
        points = probes(follower)
        costs = objective(points, None, is_due & wanted).cost
        return rescored(follower, points, costs), costs

    n_probes = 2 + follower.setup.method.n_particles + 2 * _N_SCOUT_PAIRS
    costs = jnp.zeros(n_probes, follower.setup.cost_dtype)
    if not follower.setup.noisy:
        follower, costs = only_if(is_due, evaluated, (follower, costs))
    return restarted_if_due(follower, checksum, is_new), costs


def has_changed(follower: Follower, checksum: Array, cost: Array | None) -> Array:
    """Returns whether the objective differs from the last one.

    `cost` is that of the record under the present objective, if it was evaluated again.
    """
    is_new = checksum != follower.change_history.checksum
    if cost is None:
        return is_new
    before = follower.state.record.score.cost
    rounding = _ULPS_OF_A_REPEAT * jnp.finfo(before.dtype).eps * jnp.abs(before)
    is_same = jnp.abs(cost.astype(before.dtype) - before) <= rounding
    return is_new | (~is_same & (before < jnp.inf))


def must_rescore(follower: Follower, has_changed: Array) -> Array:
    """Returns whether the remembered points must be evaluated again. Under noise they never are."""
    return has_changed & (follower.n_steps > 0) & (not follower.setup.noisy)


def probes(follower: Follower) -> Array:
    """Returns the record, the personal bests, the last scout and some new scouts, as columns."""
    setup, state, _, change_history = follower
    box = setup.box
    stream = state.stream.fold(SCOUTS).fold(follower.n_steps)
    centre = box.unsnap(state.record.position[:, None])
    levels = np.arange(_N_SCOUT_PAIRS, dtype=box.dtype) + stream.fold(0).uniform((), box.dtype)
    distances = 10 ** (-_DECADES * levels[None] / _N_SCOUT_PAIRS)
    directions = stream.fold(1).bell((box.n_dims, _N_SCOUT_PAIRS), box.dtype)
    offsets = jnp.maximum(box.scale, change_history.first_scale) * distances * directions
    scouts = box.clip(jnp.hstack([centre + offsets, centre - offsets]))
    if box.unordered is not None:
        varied = discrete.follow(jnp.broadcast_to(centre, scouts.shape), centre, box, stream)
        scouts = jnp.where(box.unordered, varied, scouts)
    known = state.record.position[:, None], box.snap(state.swarm.best_position)
    return jnp.hstack([*known, change_history.scout.position[:, None], box.snap(scouts)])


def rescored(follower: Follower, points: Array, costs: Array) -> Follower:
    """Gives the record and the personal bests the `costs` of the `probes`, and keeps one scout."""
    setup, state, _, change_history = follower
    scores = Score(costs.astype(setup.cost_dtype)).cleaned()
    n_known = 1 + setup.method.n_particles
    record = bests.best_of(points[:, :n_known], scores.at(np.s_[:n_known]))
    swarm = state.swarm._replace(best_score=scores.at(np.s_[1:n_known]))

    last = Record(points[:, n_known], scores.at(n_known))
    wins = last.score.beats(record.score)
    best = bests.best_of(points[:, n_known:], scores.at(np.s_[n_known:]))
    # After `tell`, the first objective may well be the one whose costs were told.
    was_told = (change_history.checksum == 0) & jnp.isclose(
        scores.cost[0], state.record.score.cost, atol=0
    )
    change_history = change_history._replace(
        needs_full_restart=change_history.needs_full_restart | ~was_told,
        scout=select(wins, last, best),
        n_wins=jnp.where(wins, change_history.n_wins + 1, 0),
    )
    return follower._replace(
        state=state._replace(swarm=swarm, record=record), change_history=change_history
    )


def restarted_if_due(follower: Follower, checksum: Array, has_changed: Array) -> Follower:
    """Applies the two rules at the top of this file, and takes note of the `checksum`."""
    setup, state, _, change_history = follower
    needs_full_restart = change_history.needs_full_restart | (
        has_changed & (change_history.checksum != 0)
    )
    is_full_restart = needs_full_restart & (change_history.n_quiet >= N_QUIET_STEPS)
    is_ahead = change_history.scout.score.beats(state.record.score)
    is_due = is_full_restart | (
        is_ahead & (~has_changed | (change_history.n_wins >= _WINS_FOR_A_RESTART))
    )
    follower = follower._replace(
        change_history=change_history._replace(
            checksum=checksum,
            n_quiet=jnp.where(has_changed, 0, change_history.n_quiet + 1),
            needs_full_restart=needs_full_restart & ~is_full_restart,
        )
    )

    def restarted(follower: Follower) -> Follower:
        scout, record = (
            setup.box.unsnap(x.position[:, None]) for x in (change_history.scout, state.record)
        )
        # A random direction gains most at about 1 / sqrt(n) of the distance to the minimum.
        distance = rms(in_units(setup.box.shortest(scout - record), change_history.first_scale))
        distance *= math.sqrt(setup.box.n_dims)
        for_scout = jnp.where(is_ahead, _WIDTH_PER_DISTANCE * distance, 0)
        share = jnp.maximum(for_scout, is_full_restart.astype(distance.dtype))
        after = _restarted(follower, share)
        return match_sharding(select(is_due, after, follower), follower)

    follower = match_sharding(follower, has_changed)
    return jax.lax.cond(any_in_batch(is_due), restarted, lambda same: same, follower)


def _restarted(follower: Follower, share: Array) -> Follower:
    """Begins a new run of the method, in a start region of this `share` of the first."""
    setup, state, clock, change_history = follower
    record = bests.better(state.record, change_history.scout)
    centre = setup.box.unsnap(record.position[:, None])
    guesses = setup.guesses
    setup = dataclasses.replace(
        setup,
        box=_around(setup.box, centre, share, change_history.first_scale),
        n_iter=jnp.maximum(setup.n_iter - clock.step, _LEAST_ITERATIONS),
        guesses=None if guesses is None else jnp.asarray(guesses).at[:, 0].set(record.position),
    )
    fresh = begin(setup, jnp.stack(state.stream.fold(RESTARTS)), 0)
    swarm = fresh.swarm._replace(position=fresh.swarm.position.at[:, :1].set(centre))
    state = fresh._replace(swarm=swarm, record=fresh.record if setup.noisy else record)
    change_history = change_history._replace(
        scout=record._replace(score=record.score.unknown()),
        n_wins=jnp.int32(0),
        n_earlier=follower.n_steps,
    )
    return Follower(setup, state, Clock.at(jnp.int32(0), setup), change_history)


def _around(box: Box, centre: Array, share: Array, first_scale: Array) -> Box:
    """Returns `box` with a start region whose middle is as near to `centre` as the walls allow."""
    width = jnp.maximum(
        share * first_scale, _LEAST_WIDTH_IN_ULPS * jnp.finfo(box.dtype).eps * jnp.abs(centre)
    )
    if box.integral is not None:  # In a narrower region, a whole number could not change.
        width = jnp.where(box.integral, jnp.maximum(width, first_scale), width)
    width = jnp.minimum(width, box.widths)
    lower = jnp.clip(centre - width / 2, box.lower, box.upper - width)
    return box._replace(
        start_lower=box.clip(lower),
        start_upper=box.clip(lower + width),
        x0=None if box.x0 is None else centre,
    )
