"""Particles that each change one coordinate of the same point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import select, static
from jaxpso._methods.method import Method, options
from jaxpso._methods.swarm import Context, Start, Swarm, columns
from jaxpso._numerics.draws import Stream

_SHARE_OF_JUMPS = 0.6  # of the trials, that leave the basin
_SHARE_OF_NEAR_JUMPS = 0.3  # of the trials; the other jumps land anywhere
_NEAR_JUMP = 0.25  # the longest, as a fraction of the box; e-folds below that
_NEAR_RANGE = 3.0
_FIRST_STEP = 0.05  # as fractions of the box
_LEAST_STEP = 1e-12


class Line(NamedTuple):
    current: Record
    steps: Array  # for each coordinate, as a fraction of the box
    additivity: Array  # how much of their sum the gains of single coordinates have given together
    expected: Array  # that sum, for the first particle's present trial
    cursor: Array


@options
class CoordinateSearch(Method):
    """A search along the axes, which solves rugged and badly scaled costs that are sums.

    A trial jumps along its axis, or takes a step that grows with success, as in the local search
    of Tseng and Chen (2008). The first particle tries all the last gains together.
    """

    n_particles: int = static()
    starts_anywhere: bool = static(default=True)

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        zero = jnp.zeros((), box.dtype)
        current = Record(start.position[:, 0], Score(zero).unknown())
        return start._replace(
            memory=Line(current, jnp.full_like(box.scale, _FIRST_STEP), zero, zero, jnp.int32(0))
        )

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """One that takes over begins afresh: `starts_anywhere`, or else on the record."""
        box = context.box
        line = swarm.memory
        scores = context.scores
        n = self.n_particles
        x = line.current.position[:, None]
        now = line.current.score.relaxed(context.slack)
        gains = scores.beats(now)
        winner = scores.argbest()
        trial = Record(columns(swarm.position, winner)[:, 0], swarm.score.at(winner))
        current = select(gains[winner], trial, line.current)

        moved = box.in_units(swarm.position - x)
        gain = jnp.where(gains & (now.cost < jnp.inf), now.cost - scores.cost, 0).astype(box.dtype)
        credit = jnp.where(
            (moved != 0) & gains[None], -scores.ranks().astype(box.dtype)[None], -jnp.inf
        )
        is_best = (credit == credit.max(1, keepdims=True)) & (credit > -jnp.inf)
        has_gain = is_best.any(1, keepdims=True) & (now.cost < jnp.inf)
        together = jnp.where(
            has_gain,
            jnp.where(is_best, swarm.position, -jnp.inf).max(1, keepdims=True),
            current.position[:, None],
        )
        expected = jnp.where(is_best.any(0), gain, 0).sum() - gain[winner]
        matched = (
            jnp.abs((now.cost - scores.cost[0]).astype(box.dtype) - line.expected)
            < 0.1 * line.expected
        )
        additivity = jnp.where(
            line.expected > 0,
            line.additivity + (matched.astype(box.dtype) - line.additivity) / 10,
            line.additivity,
        )

        n_near = (
            ((moved != 0) & (jnp.abs(moved) < 3 * line.steps))[:, 1:]
            .sum(1, keepdims=True)
            .astype(box.dtype)
        )
        taken = jnp.minimum(2 * jnp.abs(box.in_units(together - x)), _FIRST_STEP)
        steps = jnp.where(has_gain, taken, line.steps * 0.7 ** jnp.minimum(n_near, 4))
        steps = jnp.where(steps > _LEAST_STEP, steps, _FIRST_STEP)

        kind, luck = context.stream.uniform_pair((1, n), box.dtype)
        axis = (line.cursor + jnp.arange(n, dtype=jnp.int32)) % box.n_dims
        on_axis = jnp.arange(box.n_dims, dtype=jnp.int32)[:, None] == axis[None]
        x = current.position[:, None]
        nearby = x + box.scale * steps * context.stream.fold(0).bell((1, n), box.dtype)
        # The next basin along an axis is more often near than far.
        signed = 2 * luck - 1
        length = _NEAR_JUMP * jnp.sign(signed) * jnp.exp(-_NEAR_RANGE * jnp.abs(signed))
        jump = jnp.where(kind < _SHARE_OF_NEAR_JUMPS, x + box.scale * length, box.place(luck))
        position = jnp.where(on_axis, box.clip(jnp.where(kind < _SHARE_OF_JUMPS, jump, nearby)), x)
        position = jnp.where((jnp.arange(n) == 0)[None] & (together != x).any(), together, position)
        line = Line(current, steps, additivity, expected, (line.cursor + n - 1) % box.n_dims)
        first = self.start(box, context.stream.fold(1))
        unknown = Record(first.memory.current.position, current.score.unknown())
        fresh = first.memory._replace(current=unknown)
        line = select(takes_over, fresh, line)
        position = jnp.where(
            takes_over,
            first.position if self.starts_anywhere else context.record.position[:, None],
            position,
        )
        return swarm._replace(position=position, velocity=position - swarm.position, memory=line)
