"""`curve_fit`: SciPy's call, as a layer over `least_squares`."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxpso._api.minimize import spell_out_options, with_defaults
from jaxpso._api.solve import solve
from jaxpso._curves import arrays, gaps, losses, scipy_keywords
from jaxpso._curves.conclusion import as_curve_fit
from jaxpso._curves.curves import Curves, read_curves
from jaxpso._curves.model import CurveModel
from jaxpso._curves.parameters import read_parameters
from jaxpso._curves.residuals import residuals_of, without_data
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.objective import Observations
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._inputs import checks, each
from jaxpso._jax.settings import searching
from jaxpso._jax.trees import EitherArray, array_module, is_traced
from jaxpso._placement import memory
from jaxpso._problem.options import read_options
from jaxpso._problem.problem import read_problem
from jaxpso._result.curve_fit import CurveFit


@functools.partial(spell_out_options, but="x0")
def curve_fit(
    f: Callable[..., object],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = (-np.inf, np.inf),
    *,
    loss: str = "linear",
    f_scale: float = 1.0,
    nan_policy: Literal["mask", "omit", "raise"] | None = "mask",
    **options: Any,
) -> CurveFit:
    """Fits a model to measured data, globally, for one curve or for millions.

    The arguments mean what they mean in `scipy.optimize.curve_fit`. Mark with `each` whatever
    differs between curves. A curve whose data has a fault fails alone, and its `message` says why.
    A direct call computes in float64, unless all of the data is in 32 bits or fewer.

    Args:
        f: The model, `f(xdata, *parameters)`, in `jax.numpy` or wrapped in `on_host`.
        xdata: An array, several predictors along its first axis, a data frame, or any pytree.
        ydata: Real or complex values, in the shape that `f` returns. NaN, masked and missing
            values, here or in `xdata` or `sigma`, are gaps.
        p0: A guess, as a list or by name. The search starts with a descent from it. With finite
            bounds, none is needed.
        sigma: The standard deviation of all points or of each, or their covariance matrix.
        absolute_sigma: Take the errors from `sigma` alone, not from the scatter of the residuals.
        bounds: `(lower, upper)`, or a dict with a pair or a `Real` for each name. A `Real` may have
            a log scale or be periodic. Equal bounds fix a parameter.
        loss: "linear" is least squares. "soft_l1", "huber", "cauchy" and "arctan" are for data with
            outliers. "poisson" is the maximum likelihood for counts.
        f_scale: A point counts as an outlier if its residual, divided by `sigma`, is above this.
        nan_policy: With "mask", the model gets every point that has an x, and the residuals of the
            gaps are left out. "omit" drops all gaps before the model sees the points, as SciPy
            does. "raise" refuses gaps.
        **options: The keywords of `least_squares`. Constraints, `start` and `integrality` refer to
            the vector of the parameters. `f` gets any `args` after its parameters.

    Returns:
        A `CurveFit`, which unpacks as `popt, pcov` and prints as a report. Its `x` and `stderr` are
            vectors in the order of `f`'s parameters, and its `fun` is the chi-square, or the
            deviance for counts.

    Examples:
        >>> decay = lambda t, size, rate: size * jnp.exp(-rate * t)
        >>> fit = jaxpso.curve_fit(decay, range(5), [3.1, 1.4, None, 0.4, 0.2], bounds=(0, 10))
        >>> print(*str(fit).splitlines()[1:3], sep="\\n")
          size = 3.079 ± 0.073
          rate = 0.743 ± 0.043
    """
    options = scipy_keywords.translated(options)
    nan_policy = options.pop("nan_policy", nan_policy)
    checks.known_options("curve_fit", options, list(inspect.signature(curve_fit).parameters))
    nan_policy = checks.choice("nan_policy", nan_policy, ("mask", "omit", "raise", None))
    allows_gaps = nan_policy in ("mask", "omit")
    loss = checks.choice("loss", loss, losses.NAMES)
    f_scale = checks.scalar("f_scale", f_scale)
    if not is_traced(f_scale) and not 0 < f_scale < np.inf:
        raise ValueError(f"f_scale must be positive and finite, got {f_scale}.")
    is_absolute = checks.flag("absolute_sigma", absolute_sigma) or loss == "poisson"
    if isinstance(f, Stochastic):
        raise TypeError("curve_fit needs a model that draws nothing. Use least_squares.")
    args = options.pop("args", ())
    args = args if isinstance(args, tuple) else (args,)
    given = {"xdata": xdata, "ydata": ydata, "sigma": sigma}

    with searching():
        parameters = read_parameters(f, p0, bounds, len(args))
        varying = {name: options.get(name) for name in ("start", "target")}
        axes = each.problem_axes(
            **given, p0=parameters.guess, bounds=parameters.box, args=args, **varying
        )
        memory.require_for_fits(len(parameters.names), math.prod(axis.size for axis in axes or ()))
        is_python = isinstance(f, HostFunction)
        read = functools.partial(
            read_curves, given, loss, allows_gaps, parameters.n_free, is_python
        )
        is_float64 = (
            is_python
            or jax.config.read("jax_enable_x64")
            or any(map(arrays.has_float64, given.values()))
        )
        curves = read(np.dtype(np.float64 if is_float64 else np.float32))
        if not options.get("keep_feasible"):  # It forbids calling the model at just any point.
            model = CurveModel(
                f, args, options.get("has_aux", False), curves.data.y.dtype.kind == "c"
            )
            curves = gaps.as_if_dropped(curves, model, parameters, drops_all=nan_policy == "omit")
        n_points = each.lazily(
            _unless_faulty, curves.data_checks.n_points, curves.data_checks.fault
        )
        is_sparse = each.rows_of(curves.data_checks.is_sparse)

    def with_data(curves: Curves) -> tuple[object, ...]:
        """Returns the `args` of the residuals: the data, and then the user's own `args`."""
        return curves.data._replace(f_scale=f_scale), *args

    is_constrained = bool(options.get("constraints") or options.get("equalities"))
    for name in options.keys() & {"constraints", "equalities"}:
        options[name] = without_data(options[name])
    conclude = functools.partial(
        as_curve_fit,
        parameters=parameters,
        curves=curves,
        axes=axes or (),
        may_underflow=loss == "poisson" and not is_constrained,
    )
    if callable(callback := options.get("callback")):
        options["callback"] = lambda so_far: callback(conclude(so_far))

    residuals = residuals_of(f, curves.shape, loss, options.get("has_aux", False))
    lower, upper = parameters.box
    options = with_defaults(
        fun=residuals,
        lower=lower,
        upper=upper,
        x0=parameters.guess,
        args=with_data(curves),
        **options,
    )
    scoring = {"linear": None, "poisson": "steps"}.get(loss, "errors")
    problem = read_problem("curve_fit", options, squares=True, scoring=scoring)._replace(
        observations=Observations(n_points, is_absolute),
        # Where counts are sparse, the model may fall by more decades than float32 has.
        needs_float64=not is_traced(is_sparse) and bool(is_sparse.any()),
        args_in_float32=lambda: with_data(read(np.dtype(np.float32))),
    )
    if options["spread"] is None:  # The default follows the guesses, so it may be an `each`.
        problem = problem._replace(bounds=problem.bounds._replace(spread=parameters.spread))
    result = solve(problem, read_options(problem, options))
    with searching():
        return conclude(result)


def _unless_faulty(n_points: EitherArray, fault: EitherArray) -> EitherArray:
    """Returns the number of points of each curve, or 0 for a curve whose data has a fault."""
    return array_module(n_points, fault).where(fault == 0, n_points, 0)
