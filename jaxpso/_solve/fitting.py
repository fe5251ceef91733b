"""Which sums of squares are fitted by descents, and with which settings."""

from typing import Any

import numpy as np

from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.traced import jaxprs
from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._fit.local.errors import Errors
from jaxpso._fit.setup import Multistart
from jaxpso._flat.box import Box
from jaxpso._jax.integers import power_of_two
from jaxpso._placement import memory
from jaxpso._solve.request import Request
from jaxpso._swarm.methods.method import Task

_STEPS_IN_AN_ITERATION = 4
_CANDIDATES_FOR_A_PARAMETER = 4
_LEAST_CANDIDATES = 32
_MOST_CANDIDATES = 128
_SUMS = "reduce_sum", "dot_general"
_N_SAMPLES = 64
_COPIES_OF_A_RESULT = 3
_MATRICES_OF_A_DESCENT = 8
_ROUGH = 1e-5  # in widths of the box: the error of a parameter, in a fit that is not exact
_SOLVED = 1e-12
_LEAST_ITERATIONS = 16  # a budget that holds fewer gets smaller ones


def uses_descents(request: Request, functions: Functions, task: Task) -> bool:
    """If not, a swarm minimizes the sum. Raises if `LevenbergMarquardt` cannot be used."""
    obstacles = {
        "equalities": task.equalities,
        "integers, choices or permutations": task.n_integers > 0,
        "a noisy function": task.noisy or any(trace.wants_key for trace in functions.traces),
        "keep_feasible": functions.keep_feasible,
    }
    obstacle = next((name for name, is_there in obstacles.items() if is_there), None)
    if not (functions.role.squares and isinstance(request.method, LevenbergMarquardt)):
        return functions.role.squares and request.method is None and obstacle is None
    if obstacle is not None:
        raise ValueError(
            f"LevenbergMarquardt follows derivatives, so it cannot be used with {obstacle}. "
            "Leave method out, and a swarm will minimize the sum of squares."
        )
    if request.bounds.x0 is None and request.start is None:
        raise ValueError(
            "LevenbergMarquardt descends from a guess: pass x0, or x0=jaxpso.each(guesses). "
            "Leave method out to search the box without one."
        )
    if request.n_swarms > 1:
        raise ValueError(
            "LevenbergMarquardt draws nothing, so n_swarms would only repeat one descent. "
            "For several starts, pass x0=jaxpso.each(guesses), or leave method out."
        )
    return True


def require_memory(n_dims: int, n_problems: int) -> None:
    """For the covariances, and for the factors of one descent, in float32."""
    n_matrices = n_problems * _COPIES_OF_A_RESULT + _MATRICES_OF_A_DESCENT
    memory.require(4 * n_matrices * (n_dims + 1) ** 2, f"for fits of {n_dims:,} parameters")


def refuse_a_sum(functions: Functions, costs: np.ndarray) -> None:
    """Raises if the function of a fit returns one number that is already a sum of squares.

    One number may also be an equation. That has a root, or is negative somewhere.
    """
    if not functions.role.squares or functions.observations or functions.count("residuals") != 1:
        return
    if not np.isfinite(costs).any() or costs.min() <= _SOLVED:
        return
    if functions.is_traced:
        lowest = np.fmin.reduce(functions.sampled(functions.cost, _N_SAMPLES).residuals, axis=None)
        jaxpr = functions.cost.closed.jaxpr
        is_sum = lowest >= 0 and not jaxprs.primitives(jaxpr).isdisjoint(_SUMS)
    else:
        assert functions.host is not None
        is_sum = functions.host.lowest_residual >= 0
    if is_sum:
        raise ValueError(
            "least_squares got a single residual that is positive wherever it was tried. If that "
            "is a sum of squares, return the residuals themselves, or use jaxpso.minimize."
        )


def refuse_underflow(costs: np.ndarray, errors: Errors, box: Box) -> None:
    """A swarm sees only the sum of squares, which can be zero far from the minimum."""
    if not costs.size:
        return
    stderr = np.atleast_2d(errors.stderr)
    is_zero = costs.reshape(len(stderr), -1).min(1) == 0
    is_rough = (stderr > _ROUGH * np.asarray(box.scale)[..., 0]) & (stderr < np.inf)
    if (is_zero[:, None] & is_rough).any():
        raise ValueError(
            "The sum of squares has underflowed to zero, so the swarm could not tell points apart. "
            "Leave method out: descents never square the residuals."
        )


def method_for(request: Request, task: Task, calls_in_a_step: int) -> Any:
    if request.method is not None:
        return request.method
    wanted = np.clip(_CANDIDATES_FOR_A_PARAMETER * task.n_dims, _LEAST_CANDIDATES, _MOST_CANDIDATES)
    method = Multistart(power_of_two(int(wanted)), _STEPS_IN_AN_ITERATION)
    usual = method.n_candidates + method.n_steps * calls_in_a_step
    if task.max_evals is None or task.max_evals >= _LEAST_ITERATIONS * usual:
        return method
    affordable = power_of_two(task.max_evals // _LEAST_ITERATIONS)
    return Multistart(min(affordable, method.n_candidates), 1)
