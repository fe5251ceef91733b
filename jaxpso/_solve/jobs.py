"""Builds the job of a request: for swarms, for descents, or for the scheduler."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._evaluate.functions import Functions
from jaxpso._fit.setup import FitSetup
from jaxpso._flat.box import Box
from jaxpso._flat.stopping import Stopping
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module
from jaxpso._run.fit_loop import FitJob
from jaxpso._run.loop import Job, Scheduling
from jaxpso._solve import allocation, fitting, scheduling, sizing
from jaxpso._solve.allocation import Allocation
from jaxpso._solve.request import Request
from jaxpso._swarm.core.setup import Setup, step_size
from jaxpso._swarm.methods.method import Method, Task
from jaxpso._swarm.methods.pareto.swarm import ParetoSwarm


def for_swarms(
    request: Request, functions: Functions, box: Box, guesses: Any, task: Task, sizes: range
) -> tuple[Job, Allocation]:
    """A method that can choose the size of its swarm takes one of `sizes`."""
    method, objective = sizing.fitted(
        _swarm_method(request, functions), task, box, functions, sizes
    )
    host = functions.host
    repeats = host.repeats if host and host.cost else None
    space_size = None
    if repeats is not None:
        is_one_box = box.lower.ndim == 2
        space_size = repeats.points(0).size if is_one_box else np.inf
    shares = allocation.for_swarm(request, functions, step_size(method), guesses, space_size)
    if repeats is not None:
        repeats.budget = shares.search_evals
    n_iter: Any = np.int32(shares.n_iter)
    setup = Setup(
        method=method,
        box=marked(box),
        n_iter=n_iter,
        cost_dtype=functions.cost_dtype,
        guesses=marked(guesses),
        n_constraints=functions.n_constraints,
        relaxed=task.equalities,
        noisy=functions.noisy,
        may_spare=host is not None or functions.keep_feasible,
        cooperates=request.cooperates,
    )
    job = Job(
        setup,
        objective,
        _stopping(request, setup.cost_dtype, when_exhausted=repeats is not None),
        _key_words(request),
        n_frames=shares.n_iter + 1 if request.history and request.n_points is None else 0,
        keeps_positions=request.history == "positions",
    )
    return job, shares


def for_descents(
    request: Request, functions: Functions, box: Box, guesses: Any, task: Task
) -> tuple[FitJob, Allocation]:
    linearized = functions.linearized()
    calls_in_a_step = 1 if linearized else task.n_dims + 1
    setup = FitSetup(
        method=fitting.method_for(request, task, calls_in_a_step),
        box=marked(box),
        n_iter=None,
        max_evals=None,
        guesses=marked(guesses),
        cost_dtype=functions.cost_dtype,
        n_constraints=functions.n_constraints,
        has_derivatives=linearized is not None,
        has_errors=linearized is not None and functions.role.scoring != "errors",
        may_jump=not functions.is_traced or functions.cost.values.staged.program.may_jump,
    )
    shares = allocation.for_fit(request.budget, setup, functions)
    max_evals = np.array(shares.search_evals, np.int32)
    job = FitJob(
        dataclasses.replace(setup, n_iter=np.int32(shares.n_iter), max_evals=max_evals),
        linearized or functions.objective(),
        _stopping(request, setup.cost_dtype),
        _key_words(request),
        n_frames=shares.n_iter + 1 if request.history else 0,
        keeps_positions=request.history == "positions",
    )
    return job, shares


def for_scheduler(
    request: Request, functions: Functions, box: Box, guesses: Any, task: Task, method: Method
) -> tuple[Job, Allocation]:
    method = sizing.ready_method(method, task, functions.layout, box)
    shares = allocation.for_scheduler(request.budget, step_size(method))
    assert shares.search_evals is not None
    n_iter: Any = np.int32(shares.n_iter)
    job = Job(
        Setup(method, marked(box), n_iter, functions.cost_dtype, marked(guesses)),
        functions.objective(),
        _stopping(request, functions.cost_dtype),
        _key_words(request),
        n_frames=shares.n_iter + 1 if request.history else 0,
        scheduling=Scheduling(
            max_evals=shares.search_evals,
            out_of_budget=shares.out_of_budget,
            n_workers=scheduling.n_workers(request),
            is_asynchronous=scheduling.is_asynchronous(request),
            has_constraints=len(request.functions) > 1,
        ),
    )
    return job, shares


def marked(tree: Any) -> Any:
    """Columns that have a further leading axis differ between problems, and become an `Each`."""
    if all(leaf.ndim <= 2 for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: Each(leaf) if leaf.ndim > 2 else leaf, tree)


def _swarm_method(request: Request, functions: Functions) -> Any:
    if request.n_points is None:
        return request.method
    return ParetoSwarm(
        request.n_points,
        functions.n_costs,
        n_inequalities=functions.count("inequalities") or 0,
        n_equalities=functions.count("equalities") or 0,
    )


def _stopping(request: Request, dtype: np.dtype, when_exhausted: bool = False) -> Stopping:
    def typed(value: Any) -> Any:
        if value is None:
            return None
        return each.apply(lambda given: array_module(given).asarray(given).astype(dtype), value)

    rules = request.stopping
    return Stopping(typed(rules.target), rules.patience, typed(rules.tol), when_exhausted)


def _key_words(request: Request) -> Any:
    """Each problem has its row as one more word, so that its draws depend on nothing else."""
    words = request.key_words
    n_problems = request.n_problems
    if n_problems is None:
        return words
    xp = array_module(words)
    shared = xp.broadcast_to(xp.asarray(words), (n_problems, len(words)))
    return Each(xp.concatenate([shared, xp.arange(n_problems, dtype=np.uint32)[:, None]], 1))
