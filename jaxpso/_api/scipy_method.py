"""`scipy_method`, which translates between SciPy's `minimize` and jaxpso's."""

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._api.minimize import UserFunction, minimize
from jaxpso._evaluate.host.on_host import HostFunction, on_host
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks
from jaxpso._problem.options import PATIENCE_WITH_TOL
from jaxpso._result.result import Result
from jaxpso._space.spellings import Bounds, with_both_bounds

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_STOPPED_BY_CALLBACK = 99  # This is SciPy's `status` for it.
# These options of SciPy's have another name in jaxpso.
_SCIPY_NAMES = {
    "maxiter": "max_iter",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "seed": "key",
    "rng": "key",
    "disp": "progress",
}
# The user cannot pass these arguments of `minimize` in `options`.
_SET_HERE = {
    "fun",
    "lower",
    "upper",
    "x0",
    "args",
    "constraints",
    "equalities",
    "history",
    "has_aux",
}
_OWN_NAMES = [name for name in inspect.signature(minimize).parameters if name not in _SET_HERE]


def scipy_method(
    fun: UserFunction,
    x0: ArrayLike | None = None,
    args: object = (),
    *,
    bounds: object = None,
    constraints: object = (),
    callback: Callable[..., object] | None = None,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bracket: Sequence[float] | np.ndarray | None = None,
    **options: Any,
) -> "OptimizeResult":
    """Runs a swarm when you pass it as the `method` of SciPy's `minimize` or `minimize_scalar`.

    The objective and the constraints run as plain Python.

    `options` takes the keywords of `jaxpso.minimize` (`method`, `n_swarms`, `polish`, ...), and
    SciPy's `maxiter`, `maxfev`, `seed` and `disp`. With `tol`, a swarm stops after 100 iterations
    (or `patience`) that each gain no more. Derivatives are ignored, and so are the options of
    other methods, with an `OptimizeWarning`.

    Returns:
        An `OptimizeResult`, whose `status` is 0 on success, 99 if the callback stopped the run
        and 1 otherwise. A run whose budget ends before its `tol` is met is no success.

    Examples:
        >>> from scipy import optimize
        >>> found = optimize.minimize(optimize.rosen, [0, 0], method=jaxpso.scipy_method, tol=1e-9)
        >>> found.x.round(3).tolist()
        [1.0, 1.0]
    """
    from scipy.optimize import OptimizeWarning  # It is slow to import.

    valid = [*_SCIPY_NAMES, *_OWN_NAMES]
    for name in [name for name in options if name not in valid]:
        del options[name]
        checks.warn(f"Unknown solver options: {name}.{checks.hint(name, valid)}", OptimizeWarning)
    options = {_SCIPY_NAMES.get(k, k): value for k, value in options.items() if value is not None}
    if isinstance(options.get("key"), np.random.Generator | np.random.RandomState):
        options["key"] = int.from_bytes(options["key"].bytes(4))
    if "tol" in options:
        options.setdefault("patience", PATIENCE_WITH_TOL)
    if callback is not None:
        options = {"callback_every": 1, **options, "callback": _adapted(callback)}
    inequalities, equalities, keep_feasible = _read_constraints(constraints)
    options.setdefault("keep_feasible", keep_feasible)
    space = _scalar_space(bounds, bracket) if x0 is None else _space(bounds, np.atleast_1d(x0))
    result = minimize(
        fun if isinstance(fun, HostFunction) else on_host(fun),
        args=args,
        constraints=inequalities,
        equalities=equalities,
        **space | options,
    )
    scipy_result = _as_scipy(result)
    if "tol" in options and int(result.status) in (Status.MAX_ITER, Status.MAX_EVALS):
        scipy_result.update(
            success=False, status=1, message=f"{scipy_result.message} tol was not met."
        )
    return scipy_result


def _space(bounds: Any, x0: np.ndarray) -> dict[str, Any]:
    """Returns the keywords of `minimize` for SciPy's `bounds` and `x0`.

    SciPy reads any sequence as pairs of bounds, and moves x0 inside them, so this does too.
    """
    if bounds is None:
        return {"x0": x0}
    if not hasattr(bounds, "lb"):
        pairs = np.asarray(bounds) if hasattr(bounds, "columns") else bounds
        bounds = [tuple(pair) for pair in pairs]
    lower, upper, *_ = with_both_bounds(Bounds(bounds, x0=x0))
    with contextlib.suppress(TypeError, ValueError):  # `minimize` will say what is wrong with them.
        low, high = (np.array(side, float) for side in (lower, upper))  # None becomes NaN.
        x0 = np.where(x0 < low, low, np.where(x0 > high, high, x0))
    return {"lower": lower, "upper": upper, "x0": x0}


def _scalar_space(bounds: Any, bracket: Sequence[float] | np.ndarray | None) -> dict[str, Any]:
    """Returns the keywords of `minimize` for a call of `minimize_scalar`.

    A bracket only says where to begin, and is no bound.
    """
    if bounds is not None:
        if np.shape(bounds) != (2,):
            raise ValueError(f"bounds must be two numbers for minimize_scalar, got {bounds!r}.")
        return {"lower": bounds[0], "upper": bounds[1]}
    ends = (0.0, 1.0) if bracket is None else bracket
    return {"x0": ends[1] if len(ends) == 3 else np.mean(ends), "spread": np.ptp(ends) or None}


def _as_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # It is slow to import.

    stopped = int(result.status) == Status.CALLBACK
    success = bool(result.success) and not stopped and int(result.status) != Status.INTERRUPTED
    return OptimizeResult(
        x=np.array(result.x)[()],
        fun=float(result.fun),
        success=success,
        status=_STOPPED_BY_CALLBACK if stopped else int(not success),
        message=result.message,
        nit=int(result.nit),
        nfev=result.nfev,
        constr_violation=float(result.violation),
    )


def _adapted(callback: Callable[..., object]) -> Callable[[Result], bool]:
    """Returns SciPy's callback as one for `minimize`.

    SciPy's gets either x or a whole result, and the name of its parameter tells which.
    """
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # A builtin may have no signature.
        wants_result = False

    def adapted(result: Result) -> bool:
        returned = (
            callback(intermediate_result=_as_scipy(result))
            if wants_result
            else callback(np.array(result.x))
        )
        return isinstance(returned, bool | np.bool_) and bool(returned)

    return adapted


def _read_constraints(constraints: object) -> tuple[list[UserFunction], list[UserFunction], bool]:
    """Returns SciPy's constraints as inequalities and equalities, and whether to keep feasible."""
    listed = constraints if isinstance(constraints, list | tuple | None) else [constraints]
    inequalities = []
    equalities = []
    for constraint in listed or ():
        values, low, high = _as_range(constraint)
        if (low != high).any():
            inequalities.append(_excess(values, low, high, equal=False))
        if (low == high).any():
            equalities.append(_excess(values, low, high, equal=True))
    return (
        inequalities,
        equalities,
        any(np.any(getattr(c, "keep_feasible", False)) for c in listed or ()),
    )


def _as_range(constraint: Any) -> tuple[Callable[[np.ndarray], ArrayLike], np.ndarray, np.ndarray]:
    """Returns `values`, `low` and `high` such that the constraint is `low <= values(x) <= high`."""
    if isinstance(constraint, dict) and callable(constraint.get("fun")):
        kind = str(constraint.get("type")).lower()
        high = 0 if checks.choice("A constraint's type", kind, ("eq", "ineq")) == "eq" else np.inf
        constraint_args = constraint.get("args", ())
        return lambda x: constraint["fun"](x, *constraint_args), np.array(0.0), np.array(high)
    if not (hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun"))):
        raise TypeError(
            "A constraint must be a dict with 'type' and 'fun', a LinearConstraint or a "
            f"NonlinearConstraint; got {constraint!r}."
        )
    values = constraint.A.dot if hasattr(constraint, "A") else constraint.fun
    return values, np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def _excess(
    values: Callable[[np.ndarray], ArrayLike], low: np.ndarray, high: np.ndarray, equal: bool
) -> UserFunction:
    """Returns one part of `low <= values(x) <= high`, as a constraint for `minimize`.

    With `equal` it gives the rows whose two ends are equal, which must be 0. Otherwise it gives one
    value for each finite end of the other rows, which must be at most 0.
    """

    def excess(x: np.ndarray, *objective_args: object) -> np.ndarray:
        actual, least, most = np.broadcast_arrays(np.ravel(values(x)), low, high)
        if equal:
            return (actual - least)[least == most]
        below = (least > -np.inf) & (least != most)
        above = (most < np.inf) & (least != most)
        return np.concatenate([least[below] - actual[below], actual[above] - most[above]])

    return on_host(excess)
