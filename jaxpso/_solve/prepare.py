"""The first step of a run: from the request to a job, with its budget shared out."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxpso._core.setup import Setup, step_size
from jaxpso._core.stopping import Status, Stopping
from jaxpso._fit.setup import FitSetup
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import array_module
from jaxpso._methods.default.constants import LEAST_PARTICLES
from jaxpso._methods.method import Method, Task
from jaxpso._methods.pareto.swarm import ParetoSwarm
from jaxpso._objective.functions import Functions, needs_host
from jaxpso._objective.host.repeats import Repeats
from jaxpso._objective.host.table import Shapes
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.loop import Job, Schedule
from jaxpso._solve import evaluations, fitting, known, reassess, scheduling, sizing, uncertainty
from jaxpso._solve.request import Request
from jaxpso._solve.space import read_start, task_for
from jaxpso._space.points import Points

_SHARE_FOR_POLISH = 0.1  # of max_evals
_MOST_KNOWN_GUESSES = 100


class Problem:
    """A request that has been read. `saved` is the manifest of a checkpoint that it resumes."""

    def __init__(self, request: Request, settings: Settings, is_direct: bool, saved: Any) -> None:
        self.request = request
        self.saved_plan = saved and saved["plan"]
        # Plain Python computes in float64, whatever JAX does.
        option = scheduling.needs_direct_call(request)
        is_plain = is_direct and (option is not None or needs_host(request.functions))
        layout, self.box, self.guesses = read_start(
            request.bounds, request.start, request.budget, "float64" if is_plain else None
        )
        self.layout = layout.for_python() if is_plain else layout
        saved_method = saved and saved["settings"].get("method")
        self.scheduled = (
            scheduling.scheduled_method(request, self.box, saved_method) if is_direct else None
        )
        _refuse_what_python_cannot_do(request, option)
        beside = self.box, self.guesses, request.key_words, request.method, request.stopping
        self.functions = Functions(
            request.functions,
            self.layout,
            request.args,
            settings,
            request.keep_feasible,
            beside,
            request.observations,
            request.key_words if option or self.scheduled else None,
        )
        if (host := self.functions.host) is not None:
            host.expect(Shapes(*(saved or {}).get("returns", ())))
            host.repeats = self._repeats() if is_direct and not self.scheduled else None
            host.log.keeps_all = request.history == "evaluations"
            if request.known is not None:
                self._take_known()
        if self.functions.is_traced:
            fitting.warn_of_a_sum(self.functions)
        self.was_swarm = saved_method == "Auto"
        size = self.saved_plan and self.saved_plan["n_particles"]
        self.set_up(range(size, size + 1) if size else self._sizes(1))
        if host is not None and host.log.keeps_all:
            n_evals = (int(self.job.setup.n_iter) + 1) * self.job.setup.step_size
            n_evals = min(n_evals, request.budget.max_evals or n_evals)
            evaluations.require_memory(host, n_evals * request.n_swarms_in_all)

    def set_up_again(self) -> None:
        """For what plain Python has turned out to return. The first candidates stay the same."""
        self.set_up(self._sizes(self.plan["n_particles"] or 1))

    def set_up(self, n_particles: range) -> None:
        task = self._task()
        # Release 1.2.0 gave fits with constraints to a swarm, and their checkpoints stay with it.
        if fitting.uses_descents(self.request, self.functions, task) and not self.was_swarm:
            self.job: AnyJob = self._fit_job(task)
        elif self.scheduled is not None:
            self.job = self._scheduled_job(self.scheduled, task)
        else:
            self.job = self._swarm_job(task, n_particles)

    def _sizes(self, least: int) -> range:
        """Of a swarm that keeps every worker busy, where the budget holds one."""
        count = scheduling.workers_of_a_search(self.request)
        most = self.request.budget.max_evals
        first = ceil_div(max(least, LEAST_PARTICLES), count) * count
        if count == 1 or (most is not None and most < 2 * first):
            return range(least, checks.MAX_COUNT + 1)
        return range(first, checks.MAX_COUNT + 1, count)

    def _take_known(self) -> None:
        """A swarm meets the best known points as guesses, whose answers are in the log."""
        assert self.functions.host is not None
        found = known.read_known(self.request.known, self.layout, self.box, self.functions.role)
        known.put_in_log(found, self.functions.host)
        most = min(_MOST_KNOWN_GUESSES, max((self.request.budget.max_evals or 10**9) // 20, 1))
        if self.scheduled is None and len(found.rows):
            if self.guesses is None and self.box.x0 is not None:
                self.guesses = np.asarray(self.box.snap(self.box.x0))
            parts = [] if self.guesses is None else [self.guesses]
            self.guesses = np.hstack([found.rows[:most].T, *parts])

    def _scheduled_job(self, method: Method, task: Task) -> Job:
        request = self.request
        functions = self.functions
        method = sizing.ready_method(method, task, self.layout, self.box)
        step = step_size(method)
        (max_iter, max_evals) = request.budget
        by_iterations = math.inf if max_iter is None else (max_iter + 1) * step
        n_evals = int(min(by_iterations, max_evals or math.inf, checks.MAX_COUNT))
        self.out_of_budget = Status.MAX_ITER if n_evals == by_iterations else Status.MAX_EVALS
        self.budgeted_iterations = n_evals  # a checkpoint counts these, whatever the batches are
        self.plan = request.budget._asdict() | {"n_particles": None, "iterations": n_evals}
        self.has_errors = False
        self.n_final_draws = 0
        self.calls_for_aux = 0
        self.spare_evals = 0.0
        n_steps: Any = np.int32(ceil_div(n_evals, step))
        box = jax.tree.map(_marked, self.box)
        return Job(
            Setup(method, box, n_steps - 1, functions.cost_dtype, _marked(self.guesses)),
            functions.objective(),
            self._stopping(when_exhausted=False),
            _key_words(request),
            n_frames=int(n_steps) if request.history else 0,
            schedule=Schedule(
                max_evals=n_evals,
                out_of_budget=self.out_of_budget,
                n_workers=scheduling.n_workers(request),
                is_asynchronous=scheduling.is_asynchronous(request),
                has_constraints=len(request.functions) > 1,
            ),
        )

    def _fit_job(self, task: Task) -> FitJob:
        request = self.request
        functions = self.functions
        budget = self.request.budget
        linearized = functions.linearized()
        calls_in_a_step = 1 if linearized else task.n_dims + 1
        setup = FitSetup(
            method=fitting.method_for(request, task, calls_in_a_step),
            box=jax.tree.map(_marked, self.box),
            n_iter=None,
            max_evals=None,
            guesses=_marked(self.guesses),
            cost_dtype=functions.cost_dtype,
            n_constraints=functions.n_constraints,
            has_derivatives=linearized is not None,
            has_errors=linearized is not None and functions.role.scoring != "errors",
        )
        # A fit that release 1.2.0 began has no Jacobian in its checkpoint.
        self.has_errors = setup.has_errors and not (self.saved_plan or {}).get("n_particles")
        self.calls_for_aux = int(functions.role.has_aux and not functions.is_traced)
        kept_back = self.calls_for_aux + (0 if linearized else uncertainty.n_calls(task.n_dims))
        n_iter, max_evals = fitting.limits(setup, budget, kept_back)
        self.budgeted_iterations = n_iter
        self.plan = budget._asdict() | {"n_particles": None, "iterations": n_iter}
        self.n_final_draws = 0
        self.spare_evals = (budget.max_evals or math.inf) - max_evals - kept_back
        self.out_of_budget = Status.MAX_ITER if n_iter == budget.max_iter else Status.MAX_EVALS
        return FitJob(
            dataclasses.replace(setup, n_iter=np.int32(n_iter), max_evals=np.int32(max_evals)),
            linearized or functions.objective(),
            self._stopping(when_exhausted=False),
            _key_words(request),
            n_frames=n_iter + 1 if request.history else 0,
            keeps_positions=request.history == "positions",
        )

    def _swarm_job(self, task: Task, n_particles: range) -> Job:
        request = self.request
        functions = self.functions
        method, objective = sizing.fitted(self._method(), task, self.box, functions, n_particles)
        self.has_errors = False
        n_iter = self._share_out_budget(method)
        dtype = functions.cost_dtype
        setup = Setup(
            method,
            jax.tree.map(_marked, self.box),
            np.int32(n_iter),  # type: ignore[arg-type]
            dtype,
            _marked(self.guesses),
            n_constraints=functions.n_constraints,
            relaxed=task.equalities,
            noisy=functions.noisy,
            may_spare=functions.host is not None or functions.keep_feasible,
            cooperates=request.cooperates,
        )
        host = functions.host
        return Job(
            setup,
            objective,
            self._stopping(when_exhausted=bool(host and host.cost and host.repeats)),
            _key_words(request),
            n_frames=n_iter + 1 if request.history and request.n_points is None else 0,
            keeps_positions=request.history == "positions",
        )

    def _stopping(self, when_exhausted: bool) -> Stopping:
        rules = self.request.stopping
        dtype = self.functions.cost_dtype
        target = _typed(rules.target, dtype)
        tol = _typed(rules.tol, dtype)
        return Stopping(target, rules.patience, tol, when_exhausted)

    def _task(self) -> Task:
        request = self.request
        functions = self.functions
        plan = self.saved_plan
        task = task_for(self.layout, self.box, request.budget)._replace(
            inequalities=functions.count("inequalities") is not None,
            equalities=functions.count("equalities") is not None,
            jacobians=True,  # until that has been tried
            noisy=functions.noisy,
            n_partners=request.n_swarms * request.cooperates,
        )
        if plan and (plan["max_iter"] is not None or plan["max_evals"] is not None):
            return task._replace(max_iter=plan["max_iter"], max_evals=plan["max_evals"])
        return task

    def _method(self) -> Any:
        request = self.request
        if request.n_points is not None:
            counts: dict[str, Any] = {
                f"n_{kind}": self.functions.count(kind) or 0
                for kind in ("inequalities", "equalities")
            }
            return ParetoSwarm(request.n_points, self.functions.n_costs, **counts)
        return request.method

    def _repeats(self) -> Repeats | None:
        """None unless candidates can repeat, and their values can be trusted to."""
        functions = self.functions
        box = jax.tree.map(_marked, self.box)
        is_discrete = self.box.integral is not None and self.box.integral.all()
        is_noisy = any(c.function.noisy for c in functions.host.callers)  # type: ignore[union-attr]
        is_noisy |= any(trace.wants_key for trace in functions.traces)
        if is_noisy or not (is_discrete or self.layout.owners):
            return None
        return Repeats(lambda problem: Points(self.layout, each.of_problems(box, problem)), None)

    def _share_out_budget(self, method: Method) -> int:
        """The iterations of the search. The rest is kept back for what follows it."""
        request = self.request
        functions = self.functions
        budget = self.request.budget
        step = step_size(method)
        whole = budget.max_evals or 0
        n_guesses = 0 if self.guesses is None else self.guesses.shape[-1]
        repeats = functions.host.repeats if functions.host and functions.host.cost else None
        sees_all = (
            repeats is not None and self.box.lower.ndim == 2 and repeats.points(0).size <= whole
        )
        for_polish = int(_SHARE_FOR_POLISH * whole) if request.polish and not sees_all else 0

        self.calls_for_aux = 0
        if functions.role.has_aux and not functions.is_traced:
            self.calls_for_aux = request.n_points or int(functions.noisy)
        calls_for_errors = uncertainty.n_calls(self.layout.n_dims) * functions.role.squares
        kept_back = self.calls_for_aux * (not sees_all) + calls_for_errors

        search = budget.less(for_polish, step)
        if repeats is not None and whole:  # the last step may be a part of one
            repeats.budget = max(whole - for_polish - kept_back, min(step, whole))
            if n_guesses <= repeats.budget:
                search = budget._replace(max_evals=ceil_div(repeats.budget, step) * step)
        self.budgeted_iterations = search.iterations(step, n_guesses)
        self.plan = budget._asdict() | {
            "n_particles": method.n_particles,
            "iterations": self.budgeted_iterations,
        }
        n_evals = min(whole or math.inf, step * (self.budgeted_iterations + 1))
        self.n_final_draws = reassess.n_draws(n_evals) * (functions.noisy and not request.n_points)
        if repeats is None:
            search = search.less(self.n_final_draws + kept_back, step)
        n_iter = search.iterations(step, n_guesses)
        spent = min((n_iter + 1) * step, (repeats and repeats.budget) or math.inf)
        self.spare_evals = (whole or math.inf) - spent - kept_back
        is_by_iterations = budget.max_iter is not None and n_iter >= budget.max_iter
        self.out_of_budget = Status.MAX_ITER if is_by_iterations else Status.MAX_EVALS
        return n_iter


def _refuse_what_python_cannot_do(request: Request, option: str | None) -> None:
    cost, role = request.functions[0]
    if request.known is not None and (role.squares or request.n_problems is not None):
        raise ValueError(
            "known holds the costs of one problem, so it is neither for fits nor for each."
        )
    if option is None or needs_host([(cost, role)]):
        return
    if role.squares or getattr(request.method, "needs_gradient", False):
        raise ValueError(
            f"With {option}, every function is called from Python, and gives no derivatives. This "
            "method follows them: leave the option out, or choose one that does not."
        )


def _marked(columns: Any) -> Any:
    """Columns with a further leading axis differ between problems."""
    return Each(columns) if getattr(columns, "ndim", 0) > 2 else columns


def _key_words(request: Request) -> Any:
    """Each problem has its row as one more word, so that its draws depend on nothing else."""
    words = request.key_words
    n_problems = request.n_problems
    if n_problems is None:
        return words
    xp = array_module(words)
    shared = xp.broadcast_to(xp.asarray(words), (n_problems, len(words)))
    return Each(xp.concatenate([shared, xp.arange(n_problems, dtype=np.uint32)[:, None]], 1))


def _typed(value: Any, dtype: Any) -> Any:
    if value is None:
        return None
    return each.apply(lambda given: array_module(given).asarray(given).astype(dtype), value)
