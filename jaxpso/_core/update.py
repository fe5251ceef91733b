"""The one update, of one swarm, that every entry point and back end runs.

A sweep evaluates every particle once. Sweep 0 evaluates the start, and sweep t the positions of
iteration t. Each ends by moving the particles, so a swarm always holds what to evaluate next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.score import Record, Score
from jaxpso._base.trees import select
from jaxpso._core.setup import Setup
from jaxpso._methods.swarm import Moment, Swarm, Turn, columns
from jaxpso._parts.draws import Stream
from jaxpso._problem.objective import Objective

# A relaxed constraint tightens by this factor over this share of the run, and then holds exactly.
_TIGHTENING, _TIGHTENING_SHARE = 1e-6, 0.6
_STARTS, _MOVES, _EVALUATIONS, _RESCORES = range(4)


class Flight(NamedTuple):
    """Everything that is one swarm's own."""

    swarm: Swarm
    record: Record
    stream: Stream
    first_slack: Array | None  # the violation that is tolerated at the start


class Clock(NamedTuple):
    """Where a run stands. It is the same for all swarms, and so is never batched."""

    sweep: Array
    particle: Array | None = None  # whose turn it is, if particles go one at a time

    @staticmethod
    def at(sweep: Array, setup: Setup) -> "Clock":
        return Clock(sweep, jnp.zeros_like(sweep) if setup.method._one_at_a_time else None)

    def next(self, setup: Setup) -> "Clock":
        if self.particle is None:
            return Clock(self.sweep + 1)
        carry, particle = divmod(self.particle + 1, setup.method.n_particles)
        return Clock(self.sweep + carry, particle)


def begin(setup: Setup, key_words: Array, swarm_index: Array | int) -> Flight:
    """A swarm at its start. Its draws depend on the key and its index, and on nothing else."""
    box, n_particles = setup.box, setup.method.n_particles
    stream = Stream.from_words(key_words).fold(swarm_index)
    motion = setup.method._start(box, stream.fold(_STARTS))
    if box.x0 is not None:
        first = (jnp.arange(n_particles) == 0)[None]
        motion = motion._replace(position=jnp.where(first, box.x0, motion.position))
    violation = jnp.zeros(n_particles, box.dtype) if setup.constrained else None
    swarm = Swarm.fresh(motion, Score(jnp.zeros(n_particles, setup.cost_dtype), violation))
    record = Record(box.snap(swarm.position)[:, 0], swarm.score.at(0))
    return Flight(swarm, record, stream, jnp.zeros((), box.dtype) if setup.relaxed else None)


def candidates(setup: Setup, flight: Flight, clock: Clock) -> Array:
    """The points to evaluate next, as columns."""
    return setup.box.snap(Turn(clock.particle).take(flight.swarm.position))


def absorb(setup: Setup, flight: Flight, clock: Clock, scores: Score) -> Flight:
    """Takes in the scores of the candidates, updates the bests, and moves."""
    turn = Turn(clock.particle)
    scores = scores._replace(cost=scores.cost.astype(setup.cost_dtype)).cleaned()
    swarm = flight.swarm._replace(score=turn.put(flight.swarm.score, scores))
    first_slack, slack = _slack(setup, flight, clock, swarm.score)

    remembered = swarm.best_position, swarm.best_score, swarm.best_age
    position, (best_position, best_score, age) = turn.take((swarm.position, remembered))
    gains = scores.relaxed(slack).beats(best_score.relaxed(slack))
    renewed = (
        jnp.where(gains[None], position, best_position),
        select(gains, scores, best_score),
        jnp.where(gains, 0, age + 1),
    )
    best_position, best_score, age = turn.put(remembered, renewed)
    swarm = swarm._replace(best_position=best_position, best_score=best_score, best_age=age)
    bests = best_score.relaxed(slack)
    leader = bests.argbest()

    # While constraints are relaxed, personal bests may pass over what is truly best.
    points, ranked = (best_position, best_score) if slack is None else (position, scores)
    index = leader if slack is None else scores.argbest()
    rival = Record(setup.box.snap(columns(points, index))[:, 0], ranked.at(index))
    record = select(rival.score.beats(flight.record.score), rival, flight.record)

    coming = clock.next(setup)
    iteration = coming.sweep - 1
    moment = Moment(
        box=setup.box,
        stream=flight.stream.fold(_MOVES).fold(iteration),
        iteration=iteration,
        progress=_progress(setup, iteration),
        scores=swarm.score.relaxed(slack),
        bests=bests,
        leader=leader,
        record=record._replace(score=record.score.relaxed(slack)),
        turn=Turn(coming.particle, waits=iteration < 0),
    )
    return Flight(setup.method._move(swarm, moment), record, flight.stream, first_slack)


def take_turn(
    setup: Setup, flight: Flight, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> Flight:
    """Evaluates the candidates and absorbs their scores."""
    points = candidates(setup, flight, clock)
    keys = _keys(objective, flight.stream.fold(_EVALUATIONS), clock, points)
    return absorb(setup, flight, clock, objective(points, keys, wanted))


def sweep(
    setup: Setup, flight: Flight, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> Flight:
    """Evaluates and moves every particle once."""
    if clock.particle is None:
        return take_turn(setup, flight, clock, objective, wanted)

    def one(carry: tuple[Flight, Clock], _: None) -> tuple[tuple[Flight, Clock], None]:
        return (take_turn(setup, *carry, objective, wanted), carry[1].next(setup)), None

    return jax.lax.scan(one, (flight, clock), length=setup.method.n_particles)[0][0]


def rescore(setup: Setup, flight: Flight, clock: Clock, objective: Objective) -> Flight:
    """Evaluates the remembered bests again, for an objective that has changed."""
    swarm, record = flight.swarm, flight.record
    points = jnp.hstack([setup.box.snap(swarm.best_position), record.position[:, None]])
    keys = _keys(objective, flight.stream.fold(_RESCORES), clock, points)
    scores = Score(objective(points, keys, True).cost.astype(setup.cost_dtype)).cleaned()
    return flight._replace(
        swarm=swarm._replace(best_score=scores.at(jnp.s_[:-1])),
        record=record._replace(score=scores.at(-1)),
    )


def _keys(objective: Objective, stream: Stream, clock: Clock, points: Array) -> Array | None:
    if not objective.wants_keys:
        return None
    turn = 0 if clock.particle is None else clock.particle
    return stream.fold(clock.sweep).fold(turn).keys(points.shape[1])


def _progress(setup: Setup, iteration: Array) -> Array:
    last = jnp.maximum(setup.n_iter - 1, 1)
    return jnp.clip(iteration, 0, last).astype(setup.box.dtype) / last.astype(setup.box.dtype)


def _slack(
    setup: Setup, flight: Flight, clock: Clock, scores: Score
) -> tuple[Array | None, Array | None]:
    """The tolerated violation at the start and now (after Takahama and Sakai, 2006)."""
    if flight.first_slack is None or scores.violation is None:
        return None, None
    violation = scores.violation
    typical = jnp.where(scores.ranks() <= len(violation) // 5, violation, 0)
    typical = jnp.where(typical < jnp.inf, typical, 0).max()
    first = jnp.where(clock.sweep == 0, typical, flight.first_slack)
    share = _progress(setup, clock.sweep) / _TIGHTENING_SHARE
    return first, jnp.where(share < 1, first * _TIGHTENING**share, 0)
