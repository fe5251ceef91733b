"""The last step of a run: from flat findings to a result in the user's structure and sign.

With `each`, every array here has the axes of the problems in front.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpso._fit.local.errors import Errors
from jaxpso._fit.setup import FitSetup
from jaxpso._flat.evaluation import spared_cost
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import Status, from_outside
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import array_module
from jaxpso._result.optima import Met
from jaxpso._result.result import Front, History, Result, Swarms
from jaxpso._run.findings import Findings
from jaxpso._solve import chunks, finish
from jaxpso._solve.evaluations import evaluations
from jaxpso._solve.finish import Extras, known_extras
from jaxpso._solve.prepare import Prepared

_MOST_BYTES_IN_ONE_CALL = 2**20
_RULES = Status.TARGET, Status.PATIENCE, Status.CONVERGED  # they end a fit as it was asked to end


def report_directly(
    prepared: Prepared, users: Settings, findings: Findings, extras: Extras | None = None
) -> Any:
    """Without `extras`, the result so far."""
    request = prepared.request
    functions = prepared.functions
    if request.n_problems is not None:
        findings = chunks.by_problem(findings, request.n_swarms)
    extras = extras or known_extras(
        prepared.job, findings, request.n_points, functions.role.squares
    )
    extras = extras._replace(errors=jax.device_get(extras.errors))
    result = report(prepared, users, findings, extras)
    if functions.host and request.history == "evaluations":
        logged = evaluations(functions.host, prepared.layout, request.n_problems is not None)
        result = dataclasses.replace(result, evaluations=logged)
    if functions.host and prepared.layout.variables:
        return result  # JAX cannot hold the objects of a space
    if prepared.layout.dtype == np.float64 and not users.x64:  # JAX would round the result
        return result if functions.host else jax.tree.map(_in_numpy, result)
    if result.aux is None and result.evaluations is None:
        return _on_device(result)
    bare = dataclasses.replace(result, aux=None, evaluations=None)
    return dataclasses.replace(_on_device(bare), aux=result.aux, evaluations=result.evaluations)


def report(
    prepared: Prepared, users: Settings, findings: Findings, extras: Extras
) -> Result | Front:
    axes = prepared.request.problem_axes or ()
    if len(axes) > 1:
        findings, extras = _unflattened(prepared, [axis.size for axis in axes], findings, extras)
    functions = prepared.functions
    setup = prepared.job.setup
    xp = array_module(findings, extras.best, extras.standard_error, extras.errors)
    position, score = findings.record
    best = best_swarm(score) if extras.best is None else extras.best
    of_best = functools.partial(finish.of_best, best=best)

    cost = _reported_cost(prepared, score.cost)
    is_finite = xp.isfinite(cost if findings.norm is None else findings.norm)
    if functions.role.squares and setup.box.integral is None and not users.debug_nans:
        # The point of a failed fit is arbitrary, and would spoil a map or a mean.
        position = xp.where(is_finite[..., None], position, np.nan)
    swarms = _swarms(prepared, findings, position, cost, xp)

    aux = extras.aux
    if functions.is_traced and aux is not None:
        aux = functions.cost.aux(aux)
    host = functions.host
    shared = {
        "status": _overall_status(swarms.status, of_best(swarms.status), xp),
        "nit": xp.maximum(findings.steps.max(-1) - 1, 0),
        "aux": aux,
        "n_failed": host.n_failed if host and (host.n_failed or host.has_workers) else None,
    }
    if extras.front is not None:
        return _front(prepared, users, extras.front, swarms, shared)
    violation = of_best(swarms.violation)
    has_optima = extras.optima is not None and findings.steps.ndim == 1
    success = of_best(is_finite) & (violation == 0)
    if findings.has_converged is not None:
        status = of_best(swarms.status)
        has_met_a_rule = xp.isin(status, np.array(_RULES, np.int32))
        success &= of_best(findings.has_converged) | has_met_a_rule
    return Result(
        x=prepared.layout.unflatten(of_best(position)),
        fun=of_best(swarms.fun),
        violation=violation,
        success=success,
        swarms=swarms,
        history=None if findings.frames is None else _history(prepared, findings),
        standard_error=None if extras.standard_error is None else of_best(extras.standard_error),
        _sign=functions.role.sign,
        _note=prepared.note,
        _searches=setup.searches if isinstance(setup, FitSetup) else None,
        _met=_met(prepared, extras.optima) if has_optima else None,
        **_errors(prepared, extras.errors),
        **shared,
    )


def _swarms(prepared: Prepared, findings: Findings, position: Any, cost: Any, xp: Any) -> Swarms:
    job = prepared.job
    steps = findings.steps
    violation = findings.record.score.violation
    allocation = prepared.allocation
    is_spent = (findings.status == int(Status.RUNNING)) & (steps > allocation.n_iter)
    correction = xp.zeros_like(steps) if findings.n_evals is None else findings.n_evals
    if findings.n_spared is not None:
        correction = correction - findings.n_spared
    most_evals = steps.shape[-1] * (allocation.n_iter + 1) * job.setup.step_size
    return Swarms(
        x=prepared.layout.unflatten(position),
        fun=prepared.functions.role.sign * cost,
        violation=xp.zeros_like(cost) if violation is None else violation,
        status=xp.where(is_spent, int(allocation.out_of_budget), findings.status),
        _steps=steps,
        _correction=correction,
        _step_size=job.setup.step_size if prepared.is_lockstep else 0,
        _fits_int32=most_evals < 2**30,
    )


def _overall_status(status: Any, of_best: Any, xp: Any) -> Any:
    """The reason for cutting the run short; or else that it still runs; or the best swarm's."""
    outside = from_outside(status)
    is_running = status.min(-1) == int(Status.RUNNING)
    return xp.where(outside > 0, outside, xp.where(is_running, int(Status.RUNNING), of_best))


def _unflattened(
    prepared: Prepared, sizes: list[int], findings: Findings, extras: Extras
) -> tuple[Findings, Extras]:
    """With axes of these `sizes` in the place of the one that numbers the problems through."""

    def reshaped(tree: Any) -> Any:
        return jax.tree.map(lambda rows: rows.reshape(*sizes, *rows.shape[1:]), tree)

    if prepared.functions.is_traced or extras.aux is None:
        return reshaped((findings, extras))
    nested = reshaped(np.fromiter(extras.aux, object)).tolist()
    return reshaped(findings), reshaped(extras._replace(aux=None))._replace(aux=nested)


def _front(prepared: Prepared, users: Settings, front: Any, swarms: Swarms, shared: Any) -> Front:
    host = prepared.functions.host
    mask = front.violation == 0
    n_objectives = host.shapes.n_values if host and host.cost else None
    position = front.position
    if not users.debug_nans:
        position = array_module(front).where(mask[None], position, np.nan)
    return Front(
        x=prepared.layout.unflatten(position.T),
        fun=front.costs[:n_objectives].T,
        mask=mask,
        success=mask.any(),
        _swarms=dataclasses.replace(swarms, x=None),
        **shared,
    )


def _errors(prepared: Prepared, errors: Errors | None) -> dict[str, Any]:
    if errors is None:
        return {}
    stderr = prepared.layout.unflatten_numbers(errors.stderr)
    return {"stderr": stderr, "covariance": errors.covariance}


def _met(prepared: Prepared, optima: Any) -> Met:
    """The optima that cooperating swarms have found on their way."""
    points: Any = prepared.job.setup.box.snap(jax.numpy.asarray(optima.position).T).T
    score = optima.score
    xp = array_module(optima)
    if xp is np:
        points, score = jax.device_get((points, score))
    cost = (
        score.cost
        if score.violation is None
        else xp.where(score.violation == 0, score.cost, np.inf)
    )
    return Met(prepared.layout.unflatten(points), prepared.functions.role.sign * cost)


def _reported_cost(prepared: Prepared, cost: Any) -> Any:
    """Infinite for a point at which `keep_feasible` did not call the objective."""
    if not prepared.functions.keep_feasible:
        return cost
    return array_module(cost).where(cost >= spared_cost(cost.dtype), np.inf, cost)


def _history(prepared: Prepared, findings: Findings) -> History:
    """A swarm that has ended repeats its last row."""
    layout = prepared.layout
    steps = findings.steps
    xp = array_module(findings.frames)
    last = xp.maximum(steps - 1, 0)[..., None]
    all_rows = xp.arange(prepared.job.n_frames, dtype=np.int32)[*[None] * steps.ndim]
    swarms = [index[..., None] for index in np.indices(steps.shape, np.int32, sparse=True)]
    rows = xp.minimum(all_rows, last)
    frames = jax.tree.map(lambda frame: frame[*swarms, rows], findings.frames)
    fun = prepared.functions.role.sign * _reported_cost(prepared, frames.cost)
    if frames.position is None:
        return History(fun, x=None, positions=None, velocities=None)
    return History(
        fun,
        x=layout.unflatten(frames.best_position),
        positions=layout.unflatten(frames.position),
        velocities=layout.unflatten_numbers(frames.velocity),
    )


def _in_numpy(leaf: Any) -> Any:
    is_numeric = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)  # unlike a key
    return np.asarray(leaf) if is_numeric else leaf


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
