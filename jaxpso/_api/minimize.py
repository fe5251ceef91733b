"""`minimize`, `maximize` and `least_squares`: the arguments, and what they mean."""

import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import chex
from jax.typing import ArrayLike

from jaxpso._api.solve import solve
from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._inputs import checks
from jaxpso._problem.options import read_options
from jaxpso._problem.problem import read_problem
from jaxpso._result.result import Result
from jaxpso._surrogate.method import Surrogate
from jaxpso._swarm.methods.method import Method

UserFunction = Callable[..., object]
F = TypeVar("F", bound=Callable[..., object])


@checks.lists_options
def minimize(
    fun: UserFunction,
    lower: Any = None,
    upper: Any = None,
    *,
    x0: Any = None,
    spread: Any = None,
    start: object = None,
    known: object = None,
    args: object = (),
    has_aux: bool = False,
    key: int | chex.PRNGKey = 0,
    method: Method | LevenbergMarquardt | Surrogate | None = None,
    n_swarms: int = 1,
    cooperate: bool = False,
    max_iter: int | None = None,
    max_evals: int | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    tol: ArrayLike = 0.0,
    constraints: UserFunction | Sequence[UserFunction] | None = None,
    equalities: UserFunction | Sequence[UserFunction] | None = None,
    equality_tol: float | None = None,
    keep_feasible: bool = False,
    integrality: Any = None,
    polish: bool | Literal["all"] = False,
    history: bool | Literal["positions", "evaluations"] = False,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 10,
    max_time: float | None = None,
    devices: object = None,
    split: Literal["swarms", "particles"] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Searches for the lowest value of `fun` with one swarm or with thousands.

    It works inside `jit`, `vmap` and `grad`, except with options that need the host, such as
    `known`, `history="evaluations"` and all from `progress` on. Ctrl-C ends a run and returns the
    best so far. An exception carries that result as its `jaxpso_result`.

    Args:
        fun: `fun(x, *args)` returns one number for one candidate x, which is an array or any
            pytree. NaN and infinite costs count as failed evaluations. Wrap plain Python in
            `on_host`, and a function that takes a random key in `stochastic`. To return
            constraints with the cost, return an `Outcome`.
        lower: The box's lower corner. Scalars, lists, arrays and pytrees broadcast against each
            other and `x0`. Without `upper`, it may be `[(low, high), ...]`, a
            `scipy.optimize.Bounds`, or a space, which is any pytree of `Real`, `Integer`,
            `Choice`, `Subset` and `Permutation`.
        upper: The box's upper corner.
        x0: A guess. It is evaluated, so the result is never worse. It is needed if a bound is
            missing. It may be an Equinox or NNX model, whose floating parameters are then searched.
        spread: Half the width of the start region around `x0`. If some coordinates lack a
            finite bound, it holds only for those, and is `max(1, abs(x0))` by default.
        start: Guesses along a leading axis, a data frame, or an earlier `Result`. They are
            evaluated first.
        known: Results in hand: a data frame with a column for each entry of x and "fun", or the
            `evaluations` of a result, or a list of such. Only the best are evaluated again.
        args: More arguments for `fun` and the constraints. New values compile nothing. With
            `each`, here or in the bounds, `x0`, `start` or `target`, many problems are solved.
        has_aux: Whether `fun` returns `(cost, anything)`. The result has that as `aux`.
        key: An int or a JAX key. Swarm i's draws depend only on this and on i.
        method: How to search, such as `PSO(...)` or `CLPSO(...)`. None means `Auto()`, except in
            `least_squares`, which has a default of its own.
        n_swarms: The number of swarms, which are independent restarts unless they cooperate.
        cooperate: Let the swarms work together on one better answer. Budgets stay those of each
            swarm, and `target` ends all of them once one has reached it.
        max_iter: The most iterations of each swarm; 1,000 if `max_evals` is not given either.
        max_evals: The most evaluations of each swarm.
        target: A swarm stops once it has a feasible cost this low.
        patience: A swarm stops after this many iterations in a row that gain no more than `tol`.
        tol: The gain that `patience` counts as none. If only this is given, `patience` is 100.
        constraints: `g(x, *args)`, or a list of such, feasible where every value is at most 0.
        equalities: `h(x, *args)`, or a list of such, feasible where every value is within
            `equality_tol` of 0.
        equality_tol: How far from 0 an equality may be. By default it is 1e-4, or a thousandth of
            the typical size of the value within the box if that is less.
        keep_feasible: Never call `fun` where a constraint is violated.
        integrality: Booleans shaped like x, true where it must be a whole number.
        polish: Refine the best point locally, or with "all" every swarm's. This takes a tenth of
            `max_evals`, or more of a small one, and without that comes on top of the iterations.
            Under noise it is a descent on the mean, with which the default always ends.
        history: True keeps each swarm's best cost by iteration, as `result.history`. "positions"
            also keeps the particles, and "evaluations" every call, as `result.evaluations`.
        progress: Show a progress bar (the `progress` extra).
        callback: A function that gets the `Result` so far. It ends the run by returning true or by
            raising `StopIteration`.
        callback_every: The iterations between calls of `callback`.
        max_time: The most seconds for the whole call, compilation included.
        devices: JAX devices, or how many. The default is all accelerators, or all CPU cores.
        split: Whether devices share out the "swarms", or the "particles" of each. The default is
            swarms, unless there is only one and `devices` is given.
        checkpoint: A folder to save to, and to resume from, with the same budget or a larger
            one (the `checkpoint` extra).

    Returns:
        A `Result` with the best point and its cost, those of each swarm, and why the run ended.

    Examples:
        >>> def fun(x, centre):
        ...     return jnp.sum((x - centre) ** 2)
        >>> result = jaxpso.minimize(fun, [-5, -5], [5, 5], args=([1, 2],), n_swarms=8)
        >>> result.x.round(3).tolist()
        [1.0, 2.0]
    """
    given = dict(locals())
    problem = read_problem("minimize", given)
    return solve(problem, read_options(problem, given))


_DEFAULTS = {name: p.default for name, p in inspect.signature(minimize).parameters.items()}


def with_defaults(**given: object) -> dict[str, Any]:
    """Returns all arguments of `minimize` by name, with its defaults for those not given."""
    return _DEFAULTS | given


def spell_out_options(function: F, but: str = "") -> F:
    """Puts the keywords of `minimize` in the place of `**options` in the function's signature.

    `help` then shows them, and a misspelt one is answered with the valid ones. `but` names a
    keyword to leave out.
    """
    signature = inspect.signature(function)
    named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = inspect.signature(minimize).parameters.values()
    options = [p for p in shared if p.kind is p.KEYWORD_ONLY and p.name != but]
    function.__signature__ = signature.replace(parameters=named + options)  # type: ignore[attr-defined]
    return function


@checks.lists_options
@spell_out_options
def maximize(fun: UserFunction, lower: Any = None, upper: Any = None, **options: object) -> Result:
    """Searches for the highest value of `fun`. It takes the same arguments as `minimize`.

    `target` and every cost in the result have the sign that `fun` gives them.

    Examples:
        >>> result = jaxpso.maximize(lambda x: 3 - (x - 1) ** 2, -5, 5, max_evals=1000)
        >>> round(float(result.x), 2), float(result.fun)
        (1.0, 3.0)
    """
    given = with_defaults(fun=fun, lower=lower, upper=upper, **options)
    problem = read_problem("maximize", given, sign=-1)
    return solve(problem, read_options(problem, given))


@checks.lists_options
@spell_out_options
def least_squares(
    residuals: UserFunction, lower: Any = None, upper: Any = None, **options: object
) -> Result:
    """Fits a model globally: finds the lowest sum of squares of `residuals(x, *args)` in the box.

    `residuals` returns a real or complex array, or a pytree of them. All other arguments are those
    of `minimize`, and none is needed. By default, Levenberg-Marquardt descents start from samples
    of the box and from hops off the best point, until there is evidence that the lowest minimum
    has been found. `method=LevenbergMarquardt()` makes one descent from `x0` instead. With any
    other method, or with equalities, integers, noise or `keep_feasible`, a swarm minimizes the sum.

    A direct call computes in float64, unless all of its data is in 32 bits or fewer.

    Returns:
        A `Result` whose `fun` is the sum of squares, not halved, with `stderr` and `covariance`.

    Examples:
        >>> times, data = jnp.arange(5.0), jnp.array([3.1, 1.4, 0.8, 0.4, 0.2])
        >>> decay = lambda x: x["size"] * jnp.exp(-x["rate"] * times) - data
        >>> fit = jaxpso.least_squares(decay, {"size": 0, "rate": 0}, 10)
        >>> f"{fit.x['rate']:.2f} +- {fit.stderr['rate']:.2f}"
        '0.71 +- 0.03'
    """
    given = with_defaults(fun=residuals, lower=lower, upper=upper, **options)
    problem = read_problem("least_squares", given, squares=True)
    return solve(problem, read_options(problem, given))
