"""Particles that vary one current point, in the way that suits each kind of variable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box, ranks
from jaxpso._flat.score import Record, Score
from jaxpso._jax.trees import select, static
from jaxpso._methods.method import Method, options
from jaxpso._methods.operators import discrete
from jaxpso._methods.swarm import Context, Start, Swarm, columns
from jaxpso._numerics.draws import Stream

_N_GUIDES = 64
_COLD_START = 0.1  # shares of the run that accept no loss
_COLD_END = 0.05
_SMALL_LOSS = 0.1  # the quantile of the losses that sets the temperature


class _Chain(NamedTuple):
    current: Record
    known_record: Score
    small_loss: Array
    guides: Array | None  # earlier points, whose orderings suggest which items belong together


@options
class Annealing(Method):
    """Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with a trial for each particle.

    The temperature is a multiple of the small losses that trials show, so costs need no unit.
    """

    n_particles: int = static()
    n_cycles: Any = 2.0
    heat: Any = 1.0  # at the start of a cycle
    cooling: Any = 2.0  # e-folds over a cycle

    moves_unordered = True

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        point = start.position[:, 0]
        unknown = Score(start.position[0, 0]).unknown()
        guides = jnp.tile(point[:, None], (1, _N_GUIDES)) if box.orderings else None
        return start._replace(
            memory=_Chain(Record(point, unknown), unknown, jnp.zeros((), box.dtype), guides)
        )

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        chain = self._advanced(swarm.memory, swarm, context)
        position = self._trials(chain, context)
        return swarm._replace(position=position, velocity=position - swarm.position, memory=chain)

    def _advanced(self, chain: _Chain, swarm: Swarm, context: Context) -> _Chain:
        dtype = context.box.dtype
        scores = context.scores
        t = context.progress
        now = chain.current.score.relaxed(context.slack)
        loss = (scores.cost - now.cost).astype(dtype)
        counts = (loss > 0) & (loss < jnp.inf) & scores.feasible()
        excess = jnp.where(counts, _SMALL_LOSS - (loss < chain.small_loss).astype(dtype), 0).mean()
        first = jnp.where(counts.any(), jnp.where(counts, loss, jnp.inf).min(), 0)
        small_loss = jnp.where(chain.small_loss > 0, chain.small_loss * jnp.exp(excess / 2), first)

        warm = (t - _COLD_START) / (1 - _COLD_START - _COLD_END)
        heat = jnp.where(
            (warm > 0) & (warm < 1),
            self.heat * jnp.exp(-self.cooling * (warm * self.n_cycles % 1)),
            0,
        )
        allowed = -heat * small_loss * jnp.log(context.stream.fold(0).uniform(loss.shape, dtype))
        # A trial that changes nothing would always pass, and crowd out those that lose a little.
        passes = ~now.beats(scores, allowed.astype(now.cost.dtype)) & (
            swarm.position != chain.current.position[:, None]
        ).any(0)
        winner = select(passes, scores, scores.unknown()).argbest()
        trial = Record(columns(swarm.position, winner)[:, 0], swarm.score.at(winner))
        current = select(passes[winner], trial, chain.current)
        follows = context.record.score.beats(chain.known_record) | (
            (warm >= 1) & context.record.score.beats(current.score.relaxed(context.slack))
        )
        current = select(follows, context.record, current)

        guides = chain.guides
        if guides is not None:
            slot = context.stream.fold(1).integers((), _N_GUIDES) == jnp.arange(
                _N_GUIDES, dtype=jnp.int32
            )
            stores = passes[winner] & (context.stream.fold(2).uniform((), dtype) < 0.3)
            guides = jnp.where(
                slot[None] & stores, context.box.snap(current.position[:, None]), guides
            )
        return _Chain(current, context.record.score, small_loss, guides)

    def _trials(self, chain: _Chain, context: Context) -> Array:
        box = context.box
        stream = context.stream
        n = self.n_particles
        assert box.integral is not None
        x = jnp.tile(chain.current.position[:, None], (1, n))
        shape = (box.n_dims, n)
        luck, size = stream.fold(3).uniform_pair(shape, box.dtype)
        # One coordinate always changes, mostly a discrete one, and often one or two more.
        turn = jnp.where(
            box.upper - box.lower > box.integral.astype(box.dtype) * (box.logarithmic is None),
            luck,
            jnp.inf,
        )
        turn *= jnp.where(box.integral, 1, 3).astype(box.dtype)
        chosen = turn == turn.min(0, keepdims=True)
        changes = chosen | (stream.fold(4).uniform(shape, box.dtype) < 0.7 / box.n_dims)

        step = box.scale * stream.fold(5).bell(shape, box.dtype) * 0.3 * jnp.exp(-4 * size)
        by_one = box.integral if box.logarithmic is None else box.integral & ~box.logarithmic
        step = jnp.where(by_one, jnp.where(step < 0, jnp.floor(step), jnp.ceil(step)), step)
        base = jnp.where(
            by_one, jnp.clip(jnp.round(x), jnp.ceil(box.lower), jnp.floor(box.upper)), x
        )
        varied = box.clip(jnp.where(base + step == box.clip(base + step), base + step, base - step))
        if box.categorical is not None:
            varied = jnp.where(box.categorical, discrete.another_option(x, box, size), varied)
        trials = jnp.where(changes, varied, x)
        for first, stop in box.orderings:
            assert chain.guides is not None
            guides = columns(chain.guides[first:stop], stream.fold(6).integers((n,), _N_GUIDES))
            order = jnp.tile(ranks(x[first:stop, :1]), (1, n))
            changed = discrete.reordered(order, guides, stream.fold(7 + first))
            trials = trials.at[first:stop].set(
                jnp.where(chosen[first:stop].any(0, keepdims=True), changed, order)
            )
        return trials
