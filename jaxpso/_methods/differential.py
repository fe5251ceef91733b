"""The differential swarm: personal bests as the population of a differential evolution."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base import checks
from jaxpso._base.box import Box
from jaxpso._base.score import Score
from jaxpso._base.trees import select, static
from jaxpso._methods.method import Method, Task, check_options, options, replace
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._parts.draws import Stream

_N_REMEMBERED = 5  # pairs of F and CR; one more stays at 0.9
_N_CONTESTANTS = 8  # the best of these is the elite


class Pool(NamedTuple):
    """The members, one to a row, so that a member is read and written in one piece."""

    position: Array  # their points, and below them an archive of the points that they replaced
    score: Score
    size: Array  # the first so many are live
    cursor: Array  # the member that the first particle is trying for
    rates: Array  # F and CR of each particle's trial
    coming_rates: Array  # drawn ahead, or XLA would draw them again for every coordinate
    remembered: Array  # (2, _N_REMEMBERED)
    evidence: Array  # sums for the Lehmer means of F and CR, since the last pass over the pool
    n_passes: Array  # the first fills the pool

    def is_level(self) -> Array:
        """Whether rounding is all that the costs of the live members differ by."""
        cost = jnp.where(
            jnp.arange(len(self.score.cost), dtype=jnp.int32) < self.size,
            self.score.cost,
            self.score.cost[0],
        )
        return cost.max() - cost.min() <= 4 * float(jnp.finfo(cost.dtype).eps) * jnp.abs(cost.min())


@options
class Differential(Method):
    """Success-history differential evolution, after jSO (Brest, Maučec and Bošković, 2017).

    The swarm keeps a pool of personal bests, larger than itself. Each particle makes a trial for
    the next member x, which it replaces unless it is worse:

        trial = x + F * (elite - x) + F * (a - b), crossed with x at the rate CR

    The elite and a win tournaments in the pool; b is from the pool or its archive. F and CR are
    drawn around values that succeeded before (Tanabe and Fukunaga, 2014). The pool shrinks to
    `n_particles` as the budget is spent, so give the run the budget that you mean to spend.

    Attributes:
        n_particles: Trials in each iteration, at least 4.
        pool_size: Members at the start. None sizes it from the dimension and the budget.

    Examples:
        >>> box, method = [(-5.12, 5.12)] * 5, jaxpso.Differential()
        >>> bool(jaxpso.minimize(jaxpso.functions.rastrigin, box, method=method).fun < 1e-3)
        True
    """

    n_particles: int = static(default=16)
    pool_size: int | None = static(default=None)

    def __post_init__(self) -> None:
        check_options(self, checks.count, "n_particles", minimum=4)
        if self.pool_size is not None:
            check_options(self, checks.count, "pool_size", minimum=self.n_particles)

    def sized(self, task: Task) -> "Differential":
        n = self.n_particles
        budget = task.budget(n)
        size = min(0.9 * math.sqrt(budget), budget / n / 4, 1000)  # one can leave in each iteration
        return replace(self, pool_size=self.pool_size or n * max(1, round(size / n)))

    def start(self, box: Box, stream: Stream) -> Start:
        assert self.pool_size is not None
        position = jnp.zeros((2 * self.pool_size, box.n_dims), box.dtype)
        return (
            super()
            .start(box, stream)
            ._replace(memory=self._emptied(position, Score(position[::2, 0])))
        )

    def move(self, swarm: Swarm, context: Context, restarts: Any = None) -> Swarm:
        """Where `restarts` holds, the pool is emptied, and fills again."""
        pool = self._shrunk(self._selected(swarm.memory, swarm, context), context)
        if restarts is not None:
            own = pool._replace(position=None), self._emptied(pool.position, pool.score)
            pool = select(restarts, own[1]._replace(position=None), own[0])._replace(
                position=pool.position
            )
        position = self._trials(pool, context)
        pool = pool._replace(rates=pool.coming_rates, coming_rates=self._rates(pool, context))
        return swarm._replace(position=position, velocity=position - swarm.position, memory=pool)

    def _emptied(self, position: Array, like: Score) -> Pool:
        zero, dtype = jnp.int32(0), position.dtype
        first = jnp.array([[0.3], [0.8]], dtype)
        return Pool(
            position=position,
            score=like.unknown(),
            size=jnp.int32(self.pool_size),
            cursor=zero,
            rates=jnp.zeros((2, self.n_particles), dtype),
            coming_rates=jnp.zeros((2, self.n_particles), dtype),
            remembered=jnp.tile(first, (1, _N_REMEMBERED)),
            evidence=jnp.zeros((2, 2), dtype),
            n_passes=zero,
        )

    def _members(self, pool: Pool) -> Array:
        index = pool.cursor + jnp.arange(self.n_particles, dtype=jnp.int32)
        return jnp.where(index < pool.size, index, index - pool.size)

    def _selected(self, pool: Pool, swarm: Swarm, context: Context) -> Pool:
        """Each trial replaces its member unless it is worse, and the rates learn from the gains."""
        members, filling, slack = self._members(pool), pool.n_passes == 0, context.slack
        trial, score = swarm.position, swarm.score
        old, old_score = _rows(pool.position, members), pool.score.at(members)
        gains = context.scores.beats(old_score.relaxed(slack)) & ~filling
        # By distance (Viktorin et al., 2019), which means the same for costs and violations.
        weight = jnp.abs(context.box.in_units(trial - old)).sum(0)
        weight = jnp.where(gains, weight, 0)[None]
        evidence = pool.evidence + jnp.stack([weight * pool.rates**2, weight * pool.rates]).sum(-1)

        if context.immigrants is not None:
            points, scores = context.immigrants
            wins = scores.relaxed(slack).beats(context.scores)
            trial, score = jnp.where(wins[None], points, trial), select(wins, scores, score)
        stays = old_score.relaxed(slack).beats(score.relaxed(slack))
        winner, loser = jnp.where(stays[None], old, trial), jnp.where(filling, trial, old)
        nowhere = len(pool.position)
        archived = jnp.where(stays, nowhere, members + self.pool_size)
        rows = jnp.concatenate([members, archived])
        position = pool.position.at[rows].set(jnp.hstack([winner, loser]).T, mode="drop")
        score = jax.tree.map(
            lambda all_, new: all_.at[members].set(new, mode="promise_in_bounds"),
            pool.score,
            select(stays, old_score, score),
        )

        cursor = pool.cursor + self.n_particles
        passed = cursor >= pool.size
        due = jnp.arange(_N_REMEMBERED, dtype=jnp.int32) == pool.n_passes % _N_REMEMBERED
        learns = passed & due[None] & (evidence[1, 0] > 0)
        lehmer = (evidence[0] / jnp.where(evidence[1] > 0, evidence[1], 1))[:, None]
        return pool._replace(
            position=position,
            score=score,
            cursor=jnp.where(passed, cursor - pool.size, cursor),
            remembered=jnp.where(learns, (pool.remembered + lehmer) / 2, pool.remembered),
            evidence=jnp.where(passed, 0, evidence),
            n_passes=pool.n_passes + passed.astype(jnp.int32),
        )

    def _shrunk(self, pool: Pool, context: Context) -> Pool:
        """If the pool is larger than is due, its last member takes the place of its worst."""
        assert self.pool_size is not None
        power = 1.2 + 2.1 * math.exp(-0.057 * context.box.n_dims)
        due = (self.pool_size - self.n_particles) * (1 - context.progress) ** power
        shrinks = (pool.size > self.n_particles + jnp.ceil(due).astype(jnp.int32)) & (
            pool.n_passes > 0
        )
        index, last = jnp.arange(self.pool_size, dtype=jnp.int32), pool.size - 1
        live = jax.tree.map(
            lambda s: jnp.where(index <= last, s, -jnp.inf), pool.score.relaxed(context.slack)
        )
        worst = jnp.where(shrinks, live.argworst(), last)
        size = pool.size - shrinks.astype(jnp.int32)
        return pool._replace(
            position=pool.position.at[worst].set(pool.position[last], mode="promise_in_bounds"),
            score=select(index == worst, pool.score.at(last), pool.score),
            size=size,
            cursor=jnp.where(pool.cursor < size, pool.cursor, 0),
        )

    def _rates(self, pool: Pool, context: Context) -> Array:
        n, stream, dtype, t = self.n_particles, context.stream, context.box.dtype, context.progress
        which = stream.fold(0).integers((n,), _N_REMEMBERED + 1)
        chosen = which[None, None] == jnp.arange(_N_REMEMBERED, dtype=jnp.int32)[None, :, None]
        centre = jnp.where(chosen, pool.remembered[..., None], 0).sum(1)
        centre = jnp.where((which < _N_REMEMBERED)[None], centre, 0.9)
        # A Cauchy draw, from the part of the distribution that is positive.
        lowest = -jnp.arctan(centre[0] / 0.1)
        angle = lowest + (math.pi / 2 - lowest) * stream.fold(1).uniform((n,), dtype)
        f = jnp.minimum(centre[0] + 0.1 * jnp.tan(angle), jnp.where(t < 0.6, 0.7, 1).astype(dtype))
        cr = jnp.clip(centre[1] + 0.1 * stream.fold(2).bell((n,), dtype), 0, 1)
        return jnp.stack([jnp.abs(f), cr])

    def _trials(self, pool: Pool, context: Context) -> Array:
        n, box, stream, t = self.n_particles, context.box, context.stream, context.progress
        drawn = stream.fold(3).below((_N_CONTESTANTS + 3, n), pool.size)
        scores = pool.score.at(drawn).relaxed(context.slack)
        competes = jnp.arange(_N_CONTESTANTS)[:, None] < _N_CONTESTANTS - 2 + 2 * t
        elite = _winners(
            drawn[3:], jax.tree.map(lambda s: jnp.where(competes, s[3:], jnp.inf), scores)
        )
        a = _winners(drawn[:2], scores.at(jnp.s_[:2]))
        archived = (stream.fold(4).uniform((n,), box.dtype) < 0.5) | (a == drawn[2])
        b = drawn[2] + jnp.where(archived, self.pool_size, 0)
        rows = pool.position.at[jnp.stack([self._members(pool), elite, a, b])].get(
            mode="promise_in_bounds"
        )
        f, cr = pool.coming_rates[:1], pool.coming_rates[1:]
        pull = f * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2)).astype(box.dtype)
        x = rows[0].T
        aim = (rows[0] + pull.T * (rows[1] - rows[0]) + f.T * (rows[2] - rows[3])).T
        wall = box.clip(aim)
        aim = jnp.where(aim == wall, aim, x + (wall - x) / 2)
        luck = stream.fold(5).uniform(x.shape, box.dtype)
        crosses = luck <= jnp.maximum(cr, luck.min(0, keepdims=True))
        return jnp.where(pool.n_passes == 0, box.place(luck), jnp.where(crosses, aim, x))


def _rows(position: Array, members: Array) -> Array:
    """Some members, as columns."""
    return position.at[members].get(mode="promise_in_bounds").T


def _winners(drawn: Array, scores: Score) -> Array:
    """The best of each column of `drawn`."""
    place = jnp.arange(len(drawn), dtype=jnp.int32)[:, None]
    return jnp.where(place == scores.argbest()[None], drawn, 0).sum(0, dtype=jnp.int32)
