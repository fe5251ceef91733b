"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with one trial for each particle.

Every trial varies the one current point. With u uniform in (0, 1), a trial passes if

    cost(trial) - cost(current) <= -T log(u)

and the best trial that passes becomes the current point. The temperature falls in cycles:

    T = heat * exp(-cooling * (phase of the cycle, from 0 to 1)) * small_loss

`small_loss` is a running estimate of the 10% quantile of the trials' losses, so the temperature
has the unit of the cost. At the start and the end of the run, T is 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box, ranks
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.operators import discrete
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_N_GUIDES = 64
# The shares of the run that accept no loss.
_COLD_START = 0.1
_COLD_END = 0.05
_SMALL_LOSS = 0.1  # the quantile of the losses that sets the temperature


class _Chain(NamedTuple):
    current: Record
    known_record: Score  # as of the last move, to notice when another sub-swarm improves it
    small_loss: Array
    guides: Array | None  # (dimensions, guides): earlier points, to suggest neighbours in an order


@options
class Annealing(Method):
    """Particles that each vary the current point, in the way that suits each kind of variable."""

    n_particles: int = static()
    n_cycles: Any = 2.0
    heat: Any = 1.0  # at the start of a cycle
    cooling: Any = 2.0  # e-folds over a cycle

    moves_unordered = True

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        point = start.position[:, 0]
        unknown = Score(start.position[0, 0]).unknown()
        chain = _Chain(
            current=Record(point, unknown),
            known_record=unknown,
            small_loss=jnp.zeros((), box.dtype),
            guides=jnp.tile(point[:, None], (1, _N_GUIDES)) if box.orderings else None,
        )
        return start._replace(memory=chain)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        chain = self._advanced(swarm.memory, swarm, context)
        position = self._trials(chain, context)
        return swarm._replace(position=position, velocity=position - swarm.position, memory=chain)

    def _advanced(self, chain: _Chain, swarm: Swarm, context: Context) -> _Chain:
        """Accepts at most one of the trials that have been evaluated."""
        dtype = context.box.dtype
        scores = context.scores
        now = chain.current.score.relaxed(context.slack)
        losses = (scores.cost - now.cost).astype(dtype)
        small_loss = _tracked_quantile(chain.small_loss, losses, scores)

        phase = (context.progress - _COLD_START) / (1 - _COLD_START - _COLD_END)
        heat = self.heat * jnp.exp(-self.cooling * (phase * self.n_cycles % 1))
        heat = jnp.where((phase > 0) & (phase < 1), heat, 0)
        u = context.stream.fold(0).uniform(losses.shape, dtype)
        allowed_loss = -heat * small_loss * jnp.log(u)
        # An unchanged trial would always pass, and would beat those that lose a little.
        has_changed = (swarm.position != chain.current.position[:, None]).any(0)
        passes = ~now.beats(scores, allowed_loss.astype(now.cost.dtype)) & has_changed
        winner = select(passes, scores, scores.unknown()).argbest()
        trial = Record(columns(swarm.position, winner)[:, 0], swarm.score.at(winner))
        current = select(passes[winner], trial, chain.current)

        record = context.record
        is_behind_at_end = (phase >= 1) & record.score.beats(current.score.relaxed(context.slack))
        current = select(record.score.beats(chain.known_record) | is_behind_at_end, record, current)

        guides = chain.guides
        if guides is not None:
            slot = context.stream.fold(1).integers((), _N_GUIDES)
            is_slot = slot == jnp.arange(_N_GUIDES, dtype=jnp.int32)
            stores = passes[winner] & (context.stream.fold(2).uniform((), dtype) < 0.3)
            point = context.box.snap(current.position[:, None])
            guides = jnp.where(is_slot[None] & stores, point, guides)
        return _Chain(current, record.score, small_loss, guides)

    def _trials(self, chain: _Chain, context: Context) -> Array:
        """New positions: (dimensions, particles)."""
        box = context.box
        stream = context.stream
        n = self.n_particles
        assert box.integral is not None
        x = jnp.tile(chain.current.position[:, None], (1, n))
        shape = (box.n_dims, n)
        draw, size = stream.fold(3).uniform_pair(shape, box.dtype)
        # One coordinate always changes, mostly a discrete one, and often one or two more.
        least_width = box.integral.astype(box.dtype) * (box.logarithmic is None)
        can_change = box.upper - box.lower > least_width
        priority = jnp.where(can_change, draw, jnp.inf)
        priority *= jnp.where(box.integral, 1, 3).astype(box.dtype)
        chosen = priority == priority.min(0, keepdims=True)
        changes = chosen | (stream.fold(4).uniform(shape, box.dtype) < 0.7 / box.n_dims)

        step = box.scale * stream.fold(5).bell(shape, box.dtype) * 0.3 * jnp.exp(-4 * size)
        by_one = box.integral if box.logarithmic is None else box.integral & ~box.logarithmic
        step = jnp.where(by_one, jnp.where(step < 0, jnp.floor(step), jnp.ceil(step)), step)
        whole = jnp.clip(jnp.round(x), jnp.ceil(box.lower), jnp.floor(box.upper))
        base = jnp.where(by_one, whole, x)
        stays_inside = base + step == box.clip(base + step)
        varied = box.clip(jnp.where(stays_inside, base + step, base - step))
        if box.categorical is not None:
            varied = jnp.where(box.categorical, discrete.another_option(x, box, size), varied)
        trials = jnp.where(changes, varied, x)
        for first, stop in box.orderings:
            assert chain.guides is not None
            guides = columns(chain.guides[first:stop], stream.fold(6).integers((n,), _N_GUIDES))
            order = jnp.tile(ranks(x[first:stop, :1]), (1, n))
            changed = discrete.reordered(order, guides, stream.fold(7 + first))
            is_chosen = chosen[first:stop].any(0, keepdims=True)
            trials = trials.at[first:stop].set(jnp.where(is_chosen, changed, order))
        return trials


def _tracked_quantile(estimate: Array, losses: Array, scores: Score) -> Array:
    """Moves `estimate` towards the `_SMALL_LOSS` quantile of the positive, feasible losses."""
    counts = (losses > 0) & (losses < jnp.inf) & scores.feasible()
    error = jnp.where(counts, _SMALL_LOSS - (losses < estimate).astype(losses.dtype), 0).mean()
    first = jnp.where(counts.any(), jnp.where(counts, losses, jnp.inf).min(), 0)
    return jnp.where(estimate > 0, estimate * jnp.exp(error / 2), first)
