"""Takes in each step of a noisy search, keeps its answer up to date, and makes its next points.

Every step evaluates the same number of points. While the search explores, they are the method's
particles. In any other step the method is paused, and they are the `points` of `NoisyState`.

The answer is the winner of the last race, or the estimate of the descent that has begun there. Its
cost is a mean of draws that had no part in choosing it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import only_if
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise import transitions
from jaxpso._swarm.noise.descent import DescentMode
from jaxpso._swarm.noise.race import Race
from jaxpso._swarm.noise.refinement import Refinement, anchored
from jaxpso._swarm.noise.shortlist import Favourite, Shortlist
from jaxpso._swarm.noise.state import Activity, EvaluatedStep, Incumbent, NoisyPhase, NoisyState
from jaxpso._swarm.noise.statistics import (
    Draws,
    PointStatistics,
    SampleStatistics,
    student_quantile,
)
from jaxpso._swarm.noise.timetable import Timetable

# A race that is undecided may take up to this many times its planned steps.
_LONGER_IF_UNDECIDED = 4
# The answer's `bound` lies this many standard errors above its mean, so that luck seldom reaches a
# target.
_ERRORS_OF_THE_BOUND = 3
# Where there are choices, one in this many points of a restart's sample is uniform. The others
# change only the choices, and so keep the numbers that the answer has found.
_ONE_UNIFORM_IN = 4


def key_numbers(search: NoisyState, timetable: Timetable) -> Array:
    """Returns the number of each candidate's key. Those that are compared share a number."""
    size = timetable.step_size
    pairs = timetable.pairs
    of_descent = np.pad(pairs.groups(pairs.n_groups), (0, size - timetable.n_descending))
    _, of_race = search.race.next_batch(size)
    activities = Activity.RACE, Activity.DESCEND, Activity.SAMPLE
    distinct = jnp.arange(size, dtype=jnp.int32)
    return jnp.select(
        list(map(search.is_doing, activities)), [of_race, of_descent, 0 * distinct], distinct
    )


def keeps_its_key(search: NoisyState, timetable: Timetable) -> Array:
    """Returns whether every draw of this step uses the one key that the run began with.

    The method then sees a cost without noise. But the minimum of that cost is that of one draw, so
    once the noise matters, every point gets a new key.
    """
    return search.is_doing(Activity.EXPLORE) & (search.agenda.exploring_share > 0)


def after(
    search: NoisyState, shortlist: Shortlist, step: EvaluatedStep
) -> tuple[NoisyState, Shortlist]:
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

    def next_activity() -> tuple[NoisyState, Shortlist]:
        return transitions.next_activity(search, shortlist, step)

    agenda = search.agenda
    is_drawn_out = search.is_doing(Activity.RACE) & search.race.is_undecided()
    n_steps = (agenda.until - agenda.began) * jnp.where(is_drawn_out, _LONGER_IF_UNDECIDED, 1)
    has_ended = step.number + 1 - agenda.began >= n_steps
    search, shortlist = only_if(has_ended, next_activity, (search, shortlist))
    return _with_points(search, step), shortlist


def record_of(answer: Incumbent, before: Record, n_equalities: int) -> Record:
    """Returns the answer as a record, or the record `before` until the answer has a draw."""
    statistics = answer.statistics
    violation = None
    if before.score.violation is not None:
        violation = statistics.violation(0, n_equalities).astype(before.score.violation.dtype)
    record = Record(answer.point[:, 0], Score(statistics.mean_cost, violation))
    is_first = (before.score.cost == jnp.inf) & (statistics.n_draws > 0)
    return select((statistics.cost.n_draws > 0) | is_first, record, before)


def _progress(search: NoisyState, step: EvaluatedStep) -> Array:
    """Returns the method's progress, with what is left of it spread over its remaining steps."""
    timetable = step.timetable
    share = times.BEFORE_A_POLISH if timetable.descends and not timetable.is_default else 1
    n_left = jnp.maximum(share * step.n_iter - 1 - step.number, 1)
    return search.progress + search.is_doing(Activity.EXPLORE) * (1 - search.progress) / n_left


def _descended(search: NoisyState, shortlist: Shortlist, step: EvaluatedStep) -> NoisyState:
    """Lets the descent learn from this step, if the step was its own."""
    assert search.refinement is not None
    refinement = search.refinement
    agenda = search.agenda
    done = (step.number - agenda.began) / (agenda.until - agenda.began)
    mode = DescentMode(
        cooling=jnp.clip(2 * done - 1, 0, 1), by_costs=search.is_in(NoisyPhase.BY_COSTS)
    )
    n_checks = step.timetable.n_checks(step.n_iter)

    def learned() -> Refinement:
        usual = shortlist.failures.usual_rate
        return refinement.learned(step.context, step.timetable, mode, n_checks, usual)

    return search._replace(
        refinement=only_if(search.is_doing(Activity.DESCEND), learned, refinement)
    )


def _measured(search: NoisyState, draws: Draws, step: EvaluatedStep) -> Incumbent:
    """Returns the answer with the draws that this step has made of it.

    The first answer is the first candidate. It is seldom good, but no luck has chosen it.
    """
    timetable = step.timetable
    answer = search.answer
    column = np.arange(timetable.step_size)
    is_first = step.number == 0
    descends = search.is_doing(Activity.DESCEND)
    is_at_answer = search.is_doing(Activity.MEASURE) | (is_first & (column == 0))
    is_at_answer |= descends & (column == timetable.n_descending - 1)
    point = jnp.where(is_first, step.context.candidates[:, :1], answer.point)

    moves = descends & answer.follows
    statistics = select(moves, _faded(answer.statistics), answer.statistics).merged(
        PointStatistics.of(draws, is_at_answer)
    )
    if search.refinement is not None:
        refinement = search.refinement
        point = jnp.where(moves, refinement.nearest, point)
        # What has no noise is known exactly for the point that the descent has come to.
        exact = SampleStatistics(
            statistics.limits.n_draws, refinement.nearest_limits, 0 * statistics.limits.deviation
        )
        is_exact = moves & refinement.is_exact(timetable.n_equalities)
        statistics = statistics._replace(limits=select(is_exact, exact, statistics.limits))

    margin = student_quantile(_ERRORS_OF_THE_BOUND, statistics.n_draws) * statistics.cost.error
    bound = statistics.cost.mean + margin
    is_sure = statistics.n_draws - statistics.n_failed >= times.DRAWS_FOR_A_TARGET
    bound = jnp.where(is_sure & (statistics.cost.n_draws > 0), bound, jnp.inf)
    return Incumbent(point, statistics, answer.follows, jnp.minimum(answer.bound, bound))


def _faded(statistics: PointStatistics) -> PointStatistics:
    """Gives the draws so far less weight, so that only one in `RECENCY` adds to the count."""

    def faded(sample: SampleStatistics) -> SampleStatistics:
        return sample._replace(n_draws=jnp.maximum(sample.n_draws - 1 + 1 / times.RECENCY, 0))

    return statistics._replace(cost=faded(statistics.cost), limits=faded(statistics.limits))


def _favourite(search: NoisyState, step: EvaluatedStep) -> Favourite:
    """Returns the point that the search puts forward for the next race.

    While the method explores, that is its own record, and `way` leads to the centre of its better
    personal bests. After that it is the estimate of the descent.
    """
    box = step.box
    swarm = step.swarm
    point = search.luckiest.position[:, None]
    costs = swarm.best_score.cost
    is_better = costs <= costs.mean(where=costs < jnp.inf)
    centre = swarm.best_position.mean(1, keepdims=True, where=is_better)
    way = jnp.nan_to_num(box.shortest(centre - box.unsnap(point)))
    of_method = Favourite.unrefined(point, way, search.answer.bound.dtype)
    if search.refinement is None:
        return of_method
    of_descent = search.refinement.favourite(box)
    # The short descents before the last one have earned no head start in a race.
    widths = jnp.where(search.is_in(NoisyPhase.BY_COSTS), of_descent.widths, 0)
    return select(search.is_in(NoisyPhase.EXPLORING), of_method, of_descent._replace(widths=widths))


def _with_points(search: NoisyState, step: EvaluatedStep) -> NoisyState:
    """Returns the search with the `points` of its next step."""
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
    """Returns the sample of a restart.

    Its points are uniform. If there are choices or orders, most only vary those of the answer.
    """
    sample = starts.uniform(box, size, stream.fold(0))
    if box.unordered is not None:
        centre = box.unsnap(answer)
        copies = jnp.broadcast_to(centre, sample.shape)
        varied = anchored(copies, discrete.follow(copies, centre, box, stream.fold(1)), box)
        sample = jnp.where(np.arange(size) % _ONE_UNIFORM_IN == 0, sample, varied)
    return box.snap(sample)
