"""Local refinement of the best point: along the gradient if there is one, then without it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.score import Record, Score
from jaxpso._base.trees import array_module, is_traced, select
from jaxpso._core.setup import Budget, prepare
from jaxpso._front.assemble import best_swarm
from jaxpso._methods.auto import smallest_useful_swarm
from jaxpso._methods.gaussian import Gaussian
from jaxpso._parts.stopping import Stopping
from jaxpso._problem.objective import Objective
from jaxpso._runners.loop import Job, Outcome

_SHARE_OF_MAX_EVALS = 0.1
_MOST_DESCENT_EVALS = 1000
_MOST_SAMPLING_ITERATIONS = 2000
_FIRST_STEP = 0.01  # as a fraction of the box


def leave_room(budget: Budget, n_particles: int) -> Budget:
    """The search's budget, less what is kept back for the polish."""
    if budget.max_evals is None:
        return budget
    kept = int(_SHARE_OF_MAX_EVALS * budget.max_evals)
    return budget._replace(max_evals=max(budget.max_evals - kept, n_particles))


def polish(
    job: Job, outcome: Outcome, allowance: float, run: Callable[[Job], Outcome]
) -> tuple[Outcome, Any]:
    """Refines the best swarm's record within `allowance` evaluations, and says how many it took.

    `run` runs one swarm of a job.
    """
    best = best_swarm(outcome.record.score)
    record = jax.tree.map(lambda rows: rows[best], outcome.record)
    spent: Any = 0
    if allowance >= 2 and _has_gradient(job):
        limit = int(min(allowance / 2, _MOST_DESCENT_EVALS))
        record, spent = _descend(job.objective, job.setup.box, record, limit)
        allowance -= limit
        if not is_traced(record):
            record, spent = jax.device_get((record, spent))

    if (sampling := _sampling_job(job, record.position, allowance)) is not None:
        local = run(sampling)
        xp = array_module(record, local)
        both = jax.tree.map(lambda a, b: xp.concatenate([a[None], b]), record, local.record)
        record = jax.tree.map(lambda rows: rows[best_swarm(both.score)], both)
        spent = spent + local.sweeps[0] * sampling.setup.method.n_particles

    def with_record(rows: Any, row: Any) -> Any:
        xp = array_module(rows, row)
        is_best = (xp.arange(len(rows)) == best).reshape(-1, *[1] * row.ndim)
        return xp.where(is_best, row[None], rows)

    return outcome._replace(record=jax.tree.map(with_record, outcome.record, record)), spent


def _sampling_job(job: Job, position: Any, allowance: float) -> Job | None:
    """A narrow Gaussian swarm around `position`, which copes with kinks, steps and constraints."""
    setup, n_dims = job.setup, job.setup.box.n_dims
    n_particles = smallest_useful_swarm(n_dims)
    sweeps = int(min(100 * (n_dims + 2), _MOST_SAMPLING_ITERATIONS, allowance / n_particles))
    if sweeps < 2:
        return None
    method = Gaussian(n_particles, wide_step=_FIRST_STEP)
    box = setup.box._replace(x0=position[:, None])
    sized = prepare(method, setup.layout, box, Budget(sweeps - 1, None))
    return Job(
        dataclasses.replace(sized, cost_dtype=setup.cost_dtype, constrained=setup.constrained),
        job.objective,
        Stopping(patience=np.int32(100 + 10 * n_dims)),  # type: ignore[arg-type]
        ~job.key_words,
    )


def _has_gradient(job: Job) -> bool:
    objective, box = job.objective, job.setup.box
    if objective.on_host or objective.wants_keys:
        return False
    point = jax.ShapeDtypeStruct((box.n_dims,), box.dtype)
    try:
        jax.eval_shape(lambda term, x: jax.grad(term.at)(x), objective.terms[0], point)
    except (NotImplementedError, TypeError, ValueError):  # a while loop or a callback, say
        return False
    return True


class _Descent(NamedTuple):
    record: Record
    direction: Array
    step: Array
    memory: optax.OptState
    spent: Array


@jax.jit
def _descend(objective: Objective, box: Box, record: Record, limit: Array) -> tuple[Record, Array]:
    """Projected L-BFGS in units of the box. It takes only steps that rank better."""
    lower, upper, scale = box.lower[:, 0], box.upper[:, 0], box.scale[:, 0]
    free = scale > 0 if box.integral is None else (scale > 0) & ~box.integral[:, 0]
    lbfgs = optax.scale_by_lbfgs()
    blank = lbfgs.init(record.position)

    def cost_and_score(x: Array) -> tuple[Array, Score]:
        score = objective(x[:, None], None, True).at(0)
        return score.cost, score._replace(cost=score.cost.astype(record.score.cost.dtype)).cleaned()

    def attempt(descent: _Descent) -> _Descent:
        x = box.clip((descent.record.position - descent.step * scale * descent.direction)[:, None])
        x = jnp.where(descent.direction == 0, descent.record.position, x[:, 0])
        slope, score = jax.grad(cost_and_score, has_aux=True)(x)
        pinned = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        moves = free & ~pinned & jnp.isfinite(slope)
        slope = jnp.where(moves, slope * scale, 0)

        direction, memory = lbfgs.update(slope, descent.memory, box.in_units(x[:, None])[:, 0])
        direction = jnp.where(moves, direction, 0)
        # Negative curvature turns the direction uphill: forget it, and go down the slope.
        steepest = _FIRST_STEP * slope / jnp.maximum(jnp.abs(slope).max(), jnp.finfo(x.dtype).tiny)
        downhill = (direction * slope).sum() > 0
        direction, memory = select(downhill, (direction, memory), (steepest, blank))

        gains = score.beats(descent.record.score)
        better = select(gains, Record(x, score), descent.record)
        taken = _Descent(better, direction, jnp.ones_like(descent.step), memory, descent.spent + 1)
        shorter = descent._replace(step=descent.step / 4, spent=descent.spent + 1)
        return select(gains | (descent.spent == 0), taken, shorter)

    def goes_on(descent: _Descent) -> Array:
        return (descent.spent < limit) & (descent.step > 1e-9)

    first = _Descent(record, jnp.zeros_like(scale), jnp.ones((), box.dtype), blank, jnp.int32(0))
    last = jax.lax.while_loop(goes_on, attempt, first)
    return last.record, last.spent
