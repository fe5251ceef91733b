"""The last step of a run: from flat findings to a result in the user's structure and sign.

With `each`, every array here has the axes of the problems in front.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpso._core.stopping import Status, from_outside
from jaxpso._fit.errors import Errors
from jaxpso._fit.setup import FitSetup
from jaxpso._flat.evaluation import spared_cost
from jaxpso._flat.score import best_swarm
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import array_module
from jaxpso._result.optima import Met
from jaxpso._result.result import Front, History, Result, Swarms
from jaxpso._run.findings import Findings, Frames
from jaxpso._run.loop import Job
from jaxpso._solve import chunks, finish
from jaxpso._solve.evaluations import evaluations
from jaxpso._solve.finish import Extras, known_extras
from jaxpso._solve.prepare import Problem

_MOST_BYTES_IN_ONE_CALL = 2**20


def report_directly(
    problem: Problem, users: Settings, findings: Findings, extras: Extras | None = None
) -> Any:
    """Without `extras`, the result so far."""
    request = problem.request
    functions = problem.functions
    if request.n_problems is not None:
        findings = chunks.by_problem(findings, request.n_swarms)
    extras = extras or known_extras(problem.job, findings, request.n_points, functions.role.squares)
    result = report(problem, users, findings, extras)
    if functions.host and request.history == "evaluations":
        logged = evaluations(functions.host, problem.layout, request.n_problems is not None)
        result = dataclasses.replace(result, evaluations=logged)
    if functions.host and not (users.x64 and not problem.layout.variables):
        return result  # NumPy keeps the digits, and the objects of a space
    bare = dataclasses.replace(result, aux=None, evaluations=None)
    return dataclasses.replace(_on_device(bare), aux=result.aux, evaluations=result.evaluations)


def report(problem: Problem, users: Settings, findings: Findings, extras: Extras) -> Result | Front:
    if len(axes := problem.request.problem_axes or ()) > 1:
        findings, extras = _unflattened(problem, [axis.size for axis in axes], findings, extras)
    functions = problem.functions
    layout = problem.layout
    xp = array_module(findings, extras[:3])
    position, score = findings.record
    steps = findings.steps
    status = findings.status
    frames = findings.frames
    setup = problem.job.setup
    sign = functions.role.sign
    host = functions.host
    best = best_swarm(score) if extras.best is None else extras.best

    of_best = functools.partial(finish.of_best, best=best)
    is_finite = xp.isfinite(_known(problem, score.cost) if findings.norm is None else findings.norm)
    if functions.role.squares and setup.box.integral is None and not users.debug_nans:
        # The point of a failed fit is arbitrary, and would spoil a map or a mean.
        position = xp.where(is_finite[..., None], position, np.nan)

    fun = sign * _known(problem, score.cost)
    violation = xp.zeros_like(fun) if score.violation is None else score.violation
    is_spent = (status == int(Status.RUNNING)) & (steps > setup.n_iter)
    status = xp.where(is_spent, int(problem.out_of_budget), status)
    overall = xp.where(status.min(-1) == int(Status.RUNNING), int(Status.RUNNING), of_best(status))
    is_lockstep = isinstance(problem.job, Job) and problem.job.schedule is None
    size = setup.step_size if is_lockstep else 0
    correction = xp.zeros_like(steps) if findings.n_evals is None else findings.n_evals
    if findings.n_spared is not None:
        correction = correction - findings.n_spared
    swarms = Swarms(
        x=layout.unflatten(position),
        fun=fun,
        violation=violation,
        status=status,
        _steps=steps,
        _correction=correction,
        _step_size=size,
        _fits_int32=steps.shape[-1] * (int(setup.n_iter) + 1) * setup.step_size < 2**30,
    )
    has_arrays = functions.is_traced and extras.aux is not None
    shared = {
        "status": xp.where(from_outside(status) > 0, from_outside(status), overall),
        "nit": xp.maximum(steps.max(-1) - 1, 0),
        "aux": functions.cost.aux(extras.aux) if has_arrays else extras.aux,
        "n_failed": host.n_failed if host and (host.n_failed or host.has_workers) else None,
    }
    if extras.front is not None:
        return _front(problem, users, extras.front, swarms, shared)
    return Result(
        x=layout.unflatten(of_best(position)),
        fun=of_best(fun),
        violation=of_best(violation),
        success=of_best(is_finite) & (of_best(violation) == 0),
        swarms=swarms,
        history=None if frames is None else _history(problem, frames, steps),
        _sign=sign,
        standard_error=None if extras.standard_error is None else of_best(extras.standard_error),
        **_errors(problem, extras.errors),
        _searches=setup.searches if isinstance(setup, FitSetup) else None,
        _met=None if extras.optima is None or steps.ndim > 1 else _met(problem, extras.optima),
        **shared,
    )


def _unflattened(
    problem: Problem, sizes: list[int], findings: Findings, extras: Extras
) -> tuple[Findings, Extras]:
    """With axes of these `sizes` in the place of the one that numbers the problems through."""

    def reshaped(tree: Any) -> Any:
        return jax.tree.map(lambda rows: rows.reshape(*sizes, *rows.shape[1:]), tree)

    if problem.functions.is_traced or extras.aux is None:
        return reshaped((findings, extras))
    nested = reshaped(np.fromiter(extras.aux, object)).tolist()
    return reshaped(findings), reshaped(extras._replace(aux=None))._replace(aux=nested)


def _front(problem: Problem, users: Settings, front: Any, swarms: Swarms, shared: Any) -> Front:
    host = problem.functions.host
    mask = front.violation == 0
    n_objectives = host.shapes.n_values if host and host.cost else None
    position = front.position
    if not users.debug_nans:
        position = array_module(front).where(mask[None], position, np.nan)
    return Front(
        x=problem.layout.unflatten(position.T),
        fun=front.costs[:n_objectives].T,
        mask=mask,
        success=mask.any(),
        _swarms=dataclasses.replace(swarms, x=None),
        **shared,
    )


def _errors(problem: Problem, errors: Errors | None) -> dict[str, Any]:
    if errors is None:
        return {}
    stderr = problem.layout.unflatten_numbers(errors.stderr)
    return {"stderr": stderr, "covariance": errors.covariance}


def _met(problem: Problem, optima: Any) -> Met:
    points: Any = problem.job.setup.box.snap(jax.numpy.asarray(optima.position).T).T
    score = optima.score if array_module(optima) is not np else jax.device_get(optima.score)
    points = points if array_module(optima) is not np else np.asarray(points)
    cost = array_module(score).where(
        np.True_ if score.violation is None else score.violation == 0, score.cost, np.inf
    )
    return Met(problem.layout.unflatten(points), problem.functions.role.sign * cost)


def _known(problem: Problem, cost: Any) -> Any:
    if not problem.functions.keep_feasible:
        return cost
    return array_module(cost).where(cost >= spared_cost(cost.dtype), np.inf, cost)


def _history(problem: Problem, frames: Frames, steps: Any) -> History:
    xp = array_module(frames)
    layout = problem.layout
    last = xp.maximum(steps - 1, 0)[..., None]
    swarms = (index[..., None] for index in np.indices(steps.shape, np.int32, sparse=True))
    rows = (
        *swarms,
        xp.minimum(xp.arange(problem.job.n_frames, dtype=np.int32)[*[None] * steps.ndim], last),
    )
    cost, x, positions, velocities = jax.tree.map(lambda frame: frame[rows], frames)
    x, positions = (None if a is None else layout.unflatten(a) for a in (x, positions))
    velocities = None if velocities is None else layout.unflatten_numbers(velocities)
    return History(problem.functions.role.sign * _known(problem, cost), x, positions, velocities)


def _on_device(result: Any) -> Any:
    """One call moves all the small arrays several times faster than `jax.device_put` does."""
    leaves, structure = jax.tree.flatten(result)
    places = [
        place
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufV"
    ]
    arrays = [leaves[place] for place in places]
    is_small = sum(array.nbytes for array in arrays) <= _MOST_BYTES_IN_ONE_CALL
    for place, array in zip(
        places, (_identity if is_small else jax.device_put)(arrays), strict=True
    ):
        leaves[place] = array
    return structure.unflatten(leaves)


_identity = jax.jit(lambda arrays: arrays)
