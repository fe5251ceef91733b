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
from typing import NamedTuple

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

# The default pool grows with the square root of the budget: a larger one explores for longer, and
# converges later. Only one member can leave in an iteration, so a short run needs a small pool.
_POOL_PER_ROOT_OF_BUDGET = 0.9
_LEAST_ITERATIONS_PER_MEMBER = 4
_LARGEST_POOL = 1000

# The power with which the pool shrinks decays with the dimensions, from the sum of the first two to
# the first. So the pool stays large for longer in many dimensions.
_LEAST_POWER = 1.2
_EXTRA_POWER = 2.1
_POWER_DECAY = 0.057

# M holds this many pairs of F and CR, which start at the values below. One more pair never learns,
# so that some trials always take long steps in most coordinates.
_N_REMEMBERED = 5
_FIRST_F = 0.3
_FIRST_CR = 0.8
_FIXED_RATE = 0.9
_RATE_SPREAD = 0.1  # This is the scale of the draws of F and CR around M.

# F is at most 1, and early in the run at most this.
_MOST_EARLY_F = 0.7
_F_IS_LIMITED_UNTIL = 0.6

# F_w / F rises over the run, so that the elite pulls weakly while the pool explores.
_EARLY_PULL = 0.7
_EARLY_PULL_UNTIL = 0.2
_MIDDLE_PULL = 0.8
_MIDDLE_PULL_UNTIL = 0.4
_LATE_PULL = 1.2

# The elite is the best of a tournament, which grows over the run by the second number to the first.
# A larger tournament is greedier.
_TOURNAMENT_SIZE = 8
_TOURNAMENT_GROWTH = 2
_SHARE_ARCHIVED = 0.5  # In this share of the trials, b is an archived parent.

# The pool has collapsed once all trials lie within this fraction of the box from their parents, or
# its costs differ by no more than this many rounding errors.
_COLLAPSED = 1e-9
_ROUNDING_ERRORS = 4


class Pool(NamedTuple):
    """The memory of `Differential`: its population, and the rates that have succeeded.

    The particles work through the members in passes, with one trial for each member.

    Attributes:
        points: Two adjacent rows for each member: itself, and its archived parent. A success
            overwrites the parent and swaps the two roles, so only one row is written.
        rows: The row of each member itself. Its parent is in `row ^ 1`.
        score: The score of each member.
        size: How many members are still in use. They are the first ones.
        cursor: The member of the first particle. The other particles take the following ones.
        rates: F and CR of the present trials.
        coming_rates: F and CR of the next trials. They are drawn ahead, or XLA would redraw them
            for each coordinate.
        parents: The members that the present trials compete with.
        remembered: The memory M, with a row for F and one for CR.
        evidence: The numerators and the denominators of the Lehmer means, so far in this pass.
        n_passes: How many passes are complete. The first one only evaluates the members.
        has_collapsed: Whether the points, or the costs, differ by no more than rounding.
    """

    points: Array  # (2 * members, dimensions)
    rows: Array  # (members,)
    score: Score  # (members,)
    size: Array
    cursor: Array
    rates: Array  # (2, particles)
    coming_rates: Array  # (2, particles)
    parents: Array  # (dimensions, particles)
    remembered: Array  # (2, _N_REMEMBERED)
    evidence: Array  # (2, 2)
    n_passes: Array
    has_collapsed: Array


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
        size = min(
            _POOL_PER_ROOT_OF_BUDGET * math.sqrt(budget),
            budget / n / _LEAST_ITERATIONS_PER_MEMBER,
            _LARGEST_POOL,
        )
        return replace(self, pool_size=self.pool_size or n * max(1, round(size / n)))

    def start(self, box: Box, stream: Stream) -> Start:
        assert self.pool_size is not None
        zero = jnp.int32(0)
        blank = jnp.zeros((2, self.n_particles), box.dtype)
        first_rates = jnp.array([[_FIRST_F], [_FIRST_CR]], box.dtype)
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

    def move(self, swarm: Swarm, context: Context, takes_over: Array | bool = False) -> Swarm:
        """Selects between the trials and their members, and makes the next trials.

        `takes_over` says that the particles come from another stage of the default's plan. They are
        then no trials, and do not enter the pool.
        """
        has_trials = ~jnp.asarray(takes_over)
        pool = self._selected(swarm.memory, swarm, context, has_trials)
        pool = self._shrunk(pool, context, has_trials)
        position, parents = self._trials(pool, context)
        pool = pool._replace(
            rates=pool.coming_rates, coming_rates=self._rates(pool, context), parents=parents
        )
        return swarm._replace(position=position, velocity=position - swarm.position, memory=pool)

    def _members(self, pool: Pool) -> Array:
        """Returns the index of the member for which each particle makes its trial."""
        index = pool.cursor + jnp.arange(self.n_particles, dtype=jnp.int32)
        return jnp.where(index < pool.size, index, index - pool.size)

    def _selected(self, pool: Pool, swarm: Swarm, context: Context, has_trials: Array) -> Pool:
        """Lets each trial replace its member unless it is worse, and adapts M to the successes."""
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
            """Writes `new` at `index`, but only for the trials that replace their member."""
            return array.at[jnp.where(replaces, index, len(array))].set(new, mode="drop")

        # At the end of a pass, the next entry of M moves half way to the Lehmer means.
        cursor = pool.cursor + jnp.where(has_trials, jnp.int32(self.n_particles), 0)
        ends_pass = cursor >= pool.size
        is_next_entry = jnp.arange(_N_REMEMBERED, dtype=jnp.int32) == pool.n_passes % _N_REMEMBERED
        learns = ends_pass & is_next_entry[None] & (evidence[1, 0] > 0)
        lehmer = (evidence[0] / jnp.where(evidence[1] > 0, evidence[1], 1))[:, None]
        return pool._replace(
            points=written(pool.points, rows, trial.T),
            rows=written(pool.rows, members, rows),
            score=jax.tree.map(lambda all_, new: written(all_, members, new), pool.score, score),
            cursor=jnp.where(ends_pass, cursor - pool.size, cursor),
            remembered=jnp.where(learns, (pool.remembered + lehmer) / 2, pool.remembered),
            evidence=jnp.where(ends_pass, 0, evidence),
            n_passes=pool.n_passes + ends_pass.astype(jnp.int32),
            has_collapsed=has_trials & (distance.max() < _COLLAPSED),
        )

    def _shrunk(self, pool: Pool, context: Context, has_trials: Array) -> Pool:
        """Drops the worst member if the pool is too large, and tests for collapse."""
        assert self.pool_size is not None
        power = _LEAST_POWER + _EXTRA_POWER * math.exp(-_POWER_DECAY * context.box.n_dims)
        spare = (self.pool_size - self.n_particles) * (1 - context.progress) ** power
        wanted_size = self.n_particles + jnp.ceil(spare).astype(jnp.int32)
        shrinks = (pool.size > wanted_size) & (pool.n_passes > 0) & has_trials
        index = jnp.arange(self.pool_size, dtype=jnp.int32)
        last = pool.size - 1
        scores = pool.score.relaxed(context.slack)
        worst = jax.tree.map(lambda s: jnp.where(index <= last, s, -jnp.inf), scores).argworst()

        first_costs = scores.cost[: self.n_particles]
        rounding = _ROUNDING_ERRORS * float(jnp.finfo(first_costs.dtype).eps) * jnp.abs(first_costs)
        are_equal = (jnp.abs(at(scores.cost, worst) - first_costs) <= rounding).all()
        has_collapsed = (pool.n_passes > 1) & (are_equal | pool.has_collapsed)
        # The last member in use takes the place of the worst.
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
        """Draws F and CR for each particle, around a random entry of M: (2, particles)."""
        n = self.n_particles
        stream = context.stream
        dtype = context.box.dtype
        t = context.progress
        which = stream.fold(0).integers((n,), _N_REMEMBERED + 1)
        chosen = which[None, None] == jnp.arange(_N_REMEMBERED, dtype=jnp.int32)[None, :, None]
        centre = jnp.where(chosen, pool.remembered[..., None], 0).sum(1)
        centre = jnp.where((which < _N_REMEMBERED)[None], centre, _FIXED_RATE)
        # F is drawn from the positive part of a Cauchy distribution.
        lowest = -jnp.arctan(centre[0] / _RATE_SPREAD)
        angle = lowest + (math.pi / 2 - lowest) * stream.fold(1).uniform((n,), dtype)
        f = centre[0] + _RATE_SPREAD * jnp.tan(angle)
        f = jnp.minimum(f, jnp.where(t < _F_IS_LIMITED_UNTIL, _MOST_EARLY_F, 1).astype(dtype))
        cr = jnp.clip(centre[1] + _RATE_SPREAD * stream.fold(2).bell((n,), dtype), 0, 1)
        return jnp.stack([jnp.abs(f), cr])

    def _trials(self, pool: Pool, context: Context) -> tuple[Array, Array]:
        """Returns the next trials and their parents, both shaped (dimensions, particles)."""
        n = self.n_particles
        box = context.box
        stream = context.stream
        t = context.progress
        # Rows 0 and 1 compete to be a, row 2 is b, and the other rows compete to be the elite.
        drawn = prevent_fusion(stream.fold(3).below((_TOURNAMENT_SIZE + 3, n), pool.size))
        scores = pool.score.at(drawn).relaxed(context.slack)
        n_competing = _TOURNAMENT_SIZE - _TOURNAMENT_GROWTH + _TOURNAMENT_GROWTH * t
        competes = np.arange(_TOURNAMENT_SIZE, dtype=t.dtype)[:, None] < n_competing
        tournament_scores = jax.tree.map(lambda s: jnp.where(competes, s[3:], jnp.inf), scores)
        elite = _winners(drawn[3:], tournament_scores)
        a = jnp.where(scores.at(1).beats(scores.at(0)), drawn[1], drawn[0])
        archived = (stream.fold(4).uniform((n,), box.dtype) < _SHARE_ARCHIVED) | (a == drawn[2])
        rows = at(pool.rows, prevent_fusion(jnp.stack([self._members(pool), elite, a, drawn[2]])))
        # Only b, which is the last of the four, may come from the archive.
        rows ^= (archived[None] & (np.arange(4) == 3)[:, None]).astype(jnp.int32)
        # With `at`, XLA would fuse in the rows' arithmetic, and redo that for each coordinate.
        x, elite, a, b = pool.points.at[rows].get(mode="promise_in_bounds").mT

        f, cr = pool.coming_rates[:, None]
        is_early = t < _EARLY_PULL_UNTIL
        later_pull = jnp.where(t < _MIDDLE_PULL_UNTIL, _MIDDLE_PULL, _LATE_PULL)
        f_w = f * jnp.where(is_early, _EARLY_PULL, later_pull).astype(box.dtype)
        v = x + f_w * (elite - x) + f * (a - b)
        # A coordinate that would leave the box goes half way to the wall.
        wall = box.clip(v)
        v = jnp.where(v == wall, v, x + (wall - x) / 2)
        forced_coordinate = prevent_fusion(stream.fold(6).below((1, n), jnp.int32(box.n_dims)))
        crosses = stream.fold(5).uniform(x.shape, box.dtype) <= cr
        crosses |= jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] == forced_coordinate
        return jnp.where(crosses & (pool.n_passes > 0), v, x), x


def _winners(drawn: Array, scores: Score) -> Array:
    """Returns the entry with the best score in each column of `drawn`."""
    place = jnp.arange(len(drawn), dtype=jnp.int32)[:, None]
    return jnp.where(place == scores.argbest()[None], drawn, 0).sum(0, dtype=jnp.int32)
