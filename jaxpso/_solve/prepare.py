"""Turns the checked arguments of a call into a job."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._base import checks, memo
from jaxpso._base.box import Box
from jaxpso._base.trees import array_module, is_traced
from jaxpso._core.setup import Budget, Setup, sized, step_size
from jaxpso._methods.default.auto import Auto
from jaxpso._methods.method import Method, Task, checked_method, replace
from jaxpso._methods.pareto.swarm import ParetoSwarm
from jaxpso._methods.published.pso import PSO
from jaxpso._objective.functions import Functions, WithRoles
from jaxpso._objective.host.table import MOST_OBJECTIVES
from jaxpso._objective.objective import Objective
from jaxpso._objective.traced.trace import Trace
from jaxpso._parts.stopping import Status, Stopping
from jaxpso._result.result import Front, Result
from jaxpso._run.loop import Job
from jaxpso._solve import reassess
from jaxpso._space.guesses import read_points
from jaxpso._space.layout import Layout
from jaxpso._space.reading import read_space
from jaxpso._space.spaces import Choice, Permutation
from jaxpso._space.spellings import Bounds, NoStartError

_SHARE_FOR_POLISH = 0.1  # of max_evals
_MOST_GUESSES_FROM_A_RESULT = 100


class Request(NamedTuple):
    """What to compute, wherever it runs."""

    functions: WithRoles
    args: Any
    bounds: Bounds
    start: Any
    key_words: Any
    method: Method | None
    n_swarms: int
    budget: Budget
    keep_feasible: bool
    stopping: Stopping = Stopping()
    polish: bool | str = False
    history: bool | str = False
    n_points: int | None = None  # of a front


class Problem:
    """A request that has been read. `plan` is what a checkpoint's method was sized for."""

    def __init__(
        self, request: Request, dtype: str | None = None, x64: bool | None = None, plan: Any = None
    ) -> None:
        self.request, budget = request, request.budget
        layout, box, guesses = read_start(request.bounds, request.start, budget, dtype)
        self.layout = layout = dataclasses.replace(layout, plain=dtype is not None)
        task = task_for(layout, box, budget)
        discrete = task.n_integers == task.n_dims
        self.functions = functions = Functions(
            request.functions, layout, request.args, x64, request.keep_feasible, discrete
        )
        task = task._replace(
            inequalities=functions.has("constraints"),
            equalities=functions.has("equalities"),
            jacobians=all(isinstance(function, Trace) for function in functions.each[1:]),
            noisy=functions.noisy,
        )
        if plan is not None and (plan["max_iter"] is not None or plan["max_evals"] is not None):
            task = task._replace(max_iter=plan["max_iter"], max_evals=plan["max_evals"])
        method = request.method
        if request.n_points is not None:
            n_objectives = (
                functions.cost.shape.size if isinstance(functions.cost, Trace) else MOST_OBJECTIVES
            )
            method = ParetoSwarm(request.n_points, n_objectives)
        method, objective = fitted(
            method, task, layout, box, functions, plan and plan["n_particles"]
        )

        step, n_guesses = step_size(method), 0 if guesses is None else guesses.shape[1]
        whole = budget.max_evals or 0
        search = budget.less(int(_SHARE_FOR_POLISH * whole) if request.polish else 0, step)
        self.budgeted_iterations = search.iterations(step, n_guesses)
        self.plan = {
            **budget._asdict(),
            "n_particles": method.n_particles,
            "iterations": self.budgeted_iterations,
        }
        self.calls_for_aux = 0
        if functions.role.has_aux and not isinstance(functions.cost, Trace):
            self.calls_for_aux = request.n_points or int(functions.noisy)
        self.n_final_draws = (
            reassess.n_draws(min(whole or math.inf, step * (self.budgeted_iterations + 1)))
            * functions.noisy
        )
        n_iter = search.less(
            self.n_final_draws * (request.n_points is None) + self.calls_for_aux, step
        ).iterations(step, n_guesses)
        self.spare_evals = (budget.max_evals or math.inf) - (n_iter + 1) * step - self.calls_for_aux
        self.out_of_budget = (
            Status.MAX_ITER
            if budget.max_iter is not None and n_iter >= budget.max_iter
            else Status.MAX_EVALS
        )

        cost_dtype, (target, patience, tol) = functions.cost_dtype, request.stopping
        setup = Setup(
            method,
            box,
            np.int32(n_iter),  # type: ignore[arg-type]
            cost_dtype,
            guesses,
            n_constraints=functions.n_constraints,
            relaxed=task.equalities,
            noisy=functions.noisy,
            may_spare=functions.hosted is not None or functions.keep_feasible,
        )
        self.job = Job(
            setup,
            objective,
            Stopping(_typed(target, cost_dtype), patience, _typed(tol, cost_dtype)),
            request.key_words,
            n_frames=n_iter + 1 if request.history else 0,
            keeps_positions=request.history == "positions",
        )


def read_start(
    bounds: Bounds, start: Any, budget: Budget, dtype: str | None = None
) -> tuple[Layout, Box, Any]:
    """The space, and the guesses in it as columns."""
    if start is None:
        return *_read_space(bounds, dtype), None
    given_x0, start = bounds.x0, _points_of(start, budget)
    try:
        layout, box = _read_space(bounds, dtype)
    except NoStartError:  # the first guess says where to begin
        first = jax.tree.map(
            lambda rows: rows[0], start, is_leaf=lambda node: isinstance(node, list)
        )
        layout, box = _read_space(bounds := bounds._replace(x0=first), dtype)
    guesses = read_points("start", start, layout, box)
    if not guesses.shape[1]:
        return layout, box, None
    if bounds.x0 is None and bounds.spread is not None:
        first = dataclasses.replace(layout, plain=True).unflatten(guesses[:, 0])
        layout, box = _read_space(bounds._replace(x0=first), dtype)
    if given_x0 is not None:  # the guesses take the place of its particle
        x0 = box.snap(jax.numpy.asarray(box.x0))
        guesses = array_module(x0, guesses).concatenate([x0, guesses], 1)
    return layout, box, guesses


def task_for(layout: Layout, box: Box, budget: Budget) -> Task:
    if box.integral is None:
        return Task(layout.n_dims, *budget)
    kinds = [isinstance(kind, Choice | Permutation) for kind in layout.kinds]
    unordered = np.repeat(kinds, np.diff(layout.ends))
    # What is traced cannot shape the program, so such integers count as plain numbers there.
    whole = unordered if is_traced(box.integral) else box.integral[:, 0]
    bits = False if is_traced(box.lower, box.upper) else whole & (box.upper - box.lower <= 2)[:, 0]
    if box.logarithmic is not None:
        bits = bits & ~box.logarithmic[:, 0]
    n_whole, n_switches = int(whole.sum()), int((bits | unordered).sum())
    return Task(layout.n_dims, *budget, n_whole, n_switches, int(unordered.sum()))


def fitted(
    method: Method | None,
    task: Task,
    layout: Layout,
    box: Box,
    functions: Functions,
    n_particles: int | None = None,
) -> tuple[Method, Objective]:
    """The method sized, to `n_particles` if it has the choice, and the objective that it needs."""
    ready, objective = ready_method(method, task, layout, box), functions.objective
    if ready.needs_jacobian:
        if (jacobians := functions.jacobians()) is None:
            task = task._replace(jacobians=False)
            ready = ready_method(method, task, layout, box)
        else:
            objective = dataclasses.replace(objective, derivatives=jacobians)
    if n_particles not in (None, ready.n_particles):
        ready = ready_method(method, task._replace(n_particles=n_particles), layout, box)
    return ready, with_gradient(ready, functions) if ready.needs_gradient else objective


def with_gradient(method: Method, functions: Functions) -> Objective:
    if (objective := functions.with_gradient()) is None:
        cause = "JAX cannot differentiate it (a while loop or a callback, say)"
        cause = "it is stochastic" if functions.noisy else cause
        cause = "an on_host function has none" if functions.hosted else cause
        raise ValueError(
            f"{type(method).__name__} needs the gradient of fun, but {cause}. "
            "Use the default method, jaxpso.Auto(), which needs none."
        )
    return objective


def ready_method(method: Method | None, task: Task, layout: Layout, box: Box) -> Method:
    def with_population(part: Any) -> Any:
        if not isinstance(part, PSO) or isinstance(part.start_positions, str):
            return part
        points = read_points("start_positions", part.start_positions, layout, box, part.n_particles)
        return replace(part, start_positions=box.unsnap(points))

    method = Auto() if method is None else checked_method("method", method)
    method = jax.tree.map(with_population, method, is_leaf=lambda node: isinstance(node, PSO))
    return _sized(method, _Static(task), layout.dtype.name)


def _points_of(start: Any, budget: Budget) -> Any:
    """An earlier result stands for the points of its best swarms."""
    if isinstance(start, Front):
        return start.x
    if not isinstance(start, Result):
        return start
    swarms = start.swarms
    if is_traced(start):
        return swarms.x
    if np.ndim(start.fun):
        raise ValueError("start must be one result, not a batch of them.")
    order = np.lexsort([start._sign * np.asarray(swarms.fun), np.asarray(swarms.violation)])
    most = min(_MOST_GUESSES_FROM_A_RESULT, max((budget.max_evals or 10**9) // 10, 1))
    kept = order[swarms.nfev[order] > 0][:most]
    return jax.tree.map(lambda rows: np.asarray(rows)[kept], swarms.x)


def _typed(value: Any, dtype: Any) -> Any:
    return None if value is None else array_module(value).asarray(value).astype(dtype)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    task: Task


def _read_space(bounds: Bounds, dtype: str | None) -> tuple[Layout, Box]:
    layout, box = _remembered_space(bounds, dtype)
    if layout.warning is not None:
        checks.warn(layout.warning)
    return layout, box


_remembered_space = memo.by_value(read_space)
_sized = memo.by_value(lambda method, static, dtype: sized(method, static.task, np.dtype(dtype)))
