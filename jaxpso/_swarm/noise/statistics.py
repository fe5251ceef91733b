"""What repeated draws at a point say about its cost, its constraints and its failures."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import far
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._swarm.noise.sizes import rms

# A noisy equality is never met exactly. It holds unless its mean is off by so many standard errors.
_ERRORS_OF_AN_EQUALITY = 3
# Two rates of failure differ if they stay apart when each is moved by so many standard errors.
_ERRORS_OF_A_RATE = 2.2
_LEAST_FOR_A_RATE = 8  # draws
_COSTLY = 0.3  # of the points that do not fail more: the usual rate is counted at so many


class SampleStatistics(NamedTuple):
    """The mean and the standard deviation of some draws. Every field has the same shape.

    No square is ever formed, so draws near 1e25 or 1e-25 stay in the range of float32.
    """

    n_draws: Array
    mean: Array
    deviation: Array  # the root mean square of the draws' distances from the mean

    @staticmethod
    def empty(shape: tuple[int, ...], dtype: Any) -> "SampleStatistics":
        zeros = jnp.zeros(shape, dtype)
        return SampleStatistics(zeros, zeros, zeros)

    @staticmethod
    def of(draws: Array, counts: Array) -> "SampleStatistics":
        """Summarizes the last axis of `draws`, where the mask `counts` is true."""
        counts = jnp.broadcast_to(counts, draws.shape)
        count = counts.sum(-1).astype(draws.dtype)
        divisor = jnp.maximum(count, 1)
        # Measured from one of them, equal draws have a deviation of exactly 0.
        origin = jnp.where(count > 0, jnp.where(counts, draws, -jnp.inf).max(-1), 0)
        offsets = jnp.where(counts, draws - origin[..., None], 0)
        shift = (offsets / divisor[..., None]).sum(-1)
        distances = jnp.where(counts, offsets - shift[..., None], 0)
        deviation = rms(distances, -1) * jnp.sqrt(draws.shape[-1] / divisor)
        return SampleStatistics(count, origin + shift, deviation)

    def merged(self, other: "SampleStatistics") -> "SampleStatistics":
        """The sample of both sets of draws (Chan, Golub and LeVeque, 1979)."""
        count = self.n_draws + other.n_draws
        share = other.n_draws / jnp.where(count > 0, count, 1)
        change = other.mean - self.mean
        within = jnp.hypot(jnp.sqrt(1 - share) * self.deviation, jnp.sqrt(share) * other.deviation)
        between = jnp.sqrt(share * (1 - share)) * change
        return SampleStatistics(count, self.mean + share * change, jnp.hypot(within, between))

    def at(self, index: Any) -> "SampleStatistics":
        return jax.tree.map(lambda rows: rows[..., index], self)

    @property
    def error(self) -> Array:
        """The standard error of the mean."""
        return self.deviation / jnp.sqrt(jnp.maximum(self.n_draws - 1, 0.1))


def student(n_errors: Any, count: Array) -> Array:
    """Widens `n_errors` standard errors for a deviation that `count` draws have only estimated.

    This is the first term of Cornish and Fisher's series for the quantiles of Student's t.
    """
    return n_errors * (1 + (n_errors**2 + 1) / (4 * jnp.maximum(count - 2, 0.5)))


def limits_of(evaluation: Evaluation) -> Array:
    """The constraints as rows that must be at most 0. Each equality gives two, which come last."""
    rows = [evaluation.cost[None][:0]]
    if evaluation.inequalities is not None:
        rows.append(evaluation.inequalities)
    if evaluation.equalities is not None:
        rows.append(evaluation.equalities - evaluation.tolerance)
        rows.append(-evaluation.equalities - evaluation.tolerance)
    return jnp.concatenate(rows).astype(evaluation.cost.dtype)


def has_failed(evaluation: Evaluation) -> Array:
    """Whether each draw lacks a finite cost or constraint. A spared point has not failed."""
    cost = evaluation.cost
    has_cost = (jnp.abs(cost) < far(cost.dtype)) | (cost == spared_cost(cost.dtype))
    return ~(has_cost & (limits_of(evaluation) < far(cost.dtype)).all(0))


class Draws(NamedTuple):
    """The values of the user's functions, with the draws on the last axis of every field."""

    cost: Array
    limits: Array  # as `limits_of` gives them
    has_cost: Array  # false if the draw has failed, or if `keep_feasible` has spared the objective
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
    """The draws at one point, or at each of several along the last axis of every field."""

    cost: SampleStatistics
    limits: SampleStatistics  # with a leading axis for the rows of `limits_of`
    n_draws: Array
    n_failed: Array

    @staticmethod
    def empty(n_limits: int, shape: tuple[int, ...], dtype: Any) -> "PointStatistics":
        zeros = jnp.zeros(shape, dtype)
        limits = SampleStatistics.empty((n_limits, *shape), dtype)
        return PointStatistics(SampleStatistics.empty(shape, dtype), limits, zeros, zeros)

    @staticmethod
    def of(draws: Draws, counts: Array) -> "PointStatistics":
        dtype = draws.cost.dtype
        return PointStatistics(
            cost=SampleStatistics.of(draws.cost, counts & draws.has_cost),
            limits=SampleStatistics.of(draws.limits, counts & ~draws.has_failed),
            n_draws=counts.sum(-1).astype(dtype),
            n_failed=(counts & draws.has_failed).sum(-1).astype(dtype),
        )

    def merged(self, other: "PointStatistics") -> "PointStatistics":
        return PointStatistics(
            cost=self.cost.merged(other.cost),
            limits=self.limits.merged(other.limits),
            n_draws=self.n_draws + other.n_draws,
            n_failed=self.n_failed + other.n_failed,
        )

    def at(self, index: Any) -> "PointStatistics":
        return jax.tree.map(lambda rows: rows[..., index], self)

    @property
    def mean_cost(self) -> Array:
        """Infinite until a draw has given a cost."""
        return jnp.where(self.cost.n_draws > 0, self.cost.mean, jnp.inf)

    def violation(self, n_errors: Any, n_equalities: int, is_strict: Any = False) -> Array:
        """How far the means are from lying `n_errors` standard errors inside their limits.

        If it `is_strict`, noise excuses no part of an equality's mean.
        """
        limits = self.limits
        n_rows = len(limits.mean)
        is_equality = np.arange(n_rows) >= n_rows - 2 * n_equalities
        is_equality = is_equality.reshape(-1, *[1] * self.n_draws.ndim)
        of_inequality = student(n_errors, limits.n_draws)
        of_equality = jnp.where(is_strict, 0, -student(_ERRORS_OF_AN_EQUALITY, limits.n_draws))
        margin = jnp.where(is_equality, of_equality, of_inequality) * limits.error
        violation = jnp.maximum(limits.mean + margin, 0).sum(0)
        return jnp.where(self.n_draws > self.n_failed, violation, jnp.inf)


class Failures(NamedTuple):
    """Whether failures belong to some points, or happen everywhere as on a flaky machine.

    Once some points are seen to fail more than others, the usual rate is counted at costly points
    that do not. Those were not picked for their luck, and lie away from where failing pays.
    """

    are_local: Array
    n_failed: Array
    n_draws: Array

    @staticmethod
    def unknown(dtype: Any) -> "Failures":
        return Failures(jnp.bool_(False), jnp.zeros((), dtype), jnp.zeros((), dtype))

    @property
    def usual_rate(self) -> Array:
        """It is 1 while all points seem alike, so that no rate is too high."""
        # One failure may be from the region itself. Beyond that, this errs on the high side, since
        # too low a rate would drive the search off from everywhere.
        n_failed = jnp.maximum(self.n_failed - 1, 0)
        n_failed += 2 * jnp.sqrt(n_failed)
        rate = jnp.minimum(n_failed / jnp.maximum(self.n_draws, 1), 0.99)
        return jnp.where(self.are_local, rate, 1)

    def with_draws(self, statistics: PointStatistics) -> "Failures":
        """After the draws at the points of `statistics`."""
        fails_more = _fails_more(statistics)
        is_usual = ~_fails_more(statistics, n_errors=1) & (
            statistics.cost.n_draws >= _LEAST_FOR_A_RATE
        )
        n_costlier = (is_usual & (statistics.cost.mean > statistics.cost.mean[:, None])).sum(1)
        is_costly = is_usual & (n_costlier < _COSTLY * is_usual.sum())
        are_local = self.are_local | (fails_more & (statistics.cost.n_draws > 0)).any()
        counts = is_costly & are_local
        return Failures(
            are_local=are_local,
            n_failed=self.n_failed + statistics.n_failed.sum(where=counts),
            n_draws=self.n_draws + statistics.n_draws.sum(where=counts),
        )

    def are_excessive(self, statistics: PointStatistics) -> Array:
        """For each point of `statistics`, whether it fails more often than is usual."""
        rate = self.usual_rate
        expected = statistics.n_draws * rate
        # The usual rate has an error of its own.
        variance = expected * (1 - rate) * (1 + statistics.n_draws / jnp.maximum(self.n_draws, 1))
        return _fails_more(statistics) | (statistics.n_failed > expected + 3 * jnp.sqrt(variance))


def _fails_more(statistics: PointStatistics, n_errors: float = _ERRORS_OF_A_RATE) -> Array:
    """Whether each point surely fails more often than some other one."""
    n = jnp.maximum(statistics.n_draws, 1)
    # Anscombe's transform (1948) gives every rate the standard error 1 / sqrt(n).
    level = 2 * jnp.arcsin(jnp.sqrt((statistics.n_failed + 3 / 8) / (n + 3 / 4)))
    margin = jnp.where(statistics.n_draws > 0, n_errors / jnp.sqrt(n), jnp.inf)
    return level - margin > (level + margin).min()
