"""Chooses the next activity of a noisy search when the present one has ended.

    exploring, or a descent  ->  a race
    a race                   ->  measuring its winner, a descent, or the sample of a restart
    measuring                ->  exploring
    a sample                 ->  a descent from its best point

The activity is a traced value, so every successor is worked out, and one of them is selected.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.trees import select
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.operators import starts
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise import handover
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.handover import last_exploring_step
from jaxpso._swarm.noise.race import Race
from jaxpso._swarm.noise.shortlist import (
    ANOTHER_CHOICE,
    FIRST_NEIGHBOUR,
    N_FINALISTS,
    N_GUESSES,
    Shortlist,
    best_apart,
    distances,
)
from jaxpso._swarm.noise.state import (
    ERRORS_INSIDE_SO_FAR,
    FINE,
    NARROW,
    Activity,
    Agenda,
    EvaluatedStep,
    NoisyPhase,
    NoisyState,
    unmeasured,
)
from jaxpso._swarm.noise.statistics import Draws

# A restart begins at least this share of the box from the answer, to be in another basin.
_RESTART_DISTANCE = 0.35
# While the method explores, a race gets two of its personal bests that lie these shares of the box
# from the favourite and from each other.
_RADII_OF_NEWCOMERS = 0.1, 0.4
# Once failures are known to be local, a race is this many times as long, since a rate of failure
# takes more draws to see than a cost does.
_LONGER_FOR_FAILURES = 3


def next_activity(
    search: NoisyState, shortlist: Shortlist, step: EvaluatedStep
) -> tuple[NoisyState, Shortlist]:
    """Returns the search with its next activity begun. Only a race changes the shortlist."""
    coming = step.number + 1
    exploring = search._replace(agenda=_exploring(search.agenda, coming, step))
    following = select(
        search.is_doing(Activity.MEASURE), exploring, _racing(search, shortlist, step)
    )
    if step.timetable.descends:
        following = select(search.is_doing(Activity.SAMPLE), _restarting(search, step), following)
    return select(
        search.is_doing(Activity.RACE), _after_race(search, shortlist, step), (following, shortlist)
    )


def _exploring(agenda: Agenda, first: Array, step: EvaluatedStep) -> Agenda:
    """Returns the agenda for exploring from the step `first` up to the next race."""
    n_steps = step.timetable.steps_between_races(first, is_exploring=True)
    if step.timetable.descends:
        n_steps = jnp.minimum(n_steps, last_exploring_step(agenda, step) - first)
    return agenda.doing(Activity.EXPLORE, first, n_steps)


def _racing(search: NoisyState, shortlist: Shortlist, step: EvaluatedStep) -> NoisyState:
    """Begins the next race."""
    neighbours = shortlist.neighbours(step.box)
    wants_newcomers = search.is_in(NoisyPhase.EXPLORING) & ~shortlist.overshoots
    neighbours = jnp.where(
        wants_newcomers, _newcomers(search, shortlist, neighbours, step), neighbours
    )
    entrants = shortlist.entrants(step.box, neighbours, ERRORS_INSIDE_SO_FAR)
    entrants = entrants._replace(runs=entrants.runs & ~_left_out(search, entrants.points, step))

    n_steps = _length_of_race(search, shortlist, step)
    statistics = search.answer.statistics
    return search._replace(
        agenda=search.agenda.doing(Activity.RACE, step.number + 1, n_steps),
        race=Race.among(entrants, len(statistics.limits.mean), statistics.n_draws.dtype),
    )


def _compares_basins(search: NoisyState) -> Array:
    """Returns whether the next race compares the ends of descents in different basins."""
    return search.is_in(NoisyPhase.BY_RANKS) | search.is_in(NoisyPhase.RESTARTS)


def _is_head_to_head(search: NoisyState) -> Array:
    """Returns whether the next race has only the end of a descent and the last winner.

    That suffices while more restarts will follow.
    """
    return _compares_basins(search) & (search.agenda.n_contests > 0)


def _left_out(search: NoisyState, points: Array, step: EvaluatedStep) -> Array:
    """Returns which finalists would only thin out the draws of the next race."""
    place = np.arange(N_FINALISTS)
    is_left_out = _compares_basins(search) & (place >= FIRST_NEIGHBOUR)
    # The first two places hold the favourite and the last winner.
    is_left_out |= _is_head_to_head(search) & (place >= 2)
    if search.shape is None:
        return is_left_out
    # The first sample may have shown that only the surroundings of x0 are of any use.
    is_narrowed = search.is_in(NoisyPhase.EXPLORING) & (search.shape.step < NARROW)
    is_away = distances(points, step.box.snap(search.shape.mean), step.box) > search.shape.step
    return is_left_out | (is_narrowed & is_away)


def _length_of_race(search: NoisyState, shortlist: Shortlist, step: EvaluatedStep) -> Array:
    """Returns the planned steps of the next race."""
    timetable = step.timetable
    agenda = search.agenda
    n_steps = timetable.race_steps(agenda.until - agenda.began)
    n_steps *= jnp.where(shortlist.failures.are_local, _LONGER_FOR_FAILURES, 1)
    if not timetable.descends:
        return n_steps

    # It takes many draws to see whether other points fail less often than the answer does.
    may_fail_less = (search.answer.statistics.n_failed > 0) & ~shortlist.failures.are_local
    is_last = step.number + 1 >= last_exploring_step(agenda, step)
    is_long = may_fail_less & is_last & ~search.is_in(NoisyPhase.BY_COSTS)
    is_long |= _compares_basins(search) & (agenda.exploring_share < times.WITH_MODERATE_NOISE)
    n_steps = jnp.where(is_long, timetable.long_race_steps(step.n_iter), n_steps)
    return jnp.where(_is_head_to_head(search), timetable.restarts(step.n_iter).race_steps, n_steps)


def _newcomers(
    search: NoisyState, shortlist: Shortlist, neighbours: Array, step: EvaluatedStep
) -> Array:
    """Returns the points that take the neighbours' places while the method explores.

    They are the first neighbour, which is usually the method's centre, two good points elsewhere, a
    random one, and two further guesses. If the answer fails at times, random points take the place
    of those guesses. They may show a region in which nothing fails.
    """
    box = step.box
    swarm = step.swarm
    stream = step.context.stream
    bests = box.snap(swarm.best_position)
    radii = _RADII_OF_NEWCOMERS if box.unordered is None else (ANOTHER_CHOICE, ANOTHER_CHOICE)
    elsewhere = bests[:, best_apart(bests, swarm.best_score, shortlist.favourite.point, radii, box)]
    random = box.snap(starts.uniform(box, 3, stream.fold(0)))
    guesses = jnp.full_like(elsewhere, jnp.nan)
    if step.guesses is not None and step.guesses.shape[1] > N_GUESSES:
        first = stream.fold(1).integers((), step.guesses.shape[1])
        guesses = jnp.asarray(step.guesses)[:, (first + np.arange(2)) % step.guesses.shape[1]]
    last = jnp.where(search.answer.statistics.n_failed > 0, random[:, 1:], guesses)
    return jnp.hstack([neighbours[:, :1], elsewhere, random[:, :1], last])


def _restarting(search: NoisyState, step: EvaluatedStep) -> NoisyState:
    """Begins a short descent from the best point of a sample that lies away from the answer."""
    assert search.refinement is not None
    box = step.box
    context = step.context
    scores = context.evaluation.score(search.answer.bound.dtype)
    (index,) = best_apart(
        context.candidates, scores, search.answer.point, (_RESTART_DISTANCE,), box
    )
    best = columns(context.candidates, index)
    # If every point has failed, any violation will do to say that this one is not feasible.
    limits = jnp.nan_to_num(Draws.of(context.evaluation).limits[:, index], nan=1.0, posinf=1.0)
    shape = around(box.unsnap(best), NARROW, box)
    n_steps = step.timetable.restarts(step.n_iter).descent_steps
    return search._replace(
        agenda=search.agenda.doing(Activity.DESCEND, step.number + 1, n_steps),
        refinement=search.refinement.begun(best, limits, shape, step.timetable, box),
        answer=search.answer._replace(follows=jnp.bool_(False)),
    )


def _after_race(
    search: NoisyState, shortlist: Shortlist, step: EvaluatedStep
) -> tuple[NoisyState, Shortlist]:
    """Makes the winner the answer. It is then measured, or a descent or a restart follows."""
    timetable = step.timetable
    coming = step.number + 1
    standing = search.race.standing(timetable.n_equalities)
    shortlist = shortlist.after(search.race, standing, step.box)
    agenda = handover.after_race(search, standing, step)

    winner = shortlist.survivors[:, :1]
    answer = search.answer
    new = unmeasured(winner, len(answer.statistics.limits.mean), answer.bound.dtype)
    search = search._replace(
        agenda=agenda, answer=select((winner == answer.point).all(), answer, new)
    )
    measuring = search._replace(
        agenda=agenda.doing(Activity.MEASURE, coming, timetable.measuring_steps)
    )
    if not timetable.descends:
        return measuring, shortlist
    explores_on = search.is_in(NoisyPhase.EXPLORING) & (
        coming + 1 < last_exploring_step(agenda, step)
    )
    return select(explores_on, measuring, _descending(search, standing.winner, step)), shortlist


def _descending(search: NoisyState, winner: Array, step: EvaluatedStep) -> NoisyState:
    """Begins a descent, or the sample of a restart, after a race once exploring has ended."""
    assert search.refinement is not None
    race = search.race
    has_explored = search.is_in(NoisyPhase.EXPLORING)
    is_early = step.timetable.is_early(step.number + 1, step.n_iter)
    agenda = _agenda_of_descents(search, is_early, step)
    shape = _next_shape(search, winner, is_early, step)

    # The favourite is mostly near x0. A better point far from it may lie in a long, slow valley.
    stays_near = has_explored & is_early & step.timetable.is_local & race.entrants.runs[0]
    first = jnp.where(stays_near, 0, winner)
    refinement = search.refinement.with_noise(race.usual_noise())
    point = columns(race.entrants.points, first)
    begun = refinement.begun(
        point, race.statistics.limits.mean[:, first], shape, step.timetable, step.box
    )

    # A descent by costs has gathered too much to be given up for a point that it knows to be near.
    goes_on = search.is_in(NoisyPhase.BY_COSTS) & race.entrants.is_near[winner]
    # If the noise is slight, the method has found a point that a descent may well not improve.
    is_trusted = ~goes_on & (agenda.exploring_share <= times.WITH_MODERATE_NOISE)
    has_won = ~has_explored & (winner == 0)
    follows = (agenda.activity == int(Activity.DESCEND)) & (is_trusted | has_won)
    return search._replace(
        agenda=agenda,
        answer=search.answer._replace(follows=follows),
        refinement=select(goes_on, refinement, begun),
        shape=shape,
    )


def _agenda_of_descents(search: NoisyState, is_early: Array, step: EvaluatedStep) -> Agenda:
    """Returns the next phase: the descent by ranks, each restart, then the descent by costs."""
    timetable = step.timetable
    coming = step.number + 1
    before = search.agenda

    def entering(
        phase: NoisyPhase, activity: Activity, n_steps: Array | int, n_restarts: Array
    ) -> Agenda:
        agenda = before.doing(activity, coming, n_steps)
        return agenda._replace(stage=jnp.int32(phase), n_contests=n_restarts.astype(jnp.int32))

    planned = jnp.where(is_early, timetable.restarts(step.n_iter).n_restarts, 0)
    n_steps = timetable.steps_by_ranks(coming, step.n_iter)
    by_ranks = entering(NoisyPhase.BY_RANKS, Activity.DESCEND, n_steps, planned)
    restart = entering(NoisyPhase.RESTARTS, Activity.SAMPLE, 1, before.n_contests - 1)
    n_steps = timetable.steps_between_races(coming, is_exploring=False)
    by_costs = entering(NoisyPhase.BY_COSTS, Activity.DESCEND, n_steps, before.n_contests)
    return select(
        search.is_in(NoisyPhase.EXPLORING),
        by_ranks,
        select(before.n_contests > 0, restart, by_costs),
    )


def _next_shape(
    search: NoisyState, winner: Array, is_early: Array, step: EvaluatedStep
) -> Gaussian:
    """Returns the Gaussian for the next descent, which is that of the descent that has won.

    After long exploring, the first descent starts narrow.
    """
    assert search.refinement is not None and search.shape is not None
    has_explored = search.is_in(NoisyPhase.EXPLORING)
    shape = select(~has_explored & (winner == 0), search.refinement.descent.gaussian, search.shape)
    if not step.timetable.is_local:  # A wide step would blur the mean for long.
        shape = shape._replace(
            step=jnp.where(has_explored, shape.step, jnp.minimum(shape.step, NARROW))
        )
    width = jnp.where(search.agenda.exploring_share <= times.WITH_MODERATE_NOISE, NARROW, FINE)
    return select(has_explored & ~is_early, around(shape.mean, width, step.box), shape)
