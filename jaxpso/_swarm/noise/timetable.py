"""Says how many steps each phase of a noisy search gets.

    exploring           the method's own steps, with a short race now and then
    a descent by ranks  from the winner of the last race, and then a race
    some restarts       each is a new sample, a short descent from its best point, and a race
    a descent by costs  from the winner of a long race, again with a race now and then

While more restarts are to come, the race after a descent is head to head: it compares only the end
of that descent with the last winner.

A method that the user has named explores to the end, or up to its polish. The default explores for
as long as the noise does not change the ranking of the finalists.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import array_module
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.method import Task
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.race import LEAST_DRAWS

# A descent needs one pair, the mean and the answer.
LEAST_PARTICLES = 4
# Fewer draws than this give no standard error that a stopping rule could trust.
DRAWS_FOR_A_TARGET = 20
# One in this many particles of a descent may repair infeasible points, and is lost to the pairs.
# Equalities get more, since hardly any other point meets them.
_ONE_REPAIRS_IN = 5
_ONE_REPAIRS_EQUALITIES_IN = 3

# Exploring ends at these shares of the run. The more noise there is, the less the method can gain,
# and the more draws the descent needs.
WITH_SLIGHT_NOISE = 0.93
WITH_MODERATE_NOISE = 0.4
BEFORE_A_POLISH = 0.7
NEVER = 1e6  # Ask and tell may go on far beyond the planned end.
# If exploring ends before this share, it may have missed the best basin, and restarts follow.
_EARLY_SHARE = 0.3
# With moderate noise, exploring ends soon enough to leave the descent this many steps.
_LEAST_DESCENT_STEPS = 150
# It then also takes no more than this many steps for each dimension.
_MOST_EXPLORING_STEPS_PER_DIM = 200

# A descent is expected to reach the bottom of a simple valley in this many steps, plus this many
# for each entry of the n by n shape that it learns, divided by its pairs. That length is the unit
# of the limits that are named `_VALLEYS` below.
_LEAST_VALLEY_STEPS = 24
_VALLEY_STEPS_PER_ENTRY = 3

# The descent by ranks gets this share of the steps that are left. It gets a third of that if the
# method has explored for long, or if there are choices, which only restarts can change.
_BY_RANKS_SHARE = 0.3
_BRIEF_BY_RANKS_SHARE = _BY_RANKS_SHARE / 3
_MOST_BY_RANKS_VALLEYS = 8

# Restarts get this share of the run. More would try more basins, and leave the last descent less.
_RESTARTS_SHARE = 0.12
_MOST_RESTARTS = 16
# A restart is at least long enough for a descent and a race, and is not drawn out without end.
_LEAST_RESTART_VALLEYS = 1.2
_MOST_RESTART_VALLEYS = 3
# One in this many steps of a restart goes to its head-to-head race.
_ONE_RACES_IN = 5
# Nothing but a restart changes a choice or an order, so restarts then get much more of the run.
_RESTARTS_SHARE_WITH_CHOICES = 0.5
_RESTARTS_SHARE_WITH_ONLY_CHOICES = 0.75
# Their descents are then cut short, so that about this many fit even into a small budget.
_LEAST_RESTARTS_WITH_CHOICES = 8

# A long race gets this share of the run, up to a number of draws. It chooses the basin, which with
# choices is most of the answer.
_LONG_RACE_SHARE = 0.04
_LONG_RACE_SHARE_WITH_CHOICES = 0.1
_MOST_DRAWS_OF_A_LONG_RACE = 2000

# Frequent races keep the answer up to date, but take their steps from the search. Between two of
# them pass at least this many times the steps of the shortest race.
_LEAST_BETWEEN_RACES = 12
# Later on, these shares of the run so far pass between two races.
_BETWEEN_EXPLORING_RACES = 0.4
_BETWEEN_DESCENDING_RACES = 0.6
# The first race has seen only a coarse sample, so the second follows sooner. Early on, no more than
# this many times the run so far passes before the next, or else half the usual least.
_EARLY_BETWEEN_RACES = 3
# A usual race gets this share of the steps that have passed since the race before.
_RACE_SHARE = 0.03
# The shortest race gives `LEAST_DRAWS` to each of this many finalists.
_USUAL_ENTRANTS = 8

# The race that follows the search, and the draws that measure its winner, go in batches this large.
FINAL_BATCH = 8
# They get this share of the budget. After a descent without constraints, little is left to decide.
_FINAL_SHARE = 0.1
_FINAL_SHARE_AFTER_A_DESCENT = 0.06
# A small budget gives them a larger share, until they have a few draws.
_FINAL_SHARE_OF_A_SMALL_BUDGET = 0.2
_FEW_FINAL_DRAWS = 48
# The lower share takes full effect only beyond this many, which suffice for a dozen finalists.
_ENOUGH_FINAL_DRAWS = 400
_MOST_FINAL_DRAWS = 4000
# About this share of them is made at the winner: the measuring half, and its part in the race.
_SHARE_AT_THE_WINNER = 0.6
# The statistics of an answer that moves span about the last of this many parts of its draws.
RECENCY = 10


class Timetable(NamedTuple):
    """What is fixed when a noisy search is compiled, and the lengths that follow from it.

    Attributes:
        step_size: The evaluations in a step.
        n_dims: The number of coordinates.
        n_unordered: Those of them that belong to choices, subsets or orders.
        is_default: Whether the method is the default, which stops exploring when the noise matters.
        descends: Whether a descent follows the exploring, as for the default or with a polish.
        is_local: Whether the search starts around a guess, in a part of the box.
        repair: What moves the last particles of a descent onto the constraints, if any do that.
        n_equalities: How many values the equalities have.
        has_constraints: Whether there are constraints of either kind.
        has_target: Whether the run may end at a `target`.
        has_final_race: Whether a race follows the search. Ask and tell have none.
    """

    step_size: int
    n_dims: int
    n_unordered: int
    is_default: bool
    descends: bool
    is_local: bool
    repair: Repair | None = None
    n_equalities: int = 0
    has_constraints: bool = False
    has_target: bool = False
    has_final_race: bool = False

    @staticmethod
    def of(task: Task, step_size: int, is_default: bool, polish: bool = False) -> "Timetable":
        if step_size < LEAST_PARTICLES:
            raise ValueError(
                f"A noisy search needs at least {LEAST_PARTICLES} particles, got {step_size}."
            )
        descends = is_default or polish
        one_in = _ONE_REPAIRS_EQUALITIES_IN if task.equalities else _ONE_REPAIRS_IN
        room = min(step_size // one_in, step_size - LEAST_PARTICLES)
        repair = Repair.within(room, task) if descends else None
        return Timetable(
            step_size, task.n_dims, task.n_unordered, is_default, descends, task.local, repair
        )

    @property
    def n_descending(self) -> int:
        """Returns how many particles `pairs` lays out. The last of them evaluates the answer."""
        return self.step_size - (self.repair.n_particles if self.repair else 0)

    @property
    def pairs(self) -> Pairs:
        return Pairs.of(self.n_descending, self.n_dims)

    @property
    def exploring_share(self) -> float:
        """Returns the share of the run that the method gets if no race shows much noise."""
        return WITH_SLIGHT_NOISE if self.is_default else BEFORE_A_POLISH

    def with_moderate_noise(self, n_iter: Array) -> Array:
        """Returns the share of the run that the method gets if the noise is moderate."""
        n_steps = jnp.clip(
            n_iter - _LEAST_DESCENT_STEPS, 0, _MOST_EXPLORING_STEPS_PER_DIM * self.n_dims
        )
        return jnp.minimum(n_steps / jnp.maximum(n_iter, 1), WITH_MODERATE_NOISE)

    def n_final_draws(self, n_evaluations: Array | float) -> Array | np.number:
        """Returns the draws to keep back for the final race: an even number of batches."""
        xp = array_module(n_evaluations)
        is_nearly_decided = self.is_default and not self.has_constraints
        share = _FINAL_SHARE_AFTER_A_DESCENT if is_nearly_decided else _FINAL_SHARE
        few = xp.minimum(_FINAL_SHARE_OF_A_SMALL_BUDGET * n_evaluations, _FEW_FINAL_DRAWS)
        enough = xp.minimum(_FINAL_SHARE * n_evaluations - _FEW_FINAL_DRAWS, _ENOUGH_FINAL_DRAWS)
        wanted = xp.clip(share * n_evaluations, xp.maximum(few, enough), _MOST_FINAL_DRAWS)
        return xp.maximum(wanted // (2 * FINAL_BATCH), 1) * 2 * FINAL_BATCH

    def n_checks(self, n_iter: Array) -> Array:
        """Returns about how many draws will judge whether the answer is feasible."""
        if not self.has_final_race:
            return n_iter / RECENCY
        n_evaluations = n_iter.astype(jnp.float32) * self.step_size
        return _SHARE_AT_THE_WINNER * self.n_final_draws(n_evaluations)

    @property
    def measuring_steps(self) -> int:
        """Returns for how many steps the winner of a race is measured while the method explores."""
        return ceil_div(DRAWS_FOR_A_TARGET, self.step_size) if self.has_target else 1

    def steps_between_races(self, step: Array, is_exploring: bool) -> Array:
        """Returns how many steps pass from `step` to the next race."""
        share = jnp.where(is_exploring, _BETWEEN_EXPLORING_RACES, _BETWEEN_DESCENDING_RACES)
        least = _LEAST_BETWEEN_RACES * self._shortest_race
        return jnp.clip(_EARLY_BETWEEN_RACES * step, least / 2, jnp.maximum(share * step, least))

    def race_steps(self, n_since_the_last: Array) -> Array:
        """Returns the length of a usual race that comes so many steps after the last one."""
        return jnp.maximum(_RACE_SHARE * n_since_the_last, self._shortest_race)

    def long_race_steps(self, n_iter: Array) -> Array:
        """Returns the length of the race that chooses the basin for all the rest of the run.

        A local search without choices stays in its basin, and needs only the shortest race.
        """
        if self.is_local and not self.n_unordered:
            return self.race_steps(jnp.zeros_like(n_iter))
        most = _MOST_DRAWS_OF_A_LONG_RACE / self.step_size
        share = _LONG_RACE_SHARE_WITH_CHOICES if self.n_unordered else _LONG_RACE_SHARE
        return jnp.maximum(jnp.minimum(share * n_iter, most), self._shortest_race)

    def is_early(self, step: Array, n_iter: Array) -> Array:
        """Returns whether exploring that ends at `step` is so short that restarts should follow."""
        return (step < _EARLY_SHARE * n_iter) & self.is_default

    def steps_by_ranks(self, step: Array, n_iter: Array) -> Array:
        """Returns the length of the descent by ranks that begins at `step`.

        It does not grow without end, so that a run with a huge budget may be stopped early.
        """
        is_brief = ~self.is_early(step, n_iter) | (self.n_unordered > 0)
        share = jnp.where(is_brief, _BRIEF_BY_RANKS_SHARE, _BY_RANKS_SHARE)
        most = max(_MOST_BY_RANKS_VALLEYS * self._valley_steps, 1)
        return jnp.clip(share * (n_iter - step), 1, most)

    def restarts(self, n_iter: Array) -> "RestartPlan":
        """Divides the restarts' share of the run. Each also takes one step for its sample."""
        valley = self._valley_steps
        if self.n_unordered:
            share = _RESTARTS_SHARE_WITH_CHOICES if valley else _RESTARTS_SHARE_WITH_ONLY_CHOICES
            room = share * n_iter
            descent = jnp.clip(jnp.floor(room / _LEAST_RESTARTS_WITH_CHOICES), 1, max(valley, 1))
            # The root lets a larger budget buy both more restarts and longer races. More choices
            # have more combinations to try, so each race is shorter.
            race = jnp.maximum(jnp.floor(jnp.sqrt(room) / self.n_unordered / 2), 1)
            return RestartPlan(jnp.floor(room / (1 + descent + race)), descent, race)
        room = _RESTARTS_SHARE * n_iter
        count = jnp.minimum(jnp.floor(room / (_LEAST_RESTART_VALLEYS * valley)), _MOST_RESTARTS)
        longest = _MOST_RESTART_VALLEYS * valley
        length = jnp.floor(jnp.minimum(room / jnp.maximum(count, 1), longest))
        race = jnp.maximum(length // _ONE_RACES_IN, 1)
        return RestartPlan(count, jnp.maximum(length - race - 1, 1), race)

    @property
    def _shortest_race(self) -> int:
        """Returns at least two steps, since a step may have one minibatch for all its draws."""
        return max(math.ceil(LEAST_DRAWS * _USUAL_ENTRANTS / self.step_size), 2)

    @property
    def _valley_steps(self) -> int:
        """Returns the steps of a descent down a simple valley, or 0 if there are only choices."""
        n = self.n_dims - self.n_unordered
        if not n:
            return 0
        return _LEAST_VALLEY_STEPS + _VALLEY_STEPS_PER_ENTRY * n * n // self.pairs.n_pairs


class RestartPlan(NamedTuple):
    """How many restarts a run has, and the steps of the descent and of the race in each."""

    n_restarts: Array
    descent_steps: Array
    race_steps: Array
