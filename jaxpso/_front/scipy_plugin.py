"""A swarm as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpso._base import checks
from jaxpso._front.minimize import minimize
from jaxpso._front.result import Result
from jaxpso._parts.stopping import Status
from jaxpso._problem.hosted import on_host

_SCIPY_NAMES = {
    "maxiter": "max_iter",
    "maxfev": "max_evals",
    "maxfun": "max_evals",
    "seed": "key",
    "disp": "progress",
}
_SET_HERE = {"fun", "lower", "upper", "x0", "args", "constraints", "equalities", "history"}
_OWN_NAMES = [name for name in inspect.signature(minimize).parameters if name not in _SET_HERE]
_PATIENCE_WITH_TOL = 100


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`. The functions run as plain Python.

    `options` takes the keywords of `jaxpso.minimize` (`method`, `n_swarms`, `polish`, ...), and
    SciPy's `maxiter`, `maxfev`, `seed` and `disp`. With `tol`, a swarm stops after 100 iterations
    (or `patience`) that each gain no more. Derivatives are ignored.

    Returns:
        An `OptimizeResult`, whose `status` is 0 on success, 99 if the callback stopped the run
        and 1 otherwise.

    Examples:
        >>> from scipy import optimize
        >>> found = optimize.minimize(optimize.rosen, [0, 0], method=jaxpso.scipy_method, tol=1e-9)
        >>> found.x.round(3).tolist()
        [1.0, 1.0]
    """
    checks.known_options("scipy_method", options, [*_SCIPY_NAMES, *_OWN_NAMES])
    options = {_SCIPY_NAMES.get(k, k): value for k, value in options.items() if value is not None}
    if "tol" in options:
        options.setdefault("patience", _PATIENCE_WITH_TOL)
    if callback is not None:
        options = {"callback_every": 1, **options, "callback": _adapted(callback)}
    if isinstance(bounds, list | tuple):  # SciPy knows no other reading than pairs
        bounds = [tuple(pair) for pair in bounds]

    inequalities, equalities = _read_constraints(constraints)
    result = minimize(
        on_host(fun),
        bounds,
        x0=np.atleast_1d(x0),
        args=args,
        constraints=inequalities,
        equalities=equalities,
        **options,
    )
    return _as_scipy(result)


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult  # slow to import

    stopped = int(result.status) == Status.CALLBACK
    success = bool(result.success) and not stopped
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        success=success,
        status=99 if stopped else int(not success),
        message=result.message,
        nit=int(result.nit),
        nfev=result.nfev,
        constr_violation=float(result.violation),
    )


def _adapted(callback: Callable[..., Any]) -> Callable[[Result], bool]:
    """SciPy tells its two forms of callback apart by the name of the parameter."""
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # a builtin without a signature
        wants_result = False

    def adapted(result: Result) -> bool:
        if wants_result:
            return callback(intermediate_result=_as_scipy(result)) is True
        return callback(np.array(result.x)) is True

    return adapted


def _read_constraints(constraints: Any) -> tuple[list[Any], list[Any]]:
    listed = constraints if isinstance(constraints, list | tuple | None) else [constraints]
    inequalities, equalities = [], []
    for constraint in listed or ():
        values, low, high = _as_range(constraint)
        if (low != high).any():
            inequalities.append(_excess(values, low, high, equal=False))
        if (low == high).any():
            equalities.append(_excess(values, low, high, equal=True))
    return inequalities, equalities


def _as_range(constraint: Any) -> tuple[Callable[[np.ndarray], Any], np.ndarray, np.ndarray]:
    """Any of SciPy's constraints as low <= values(x) <= high."""
    if isinstance(constraint, dict) and callable(constraint.get("fun")):
        kind = str(constraint.get("type")).lower()
        high = 0 if checks.choice("A constraint's type", kind, ("eq", "ineq")) == "eq" else np.inf
        own_args = constraint.get("args", ())
        return lambda x: constraint["fun"](x, *own_args), np.array(0.0), np.array(high)
    if not (hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun"))):
        raise TypeError(
            "A constraint must be a dict with 'type' and 'fun', a LinearConstraint or a "
            f"NonlinearConstraint; got {constraint!r}."
        )
    values = constraint.A.dot if hasattr(constraint, "A") else constraint.fun
    return values, np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def _excess(values: Callable[..., Any], low: np.ndarray, high: np.ndarray, equal: bool) -> Any:
    """How far the equality rows, or else the others, lie outside their range."""

    def excess(x: np.ndarray, *objective_args: Any) -> np.ndarray:
        found = np.ravel(values(x))
        return np.where((low == high) == equal, np.abs(found - np.clip(found, low, high)), 0)

    return on_host(excess)
