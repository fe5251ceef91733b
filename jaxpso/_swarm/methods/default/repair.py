"""Particles that move infeasible points onto the constraints by Newton steps.

This is the gradient-based mutation of Takahama and Sakai (2006). With the constraint values c(x),
their Jacobian J, and the residual r = c - clip(c, low, high) beyond their allowed range,

    x -= pinv(J) r

over the violated constraints and the equalities, in units of the box. An agent is a particle that
makes up to `_MOST_STEPS` such steps, and then takes another infeasible point of the swarm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._numerics.linear import conjugate_gradients
from jaxpso._swarm.methods.method import Method, Task, options
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_MOST_STEPS = 4  # More steps would finish harder points, and repair fewer.
_MOST_SOLVER_ITERATIONS = 12  # This limits the work of a step that has many active constraints.

# With a Jacobian, one in this many of the particles on offer becomes an agent.
_ROOM_PER_AGENT = 2
# If the swarm may grow, an agent's probes may take this many times the particles on offer.
_MOST_EXCESS = 2

# A difference is taken over a step in proportion to |x|, or near 0 to this fraction of the box.
_LEAST_MAGNITUDE = 0.01
# A step aims a little inside the constraints, so that rounding does not violate them again: at this
# share of an equality's tolerance, and this many rounding errors inside an inequality.
_SHARE_OF_TOLERANCE = 0.98
_ROUNDING_ERRORS = 4


class Repaired(NamedTuple):
    """What `Repair.repaired` returns: its particles' next positions, and the finished points."""

    position: Array  # (dimensions, the particles of `Repair`)
    memory: "_Agents"
    finished: Record  # Each agent has one, whose score is infinite unless the agent has finished.


class _Agents(NamedTuple):
    """The memory of `Repair`, with an entry for each agent."""

    n_steps: Array  # The agent has made this many steps from the point that it took.
    first_probed: Array  # Its first probe moves this coordinate, and the others the following ones.


@options
class Repair(Method):
    """The last particles of a swarm, which repair the infeasible points of the others.

    It has no `move`: the method that owns it calls `repaired` with the whole swarm.

    Attributes:
        n_agents: How many points are repaired at a time.
        n_probes: How many more particles each agent has, to measure the Jacobian by differences in
            one coordinate each. It is 0 if JAX gives the Jacobian.
    """

    n_agents: int = static()
    n_probes: int = static()

    n_particles = property(lambda self: self.n_agents * (1 + self.n_probes))
    needs_jacobian = property(lambda self: self.n_probes == 0)

    @staticmethod
    def within(room: int, task: Task, may_exceed: bool = False) -> "Repair | None":
        """Returns a `Repair` of about `room` particles, or None if it could repair nothing.

        With `may_exceed`, it may take more particles, to probe more coordinates.
        """
        has_constraints = task.inequalities or task.equalities
        if not has_constraints or task.n_integers == task.n_dims or room < 2:
            return None
        if task.jacobians:
            return Repair(room // _ROOM_PER_AGENT, 0)
        n_probes = min(task.n_dims, _MOST_EXCESS * room if may_exceed else room - 1)
        return Repair(max(room // (n_probes + 1), 1), n_probes)

    def start(self, box: Box, stream: Stream) -> Start:
        # Every agent starts as if it had finished, so that it takes a point in the first move.
        spent = jnp.full(self.n_agents, _MOST_STEPS, jnp.int32)
        return super().start(box, stream)._replace(memory=_Agents(spent, jnp.zeros_like(spent)))

    def repaired(self, swarm: Swarm, memory: _Agents, context: Context) -> Repaired:
        """Makes one step with every agent. `swarm` is the whole swarm, with the agents last."""
        box = context.box
        stream = context.stream
        evaluation = context.evaluation
        n_others = len(swarm.best_age) - self.n_particles
        agents = n_others + jnp.arange(self.n_agents, dtype=jnp.int32)
        violation = swarm.score.violation
        assert violation is not None
        is_infeasible = (violation > 0) & (violation < jnp.inf)
        done = ~is_infeasible[agents] | (memory.n_steps >= _MOST_STEPS)
        score = swarm.score.at(agents)
        finished = Record(columns(swarm.position, agents), select(done, score, score.unknown()))

        draw = stream.fold(0).uniform((n_others, self.n_agents), box.dtype)
        # An agent that is done takes a random particle, an infeasible one if there is any.
        random = Score(draw - is_infeasible[:n_others, None].astype(box.dtype)).argbest()
        source = jnp.where(done, random, agents)
        x = columns(swarm.position, source)
        values = columns(evaluation.constraints(), source)
        allowed = self._allowed(context, source)
        if context.jacobian is not None:
            stepped = _newton(x, values, context.jacobian(x), allowed, box)
            memory = memory._replace(n_steps=jnp.where(done, 1, memory.n_steps + 1))
            return Repaired(stepped, memory, finished)

        # An agent that takes a new point makes no step yet, since its probes must measure it first.
        jacobian = self._differences(swarm, memory, context)
        x = jnp.where(done[None], x, _newton(x, values, jacobian, allowed, box))
        memory = _Agents(
            n_steps=jnp.where(done, 0, memory.n_steps + 1),
            first_probed=stream.fold(1).integers(done.shape, box.n_dims),
        )
        magnitude = jnp.maximum(jnp.abs(x), _LEAST_MAGNITUDE * box.scale)
        h = float(jnp.finfo(box.dtype).eps) ** 0.5 * magnitude
        shifted = box.clip(jnp.where(x + h > box.upper, x - h, x + h))
        probes = jnp.where(self._probed(memory, box), shifted[:, None], x[:, None])
        return Repaired(jnp.hstack([x, probes.reshape(box.n_dims, -1)]), memory, finished)

    def _probed(self, memory: _Agents, box: Box) -> Array:
        """Returns a mask of the coordinate that each probe moves: (dimensions, probes, agents)."""
        offsets = jnp.arange(self.n_probes, dtype=jnp.int32)[:, None]
        index = (memory.first_probed[None] + offsets) % box.n_dims
        return jnp.arange(box.n_dims, dtype=jnp.int32)[:, None, None] == index[None]

    def _differences(self, swarm: Swarm, memory: _Agents, context: Context) -> Array:
        """Returns the Jacobian by forward differences: (constraints, dimensions, agents).

        It is 0 for a coordinate that has not been probed, which the step then leaves alone.
        """

        def gaps(rows: Array) -> Array:
            """Subtracts each agent's column from those of its probes: (rows, probes, agents)."""
            by_agent = rows[:, -self.n_particles :].reshape(len(rows), -1, self.n_agents)
            return by_agent[:, 1:] - by_agent[:, :1]

        probed = self._probed(memory, context.box)
        slopes = gaps(context.evaluation.constraints()) / gaps(swarm.position).sum(0, keepdims=True)
        return jnp.where(probed[None], slopes[:, None], 0).sum(2)

    def _allowed(self, context: Context, source: Array) -> tuple[Array, Array]:
        """Returns the range of each constraint's value, a little narrowed for an equality."""
        evaluation = context.evaluation
        low = []
        high = []
        if evaluation.inequalities is not None:
            high.append(jnp.zeros_like(columns(evaluation.inequalities, source)))
            low.append(high[-1] - jnp.inf)
        if evaluation.equalities is not None:
            high.append(_SHARE_OF_TOLERANCE * columns(evaluation.tolerance, source))
            low.append(-high[-1])
        return jnp.concatenate(low), jnp.concatenate(high)


class _Pass(NamedTuple):
    """The point and the active set after one pass of `_newton`."""

    point: Array
    is_active: Array  # (constraints, agents)
    is_free: Array  # (dimensions, agents). A coordinate is free unless a wall holds it.


def _newton(
    x: Array, values: Array, jacobian: Array, allowed: tuple[Array, Array], box: Box
) -> Array:
    """Returns `x` after the shortest step that meets the linearized constraints.

    A second pass adds to the active set what the first has violated: a constraint or a wall.

    Args:
        x: The points, shaped (dimensions, agents).
        values: The constraints there, shaped (constraints, agents).
        jacobian: Their derivatives, shaped (constraints, dimensions, agents).
        allowed: The lowest and the highest allowed `values`.
        box: The search space.
    """
    low, high = allowed
    eps = float(jnp.finfo(x.dtype).eps)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    # An inequality is met with a margin, so that rounding x does not violate it again.
    is_inequality = low < -high
    rounding = _ROUNDING_ERRORS * eps * (jnp.abs(jacobian) * jnp.abs(x)[None]).sum(1)
    margin = jnp.where(is_inequality, rounding, 0)
    scale = box.scale if box.integral is None else jnp.where(box.integral, 0, box.scale)

    def one_pass(before: _Pass, _: None) -> tuple[_Pass, None]:
        predicted = values + (jacobian * (before.point - x)[None]).sum(1)
        residual = predicted - jnp.clip(predicted, low, high - margin)
        is_active = before.is_active | (residual != 0)
        rows = jnp.where(is_active[:, None] & before.is_free[None], jacobian * scale[None], 0)
        size = jnp.abs(rows).max(1)
        unit = jnp.where(size > 0, 1 / size, 0)
        aim = before.point - scale * _least_squares(rows * unit[:, None], residual * unit)
        aim = jnp.where(jnp.isfinite(aim), aim, before.point)
        return _Pass(box.clip(aim), is_active, before.is_free & (aim == box.clip(aim))), None

    # The equalities, whose range is symmetric, are active from the start.
    first = _Pass(x, is_active=low == -high, is_free=jnp.ones(x.shape, bool))
    last, _ = jax.lax.scan(one_pass, match_sharding(first, x), length=2)
    return last.point


def _least_squares(matrix: Array, right: Array) -> Array:
    """Returns pinv(matrix) @ right for each last index, from the normal equations."""

    def transposed_times(values: Array) -> Array:
        return (matrix * values[:, None]).sum(0)

    def normal_times(steps: Array) -> Array:
        return transposed_times((matrix * steps[None]).sum(1))

    size = jnp.abs(right).max(0, keepdims=True, initial=0)
    normalized = jnp.where(size > 0, right / size, 0)
    n_steps = min(*matrix.shape[:2], _MOST_SOLVER_ITERATIONS) + 1
    return size * conjugate_gradients(normal_times, transposed_times(normalized), n_steps)
