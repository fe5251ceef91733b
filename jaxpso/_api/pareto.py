"""`pareto`: the trade-off between several objectives."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal

import chex

from jaxpso._inputs import checks
from jaxpso._inputs.each import refuse_each
from jaxpso._numerics.draws import key_words
from jaxpso._result.result import Front
from jaxpso._solve.request import Request, read_functions, read_host_options
from jaxpso._solve.solve import solve
from jaxpso._space.spellings import Bounds
from jaxpso._swarm.core.setup import Budget

Function = Callable[..., Any]


@checks.lists_options
def pareto(
    fun: Function,
    lower: Any = None,
    upper: Any = None,
    *,
    n_points: int = 100,
    x0: Any = None,
    spread: Any = None,
    start: Any = None,
    args: Any = (),
    has_aux: bool = False,
    key: int | chex.PRNGKey = 0,
    n_swarms: int = 1,
    cooperate: bool = False,
    max_iter: int | None = None,
    max_evals: int | None = None,
    constraints: Function | Sequence[Function] | None = None,
    equalities: Function | Sequence[Function] | None = None,
    equality_tol: float | None = None,
    keep_feasible: bool = False,
    integrality: Any = None,
    history: Literal[False, "evaluations"] = False,
    progress: bool = False,
    callback: Callable[[Front], Any] | None = None,
    callback_every: int = 10,
    max_time: float | None = None,
    devices: Any = None,
    split: Literal["swarms", "particles"] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Front:
    """Searches for the points at which no cost can fall without another rising.

    `fun(x, *args)` gives a vector of costs, all to be minimized, in any units. A NaN or an
    infinity in any of them is a failed evaluation. The front has at most `n_points` points;
    the fronts of all `n_swarms` are merged. `start` may be an earlier `Front`.
    All other arguments are those of `minimize`.

    Examples:
        >>> front = jaxpso.pareto(lambda x: [x**2, (x - 2) ** 2], -5, 5, n_points=9, max_evals=2000)
        >>> front.fun.shape, front.fun[::8].round().tolist()
        ((9, 2), [[0.0, 4.0], [4.0, 0.0]])
    """
    of_fun = {"has_aux": checks.flag("has_aux", has_aux), "several": True}
    refuse_each("pareto", args=args, lower=lower, upper=upper, x0=x0, start=start)
    request = Request(
        functions=read_functions(fun, constraints, equalities, equality_tol, **of_fun),
        args=args,
        bounds=Bounds(lower, upper, x0, spread, integrality),
        start=start,
        key_words=key_words(key),
        method=None,
        n_swarms=checks.count("n_swarms", n_swarms),
        budget=Budget.read(max_iter, max_evals),
        keep_feasible=checks.flag("keep_feasible", keep_feasible),
        cooperates=checks.flag("cooperate", cooperate),
        problem_axes=None,
        history=checks.choice("history", history, (False, "evaluations")),
        n_points=checks.count("n_points", n_points),
    )
    watching = {"progress": progress, "callback": callback, "max_time": max_time}
    placing = {"devices": devices, "split": split, "checkpoint": checkpoint}
    return solve(request, read_host_options(request, callback_every, **watching, **placing))
