"""Differential evolution, with the personal bests as its population.

This follows jSO (Brest, Maučec and Bošković, 2017). At the progress t of the run, the trial for a
member x is

    v     = x + F_w (elite - x) + F (a - b),    F_w = F * (0.7, then 0.8, then 1.2)
    trial = v in each coordinate with the probability CR, and in at least one; else x

F is drawn from Cauchy(M_F, 0.1) and CR from N(M_CR, 0.1). The memory M holds weighted Lehmer means,
Σ w F² / Σ w F, of the values that succeeded (Tanabe and Fukunaga, 2014). The weight w is the length
of the successful step (Viktorin et al., 2019). The pool shrinks with (1 - t) ** power.
"""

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
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

_N_REMEMBERED = 5  # pairs of F and CR; one more stays at 0.9
_N_CONTESTANTS = 8  # the best of these is the elite
_COLLAPSED = 1e-9  # as a fraction of the box


class Pool(NamedTuple):
    """The population. A member has two adjacent rows of `points`: itself, and its archived parent.

    A success overwrites the parent and swaps the two roles, so only one row is written.
    """

    points: Array  # (2 * members, dimensions)
    rows: Array  # (members,): the row of each member itself
    score: Score  # (members,)
    size: Array  # only the first `size` members are in use
    cursor: Array  # the member of the first particle; the others take the following ones
    rates: Array  # (2, particles): F and CR of the present trials
    coming_rates: Array  # drawn ahead, or XLA would redraw them for each coordinate
    parents: Array  # (dimensions, particles): the members that the trials compete with
    remembered: Array  # M: (2, _N_REMEMBERED)
    evidence: Array  # (2, 2): the Lehmer means' numerators and denominators in this pass
    n_passes: Array  # over the pool; the first one fills it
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
        first_rates = jnp.array([[0.3], [0.8]], box.dtype)  # F and CR
        fractions = stream.fold(-1).uniform((box.n_dims, 2 * self.pool_size), box.dtype)
        pool = Pool(
            points=box.place(fractions).T,
            rows=2 * jnp.arange(self.pool_size, dtype=jnp.int32),
            score=Score(jnp.full(self.pool_size, jnp.inf, box.dtype)),
            size=jnp.int32(self.pool_size),
            cursor=zero,
            rates=blank,
            coming_rates=blank + first_rates,
            parents=box.place(fractions[:, : self.n_particles]),
            remembered=first_rates.repeat(_N_REMEMBERED, axis=1),
            evidence=blank[:, :2],
            n_passes=zero,
            has_collapsed=jnp.bool_(False),
        )
        return super().start(box, stream)._replace(memory=pool)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """With `takes_over`, the particles are another method's, so they are not selected."""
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
        # A distance, unlike a gain, means the same for costs and for violations.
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
        """Drops the worst member if the pool is too large, and tests for collapse."""
        assert self.pool_size is not None
        power = 1.2 + 2.1 * math.exp(-0.057 * context.box.n_dims)
        spare = (self.pool_size - self.n_particles) * (1 - context.progress) ** power
        wanted_size = self.n_particles + jnp.ceil(spare).astype(jnp.int32)
        shrinks = (pool.size > wanted_size) & (pool.n_passes > 0) & has_trials
        index = jnp.arange(self.pool_size, dtype=jnp.int32)
        last = pool.size - 1
        scores = pool.score.relaxed(context.slack)
        worst = jax.tree.map(lambda s: jnp.where(index <= last, s, -jnp.inf), scores).argworst()

        first_costs = scores.cost[: self.n_particles]
        rounding = 4 * float(jnp.finfo(first_costs.dtype).eps) * jnp.abs(first_costs)
        are_equal = (jnp.abs(at(scores.cost, worst) - first_costs) <= rounding).all()
        has_collapsed = (pool.n_passes > 1) & (are_equal | pool.has_collapsed)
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
        """F and CR for each particle: (2, particles)."""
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
        """The trials and their parents, both (dimensions, particles)."""
        n = self.n_particles
        box = context.box
        stream = context.stream
        t = context.progress
        drawn = prevent_fusion(stream.fold(3).below((_N_CONTESTANTS + 3, n), pool.size))
        scores = pool.score.at(drawn).relaxed(context.slack)
        competes = np.arange(_N_CONTESTANTS, dtype=t.dtype)[:, None] < _N_CONTESTANTS - 2 + 2 * t
        contestants = jax.tree.map(lambda s: jnp.where(competes, s[3:], jnp.inf), scores)
        elite = _winners(drawn[3:], contestants)
        a = jnp.where(scores.at(1).beats(scores.at(0)), drawn[1], drawn[0])
        archived = (stream.fold(4).uniform((n,), box.dtype) < 0.5) | (a == drawn[2])
        rows = at(pool.rows, prevent_fusion(jnp.stack([self._members(pool), elite, a, drawn[2]])))
        rows ^= (archived[None] & (np.arange(4) == 3)[:, None]).astype(jnp.int32)
        # Not `at`: XLA would fuse the rows' arithmetic into it, and redo that for each coordinate.
        x, elite, a, b = pool.points.at[rows].get(mode="promise_in_bounds").mT

        f, cr = pool.coming_rates[:, None]
        f_w = f * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2)).astype(box.dtype)
        v = x + f_w * (elite - x) + f * (a - b)
        wall = box.clip(v)
        v = jnp.where(v == wall, v, x + (wall - x) / 2)
        forced_coordinate = prevent_fusion(stream.fold(6).below((1, n), jnp.int32(box.n_dims)))
        crosses = stream.fold(5).uniform(x.shape, box.dtype) <= cr
        crosses |= jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] == forced_coordinate
        return jnp.where(crosses & (pool.n_passes > 0), v, x), x


def _winners(drawn: Array, scores: Score) -> Array:
    """The best of each column of `drawn`."""
    place = jnp.arange(len(drawn), dtype=jnp.int32)[:, None]
    return jnp.where(place == scores.argbest()[None], drawn, 0).sum(0, dtype=jnp.int32)
