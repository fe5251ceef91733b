"""A race among finalists on fresh draws, as by Maron and Moore (1994).

Each batch of draws is dealt out to the contenders in groups. A group shares one key, so the luck of
that key cancels in the differences within it (common random numbers). The winner is the finalist
whose worst mean difference from any other is the lowest, among those that are feasible in the mean
and do not fail more often than the rest.

A finalist that is clearly behind gets few draws, but never drops out. So it comes back if the
winner's many draws show a rare loss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._swarm.noise.sizes import median
from jaxpso._swarm.noise.statistics import (
    Draws,
    Failures,
    PointStatistics,
    SampleStatistics,
    student,
)

LEAST_DRAWS = 3  # of each finalist, before any is judged to be behind
_CLEARLY = 3  # standard errors
_TOO_QUIET = 0.2  # of the noise that earlier draws have shown

# Shares of its handicap that a rival has gained on the favourite.
_PROMISING = 0.2  # with less, one that is near the favourite counts as behind
_CLOSE = 0.4  # with more, it keeps a race going

# In standard errors.
CAUTION_NEARBY = 4  # see `Entrants`; it is high since many rivals get many looks
CAUTION_ELSEWHERE = 0.5
INSIDE = 2  # by which a noisy inequality must hold

# What is known of the noise from elsewhere counts as much as so many draws of a finalist's own.
_DRAWS_OF_A_PRIOR = 4  # the usual noise of a constraint
_DRAWS_OF_A_DESCENT = 20  # a `least_deviation`


class Entrants(NamedTuple):
    """The finalists of one race, along the last axis. The first is the favourite.

    A descent has placed its answer with far more draws than a race has. So a rival must beat such
    a favourite by `caution` standard errors, and a few quiet draws do not make those errors small.
    """

    points: Array  # as the objective gets them
    runs: Array  # false for a place that is empty
    is_placed: Array  # whether a descent has placed the favourite
    caution: Array
    earlier_gaps: SampleStatistics  # of each cost less the favourite's, from races that still count
    least_deviation: Array  # of the difference from the favourite, as earlier draws have shown it
    inside: Array  # what takes the place of `INSIDE` for the favourite
    failures: Failures  # before this race

    @property
    def is_near(self) -> Array:
        """Which lie where the descent of the favourite has looked."""
        return self.caution == CAUTION_NEARBY


class Standing(NamedTuple):
    """Who leads a race. The masks have an entry for each finalist."""

    winner: Array
    is_eligible: Array  # feasible, and failing no more than is usual
    fails_more: Array
    failures: Failures  # after the draws so far


class Race(NamedTuple):
    """The draws of one race so far, and who gets the next ones."""

    entrants: Entrants
    statistics: PointStatistics
    gaps: SampleStatistics  # [i, j] is of the cost of i less that of j, under the same key
    n_batches: Array
    varies_in_a_batch: Array  # if not, as with one minibatch for all, a batch is a single draw
    order: Array  # of the finalists: the winner so far comes first, and then the other contenders
    n_contenders: Array

    @staticmethod
    def among(entrants: Entrants, n_limits: int, dtype: Any) -> "Race":
        n = len(entrants.runs)
        earlier = entrants.earlier_gaps
        mirrored = earlier._replace(mean=-earlier.mean)
        gaps = jax.tree.map(
            lambda empty, column, row: empty.at[:, 0].set(column).at[0].set(row),
            SampleStatistics.empty((n, n), dtype),
            earlier,
            mirrored,
        )
        return Race(
            entrants=entrants,
            statistics=PointStatistics.empty(n_limits, (n,), dtype),
            gaps=gaps,
            n_batches=jnp.zeros((), dtype),
            varies_in_a_batch=jnp.bool_(False),
            order=_in_order(Score(jnp.where(entrants.runs, 0, 1))),
            n_contenders=entrants.runs.sum(dtype=jnp.int32),
        )

    def next_batch(self, size: int) -> tuple[Array, Array]:
        """The points of the next `size` draws, and the number of each one's key."""
        key_numbers, places = jnp.divmod(jnp.arange(size, dtype=jnp.int32), self.n_contenders)
        return self.entrants.points[:, self.order[places]], key_numbers

    def after(self, points: Array, draws: Draws, n_equalities: int) -> "Race":
        """Takes in that batch. Its `points` may have been moved onto the equalities."""
        size = len(draws.cost)
        places = _in_order(Score(self.order))
        columns = places[:, None] + self.n_contenders * jnp.arange(size, dtype=jnp.int32)
        is_drawn = (places[:, None] < self.n_contenders) & (columns < size)
        columns = jnp.minimum(columns, size - 1)
        own = draws.at(columns)

        batch = PointStatistics.of(own, is_drawn)
        has_cost = is_drawn & own.has_cost
        gaps = SampleStatistics.of(own.cost[:, None] - own.cost, has_cost[:, None] & has_cost)
        evaluated = jnp.where(is_drawn[:, 0], points[:, columns[:, 0]], self.entrants.points)
        varies = (batch.cost.deviation > 0).any() | (size < 2 * self.n_contenders)
        race = self._replace(
            entrants=self.entrants._replace(points=evaluated),
            statistics=self.statistics.merged(batch),
            gaps=self.gaps.merged(gaps),
            n_batches=self.n_batches + 1,
            varies_in_a_batch=self.varies_in_a_batch | varies,
        )
        return race._with_contenders(n_equalities)

    def standing(self, n_equalities: int) -> Standing:
        statistics = self._cautious_statistics()
        is_favourite = jnp.arange(len(self.order)) == 0
        # A costlier rival is only a fallback, and is most likely further inside.
        is_fallback = statistics.cost.mean > statistics.cost.mean[0]
        inside = jnp.where(is_fallback, (self.entrants.inside + INSIDE) / 2, INSIDE)
        inside = jnp.where(is_favourite, self.entrants.inside, inside)
        # A rival could gain just by missing a noisy equality by less than the race can see.
        violation = statistics.violation(
            inside, n_equalities, self.entrants.is_placed & ~is_favourite
        )
        failures = self.entrants.failures.with_draws(statistics)
        fails_more = failures.are_excessive(statistics)
        has_cost = statistics.cost.n_draws > 0
        is_eligible = (violation == 0) & ~fails_more & has_cost

        handicaps = jnp.where(is_eligible[0], self._handicaps(), 0)
        gaps = self.mean_gaps() + handicaps[:, None] - handicaps
        deficit = jnp.where(is_eligible, gaps, -jnp.inf).max(1)
        if_any = Score(deficit, jnp.where(is_eligible, 0, 1))
        # Without an eligible finalist, fewer failures come first, and then less violation.
        is_worse = fails_more | (statistics.n_draws == statistics.n_failed)
        failed_share = jnp.where(
            statistics.n_draws > 0, statistics.n_failed / statistics.n_draws, jnp.inf
        )
        otherwise = Score(violation, jnp.where(is_worse, failed_share, 0))
        winner = jnp.where(is_eligible.any(), if_any.argbest(), otherwise.argbest())
        return Standing(winner, is_eligible, fails_more, failures)

    def is_undecided(self) -> Array:
        """Whether the favourite leads, but more draws may well change that.

        A rival may be on its way to its handicap. Or earlier draws have shown a rare loss that this
        race has yet to meet, and a rival elsewhere might be free of it.
        """
        entrants = self.entrants
        gaps = self.mean_gaps()[:, 0]
        handicaps = self._handicaps()
        is_close = gaps < -_CLOSE * handicaps
        is_too_quiet = self.statistics.cost.deviation[0] < _TOO_QUIET * entrants.least_deviation
        may_be_safer = is_too_quiet & ~entrants.is_near & (gaps < handicaps)
        is_contender = _in_order(Score(self.order)) < self.n_contenders
        may_win = (is_close | may_be_safer) & is_contender & (entrants.caution > 0)
        return (self.order[0] == 0) & may_win.any()

    def mean_gaps(self) -> Array:
        """Two finalists that never shared a key are compared by their own means."""
        means = self.statistics.cost.mean
        return jnp.where(self.gaps.n_draws > 0, self.gaps.mean, means[:, None] - means)

    def usual_noise(self) -> Array:
        """The standard deviation of each constraint, at the finalists where it has shown any."""
        deviations = self.statistics.limits.deviation
        return median(deviations, deviations > 0)

    def _cautious_statistics(self) -> PointStatistics:
        """A few equal draws, as the indicator of a rare event gives, prove no constraint exact."""
        limits = self.statistics.limits
        share_of_prior = _DRAWS_OF_A_PRIOR / (_DRAWS_OF_A_PRIOR + limits.n_draws)
        prior = self.usual_noise()[:, None] * jnp.sqrt(share_of_prior)
        deviation = jnp.maximum(limits.deviation, prior)
        return self.statistics._replace(limits=limits._replace(deviation=deviation))

    def _handicaps(self) -> Array:
        """What each finalist must gain on the favourite to beat it."""
        count = self.gaps.n_draws[:, 0]
        count = jnp.where(self.varies_in_a_batch, count, jnp.minimum(count, self.n_batches + 1))
        deviation = jnp.maximum(self.gaps.deviation[:, 0], self.entrants.least_deviation)
        n_earlier = jnp.where(self.entrants.least_deviation > 0, _DRAWS_OF_A_DESCENT, 0)
        error = deviation / jnp.sqrt(jnp.maximum(count - 0.5, 0.1))
        return student(self.entrants.caution, count + n_earlier) * error

    def _with_contenders(self, n_equalities: int) -> "Race":
        """Chooses who gets the next batch: all who may still win, and one of the others."""
        statistics = self._cautious_statistics()
        runs = self.entrants.runs
        winner, is_eligible, fails_more, _ = self.standing(n_equalities)
        deviation = jnp.maximum(statistics.cost.deviation, self.entrants.least_deviation)
        error = statistics.cost._replace(deviation=deviation).error
        reach = student(_CLEARLY, statistics.cost.n_draws) * error
        costs_more = statistics.cost.mean - reach > (statistics.cost.mean + reach)[winner]
        is_sound = is_eligible[winner] & (statistics.n_failed[winner] == 0)
        is_infeasible = statistics.violation(-_CLEARLY, n_equalities) > 0
        shows_no_lead = self.mean_gaps()[:, 0] > -_PROMISING * self._handicaps()
        is_hopeless = shows_no_lead & self.entrants.is_near & (winner == 0)
        is_behind = ((costs_more | is_hopeless) & is_sound) | is_infeasible | fails_more
        is_winner = jnp.arange(len(runs)) == winner
        contends = runs & (is_winner | ~is_behind | (statistics.n_draws < LEAST_DRAWS))

        # If a batch cannot hold all contenders, those with the fewest draws go first.
        group = jnp.where(contends, 0, jnp.where(runs, 1, 2))
        n_contenders = jnp.minimum(contends.sum() + 1, runs.sum()).astype(jnp.int32)
        order = _in_order(Score(jnp.where(is_winner, -1, statistics.n_draws), group))
        return self._replace(order=order, n_contenders=n_contenders)


def _in_order(scores: Score) -> Array:
    """The indices from the best score to the worst."""
    ranks = scores.ranks()
    index = jnp.arange(len(ranks), dtype=jnp.int32)
    return jnp.where(ranks == index[:, None], index, 0).sum(1, dtype=jnp.int32)
