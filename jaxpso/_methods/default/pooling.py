"""One Gaussian for many swarms: each adapts it for a round, and the best results are averaged.

Every swarm works the next one out for itself, from the same list on the board.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select
from jaxpso._methods.board import Entries
from jaxpso._methods.default import recombination
from jaxpso._methods.default.matrix_adaptation import Gaussian
from jaxpso._methods.rounds import News

_N_AVERAGED = 16
_FIRST_STEP = 0.25  # as a fraction of the box: wide enough to feel the trend under any ripples
_PATIENCE = 3  # rounds without a gain
_GAP_TOLERANCE = 0.01  # it restarts once it gains less than this share of its gap to the best


class Course(NamedTuple):
    """How the pooled search has gone since its last restart."""

    lowest: Array
    n_rounds: Array
    n_idle: Array
    n_restarts: Array

    @staticmethod
    def first(box: Box) -> "Course":
        return Course(jnp.asarray(jnp.inf, box.dtype), *[jnp.int32(0)] * 3)


class _Adapted(NamedTuple):
    step: Array
    factor: Array
    path: Array
    course: Course


def entry(gaussian: Gaussian, course: Course, scores: Score) -> Entries:
    """It ranks by a typical cost of its last samples, since the lowest is mostly luck."""
    typical = jnp.where(scores.ranks() == len(scores.cost) // 4, scores.cost, -jnp.inf).max()
    adapted = _Adapted(gaussian.step, gaussian.factor, gaussian.path, course)
    return Entries(gaussian.mean[:, 0], Score(typical), adapted, _N_AVERAGED, 0.0, lasts=False)


def next_round(
    pool: Entries, elite: Entries, shape: Array, news: News
) -> tuple[Gaussian, Course, Array]:
    """The Gaussian, its course, and whether it is in the lead and gaining."""
    box = news.box
    before = pool.at(0).extras.course
    averaged = _averaged(pool, news.box)
    costs = pool.score.cost.astype(box.dtype)
    best = elite.score.cost[0].astype(box.dtype)
    gain = before.lowest - costs[0]
    spread = costs[jnp.maximum(pool.count - 1, 0)] - costs[0]
    n_idle = jnp.where(gain > 0, 0, before.n_idle + 1)
    rounding = 4 * float(jnp.finfo(box.dtype).eps) * jnp.abs(costs[0])
    has_settled = (
        jnp.maximum(jnp.abs(gain), spread) <= _GAP_TOLERANCE * (costs[0] - best) + rounding
    )
    restarts = (pool.count == 0) | (n_idle >= _PATIENCE) | has_settled | ~(averaged.step > 1e-12)

    n_restarts = jnp.where(pool.count == 0, 0, before.n_restarts + 1)
    again = Course.first(box)._replace(n_restarts=n_restarts)
    going_on = Course(
        jnp.minimum(costs[0], before.lowest), before.n_rounds + 1, n_idle, before.n_restarts
    )
    gaussian, course = select(
        restarts, (_restarted(elite, shape, n_restarts, box), again), (averaged, going_on)
    )
    return gaussian, course, ~restarts & (costs[0] - spread <= best)


def _averaged(pool: Entries, box: Box) -> Gaussian:
    """With the weights of CMA-ES. The factors all grew from one, so their average is meaningful."""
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
    """By turns over the whole elite and around the best point, and mostly in the learned shape."""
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
