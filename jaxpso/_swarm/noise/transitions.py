"""What a noisy search takes up when a race, a descent or a stretch of exploring has ended."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.trees import select
from jaxpso._swarm.methods.operators import starts
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.handover import exploring_share, last_exploring_step, while_gaining
from jaxpso._swarm.noise.race import Race, Standing
from jaxpso._swarm.noise.shortlist import (
    FIRST_NEIGHBOUR,
    N_FINALISTS,
    N_GUESSES,
    Shortlist,
    best_apart,
    distances,
)
from jaxpso._swarm.noise.state import (
    FINE,
    INSIDE_SO_FAR,
    NARROW,
    Activity,
    Agenda,
    Search,
    Stage,
    Step,
    unmeasured,
)
from jaxpso._swarm.noise.tally import Draws

_ELSEWHERE = 0.35  # of the box: so far from the answer, a contest begins
_LONGER_FOR_FAILURES = 3  # a rate of failure takes more draws to see than a cost


def next_activity(search: Search, shortlist: Shortlist, step: Step) -> tuple[Search, Shortlist]:
    """A race follows the method's steps or a descent, and decides what comes after itself."""
    coming = step.number + 1
    exploring = search._replace(agenda=_exploring(search.agenda, coming, step))
    following = select(
        search.is_doing(Activity.MEASURE), exploring, _racing(search, shortlist, step)
    )
    if step.timetable.descends:
        following = select(search.is_doing(Activity.SAMPLE), _contesting(search, step), following)
    return select(
        search.is_doing(Activity.RACE), _after_race(search, shortlist, step), (following, shortlist)
    )


def _exploring(agenda: Agenda, first: Array, step: Step) -> Agenda:
    n_steps = step.timetable.between_races(first, is_exploring=True)
    if step.timetable.descends:
        n_steps = jnp.minimum(n_steps, last_exploring_step(agenda, step) - first)
    return agenda.doing(Activity.EXPLORE, first, n_steps)


def _racing(search: Search, shortlist: Shortlist, step: Step) -> Search:
    timetable = step.timetable
    agenda = search.agenda
    box = step.box
    explores = search.is_in(Stage.EXPLORING)
    neighbours = shortlist.neighbours(box)
    neighbours = jnp.where(
        explores & ~shortlist.overshoots, _newcomers(shortlist, neighbours, step), neighbours
    )
    entrants = shortlist.entrants(box, neighbours, INSIDE_SO_FAR)
    n_steps = timetable.race(agenda.until - agenda.began)
    n_steps *= jnp.where(shortlist.failures.are_local, _LONGER_FOR_FAILURES, 1)

    # Neighbours would only thin out the draws of a race between basins.
    place = np.arange(N_FINALISTS)
    is_of_basins = search.is_in(Stage.BY_RANKS) | search.is_in(Stage.CONTESTS)
    is_duel = is_of_basins & (agenda.n_contests > 0)
    is_left_out = (is_of_basins & (place >= FIRST_NEIGHBOUR)) | (is_duel & (place >= 2))
    if search.shape is not None:
        is_narrowed = explores & (search.shape.step < NARROW)
        is_away = distances(entrants.points, box.snap(search.shape.mean), box) > search.shape.step
        is_left_out |= is_narrowed & is_away
        # It takes many draws to see whether other points fail less often.
        is_unclear = (search.answer.tally.n_failed > 0) & ~shortlist.failures.are_local
        is_last = step.number + 1 >= last_exploring_step(agenda, step)
        is_long = is_of_basins & (agenda.exploring_share < times.WITH_MODERATE_NOISE)
        is_long |= is_unclear & (is_of_basins | (explores & is_last))
        n_steps = jnp.where(is_long, timetable.long_race(step.n_iter), n_steps)
        n_steps = jnp.where(is_duel, timetable.contests(step.n_iter).duel, n_steps)
    entrants = entrants._replace(runs=entrants.runs & ~is_left_out)
    tally = search.answer.tally
    return search._replace(
        agenda=agenda.doing(Activity.RACE, step.number + 1, n_steps),
        race=Race.among(entrants, len(tally.limits.mean), tally.n_draws.dtype),
    )


def _newcomers(shortlist: Shortlist, neighbours: Array, step: Step) -> Array:
    """The method's centre, two good points elsewhere, a random one, and two further guesses."""
    box = step.box
    swarm = step.swarm
    stream = step.context.stream
    bests = box.snap(swarm.best_position)
    radii = (0.1, 0.4) if box.unordered is None else (1.5, 1.5)
    elsewhere = bests[:, best_apart(bests, swarm.best_score, shortlist.favourite.point, radii, box)]
    random = box.snap(starts.uniform(box, 1, stream.fold(0)))
    guesses = jnp.full_like(elsewhere, jnp.nan)
    if step.guesses is not None and step.guesses.shape[1] > N_GUESSES:
        first = stream.fold(1).integers((), step.guesses.shape[1])
        guesses = jnp.asarray(step.guesses)[:, (first + np.arange(2)) % step.guesses.shape[1]]
    return jnp.hstack([neighbours[:, :1], elsewhere, random, guesses])


def _contesting(search: Search, step: Step) -> Search:
    """Begins a short descent from the best point of a sample that lies away from the answer."""
    assert search.refinement is not None
    box = step.box
    context = step.context
    scores = context.evaluation.score(search.answer.bound.dtype)
    (index,) = best_apart(context.candidates, scores, search.answer.point, (_ELSEWHERE,), box)
    best = columns(context.candidates, index)
    limits = Draws.of(context.evaluation).limits[:, index]
    shape = around(box.unsnap(best), NARROW, box)
    n_steps = step.timetable.contests(step.n_iter).descent
    return search._replace(
        agenda=search.agenda.doing(Activity.DESCEND, step.number + 1, n_steps),
        refinement=search.refinement.begun(best, _finite(limits), shape, step.timetable, box),
        answer=search.answer._replace(follows=jnp.bool_(False)),
    )


def _finite(limits: Array) -> Array:
    return jnp.nan_to_num(limits, nan=1.0, posinf=1.0)


def _after_race(search: Search, shortlist: Shortlist, step: Step) -> tuple[Search, Shortlist]:
    timetable = step.timetable
    race = search.race
    coming = step.number + 1
    standing = race.standing(timetable.n_equalities)
    shortlist = shortlist.after(race, standing, step.box)

    point = shortlist.survivors[:, :1]
    answer = search.answer
    is_same = (point == answer.point).all()
    new = unmeasured(point, len(answer.tally.limits.mean), answer.bound.dtype)
    answer = select(is_same, answer, new)

    agenda = search.agenda
    share = jnp.minimum(agenda.exploring_share, exploring_share(search, standing, step))
    least_noise = jnp.minimum(agenda.least_noise, race.tally.cost.deviation[standing.winner])
    agenda = agenda._replace(least_noise=least_noise)
    explores = search.is_in(Stage.EXPLORING)
    agenda = agenda._replace(exploring_share=jnp.where(explores, share, agenda.exploring_share))
    if timetable.is_default:
        agenda = while_gaining(agenda, race, standing, step)
    measuring = agenda.doing(Activity.MEASURE, coming, timetable.measuring)
    exploring = search._replace(agenda=measuring, answer=answer)
    if not timetable.descends:
        return exploring, shortlist
    descending = _descending(search._replace(agenda=agenda, answer=answer), standing, step)
    goes_on = explores & (coming + 1 < last_exploring_step(agenda, step))
    return select(goes_on, exploring, descending), shortlist


def _descending(search: Search, standing: Standing, step: Step) -> Search:
    """What follows a race once the exploring has ended: a descent, or the sample of a contest."""
    assert search.refinement is not None and search.shape is not None
    timetable = step.timetable
    box = step.box
    agenda = search.agenda
    race = search.race
    refinement = search.refinement
    coming = step.number + 1
    winner = standing.winner
    has_explored = search.is_in(Stage.EXPLORING)
    is_early = timetable.is_early(coming, step.n_iter)

    n_contests = jnp.where(is_early, timetable.contests(step.n_iter).n_contests, 0)
    n_contests = jnp.where(has_explored, n_contests, agenda.n_contests).astype(jnp.int32)
    contests = ~has_explored & (n_contests > 0)
    stage = jnp.select(
        [has_explored, contests], [int(Stage.BY_RANKS), int(Stage.CONTESTS)], int(Stage.BY_COSTS)
    )
    n_steps = jnp.select(
        [has_explored, contests],
        [timetable.by_ranks(coming, step.n_iter), 1],
        timetable.between_races(coming, is_exploring=False),
    )
    activity = jnp.where(contests, int(Activity.SAMPLE), int(Activity.DESCEND))
    agenda = agenda.doing(activity, coming, n_steps)._replace(
        stage=stage.astype(jnp.int32), n_contests=n_contests - contests
    )

    shape = select(~has_explored & (winner == 0), refinement.descent.gaussian, search.shape)
    width = jnp.where(agenda.exploring_share <= times.WITH_MODERATE_NOISE, NARROW, FINE)
    shape = select(has_explored & ~is_early, around(shape.mean, width, box), shape)
    # The favourite is mostly near x0. A better point far from it may lie in a long, slow valley.
    first = jnp.where(
        has_explored & is_early & timetable.is_local & race.entrants.runs[0], 0, winner
    )
    if refinement.lagrangian is not None:
        n_constraints = len(refinement.lagrangian.levels)
        noise = race.usual_noise()[:n_constraints]
        refinement = refinement._replace(
            lagrangian=refinement.lagrangian._replace(noise_in_a_race=noise)
        )
    begun = refinement.begun(
        columns(race.entrants.points, first),
        race.tally.limits.mean[:, first],
        shape,
        timetable,
        box,
    )
    # A descent by costs has gathered too much to be given up for a point that it knows to be near.
    goes_on = search.is_in(Stage.BY_COSTS) & (race.entrants.caution[winner] > 1)
    # If the noise is slight, the method has found a point that a descent may well not improve.
    is_trusted = ~goes_on & (agenda.exploring_share <= times.WITH_MODERATE_NOISE)
    has_won = ~has_explored & (winner == 0)
    return search._replace(
        agenda=agenda,
        answer=search.answer._replace(follows=~contests & (is_trusted | has_won)),
        refinement=select(goes_on, refinement, begun),
        shape=shape,
    )
