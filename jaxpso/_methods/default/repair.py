"""Particles that take infeasible points to the constraints by Newton steps.

The idea is the gradient-based mutation of Takahama and Sakai (2006).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select, static
from jaxpso._methods.method import Method, Task, options
from jaxpso._methods.swarm import Context, Start, Swarm, columns
from jaxpso._numerics.draws import Stream

_MOST_STEPS = 4
_MOST_SOLVER_ITERATIONS = 12


class _Agents(NamedTuple):
    n_steps: Array
    first_probed: Array  # the coordinate of each agent's first probe; the others follow it


@options
class Repair(Method):
    """The last particles of a swarm. Each agent is one of them, with `n_probes` more that give it
    a Jacobian by differences where JAX cannot."""

    n_agents: int = static()
    n_probes: int = static()

    n_particles = property(lambda self: self.n_agents * (1 + self.n_probes))
    needs_jacobian = property(lambda self: self.n_probes == 0)

    @staticmethod
    def within(room: int, task: Task, may_exceed: bool = False) -> "Repair | None":
        """For about `room` particles; None if there is nothing to repair, or no way to."""
        has_constraints = task.inequalities or task.equalities
        if not has_constraints or task.n_integers == task.n_dims or room < 2:
            return None
        if task.jacobians:
            return Repair(room // 2, 0)
        n_probes = min(task.n_dims, 2 * room if may_exceed else room - 1)
        return Repair(max(room // (n_probes + 1), 1), n_probes)

    def start(self, box: Box, stream: Stream) -> Start:
        spent = jnp.full(self.n_agents, _MOST_STEPS, jnp.int32)
        return super().start(box, stream)._replace(memory=_Agents(spent, jnp.zeros_like(spent)))

    def repaired(
        self, swarm: Swarm, memory: _Agents, context: Context
    ) -> tuple[Array, _Agents, Record]:
        """New positions and memory, given the whole swarm, and the points that are done with."""
        box = context.box
        stream = context.stream
        evaluation = context.evaluation
        n_others = len(swarm.best_age) - self.n_particles
        own = n_others + jnp.arange(self.n_agents, dtype=jnp.int32)
        violation = swarm.score.violation
        assert violation is not None
        is_broken = (violation > 0) & (violation < jnp.inf)
        done = ~is_broken[own] | (memory.n_steps >= _MOST_STEPS)
        score = swarm.score.at(own)
        finished = Record(columns(swarm.position, own), select(done, score, score.unknown()))

        luck = stream.fold(0).uniform((n_others, self.n_agents), box.dtype)
        source = jnp.where(
            done, Score(luck - is_broken[:n_others, None].astype(box.dtype)).argbest(), own
        )
        x = columns(swarm.position, source)
        values = columns(evaluation.constraints(), source)
        allowed = self._allowed(context, source)
        if context.jacobian is not None:
            stepped = _newton(x, values, context.jacobian(x), allowed, box)
            return (
                stepped,
                memory._replace(n_steps=jnp.where(done, 1, memory.n_steps + 1)),
                finished,
            )

        jacobian = self._differences(swarm, memory, context)
        x = jnp.where(done[None], x, _newton(x, values, jacobian, allowed, box))
        memory = _Agents(
            jnp.where(done, 0, memory.n_steps + 1), stream.fold(1).integers(done.shape, box.n_dims)
        )
        nudge = float(jnp.finfo(box.dtype).eps) ** 0.5 * jnp.maximum(jnp.abs(x), 0.01 * box.scale)
        nudged = box.clip(jnp.where(x + nudge > box.upper, x - nudge, x + nudge))
        probes = jnp.where(self._probed(memory, box), nudged[:, None], x[:, None])
        return jnp.hstack([x, probes.reshape(box.n_dims, -1)]), memory, finished

    def _probed(self, memory: _Agents, box: Box) -> Array:
        """Which coordinate each probe moves: (dimensions, probes, agents)."""
        index = (
            memory.first_probed[None] + jnp.arange(self.n_probes, dtype=jnp.int32)[:, None]
        ) % box.n_dims
        return jnp.arange(box.n_dims, dtype=jnp.int32)[:, None, None] == index[None]

    def _differences(self, swarm: Swarm, memory: _Agents, context: Context) -> Array:
        def gaps(rows: Array) -> Array:
            own = rows[:, -self.n_particles :].reshape(len(rows), -1, self.n_agents)
            return own[:, 1:] - own[:, :1]

        probed = self._probed(memory, context.box)
        slopes = gaps(context.evaluation.constraints()) / gaps(swarm.position).sum(0, keepdims=True)
        return jnp.where(probed[None], slopes[:, None], 0).sum(2)

    def _allowed(self, context: Context, source: Array) -> tuple[Array, Array]:
        """The range of each constraint's value, a little narrowed for an equality."""
        evaluation = context.evaluation
        low = []
        high = []
        if evaluation.inequalities is not None:
            high.append(jnp.zeros_like(columns(evaluation.inequalities, source)))
            low.append(high[-1] - jnp.inf)
        if evaluation.equalities is not None:
            high.append(0.98 * columns(evaluation.tolerance, source))
            low.append(-high[-1])
        return jnp.concatenate(low), jnp.concatenate(high)


def _newton(
    x: Array, values: Array, jacobian: Array, allowed: tuple[Array, Array], box: Box
) -> Array:
    """The shortest step, in units of the box, that meets the linearized constraints.

    A second pass holds what the first would have broken: another constraint, or a wall.
    """
    (low, high) = allowed
    eps = float(jnp.finfo(x.dtype).eps)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    inwards = jnp.where(low < -high, 4 * eps * (jnp.abs(jacobian) * jnp.abs(x)[None]).sum(1), 0)
    scale = box.scale if box.integral is None else jnp.where(box.integral, 0, box.scale)

    def one_pass(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        point, active, free = carry
        expected = values + (jacobian * (point - x)[None]).sum(1)
        residual = expected - jnp.clip(expected, low, high - inwards)
        active |= residual != 0
        rows = jnp.where(active[:, None] & free[None], jacobian * scale[None], 0)
        size = jnp.abs(rows).max(1)
        unit = jnp.where(size > 0, 1 / size, 0)
        aim = point - scale * _least_squares(rows * unit[:, None], residual * unit)
        aim = jnp.where(jnp.isfinite(aim), aim, point)
        return (box.clip(aim), active, free & (aim == box.clip(aim))), None

    return jax.lax.scan(
        one_pass, match_sharding((x, low == -high, jnp.ones(x.shape, bool)), x), length=2
    )[0][0]


def _least_squares(matrix: Array, right: Array) -> Array:
    """pinv(matrix) @ right for each last index, by conjugate gradients: they need no LAPACK."""

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b > 0, a / b, 0)

    def squared(vectors: Array) -> Array:
        return (vectors * vectors).sum(0, keepdims=True)

    def iterate(carry: Any, _: None) -> tuple[Any, None]:
        solution, rest, direction, before = carry
        slope = (matrix * rest[:, None]).sum(0)
        # Past convergence, rounding would be blown up into a step.
        now = jnp.where(squared(slope) > float(jnp.finfo(rest.dtype).eps) ** 1.5, squared(slope), 0)
        direction = slope + ratio(now, before) * direction
        image = (matrix * direction[None]).sum(1)
        length = ratio(now, squared(image))
        return (solution + length * direction, rest - length * image, direction, now), None

    size = jnp.abs(right).max(0, keepdims=True, initial=0)
    zero = jnp.zeros_like(matrix, shape=matrix.shape[1:])
    length = min(*matrix.shape[:2], _MOST_SOLVER_ITERATIONS) + 1
    return (
        size
        * jax.lax.scan(iterate, (zero, ratio(right, size), zero, zero[:1]), length=length)[0][0]
    )
