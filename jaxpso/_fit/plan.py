"""Decides which sums of squares are fitted by descents, and with which settings."""

import dataclasses
import math

import numpy as np

from jaxpso._engine.plan import Plan, engine_fields, finishing_fields
from jaxpso._fit.engine import FitEngine
from jaxpso._fit.finish import FitFinishing, LateErrors
from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._fit.local import uncertainty
from jaxpso._fit.setup import FitSetup, Multistart
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks, each
from jaxpso._jax.integers import ceil_div, floor_power_of_two
from jaxpso._jax.trees import is_traced
from jaxpso._problem.budget import Budget
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._space.encoding import is_whole

# More steps share the fixed cost of an iteration, but a descent that ends early idles for longer.
_STEPS_IN_AN_ITERATION = 4
# More candidates give a descent a better start, and each of them costs an evaluation.
_CANDIDATES_FOR_A_PARAMETER = 4
_LEAST_CANDIDATES = 32
_MOST_CANDIDATES = 128
_LEAST_ITERATIONS = 16  # If the budget holds fewer iterations, they are made smaller.


def plan_fit(flat: FlatProblem, options: Options) -> Plan | None:
    """Returns the plan of a fit by descents, or None if the problem is for another engine."""
    functions = flat.functions
    if not _uses_descents(flat, options):
        return None
    n_dims = flat.box.n_dims
    linearized = functions.linearized()
    setup = FitSetup(
        method=options.method or _multistart(n_dims, 1 if linearized else n_dims + 1, options),
        box=each.mark_columns(flat.box),
        n_iter=None,
        max_evals=None,
        guesses=each.mark_columns(flat.guesses),
        cost_dtype=functions.cost_dtype,
        n_constraints=functions.n_constraints,
        has_derivatives=linearized is not None,
        has_errors=linearized is not None and functions.role.scoring != "errors",
        may_jump=not functions.is_traced or functions.cost.values.staged.program.may_jump,
    )

    calls_for_aux = int(functions.role.has_aux and not functions.is_traced)
    kept_back = calls_for_aux + (0 if linearized else uncertainty.n_calls(n_dims))
    n_iter, n_evals = _limits(options.budget, setup, kept_back)
    setup = dataclasses.replace(
        setup, n_iter=np.int32(n_iter), max_evals=np.array(n_evals, np.int32)
    )
    errors = None
    if not (setup.has_errors and options.earlier.has_errors):
        spare_evals = (options.budget.max_evals or math.inf) - n_evals - kept_back
        errors = LateErrors(functions.residuals_linearized(), spare_evals)
    return Plan(
        flat,
        FitEngine(
            setup, linearized or functions.objective(), **engine_fields(flat, options, n_iter)
        ),
        FitFinishing(errors=errors, **finishing_fields(functions, calls_for_aux)),
        out_of_budget=Status.MAX_ITER if n_iter == options.budget.max_iter else Status.MAX_EVALS,
        n_budgeted=n_iter,
        multistart=setup.searches,
    )


def _uses_descents(flat: FlatProblem, options: Options) -> bool:
    """Returns whether descents fit this problem. If not, a swarm minimizes the sum of squares.

    It raises if the user has asked for `LevenbergMarquardt` where that cannot be used.
    """
    functions = flat.functions
    if not functions.role.squares:
        return False
    integral = flat.box.integral
    has_integers = integral is not None and (
        any(map(is_whole, flat.layout.variables)) if is_traced(integral) else integral.any()
    )
    obstacles = {
        "equalities": functions.count("equalities") is not None,
        "integers, choices, subsets or permutations": has_integers,
        "a noisy function": functions.noisy,
        "keep_feasible": functions.keep_feasible,
    }
    obstacle = next((name for name, is_there in obstacles.items() if is_there), None)
    if not isinstance(options.method, LevenbergMarquardt):
        # A resumed run keeps the choice that it began with.
        return options.method is None and obstacle is None and options.earlier.method != "Auto"

    if obstacle is not None:
        raise ValueError(
            f"LevenbergMarquardt follows derivatives, so it cannot be used with {obstacle}. "
            "Leave method out, and a swarm will minimize the sum of squares."
        )
    if flat.problem.bounds.x0 is None and flat.problem.start is None:
        raise ValueError(
            "LevenbergMarquardt descends from a guess: pass x0, or x0=jaxpso.each(guesses). "
            "Leave method out to search the box without one."
        )
    if options.n_swarms > 1:
        raise ValueError(
            "LevenbergMarquardt draws nothing, so n_swarms would only repeat one descent. "
            "For several starts, pass x0=jaxpso.each(guesses), or leave method out."
        )
    return True


def _multistart(n_dims: int, calls_in_a_step: int, options: Options) -> Multistart:
    """Sizes the default method for the number of parameters, and shrinks it for a small budget."""
    wanted = np.clip(_CANDIDATES_FOR_A_PARAMETER * n_dims, _LEAST_CANDIDATES, _MOST_CANDIDATES)
    method = Multistart(floor_power_of_two(int(wanted)), _STEPS_IN_AN_ITERATION)
    usual = method.n_candidates + method.n_steps * calls_in_a_step
    max_evals = (options.earlier.budget or options.budget).max_evals
    if max_evals is None or max_evals >= _LEAST_ITERATIONS * usual:
        return method
    affordable = floor_power_of_two(max_evals // _LEAST_ITERATIONS)
    return Multistart(min(affordable, method.n_candidates), 1)


def _limits(budget: Budget, setup: FitSetup, kept_back: int) -> tuple[int, int]:
    """Returns the most iterations and the most evaluations of one search.

    `kept_back` evaluations of the budget are reserved for the errors and for aux.
    """
    if budget.max_evals is None:
        return budget.max_iter or 0, checks.MAX_COUNT
    least = setup.step_size + (0 if setup.guesses is None else setup.guesses.shape[-1])
    if budget.max_evals < least:
        raise ValueError(
            f"max_evals must be at least {least}, for one iteration; got {budget.max_evals}."
        )
    n_evals = min(max(budget.max_evals - kept_back, least), checks.MAX_COUNT)
    # An iteration that leaves out some of its steps is followed by one that draws candidates.
    n_iter = ceil_div(n_evals, setup.n_steps * setup.calls_in_a_step)
    return n_iter if budget.max_iter is None else min(n_iter, budget.max_iter), n_evals
