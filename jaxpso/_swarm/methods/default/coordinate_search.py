"""A search along the axes, for rugged or badly scaled costs that are sums over the coordinates.

Each particle changes one coordinate i of the current point x, in one of three ways:

    local step:  x[i] + scale * steps[i] * z,               z ~ N(0, 1)
    near jump:   x[i] ± scale * _NEAR_JUMP * exp(-_NEAR_RANGE * u),  u ~ U(0, 1)
    far jump:    uniform in the box

`steps[i]` grows with success and shrinks with failure, as in the local search of Tseng and Chen
(2008). The first particle instead applies all the gains of the last iteration together. If that
usually gains their sum, the cost is separable, and the plan lets this search run longer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_SHARE_OF_JUMPS = 0.6  # of the trials
_SHARE_OF_NEAR_JUMPS = 0.3  # of the trials
_NEAR_JUMP = 0.25  # this and the steps are fractions of the box
_NEAR_RANGE = 3.0
_FIRST_STEP = 0.05
_LEAST_STEP = 1e-12


class Line(NamedTuple):
    current: Record
    steps: Array  # (dimensions, 1)
    additivity: Array  # the running share of joint trials that gained the sum of their parts
    expected: Array  # that sum, for the joint trial that is being evaluated
    cursor: Array  # the coordinate of the first particle; the others take the following ones


@options
class CoordinateSearch(Method):
    """Particles that each change one coordinate of the same point."""

    n_particles: int = static()
    starts_anywhere: bool = static(default=True)  # otherwise at the record

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        zero = jnp.zeros((), box.dtype)
        line = Line(
            current=Record(start.position[:, 0], Score(zero).unknown()),
            steps=jnp.full_like(box.scale, _FIRST_STEP),
            additivity=zero,
            expected=zero,
            cursor=jnp.int32(0),
        )
        return start._replace(memory=line)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """With `takes_over`, the search begins afresh."""
        box = context.box
        line, joint_trial = _learned(swarm, context)
        position = self._trials(line, joint_trial, context)
        line = line._replace(cursor=(line.cursor + self.n_particles - 1) % box.n_dims)

        first = self.start(box, context.stream.fold(1))
        unknown = Record(first.memory.current.position, line.current.score.unknown())
        line = select(takes_over, first.memory._replace(current=unknown), line)
        origin = first.position if self.starts_anywhere else context.record.position[:, None]
        position = jnp.where(takes_over, origin, position)
        return swarm._replace(position=position, velocity=position - swarm.position, memory=line)

    def _trials(self, line: Line, joint_trial: Array, context: Context) -> Array:
        box = context.box
        n = self.n_particles
        x = line.current.position[:, None]
        kind, u = context.stream.uniform_pair((1, n), box.dtype)
        local = x + box.scale * line.steps * context.stream.fold(0).bell((1, n), box.dtype)
        signed = 2 * u - 1
        length = _NEAR_JUMP * jnp.sign(signed) * jnp.exp(-_NEAR_RANGE * jnp.abs(signed))
        jump = jnp.where(kind < _SHARE_OF_NEAR_JUMPS, x + box.scale * length, box.place(u))
        changed = box.clip(jnp.where(kind < _SHARE_OF_JUMPS, jump, local))

        axis = (line.cursor + jnp.arange(n, dtype=jnp.int32)) % box.n_dims
        on_axis = jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] == axis[None]
        is_joint = (jnp.arange(n) == 0)[None] & (joint_trial != x).any()
        return jnp.where(is_joint, joint_trial, jnp.where(on_axis, changed, x))


def _learned(swarm: Swarm, context: Context) -> tuple[Line, Array]:
    """The search after the evaluated trials, and the point with all their gains, as a column."""
    box = context.box
    line = swarm.memory
    scores = context.scores
    x = line.current.position[:, None]
    now = line.current.score.relaxed(context.slack)
    improves = scores.beats(now)
    winner = scores.argbest()
    trial = Record(columns(swarm.position, winner)[:, 0], swarm.score.at(winner))
    current = select(improves[winner], trial, line.current)

    # For each coordinate, the best trial that changed it and improved.
    offsets = box.in_units(swarm.position - x)
    minus_ranks = -scores.ranks().astype(box.dtype)[None]
    merit = jnp.where((offsets != 0) & improves[None], minus_ranks, -jnp.inf)
    is_best = (merit == merit.max(1, keepdims=True)) & (merit > -jnp.inf)
    has_gain = is_best.any(1, keepdims=True) & (now.cost < jnp.inf)
    best_values = jnp.where(is_best, swarm.position, -jnp.inf).max(1, keepdims=True)
    joint_trial = jnp.where(has_gain, best_values, current.position[:, None])

    gains = jnp.where(improves & (now.cost < jnp.inf), now.cost - scores.cost, 0).astype(box.dtype)
    expected = jnp.where(is_best.any(0), gains, 0).sum() - gains[winner]
    joint_gain = (now.cost - scores.cost[0]).astype(box.dtype)
    was_additive = jnp.abs(joint_gain - line.expected) < 0.1 * line.expected
    averaged = line.additivity + (was_additive.astype(box.dtype) - line.additivity) / 10
    additivity = jnp.where(line.expected > 0, averaged, line.additivity)

    was_local = (offsets != 0) & (jnp.abs(offsets) < 3 * line.steps)
    n_local = was_local[:, 1:].sum(1, keepdims=True).astype(box.dtype)
    grown = jnp.minimum(2 * jnp.abs(box.in_units(joint_trial - x)), _FIRST_STEP)
    steps = jnp.where(has_gain, grown, line.steps * 0.7 ** jnp.minimum(n_local, 4))
    steps = jnp.where(steps > _LEAST_STEP, steps, _FIRST_STEP)
    return Line(current, steps, additivity, expected, line.cursor), joint_trial
