"""The costs of `curve_fit`, each written as a sum of squares, and the `Scoring` for its errors.

A robust loss ρ with the scale C gives a residual r the cost C²ρ(z), where z = (r / C)². Its errors
come from the Jacobian with the weights √(ρ' + 2zρ''), as in SciPy (Triggs et al., 2000).

A count y with the expectation μ costs the deviance D = 2(μ - y - y ln(μ / y)) (Baker and Cousins,
1984). The weights 1 / √μ make JᵀJ the Fisher information (Nelder and Wedderburn, 1972).

Every function takes NumPy or `jax.numpy` as `xp`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.returns import Scored
from jaxpso._flat.evaluation import Scoring
from jaxpso._jax.trees import EitherArray

_LEAST_CURVATURE = float(np.finfo(float).eps)  # SciPy has the same floor.
_SMALL_Z = 1e-5  # Below this, two terms of a series stand for a quotient that is 0 / 0 at z = 0.
# The largest r / C is this many times below the fourth root of the largest float. So z² is in
# range, with room for the factors that multiply it.
_HEADROOM = 4
# If |μ - y| / (μ + y) is below this, the terms of the deviance cancel, and a series is used.
_NEAR = 0.2
# An expectation is negligible if, at every point of a curve, it would add up to this many counts.
_NEGLIGIBLE_COUNTS = 0.01
# An expectation below the least float to this power is too small for a logarithm. The power is
# below a half, so that the square of any larger one is in range.
_LEAST_EXPECTED_POWER = 0.4

# This is a function of z and `xp`.
_FunctionOfZ = Callable[[EitherArray, ModuleType], EitherArray]


class _RobustLoss(NamedTuple):
    """One robust loss ρ, as the three functions of z that `robust` needs."""

    ratio: _FunctionOfZ  # ρ / z
    slope: _FunctionOfZ  # ρ'
    curvature: _FunctionOfZ  # ρ' + 2zρ''
    is_linear: bool = False  # Far out, ρ grows as |r|.


def _huber_ratio(z: EitherArray, xp: ModuleType) -> EitherArray:
    z = xp.where(z > 1, z, 1)
    return (2 * xp.sqrt(z) - 1) / z


def _cauchy_ratio(z: EitherArray, xp: ModuleType) -> EitherArray:
    safe = xp.maximum(z, _SMALL_Z)
    return xp.where(z > _SMALL_Z, xp.log1p(safe) / safe, 1 - z / 2)


def _arctan_ratio(z: EitherArray, xp: ModuleType) -> EitherArray:
    safe = xp.maximum(z, _SMALL_Z)
    return xp.where(z > _SMALL_Z, xp.arctan(safe) / safe, 1 - z**2 / 3)


ROBUST = {
    "soft_l1": _RobustLoss(
        ratio=lambda z, xp: 2 / (1 + xp.sqrt(1 + z)),
        slope=lambda z, xp: (1 + z) ** -0.5,
        curvature=lambda z, xp: (1 + z) ** -1.5,
        is_linear=True,
    ),
    "huber": _RobustLoss(
        ratio=_huber_ratio,
        slope=lambda z, xp: xp.maximum(z, 1) ** -0.5,
        curvature=lambda z, xp: (z <= 1).astype(z.dtype),
        is_linear=True,
    ),
    "cauchy": _RobustLoss(
        ratio=_cauchy_ratio,
        slope=lambda z, xp: 1 / (1 + z),
        curvature=lambda z, xp: (1 - z) / (1 + z) ** 2,
    ),
    "arctan": _RobustLoss(
        ratio=_arctan_ratio,
        slope=lambda z, xp: 1 / (1 + z**2),
        curvature=lambda z, xp: (1 - 3 * z**2) / (1 + z**2) / (1 + z**2),
    ),
}
NAMES = ("linear", *ROBUST, "poisson")


def robust(name: str, residuals: EitherArray, scale: EitherArray | float, xp: ModuleType) -> Scored:
    """Returns residuals whose squares are the costs under the loss `name`, with their scoring.

    `scale` is C. A residual that is not finite fails the evaluation.
    """
    loss = ROBUST[name]
    most = float(np.finfo(residuals.dtype).max) ** 0.25 / _HEADROOM
    scaled = xp.clip(residuals / scale, -most, most)
    scaled = xp.where(xp.isfinite(residuals), scaled, np.nan)
    z = scaled**2
    weights = xp.sqrt(xp.maximum(loss.curvature(z, xp), _LEAST_CURVATURE))
    ratio = loss.ratio(z, xp)
    if loss.is_linear:  # The cost goes on growing beyond the clip.
        ratio = ratio * xp.maximum(xp.abs(residuals / scale) / most, 1)
    return Scored(
        residuals=scale * scaled * xp.sqrt(ratio),
        scoring=Scoring(residuals, weights, scale * scaled * loss.slope(z, xp) / weights),
    )


def poisson(expected: EitherArray, counts: EitherArray, xp: ModuleType) -> Scored:
    """Returns residuals whose squares are the deviances of `counts`, with their scoring.

    Both `expected` and `counts` are zero in a gap. A count whose expectation is not positive fails
    the evaluation.

    Where there is no count, a negative expectation only costs steeply. A descent could not slide
    along a wall of failures, and the best background of a sparse curve is often zero.
    """
    floor = _NEGLIGIBLE_COUNTS / counts.shape[-1]
    is_empty = counts == 0
    has_no_logarithm = expected < float(np.finfo(counts.dtype).tiny) ** _LEAST_EXPECTED_POWER
    mu = xp.where(is_empty & has_no_logarithm, 1, expected)
    y = xp.where(is_empty, 1, counts)
    log_ratio = xp.log(mu / y)
    below_zero = xp.minimum(expected, 0) * (1 / floor)
    # The term with the count is zero here, but its derivative by the count is not.
    of_empty = 2 * (xp.abs(expected) - counts * log_ratio) + floor * below_zero**2
    # The root of zero has no derivative, so the factor before it is zero instead.
    factor = xp.where(is_empty, of_empty != 0, mu - y)
    square = xp.where(is_empty & (of_empty != 0), of_empty, _deviance_ratio(mu, y, log_ratio, xp))
    residuals = xp.where(mu > 0, factor * xp.sqrt(square), np.nan)

    # With no floor, an expectation of zero would have an infinite weight, and could never rise.
    variance = xp.where(is_empty, xp.maximum(expected, floor), expected)
    weights = 1 / xp.sqrt(variance)
    slope_of_empty = xp.where(expected < 0, below_zero - 1, 1)
    pearson = xp.where(is_empty, slope_of_empty * variance, mu - y) * weights
    return Scored(residuals, Scoring(expected, weights, pearson))


def _deviance_ratio(
    mu: EitherArray, y: EitherArray, log_ratio: EitherArray, xp: ModuleType
) -> EitherArray:
    """Returns D / (μ - y)², without the cancellation that D has where μ is near y.

    With u = (μ - y) / (μ + y), it uses the series ln(μ / y) = 2(u + u³/3 + u⁵/5 + ...) there.
    """
    is_near = xp.abs(mu - y) < _NEAR * (mu + y)
    inverse = 1 / xp.where(is_near, mu + y, mu - y)
    u = (mu - y) * inverse
    n_terms = round(np.log(np.finfo(u.dtype).eps) / np.log(_NEAR**2))
    series = 0.0
    for k in reversed(range(n_terms)):
        series = series * u**2 + 1 / (2 * k + 3)
    return 2 * inverse * (1 - xp.where(is_near, (1 - u) * u * series, y * inverse * log_ratio))
