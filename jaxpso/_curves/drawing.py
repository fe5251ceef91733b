"""Computes the numbers that `plot.fit` draws for one curve."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.model import CurveModel
from jaxpso._curves.predictors import read_predictors
from jaxpso._curves.sigma import read_sigma
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._result import fit_report
from jaxpso._result.curve_fit import CurveFit

_GRID = 400  # The curve is drawn through this many evenly spaced points, besides the data's.
_STEP = 0.1  # The differences that give the band step by this share of a standard error.
_SAME = 1e-3  # Values of the model agree if they differ by less than this share of the largest.


class Part(NamedTuple):
    """The lines of a `Drawing` for real data, or for one of the two parts of complex data."""

    name: str
    data: np.ndarray  # The data and the residuals have a value for each of `Drawing.x`.
    residuals: np.ndarray
    curve: np.ndarray  # The curve and its standard error have one for each of `Drawing.grid`.
    error: np.ndarray


class Drawing(NamedTuple):
    """All that `plot.fit` shows of one fitted curve, as NumPy arrays."""

    x: np.ndarray  # This is xdata if there is one predictor, and else the number of each point.
    x_name: str
    grid: np.ndarray
    sigma: np.ndarray | None
    parts: list[Part]

    @staticmethod
    def of(
        fit: CurveFit,
        f: Callable[..., object],
        xdata: object,
        ydata: object,
        sigma: object,
        args: object,
    ) -> "Drawing":
        """Evaluates the fitted model, its residuals and its band, for the data of one curve."""
        wide = np.dtype(float)
        best = np.asarray(fit.x, float)
        args = args if isinstance(args, tuple) else (args,)
        y = np.asarray(arrays.read("ydata", ydata, wide))
        inputs, gaps = read_predictors(xdata, y.shape, wide, isinstance(f, HostFunction))

        of_curve = CurveModel(f, args, fit._has_aux, np.iscomplexobj(y))

        def model(x: object, shape: tuple[int, ...], parameters: np.ndarray) -> np.ndarray:
            values = of_curve.values(x, shape, np.atleast_2d(parameters))
            return values.reshape(*parameters.shape[:-1], -1)

        fitted = model(inputs, y.shape, best)
        has_one_predictor = hasattr(inputs, "__array__") and np.size(inputs) == y.size
        x = np.ravel(inputs) if has_one_predictor else np.arange(y.size)
        order = np.argsort(x)
        grid = x[order]
        curve_of = functools.partial(_in_order, functools.partial(model, inputs, y.shape), order)
        if has_one_predictor:
            fine = np.union1d(x, np.linspace(x.min(), x.max(), _GRID))
            # A model that reads its points together, as a convolution does, has no finer grid.
            with contextlib.suppress(Exception):
                again = model(fine, fine.shape, best)[np.searchsorted(fine, x)]
                if np.abs(again - fitted).max() <= _SAME * np.abs(fitted).max():
                    grid = fine
                    curve_of = functools.partial(model, fine, fine.shape)

        is_gap = np.asarray(gaps).any(0)
        data = np.where(is_gap, np.nan * y.ravel(), y.ravel())
        curve = curve_of(best)
        shifts = _shifts(curve_of, fit)
        kinds: dict[str, Callable[[np.ndarray], np.ndarray]] = {"data": np.real}
        if np.iscomplexobj(y):
            kinds = {"real part": np.real, "imaginary part": np.imag}
        parts = [
            Part(name, of(data), of(data - fitted), of(curve), np.linalg.norm(of(shifts), axis=0))
            for name, of in kinds.items()
        ]
        if sigma is not None:
            deviations = np.asarray(read_sigma(sigma, y.shape, wide).deviations)
            sigma = np.broadcast_to(np.where(deviations > 0, deviations, np.nan), x.shape)
        return Drawing(x, "xdata" if has_one_predictor else "point", grid, sigma, parts)


def _shifts(curve_of: Callable[[np.ndarray], np.ndarray], fit: CurveFit) -> np.ndarray:
    """Returns how the curve moves with one standard error along each principal axis of `fit`.

    If a parameter is not determined, the result is NaN, and so no band is drawn.
    """
    best = np.asarray(fit.x, float)
    stderr = np.asarray(fit.stderr, float)
    if np.isinf(stderr).any() or np.isnan(stderr).all():
        return np.nan * curve_of(best)[None]
    variances, axes = np.linalg.eigh(np.nan_to_num(fit_report.correlation(fit)))
    steps = _STEP * np.sqrt(np.maximum(variances, 0))[:, None] * axes.T * np.nan_to_num(stderr)
    return (curve_of(best + steps) - curve_of(best - steps)) / (2 * _STEP)


def _in_order(
    function: Callable[[np.ndarray], np.ndarray], order: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    return function(parameters)[..., order]
