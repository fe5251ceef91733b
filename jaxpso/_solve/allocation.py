"""How the budget is shared between the search and what follows it."""

import math
from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.functions import Functions
from jaxpso._fit.setup import FitSetup
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._solve import reassess, uncertainty
from jaxpso._solve.request import Request
from jaxpso._swarm.core.setup import Budget

_SHARE_FOR_POLISH = 0.1  # of max_evals


class Allocation(NamedTuple):
    """Evaluations are counted for one swarm or fit."""

    n_iter: int  # of the search
    out_of_budget: Status  # which limit ends the search
    n_budgeted: int  # the measure of the budget that a checkpoint stores, and that may only grow
    search_evals: int | None = None  # the search's limit, where it counts evaluations itself
    spare_evals: float = 0  # left for the polish and the final draws
    n_final_draws: int = 0  # to average under noise
    calls_for_aux: int = 0


def for_scheduler(budget: Budget, step_size: int) -> Allocation:
    by_iterations = math.inf if budget.max_iter is None else (budget.max_iter + 1) * step_size
    n_evals = int(min(by_iterations, budget.max_evals or math.inf, checks.MAX_COUNT))
    return Allocation(
        n_iter=ceil_div(n_evals, step_size) - 1,
        out_of_budget=Status.MAX_ITER if n_evals == by_iterations else Status.MAX_EVALS,
        n_budgeted=n_evals,  # not iterations, since a resumed run may have other batches
        search_evals=n_evals,
    )


def for_fit(budget: Budget, setup: FitSetup, functions: Functions) -> Allocation:
    calls_for_aux = int(functions.role.has_aux and not functions.is_traced)
    kept_back = calls_for_aux
    if not setup.has_derivatives:
        kept_back += uncertainty.n_calls(setup.box.n_dims)

    if budget.max_evals is None:
        n_iter = budget.max_iter or 0
        search_evals = checks.MAX_COUNT
    else:
        least = setup.step_size + (0 if setup.guesses is None else setup.guesses.shape[-1])
        if budget.max_evals < least:
            raise ValueError(
                f"max_evals must be at least {least}, for one iteration; got {budget.max_evals}."
            )
        search_evals = min(max(budget.max_evals - kept_back, least), checks.MAX_COUNT)
        # An iteration that leaves out some of its steps is followed by one that draws candidates.
        n_iter = ceil_div(search_evals, setup.n_steps * setup.calls_in_a_step)
        n_iter = n_iter if budget.max_iter is None else min(n_iter, budget.max_iter)
    return Allocation(
        n_iter=n_iter,
        out_of_budget=Status.MAX_ITER if n_iter == budget.max_iter else Status.MAX_EVALS,
        n_budgeted=n_iter,
        search_evals=search_evals,
        spare_evals=(budget.max_evals or math.inf) - search_evals - kept_back,
        calls_for_aux=calls_for_aux,
    )


def for_swarm(
    request: Request,
    functions: Functions,
    step_size: int,
    guesses: np.ndarray | None,
    space_size: float | None,
) -> Allocation:
    """`space_size` is given if a repeated point costs no evaluation, and may be infinite."""
    budget = request.budget
    max_evals = budget.max_evals or math.inf
    n_guesses = 0 if guesses is None else guesses.shape[-1]
    sees_all = space_size is not None and space_size <= (budget.max_evals or 0)

    for_polish = 0
    if request.polish and budget.max_evals and not sees_all:
        for_polish = int(_SHARE_FOR_POLISH * budget.max_evals)
    calls_for_aux = 0
    if functions.role.has_aux and not functions.is_traced:
        calls_for_aux = request.n_points or int(functions.noisy)
    kept_back = 0 if sees_all else calls_for_aux
    if functions.role.squares:
        kept_back += uncertainty.n_calls(functions.layout.n_dims)

    search = budget.less(for_polish, step_size)
    search_evals = None
    if space_size is not None and budget.max_evals:  # then the last step may be a partial one
        least = min(step_size, budget.max_evals)
        search_evals = max(budget.max_evals - for_polish - kept_back, least)
        if n_guesses <= search_evals:
            search = budget._replace(max_evals=ceil_div(search_evals, step_size) * step_size)
    n_budgeted = search.iterations(step_size, n_guesses)

    n_final_draws = 0
    if functions.noisy and not request.n_points:
        n_final_draws = reassess.n_draws(min(max_evals, step_size * (n_budgeted + 1)))
    if space_size is None:
        search = search.less(n_final_draws + kept_back, step_size)
    n_iter = search.iterations(step_size, n_guesses)

    spent = min((n_iter + 1) * step_size, search_evals or math.inf)
    is_by_iterations = budget.max_iter is not None and n_iter >= budget.max_iter
    return Allocation(
        n_iter=n_iter,
        out_of_budget=Status.MAX_ITER if is_by_iterations else Status.MAX_EVALS,
        n_budgeted=n_budgeted,
        search_evals=search_evals,
        spare_evals=max_evals - spent - kept_back,
        n_final_draws=n_final_draws,
        calls_for_aux=calls_for_aux,
    )
