"""From the `Result` of `least_squares` to a `CurveFit`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._core.stopping import Status
from jaxpso._curves.curves import Curves
from jaxpso._curves.parameters import Parameters
from jaxpso._curves.predictors import SHIFT
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Axis, Each
from jaxpso._jax.trees import array_module, broadcasting, is_traced
from jaxpso._result import fit_report
from jaxpso._result.curve_fit import CurveFit
from jaxpso._result.result import Result

_NEAR_A_BOUND = 1e-5  # of the width of the box, or else of the bound itself
_LEAST_EIGENVALUE = 3  # of the correlations, in units of rounding
_FITS_LOOKED_AT = 64


@broadcasting
def as_curve_fit(
    result: Result, parameters: Parameters, curves: Curves, axes: tuple[Axis, ...]
) -> CurveFit:
    inputs = parameters.lower, parameters.upper, parameters.n_free, *curves.survey
    sizes = tuple(axis.size for axis in axes)
    lower, upper, n_free, n_points, fault = (
        value.rows.reshape(sizes + value.shape) if isinstance(value, Each) else value
        for value in inputs
    )
    xp = array_module(result, [each.rows_of(value) for value in inputs])
    x, stderr, fun = map(xp.asarray, (result.x, result.stderr, result.fun))
    n_degrees = (n_points - n_free).astype(fun.dtype)
    own = {
        "n_points": xp.broadcast_to(n_points, sizes),
        "reduced_chi_square": xp.where(n_degrees > 0, fun / xp.maximum(n_degrees, 1), np.nan),
        "_fault": xp.broadcast_to(fault, sizes),
        "_is_on_bound": xp.isnan(stderr) & _is_near_a_bound(x, lower, upper),
    }
    if xp is np and isinstance(result.fun, jax.Array):
        with jax.transfer_guard("allow"):
            own = jax.device_put(own)
    shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}  # type: ignore[arg-type]
    return CurveFit(
        **shared, **own, _names=parameters.names, _axes=axes, _has_aux=result.aux is not None
    )


def _is_near_a_bound(x: Any, lower: Any, upper: Any) -> Any:
    xp = array_module(x, lower, upper)
    with np.errstate(invalid="ignore"):
        width = xp.where(xp.isfinite(upper - lower), upper - lower, xp.maximum(xp.abs(x), 1))
        return (xp.minimum(x - lower, upper - x) <= _NEAR_A_BOUND * width) & (lower < upper)


def warn_of_offset(fit: CurveFit) -> None:
    """For xdata far from zero. A model such as a polynomial or exp(rate * x) then has terms that
    cancel or overflow. One such as a peak does not, so this goes by how the fits have ended."""
    if is_traced(fit) or not np.size(fit.fun):
        return
    n = len(fit._names)
    rows = np.flatnonzero(np.ravel(fit._fault) == 0)
    rows = rows[:: max(len(rows) // _FITS_LOOKED_AT, 1)]
    stderr = np.reshape(fit.stderr, (-1, n))[rows]
    correlations = fit_report.correlation(fit).reshape(-1, n, n)[rows]
    correlations = np.where(np.isfinite(correlations), correlations, np.eye(n))
    least_eigenvalue = np.linalg.eigvalsh(correlations)[:, 0]
    is_singular = least_eigenvalue < _LEAST_EIGENVALUE * np.finfo(stderr.dtype).eps
    is_unfinished = np.isin(np.ravel(fit.status)[rows], [Status.MAX_ITER, Status.MAX_EVALS])
    is_poor = is_singular | np.isinf(stderr).any(1) | ~np.ravel(fit.success)[rows]
    has_underflowed = (stderr == 0).any(1) & (np.ravel(fit.fun)[rows] > 0)
    is_poor |= has_underflowed
    is_poor |= is_unfinished & (fit._searches is not None)
    if 2 * is_poor.sum() > len(rows):
        checks.warn(
            "xdata lies far from zero for its range, and the fit has failed or cannot tell its "
            f"parameters apart. {SHIFT}"
        )
