"""A swarm that looks for basins, with a few particles that descend by Gauss-Newton steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box, clamp
from jaxpso._base.score import Score
from jaxpso._base.trees import select, static, tied
from jaxpso._methods.fitting.descent import Descent
from jaxpso._methods.fitting.verdict import SAME_MINIMUM, Tally
from jaxpso._methods.method import Method, Task, options, replace
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._parts.draws import Stream

_WARM_UP = 5  # iterations in which the scouts look around before the first descents
_MOST_WITHOUT_A_COST = 60  # iterations, after which a fit with no finite cost is given up
_EXACT = 1e-8  # of the best sample's cost: only a fit below this can be all rounding
_HORIZON = 25  # steps: a descent that would not reach the record in so many is given up
_MOST_SHRINKING = 5.0  # e-folds towards zero, since a box is often far wider than its answer


class _Memory(NamedTuple):
    descents: Descent  # with a leading axis
    is_independent: Array  # whether a descent began without knowing of any minimum
    jacobians: Array | None  # at their positions, where that costs evaluations
    seeds: Array  # each scout's best point, until a descent takes it
    seed_costs: Array
    tally: Tally
    has_begun: Array  # the first particles are trials of the descents, and scouts no longer


@options
class LevenbergMarquardt(Method):
    """Multistart (Rinnooy Kan and Timmer, 1987) with bounded Levenberg-Marquardt descents.

    Each descent has scouts of its own, which keep their best points as seeds for its next start.
    They sample the box; those of every other descent vary the record, once a minimum is known.
    Where JAX gives no Jacobian, a descent has a probe for each coordinate. The swarm stops by
    itself, as its `Tally` says.
    """

    n_residuals: int = static()
    n_descents: int = static(default=4)
    n_scouts: int = static(default=7)  # for each descent
    n_probes: int = static(default=0)  # for each descent

    may_converge = True
    needs_jacobian = property(lambda self: self.n_probes == 0)
    n_particles = property(lambda self: self.n_descents * (1 + self.n_probes + self.n_scouts))

    def sized(self, task: Task) -> "LevenbergMarquardt":
        """Scouts and descents get about the same time, and a short budget gets fewer of both."""
        method = self
        if not task.jacobians:
            method = replace(self, n_probes=task.n_dims, n_scouts=1 + task.n_dims // 2)
        if task.max_evals is not None and task.max_evals < 40 * method.n_particles:
            return replace(method, n_descents=1, n_scouts=1)
        return method

    def start(self, box: Box, stream: Stream) -> Start:
        position, n = self._sampled(box, stream), self.n_descents
        descents = jax.vmap(lambda x: Descent.at(x, self.n_residuals))(position[:, :n].T)
        shape, seeds = (n, box.n_dims, self.n_residuals), self._of_scouts(position)
        jacobians = jnp.zeros(shape, box.dtype) if self.n_probes else None
        unknown = jnp.full_like(seeds[0], jnp.inf)
        tally, no = Tally.empty(box), jnp.bool_(False)
        memory = _Memory(descents, jnp.ones(n, bool), jacobians, seeds, unknown, tally, no)
        return Start(position, jnp.zeros_like(position), memory)

    def has_converged(self, memory: _Memory) -> Array:
        return memory.tally.is_final

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        memory, costs = swarm.memory, swarm.score.cost.astype(context.box.dtype)
        gains = self._of_scouts(costs) < memory.seed_costs
        memory = memory._replace(
            seeds=jnp.where(gains[None], self._of_scouts(swarm.position), memory.seeds),
            seed_costs=jnp.where(gains, self._of_scouts(costs), memory.seed_costs),
        )
        scouted = self._scouted(memory.tally, context)
        # These are the same for all swarms, so this is a real branch.
        is_due = (context.iteration >= _WARM_UP) | (context.progress > 0.2)
        memory, position = jax.lax.cond(
            is_due,
            lambda: tied(self._descended(memory, swarm.position, costs, scouted, context), costs),
            lambda: tied((memory, scouted), costs),
        )
        return swarm._replace(position=position, velocity=position - swarm.position, memory=memory)

    def _of_scouts(self, array: Array) -> Array:
        """The last particles, as (..., scouts, descents)."""
        own = array[..., -self.n_scouts * self.n_descents :]
        return own.reshape(*array.shape[:-1], self.n_scouts, self.n_descents)

    def _sampled(self, box: Box, stream: Stream) -> Array:
        """Uniformly; but in a third of the points, each coordinate is shrunk towards zero."""
        fractions, shrinking = stream.uniform_pair((box.n_dims, self.n_particles), box.dtype)
        shrinks = (jnp.arange(self.n_particles, dtype=jnp.int32) % 3 == 2)[None]
        shrinks &= True if box.logarithmic is None else ~box.logarithmic
        uniform, zero = box.place(fractions), clamp(0 * box.scale, box.start_lower, box.start_upper)
        shrunk = zero + (uniform - zero) * jnp.exp(-_MOST_SHRINKING * shrinking**2)
        return jnp.where(shrinks, box.clip(shrunk), uniform)

    def _varies(self, tally: Tally, count: int) -> Array:
        return (jnp.arange(count, dtype=jnp.int32) % 2 == 1) & (tally.lowest < jnp.inf)

    def _scouted(self, tally: Tally, context: Context) -> Array:
        box, sampled = context.box, self._sampled(context.box, context.stream)
        luck = context.stream.fold(0).uniform(sampled.shape, box.dtype)
        keeps = (luck > 0.5) & (luck > luck.min(0, keepdims=True))
        keeps &= self._varies(tally, self.n_particles)[None]
        return jnp.where(keeps, context.record.position[:, None], sampled)

    def _descended(
        self, memory: _Memory, position: Array, costs: Array, scouted: Array, context: Context
    ) -> tuple[_Memory, Array]:
        n, box, record = self.n_descents, context.box, context.record.score.cost.astype(costs.dtype)
        assert context.evaluation.residuals is not None
        residuals = context.evaluation.residuals.astype(box.dtype)
        costs = jnp.where(memory.has_begun, costs[:n], jnp.inf)
        descents = jax.vmap(Descent.judged)(
            memory.descents, position[:, :n].T, costs, residuals[:, :n].T
        )
        if memory.jacobians is None:
            assert context.jacobian is not None
            jacobians = context.jacobian(descents.position.T).transpose(2, 1, 0)
        else:
            is_taken = (costs < memory.descents.cost)[:, None, None]
            jacobians = jnp.where(
                is_taken, self._differences(position, residuals), memory.jacobians
            )
            memory = memory._replace(jacobians=jacobians)
        descents, trials = jax.vmap(Descent.stepped, (0, 0, None))(descents, jacobians, box)

        hope = _HORIZON * jnp.maximum(descents.pace, descents.promised)
        is_behind = (descents.cost > record) & (descents.n_steps > 3)
        gap = jnp.maximum(
            descents.cost - record * (1 + SAME_MINIMUM),
            SAME_MINIMUM * record * (descents.cost <= record * (1 + SAME_MINIMUM)),
        )
        ended = jax.vmap(lambda d: d.has_converged)(descents) | (is_behind & (hope < gap))
        # At a pole the Jacobian makes any cost look like rounding, but the scouts' costs do not.
        scouts = memory.seed_costs[:, 0].min()
        rounding = jnp.fmin(descents.rounding, jnp.where(scouts < jnp.inf, _EXACT * scouts, 0))
        tally = memory.tally.counting(
            ended, memory.is_independent, descents.cost, descents.residuals, rounding
        ).judged(record, (record == jnp.inf) & (context.iteration > _MOST_WITHOUT_A_COST))

        memory, starts = self._seeded(
            memory, ended, jnp.minimum(descents.cost.min(), tally.lowest), context
        )
        fresh = jax.vmap(lambda x: Descent.at(x, self.n_residuals))(starts.T)
        memory = memory._replace(
            descents=jax.vmap(select)(ended, fresh, descents),
            tally=tally,
            has_begun=jnp.bool_(True),
        )
        trials = jnp.where(ended[None], starts, trials.T)
        scouts = scouted[:, n * (1 + self.n_probes) :]
        return memory, jnp.hstack([trials, self._probes(trials, box), scouts])

    def _seeded(
        self, memory: _Memory, ended: Array, lowest: Array, context: Context
    ) -> tuple[_Memory, Array]:
        """The next start of each descent, as columns: its best seed, as a rule."""
        box, index = context.box, jnp.arange(self.n_descents, dtype=jnp.int32)
        is_best = (
            jnp.arange(self.n_scouts, dtype=jnp.int32)[:, None]
            == Score(memory.seed_costs).argbest()[None]
        )
        starts = jnp.where(is_best[None], memory.seeds, 0).sum(1)
        if box.x0 is not None:
            starts = jnp.where(
                (index == min(1, self.n_descents - 1))[None] & ~memory.has_begun, box.x0, starts
            )
        # A point below all descents, such as a guess of the user's, lies in a better basin.
        is_below = context.record.score.cost.astype(box.dtype) < lowest * (1 - SAME_MINIMUM / 10)
        starts = jnp.where((index == 0)[None] & is_below, context.record.position[:, None], starts)
        is_independent = ~self._varies(memory.tally, self.n_descents)
        return memory._replace(
            seed_costs=jnp.where(ended[None], jnp.inf, memory.seed_costs),
            is_independent=jnp.where(ended, is_independent, memory.is_independent),
        ), starts

    def _probes(self, trials: Array, box: Box) -> Array:
        """For each coordinate in turn, all trials nudged in it."""
        size = jnp.maximum(jnp.abs(trials), 1e-4 * box.scale)
        nudge = float(jnp.finfo(box.dtype).eps) ** 0.5 * size
        nudged = box.clip(jnp.where(trials + nudge > box.upper, trials - nudge, trials + nudge))
        is_probed = jnp.eye(box.n_dims, self.n_probes, dtype=bool)[:, :, None]
        return jnp.where(is_probed, nudged[:, None], trials[:, None]).reshape(box.n_dims, -1)

    def _differences(self, position: Array, residuals: Array) -> Array:
        def gaps(rows: Array) -> Array:
            own = rows[:, : self.n_descents * (1 + self.n_probes)]
            own = own.reshape(len(rows), -1, self.n_descents)
            return own[:, 1:] - own[:, :1]

        return (gaps(residuals) / gaps(position).sum(0, keepdims=True)).transpose(2, 1, 0)
