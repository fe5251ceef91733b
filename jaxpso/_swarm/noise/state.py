"""What a noisy search carries from step to step, besides the state of its method."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.swarm import Context, Swarm
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.race import Race
from jaxpso._swarm.noise.refinement import Refinement
from jaxpso._swarm.noise.shortlist import (
    Shortlist,
)
from jaxpso._swarm.noise.statistics import PointStatistics
from jaxpso._swarm.noise.timetable import Timetable

# The first steps of a descent, as fractions of the box.
WIDE = 0.2  # it sees the funnel of a rugged cost
NARROW = 0.05  # it stays near a guess, or near a sample's best point
FINE = 0.002  # it stays in the basin that a search has found

INSIDE_SO_FAR = -2  # standard errors: a descent goes on unless its estimate is surely infeasible


class Activity(enum.IntEnum):
    """What a step is spent on."""

    EXPLORE = 0
    RACE = 1
    MEASURE = 2
    SAMPLE = 3
    DESCEND = 4


class NoisyPhase(enum.IntEnum):
    """The parts of the run, as `timetable` lists them."""

    EXPLORING = 0
    BY_RANKS = 1
    CONTESTS = 2
    BY_COSTS = 3


class Agenda(NamedTuple):
    """Where a search stands in its timetable."""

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


class Incumbent(NamedTuple):
    """The point that the search would give now, and the draws made there since it was chosen."""

    point: Array  # a column, as the objective gets it
    statistics: PointStatistics
    follows: Array  # whether it moves on with the descent
    bound: Array


class NoisyState(NamedTuple):
    """The last two fields are None for a method that no descent follows."""

    agenda: Agenda
    points: Array  # of the next step, unless that explores
    luckiest: Record  # the method's own record
    progress: Array  # of the method, from 0 to 1; it stands still while the method rests
    answer: Incumbent
    race: Race
    refinement: Refinement | None
    shape: Gaussian | None  # of the next descent from the answer

    def is_doing(self, activity: Activity) -> Array:
        return self.agenda.activity == int(activity)

    def is_in(self, stage: NoisyPhase | Array) -> Array:
        return self.agenda.stage == jnp.int32(stage)


class EvaluatedStep(NamedTuple):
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
) -> NoisyState:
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
    entrants = shortlist.entrants(box, shortlist.neighbours(box), INSIDE_SO_FAR)
    return NoisyState(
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
        answer=unmeasured(point, n_limits, dtype),
        race=Race.among(entrants, n_limits, dtype),
        refinement=refinement,
        shape=shape,
    )


def unmeasured(point: Array, n_limits: int, dtype: Any) -> Incumbent:
    statistics = PointStatistics.empty(n_limits, (), dtype)
    return Incumbent(point, statistics, jnp.bool_(False), jnp.full((), jnp.inf, dtype))
