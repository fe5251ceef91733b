"""One Gaussian for many swarms. Each adapts it for a round, and the best k results are averaged.

The swarm of rank i = 1..k has the weight w = log(k + 1/2) - log(i), normalized to a sum of 1, as
in CMA-ES (Hansen, 2016):

    mean = Σ w mean,    factor = Σ w factor,    path = Σ w path,    log step = Σ w log step

The factors all start the round equal, so their average is meaningful. Every swarm computes the
average for itself, from the same list on the board.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select
from jaxpso._swarm.methods.board import Entries
from jaxpso._swarm.methods.default import recombination
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.hooks import RoundContext

_N_AVERAGED = 16  # This is the largest k. More would average out more noise, on a larger board.

# One restart in this many has a round Gaussian, in case the learned shape misleads.
_ROUND_EVERY = 3

# These steps are fractions of the box.
_FIRST_STEP = 0.25  # It is wide enough to see the trend of a rugged cost.
_LEAST_RESTART_STEP = 1e-3  # It lets a restart move even if the elite is a single point.
_COLLAPSED_STEP = 1e-12  # A search whose step has fallen to this restarts.

_PATIENCE = 3  # The search restarts after this many rounds without a gain.
# It also restarts once its gain and its spread are within this share of its gap to the best point,
# plus this many rounding errors of its cost.
_GAP_TOLERANCE = 0.01
_ROUNDING_ERRORS = 4


class PoolProgress(NamedTuple):
    """How the pooled search has gone. It travels with each report, so all swarms agree on it.

    Attributes:
        lowest: The lowest cost that has been reported since the last restart.
        n_rounds: The rounds since that restart.
        n_idle: The rounds since `lowest` last fell.
        n_restarts: How often the search has restarted.
    """

    lowest: Array
    n_rounds: Array
    n_idle: Array
    n_restarts: Array

    @staticmethod
    def first(box: Box) -> "PoolProgress":
        zero = jnp.int32(0)
        return PoolProgress(
            jnp.asarray(jnp.inf, box.dtype), n_rounds=zero, n_idle=zero, n_restarts=zero
        )


class _Adapted(NamedTuple):
    """The `extras` of a report: the rest of the Gaussian, whose mean is the entry's position."""

    step: Array
    factor: Array
    path: Array
    progress: PoolProgress


def entry(gaussian: Gaussian, progress: PoolProgress, scores: Score) -> Entries:
    """Returns a swarm's report of its Gaussian.

    It ranks by the lower quartile of the swarm's costs, since the lowest is noisy.
    """
    quartile = jnp.where(scores.ranks() == len(scores.cost) // 4, scores.cost, -jnp.inf).max()
    adapted = _Adapted(gaussian.step, gaussian.factor, gaussian.path, progress)
    return Entries(
        gaussian.mean[:, 0], Score(quartile), adapted, _N_AVERAGED, radius=0.0, lasts=False
    )


def next_round(
    pool: Entries, elite: Entries, shape: Array, round_: RoundContext
) -> tuple[Gaussian, PoolProgress, Array]:
    """Returns the shared Gaussian, its progress, and whether the pool leads and still improves.

    `pool` holds the reports of the last round, and `shape` is the factor that found the best point.
    """
    box = round_.box
    before = pool.at(0).extras.progress
    averaged = _averaged(pool, round_.box)
    costs = pool.score.cost.astype(box.dtype)
    best = elite.score.cost[0].astype(box.dtype)
    gain = before.lowest - costs[0]
    spread = costs[jnp.maximum(pool.count - 1, 0)] - costs[0]
    n_idle = jnp.where(gain > 0, 0, before.n_idle + 1)
    rounding = _ROUNDING_ERRORS * float(jnp.finfo(box.dtype).eps) * jnp.abs(costs[0])
    tolerance = _GAP_TOLERANCE * (costs[0] - best) + rounding
    has_settled = jnp.maximum(jnp.abs(gain), spread) <= tolerance
    restarts = (pool.count == 0) | (n_idle >= _PATIENCE) | has_settled
    restarts |= ~(averaged.step > _COLLAPSED_STEP)  # A step of NaN restarts too.

    n_restarts = jnp.where(pool.count == 0, 0, before.n_restarts + 1)
    again = PoolProgress.first(box)._replace(n_restarts=n_restarts)
    going_on = PoolProgress(
        lowest=jnp.minimum(costs[0], before.lowest),
        n_rounds=before.n_rounds + 1,
        n_idle=n_idle,
        n_restarts=before.n_restarts,
    )
    restarted = _restarted(elite, shape, n_restarts, box)
    gaussian, progress = select(restarts, (restarted, again), (averaged, going_on))
    return gaussian, progress, ~restarts & (costs[0] - spread <= best)


def _averaged(pool: Entries, box: Box) -> Gaussian:
    """Returns the weighted average of the reported Gaussians, by the equations above."""
    rank = jnp.arange(pool.size, dtype=box.dtype)
    count = pool.count.astype(box.dtype)
    weights = jnp.where(rank < count, jnp.log(count + 0.5) - jnp.log(rank + 1), 0)
    weights /= weights.sum()

    def mean(rows: Array) -> Array:
        shares = weights.reshape(-1, *[1] * (rows.ndim - 1))
        return jnp.where(shares > 0, shares * rows, 0).sum(0)

    adapted = pool.extras
    return Gaussian.around(box.start_lower, 1.0, box)._replace(
        mean=mean(pool.position)[:, None],
        step=jnp.exp(mean(jnp.log(adapted.step))),
        factor=mean(adapted.factor),
        path=mean(adapted.path),
    )


def _restarted(elite: Entries, shape: Array, n_restarts: Array, box: Box) -> Gaussian:
    """Returns the Gaussian with which the pooled search restarts.

    Restarts alternate between covering the whole elite, and half as wide a region around its best
    point. Most have the learned `shape`.
    """
    centre, offsets = recombination.scatter(elite, box)
    n_values = (jnp.maximum(elite.count, 1) * box.n_dims).astype(box.dtype)
    step = jnp.maximum(jnp.sqrt((offsets * offsets).sum() / n_values), _LEAST_RESTART_STEP)
    is_on_best = n_restarts % 2 == 1
    gaussian = Gaussian.around(
        jnp.where(is_on_best, elite.position[0][:, None], centre),
        jnp.where(n_restarts == 0, _FIRST_STEP, jnp.where(is_on_best, step / 2, step)),
        box,
    )
    return select(n_restarts % _ROUND_EVERY != 0, gaussian.with_shape(shape), gaussian)
