"""The differential swarm: personal bests as the population of a differential evolution."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._inputs import checks
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import at, select, static
from jaxpso._methods.method import Method, Task, check_options, options, replace
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._numerics.draws import Stream

_N_REMEMBERED = 5  # pairs of F and CR; one more stays at 0.9
_N_CONTESTANTS = 8  # the best of these is the elite
_COLLAPSED = 1e-9  # as a fraction of the box


class Pool(NamedTuple):
    """Each member has two neighbouring rows of `points`: its own, and the one that it replaced.

    A success thus writes one row, and nothing else of the large array is touched.
    """

    points: Array
    rows: Array  # each member's own
    score: Score
    size: Array  # the first so many members are live
    cursor: Array  # the member that the first particle is trying for
    rates: Array  # F and CR of each particle's trial
    coming_rates: Array  # drawn ahead, or XLA would draw them again for every coordinate
    parents: Array  # the points of the members that the trials are for, as columns
    remembered: Array  # (2, _N_REMEMBERED)
    evidence: Array  # sums for the Lehmer means of F and CR, since the last pass over the pool
    n_passes: Array  # the first fills the pool
    has_collapsed: Array  # its points, or its costs, differ by no more than rounding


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
        zero = jnp.int32(0)
        blank = jnp.zeros((2, self.n_particles), box.dtype)
        fractions = stream.fold(-1).uniform((box.n_dims, 2 * self.pool_size), box.dtype)
        pool = Pool(
            points=box.place(fractions).T,
            rows=2 * jnp.arange(self.pool_size, dtype=jnp.int32),
            score=Score(jnp.full(self.pool_size, jnp.inf, box.dtype)),
            size=jnp.int32(self.pool_size),
            cursor=zero,
            rates=blank,
            coming_rates=blank,
            parents=box.place(fractions[:, : self.n_particles]),
            remembered=jnp.array([[0.3] * _N_REMEMBERED, [0.8] * _N_REMEMBERED], box.dtype),
            evidence=blank[:, :2],
            n_passes=zero,
            has_collapsed=jnp.bool_(False),
        )
        return super().start(box, stream)._replace(memory=pool)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """If it takes over, the particles are another method's, and the pool is kept as it is."""
        has_trials = ~jnp.asarray(takes_over)
        pool = self._selected(swarm.memory, swarm, context, has_trials)
        pool = self._shrunk(pool, context, has_trials)
        position, parents = self._trials(pool, context)
        pool = pool._replace(
            rates=pool.coming_rates, coming_rates=self._rates(pool, context), parents=parents
        )
        return swarm._replace(position=position, velocity=position - swarm.position, memory=pool)

    def _members(self, pool: Pool) -> Array:
        index = pool.cursor + jnp.arange(self.n_particles, dtype=jnp.int32)
        return jnp.where(index < pool.size, index, index - pool.size)

    def _selected(self, pool: Pool, swarm: Swarm, context: Context, has_trials: Array) -> Pool:
        """Each trial replaces its member unless it is worse, and the rates learn from the gains."""
        members = self._members(pool)
        slack = context.slack
        trial = swarm.position
        score = swarm.score
        old = pool.score.at(members).relaxed(slack)
        gains = context.scores.beats(old) & (pool.n_passes > 0) & has_trials
        # By distance (Viktorin et al., 2019), which means the same for costs and violations.
        distance = jnp.abs(context.box.in_units(trial - pool.parents)).sum(0)
        weighted = jnp.where(gains, distance, 0)[None] * pool.rates
        evidence = pool.evidence + jnp.stack([weighted * pool.rates, weighted]).sum(-1)

        if context.immigrants is not None:
            points, scores = context.immigrants
            wins = scores.relaxed(slack).beats(context.scores)
            trial = jnp.where(wins[None], points, trial)
            score = select(wins, scores, score)
        replaces = ~old.beats(score.relaxed(slack)) & has_trials
        rows = at(pool.rows, members) ^ 1

        def written(array: Array, index: Array, new: Array) -> Array:
            return array.at[jnp.where(replaces, index, len(array))].set(new, mode="drop")

        cursor = pool.cursor + jnp.where(has_trials, jnp.int32(self.n_particles), 0)
        passed = cursor >= pool.size
        due = jnp.arange(_N_REMEMBERED, dtype=jnp.int32) == pool.n_passes % _N_REMEMBERED
        learns = passed & due[None] & (evidence[1, 0] > 0)
        lehmer = (evidence[0] / jnp.where(evidence[1] > 0, evidence[1], 1))[:, None]
        return pool._replace(
            points=written(pool.points, rows, trial.T),
            rows=written(pool.rows, members, rows),
            score=jax.tree.map(lambda all_, new: written(all_, members, new), pool.score, score),
            cursor=jnp.where(passed, cursor - pool.size, cursor),
            remembered=jnp.where(learns, (pool.remembered + lehmer) / 2, pool.remembered),
            evidence=jnp.where(passed, 0, evidence),
            n_passes=pool.n_passes + passed.astype(jnp.int32),
            has_collapsed=has_trials & (distance.max() < _COLLAPSED),
        )

    def _shrunk(self, pool: Pool, context: Context, has_trials: Any) -> Pool:
        """If the pool is larger than is due, its last member takes the place of its worst."""
        assert self.pool_size is not None
        power = 1.2 + 2.1 * math.exp(-0.057 * context.box.n_dims)
        spare = (self.pool_size - self.n_particles) * (1 - context.progress) ** power
        due = self.n_particles + jnp.ceil(spare).astype(jnp.int32)
        shrinks = (pool.size > due) & (pool.n_passes > 0) & has_trials
        index = jnp.arange(self.pool_size, dtype=jnp.int32)
        last = pool.size - 1
        scores = pool.score.relaxed(context.slack)
        worst = jax.tree.map(lambda s: jnp.where(index <= last, s, -jnp.inf), scores).argworst()

        some = scores.cost[: self.n_particles]
        rounding = 4 * float(jnp.finfo(some.dtype).eps) * jnp.abs(some)
        is_level = (jnp.abs(at(scores.cost, worst) - some) <= rounding).all()
        has_collapsed = (pool.n_passes > 1) & (is_level | pool.has_collapsed)
        rows, score = jax.tree.map(
            lambda array: jnp.where(shrinks & (index == worst), at(array, last), array),
            (pool.rows, pool.score),
        )
        size = pool.size - shrinks.astype(jnp.int32)
        cursor = jnp.where(pool.cursor < size, pool.cursor, 0)
        return pool._replace(
            rows=rows, score=score, size=size, cursor=cursor, has_collapsed=has_collapsed
        )

    def _rates(self, pool: Pool, context: Context) -> Array:
        n = self.n_particles
        stream = context.stream
        dtype = context.box.dtype
        t = context.progress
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

    def _trials(self, pool: Pool, context: Context) -> tuple[Array, Array]:
        """And the members that they are for."""
        n = self.n_particles
        box = context.box
        stream = context.stream
        t = context.progress
        drawn = prevent_fusion(stream.fold(3).below((_N_CONTESTANTS + 3, n), pool.size))
        scores = pool.score.at(drawn).relaxed(context.slack)
        competes = np.arange(_N_CONTESTANTS, dtype=t.dtype)[:, None] < _N_CONTESTANTS - 2 + 2 * t
        elite = _winners(
            drawn[3:], jax.tree.map(lambda s: jnp.where(competes, s[3:], jnp.inf), scores)
        )
        a = jnp.where(scores.at(1).beats(scores.at(0)), drawn[1], drawn[0])
        archived = (stream.fold(4).uniform((n,), box.dtype) < 0.5) | (a == drawn[2])
        rows = at(pool.rows, prevent_fusion(jnp.stack([self._members(pool), elite, a, drawn[2]])))
        rows ^= (archived[None] & (np.arange(4) == 3)[:, None]).astype(jnp.int32)
        # Not `at`: XLA would fuse the rows' arithmetic into it, and redo that for each coordinate.
        x, elite, a, b = pool.points.at[rows].get(mode="promise_in_bounds").mT

        f, cr = pool.coming_rates[:, None]
        pull = f * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2)).astype(box.dtype)
        aim = x + pull * (elite - x) + f * (a - b)
        wall = box.clip(aim)
        aim = jnp.where(aim == wall, aim, x + (wall - x) / 2)
        always = prevent_fusion(stream.fold(6).below((1, n), jnp.int32(box.n_dims)))
        crosses = stream.fold(5).uniform(x.shape, box.dtype) <= cr
        crosses |= jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] == always
        return jnp.where(crosses & (pool.n_passes > 0), aim, x), x


def _winners(drawn: Array, scores: Score) -> Array:
    """The best of each column of `drawn`."""
    place = jnp.arange(len(drawn), dtype=jnp.int32)[:, None]
    return jnp.where(place == scores.argbest()[None], drawn, 0).sum(0, dtype=jnp.int32)
