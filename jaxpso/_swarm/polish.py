"""Local refinement of the best points: by L-BFGS if there is a gradient, and then by sampling.

The sampling is a narrow evolution strategy, which also copes with kinks and constraints.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.plan import RunAgain
from jaxpso._engine.summary import Summary
from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, best_swarm
from jaxpso._flat.stopping import Stopping, cut_short_status
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray, array_module, is_traced, select
from jaxpso._numerics import lbfgs
from jaxpso._numerics.lbfgs import LbfgsState
from jaxpso._swarm.core.setup import sized
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.default.auto import smallest_useful_swarm
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.method import Task

# The polish gets this share of `max_evals`. A small budget may give more to the descent by the
# gradient, up to the second share.
SHARE = 0.1
_MOST_SHARE = 0.6
# The descent gets half of the polish's allowance, or up to this share if half is too little for it.
_SHARE_FOR_DESCENT = 0.8
# From a rough start, a descent needs about this many evaluations for each dimension.
_DESCENT_EVALS_PER_DIM = 14
# These limit the polish where the budget does not.
_MOST_DESCENT_EVALS = 1000
_MOST_SAMPLING_ITERATIONS = 2000
# Within that, the sampling gets this many steps for each dimension, and for two more.
_SAMPLING_STEPS_PER_DIM = 100
# It ends sooner after this many iterations without a gain. The strategy takes longer to adapt in
# more dimensions.
_LEAST_PATIENCE = 100
_PATIENCE_PER_DIM = 10
# Its first step is this fraction of the box. If several points are polished, the step is this many
# times smaller, since each is to stay in its own valley.
_FIRST_STEP = 0.01
_NARROWER_FOR_SEVERAL = 10
# At most this many descents run under one `vmap`, which limits their memory.
_MOST_AT_ONCE = 1024


def for_descent(max_evals: int, n_dims: int) -> int:
    """Returns the evaluations that the polish needs for its descent by the gradient.

    That may be more than `SHARE`, since such a descent makes better use of a small budget than a
    swarm does.
    """
    needed = min(_DESCENT_EVALS_PER_DIM * n_dims, _MOST_DESCENT_EVALS)
    return int(min(needed / _SHARE_FOR_DESCENT, _MOST_SHARE * max_evals))


def polish(
    engine: SwarmEngine,
    differentiable: Objective | None,
    summary: Summary,
    everyone: bool,
    allowance: float,
    run: RunAgain,
) -> Summary:
    """Refines the best swarm's record, or every one, within `allowance` evaluations for each.

    `differentiable` is the objective with its gradient, if it has one. `run` runs the engine of the
    sampling.
    """
    xp = array_module(summary)
    index = xp.arange(len(summary.steps), dtype=np.int32)
    rows = index if everyone else best_swarm(summary.record.score)[None]

    def improved(summary: Summary, rival: Record, n_calls: EitherArray) -> Summary:
        """Keeps each `rival` that is better. It and `n_calls` have an entry for each of `rows`."""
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
        needed = min(
            _DESCENT_EVALS_PER_DIM * engine.setup.box.n_dims, _SHARE_FOR_DESCENT * allowance
        )
        limit = int(min(max(allowance / 2, needed), _MOST_DESCENT_EVALS))
        records = jax.tree.map(lambda leaf: leaf[rows], summary.record)
        descended = differentiable.run(_descend, differentiable, engine.setup.box, records, limit)
        records, n_calls = descended if is_traced(descended) else jax.device_get(descended)
        summary = improved(summary, records, n_calls)
        allowance -= limit
    if (sampling := _sampling_engine(engine, summary.record.position[rows], allowance)) is None:
        return summary

    def merged(local: Summary) -> Summary:
        n_calls = local.steps * sampling.setup.method.n_particles
        if local.n_spared is not None:
            n_calls -= local.n_spared
        reason = cut_short_status(local.status)
        status = xp.where(reason > 0, reason, summary.status)
        return improved(summary, local.record, n_calls)._replace(status=status)

    return merged(run(sampling, len(rows), merged))


def _sampling_engine(engine: SwarmEngine, origins: Array, allowance: float) -> SwarmEngine | None:
    """Returns an engine with a swarm for each of `origins`, or None for too small an allowance."""
    setup = engine.setup
    n_dims = engine.setup.box.n_dims
    n_particles = smallest_useful_swarm(n_dims)
    wanted = _SAMPLING_STEPS_PER_DIM * (n_dims + 2)
    n_steps = int(min(wanted, _MOST_SAMPLING_ITERATIONS, allowance / n_particles))
    if n_steps < 2:
        return None
    several = len(origins) > 1
    first_step = _FIRST_STEP / (_NARROWER_FOR_SEVERAL if several else 1)
    strategy = EvolutionStrategy(n_particles, large_step=first_step, stays=several)
    patience = np.int32(_LEAST_PATIENCE + _PATIENCE_PER_DIM * n_dims)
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
        Stopping(patience=patience),  # type: ignore[arg-type]
        ~engine.key_words,
        n_frames=0,
        keeps_positions=False,
        origins=origins,
    )


class _DescentCarry(NamedTuple):
    """One descent by L-BFGS: its best point so far, and the position that it tries next."""

    record: Record
    descent: LbfgsState
    trial: Array  # (dimensions, 1)
    n_calls: Array


@memo.jit
def _descend(objective: Objective, box: Box, records: Record, limit: Array) -> tuple[Record, Array]:
    """Descends from each record, and returns the improved records and the evaluations of each.

    A step is accepted only if it gives a better score, so the constraints count too.
    """

    def step(carry: _DescentCarry) -> _DescentCarry:
        record = carry.record
        point = jnp.where(carry.n_calls == 0, record.position[:, None], box.snap(carry.trial))
        evaluation = objective(point, None, True)
        assert evaluation.gradient is not None
        score = evaluation.score(record.score.cost.dtype)
        improves = score.at(0).beats(record.score)
        gradient = evaluation.gradient * box.slopes(point)
        descent = lbfgs.update(
            carry.descent, carry.trial, score.cost, gradient, box, improves[None]
        )
        record = select(improves, Record(point[:, 0], score.at(0)), record)
        return _DescentCarry(record, descent, descent.trial(box), carry.n_calls + 1)

    def goes_on(carry: _DescentCarry) -> Array:
        return (carry.n_calls == 0) | ((carry.n_calls < limit) & ~carry.descent.is_stuck()[0])

    def one(record: Record) -> tuple[Record, Array]:
        x = box.unsnap(record.position[:, None])
        first = match_sharding(_DescentCarry(record, lbfgs.begin(x), x, jnp.int32(0)), x)
        last = jax.lax.while_loop(goes_on, step, first)
        return last.record, last.n_calls

    if len(records.position) <= _MOST_AT_ONCE:
        return jax.vmap(one)(records)
    return jax.lax.map(one, records, batch_size=_MOST_AT_ONCE)
