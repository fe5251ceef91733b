"""What each step of a noisy search is spent on, and the answer that the search has so far.

Every step evaluates the same number of points. While the search explores, they are the method's
particles. In any other step the method rests, and they are the `points` of `Search`.

The answer is the winner of the last race, or the estimate of the descent that has begun there. Its
cost is a mean of draws that had no part in choosing it.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import only_if
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.methods.swarm import Context, Swarm, columns
from jaxpso._swarm.noise import ladder
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import Moment, around
from jaxpso._swarm.noise.race import Race, Standing
from jaxpso._swarm.noise.refinement import Refinement, anchored
from jaxpso._swarm.noise.shortlist import (
    FIRST_NEIGHBOUR,
    N_FINALISTS,
    Favourite,
    Shortlist,
    best_apart,
    distances,
)
from jaxpso._swarm.noise.sizes import median
from jaxpso._swarm.noise.tally import Draws, Sample, Tally, student
from jaxpso._swarm.noise.timetable import Timetable

# The first steps of a descent, as fractions of the box.
_WIDE = 0.2  # it sees the funnel of a rugged cost
_NARROW = 0.05  # it stays near a guess, or near a sample's best point
_FINE = 0.002  # it stays in the basin that a search has found
_ELSEWHERE = 0.35  # from the answer, where a contest begins

# The noise of a difference between finalists, over the usual size of such differences.
_NOISE_THAT_MATTERS = 0.25
_MODERATE_NOISE = 0.02
_CLEAR_GAIN = 10  # times the noise, between two races
_SURPRISE = 20  # times the least noise of any race

_INSIDE_SO_FAR = -2  # standard errors: a descent goes on unless its estimate is surely infeasible
_LONGER_FOR_FAILURES = 3  # a rate of failure takes more draws to see than a cost
_LONGER_IF_UNDECIDED = 4  # times the planned steps of a race, at most
_RECENCY = 10  # the tally of an answer that moves spans about the last tenth of its draws


class Activity(enum.IntEnum):
    """What a step is spent on."""

    EXPLORE = 0
    RACE = 1
    MEASURE = 2
    SAMPLE = 3
    DESCEND = 4


class Stage(enum.IntEnum):
    """The parts of the run, as `timetable` lists them."""

    EXPLORING = 0
    BY_RANKS = 1
    CONTESTS = 2
    BY_COSTS = 3


class Agenda(NamedTuple):
    stage: Array
    activity: Array
    began: Array  # the first step of the activity
    until: Array  # the first step after it
    exploring_share: Array  # of the run; it falls if a race shows noise
    n_contests: Array  # that are still to come
    least_noise: Array  # that the winner of any race has shown

    def doing(self, activity: Any, step: Array, n_steps: Any) -> "Agenda":
        until = step + jnp.clip(n_steps, 1, 2**30).astype(jnp.int32)
        return self._replace(activity=jnp.int32(activity), began=step, until=until)


class Answer(NamedTuple):
    point: Array  # a column, as the objective gets it
    tally: Tally
    follows: Array  # whether it moves on with the descent
    bound: Array  # the lowest cost that its true mean has surely been below


class Search(NamedTuple):
    agenda: Agenda
    points: Array  # of the next step, unless that explores
    luckiest: Record  # the method's own record
    progress: Array  # of the method, from 0 to 1; it stands still while the method rests
    answer: Answer
    race: Race
    refinement: Refinement | None
    shape: Gaussian | None  # of the next descent from the answer

    def is_doing(self, activity: Activity) -> Array:
        return self.agenda.activity == int(activity)

    def is_in(self, stage: Stage) -> Array:
        return self.agenda.stage == int(stage)


class Step(NamedTuple):
    """A step that has just been evaluated, and the run that it belongs to."""

    number: Array
    n_iter: Array
    timetable: Timetable
    context: Context  # with the `candidates` and the `evaluation` of the whole step
    swarm: Swarm
    guesses: Array | None

    @property
    def box(self) -> Box:
        return self.context.box


def begin(
    timetable: Timetable,
    box: Box,
    record: Record,
    n_constraints: int | None,
    first_race: int,
    stream: Stream,
) -> Search:
    dtype = record.score.cost.dtype
    point = record.position[:, None]
    n_limits = (n_constraints or 0) + timetable.n_equalities
    zero = jnp.int32(0)
    share = timetable.exploring_share if timetable.descends else times.NEVER
    refinement = shape = None
    if timetable.descends:
        refinement = Refinement.unstarted(timetable, box, n_constraints, dtype, stream)
        shape = around(box.unsnap(point), _NARROW if box.x0 is not None else _WIDE, box)
    shortlist = Shortlist.of(point, point, dtype)
    entrants = shortlist.entrants(box, shortlist.neighbours(box), _INSIDE_SO_FAR)
    return Search(
        agenda=Agenda(
            zero,
            zero,
            zero,
            jnp.int32(first_race),
            jnp.float32(share),
            zero,
            jnp.full((), jnp.inf, dtype),
        ),
        points=jnp.tile(point, (1, timetable.step_size)),
        luckiest=record,
        progress=jnp.zeros((), box.dtype),
        answer=_unmeasured(point, n_limits, dtype),
        race=Race.among(entrants, n_limits, dtype),
        refinement=refinement,
        shape=shape,
    )


def _unmeasured(point: Array, n_limits: int, dtype: Any) -> Answer:
    tally = Tally.empty(n_limits, (), dtype)
    return Answer(point, tally, jnp.bool_(False), jnp.full((), jnp.inf, dtype))


def key_numbers(search: Search, timetable: Timetable) -> Array:
    """For the candidates of a step. Those that are compared with each other share a number."""
    size = timetable.step_size
    pairs = timetable.pairs
    of_descent = np.pad(pairs.groups(pairs.n_groups), (0, size - timetable.n_descending))
    _, of_race = search.race.next_batch(size)
    activities = Activity.RACE, Activity.DESCEND, Activity.SAMPLE
    own = jnp.arange(size, dtype=jnp.int32)
    return jnp.select(list(map(search.is_doing, activities)), [of_race, of_descent, 0 * own], own)


def keeps_its_key(search: Search, timetable: Timetable) -> Array:
    """Whether the method sees one draw of the noise throughout, and so a cost without noise.

    Its minimum would be that draw's own. So once the noise matters, every point gets a new key.
    """
    return search.is_doing(Activity.EXPLORE) & (search.agenda.exploring_share > 0)


def after(search: Search, shortlist: Shortlist, step: Step) -> tuple[Search, Shortlist]:
    """Takes in the draws of a step, and prepares the next."""
    timetable = step.timetable
    context = step.context
    draws = Draws.of(context.evaluation)

    def raced() -> Race:
        return search.race.after(context.candidates, draws, timetable.n_equalities)

    search = search._replace(race=only_if(search.is_doing(Activity.RACE), raced, search.race))
    if timetable.descends:
        search = _descended(search, shortlist, step)
    search = search._replace(
        answer=_measured(search, draws, step), progress=_progress(search, step)
    )
    shortlist = shortlist._replace(favourite=_favourite(search, step))

    def next_activity() -> tuple[Search, Shortlist]:
        return _next_activity(search, shortlist, step)

    agenda = search.agenda
    is_drawn_out = search.is_doing(Activity.RACE) & search.race.is_undecided()
    n_steps = (agenda.until - agenda.began) * jnp.where(is_drawn_out, _LONGER_IF_UNDECIDED, 1)
    has_ended = step.number + 1 - agenda.began >= n_steps
    search, shortlist = only_if(has_ended, next_activity, (search, shortlist))
    return _with_points(search, step), shortlist


def record_of(answer: Answer, before: Record, n_equalities: int) -> Record:
    """A new answer takes the place of the one `before` as soon as it has been drawn."""
    tally = answer.tally
    violation = None
    if before.score.violation is not None:
        violation = tally.violation(0, n_equalities).astype(before.score.violation.dtype)
    record = Record(answer.point[:, 0], Score(tally.mean_cost, violation))
    is_first = (before.score.cost == jnp.inf) & (tally.n_draws > 0)
    return select((tally.cost.count > 0) | is_first, record, before)


def _progress(search: Search, step: Step) -> Array:
    """What is left of the method's run is spread evenly over the steps that are left for it."""
    timetable = step.timetable
    share = times.BEFORE_A_POLISH if timetable.descends and not timetable.is_default else 1
    n_left = jnp.maximum(share * step.n_iter - 1 - step.number, 1)
    return search.progress + search.is_doing(Activity.EXPLORE) * (1 - search.progress) / n_left


def _descended(search: Search, shortlist: Shortlist, step: Step) -> Search:
    assert search.refinement is not None
    refinement = search.refinement
    agenda = search.agenda
    done = (step.number - agenda.began) / (agenda.until - agenda.began)
    moment = Moment(cooling=jnp.clip(2 * done - 1, 0, 1), by_costs=search.is_in(Stage.BY_COSTS))
    n_checks = step.timetable.n_checks(step.n_iter)

    def learned() -> Refinement:
        usual = shortlist.failures.usual_rate
        return refinement.learned(step.context, step.timetable, moment, n_checks, usual)

    return search._replace(
        refinement=only_if(search.is_doing(Activity.DESCEND), learned, refinement)
    )


def _measured(search: Search, draws: Draws, step: Step) -> Answer:
    """The answer with the draws that this step has made of it.

    The first answer is the first candidate. It is seldom good, but no luck has chosen it.
    """
    timetable = step.timetable
    answer = search.answer
    column = np.arange(timetable.step_size)
    is_first = step.number == 0
    descends = search.is_doing(Activity.DESCEND)
    is_own = search.is_doing(Activity.MEASURE) | (is_first & (column == 0))
    is_own |= descends & (column == timetable.n_descending - 1)
    point = jnp.where(is_first, step.context.candidates[:, :1], answer.point)

    moves = descends & answer.follows
    tally = select(moves, _faded(answer.tally), answer.tally).merged(Tally.of(draws, is_own))
    if search.refinement is not None:
        refinement = search.refinement
        point = jnp.where(moves, refinement.nearest, point)
        # What has no noise is known exactly for the point that the descent has come to.
        exact = Sample(tally.limits.count, refinement.nearest_limits, 0 * tally.limits.deviation)
        is_exact = moves & refinement.is_exact(timetable.n_equalities)
        tally = tally._replace(limits=select(is_exact, exact, tally.limits))

    bound = tally.cost.mean + student(3, tally.n_draws) * tally.cost.error
    is_sure = tally.n_draws - tally.n_failed >= times.DRAWS_FOR_A_TARGET
    bound = jnp.where(is_sure & (tally.cost.count > 0), bound, jnp.inf)
    return Answer(point, tally, answer.follows, jnp.minimum(answer.bound, bound))


def _faded(tally: Tally) -> Tally:
    """With less weight for the draws so far, so that only one in `_RECENCY` adds to the count."""

    def faded(sample: Sample) -> Sample:
        return sample._replace(count=jnp.maximum(sample.count - 1 + 1 / _RECENCY, 0))

    return tally._replace(cost=faded(tally.cost), limits=faded(tally.limits))


def _favourite(search: Search, step: Step) -> Favourite:
    """While the method explores, that is its luckiest point, and the way leads to its centre."""
    box = step.box
    swarm = step.swarm
    point = search.luckiest.position[:, None]
    is_better_half = swarm.best_score.cost <= swarm.best_score.cost.mean(
        where=swarm.best_score.cost < jnp.inf
    )
    centre = swarm.best_position.mean(1, keepdims=True, where=is_better_half)
    way = jnp.nan_to_num(centre - box.unsnap(point))
    of_method = Favourite.unrefined(point, way, search.answer.bound.dtype)
    if search.refinement is None:
        return of_method
    return select(search.is_in(Stage.EXPLORING), of_method, search.refinement.favourite(box))


def _next_activity(search: Search, shortlist: Shortlist, step: Step) -> tuple[Search, Shortlist]:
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
        n_steps = jnp.minimum(n_steps, _last_exploring_step(agenda, step) - first)
    return agenda.doing(Activity.EXPLORE, first, n_steps)


def _last_exploring_step(agenda: Agenda, step: Step) -> Array:
    share = agenda.exploring_share if step.timetable.is_default else times.BEFORE_A_POLISH
    return jnp.floor(share * step.n_iter)


def _racing(search: Search, shortlist: Shortlist, step: Step) -> Search:
    timetable = step.timetable
    agenda = search.agenda
    box = step.box
    explores = search.is_in(Stage.EXPLORING)
    neighbours = shortlist.neighbours(box)
    neighbours = jnp.where(explores, _newcomers(shortlist, neighbours, step), neighbours)
    entrants = shortlist.entrants(box, neighbours, _INSIDE_SO_FAR)
    n_steps = timetable.race(agenda.until - agenda.began)
    n_steps *= jnp.where(shortlist.failures.are_local, _LONGER_FOR_FAILURES, 1)

    # Neighbours would only thin out the draws of a race between basins.
    place = np.arange(N_FINALISTS)
    is_of_basins = search.is_in(Stage.BY_RANKS) | search.is_in(Stage.CONTESTS)
    is_duel = is_of_basins & (agenda.n_contests > 0)
    is_left_out = (is_of_basins & (place >= FIRST_NEIGHBOUR)) | (is_duel & (place >= 2))
    if search.shape is not None:
        is_narrowed = explores & (search.shape.step < _NARROW)
        is_away = distances(entrants.points, box.snap(search.shape.mean), box) > search.shape.step
        is_left_out |= is_narrowed & is_away
        # It takes many draws to see whether other points fail less often.
        is_unclear = (search.answer.tally.n_failed > 0) & ~shortlist.failures.are_local
        is_last = step.number + 1 >= _last_exploring_step(agenda, step)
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
    """The method's centre, two good points elsewhere, a random one, and two of the guesses."""
    box = step.box
    swarm = step.swarm
    stream = step.context.stream
    bests = box.snap(swarm.best_position)
    radii = (0.1, 0.4) if box.unordered is None else (1.5, 1.5)
    elsewhere = bests[:, best_apart(bests, swarm.best_score, shortlist.favourite.point, radii, box)]
    random = box.snap(starts.uniform(box, 1, stream.fold(0)))
    guesses = jnp.full_like(elsewhere, jnp.nan)
    if step.guesses is not None:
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
    shape = around(box.unsnap(best), _NARROW, box)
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
    new = _unmeasured(point, len(answer.tally.limits.mean), answer.bound.dtype)
    answer = select(is_same, answer, new)

    agenda = search.agenda
    share = jnp.minimum(agenda.exploring_share, _exploring_share(search, standing, step))
    least_noise = jnp.minimum(agenda.least_noise, race.tally.cost.deviation[standing.winner])
    agenda = agenda._replace(least_noise=least_noise)
    explores = search.is_in(Stage.EXPLORING)
    agenda = agenda._replace(exploring_share=jnp.where(explores, share, agenda.exploring_share))
    if timetable.is_default:
        agenda = _while_gaining(agenda, race, standing, step)
    measuring = agenda.doing(Activity.MEASURE, coming, timetable.measuring)
    exploring = search._replace(agenda=measuring, answer=answer)
    if not timetable.descends:
        return exploring, shortlist
    descending = _descending(search._replace(agenda=agenda, answer=answer), standing, step)
    goes_on = explores & (coming + 1 < _last_exploring_step(agenda, step))
    return select(goes_on, exploring, descending), shortlist


def _while_gaining(agenda: Agenda, race: Race, standing: Standing, step: Step) -> Agenda:
    """The method keeps the end of the run if it still gains far more than the noise could hide."""
    gaps = Sample(*(rows[1, standing.winner] for rows in race.gaps))
    is_gaining = (gaps.count > 1) & (gaps.mean > _CLEAR_GAIN * gaps.deviation)
    is_due = step.number + 2 >= _last_exploring_step(agenda, step)
    is_slight = (agenda.exploring_share > times.WITH_MODERATE_NOISE) & (agenda.exploring_share < 1)
    share = jnp.where(is_due & is_slight & is_gaining, 1.5, agenda.exploring_share)
    return agenda._replace(exploring_share=share)


def _exploring_share(search: Search, standing: Standing, step: Step) -> Array:
    """How much of the run the default should explore, by how much noise the race has shown."""
    race = search.race
    winner = standing.winner
    tally = race.tally
    points = race.entrants.points
    is_apart = distances(points, columns(points, winner), step.box) > _NARROW
    counts = is_apart & (race.gaps.count[:, winner] >= 2)

    gaps = jnp.abs(race.gaps.mean[:, winner])
    usual_gap = median(gaps, counts)
    noise = race.gaps.deviation[:, winner] / jnp.maximum(gaps, usual_gap)
    noise = jnp.where(counts & (noise > 0), noise, 0).max()

    # A rare loss hits all finalists that share its key, so it shows only in their own draws.
    loudest = jnp.maximum(tally.cost.deviation[winner], search.answer.tally.cost.deviation)
    is_surprise = loudest > jnp.maximum(_SURPRISE * search.agenda.least_noise, usual_gap)

    limits = tally.limits
    is_in_doubt = jnp.abs(limits.mean[:, winner]) < 5 * race.usual_noise()
    fails_at_times = tally.n_failed[winner] > 0
    is_moderate = (noise > _MODERATE_NOISE) | is_in_doubt.any() | fails_at_times
    changes = median(jnp.abs(limits.mean - limits.mean[:, winner, None]), counts[None])
    blurs_a_limit = is_in_doubt & (race.usual_noise() > _NOISE_THAT_MATTERS * changes)
    matters = (noise > _NOISE_THAT_MATTERS) | blurs_a_limit.any() | is_surprise
    share = jnp.where(is_moderate, step.timetable.with_moderate_noise(step.n_iter), times.NEVER)
    return jnp.where(matters, 0, share).astype(jnp.float32)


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
    width = jnp.where(agenda.exploring_share <= times.WITH_MODERATE_NOISE, _NARROW, _FINE)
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


def _with_points(search: Search, step: Step) -> Search:
    timetable = step.timetable
    box = step.box
    stream = step.context.stream
    answer = search.answer
    of_race, _ = search.race.next_batch(timetable.step_size)
    search = search._replace(
        points=jnp.where(search.is_doing(Activity.RACE), of_race, answer.point)
    )
    if search.refinement is None:
        return search
    before = search.refinement

    def drawn() -> tuple[Refinement, Array]:
        refinement = before._replace(descent=before.descent.sampled(stream.fold(2)))
        measured = jnp.where(answer.follows, refinement.average(box), answer.point)
        points = refinement.points(measured, timetable, box)
        sample = _sample(answer.point, timetable.step_size, box, stream.fold(3))
        return refinement, jnp.where(search.is_doing(Activity.SAMPLE), sample, points)

    is_due = search.is_doing(Activity.DESCEND) | search.is_doing(Activity.SAMPLE)
    refinement, points = only_if(is_due, drawn, (before, search.points))
    return search._replace(refinement=refinement, points=points)


def _sample(answer: Array, size: int, box: Box, stream: Stream) -> Array:
    """Uniform points. If there are choices or orders, most vary only those of the answer."""
    sample = starts.uniform(box, size, stream.fold(0))
    if box.unordered is not None:
        centre = box.unsnap(answer)
        copies = jnp.broadcast_to(centre, sample.shape)
        varied = anchored(copies, discrete.follow(copies, centre, box, stream.fold(1)), box)
        sample = jnp.where(np.arange(size) % 4 == 0, sample, varied)
    return box.snap(sample)


def with_first_sample(search: Search, step: Step) -> Search:
    """If most of the region around x0 has said nothing, a narrow descent from x0 is to follow."""
    box = step.box
    context = step.context
    costs = context.evaluation.score(box.dtype).cost
    useful = ladder.useful_width(box.unsnap(context.candidates), costs, box)
    is_narrowed = (step.number == 0) & (5 * useful < _NARROW)
    narrowed = around(box.unsnap(context.candidates[:, :1]), useful, box)
    share = jnp.where(is_narrowed, 0, search.agenda.exploring_share)
    return search._replace(
        agenda=search.agenda._replace(exploring_share=share),
        shape=select(is_narrowed, narrowed, search.shape),
    )
