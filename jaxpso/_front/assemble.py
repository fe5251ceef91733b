"""From the runners' flat outcome to a result in the user's structure and sign."""

from typing import Any

import jax
import numpy as np

from jaxpso._base.score import Score
from jaxpso._base.trees import array_module
from jaxpso._front.result import History, Result, Swarms
from jaxpso._parts.stopping import Status
from jaxpso._runners.loop import Frames, Job, Outcome


def best_swarm(scores: Score) -> Any:
    """`Score.argbest`, which for NumPy arrays compiles nothing."""
    if array_module(scores) is not np:
        return scores.argbest()
    return scores.cost.argmin() if scores.violation is None else np.lexsort(np.array(scores))[0]


def was_cut_short(outcome: Outcome) -> Any:
    return outcome.status.max() >= int(Status.CALLBACK)


def assemble(job: Job, outcome: Outcome, out_of_budget: Status, polish_evals: Any = 0) -> Result:
    """`polish_evals` were spent on the best swarm."""
    setup, sign, xp = job.setup, job.objective.sign, array_module(outcome)
    (position, score), sweeps, status, frames = outcome
    best = best_swarm(score)
    fun = sign * score.cost
    violation = xp.zeros_like(fun) if score.violation is None else score.violation
    running = status == int(Status.RUNNING)
    status = xp.where(running & (sweeps > setup.n_iter), int(out_of_budget), status)
    overall = xp.where(status.min() == int(Status.RUNNING), int(Status.RUNNING), status[best])

    n_particles = setup.method.n_particles
    most_evals = len(sweeps) * (int(setup.n_iter) + 1) * n_particles
    swarms = Swarms(
        x=setup.layout.unflatten(position),
        fun=fun,
        violation=violation,
        status=status,
        _sweeps=sweeps,
        _polish_evals=xp.where(xp.arange(len(fun), dtype=np.int32) == best, polish_evals, 0).astype(
            np.int32
        ),
        _n_particles=n_particles,
        _fits_int32=most_evals < 2**30,
    )
    return Result(
        x=setup.layout.unflatten(position[best]),
        fun=fun[best],
        violation=violation[best],
        success=xp.isfinite(fun[best]) & (violation[best] == 0),
        status=xp.where(was_cut_short(outcome), status.max(), overall),
        nit=xp.maximum(sweeps.max() - 1, 0),
        swarms=swarms,
        history=None if frames is None else _history(job, frames, sweeps),
        _sign=sign,
    )


def _history(job: Job, frames: Frames, sweeps: Any) -> History:
    xp = array_module(frames)
    last = xp.maximum(sweeps - 1, 0)[:, None]
    rows = (
        xp.arange(len(sweeps))[:, None],
        xp.minimum(xp.arange(job.n_frames, dtype=np.int32)[None], last),
    )
    cost, *points = jax.tree.map(lambda frame: frame[rows], frames)
    return History(job.objective.sign * cost, *jax.tree.map(job.setup.layout.unflatten, points))


@jax.jit
def on_device(result: Result) -> Result:
    """One call moves all the small arrays several times faster than `jax.device_put` does."""
    return result
