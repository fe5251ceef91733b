"""What repeated draws at a point say about its cost, its constraints and its failures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.box import far
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._swarm.noise.sizes import rms

# A noisy equality is never met exactly. It holds unless its mean is off by so many standard errors.
_ERRORS_OF_AN_EQUALITY = 3

# These floors keep a division finite where a sample has too few draws for any degrees of freedom.
_LEAST_DEGREES_FOR_AN_ERROR = 0.1
_LEAST_DEGREES_FOR_A_QUANTILE = 0.5

# The next four are numbers of standard errors. Higher ones need more draws to see a region that
# fails, and lower ones more often take chance for such a region.
# Two rates of failure differ if they stay apart when each is moved by this many.
_ERRORS_OF_A_RATE = 2.2
# A point that seems to fail more than another by this many is left out of the usual rate.
_ERRORS_OF_A_SUSPECT = 1
# The usual rate is estimated too high by this many.
_ERRORS_ABOVE_THE_USUAL_RATE = 2
# A point fails too often if it exceeds the usual rate by this many.
_ERRORS_OF_AN_EXCESS = 3

# A point needs this many valid draws to count towards the usual rate of failure.
_LEAST_DRAWS_FOR_A_RATE = 8
# Of the points that qualify, this share with the highest costs is counted; see `Failures`.
_COSTLIEST_SHARE = 0.3
# An estimate of the usual rate stays below 1, which would excuse a point that always fails.
_HIGHEST_USUAL_RATE = 0.99


class SampleStatistics(NamedTuple):
    """The mean and the standard deviation of some draws. Every field has the same shape.

    No square is ever formed, so draws near 1e25 or 1e-25 stay in the range of float32.
    """

    n_draws: Array
    mean: Array
    # This is the root mean square of the draws' distances from the mean.
    deviation: Array

    @staticmethod
    def empty(shape: tuple[int, ...], dtype: DTypeLike) -> "SampleStatistics":
        zeros = jnp.zeros(shape, dtype)
        return SampleStatistics(zeros, zeros, zeros)

    @staticmethod
    def of(draws: Array, is_counted: Array) -> "SampleStatistics":
        """Summarizes the last axis of `draws`, where `is_counted` is true."""
        is_counted = jnp.broadcast_to(is_counted, draws.shape)
        count = is_counted.sum(-1).astype(draws.dtype)
        divisor = jnp.maximum(count, 1)
        # Measured from one of them, equal draws have a deviation of exactly 0.
        origin = jnp.where(count > 0, jnp.where(is_counted, draws, -jnp.inf).max(-1), 0)
        offsets = jnp.where(is_counted, draws - origin[..., None], 0)
        shift = (offsets / divisor[..., None]).sum(-1)
        distances = jnp.where(is_counted, offsets - shift[..., None], 0)
        deviation = rms(distances, -1) * jnp.sqrt(draws.shape[-1] / divisor)
        return SampleStatistics(count, origin + shift, deviation)

    def merged(self, other: "SampleStatistics") -> "SampleStatistics":
        """Returns the statistics of both sets of draws (Chan, Golub and LeVeque, 1979)."""
        count = self.n_draws + other.n_draws
        share = other.n_draws / jnp.where(count > 0, count, 1)
        change = other.mean - self.mean
        within = jnp.hypot(jnp.sqrt(1 - share) * self.deviation, jnp.sqrt(share) * other.deviation)
        between = jnp.sqrt(share * (1 - share)) * change
        return SampleStatistics(count, self.mean + share * change, jnp.hypot(within, between))

    def at(self, index: Array) -> "SampleStatistics":
        return jax.tree.map(lambda rows: rows[..., index], self)

    @property
    def error(self) -> Array:
        """Returns the standard error of the mean."""
        return self.deviation / jnp.sqrt(jnp.maximum(self.n_draws - 1, _LEAST_DEGREES_FOR_AN_ERROR))


def student_quantile(n_errors: Array | float, count: Array) -> Array:
    """Widens `n_errors` standard errors for a deviation that `count` draws have only estimated.

    This is the first term of Cornish and Fisher's series for the quantiles of Student's t.
    """
    widening = (n_errors**2 + 1) / (4 * jnp.maximum(count - 2, _LEAST_DEGREES_FOR_A_QUANTILE))
    return n_errors * (1 + widening)


def limits_of(evaluation: Evaluation) -> Array:
    """Returns the constraints as rows that must be at most 0.

    Each equality gives two rows, one for each side of its tolerance. Those rows come last.
    """
    rows = [evaluation.cost[None][:0]]
    if evaluation.inequalities is not None:
        rows.append(evaluation.inequalities)
    if evaluation.equalities is not None:
        rows.append(evaluation.equalities - evaluation.tolerance)
        rows.append(-evaluation.equalities - evaluation.tolerance)
    return jnp.concatenate(rows).astype(evaluation.cost.dtype)


def has_failed(evaluation: Evaluation) -> Array:
    """Returns whether each draw lacks a finite cost or constraint. A spared one has not failed."""
    cost = evaluation.cost
    has_cost = (jnp.abs(cost) < far(cost.dtype)) | (cost == spared_cost(cost.dtype))
    return ~(has_cost & (limits_of(evaluation) < far(cost.dtype)).all(0))


class Draws(NamedTuple):
    """The values of the user's functions, with the draws on the last axis of every field."""

    cost: Array
    # These are the rows that `limits_of` gives.
    limits: Array
    # This is false if the draw has failed, or if `keep_feasible` has spared the objective.
    has_cost: Array
    has_failed: Array

    @staticmethod
    def of(evaluation: Evaluation) -> "Draws":
        failed = has_failed(evaluation)
        cost = evaluation.cost
        limits = jnp.maximum(limits_of(evaluation), -far(cost.dtype))
        return Draws(cost, limits, ~failed & (cost < far(cost.dtype)), failed)

    def at(self, columns: Array) -> "Draws":
        return jax.tree.map(lambda rows: rows[..., columns], self)


class PointStatistics(NamedTuple):
    """A summary of the draws at one point, or at several along the last axis of every field."""

    cost: SampleStatistics
    # The limits have a leading axis for the rows of `limits_of`.
    limits: SampleStatistics
    # This counts every draw, also those that failed or gave no cost.
    n_draws: Array
    n_failed: Array

    @staticmethod
    def empty(n_limits: int, shape: tuple[int, ...], dtype: DTypeLike) -> "PointStatistics":
        zeros = jnp.zeros(shape, dtype)
        limits = SampleStatistics.empty((n_limits, *shape), dtype)
        return PointStatistics(SampleStatistics.empty(shape, dtype), limits, zeros, zeros)

    @staticmethod
    def of(draws: Draws, is_counted: Array) -> "PointStatistics":
        dtype = draws.cost.dtype
        return PointStatistics(
            cost=SampleStatistics.of(draws.cost, is_counted & draws.has_cost),
            limits=SampleStatistics.of(draws.limits, is_counted & ~draws.has_failed),
            n_draws=is_counted.sum(-1).astype(dtype),
            n_failed=(is_counted & draws.has_failed).sum(-1).astype(dtype),
        )

    def merged(self, other: "PointStatistics") -> "PointStatistics":
        return PointStatistics(
            cost=self.cost.merged(other.cost),
            limits=self.limits.merged(other.limits),
            n_draws=self.n_draws + other.n_draws,
            n_failed=self.n_failed + other.n_failed,
        )

    def at(self, index: Array) -> "PointStatistics":
        return jax.tree.map(lambda rows: rows[..., index], self)

    @property
    def mean_cost(self) -> Array:
        """Returns the mean cost, which is infinite until a draw has given a cost."""
        return jnp.where(self.cost.n_draws > 0, self.cost.mean, jnp.inf)

    def violation(
        self, n_errors: Array | float, n_equalities: int, is_strict: Array | bool = False
    ) -> Array:
        """Returns how far the means are from lying `n_errors` standard errors inside the limits.

        A negative `n_errors` tolerates means that lie so far outside. An equality may be off by
        `_ERRORS_OF_AN_EQUALITY`, or not at all if `is_strict`. A point without a valid draw has an
        infinite violation.
        """
        limits = self.limits
        n_rows = len(limits.mean)
        is_equality = np.arange(n_rows) >= n_rows - 2 * n_equalities
        is_equality = is_equality.reshape(-1, *[1] * self.n_draws.ndim)
        of_inequality = student_quantile(n_errors, limits.n_draws)
        of_equality = jnp.where(
            is_strict, 0, -student_quantile(_ERRORS_OF_AN_EQUALITY, limits.n_draws)
        )
        margin = jnp.where(is_equality, of_equality, of_inequality) * limits.error
        violation = jnp.maximum(limits.mean + margin, 0).sum(0)
        return jnp.where(self.n_draws > self.n_failed, violation, jnp.inf)


class Failures(NamedTuple):
    """What races have shown about failures: whether they are local, and their usual rate.

    Failures may belong to some points, or happen everywhere as on a flaky machine. Once some points
    are seen to fail more than others, the usual rate is counted at costly points that do not. Those
    were not picked for their luck, and lie away from the low costs that draw a search into a
    failing region.

    Attributes:
        are_local: Whether some points have been seen to fail more often than others.
        n_failed: The failures at those costly points.
        n_draws: All draws at them.
    """

    are_local: Array
    n_failed: Array
    n_draws: Array

    @staticmethod
    def unknown(dtype: DTypeLike) -> "Failures":
        return Failures(jnp.bool_(False), jnp.zeros((), dtype), jnp.zeros((), dtype))

    @property
    def usual_rate(self) -> Array:
        """Returns the rate that is usual everywhere.

        It is 1 while all points seem alike, so that no rate is too high.
        """
        # One failure may be from the region itself. Beyond that, this errs on the high side, since
        # too low a rate would drive the search off from everywhere.
        n_failed = jnp.maximum(self.n_failed - 1, 0)
        n_failed += _ERRORS_ABOVE_THE_USUAL_RATE * jnp.sqrt(n_failed)
        rate = jnp.minimum(n_failed / jnp.maximum(self.n_draws, 1), _HIGHEST_USUAL_RATE)
        return jnp.where(self.are_local, rate, 1)

    def with_draws(self, statistics: PointStatistics) -> "Failures":
        """Takes in the draws at the points of `statistics`."""
        fails_more = _fails_more(statistics)
        is_suspect = _fails_more(statistics, n_errors=_ERRORS_OF_A_SUSPECT)
        is_usual = ~is_suspect & (statistics.cost.n_draws >= _LEAST_DRAWS_FOR_A_RATE)
        n_costlier = (is_usual & (statistics.cost.mean > statistics.cost.mean[:, None])).sum(1)
        is_costly = is_usual & (n_costlier < _COSTLIEST_SHARE * is_usual.sum())
        are_local = self.are_local | (fails_more & (statistics.cost.n_draws > 0)).any()
        is_counted = is_costly & are_local
        return Failures(
            are_local=are_local,
            n_failed=self.n_failed + statistics.n_failed.sum(where=is_counted),
            n_draws=self.n_draws + statistics.n_draws.sum(where=is_counted),
        )

    def are_excessive(self, statistics: PointStatistics) -> Array:
        """Returns whether each point of `statistics` fails more often than is usual."""
        rate = self.usual_rate
        expected = statistics.n_draws * rate
        # The usual rate has an error of its own.
        variance = expected * (1 - rate) * (1 + statistics.n_draws / jnp.maximum(self.n_draws, 1))
        return _fails_more(statistics) | (
            statistics.n_failed > expected + _ERRORS_OF_AN_EXCESS * jnp.sqrt(variance)
        )


def _fails_more(statistics: PointStatistics, n_errors: float = _ERRORS_OF_A_RATE) -> Array:
    """Returns whether each point fails more often than some other one, by `n_errors`."""
    n = jnp.maximum(statistics.n_draws, 1)
    # Anscombe's transform (1948) gives every rate the standard error 1 / sqrt(n).
    level = 2 * jnp.arcsin(jnp.sqrt((statistics.n_failed + 3 / 8) / (n + 3 / 4)))
    margin = jnp.where(statistics.n_draws > 0, n_errors / jnp.sqrt(n), jnp.inf)
    return level - margin > (level + margin).min()
