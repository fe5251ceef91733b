"""Turns the `Result` of `least_squares` into a `CurveFit`."""

import dataclasses

import jax
import numpy as np

from jaxpso._curves.curves import Curves
from jaxpso._curves.parameters import Parameters
from jaxpso._flat.stopping import Status
from jaxpso._inputs import each
from jaxpso._inputs.each import Axis, Each
from jaxpso._jax.trees import EitherArray, array_module, broadcasting
from jaxpso._result.curve_fit import CurveFit, Fault
from jaxpso._result.result import Result

# A parameter is near a bound within this share of the width of the box. If that is infinite, the
# parameter's own size takes its place, or 1 if that is more.
_NEAR_A_BOUND = 1e-5
# An expectation is about to underflow at this share of the decades down to the least float.
_NEAR_UNDERFLOW = 0.7


@broadcasting
def as_curve_fit(
    result: Result,
    parameters: Parameters,
    curves: Curves,
    axes: tuple[Axis, ...],
    may_underflow: bool,
) -> CurveFit:
    """Adds to `result` what a curve has: its points, reduced chi-square, fault and names.

    `axes` are those that count the curves. `may_underflow` is true for counts without constraints.
    Nothing else can hold such a fit back, so one that was held back at a high cost is marked as
    failed.
    """
    data_checks = curves.data_checks
    inputs = (
        parameters.lower,
        parameters.upper,
        parameters.n_free,
        data_checks.n_points,
        data_checks.fault,
    )
    sizes = tuple(axis.size for axis in axes)
    lower, upper, n_free, n_points, fault = (
        value.rows.reshape(sizes + value.shape) if isinstance(value, Each) else value
        for value in inputs
    )
    xp = array_module(result, [each.rows_of(value) for value in inputs])
    x, stderr, fun = map(xp.asarray, (result.x, result.stderr, result.fun))
    n_degrees = (n_points - n_free).astype(fun.dtype)
    is_on_bound = xp.isnan(stderr) & _is_near_a_bound(x, lower, upper)
    success = result.success
    if may_underflow:
        # A count whose expectation is about to underflow adds this much to the deviance.
        least = -2 * _NEAR_UNDERFLOW * float(np.log(np.finfo(fun.dtype).tiny))
        is_free = ~is_on_bound & (lower < upper)
        is_held_back = (
            xp.isnan(stderr).all(-1) & is_free.any(-1) & (result.status == int(Status.CONVERGED))
        )
        has_underflowed = xp.asarray(success & is_held_back & (fun > least))
        fault = xp.where(has_underflowed, int(Fault.UNDERFLOW), fault)
        success = xp.asarray(success) & ~has_underflowed
    of_curves = {
        "success": success,
        "n_points": xp.broadcast_to(n_points, sizes),
        "reduced_chi_square": xp.where(n_degrees > 0, fun / xp.maximum(n_degrees, 1), np.nan),
        "_fault": xp.broadcast_to(fault, sizes),
        "_is_on_bound": is_on_bound,
    }
    if xp is np and isinstance(result.fun, jax.Array):
        with jax.transfer_guard("allow"):
            of_curves = jax.device_put(of_curves)
    shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}  # type: ignore[arg-type]
    return CurveFit(**shared | of_curves, _names=parameters.names, _has_aux=result.aux is not None)


def _is_near_a_bound(x: EitherArray, lower: EitherArray, upper: EitherArray) -> EitherArray:
    xp = array_module(x, lower, upper)
    with np.errstate(invalid="ignore"):
        width = xp.where(xp.isfinite(upper - lower), upper - lower, xp.maximum(xp.abs(x), 1))
        return (xp.minimum(x - lower, upper - x) <= _NEAR_A_BOUND * width) & (lower < upper)
