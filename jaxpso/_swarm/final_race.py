"""The last race of a noisy search, and the draws that measure its winner.

Half of the draws go to the race among each swarm's finalists. The other half are made at the
winner alone, so their mean is free of the luck that chose it. If there are several swarms, the
first of those draws share their keys and choose among the swarms, and the rest give the means.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._flat.score import Record, Score
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import broadcasting, is_tracing
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.core.state import FINAL_DRAWS
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.noise.race import Race
from jaxpso._swarm.noise.shortlist import Shortlist
from jaxpso._swarm.noise.statistics import Draws, Failures, PointStatistics
from jaxpso._swarm.noise.timetable import FINAL_BATCH

# For `success`, a noisy inequality must hold by this many standard errors.
_ERRORS_INSIDE = 1
# This is negative: the estimate of a descent may seem so far outside a limit, and still win.
_ERRORS_INSIDE_IN_THE_RACE = -1
# The draws after the race are cut into this many parts, of which one compares the winners of
# several swarms. A larger part would choose better, and leave the mean less exact.
_PARTS_OF_THE_REST = 3

T = TypeVar("T")


class RaceResult(NamedTuple):
    """What the final race has found. All fields but `best` have a row for each swarm.

    Attributes:
        record: The swarm's winner, with the mean of the draws that measured it.
        standard_error: The standard error of that mean.
        best: The swarm whose winner is the answer.
        n_calls: The calls of the objective that the race and the measuring took.
        n_failed: The draws among them that failed.
    """

    record: Record
    standard_error: Array
    best: Array
    n_calls: Array
    n_failed: Array


class _RaceProgress(NamedTuple):
    """The draws that one swarm has had so far.

    Attributes:
        race: Those of the race among its finalists.
        comparing: Those at its winner whose keys all swarms share.
        measuring: Those at its winner with keys of its own.
        n_calls: The calls of the objective that all of them took.
    """

    race: Race
    comparing: PointStatistics
    measuring: PointStatistics
    n_calls: Array


class _RaceSchedule(NamedTuple):
    """The numbers of the batches with which the comparing and the measuring begin."""

    end_of_race: Array | int
    end_of_comparing: Array | int


# A loop has the signature of `jax.lax.fori_loop`.
_Loop = Callable[..., _RaceProgress]


def decide(engine: SwarmEngine, shortlists: Shortlist, n_draws: int, in_python: bool) -> RaceResult:
    """Spends `n_draws` on each of the `shortlists`, which has a row for each swarm.

    With `in_python`, the loop over batches runs in Python, so that the objective is called outside
    any compiled program.
    """
    n_batches = n_draws // FINAL_BATCH
    if in_python:
        return _decide(engine, shortlists, n_batches, _python_loop)
    if is_tracing():
        return _decide(engine, shortlists, n_batches, jax.lax.fori_loop)
    return engine.objective.run(_decide_compiled, engine, shortlists, n_batches)


def _decide(
    engine: SwarmEngine, shortlists: Shortlist, n_batches: Array | int, loop: _Loop
) -> RaceResult:
    n_swarms = len(shortlists.behind)
    end_of_race = n_batches // 2
    n_comparing = (n_batches - end_of_race) // _PARTS_OF_THE_REST
    schedule = _RaceSchedule(end_of_race, end_of_race + (n_comparing if n_swarms > 1 else 0))
    bare = engine.without_objective()

    def one_batch(batch: Array | int, progress: _RaceProgress) -> _RaceProgress:
        points, keys = _next_batch(bare, progress, batch, schedule)
        evaluation = engine.objective(points, match_sharding(keys, points), True)
        return match_sharding(
            _after_batch(bare, progress, batch, schedule, points, evaluation), progress
        )

    first = match_sharding(_begin(bare, shortlists), shortlists)
    return _result(bare, loop(0, n_batches, one_batch, first))


@memo.jit
@broadcasting
def _begin(engine: SwarmEngine, shortlists: Shortlist) -> _RaceProgress:
    setup = engine.setup

    def of_one(shortlist: Shortlist) -> _RaceProgress:
        entrants = shortlist.entrants(
            setup.box, shortlist.neighbours(setup.box), _ERRORS_INSIDE_IN_THE_RACE
        )
        race = Race.among(entrants, setup.n_limits, setup.cost_dtype)
        empty = PointStatistics.empty(setup.n_limits, (), setup.cost_dtype)
        return _RaceProgress(race, empty, empty, jnp.int32(0))

    return jax.vmap(of_one)(shortlists)


@memo.jit
@broadcasting
def _next_batch(
    engine: SwarmEngine, progress: _RaceProgress, batch: Array, schedule: _RaceSchedule
) -> tuple[Array, Array]:
    """Returns the points of all swarms as columns, and their keys."""
    stream = Stream.from_words(engine.key_words).fold(-1).fold(FINAL_DRAWS).fold(batch)
    is_racing = batch < schedule.end_of_race
    is_comparing = ~is_racing & (batch < schedule.end_of_comparing)

    def of_one(race: Race, swarm: Array) -> tuple[Array, Array]:
        points, numbers = race.next_batch(FINAL_BATCH)
        winner = race.entrants.points[:, race.order[:1]]
        keys = stream.fold(jnp.where(is_comparing, 0, swarm)).keys(FINAL_BATCH)
        numbers = jnp.where(is_racing, numbers, jnp.arange(FINAL_BATCH))
        return jnp.where(is_racing, points, winner), keys[numbers]

    swarms = jnp.arange(len(progress.n_calls), dtype=jnp.int32)
    points, keys = jax.vmap(of_one, out_axes=(1, 0))(progress.race, swarms)
    return points.reshape(len(points), -1), keys.reshape(-1)


@memo.jit
@broadcasting
def _after_batch(
    engine: SwarmEngine,
    progress: _RaceProgress,
    batch: Array,
    schedule: _RaceSchedule,
    points: Array,
    evaluation: Evaluation,
) -> _RaceProgress:
    """Adds the draws of a batch to the race, the comparing or the measuring, as is due."""
    setup = engine.setup
    is_racing = batch < schedule.end_of_race
    is_measuring = batch >= schedule.end_of_comparing
    everywhere = jnp.ones(FINAL_BATCH, bool)

    def of_one(
        of_swarm: _RaceProgress, points: Array, draws: Draws, is_called: Array
    ) -> _RaceProgress:
        race = jax.lax.cond(
            is_racing,
            lambda: of_swarm.race.after(points, draws, setup.n_equalities),
            lambda: of_swarm.race,
        )
        return _RaceProgress(
            race=race,
            comparing=of_swarm.comparing.merged(
                PointStatistics.of(draws, everywhere & ~is_racing & ~is_measuring)
            ),
            measuring=of_swarm.measuring.merged(
                PointStatistics.of(draws, everywhere & is_measuring)
            ),
            n_calls=of_swarm.n_calls + is_called.sum(dtype=jnp.int32),
        )

    def by_swarm(rows: Array) -> Array:
        shape = *rows.shape[:-1], len(progress.n_calls), FINAL_BATCH
        return jnp.moveaxis(rows.reshape(shape), -2, 0)

    draws = Draws.of(evaluation._replace(cost=evaluation.cost.astype(setup.cost_dtype)))
    is_called = jnp.ones_like(draws.has_cost) if evaluation.called is None else evaluation.called
    return jax.vmap(of_one)(progress, *jax.tree.map(by_swarm, (points, draws, is_called)))


@memo.jit
@broadcasting
def _result(engine: SwarmEngine, progress: _RaceProgress) -> RaceResult:
    """Returns each swarm's winner with its measured cost, and chooses among the swarms."""
    setup = engine.setup

    def of_winner(of_swarm: _RaceProgress) -> tuple[Array, PointStatistics]:
        """Returns the winner's point, and the statistics of all its draws."""
        winner = of_swarm.race.order[0]
        statistics = (
            of_swarm.race.statistics.at(winner)
            .merged(of_swarm.comparing)
            .merged(of_swarm.measuring)
        )
        return of_swarm.race.entrants.points[:, winner], statistics

    points, statistics = jax.vmap(of_winner, out_axes=(0, -1))(progress)
    violation = statistics.violation(_ERRORS_INSIDE, setup.n_equalities)
    measured = progress.measuring.cost
    # Where draws are few and often fail, the last of them may all have failed.
    has_mean = measured.n_draws > 0
    cost = jnp.where(has_mean, measured.mean, statistics.mean_cost)
    is_spared = (statistics.cost.n_draws == 0) & (statistics.n_draws > statistics.n_failed)
    cost = jnp.where(is_spared, spared_cost(cost.dtype), cost)
    error = jnp.where(measured.n_draws > 1, measured.error, jnp.nan)

    compared = jnp.where(progress.comparing.cost.n_draws > 0, progress.comparing.cost.mean, cost)
    fails_more = Failures.unknown(cost.dtype).are_excessive(statistics)
    best = Score(compared, jnp.where(fails_more, jnp.inf, violation)).argbest()
    score = Score(cost, None if setup.n_constraints is None else violation.astype(setup.box.dtype))
    n_failed = progress.race.statistics.n_failed.sum(1) + progress.comparing.n_failed
    return RaceResult(
        record=Record(points, score.cleaned()),
        standard_error=error,
        best=best,
        n_calls=progress.n_calls,
        n_failed=(n_failed + progress.measuring.n_failed).astype(jnp.int32),
    )


@memo.jit
def _decide_compiled(engine: SwarmEngine, shortlists: Shortlist, n_batches: Array) -> RaceResult:
    return _decide(engine, shortlists, n_batches, jax.lax.fori_loop)


def _python_loop(first: int, stop: int, body: Callable[[int, T], T], carry: T) -> T:
    for index in range(first, stop):
        carry = body(index, carry)
    return carry
