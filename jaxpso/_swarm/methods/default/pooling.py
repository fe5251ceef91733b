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

_N_AVERAGED = 16
_FIRST_STEP = 0.25  # as a fraction of the box: wide enough to see the trend of a rugged cost
_PATIENCE = 3  # rounds without a gain
_GAP_TOLERANCE = 0.01  # it restarts once it gains less than this share of its gap to the best


class PoolProgress(NamedTuple):
    """How the pooled search has gone since its last restart."""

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
    step: Array
    factor: Array
    path: Array
    progress: PoolProgress


def entry(gaussian: Gaussian, progress: PoolProgress, scores: Score) -> Entries:
    """A swarm's report. It ranks by the lower quartile of its costs, since the lowest is noisy."""
    typical = jnp.where(scores.ranks() == len(scores.cost) // 4, scores.cost, -jnp.inf).max()
    adapted = _Adapted(gaussian.step, gaussian.factor, gaussian.path, progress)
    return Entries(gaussian.mean[:, 0], Score(typical), adapted, _N_AVERAGED, 0.0, lasts=False)


def next_round(
    pool: Entries, elite: Entries, shape: Array, round_: RoundContext
) -> tuple[Gaussian, PoolProgress, Array]:
    """The shared Gaussian, its progress, and whether the pool leads and is still improving."""
    box = round_.box
    before = pool.at(0).extras.progress
    averaged = _averaged(pool, round_.box)
    costs = pool.score.cost.astype(box.dtype)
    best = elite.score.cost[0].astype(box.dtype)
    gain = before.lowest - costs[0]
    spread = costs[jnp.maximum(pool.count - 1, 0)] - costs[0]
    n_idle = jnp.where(gain > 0, 0, before.n_idle + 1)
    rounding = 4 * float(jnp.finfo(box.dtype).eps) * jnp.abs(costs[0])
    tolerance = _GAP_TOLERANCE * (costs[0] - best) + rounding
    has_settled = jnp.maximum(jnp.abs(gain), spread) <= tolerance
    restarts = (pool.count == 0) | (n_idle >= _PATIENCE) | has_settled | ~(averaged.step > 1e-12)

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
    """Alternately over the whole elite and around its best; two in three have the learned shape."""
    centre, offsets = recombination.scatter(elite, box)
    n_values = (jnp.maximum(elite.count, 1) * box.n_dims).astype(box.dtype)
    step = jnp.maximum(jnp.sqrt((offsets * offsets).sum() / n_values), 1e-3)
    is_on_best = n_restarts % 2 == 1
    gaussian = Gaussian.around(
        jnp.where(is_on_best, elite.position[0][:, None], centre),
        jnp.where(n_restarts == 0, _FIRST_STEP, jnp.where(is_on_best, step / 2, step)),
        box,
    )
    return select(n_restarts % 3 != 0, gaussian.shaped(shape), gaussian)
