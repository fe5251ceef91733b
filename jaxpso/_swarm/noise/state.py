"""What a noisy search carries from step to step, besides the state of its method."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.swarm import Context, Swarm
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.race import Race
from jaxpso._swarm.noise.refinement import Refinement
from jaxpso._swarm.noise.shortlist import Shortlist
from jaxpso._swarm.noise.statistics import PointStatistics
from jaxpso._swarm.noise.timetable import Timetable

# These are the widths with which a descent may start, as fractions of the box.
WIDE = 0.2  # It sees the funnel of a rugged cost.
NARROW = 0.05  # It stays near a guess, or near a sample's best point.
FINE = 0.002  # It stays in the basin that a search has found.

# In the races during a search, the estimate of a descent must lie this many standard errors inside
# its limits. The number is negative, so that the descent goes on unless it is surely infeasible.
ERRORS_INSIDE_SO_FAR = -2

# No activity is planned for more steps than this, so that its end fits an int32.
_MOST_STEPS = 2**30


class Activity(enum.IntEnum):
    """What a step is spent on."""

    EXPLORE = 0  # The method takes a step of its own.
    RACE = 1  # The finalists get a batch of draws.
    MEASURE = 2  # Every draw is made at the answer.
    SAMPLE = 3  # Random points look for the start of a restart.
    DESCEND = 4  # The descent on the mean takes a step.


class NoisyPhase(enum.IntEnum):
    """The phases of a run, as `timetable.py` lists them."""

    EXPLORING = 0
    BY_RANKS = 1
    RESTARTS = 2
    BY_COSTS = 3


class Agenda(NamedTuple):
    """Where a search stands in its timetable.

    Attributes:
        stage: The present `NoisyPhase`.
        activity: The present `Activity`.
        began: The first step of the activity.
        until: The first step after it. A race that is undecided may go on for longer.
        exploring_share: The share of the run after which exploring ends. It falls if a race shows
            that the noise matters.
        n_contests: How many restarts are still to come. Checkpoints store it under this name.
        least_noise: The least standard deviation that the winner of any race has shown.
    """

    stage: Array
    activity: Array
    began: Array
    until: Array
    exploring_share: Array
    n_contests: Array
    least_noise: Array

    def doing(self, activity: Activity, step: Array, n_steps: Array | int) -> "Agenda":
        """Returns the agenda with `activity` planned for `n_steps` from `step` on."""
        until = step + jnp.clip(n_steps, 1, _MOST_STEPS).astype(jnp.int32)
        return self._replace(activity=jnp.int32(activity), began=step, until=until)


class Incumbent(NamedTuple):
    """The answer of a search so far, and the draws made there since it was chosen.

    Attributes:
        point: A column, as the objective gets it.
        statistics: Those draws. If the point moves, older ones fade out.
        follows: Whether the point moves on with the descent.
        bound: The lowest upper confidence bound on its mean cost so far, which the stopping rules
            read. It is infinite until there are enough draws.
    """

    point: Array
    statistics: PointStatistics
    follows: Array
    bound: Array


class NoisyState(NamedTuple):
    """The state of one swarm's noisy search. Checkpoints store it under the names of its fields.

    Attributes:
        agenda: What the search is doing, and until when.
        points: The candidates of the next step, unless that step explores.
        luckiest: The method's own record, which is the point with the best single draw.
        progress: The method's progress, from 0 to 1. It stands still while the method is paused.
        answer: The point that the search would return.
        race: The present race, or the last one.
        refinement: The present descent, or the last one. It is None if the run has no descent.
        shape: The Gaussian of the next descent from the answer. It is None in the same case.
    """

    agenda: Agenda
    points: Array
    luckiest: Record
    progress: Array
    answer: Incumbent
    race: Race
    refinement: Refinement | None
    shape: Gaussian | None

    def is_doing(self, activity: Activity) -> Array:
        return self.agenda.activity == int(activity)

    def is_in(self, phase: NoisyPhase | Array) -> Array:
        return self.agenda.stage == jnp.int32(phase)


class EvaluatedStep(NamedTuple):
    """A step that has just been evaluated, and the run that it belongs to."""

    number: Array
    n_iter: Array
    timetable: Timetable
    # The context has the `candidates` and the `evaluation` of the whole step.
    context: Context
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
) -> NoisyState:
    """Returns a search that explores until the step `first_race`. `record` is its first point."""
    dtype = record.score.cost.dtype
    point = record.position[:, None]
    n_limits = (n_constraints or 0) + timetable.n_equalities
    zero = jnp.int32(0)
    share = timetable.exploring_share if timetable.descends else times.NEVER
    refinement = shape = None
    if timetable.descends:
        refinement = Refinement.unstarted(timetable, box, n_constraints, dtype, stream)
        shape = around(box.unsnap(point), NARROW if box.x0 is not None else WIDE, box)
    shortlist = Shortlist.of(point, point, dtype)
    entrants = shortlist.entrants(box, shortlist.neighbours(box), ERRORS_INSIDE_SO_FAR)
    return NoisyState(
        agenda=Agenda(
            stage=zero,
            activity=zero,
            began=zero,
            until=jnp.int32(first_race),
            exploring_share=jnp.float32(share),
            n_contests=zero,
            least_noise=jnp.full((), jnp.inf, dtype),
        ),
        points=jnp.tile(point, (1, timetable.step_size)),
        luckiest=record,
        progress=jnp.zeros((), box.dtype),
        answer=unmeasured(point, n_limits, dtype),
        race=Race.among(entrants, n_limits, dtype),
        refinement=refinement,
        shape=shape,
    )


def unmeasured(point: Array, n_limits: int, dtype: DTypeLike) -> Incumbent:
    """Returns `point` as an answer that has had no draws yet."""
    statistics = PointStatistics.empty(n_limits, (), dtype)
    return Incumbent(point, statistics, jnp.bool_(False), jnp.full((), jnp.inf, dtype))
