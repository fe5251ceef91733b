"""The first step of a run: reads the space and the functions of a request, and makes its job."""

from typing import Any

import numpy as np

from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.host.columns import Shapes
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.host.repeats import Repeats
from jaxpso._evaluate.host.table import HostTable
from jaxpso._inputs import checks, each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.loop import Job
from jaxpso._solve import evaluations, fitting, jobs, known, scheduling
from jaxpso._solve.allocation import Allocation
from jaxpso._solve.request import Request
from jaxpso._solve.space import read_start, task_for
from jaxpso._space.points import Points
from jaxpso._swarm.methods.default.constants import LEAST_PARTICLES
from jaxpso._swarm.methods.method import Task

_MOST_KNOWN_GUESSES = 100


class Prepared:
    """A request with all that has been made of it."""

    job: AnyJob
    allocation: Allocation

    def __init__(
        self, request: Request, users: Settings, is_direct: bool, saved: Any, dtype: str | None
    ) -> None:
        """`saved` is the manifest of the checkpoint that the run resumes, or None.

        `dtype` is that of x, or None for that of the user's x0 and bounds.
        """
        self.request = request
        self.saved = saved
        self.saved_plan = saved["plan"] if saved else {}
        self.saved_method = saved["settings"].get("method") if saved else None
        self.is_direct = is_direct
        self.has_begun = False
        self.note = ""  # for the message of the result
        option = request.direct_option
        is_python = is_direct and request.calls_python
        layout, self.box, self.guesses = read_start(
            request.bounds, request.start, request.budget, dtype
        )
        if request.role.squares:
            fitting.require_memory(layout.n_dims, request.n_swarms_in_all)
        self.layout = layout.for_python() if is_python else layout
        self.scheduled = None
        if is_direct:
            self.scheduled = scheduling.scheduled_method(request, self.box, self.saved_method)
        _refuse_what_python_cannot_do(request, option)

        self.projects = is_direct and request.needs_projection
        calls_all = option or self.scheduled or self.projects
        self.functions = Functions(
            request.functions,
            self.layout,
            jobs.marked(self.box),
            request.args,
            users,
            request.keep_feasible,
            beside=(self.box, self.guesses, request.key_words, request.method, request.stopping),
            observations=request.observations,
            keys_for_python=request.key_words if calls_all else None,
        )

    def make_job(self) -> None:
        """Once the precision is settled."""
        request = self.request
        host = self.functions.host
        if host is not None:
            self._prepare_host(host)

        size = self.saved_plan.get("n_particles")
        self._make_job(range(size, size + 1) if size else self._swarm_sizes(1))
        if host is not None and host.log.keeps_all:
            n_evals = (self.allocation.n_iter + 1) * self.job.setup.step_size
            n_evals = min(n_evals, request.budget.max_evals or n_evals)
            evaluations.require_memory(host, n_evals * request.n_swarms_in_all)

    @property
    def is_lockstep(self) -> bool:
        """Whether the job is one of swarms whose every step evaluates the same number of points."""
        return isinstance(self.job, Job) and self.job.scheduling is None

    @property
    def plan(self) -> dict[str, Any]:
        """What the method was sized for. A checkpoint keeps it for a call with a larger budget."""
        method: Any = self.job.setup.method
        return self.request.budget._asdict() | {
            "n_particles": method.n_particles if self.is_lockstep else None,
            "iterations": self.allocation.n_budgeted,
            "follows_data": True,  # in its precision
        }

    @property
    def has_errors(self) -> bool:
        """Whether the search itself gives the errors of a fit."""
        # Release 1.2.0 ran fits as swarms, and kept no Jacobian in their checkpoints.
        was_swarm = bool(self.saved_plan.get("n_particles"))
        return isinstance(self.job, FitJob) and self.job.setup.has_errors and not was_swarm

    def begin_calls(self) -> None:
        """What needs plain Python before the search, and so needs it to be running."""
        host = self.functions.host
        if host is None or self.has_begun:
            return
        self.has_begun = True
        self.functions.size_equalities()
        if not known.confirm(host):
            self.note += " The known results were not used, since the best of them proved false."

    def make_job_again(self) -> None:
        """For the shapes that plain Python has returned. The first candidates stay the same."""
        self._make_job(self._swarm_sizes(self.plan["n_particles"] or 1))

    def _make_job(self, sizes: range) -> None:
        task = self._task()
        parts = self.request, self.functions, self.box, self.guesses, task
        # Release 1.2.0 gave fits with constraints to `Auto`, and their checkpoints stay with it.
        if (
            fitting.uses_descents(self.request, self.functions, task)
            and self.saved_method != "Auto"
        ):
            self.job, self.allocation = jobs.for_descents(*parts)
        elif self.scheduled is not None:
            self.job, self.allocation = jobs.for_scheduler(*parts, self.scheduled)
        else:
            self.job, self.allocation = jobs.for_swarms(*parts, sizes)

    def _task(self) -> Task:
        request = self.request
        task = task_for(self.layout, self.box, request.budget)._replace(
            inequalities=self.functions.count("inequalities") is not None,
            equalities=self.functions.count("equalities") is not None,
            jacobians=True,  # until that has been tried
            noisy=self.functions.noisy,
            n_partners=request.n_swarms if request.cooperates else 0,
        )
        max_iter = self.saved_plan.get("max_iter")
        max_evals = self.saved_plan.get("max_evals")
        if max_iter is None and max_evals is None:
            return task
        return task._replace(max_iter=max_iter, max_evals=max_evals)

    def _swarm_sizes(self, least: int) -> range:
        """The multiples of the number of workers, if the budget holds two such swarms."""
        n_workers = scheduling.workers_of_a_search(self.request)
        max_evals = self.request.budget.max_evals
        first = ceil_div(max(least, LEAST_PARTICLES), n_workers) * n_workers
        if n_workers == 1 or (max_evals is not None and max_evals < 2 * first):
            return range(least, checks.MAX_COUNT + 1)
        return range(first, checks.MAX_COUNT + 1, n_workers)

    def _prepare_host(self, host: HostTable) -> None:
        host.expect(Shapes(*(self.saved or {}).get("returns", ())))
        host.due.add("first costs")  # later ones are close because the swarm has converged
        host.repeats = self._repeats(host) if self.is_direct and not self.scheduled else None
        host.projects = self.projects
        host.log.keeps_all = self.request.history == "evaluations"
        if self.request.known is None:
            return
        found = known.read_known(self.request.known, self.layout, self.box, self.functions.role)
        known.put_in_log(found, host)
        if found.n_left_out:
            self.note += f" Known points outside the space were left out: {found.n_left_out:,}."
        if self.scheduled is None and len(found.rows):
            self._guess(found.rows)

    def _guess(self, known_rows: np.ndarray) -> None:
        """A swarm gets the best known points as guesses. Their answers are in the log."""
        max_evals = self.request.budget.max_evals
        count = _MOST_KNOWN_GUESSES
        if max_evals is not None:
            count = min(count, max(max_evals // 20, 1))
        parts = [known_rows[:count].T]
        if self.guesses is not None:
            parts.append(self.guesses)
        elif self.box.x0 is not None:
            parts.append(np.asarray(self.box.snap(self.box.x0)))
        self.guesses = np.hstack(parts)

    def _repeats(self, host: HostTable) -> Repeats | None:
        """None unless candidates can repeat, and then have the same values."""
        is_discrete = self.box.integral is not None and self.box.integral.all()
        is_noisy = any(caller.function.noisy for caller in host.callers)
        is_noisy |= any(trace.wants_key for trace in self.functions.traces)
        if is_noisy or not (is_discrete or self.layout.owners):
            return None
        box = jobs.marked(self.box)
        return Repeats(lambda problem: Points(self.layout, each.of_problems(box, problem)), None)


def _refuse_what_python_cannot_do(request: Request, option: str | None) -> None:
    role = request.role
    if request.known is not None and (role.squares or request.n_problems is not None):
        raise ValueError(
            "known holds the costs of one problem, so it is neither for fits nor for each."
        )
    if option is None or isinstance(request.fun, HostFunction):
        return
    if role.squares or getattr(request.method, "needs_gradient", False):
        raise ValueError(
            f"With {option}, every function is called from Python, and gives no derivatives. This "
            "method follows them: leave the option out, or choose one that does not."
        )
