"""The answer under noise. The best swarm is chosen by averages, and its cost is measured afresh.

Each swarm has `_WIDTH` candidates: its finalists and its record. In a first phase all get the same
keys (common random numbers), which cancels much of the noise in their differences. In a second, the
winner gets independent keys, so its mean is free of the selection's bias. Means and variances are
accumulated as by Welford (1962). For the n-th cost c,

    delta = c - mean,    mean += delta / n,    m2 += delta * (c - mean)

and the standard error is sqrt(m2 / (n - 1) / n).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.score import Record, Score
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_tracing
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.core.state import FINAL_DRAWS, N_FINALISTS
from jaxpso._swarm.engine import SwarmEngine

_WIDTH = N_FINALISTS + 1
DRAWS_IN_A_PAIR = 2 * _WIDTH  # one batch of each phase
_SHARE_OF_BUDGET = 0.1
_MOST_DRAWS = 4000

Loop = Callable[..., Any]  # like `jax.lax.fori_loop`


class Averages(NamedTuple):
    """All but `best` have a row for each swarm."""

    record: Record
    standard_error: Array
    best: Array  # the swarm that the first phase favours
    n_calls: Array


class _Sums(NamedTuple):
    """Each is (points,) while it is accumulated, and then (_WIDTH, swarms)."""

    mean: Array
    m2: Array
    n_finite: Array
    violation: Array  # its mean
    n_calls: Array


def n_draws(n_evaluations: float) -> int:
    """How many to keep back from a budget."""
    n_pairs = int(min(_SHARE_OF_BUDGET * n_evaluations, _MOST_DRAWS)) // DRAWS_IN_A_PAIR
    return max(n_pairs, 1) * DRAWS_IN_A_PAIR


def reassess(
    engine: SwarmEngine, record: Record, finalists: Array, n_batches: Any, in_python: bool
) -> Averages:
    """Spends `n_batches` on each phase. `finalists` is (swarms, dimensions, N_FINALISTS)."""
    if in_python:
        return _averages(engine, record, finalists, n_batches, _python_loop)
    if is_tracing():
        return _averages(engine, record, finalists, n_batches, jax.lax.fori_loop)
    return engine.objective.run(_compiled_averages, engine, record, finalists, n_batches)


def _averages(
    engine: SwarmEngine, record: Record, finalists: Array, n_batches: Any, loop: Loop
) -> Averages:
    box = engine.setup.box
    n_swarms = len(finalists)
    stream = Stream.from_words(engine.key_words).fold(-1).fold(FINAL_DRAWS)

    def score_of(mean: Array, count: Array, violation: Array) -> Score:
        cost = jnp.where(count > 0, mean, jnp.inf)
        return Score(cost, None if record.score.violation is None else violation).cleaned()

    # The columns are the first finalist of every swarm, then the second, and so on.
    centres = box.snap(box.clip(finalists.transpose(1, 2, 0).reshape(box.n_dims, -1)))
    points = jnp.hstack([centres, record.position.T])
    first = _sums(engine, points, stream.fold(0), n_batches, loop, shares_keys=True)
    scores = score_of(first.mean, first.n_finite, first.violation)
    winner = scores.argbest()
    swarms = jnp.arange(n_swarms, dtype=jnp.int32)
    x = points.reshape(box.n_dims, _WIDTH, n_swarms)[:, winner, swarms]

    copies = jnp.tile(x, (1, _WIDTH))
    second = _sums(engine, copies, stream.fold(1), n_batches, loop, shares_keys=False)
    count = second.n_finite.sum(0)
    mean = second.mean[0] + (second.n_finite * (second.mean - second.mean[:1])).sum(0) / count
    variance = (second.m2 + second.n_finite * (second.mean - mean[None]) ** 2).sum(0) / (count - 1)
    return Averages(
        record=Record(x.T, score_of(mean, count, second.violation.mean(0))),
        standard_error=jnp.sqrt(variance / count),
        best=scores.at((winner, swarms)).argbest(),
        n_calls=first.n_calls.sum(0, dtype=jnp.int32) + second.n_calls.sum(0, dtype=jnp.int32),
    )


def _sums(
    engine: SwarmEngine,
    points: Array,
    stream: Stream,
    n_batches: Any,
    loop: Loop,
    shares_keys: bool,
) -> _Sums:
    dtype = engine.setup.cost_dtype
    n_points = points.shape[1]

    def add_batch(batch: Any, sums: _Sums) -> _Sums:
        keys = stream.fold(batch).keys(1 if shares_keys else n_points)
        keys = match_sharding(jnp.broadcast_to(keys, (n_points,)), points)
        evaluation = engine.objective(points, keys, True)
        score = evaluation.score(dtype)
        is_finite = score.cost < jnp.inf  # other samples are ignored
        count = sums.n_finite + is_finite.astype(dtype)
        delta = jnp.where(is_finite, score.cost - sums.mean, 0)
        mean = sums.mean + delta / jnp.maximum(count, 1)
        m2 = sums.m2 + jnp.where(is_finite, delta * (score.cost - mean), 0)
        violation = sums.violation
        if score.violation is not None:
            change = jnp.where(is_finite, score.violation - violation, 0)
            violation += change / jnp.maximum(count, 1).astype(violation.dtype)
        called = 1 if evaluation.called is None else evaluation.called.astype(jnp.int32)
        return _Sums(mean, m2, count, violation, sums.n_calls + called)

    zero = jnp.zeros(n_points, dtype)
    empty = _Sums(zero, zero, zero, zero.astype(engine.setup.box.dtype), zero.astype(jnp.int32))
    sums = loop(0, n_batches, add_batch, match_sharding(empty, points))
    return jax.tree.map(lambda part: part.reshape(_WIDTH, -1), sums)


@memo.jit
def _compiled_averages(
    engine: SwarmEngine, record: Record, finalists: Array, n_batches: Array
) -> Averages:
    return _averages(engine, record, finalists, n_batches, jax.lax.fori_loop)


def _python_loop(first: int, stop: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    for index in range(first, stop):
        carry = body(index, carry)
    return carry
