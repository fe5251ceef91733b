"""From the loop's flat outcome to a result in the user's structure and sign."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.evaluation import unasked
from jaxpso._base.score import Score
from jaxpso._base.trees import array_module, is_traced
from jaxpso._core.setup import step_size
from jaxpso._methods.pareto import fronts
from jaxpso._methods.pareto.fronts import Archive
from jaxpso._parts.stopping import Status
from jaxpso._result.result import Front, History, Result, Swarms
from jaxpso._run.loop import Frames, Outcome
from jaxpso._solve.prepare import Problem


class Extras(NamedTuple):
    """What is worked out after the search."""

    best: Any = None  # the swarm whose point is the answer, if that is not the lowest
    standard_error: Any = None
    aux: Any = None
    front: Archive | None = None


def best_swarm(scores: Score) -> Any:
    """`Score.argbest`, which for NumPy arrays compiles nothing."""
    if array_module(scores) is not np:
        return scores.argbest()
    return scores.cost.argmin() if scores.violation is None else np.lexsort(np.array(scores))[0]


def was_cut_short(outcome: Outcome) -> Any:
    return outcome.status.max() >= int(Status.CALLBACK)


def assemble(problem: Problem, outcome: Outcome, extras: Extras) -> Result | Front:
    setup, layout, sign, xp = (
        problem.job.setup,
        problem.layout,
        problem.functions.role.sign,
        array_module(outcome, extras),
    )
    (position, score), steps, status, frames, n_spared, *_ = outcome
    best = best_swarm(score) if extras.best is None else extras.best
    fun = sign * _known(problem, score.cost)
    violation = xp.zeros_like(fun) if score.violation is None else score.violation
    status = xp.where(
        (status == int(Status.RUNNING)) & (steps > setup.n_iter), int(problem.out_of_budget), status
    )
    overall = xp.where(status.min() == int(Status.RUNNING), int(Status.RUNNING), status[best])
    size, hosted = step_size(setup.method), problem.functions.hosted
    swarms = Swarms(
        x=layout.unflatten(position),
        fun=fun,
        violation=violation,
        status=status,
        _steps=steps,
        _spared=xp.zeros_like(steps) if n_spared is None else n_spared,
        _step_size=size,
        _fits_int32=len(steps) * (int(setup.n_iter) + 1) * size < 2**30,
    )
    shared = {
        "status": xp.where(was_cut_short(outcome), status.max(), overall),
        "nit": xp.maximum(steps.max() - 1, 0),
        "aux": extras.aux,
        "n_failed": hosted.n_failed if hosted and hosted.n_failed else None,
    }
    if extras.front is not None:
        return _front(problem, extras.front, swarms, shared)
    return Result(
        x=layout.unflatten(position[best]),
        fun=fun[best],
        violation=violation[best],
        success=xp.isfinite(fun[best]) & (violation[best] == 0),
        swarms=swarms,
        history=None if frames is None else _history(problem, frames, steps),
        _sign=sign,
        standard_error=None if extras.standard_error is None else extras.standard_error[best],
        **shared,
    )


def merged(archives: Archive, n_points: int) -> Archive:
    """The front of all swarms, in the order of the first objective; trimmed unless it is traced."""
    front = _merged(archives, n_points)
    if is_traced(front):
        return front
    front = jax.device_get(front)
    return jax.tree.map(lambda rows: rows[..., front.violation == 0], front)


@functools.partial(jax.jit, static_argnums=1)
def _merged(archives: Archive, n_points: int) -> Archive:
    def add(front: Archive, archive: Archive) -> tuple[Archive, None]:
        both = front.joined(archive)
        both = both.only(both.on_front())
        index, _ = fronts.best(both, n_points, n_passes=20)
        return jax.tree.map(lambda rows: rows[..., index], both), None

    empty = jax.tree.map(lambda rows: jnp.full_like(rows[0, ..., :n_points], jnp.inf), archives)
    front = jax.lax.scan(add, empty, archives)[0]
    order = jnp.lexsort([front.costs[0], front.violation])
    position, costs, violation = jax.tree.map(lambda rows: rows[..., order], front)
    real = (violation == 0)[None]
    return Archive(jnp.where(real, position, jnp.nan), jnp.where(real, costs, jnp.inf), violation)


def _front(problem: Problem, front: Archive, swarms: Swarms, shared: dict[str, Any]) -> Front:
    hosted, mask = problem.functions.hosted, front.violation == 0
    n_objectives = (hosted.n_objectives or 0) if hosted and hosted.cost else None
    x, fun = problem.layout.unflatten(front.position.T), front.costs[:n_objectives].T
    return Front(
        x=x,
        fun=fun,
        mask=mask,
        success=mask.any(),
        _swarms=dataclasses.replace(swarms, x=None),
        **shared,
    )


def _known(problem: Problem, cost: Any) -> Any:
    if not problem.functions.keep_feasible:
        return cost
    return array_module(cost).where(cost >= unasked(cost.dtype), np.inf, cost)


def _history(problem: Problem, frames: Frames, steps: Any) -> History:
    xp = array_module(frames)
    last = xp.maximum(steps - 1, 0)[:, None]
    rows = (
        xp.arange(len(steps))[:, None],
        xp.minimum(xp.arange(problem.job.n_frames, dtype=np.int32)[None], last),
    )
    cost, x, positions, velocities = jax.tree.map(lambda frame: frame[rows], frames)
    x, positions = jax.tree.map(problem.layout.unflatten, (x, positions))
    steps_taken = jax.tree.map(
        dataclasses.replace(problem.layout, variables=()).unflatten, velocities
    )
    return History(problem.functions.role.sign * _known(problem, cost), x, positions, steps_taken)
