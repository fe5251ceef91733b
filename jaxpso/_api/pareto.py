"""`pareto`: the trade-off between several objectives."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

import chex

from jaxpso._api.minimize import UserFunction, with_defaults
from jaxpso._api.solve import solve
from jaxpso._inputs import checks
from jaxpso._inputs.each import refuse_each
from jaxpso._placement import memory
from jaxpso._problem.options import read_options
from jaxpso._problem.problem import read_problem
from jaxpso._result.result import Front

# Each pair of points takes at least this, since the archive is compared with itself and the swarm.
_BYTES_OF_A_PAIR = 8


@checks.lists_options
def pareto(
    fun: UserFunction,
    lower: Any = None,
    upper: Any = None,
    *,
    n_points: int = 100,
    x0: Any = None,
    spread: Any = None,
    start: object = None,
    args: object = (),
    has_aux: bool = False,
    key: int | chex.PRNGKey = 0,
    n_swarms: int = 1,
    cooperate: bool = False,
    max_iter: int | None = None,
    max_evals: int | None = None,
    constraints: UserFunction | Sequence[UserFunction] | None = None,
    equalities: UserFunction | Sequence[UserFunction] | None = None,
    equality_tol: float | None = None,
    keep_feasible: bool = False,
    integrality: Any = None,
    history: Literal[False, "evaluations"] = False,
    progress: bool = False,
    callback: Callable[[Front], object] | None = None,
    callback_every: int = 10,
    max_time: float | None = None,
    devices: object = None,
    split: Literal["swarms", "particles"] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Front:
    """Searches for the points at which no cost can fall without another rising.

    The arguments that are not described here mean what they do in `minimize`.

    Args:
        fun: `fun(x, *args)` returns a vector of costs, which are all minimized and may have any
            units. A NaN or an infinity in any of them is a failed evaluation.
        n_points: The most points of the front.
        start: Guesses as for `minimize`, or an earlier `Front`.
        n_swarms: The number of swarms. Their fronts are merged into one.

    Returns:
        A `Front` with the points and their costs.

    Examples:
        >>> front = jaxpso.pareto(lambda x: [x**2, (x - 2) ** 2], -5, 5, n_points=9, max_evals=2000)
        >>> front.fun.shape, front.fun[::8].round().tolist()
        ((9, 2), [[0.0, 4.0], [4.0, 0.0]])
    """
    given = with_defaults(**locals())
    refuse_each("pareto", args=args, lower=lower, upper=upper, x0=x0, start=start)
    checks.choice("history", history, (False, "evaluations"))
    problem = read_problem("pareto", given, several=True)
    n_points = checks.count("n_points", n_points)
    memory.require(_BYTES_OF_A_PAIR * n_points**2, f"to compare {n_points:,} points of a front")
    problem = problem._replace(n_points=n_points)
    return solve(problem, read_options(problem, given))
