"""A race among finalists on fresh draws, as by Maron and Moore (1994).

Each batch of draws is dealt out to the contenders in groups. A group shares one key, so the luck of
that key cancels in the differences within it (common random numbers). The winner is the finalist
whose worst mean difference from any other is the lowest, among those that are feasible in the mean
and do not fail more often than the rest.

A finalist that is clearly behind gets few draws, but never drops out. So it comes back if the
winner's many draws show a rare loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.score import Score
from jaxpso._swarm.noise.sizes import median
from jaxpso._swarm.noise.statistics import (
    Draws,
    Failures,
    PointStatistics,
    SampleStatistics,
    student_quantile,
)

# Each finalist gets this many draws before it can be judged to be behind.
LEAST_DRAWS = 3
# A finalist is behind if it is costlier or infeasible by this many standard errors. Fewer would
# save draws, but starve a good finalist more often.
_ERRORS_TO_BE_BEHIND = 3
# If the favourite's draws show less than this share of the noise that earlier draws have shown, the
# race has not yet met a rare loss.
_TOO_QUIET = 0.2

# A rival must lead the favourite by some amount to win; see `Race._required_leads`. With less than
# this share of that lead, a rival near the favourite counts as behind.
_PROMISING_SHARE = 0.2
# With more than this share, a rival keeps the race going.
_CLOSE_SHARE = 0.4

# These are the standard errors of that lead; see `Entrants`. Near the favourite it is high, since
# many rivals are tested many times there, and some would win by chance.
CAUTION_NEARBY = 4
CAUTION_ELSEWHERE = 0.5
# A noisy inequality must hold by this many standard errors for a finalist to be eligible.
ERRORS_INSIDE = 2

# What is known of the noise from elsewhere counts as much as so many draws of a finalist's own. The
# first is for the usual noise of a constraint, and the second for a `least_deviation`.
_DRAWS_OF_A_PRIOR = 4
_DRAWS_OF_A_DESCENT = 20
# The error of a lead divides by the count of its draws less this, where n - 1 would be 0 after one
# draw. The floor keeps that positive before any draw.
_LOST_DEGREES = 0.5
_LEAST_DEGREES = 0.1


class Entrants(NamedTuple):
    """The finalists of one race, along the last axis. The first is the favourite.

    A descent has placed its answer with far more draws than a race has. So a rival must beat such
    a favourite by `caution` standard errors, and a few quiet draws do not make those errors small.

    Attributes:
        points: The finalists, as the objective gets them.
        runs: Whether each takes part. It is false for a place that is empty.
        is_placed: Whether a descent by costs has placed the favourite.
        caution: The standard errors by which each must beat the favourite.
        earlier_gaps: Each one's cost less the favourite's, from earlier races that still count.
        least_deviation: The standard deviation of that difference, as earlier draws have shown it.
        inside: What takes the place of `ERRORS_INSIDE` for the favourite.
        failures: What was known of failures before this race.
    """

    points: Array
    runs: Array
    is_placed: Array
    caution: Array
    earlier_gaps: SampleStatistics
    least_deviation: Array
    inside: Array
    failures: Failures

    @property
    def is_near(self) -> Array:
        """Returns which finalists lie in the region that the favourite's descent has sampled."""
        return self.caution == CAUTION_NEARBY


class Standing(NamedTuple):
    """The state of a race after its draws so far.

    Attributes:
        winner: The index of the finalist that leads.
        is_eligible: Whether each finalist is feasible, and fails no more often than is usual.
        fails_more: Whether each fails more often than is usual.
        failures: What is known of failures, with these draws.
    """

    winner: Array
    is_eligible: Array
    fails_more: Array
    failures: Failures


class Race(NamedTuple):
    """The draws of one race so far, and who gets the next ones.

    Attributes:
        entrants: The finalists.
        statistics: The draws at each.
        gaps: At [i, j], the cost of finalist i less that of j, under the same key.
        n_batches: The batches so far.
        varies_in_a_batch: Whether the draws at one point differ within a batch. If they do not, as
            with one minibatch for all, a batch counts as a single draw.
        order: The finalists, with the winner so far first, and then the other contenders.
        n_contenders: How many of `order` get the draws of the next batch.
    """

    entrants: Entrants
    statistics: PointStatistics
    gaps: SampleStatistics
    n_batches: Array
    varies_in_a_batch: Array
    order: Array
    n_contenders: Array

    @staticmethod
    def among(entrants: Entrants, n_limits: int, dtype: DTypeLike) -> "Race":
        """Returns a race that has had no draws yet, and knows only the `earlier_gaps`."""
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
        """Returns the points of the next `size` draws, and the number of each one's key."""
        key_numbers, places = jnp.divmod(jnp.arange(size, dtype=jnp.int32), self.n_contenders)
        return self.entrants.points[:, self.order[places]], key_numbers

    def after(self, points: Array, draws: Draws, n_equalities: int) -> "Race":
        """Takes in the draws of `next_batch`. Its `points` may have been moved onto equalities."""
        size = len(draws.cost)
        places = _in_order(Score(self.order))
        columns = places[:, None] + self.n_contenders * jnp.arange(size, dtype=jnp.int32)
        is_drawn = (places[:, None] < self.n_contenders) & (columns < size)
        columns = jnp.minimum(columns, size - 1)
        by_finalist = draws.at(columns)

        batch = PointStatistics.of(by_finalist, is_drawn)
        has_cost = is_drawn & by_finalist.has_cost
        gaps = SampleStatistics.of(
            by_finalist.cost[:, None] - by_finalist.cost, has_cost[:, None] & has_cost
        )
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
        """Returns who leads the race, by the rule at the top of this file."""
        statistics = self._cautious_statistics()
        is_favourite = jnp.arange(len(self.order)) == 0
        # A costlier rival is only a fallback, and is most likely further inside.
        is_fallback = statistics.cost.mean > statistics.cost.mean[0]
        inside = jnp.where(is_fallback, (self.entrants.inside + ERRORS_INSIDE) / 2, ERRORS_INSIDE)
        inside = jnp.where(is_favourite, self.entrants.inside, inside)
        # A rival could gain just by missing a noisy equality by less than the race can see.
        violation = statistics.violation(
            inside, n_equalities, self.entrants.is_placed & ~is_favourite
        )
        failures = self.entrants.failures.with_draws(statistics)
        fails_more = failures.are_excessive(statistics)
        has_cost = statistics.cost.n_draws > 0
        is_eligible = (violation == 0) & ~fails_more & has_cost

        required_leads = jnp.where(is_eligible[0], self._required_leads(), 0)
        gaps = self.mean_gaps() + required_leads[:, None] - required_leads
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
        """Returns whether the favourite leads, although more draws may well change that.

        A rival may be on its way to the lead that it needs. Or earlier draws have shown a rare loss
        that this race has yet to meet, and a rival elsewhere might be free of it.
        """
        entrants = self.entrants
        gaps = self.mean_gaps()[:, 0]
        required_leads = self._required_leads()
        is_close = gaps < -_CLOSE_SHARE * required_leads
        is_too_quiet = self.statistics.cost.deviation[0] < _TOO_QUIET * entrants.least_deviation
        may_be_safer = is_too_quiet & ~entrants.is_near & (gaps < required_leads)
        is_contender = _in_order(Score(self.order)) < self.n_contenders
        may_win = (is_close | may_be_safer) & is_contender & (entrants.caution > 0)
        return (self.order[0] == 0) & may_win.any()

    def mean_gaps(self) -> Array:
        """Returns the mean of `gaps`. Two that never shared a key are compared by their means."""
        means = self.statistics.cost.mean
        return jnp.where(self.gaps.n_draws > 0, self.gaps.mean, means[:, None] - means)

    def usual_noise(self) -> Array:
        """Returns each limit's median standard deviation, over the finalists that show any."""
        deviations = self.statistics.limits.deviation
        return median(deviations, deviations > 0)

    def _cautious_statistics(self) -> PointStatistics:
        """Returns the statistics, with a floor under the deviations of the limits.

        A few equal draws, as the indicator of a rare event gives, do not prove that a constraint
        has no noise.
        """
        limits = self.statistics.limits
        share_of_prior = _DRAWS_OF_A_PRIOR / (_DRAWS_OF_A_PRIOR + limits.n_draws)
        prior = self.usual_noise()[:, None] * jnp.sqrt(share_of_prior)
        deviation = jnp.maximum(limits.deviation, prior)
        return self.statistics._replace(limits=limits._replace(deviation=deviation))

    def _required_leads(self) -> Array:
        """Returns by how much each finalist's mean cost must be below the favourite's to win."""
        count = self.gaps.n_draws[:, 0]
        count = jnp.where(self.varies_in_a_batch, count, jnp.minimum(count, self.n_batches + 1))
        deviation = jnp.maximum(self.gaps.deviation[:, 0], self.entrants.least_deviation)
        n_earlier = jnp.where(self.entrants.least_deviation > 0, _DRAWS_OF_A_DESCENT, 0)
        error = deviation / jnp.sqrt(jnp.maximum(count - _LOST_DEGREES, _LEAST_DEGREES))
        return student_quantile(self.entrants.caution, count + n_earlier) * error

    def _with_contenders(self, n_equalities: int) -> "Race":
        """Chooses who gets the next batch: all who may still win, and one of the others."""
        statistics = self._cautious_statistics()
        runs = self.entrants.runs
        winner, is_eligible, fails_more, _ = self.standing(n_equalities)
        deviation = jnp.maximum(statistics.cost.deviation, self.entrants.least_deviation)
        error = statistics.cost._replace(deviation=deviation).error
        margin = student_quantile(_ERRORS_TO_BE_BEHIND, statistics.cost.n_draws) * error
        costs_more = statistics.cost.mean - margin > (statistics.cost.mean + margin)[winner]
        is_winner_reliable = is_eligible[winner] & (statistics.n_failed[winner] == 0)
        is_infeasible = statistics.violation(-_ERRORS_TO_BE_BEHIND, n_equalities) > 0
        shows_no_lead = self.mean_gaps()[:, 0] > -_PROMISING_SHARE * self._required_leads()
        is_hopeless = shows_no_lead & self.entrants.is_near & (winner == 0)
        is_behind = ((costs_more | is_hopeless) & is_winner_reliable) | is_infeasible | fails_more
        is_winner = jnp.arange(len(runs)) == winner
        contends = runs & (is_winner | ~is_behind | (statistics.n_draws < LEAST_DRAWS))

        # If a batch cannot hold all contenders, those with the fewest draws go first.
        group = jnp.where(contends, 0, jnp.where(runs, 1, 2))
        n_contenders = jnp.minimum(contends.sum() + 1, runs.sum()).astype(jnp.int32)
        order = _in_order(Score(jnp.where(is_winner, -1, statistics.n_draws), group))
        return self._replace(order=order, n_contenders=n_contenders)


def _in_order(scores: Score) -> Array:
    """Returns the indices from the best score to the worst.

    For a score that is itself an order, that is the place of each index in it.
    """
    ranks = scores.ranks()
    index = jnp.arange(len(ranks), dtype=jnp.int32)
    return jnp.where(ranks == index[:, None], index, 0).sum(1, dtype=jnp.int32)
