"""How many steps each part of a noisy search gets.

    exploring           the method's own steps, with a short race now and then
    a descent by ranks  from the winner of the last race, and then a race
    some contests       each is a new sample, a short descent from its best point, and a duel
    a descent by costs  from the winner of a long race, again with a race now and then

A method that the user has named explores to the end, or up to its polish. The default explores for
as long as the noise does not change the ranking of the finalists.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import array_module
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.method import Task
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.race import LEAST_DRAWS

LEAST_PARTICLES = 4  # a pair, the mean and the answer
DRAWS_FOR_A_TARGET = 20  # fewer give no standard error that could be trusted

# Shares of the run, at which exploring ends.
WITH_SLIGHT_NOISE = 0.93
WITH_MODERATE_NOISE = 0.4
BEFORE_A_POLISH = 0.7
NEVER = 1e6  # ask and tell may go on far beyond the planned end
_EARLY = 0.3  # if it ends before this, the contests look for other basins

_LEAST_DESCENT = 150  # steps, for which moderate noise ends the exploring sooner
_MOST_EXPLORING = 200  # steps for each dimension, with moderate noise

# Shares of the run.
_BY_RANKS = 0.3  # of what is left
_CONTESTS = 0.12
_CONTESTS_OF_CHOICES = 0.5  # nothing else changes a choice or an order
_CONTESTS_OF_NOTHING_BUT_CHOICES = 0.75
_MOST_CONTESTS = 16
_LONG_RACE = 0.04
_LONG_RACE_OF_CHOICES = 0.1
_MOST_DRAWS_OF_A_LONG_RACE = 2000

# Between two races pass so many times the steps of one, or this share of the run so far.
_LEAST_BETWEEN_RACES = 12
_BETWEEN_EXPLORING_RACES = 0.4
_BETWEEN_DESCENDING_RACES = 0.6
_RACING = 0.03  # of the steps since the race before
_USUAL_ENTRANTS = 8

# The race that follows the search, and the draws that measure its winner.
FINAL_BATCH = 8
_FINAL_SHARE = 0.1
_FINAL_SHARE_AFTER_A_DESCENT = 0.06  # without constraints, little is then left to decide
_FINAL_SHARE_OF_A_SMALL_BUDGET = 0.2
_SHARE_AT_THE_WINNER = 0.6  # of those draws: the measuring half, and its part in the race
_FEW_FINAL_DRAWS = 48
_ENOUGH_FINAL_DRAWS = 400  # for a dozen finalists
_MOST_FINAL_DRAWS = 4000


class Timetable(NamedTuple):
    """What is fixed when a noisy search is compiled. Its methods count in steps."""

    step_size: int
    n_dims: int
    n_unordered: int
    is_default: bool  # it ends its exploring when the noise matters
    descends: bool  # it is the default, or is polished
    is_local: bool  # as in `Task`
    repair: Repair | None = None  # the last particles of a descent
    n_equalities: int = 0
    has_constraints: bool = False
    has_target: bool = False
    has_final_race: bool = False  # ask and tell have none

    @staticmethod
    def of(task: Task, step_size: int, is_default: bool, polish: bool = False) -> "Timetable":
        if step_size < LEAST_PARTICLES:
            raise ValueError(
                f"A noisy search needs at least {LEAST_PARTICLES} particles, got {step_size}."
            )
        descends = is_default or polish
        room = min(step_size // (3 if task.equalities else 5), step_size - LEAST_PARTICLES)
        repair = Repair.within(room, task) if descends else None
        return Timetable(
            step_size, task.n_dims, task.n_unordered, is_default, descends, task.local, repair
        )

    @property
    def n_descending(self) -> int:
        """The particles of `pairs`. The last of them evaluates the answer."""
        return self.step_size - (self.repair.n_particles if self.repair else 0)

    @property
    def pairs(self) -> Pairs:
        return Pairs.of(self.n_descending, self.n_dims)

    @property
    def exploring_share(self) -> float:
        """The most that the method gets of the run."""
        if self.is_default:
            return WITH_SLIGHT_NOISE
        return BEFORE_A_POLISH if self.descends else 1.0

    def with_moderate_noise(self, n_iter: Array) -> Array:
        """The share of the run that is for exploring."""
        n_steps = jnp.clip(n_iter - _LEAST_DESCENT, 0, _MOST_EXPLORING * self.n_dims)
        return jnp.minimum(n_steps / jnp.maximum(n_iter, 1), WITH_MODERATE_NOISE)

    def n_final_draws(self, n_evaluations: Any) -> Any:
        """How many to keep back from a budget. It is an even number of batches."""
        xp = array_module(n_evaluations)
        is_nearly_decided = self.is_default and not self.has_constraints
        share = _FINAL_SHARE_AFTER_A_DESCENT if is_nearly_decided else _FINAL_SHARE
        few = xp.minimum(_FINAL_SHARE_OF_A_SMALL_BUDGET * n_evaluations, _FEW_FINAL_DRAWS)
        enough = xp.minimum(_FINAL_SHARE * n_evaluations - _FEW_FINAL_DRAWS, _ENOUGH_FINAL_DRAWS)
        wanted = xp.clip(share * n_evaluations, xp.maximum(few, enough), _MOST_FINAL_DRAWS)
        return xp.maximum(wanted // (2 * FINAL_BATCH), 1) * 2 * FINAL_BATCH

    def n_checks(self, n_iter: Array) -> Array:
        """About how many draws will judge whether the answer is feasible."""
        if not self.has_final_race:
            return n_iter / 10
        return _SHARE_AT_THE_WINNER * self.n_final_draws(
            n_iter.astype(jnp.float32) * self.step_size
        )

    @property
    def measuring(self) -> int:
        return ceil_div(DRAWS_FOR_A_TARGET, self.step_size) if self.has_target else 1

    def between_races(self, step: Array, is_exploring: Any) -> Array:
        share = jnp.where(is_exploring, _BETWEEN_EXPLORING_RACES, _BETWEEN_DESCENDING_RACES)
        least = _LEAST_BETWEEN_RACES * self._shortest_race
        # The first race has seen only a coarse sample, so the second follows sooner.
        return jnp.clip(3 * step, least / 2, jnp.maximum(share * step, least))

    def race(self, n_since_the_last: Array) -> Array:
        return jnp.maximum(_RACING * n_since_the_last, self._shortest_race)

    def long_race(self, n_iter: Array) -> Array:
        """It chooses the basin in which all the rest of the run is spent."""
        if self.is_local and not self.n_unordered:
            return self.race(jnp.zeros_like(n_iter))
        most = _MOST_DRAWS_OF_A_LONG_RACE / self.step_size
        share = _LONG_RACE_OF_CHOICES if self.n_unordered else _LONG_RACE
        return jnp.maximum(jnp.minimum(share * n_iter, most), self._shortest_race)

    def is_early(self, step: Array, n_iter: Array) -> Array:
        return (step < _EARLY * n_iter) & self.is_default

    def by_ranks(self, step: Array, n_iter: Array) -> Array:
        """No part grows without end, so that a run with a huge budget may be stopped early."""
        is_brief = ~self.is_early(step, n_iter) | (self.n_unordered > 0)
        share = jnp.where(is_brief, _BY_RANKS / 3, _BY_RANKS)
        return jnp.clip(share * (n_iter - step), 1, max(8 * self._enough, 1))

    def contests(self, n_iter: Array) -> "Contests":
        enough = self._enough
        if self.n_unordered:
            room = (_CONTESTS_OF_CHOICES if enough else _CONTESTS_OF_NOTHING_BUT_CHOICES) * n_iter
            descent = jnp.clip(jnp.floor(room / 8), 1, max(enough, 1))
            duel = jnp.maximum(jnp.floor(jnp.sqrt(room) / self.n_unordered / 2), 1)
            return Contests(jnp.floor(room / (1 + descent + duel)), descent, duel)
        room = _CONTESTS * n_iter
        count = jnp.minimum(jnp.floor(room / (1.2 * enough)), _MOST_CONTESTS)
        length = jnp.floor(jnp.minimum(room / jnp.maximum(count, 1), 3 * enough))
        duel = jnp.maximum(length // 5, 1)
        return Contests(count, jnp.maximum(length - duel - 1, 1), duel)

    @property
    def _shortest_race(self) -> int:
        """Two steps at least, since a step may have one minibatch for all its draws."""
        return max(math.ceil(LEAST_DRAWS * _USUAL_ENTRANTS / self.step_size), 2)

    @property
    def _enough(self) -> int:
        """For a descent to find the bottom of a simple valley."""
        n = self.n_dims - self.n_unordered
        return 24 + 3 * n * n // self.pairs.n_pairs if n else 0


class Contests(NamedTuple):
    """How many there are, and the steps of the descent and of the duel in each."""

    n_contests: Array
    descent: Array
    duel: Array
