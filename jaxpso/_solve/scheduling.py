"""Which runs go through the scheduler: those of `Surrogate`, and the asynchronous ones."""

from typing import Any

from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._flat.box import Box
from jaxpso._jax.integers import ceil_div
from jaxpso._solve.request import Request
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.methods.method import Method, replace
from jaxpso._swarm.methods.published.pso import PSO
from jaxpso._swarm.methods.surrogate import LEAST_IN_AN_ITERATION, Surrogate

# Where `Auto` picks `Surrogate`. With more evaluations a swarm does as well, and takes less time.
_MOST_EVALUATIONS_A_DIMENSION = 200
_MOST_EVALUATIONS = 3000
_MOST_DIMS = 50
_MOST_SEARCHES = 8  # they run one after another, whereas swarms are vectorized


def is_asynchronous(request: Request) -> bool:
    return any(function.asynchronous for function in request.host_functions)


def n_workers(request: Request) -> int:
    return max((function.n_at_once or 1 for function in request.host_functions), default=1)


def workers_of_a_search(request: Request) -> int:
    return ceil_div(n_workers(request), max(request.n_swarms_in_all, 1))


def scheduled_method(request: Request, box: Box, saved_method: str | None) -> Method | None:
    """None if the run is one of swarms in lockstep, or of descents."""
    method: Any = request.method
    is_default = method is None or (type(method) is Auto and method.n_particles is None)
    obstacle = _obstacle(request)
    if isinstance(method, Surrogate) or is_asynchronous(request):
        if obstacle is not None:
            name = "Surrogate" if isinstance(method, Surrogate) else "asynchronous=True"
            raise ValueError(f"{name} cannot be used with {obstacle}.")
    else:
        is_suited = saved_method == "Surrogate" or (
            saved_method != "Auto" and _suits_surrogate(request, box)
        )
        if obstacle or not (is_default and is_suited):
            return None
    if request.n_problems == 0:
        return None
    n_points = workers_of_a_search(request)
    if isinstance(method, Surrogate):
        return Surrogate(method.n_particles or n_points)
    if not is_asynchronous(request):
        is_vectorized = request.fun.vectorized
        return Surrogate(max(n_points, LEAST_IN_AN_ITERATION) if is_vectorized else n_points)
    if method is None or isinstance(method, Auto):
        if box.n_dims <= _MOST_DIMS:
            return Surrogate(n_points)
        method = PSO(max(n_points, PSO().n_particles))
    if not isinstance(method, PSO):
        raise ValueError(
            f"{type(method).__name__} moves all its particles together, so it cannot be used with "
            "asynchronous=True. Use the default, Surrogate or PSO."
        )
    if request.polish:
        raise ValueError(
            "polish waits for whole iterations, so it cannot follow an asynchronous PSO."
        )
    return replace(method, update="sequential")


def _obstacle(request: Request) -> str | None:
    role = request.role
    is_noisy = [
        isinstance(f, Stochastic) or getattr(f, "noisy", False) for f, _ in request.functions
    ]
    obstacles = {
        "a noisy function, whose answer is an average over whole iterations": any(is_noisy),
        "several objectives": role.several,
        "a fit, whose descents wait for all their differences": role.squares,
        "cooperate=True, which exchanges points between iterations": request.cooperates,
        'history="positions": use history="evaluations"': request.history == "positions",
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def _suits_surrogate(request: Request, box: Box) -> bool:
    max_iter, max_evals = request.budget
    if max_evals is None or max_iter is not None or box.orderings:
        return False
    if request.keep_feasible and not request.needs_projection:
        return False
    is_python = isinstance(request.fun, HostFunction)
    most = min(_MOST_EVALUATIONS_A_DIMENSION * box.n_dims, _MOST_EVALUATIONS)
    is_small = box.n_dims <= _MOST_DIMS and request.n_swarms_in_all <= _MOST_SEARCHES
    return is_python and is_small and max_evals <= most
