"""A run as a straight line: flatten the problem, plan an engine, search, finish, report."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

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
from jaxpso._fit.finish import lacks_a_root, refuse_underflow
from jaxpso._fit.plan import plan_fit
from jaxpso._flat.stopping import Status, from_outside
from jaxpso._implicit import results
from jaxpso._inputs import each, narrowing
from jaxpso._jax.settings import Settings
from jaxpso._jax.sharding import without_explicit_axes
from jaxpso._jax.trees import PyTree, as_one_program, is_traced
from jaxpso._problem.budget import Budget
from jaxpso._problem.flat import FlatProblem, flatten
from jaxpso._problem.known import confirm
from jaxpso._problem.options import PROJECTING, Direct, Earlier, Options
from jaxpso._problem.precision import in_enough_precision
from jaxpso._problem.problem import Problem
from jaxpso._run import processes
from jaxpso._run.driver import Driver
from jaxpso._run.evaluations import require_memory_for_log
from jaxpso._run.finish import finish, finish_directly
from jaxpso._run.report import report, report_directly
from jaxpso._surrogate.engine import plan_surrogate
from jaxpso._swarm.asynchronous import plan_asynchronous
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.plan import plan_swarm

# Each gives a plan, or None for a call that is not its own. Swarms take all that are left.
_PLANNERS = plan_surrogate, plan_asynchronous, plan_fit, plan_swarm

_MOST_SEARCHES = 12  # each of which lowers the tolerance of an equality by about a thousand
_LEAST_EVALS_WITHOUT_A_ROOT = 100


def choose_engine(flat: FlatProblem, options: Options) -> Plan:
    return next(plan for planner in _PLANNERS if (plan := planner(flat, options)))


def solve(problem: Problem, options: Options) -> Any:
    users = Settings.current()
    if (direct := options.direct) is None:
        with users.for_search().applied():
            return _solve_traced(problem, options, users)

    with contextlib.ExitStack() as stack:
        stack.enter_context(at_home(direct))
        checkpoint = None
        if direct.checkpoint is not None:
            checkpoint = stack.enter_context(Checkpoint.opened(direct))
            options = options._replace(earlier=checkpoint.earlier)
        searches = itertools.count()

        def attempt(flat: FlatProblem) -> _DirectCall:
            own = options
            if next(searches) and checkpoint is not None:
                checkpoint.start_anew()
                own = options._replace(earlier=checkpoint.earlier)
            return _DirectCall(choose_engine(flat, own), own, direct, users, checkpoint)

        def search(flat: FlatProblem) -> tuple[Any, Answers | None]:
            """It is repeated while the equalities need smaller tolerances than they had."""
            for _ in range(_MOST_SEARCHES):
                call = attempt(flat)
                result = call.result()
                if call.tolerances is None:
                    break
                flat.functions.tighten(call.tolerances)
            return result, call.answers

        if options.python_option == PROJECTING and options.earlier.is_float64 is False:
            # Up to 2.0.0, such a run was traced, and seldom met its equalities. It is resumed,
            # which shows that the folder is this problem's, and then searched again.
            projecting = options._replace(earlier=Earlier())
            options = options._replace(python_option=None, calls_python=False)
            resumed = in_enough_precision(problem, options, users, search)
            if from_outside(np.asarray(resumed.status)):
                return resumed
            options = projecting
        return in_enough_precision(problem, options, users, search)


@contextlib.contextmanager
def at_home(direct: Direct) -> Iterator[None]:
    """A direct call places its own programs, whatever mesh the caller has set."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        if direct.home is not None:
            stack.enter_context(jax.default_device(direct.home))
        yield


@dataclasses.dataclass
class _DirectCall:
    plan: Plan  # it is made again if plain Python returns other shapes than it assumes
    options: Options
    direct: Direct
    users: Settings
    checkpoint: Checkpoint | None
    optima: Any = None  # that cooperating swarms have met
    answers: Answers | None = None  # whose precision is to be checked
    tolerances: list[np.ndarray] | None = None  # that its equalities need in another search

    def result(self) -> Any:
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
        """Plain Python is not searched again, since that would exceed its budget of calls."""
        if extras.tolerances is None or self.plan.flat.functions.host is not None:
            return None
        if from_outside(summary.status):
            return None
        # The lowest cost may have been had by breaking an equality, so every search counts.
        needed = [np.asarray(of_searches).min(-2) for of_searches in extras.tolerances]
        return needed if any(np.isfinite(own).any() for own in needed) else None

    def _with_a_swarm(self, descended: Summary) -> Summary:
        """Goes on from the ends of the descents. Like a polish, this is not saved."""
        options = self.options
        spent = int(descended.n_evals.max())
        max_evals = options.budget.max_evals
        if max_evals is not None and max_evals - spent < _LEAST_EVALS_WITHOUT_A_ROOT:
            return descended
        budget = Budget.read(None, max_evals and max_evals - spent)
        ends = descended.by_problem(options.n_swarms).record.position.swapaxes(1, 2)
        flat = self.plan.flat
        flat = flat._replace(guesses=ends[0] if flat.problem.n_problems is None else ends)
        self.options = options._replace(method=Auto(), budget=budget, earlier=Earlier())
        self.plan = choose_engine(flat, self.options)
        self.checkpoint = None
        return self._search().counted(slice(None), descended.n_evals)

    def _answers(self, summary: Summary, extras: Extras) -> Answers | None:
        """The best point of each problem, unless there is no time for a second search.

        The descents of a fit compare residuals, and not costs. A front has no one best point.
        """
        problem = self.plan.flat.problem
        if problem.role.squares or problem.role.several:
            return None
        if from_outside(summary.status) >= Status.MAX_TIME:
            return None
        if problem.n_problems is not None:
            summary = summary.by_problem(self.options.n_swarms)
        best = of_best_search(np.asarray(summary.record.position), extras.best_of(summary))
        points = np.atleast_2d(best)
        problems = np.flatnonzero(np.isfinite(points).all(1))
        return Answers(problems, points[problems])

    def _report(self, summary: Summary, extras: Extras | None = None) -> Any:
        return report_directly(self.plan, self.options, self.users, summary, extras)

    def _search(self) -> Summary:
        """A row for each search of all problems, from all processes of a cluster."""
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
        share = Share(swarms, self.options.n_swarms)
        flat = self.plan.flat
        host = flat.functions.host
        if self.checkpoint is not None:
            self.checkpoint.begin(self.plan, self.options.budget, share)
        if host is not None:
            flat.functions.size_equalities()
            confirm(host)

        driver = self._driver(share)
        summary = driver.run()
        if driver.runner.needs_new_plan:  # the first candidates stay the same, and are in the log
            least = self.plan.n_particles or 1
            earlier = self.options.earlier._replace(n_particles=None, least_particles=least)
            self.plan = choose_engine(flat, self.options._replace(earlier=earlier))
            if self.checkpoint is not None:
                self.checkpoint.follow(self.plan, self.options.budget)
            driver = self._driver(share)
            summary = driver.run()

        if host is not None:
            host.log.awaits_shapes = False  # what follows the search cannot be planned again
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

    def _call_back(self, so_far: Any) -> Any:
        assert self.direct.callback is not None
        with self.users.applied():
            return self.direct.callback(so_far)


def _ended_by(reason: Status, summary: Summary) -> Summary:
    return summary._replace(status=np.full_like(summary.status, reason))


def _solve_traced(problem: Problem, options: Options, users: Settings) -> Any:
    flat = flatten(problem, options, users, dtype=None)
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

    def for_each_problem(function: Callable[..., Any], tree: PyTree, *inputs: Any) -> Any:
        if problem.n_problems is None:
            return function(tree, *inputs)
        return each.vmap(function, tree)(*inputs)

    engine = plan.engine.calling(host)
    signature, leaves = Signature.of((engine, plan.finishing))

    @without_explicit_axes
    def searched(leaves: list[Any]) -> tuple[Summary, Extras]:
        both = own, _ = signature.with_rows(leaves)
        summary, board = own.search(problem.n_problems, options.n_swarms, int(engine.setup.n_iter))
        summary, extras = for_each_problem(_finish, both, summary)
        return summary, extras._replace(optima=board and board.optima)

    constants = results.constant(list(map(each.rows_of, leaves)))
    found = as_one_program(functools.partial(searched, constants))()
    found = for_each_problem(
        lambda own, rows: results.differentiable(own, functions, rows), engine, found
    )
    return report(plan, users, *found)


def _finish(both: tuple[Engine, Finishing], summary: Summary) -> tuple[Summary, Extras]:
    return finish(*both, summary)
