"""An honest answer under noise: x is chosen by averages, and its cost is from fresh draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core.state import FINAL_DRAWS, N_FINALISTS
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_tracing
from jaxpso._numerics.draws import Stream
from jaxpso._run.loop import Job

_WIDTH = N_FINALISTS + 1  # with the record
DRAWS_IN_A_PAIR = 2 * _WIDTH  # of batches: one to choose, and one to measure
_SHARE = 0.1
_MOST_DRAWS = 4000


class Verdict(NamedTuple):
    record: Record
    standard_error: Array
    best: Array  # the swarm that the choosing draws favour, so that its mean is not luck
    n_calls: Array


def n_draws(n_evaluations: float) -> int:
    """How many to keep back from a budget."""
    return (
        max(int(min(_SHARE * n_evaluations, _MOST_DRAWS)) // DRAWS_IN_A_PAIR, 1) * DRAWS_IN_A_PAIR
    )


def reassess(
    job: Job, record: Record, finalists: Array, n_batches: Any, in_python: bool
) -> Verdict:
    """Spends `n_batches` on choosing among each swarm's finalists, and as many on the winner."""
    if in_python:
        return _verdict(job, record, finalists, n_batches, _python_loop)
    if is_tracing():
        return _verdict(job, record, finalists, n_batches, jax.lax.fori_loop)
    return job.objective.run(_compiled_verdict, job, record, finalists, n_batches)


def _verdict(
    job: Job, record: Record, finalists: Array, n_batches: Any, loop: Callable[..., Any]
) -> Verdict:
    box = job.setup.box
    dtype = job.setup.cost_dtype
    n_swarms = len(finalists)
    stream = Stream.from_words(job.key_words).fold(-1).fold(FINAL_DRAWS)
    centres = box.snap(box.clip(finalists.transpose(1, 2, 0).reshape(box.n_dims, -1)))
    points = jnp.hstack([centres, record.position.T])  # all swarms' first finalist, and so on

    def averaged(points: Array, stream: Stream, shared: bool) -> tuple[tuple[Array, ...], Array]:
        def draw(batch: Any) -> Evaluation:
            keys = stream.fold(batch).keys(1 if shared else points.shape[1])
            return job.objective(
                points, match_sharding(jnp.broadcast_to(keys, points.shape[1:]), points), True
            )

        def add(batch: Any, sums: Any) -> Any:
            """Welford's running mean and spread. A failed draw leaves the others their say."""
            mean, spread, count, violation, calls = sums
            found = draw(batch)
            score = found.score(dtype)
            valid = score.cost < jnp.inf
            count += valid.astype(dtype)
            gap = jnp.where(valid, score.cost - mean, 0)
            mean += gap / jnp.maximum(count, 1)
            spread += jnp.where(valid, gap * (score.cost - mean), 0)
            if score.violation is not None:
                violation += jnp.where(valid, score.violation - violation, 0) / jnp.maximum(
                    count, 1
                ).astype(box.dtype)
            return (
                mean,
                spread,
                count,
                violation,
                calls + (1 if found.called is None else found.called.astype(jnp.int32)),
            )

        zero = jnp.zeros(points.shape[1], dtype)
        first = match_sharding(
            (zero, zero, zero, zero.astype(box.dtype), zero.astype(jnp.int32)), points
        )
        *sums, calls = (part.reshape(_WIDTH, n_swarms) for part in loop(0, n_batches, add, first))
        return tuple(sums), calls.sum(0, dtype=jnp.int32)

    def scored(mean: Array, count: Array, violation: Array) -> Score:
        return Score(
            jnp.where(count > 0, mean, jnp.inf),
            None if record.score.violation is None else violation,
        ).cleaned()

    # The same draws for all finalists make their differences far sharper than their costs.
    (mean, _, count, violation), n_calls = averaged(points, stream.fold(0), shared=True)
    scores = scored(mean, count, violation)
    winner = scores.argbest()
    swarms = jnp.arange(n_swarms, dtype=jnp.int32)
    x = points.reshape(box.n_dims, _WIDTH, n_swarms)[:, winner, swarms]

    (means, spreads, counts, violations), more = averaged(
        jnp.tile(x, (1, _WIDTH)), stream.fold(1), shared=False
    )
    count = counts.sum(0)
    mean = means[0] + (counts * (means - means[:1])).sum(0) / count
    variance = (spreads + counts * (means - mean[None]) ** 2).sum(0) / (count - 1)
    found = Record(x.T, scored(mean, count, violations.mean(0)))
    return Verdict(
        found, jnp.sqrt(variance / count), scores.at((winner, swarms)).argbest(), n_calls + more
    )


@memo.jit
def _compiled_verdict(job: Job, record: Record, finalists: Array, n_batches: Array) -> Verdict:
    return _verdict(job, record, finalists, n_batches, jax.lax.fori_loop)


def _python_loop(first: int, stop: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    for index in range(first, stop):
        carry = body(index, carry)
    return carry
