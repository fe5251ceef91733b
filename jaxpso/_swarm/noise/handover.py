"""Decides from the races when the default stops exploring, and descends on the mean.

Any search that converges comes to points that the noise ranks at random. So that is no reason to
stop. What counts is whether the noise can reorder finalists that lie well apart in the box.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import select
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise import spread_check
from jaxpso._swarm.noise import timetable as times
from jaxpso._swarm.noise.descent import around
from jaxpso._swarm.noise.race import Race, Standing
from jaxpso._swarm.noise.shortlist import distances
from jaxpso._swarm.noise.sizes import median
from jaxpso._swarm.noise.state import NARROW, Agenda, EvaluatedStep, NoisyPhase, NoisyState
from jaxpso._swarm.noise.statistics import SampleStatistics

# The first two are ratios of the noise in a difference between finalists to the usual size of such
# differences. Lower ones hand over sooner, and so give up more of the method's global search.
# Above this ratio the noise can reorder the finalists, and exploring ends at once.
_NOISE_THAT_MATTERS = 0.25
# Above this one, exploring ends at `Timetable.with_moderate_noise`.
_MODERATE_NOISE = 0.02
# A standard deviation of this many times the least of any race shows a rare loss.
_RARE_LOSS_FACTOR = 20
# Within this many standard deviations of a constraint's noise, the winner may be on either side.
_NEAR_A_LIMIT = 5
# If no more than this share of a descent's usual first width is of use, the spread is far too wide.
_LEAST_USEFUL_SHARE = 0.2
# A method that has gained this many times the noise since the last race is not held up by noise.
_CLEAR_GAIN = 10
# It then explores up to this share of the run, which only ask and tell can reach.
_BEYOND_THE_END = 1.5


def last_exploring_step(agenda: Agenda, step: EvaluatedStep) -> Array:
    """Returns the step at which exploring ends, in a run that has a descent."""
    share = agenda.exploring_share if step.timetable.is_default else times.BEFORE_A_POLISH
    return jnp.floor(share * step.n_iter)


def after_race(search: NoisyState, standing: Standing, step: EvaluatedStep) -> Agenda:
    """Returns the agenda, updated with what the race that has just ended says about the noise."""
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
        _extended_if_gaining(agenda, search.race, standing, step),
        agenda,
    )


def _exploring_share(search: NoisyState, standing: Standing, step: EvaluatedStep) -> Array:
    """Returns how much of the run the default should explore, given the noise in this race."""
    race = search.race
    winner = standing.winner
    statistics = race.statistics
    points = race.entrants.points
    is_apart = distances(points, columns(points, winner), step.box) > NARROW
    is_compared = is_apart & (race.gaps.n_draws[:, winner] >= 2)

    gaps = jnp.abs(race.gaps.mean[:, winner])
    usual_gap = median(gaps, is_compared)
    noise = race.gaps.deviation[:, winner] / jnp.maximum(gaps, usual_gap)
    noise = jnp.where(is_compared & (noise > 0), noise, 0).max()

    # A rare loss hits all finalists that share its key, so it shows only in their own draws.
    largest_deviation = jnp.maximum(
        statistics.cost.deviation[winner], search.answer.statistics.cost.deviation
    )
    has_rare_loss = largest_deviation > jnp.maximum(
        _RARE_LOSS_FACTOR * search.agenda.least_noise, usual_gap
    )

    limits = statistics.limits
    is_in_doubt = jnp.abs(limits.mean[:, winner]) < _NEAR_A_LIMIT * race.usual_noise()
    fails_at_times = statistics.n_failed[winner] > 0
    is_moderate = (noise > _MODERATE_NOISE) | is_in_doubt.any() | fails_at_times
    changes = median(jnp.abs(limits.mean - limits.mean[:, winner, None]), is_compared[None])
    blurs_a_limit = is_in_doubt & (race.usual_noise() > _NOISE_THAT_MATTERS * changes)
    matters = (noise > _NOISE_THAT_MATTERS) | blurs_a_limit.any() | has_rare_loss
    # On a plateau around x0, nothing is ranked yet. Only the descent widens its steps there.
    matters |= step.timetable.is_local & is_compared.any() & (usual_gap == 0)
    share = jnp.where(is_moderate, step.timetable.with_moderate_noise(step.n_iter), times.NEVER)
    return jnp.where(matters, 0, share).astype(jnp.float32)


def _extended_if_gaining(
    agenda: Agenda, race: Race, standing: Standing, step: EvaluatedStep
) -> Agenda:
    """Lets the method keep the end of the run if it still gains far more than noise could hide."""
    # Finalist 1 is the winner of the race before.
    gaps = SampleStatistics(*(rows[1, standing.winner] for rows in race.gaps))
    is_gaining = (gaps.n_draws > 1) & (gaps.mean > _CLEAR_GAIN * gaps.deviation)
    is_due = step.number + 2 >= last_exploring_step(agenda, step)
    is_slight = (agenda.exploring_share > times.WITH_MODERATE_NOISE) & (agenda.exploring_share < 1)
    share = jnp.where(is_due & is_slight & is_gaining, _BEYOND_THE_END, agenda.exploring_share)
    return agenda._replace(exploring_share=share)


def with_first_sample(search: NoisyState, step: EvaluatedStep) -> NoisyState:
    """Takes in the sample of `spread_check.py`, if this is step 0.

    If only a small part of the region around x0 is of use, exploring ends, and a narrow descent
    from x0 is to follow.
    """
    box = step.box
    context = step.context
    costs = context.evaluation.score(box.dtype).cost
    useful = spread_check.useful_width(box.unsnap(context.candidates), costs, box)
    is_narrowed = (step.number == 0) & (useful < _LEAST_USEFUL_SHARE * NARROW)
    narrowed = around(box.unsnap(context.candidates[:, :1]), useful, box)
    share = jnp.where(is_narrowed, 0, search.agenda.exploring_share)
    return search._replace(
        agenda=search.agenda._replace(exploring_share=share),
        shape=select(is_narrowed, narrowed, search.shape),
    )
