"""Runs one call from end to end: flatten the problem, plan an engine, search, finish, report.

While JAX traces, `_solve_traced` stages all of that once. A direct call goes through `_DirectCall`,
under the driver, and may search more than once: in float64 if float32 has misled it, and with lower
tolerances if its equalities need them.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._checkpoint import identity, probes
from jaxpso._checkpoint.checkpoint import Checkpoint
from jaxpso._engine.engine import Engine, footprint_of
from jaxpso._engine.plan import Extras, Finishing, Plan
from jaxpso._engine.signature import Signature
from jaxpso._engine.summary import Summary, of_best_search, unstarted
from jaxpso._engine.tiles import Share
from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._evaluate.rounding.at_answer import Answers
from jaxpso._fit.finish import is_ill_conditioned, lacks_a_root, refuse_underflow
from jaxpso._fit.plan import plan_fit
from jaxpso._flat.score import Record
from jaxpso._flat.stopping import Status, cut_short_status
from jaxpso._implicit import results
from jaxpso._inputs import each, narrowing
from jaxpso._jax.settings import Settings
from jaxpso._jax.sharding import without_explicit_axes
from jaxpso._jax.trees import EitherArray, PyTree, as_one_program, constant, is_traced
from jaxpso._problem.budget import Budget
from jaxpso._problem.flat import FlatProblem, flatten
from jaxpso._problem.known import verify_known
from jaxpso._problem.options import PROJECTING, DirectOptions, Options, ResumedRun
from jaxpso._problem.precision import in_enough_precision
from jaxpso._problem.problem import Problem
from jaxpso._result.result import Front, Result
from jaxpso._run import processes
from jaxpso._run.driver import Driver
from jaxpso._run.evaluations import require_memory_for_log
from jaxpso._run.finish import finish, finish_directly
from jaxpso._run.report import report, report_directly
from jaxpso._surrogate.engine import plan_surrogate
from jaxpso._swarm.asynchronous import plan_asynchronous
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.plan import plan_swarm

T = TypeVar("T")

# Each returns a plan, or None if its engine is not the one for the call. Swarms take all the rest.
_PLANNERS = plan_surrogate, plan_asynchronous, plan_fit, plan_swarm

# Each further search lowers the tolerance of an equality by a factor of about a thousand.
_MOST_SEARCHES = 12
# A swarm goes on from descents that have found no root only if this many evaluations are left.
_LEAST_EVALS_WITHOUT_A_ROOT = 100


def choose_engine(flat: FlatProblem, options: Options) -> Plan:
    """Returns the plan of the first planner that takes the problem."""
    return next(plan for planner in _PLANNERS if (plan := planner(flat, options)))


def solve(problem: Problem, options: Options) -> Any:
    """Returns the `Result` of the problem, or for `pareto` its `Front`."""
    user_settings = Settings.current()
    if (direct := options.direct) is None:
        with user_settings.for_search().applied():
            return _solve_traced(problem, options, user_settings)

    with contextlib.ExitStack() as stack:
        stack.enter_context(on_home_device(direct))
        checkpoint = None
        if direct.checkpoint is not None:
            checkpoint = stack.enter_context(Checkpoint.opened(direct))
            options = options._replace(earlier=checkpoint.earlier)
        attempt_numbers = itertools.count()

        def attempt(flat: FlatProblem) -> _DirectCall:
            """Plans a search. Each one after the first starts the checkpoint anew."""
            attempt_options = options
            if next(attempt_numbers) and checkpoint is not None:
                checkpoint.start_anew()
                attempt_options = options._replace(earlier=checkpoint.earlier)
            return _DirectCall(
                choose_engine(flat, attempt_options),
                attempt_options,
                direct,
                user_settings,
                checkpoint,
            )

        def search(flat: FlatProblem) -> tuple[Result | Front, Answers | None]:
            """Searches again for as long as the equalities need lower tolerances than they had."""
            for _ in range(_MOST_SEARCHES):
                call = attempt(flat)
                result = call.result()
                if call.tolerances is None:
                    break
                flat.functions.tighten(call.tolerances)
            return result, call.answers

        if options.python_option == PROJECTING and options.earlier.is_float64 is False:
            # The checkpoint is of release 2.0.0 or older, which traced such a run and seldom met
            # its equalities. It is resumed, which shows that the folder is this problem's, and then
            # the problem is searched again.
            projecting = options._replace(earlier=ResumedRun())
            options = options._replace(python_option=None, calls_python=False)
            resumed = in_enough_precision(problem, options, user_settings, search)
            if cut_short_status(np.asarray(resumed.status)):
                return resumed
            options = projecting
        return in_enough_precision(problem, options, user_settings, search)


@contextlib.contextmanager
def on_home_device(direct: DirectOptions) -> Iterator[None]:
    """Makes the call's home device the default, and sets aside any mesh of the caller's.

    A direct call places its own programs.
    """
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if direct.home is not None:
            stack.enter_context(jax.default_device(direct.home))
        yield


@dataclasses.dataclass
class _DirectCall:
    """One search of a direct call, from its plan to its result.

    `result` runs it, and leaves in `answers` and `tolerances` what `solve` needs to decide whether
    to search again.
    """

    plan: Plan  # It is made again if plain Python returns other shapes than it assumes.
    options: Options
    direct: DirectOptions
    user_settings: Settings
    checkpoint: Checkpoint | None
    optima: Record | None = None  # Cooperating swarms have met these on their way.
    answers: Answers | None = None  # The precision is to be checked at these points.
    tolerances: list[np.ndarray] | None = None  # The equalities need these in another search.

    def result(self) -> Result | Front:
        """Searches, finishes and reports.

        If Ctrl-C interrupts the finish, it returns what the search has found. Another exception
        there carries that as its `jaxpso_result`.
        """
        functions = self.plan.flat.functions
        if functions.host is not None and functions.host.log.keeps_all:
            setup = self.plan.engine.setup
            n_evals = (int(setup.n_iter) + 1) * setup.step_size
            n_evals = min(n_evals, self.options.budget.max_evals or n_evals)
            require_memory_for_log(functions.host, n_evals * self.options.n_searches)

        with functions.running():
            summary = self._search()
            if self.plan.multistart and lacks_a_root(self.plan.flat.functions, summary):
                summary = self._with_a_swarm(summary)
            try:
                summary, extras = finish_directly(self.plan, self.options, summary, self._report)
            except KeyboardInterrupt:
                return self._report(_ended_by(Status.INTERRUPTED, summary))
            except BaseException as error:
                vars(error).setdefault(
                    "jaxpso_result", self._report(_ended_by(Status.ERROR, summary))
                )
                raise

        result = self._report(summary, extras._replace(optima=self.optima))
        try:
            refuse_underflow(self.plan.flat, summary, extras)
        except ValueError as error:
            vars(error)["jaxpso_result"] = result
            raise
        self.answers = self._answers(summary, extras)
        self.tolerances = self._needed_tolerances(summary, extras)
        return result

    def _needed_tolerances(self, summary: Summary, extras: Extras) -> list[np.ndarray] | None:
        """Returns the tolerances for another search, or None if there is to be none.

        Plain Python is not searched again, since that would exceed its budget of calls.
        """
        if extras.tolerances is None or self.plan.flat.functions.host is not None:
            return None
        if cut_short_status(summary.status):
            return None
        # The lowest cost may have been had by breaking an equality, so every search counts.
        needed = [np.asarray(of_searches).min(-2) for of_searches in extras.tolerances]
        return needed if any(np.isfinite(of_function).any() for of_function in needed) else None

    def _with_a_swarm(self, descended: Summary) -> Summary:
        """Lets a swarm go on from the ends of the descents, with the budget that they have left.

        Like a polish, this is not saved in the checkpoint.
        """
        options = self.options
        spent = int(descended.n_evals.max())
        max_evals = options.budget.max_evals
        if max_evals is not None and max_evals - spent < _LEAST_EVALS_WITHOUT_A_ROOT:
            return descended
        budget = Budget.read(None, max_evals and max_evals - spent)
        ends = descended.by_problem(options.n_swarms).record.position.swapaxes(1, 2)
        flat = self.plan.flat
        flat = flat._replace(guesses=ends[0] if flat.problem.n_problems is None else ends)
        self.options = options._replace(method=Auto(), budget=budget, earlier=ResumedRun())
        self.plan = choose_engine(flat, self.options)
        self.checkpoint = None
        return self._search().counted(slice(None), descended.n_evals)

    def _answers(self, summary: Summary, extras: Extras) -> Answers | None:
        """Returns the best point of each problem, or None if its precision is not to be checked.

        The descents of a fit compare residuals, and not costs, so a fit is judged by its errors. A
        front has no one best point. A run that ended by `max_time`, Ctrl-C or an exception has no
        time for a second search.
        """
        problem = self.plan.flat.problem
        if problem.role.several or cut_short_status(summary.status) >= Status.MAX_TIME:
            return None
        if problem.role.squares:
            if not is_ill_conditioned(summary, extras):
                return None
            return Answers(np.zeros(0, int), np.zeros((0, 0)), is_ill_conditioned=True)
        if problem.n_problems is not None:
            summary = summary.by_problem(self.options.n_swarms)
        best = of_best_search(np.asarray(summary.record.position), extras.best_of(summary))
        points = np.atleast_2d(best)
        problems = np.flatnonzero(np.isfinite(points).all(1))
        return Answers(problems, points[problems])

    def _report(self, summary: Summary, extras: Extras | None = None) -> Result | Front:
        return report_directly(self.plan, self.options, self.user_settings, summary, extras)

    def _search(self) -> Summary:
        """Returns a row for each search of all problems, from all processes of a cluster."""
        options = self.options
        engine = self.plan.engine
        if options.n_searches == 0:
            signature, _ = Signature.of(engine)
            return unstarted(footprint_of(signature).summary_shapes, 0)
        if not self.direct.placement.spans_processes:
            return self._run(range(options.n_searches))

        functions = self.plan.flat.functions
        settings = identity.settings(engine, functions, self.plan.n_budgeted)
        settings["size"] = f"{options.n_searches} {options.n_swarms} {engine.setup.n_iter}"
        processes.require_one_problem(settings, lambda: probes.fingerprint(functions, engine))
        together = 1 if self.plan.flat.problem.n_problems is None else options.n_swarms
        return processes.run_shared(options.n_searches, together, self._run, self._report)

    def _run(self, swarms: range) -> Summary:
        """Runs the searches with these numbers in this process, resuming any checkpoint."""
        share = Share(swarms, self.options.n_swarms)
        flat = self.plan.flat
        host = flat.functions.host
        if self.checkpoint is not None:
            self.checkpoint.begin(self.plan, self.options.budget, share)
        if host is not None:
            flat.functions.size_equalities()
            verify_known(host)

        driver = self._driver(share)
        summary = driver.run()
        if driver.runner.needs_new_plan:
            # Plain Python has returned other shapes than the plan assumed. The new plan has the
            # same first candidates, whose answers are in the log, so no call is repeated.
            least = self.plan.n_particles or 1
            earlier = self.options.earlier._replace(n_particles=None, least_particles=least)
            self.plan = choose_engine(flat, self.options._replace(earlier=earlier))
            if self.checkpoint is not None:
                self.checkpoint.follow(self.plan, self.options.budget)
            driver = self._driver(share)
            summary = driver.run()

        if host is not None:
            host.log.awaits_shapes = False  # What follows the search cannot be planned again.
        if driver.exchange is not None and flat.problem.n_problems is None:
            self.optima = driver.exchange.board.optima
        return summary

    def _driver(self, share: Share) -> Driver:
        engine = self.plan.engine
        functions = self.plan.flat.functions
        direct = self.direct
        if direct.callback is not None:
            direct = direct._replace(callback=self._call_back)
        saver = None if engine.is_replayed else self.checkpoint
        return Driver(
            engine, functions.host, share, direct, self._report, saver, functions.role.sign
        )

    def _call_back(self, so_far: Result | Front) -> object:
        """Calls the user's callback under the user's own JAX settings."""
        assert self.direct.callback is not None
        with self.user_settings.applied():
            return self.direct.callback(so_far)


def _ended_by(reason: Status, summary: Summary) -> Summary:
    return summary._replace(status=np.full_like(summary.status, reason))


def _solve_traced(problem: Problem, options: Options, user_settings: Settings) -> Result | Front:
    """Stages the whole run inside the user's `jit`, `vmap` or `grad`.

    The search itself is not differentiated. It runs on constants, and its answer then gets its
    derivatives by the implicit function theorem.
    """
    flat = flatten(problem, options, user_settings, dtype=None)
    functions = flat.functions
    host = functions.host
    narrowing.refuse_if_fatal(lost_across_box(functions, can_widen=False))
    plan = choose_engine(flat, options)
    role = problem.role
    if not functions.is_traced and (role.has_aux or role.several or role.squares):
        raise ValueError(
            "The shapes that an on_host function returns with has_aux, in pareto or in "
            "least_squares are not known while tracing. Call this outside jit and vmap."
        )
    if host is not None and not is_traced(flat.box, host.args.varying):
        with jax.core.eval_context(), functions.running():
            functions.size_equalities()

    def for_each_problem(function: Callable[..., T], tree: PyTree, *inputs: object) -> T:
        if problem.n_problems is None:
            return function(tree, *inputs)
        return each.vmap(function, tree)(*inputs)

    engine = plan.engine.calling(host)
    signature, leaves = Signature.of((engine, plan.finishing))

    @without_explicit_axes
    def searched(leaves: list[EitherArray]) -> tuple[Summary, Extras]:
        engine_and_finishing = constant_engine, _ = signature.with_rows(leaves)
        summary, board = constant_engine.search(
            problem.n_problems, options.n_swarms, int(engine.setup.n_iter)
        )
        summary, extras = for_each_problem(_finish, engine_and_finishing, summary)
        return summary, extras._replace(optima=board and board.optima)

    constants = constant(list(map(each.rows_of, leaves)))
    summary_and_extras = as_one_program(functools.partial(searched, constants))()
    summary_and_extras = for_each_problem(
        lambda of_problem, rows: results.differentiable(of_problem, functions, rows),
        engine,
        summary_and_extras,
    )
    return report(plan, user_settings, *summary_and_extras)


def _finish(
    engine_and_finishing: tuple[Engine, Finishing], summary: Summary
) -> tuple[Summary, Extras]:
    return finish(*engine_and_finishing, summary)
