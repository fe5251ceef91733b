"""Local refinement of the best points: by L-BFGS if there is a gradient, and then by sampling.

The sampling is a narrow evolution strategy, which also copes with kinks and constraints.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.plan import RunAgain
from jaxpso._engine.summary import Summary
from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, best_swarm
from jaxpso._flat.stopping import Stopping, from_outside
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import array_module, is_traced, select
from jaxpso._numerics import lbfgs
from jaxpso._numerics.lbfgs import LbfgsState
from jaxpso._swarm.core.setup import sized
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.default.auto import smallest_useful_swarm
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.method import Task

SHARE = 0.1  # of max_evals
_MOST_SHARE = 0.6
_SHARE_FOR_DESCENT = 0.8  # of a small allowance; of a large one it is half
_DESCENT_NEEDS = 14  # evaluations for each dimension, from a rough start
_MOST_DESCENT_EVALS = 1000
_MOST_SAMPLING_ITERATIONS = 2000
_FIRST_STEP = 0.01  # as a fraction of the box
_MOST_AT_ONCE = 1024


def for_descent(max_evals: int, n_dims: int) -> int:
    """Of a small budget, a descent by the gradient makes better use than a swarm does."""
    needed = min(_DESCENT_NEEDS * n_dims, _MOST_DESCENT_EVALS)
    return int(min(needed / _SHARE_FOR_DESCENT, _MOST_SHARE * max_evals))


def polish(
    engine: SwarmEngine,
    differentiable: Objective | None,
    summary: Summary,
    everyone: bool,
    allowance: float,
    run: RunAgain,
) -> Summary:
    """Refines the best swarm's record, or every one, within `allowance` evaluations for each."""
    xp = array_module(summary)
    index = xp.arange(len(summary.steps), dtype=np.int32)
    rows = index if everyone else best_swarm(summary.record.score)[None]

    def improved(summary: Summary, rival: Record, n_calls: Any) -> Summary:
        """Both have a row for each of `rows`."""
        chosen = (index == rows[0]) | everyone
        wins = chosen & rival.score.beats(summary.record.score)
        record = jax.tree.map(
            lambda new, old: xp.where(wins, new.T, old.T).T, rival, summary.record
        )
        n_evals = xp.where(chosen, n_calls, 0).astype(np.int32)
        if summary.n_evals is not None:
            n_evals += summary.n_evals
        return summary._replace(record=record, n_evals=n_evals)

    if differentiable is not None and allowance >= 2:
        needed = min(_DESCENT_NEEDS * engine.setup.box.n_dims, _SHARE_FOR_DESCENT * allowance)
        limit = int(min(max(allowance / 2, needed), _MOST_DESCENT_EVALS))
        records = jax.tree.map(lambda leaf: leaf[rows], summary.record)
        found = differentiable.run(_descend, differentiable, engine.setup.box, records, limit)
        records, n_calls = found if is_traced(found) else jax.device_get(found)
        summary = improved(summary, records, n_calls)
        allowance -= limit
    if (sampling := _sampling_engine(engine, summary.record.position[rows], allowance)) is None:
        return summary

    def merged(local: Summary) -> Summary:
        n_calls = local.steps * sampling.setup.method.n_particles
        if local.n_spared is not None:
            n_calls -= local.n_spared
        reason = from_outside(local.status)
        status = xp.where(reason > 0, reason, summary.status)
        return improved(summary, local.record, n_calls)._replace(status=status)

    return merged(run(sampling, len(rows), merged))


def _sampling_engine(engine: SwarmEngine, origins: Any, allowance: float) -> SwarmEngine | None:
    """An engine with one swarm for each of `origins`; None if the allowance is too small."""
    setup = engine.setup
    n_dims = engine.setup.box.n_dims
    n_particles = smallest_useful_swarm(n_dims)
    n_steps = int(min(100 * (n_dims + 2), _MOST_SAMPLING_ITERATIONS, allowance / n_particles))
    if n_steps < 2:
        return None
    several = len(origins) > 1  # then each is to stay in its own valley
    strategy = EvolutionStrategy(
        n_particles, large_step=_FIRST_STEP / (10 if several else 1), stays=several
    )
    method = sized(strategy, Task(n_dims, n_steps - 1, None), setup.box.dtype)
    return SwarmEngine(
        dataclasses.replace(
            setup,
            method=method,
            n_iter=np.int32(n_steps - 1),
            guesses=None,
            relaxed=False,
            cooperates=False,
        ),
        dataclasses.replace(engine.objective, derivatives=()),
        Stopping(patience=np.int32(100 + 10 * n_dims)),  # type: ignore[arg-type]
        ~engine.key_words,
        n_frames=0,
        keeps_positions=False,
        origins=origins,
    )


class _Carry(NamedTuple):
    record: Record
    descent: LbfgsState
    trial: Array  # (dimensions, 1)
    n_calls: Array


@memo.jit
def _descend(objective: Objective, box: Box, records: Record, limit: Array) -> tuple[Record, Array]:
    """The improved records, and the evaluations of each. A step must give a better score."""

    def step(carry: _Carry) -> _Carry:
        record = carry.record
        point = jnp.where(carry.n_calls == 0, record.position[:, None], box.snap(carry.trial))
        found = objective(point, None, True)
        assert found.gradient is not None
        score = found.score(record.score.cost.dtype)
        gains = score.at(0).beats(record.score)
        gradient = found.gradient * box.slopes(point)
        descent = lbfgs.update(carry.descent, carry.trial, score.cost, gradient, box, gains[None])
        record = select(gains, Record(point[:, 0], score.at(0)), record)
        return _Carry(record, descent, descent.trial(box), carry.n_calls + 1)

    def goes_on(carry: _Carry) -> Array:
        return (carry.n_calls == 0) | ((carry.n_calls < limit) & ~carry.descent.is_stuck()[0])

    def one(record: Record) -> tuple[Record, Array]:
        x = box.unsnap(record.position[:, None])
        first = match_sharding(_Carry(record, lbfgs.begin(x), x, jnp.int32(0)), x)
        last = jax.lax.while_loop(goes_on, step, first)
        return last.record, last.n_calls

    if len(records.position) <= _MOST_AT_ONCE:
        return jax.vmap(one)(records)
    return jax.lax.map(one, records, batch_size=_MOST_AT_ONCE)
