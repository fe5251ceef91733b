"""Decides from the races when the default stops exploring, and descends on the mean.

Any search that converges comes to points that the noise ranks at random. So that is no reason to
stop. What counts is whether the noise can reorder finalists that lie well apart in the box.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import select
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise import ladder
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.race import Race, Standing
from jaxpso._swarm.noise.shortlist import distances
from jaxpso._swarm.noise.sizes import median
from jaxpso._swarm.noise.state import NARROW, Agenda, EvaluatedStep, NoisyPhase, NoisyState
from jaxpso._swarm.noise.statistics import SampleStatistics

# The noise of a difference between finalists, over the usual size of such differences.
_NOISE_THAT_MATTERS = 0.25
_MODERATE_NOISE = 0.02
_SURPRISE = 20  # times the least noise of any race
_NEAR_A_LIMIT = 5  # deviations of a constraint's noise
_USELESS = 0.2  # of the usual first width: if no more of it is of use, the spread is far too wide
_CLEAR_GAIN = 10  # times the noise, between two races
_BEYOND_THE_END = 1.5  # of the run, which only ask and tell can reach


def last_exploring_step(agenda: Agenda, step: EvaluatedStep) -> Array:
    share = agenda.exploring_share if step.timetable.is_default else times.BEFORE_A_POLISH
    return jnp.floor(share * step.n_iter)


def after_race(search: NoisyState, standing: Standing, step: EvaluatedStep) -> Agenda:
    """The agenda, with what the race that has just ended says about the noise."""
    before = search.agenda
    share = jnp.minimum(before.exploring_share, _exploring_share(search, standing, step))
    at_winner = search.race.statistics.cost.deviation[standing.winner]
    agenda = before._replace(
        exploring_share=jnp.where(
            search.is_in(NoisyPhase.EXPLORING), share, before.exploring_share
        ),
        least_noise=jnp.minimum(before.least_noise, at_winner),
    )
    if not step.timetable.is_default:
        return agenda
    return select(
        search.is_in(NoisyPhase.EXPLORING),
        _while_gaining(agenda, search.race, standing, step),
        agenda,
    )


def _exploring_share(search: NoisyState, standing: Standing, step: EvaluatedStep) -> Array:
    """How much of the run the default should explore, by how much noise the race has shown."""
    race = search.race
    winner = standing.winner
    statistics = race.statistics
    points = race.entrants.points
    is_apart = distances(points, columns(points, winner), step.box) > NARROW
    counts = is_apart & (race.gaps.n_draws[:, winner] >= 2)

    gaps = jnp.abs(race.gaps.mean[:, winner])
    usual_gap = median(gaps, counts)
    noise = race.gaps.deviation[:, winner] / jnp.maximum(gaps, usual_gap)
    noise = jnp.where(counts & (noise > 0), noise, 0).max()

    # A rare loss hits all finalists that share its key, so it shows only in their own draws.
    loudest = jnp.maximum(
        statistics.cost.deviation[winner], search.answer.statistics.cost.deviation
    )
    is_surprise = loudest > jnp.maximum(_SURPRISE * search.agenda.least_noise, usual_gap)

    limits = statistics.limits
    is_in_doubt = jnp.abs(limits.mean[:, winner]) < _NEAR_A_LIMIT * race.usual_noise()
    fails_at_times = statistics.n_failed[winner] > 0
    is_moderate = (noise > _MODERATE_NOISE) | is_in_doubt.any() | fails_at_times
    changes = median(jnp.abs(limits.mean - limits.mean[:, winner, None]), counts[None])
    blurs_a_limit = is_in_doubt & (race.usual_noise() > _NOISE_THAT_MATTERS * changes)
    matters = (noise > _NOISE_THAT_MATTERS) | blurs_a_limit.any() | is_surprise
    # On a plateau around x0, nothing is ranked yet. Only the descent widens its steps there.
    matters |= step.timetable.is_local & counts.any() & (usual_gap == 0)
    share = jnp.where(is_moderate, step.timetable.with_moderate_noise(step.n_iter), times.NEVER)
    return jnp.where(matters, 0, share).astype(jnp.float32)


def _while_gaining(agenda: Agenda, race: Race, standing: Standing, step: EvaluatedStep) -> Agenda:
    """The method keeps the end of the run if it still gains far more than the noise could hide."""
    gaps = SampleStatistics(*(rows[1, standing.winner] for rows in race.gaps))
    is_gaining = (gaps.n_draws > 1) & (gaps.mean > _CLEAR_GAIN * gaps.deviation)
    is_due = step.number + 2 >= last_exploring_step(agenda, step)
    is_slight = (agenda.exploring_share > times.WITH_MODERATE_NOISE) & (agenda.exploring_share < 1)
    share = jnp.where(is_due & is_slight & is_gaining, _BEYOND_THE_END, agenda.exploring_share)
    return agenda._replace(exploring_share=share)


def with_first_sample(search: NoisyState, step: EvaluatedStep) -> NoisyState:
    """If most of the region around x0 has said nothing, a narrow descent from x0 is to follow."""
    box = step.box
    context = step.context
    costs = context.evaluation.score(box.dtype).cost
    useful = ladder.useful_width(box.unsnap(context.candidates), costs, box)
    is_narrowed = (step.number == 0) & (useful < _USELESS * NARROW)
    narrowed = around(box.unsnap(context.candidates[:, :1]), useful, box)
    share = jnp.where(is_narrowed, 0, search.agenda.exploring_share)
    return search._replace(
        agenda=search.agenda._replace(exploring_share=share),
        shape=select(is_narrowed, narrowed, search.shape),
    )
