"""The last step of a run: turns a flat summary into a result in the user's structure and sign.

With `each`, every array here has the axes of the problems in front.
"""

import dataclasses
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpso._engine.plan import Extras, Plan
from jaxpso._engine.summary import Errors, Summary, of_best_search
from jaxpso._evaluate.host.host import Host
from jaxpso._flat.evaluation import spared_cost
from jaxpso._flat.stopping import Status, cut_short_status
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import EitherArray, array_module, is_traced
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._result.optima import ScoredPoints
from jaxpso._result.result import Front, History, Result, Swarms
from jaxpso._run.evaluations import evaluations
from jaxpso._run.finish import with_remembered_aux

T = TypeVar("T")

# Up to this size, the arrays of a result go to the device in one compiled call; see `_on_device`.
_MOST_BYTES_IN_ONE_CALL = 2**20
# Steps that make fewer evaluations are counted in int32. This is half of its range, which leaves
# room for the evaluations outside the steps.
_EVALS_WITHIN_INT32 = 2**30
# These statuses end a fit as it was asked to end.
_RULES = Status.TARGET, Status.PATIENCE, Status.CONVERGED


def report_directly(
    plan: Plan, options: Options, users: Settings, summary: Summary, extras: Extras | None = None
) -> Result | Front:
    """Returns the result of a direct call, with its arrays on the device where JAX can hold them.

    `users` are the JAX settings that the user had. Without `extras`, it gives the result so far,
    for a callback or an exception.
    """
    functions = plan.flat.functions
    has_each = plan.flat.problem.n_problems is not None
    if has_each:
        summary = summary.by_problem(options.n_swarms)
    if extras is None:
        extras = plan.finishing.free_extras(plan.engine, summary)
        if functions.host and not has_each:
            extras = with_remembered_aux(extras, summary, functions.host, 0)
    extras = extras._replace(errors=jax.device_get(extras.errors))
    result = report(plan, users, summary, extras)
    if functions.host and options.history == "evaluations":
        logged = evaluations(functions.host, plan.flat.layout, has_each)
        result = dataclasses.replace(result, evaluations=logged)
    if functions.host and plan.flat.layout.variables:
        return result  # JAX cannot hold the objects of a space.
    if plan.flat.layout.dtype == np.float64 and not users.x64:  # JAX would round the result.
        return result if functions.host else jax.tree.map(_in_numpy, result)
    if result.aux is None and result.evaluations is None:
        return _on_device(result)
    bare = dataclasses.replace(result, aux=None, evaluations=None)
    return dataclasses.replace(_on_device(bare), aux=result.aux, evaluations=result.evaluations)


def report(plan: Plan, users: Settings, summary: Summary, extras: Extras) -> Result | Front:
    """Returns the result, or for several objectives the front. It may be traced."""
    axes = plan.flat.problem.axes or ()
    if len(axes) > 1:
        summary, extras = _unflattened(plan, [axis.size for axis in axes], summary, extras)
    functions = plan.flat.functions
    setup = plan.engine.setup
    xp = array_module(summary, extras.best, extras.standard_error, extras.errors)
    position, score = summary.record
    best = extras.best_of(summary)
    of_best = functools.partial(of_best_search, best=best)

    cost = _reported_cost(plan, score.cost)
    is_finite = xp.isfinite(cost if summary.norm is None else summary.norm)
    if functions.role.squares and setup.box.integral is None and not users.debug_nans:
        # The point of a failed fit is arbitrary, and would spoil a map or a mean.
        position = xp.where(is_finite[..., None], position, np.nan)
    swarms = _swarms(plan, summary, position, cost, xp)

    aux = extras.aux
    if functions.is_traced and aux is not None:
        aux = functions.cost.aux(aux)
    host = functions.host
    shared = {
        "status": _overall_status(swarms.status, of_best(swarms.status), xp),
        "nit": xp.maximum(summary.steps.max(-1) - 1, 0),
        "aux": aux,
        "n_failed": _n_failed(host, summary),
    }
    if extras.front is not None:
        return _front(plan, users, extras.front, swarms, shared)
    violation = of_best(swarms.violation)
    has_optima = extras.optima is not None and summary.steps.ndim == 1
    success = of_best(is_finite) & (violation == 0)
    if summary.has_converged is not None:
        status = of_best(swarms.status)
        has_met_a_rule = xp.isin(status, np.array(_RULES, np.int32))
        success &= of_best(summary.has_converged) | has_met_a_rule
    return Result(
        x=plan.flat.layout.unflatten(of_best(position)),
        fun=of_best(swarms.fun),
        violation=violation,
        success=success,
        swarms=swarms,
        history=None if summary.frames is None else _history(plan, summary, swarms),
        standard_error=None if extras.standard_error is None else of_best(extras.standard_error),
        _sign=functions.role.sign,
        _layout=plan.flat.layout.outline,
        _axes=tuple(axes),
        _note=_note(plan.flat, extras),
        _is_multistart=plan.multistart,
        _optima_on_the_way=_optima_on_the_way(plan, extras.optima) if has_optima else None,
        **_errors(plan, extras.errors),
        **shared,
    )


def _n_failed(host: Host | None, summary: Summary) -> int | None:
    """Returns the number of skipped calls, or None if there are none and no workers.

    Under noise, a draw that is not finite counts too.
    """
    count = host.n_failed if host else 0
    if summary.under_noise is not None and not is_traced(summary.under_noise):
        count = max(count, int(np.sum(summary.under_noise.n_failed)))
    return count if count or (host and host.has_workers) else None


def _swarms(
    plan: Plan, summary: Summary, position: EitherArray, cost: Array, xp: ModuleType
) -> Swarms:
    """Returns the row of each search. One that has run all its steps gets the budget's status."""
    setup = plan.engine.setup
    n_iter = int(setup.n_iter)
    steps = summary.steps
    violation = summary.record.score.violation
    is_spent = (summary.status == int(Status.RUNNING)) & (steps > n_iter)
    correction = xp.zeros_like(steps) if summary.n_evals is None else summary.n_evals
    if summary.n_spared is not None:
        correction = correction - summary.n_spared
    most_evals = steps.shape[-1] * (n_iter + 1) * setup.step_size
    return Swarms(
        x=plan.flat.layout.unflatten(position),
        fun=plan.flat.functions.role.sign * cost,
        violation=xp.zeros_like(cost) if violation is None else violation,
        status=xp.where(is_spent, int(plan.out_of_budget), summary.status),
        _steps=steps,
        _correction=correction,
        _step_size=plan.evals_in_a_step,
        _fits_int32=most_evals < _EVALS_WITHIN_INT32,
        _keeps_feasible=plan.flat.functions.keep_feasible,
    )


def _note(flat: FlatProblem, extras: Extras) -> str:
    """Returns the sentences that are added to the end of the result's message, if any."""
    note = ""
    if flat.known is not None and flat.known.n_left_out:
        note += f" Known points outside the space were left out: {flat.known.n_left_out:,}."
    if flat.functions.host is not None and flat.functions.host.log.has_false_known:
        note += " The known results were not used, since the best of them proved false."
    if flat.functions.host is not None and not is_traced(extras.tolerances):
        needed = min(
            (np.min(of_function) for of_function in extras.tolerances or ()), default=np.inf
        )
        if needed < np.inf:
            note += (
                " The terms of an equality are too small at the answer for the default tolerance: "
                f"pass an equality_tol of {needed:.0e} or less."
            )
    return note


def _overall_status(status: Array, of_best: Array, xp: ModuleType) -> Array:
    """Returns the status of the whole run, from those of its searches and that of the best.

    A reason for cutting the run short comes first. Otherwise the run is running if any search is,
    and else has the status of the best search.
    """
    outside = cut_short_status(status)
    is_running = status.min(-1) == int(Status.RUNNING)
    return xp.where(outside > 0, outside, xp.where(is_running, int(Status.RUNNING), of_best))


def _unflattened(
    plan: Plan, sizes: list[int], summary: Summary, extras: Extras
) -> tuple[Summary, Extras]:
    """Replaces the one axis that numbers all problems by axes of these `sizes`."""

    def reshaped(tree: T) -> T:
        return jax.tree.map(lambda rows: rows.reshape(*sizes, *rows.shape[1:]), tree)

    if plan.flat.functions.is_traced or extras.aux is None:
        return reshaped((summary, extras))
    nested = reshaped(np.fromiter(extras.aux, object)).tolist()
    return reshaped(summary), reshaped(extras._replace(aux=None))._replace(aux=nested)


def _front(
    plan: Plan, users: Settings, front: Any, swarms: Swarms, shared: Mapping[str, Any]
) -> Front:
    """Returns the result for several objectives. `shared` has the fields of any result."""
    host = plan.flat.functions.host
    mask = front.violation == 0
    n_objectives = host.shapes.n_values if host and host.cost else None
    position = front.position
    if not users.debug_nans:
        position = array_module(front).where(mask[None], position, np.nan)
    return Front(
        x=plan.flat.layout.unflatten(position.T),
        fun=front.costs[:n_objectives].T,
        mask=mask,
        success=mask.any(),
        _swarms=dataclasses.replace(swarms, x=None),
        **shared,
    )


def _errors(plan: Plan, errors: Errors | None) -> dict[str, Any]:
    """Returns the fields of a `Result` that hold a fit's errors."""
    if errors is None:
        return {}
    stderr = plan.flat.layout.unflatten_numbers(errors.stderr)
    return {"stderr": stderr, "covariance": errors.covariance}


def _optima_on_the_way(plan: Plan, optima: Any) -> ScoredPoints:
    """Returns the optima that cooperating swarms have met on their way, as the user sees points."""
    points = plan.engine.setup.box.snap(jax.numpy.asarray(optima.position).T).T
    score = optima.score
    xp = array_module(optima)
    if xp is np:
        points, score = jax.device_get((points, score))
    cost = (
        score.cost
        if score.violation is None
        else xp.where(score.violation == 0, score.cost, np.inf)
    )
    return ScoredPoints(plan.flat.layout.unflatten(points), plan.flat.functions.role.sign * cost)


def _reported_cost(plan: Plan, cost: Array) -> Array:
    """Returns `cost`, with infinity where `keep_feasible` kept a point from the objective."""
    if not plan.flat.functions.keep_feasible:
        return cost
    return array_module(cost).where(cost >= spared_cost(cost.dtype), np.inf, cost)


def _history(plan: Plan, summary: Summary, swarms: Swarms) -> History:
    """Returns the history of the result, in which a swarm that has ended repeats its last row."""
    layout = plan.flat.layout
    steps = summary.steps
    xp = array_module(summary.frames)
    last = xp.maximum(steps - 1, 0)[..., None]
    all_rows = xp.arange(plan.engine.n_frames, dtype=np.int32)[*[None] * steps.ndim]
    owners = [index[..., None] for index in np.indices(steps.shape, np.int32, sparse=True)]
    rows = xp.minimum(all_rows, last)
    frames = jax.tree.map(lambda frame: frame[*owners, rows], summary.frames)
    fun = plan.flat.functions.role.sign * _reported_cost(plan, frames.cost)
    has_points = frames.position is not None
    return History(
        fun,
        x=layout.unflatten(frames.best_position) if has_points else None,
        positions=layout.unflatten(frames.position) if has_points else None,
        velocities=layout.unflatten_numbers(frames.velocity) if has_points else None,
        violation=xp.zeros_like(fun) if frames.violation is None else frames.violation,
        _steps=steps,
        _correction=frames.n_evals,
        _step_size=swarms._step_size,
        _fits_int32=swarms._fits_int32,
    )


def _in_numpy(leaf: object) -> object:
    """Converts a JAX array to NumPy. An array of keys, and any other leaf, stays as it is."""
    is_numeric = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
    return np.asarray(leaf) if is_numeric else leaf


def _on_device(result: T) -> T:
    """Returns `result` with its numeric NumPy arrays on the default device.

    One compiled call moves small arrays several times faster than `jax.device_put` does.
    """
    leaves, structure = jax.tree.flatten(result)
    places = [
        place
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufV"
    ]
    arrays = [leaves[place] for place in places]
    is_small = sum(array.nbytes for array in arrays) <= _MOST_BYTES_IN_ONE_CALL
    moved = (_identity if is_small else jax.device_put)(arrays)
    for place, array in zip(places, moved, strict=True):
        leaves[place] = array
    return structure.unflatten(leaves)


_identity = jax.jit(lambda arrays: arrays)
