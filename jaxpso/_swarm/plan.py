"""Plans the swarms of a problem: the method, its size, and its share of the budget."""

import math
from typing import NamedTuple

import numpy as np

from jaxpso._engine.plan import Plan, engine_fields, finishing_fields
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.repeats import Repeats
from jaxpso._fit.finish import LateErrors
from jaxpso._fit.local import uncertainty
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks, each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import EitherArray
from jaxpso._problem.budget import Budget
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem
from jaxpso._space.points import SpacePoints
from jaxpso._swarm import polish, sizing
from jaxpso._swarm.core.setup import Setup, step_size
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.finish import SwarmFinishing
from jaxpso._swarm.methods.default.constants import LEAST_PARTICLES
from jaxpso._swarm.methods.method import Method, Task
from jaxpso._swarm.methods.pareto.swarm import ParetoSwarm
from jaxpso._swarm.noise.timetable import Timetable
from jaxpso._swarm.sizing import task_for

# The best of the user's known points become guesses. Each takes a candidate's place, so there are
# at most this many, and at most one for so many evaluations of the budget.
_MOST_KNOWN_GUESSES = 100
_EVALS_PER_KNOWN_GUESS = 20

# Up to format 5, a noisy run kept back one batch of final draws for so many evaluations of its
# budget, up to a largest budget. These numbers are fixed by the checkpoints that it wrote.
_OLD_FINAL_BATCH = 16
_OLD_EVALS_PER_BATCH = 160
_OLD_MOST_EVALS = 40_000


class _BudgetSplit(NamedTuple):
    """How the budget of one swarm is divided between its search and what follows that.

    Attributes:
        n_iter: The iterations of the search.
        n_budgeted: The measure of the budget that a checkpoint stores, as in `Plan`.
        search_evals: The search's limit on calls if repeated points cost nothing, and else None.
        spare_evals: The evaluations that are left for the polish and the final draws.
        n_final_draws: The draws of the final race under noise.
        calls_for_aux: The calls of plain Python that fetch the aux at the end.
    """

    n_iter: int
    n_budgeted: int
    search_evals: int | None
    spare_evals: float
    n_final_draws: int
    calls_for_aux: int


def plan_swarm(flat: FlatProblem, options: Options) -> Plan:
    """Returns the plan of a search by swarms: its engine, its budget, and what follows it."""
    functions = flat.functions
    host = functions.host
    task = _task(flat, options)
    sizes = _sizes(flat.problem, options)
    method, objective = sizing.fitted(_method(flat, options), task, flat.box, functions, sizes)
    guesses = _guesses(flat, options.budget)
    noise = None
    if task.noisy:
        task = task._replace(jacobians=bool(objective.derivatives))
        noise = sizing.timetable_for(options.method, method, task, bool(options.polish))._replace(
            n_equalities=functions.count("equalities") or 0,
            has_constraints=functions.n_constraints is not None,
            has_target=options.stopping.target is not None,
            has_final_race=True,
        )
        # Single draws would undo a descent on the mean, so that descent is the polish.
        options = options._replace(polish=False)

    if host is not None and host.repeats is None and options.direct is not None:
        host.repeats = _repeats(flat, host)
    repeats = host.repeats if host and host.cost else None
    space_size = None
    if repeats is not None:
        space_size = repeats.points(0).size if flat.box.lower.ndim == 2 else np.inf
    split = _split_budget(flat, options, step_size(method), guesses, space_size, noise)
    if repeats is not None:
        repeats.budget = split.search_evals

    setup = Setup(
        method=method,
        box=each.mark_columns(flat.box),
        n_iter=np.int32(split.n_iter),
        cost_dtype=functions.cost_dtype,
        guesses=each.mark_columns(guesses),
        n_constraints=functions.n_constraints,
        relaxed=task.equalities,
        may_spare=host is not None or functions.keep_feasible,
        cooperates=options.cooperates,
        noise=noise,
    )
    fields = engine_fields(flat, options, split.n_iter, when_exhausted=repeats is not None)
    max_iter = options.budget.max_iter
    is_by_iterations = max_iter is not None and split.n_iter >= max_iter
    return Plan(
        flat,
        SwarmEngine(setup, objective, **fields),
        _finishing(flat, options, split),
        out_of_budget=Status.MAX_ITER if is_by_iterations else Status.MAX_EVALS,
        n_budgeted=split.n_budgeted,
        evals_in_a_step=setup.step_size,
        n_particles=method.n_particles,
    )


def _method(flat: FlatProblem, options: Options) -> Method | None:
    """Returns the user's method, or None for the default. A front has a method of its own."""
    functions = flat.functions
    if flat.problem.n_points is None:
        return options.method
    return ParetoSwarm(
        flat.problem.n_points,
        functions.n_costs,
        n_inequalities=functions.count("inequalities") or 0,
        n_equalities=functions.count("equalities") or 0,
    )


def _task(flat: FlatProblem, options: Options) -> Task:
    functions = flat.functions
    return task_for(flat.layout, flat.box, options.earlier.budget or options.budget)._replace(
        inequalities=functions.count("inequalities") is not None,
        equalities=functions.count("equalities") is not None,
        n_equalities=functions.count("equalities") or 0,
        jacobians=True,  # `sizing.fitted` finds out whether they can be had.
        noisy=functions.noisy and flat.problem.n_points is None,
        n_partners=options.n_swarms if options.cooperates else 0,
    )


def _sizes(problem: Problem, options: Options) -> range:
    """Returns the numbers of particles that the method may choose from.

    A resumed run keeps its size. With several workers they are the multiples of those, so that none
    is idle, if the budget holds two steps of such a swarm.
    """
    if size := options.earlier.n_particles:
        return range(size, size + 1)
    least = options.earlier.least_particles
    n_workers = ceil_div(problem.n_workers, max(options.n_searches, 1))
    max_evals = options.budget.max_evals
    first = ceil_div(max(least, LEAST_PARTICLES), n_workers) * n_workers
    if n_workers == 1 or (max_evals is not None and max_evals < 2 * first):
        return range(least, checks.MAX_COUNT + 1)
    return range(first, checks.MAX_COUNT + 1, n_workers)


def _guesses(flat: FlatProblem, budget: Budget) -> EitherArray | None:
    """Returns the first candidates as columns, or None if there are none.

    The best known points come first. Their answers are in the log.
    """
    if flat.known is None or not len(flat.known.rows):
        return flat.guesses
    count = _MOST_KNOWN_GUESSES
    if budget.max_evals is not None:
        count = min(count, max(budget.max_evals // _EVALS_PER_KNOWN_GUESS, 1))
    parts = [flat.known.rows[:count].T]
    if flat.guesses is not None:
        parts.append(flat.guesses)
    elif flat.box.x0 is not None:
        parts.append(np.asarray(flat.box.snap(flat.box.x0)))
    return np.hstack(parts)


def _repeats(flat: FlatProblem, host: Host) -> Repeats | None:
    """Returns what tracks repeated points, or None under noise or if points cannot repeat."""
    is_discrete = flat.box.integral is not None and flat.box.integral.all()
    if flat.functions.noisy or not (is_discrete or flat.layout.owners):
        return None
    box = each.mark_columns(flat.box)
    return Repeats(lambda problem: SpacePoints(flat.layout, each.of_problems(box, problem)), None)


def _split_budget(
    flat: FlatProblem,
    options: Options,
    step_size: int,
    guesses: EitherArray | None,
    space_size: float | None,
    noise: Timetable | None,
) -> _BudgetSplit:
    """Divides the budget between the search, the polish, the final race, the errors and the aux.

    `space_size` is the number of points in the space, which may be infinite. It is given only if a
    repeated point costs no evaluation.
    """
    functions = flat.functions
    n_points = flat.problem.n_points
    budget = options.budget
    max_evals = budget.max_evals or math.inf
    n_guesses = 0 if guesses is None else guesses.shape[-1]
    sees_all = space_size is not None and space_size <= (budget.max_evals or 0)

    for_polish = for_descent = 0
    if options.polish and budget.max_evals and not sees_all:
        for_polish = int(polish.SHARE * budget.max_evals)
        if functions.with_gradient() is not None:
            for_descent = max(polish.for_descent(budget.max_evals, flat.box.n_dims) - for_polish, 0)
    calls_for_aux = 0
    if functions.role.has_aux and not functions.is_traced:
        calls_for_aux = n_points or int(functions.noisy)
    remembers_aux = functions.host is not None and functions.host.examples.auxes is not None
    kept_back = 0 if sees_all or remembers_aux else calls_for_aux
    if functions.role.squares:
        kept_back += uncertainty.n_calls(functions.layout.n_dims)

    search = budget.without(for_polish, step_size)
    search_evals = None
    if space_size is not None and budget.max_evals:  # The last step may then be a partial one.
        least = min(step_size, budget.max_evals)
        search_evals = max(budget.max_evals - for_polish - kept_back, least)
        if n_guesses <= search_evals:
            search = budget._replace(max_evals=ceil_div(search_evals, step_size) * step_size)
    n_budgeted = search.iterations(step_size, n_guesses)

    n_draws = 0
    if noise is not None:
        n_draws = int(noise.n_final_draws(min(max_evals, step_size * (n_budgeted + 1))))
    for_draws = n_draws
    if n_draws and not options.earlier.has_races:
        # A run of format 5 or earlier kept back less, and its stored steps must all still fit.
        n_batches = max(min(max_evals, _OLD_MOST_EVALS) // _OLD_EVALS_PER_BATCH, 1)
        as_before = n_batches * _OLD_FINAL_BATCH if functions.has_noisy_cost else 0
        for_draws = min(n_draws, int(as_before))
    if space_size is None:
        search = search.without(for_draws + for_descent + kept_back, step_size)
    n_iter = search.iterations(step_size, n_guesses)

    spent = min((n_iter + 1) * step_size, search_evals or math.inf)
    spare_evals = max_evals - spent - kept_back + (0 if for_draws else n_draws)
    return _BudgetSplit(n_iter, n_budgeted, search_evals, spare_evals, n_draws, calls_for_aux)


def _finishing(flat: FlatProblem, options: Options, split: _BudgetSplit) -> SwarmFinishing:
    functions = flat.functions
    n_draws = int(min(split.n_final_draws, max(split.spare_evals, 0)))
    errors = None
    if functions.role.squares:
        errors = LateErrors(functions.residuals_linearized(), split.spare_evals - n_draws)
    return SwarmFinishing(
        with_gradient=functions.with_gradient() if options.polish else None,
        errors=errors,
        polish=options.polish,
        spare_evals=split.spare_evals,
        n_draws=n_draws,
        n_points=flat.problem.n_points,
        may_resume=options.direct is not None and options.direct.checkpoint is not None,
        **finishing_fields(functions, split.calls_for_aux),
    )
