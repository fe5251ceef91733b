"""Reads `sigma`: one number, one for each point, or their covariance matrix."""

import contextlib
import functools
import math
from typing import NamedTuple

import jax.scipy.linalg
import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.arrays import ArrayOrEach
from jaxpso._curves.residuals import squeezed
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, array_module, is_traced

_MOST_ASYMMETRY = 1e-4  # The correlations on both sides of the diagonal may differ by this much.
_MOST_KEPT_BYTES = 2**28  # This limits the cache of whitening matrices for patterns of gaps.


class Sigma(NamedTuple):
    """The user's `sigma` after `read_sigma`, from which the weights of the residuals follow."""

    deviations: ArrayOrEach  # (1,) or (m,): They are not positive where `sigma` has a fault.
    covariance: ArrayOrEach | None  # (m, m): This is None unless `sigma` is a matrix.

    def weights(self, gaps: ArrayOrEach | None, dtype: np.dtype) -> ArrayOrEach:
        """Returns `Data.weights`: the reciprocal deviations, or the whitening matrix.

        `gaps` marks the missing points. It is None if there are none besides those of sigma itself.
        """
        if self.covariance is None:
            return each.lazily(_reciprocal, self.deviations)
        if (
            isinstance(self.covariance, Each)
            or not isinstance(gaps, Each)
            or _is_traced([self.covariance, gaps])
        ):
            return each.lazily(
                lambda *a: arrays.as_floats("sigma", _whitening(*a), dtype), self.covariance, gaps
            )

        # The curves share a covariance but not their gaps, so each pattern is factorized once.
        covariance = self.covariance

        @functools.lru_cache(max(_MOST_KEPT_BYTES // covariance.nbytes, 1))
        def of_pattern(pattern: bytes) -> EitherArray:
            return _whitening(covariance, np.frombuffer(pattern, bool)).astype(dtype)

        def of_curves(gaps: np.ndarray) -> np.ndarray:
            matrices = [of_pattern(pattern.tobytes()) for pattern in gaps]
            return np.array(matrices, dtype).reshape(len(gaps), *covariance.shape)

        return each.lazily(of_curves, gaps)


def read_sigma(sigma: object, shape: tuple[int, ...], dtype: np.dtype) -> Sigma:
    """Reads `sigma`, and tells from `shape`, which is that of ydata, whether it is a matrix."""
    wide = arrays.read("sigma", sigma, np.dtype(dtype if _is_traced(sigma) else float))
    size = math.prod(shape)
    if wide.dtype.kind == "c":
        raise TypeError("sigma must be real. For complex ydata it holds for both parts.")
    if math.prod(wide.shape) == 1 or squeezed(wide.shape) == squeezed(shape):
        return Sigma(arrays.flattened(arrays.read("sigma", wide, dtype)), None)
    if wide.shape == (size, size):  # A matrix stays wide, and is rounded only once factorized.
        return Sigma(each.lazily(_deviations, wide), wide)
    hint = "" if isinstance(sigma, Each) else " If it differs between curves, mark it with each."
    raise ValueError(
        f"sigma has the shape {wide.shape}, but must be one number, have the shape {shape} of "
        f"ydata, or be a covariance matrix of shape {(size, size)}.{hint}"
    )


def _is_traced(sigma: object) -> bool:
    return is_traced(each.of_problems(sigma, slice(1)))


def _reciprocal(deviations: EitherArray) -> EitherArray:
    if is_traced(deviations):  # A gap must not put NaN into a derivative.
        deviations = jax.numpy.where(deviations > 0, deviations, 1)
    with np.errstate(divide="ignore"):
        return 1 / deviations


def _deviations(covariance: EitherArray) -> EitherArray:
    """Returns the roots of the diagonal, or -1 throughout for a matrix that is no covariance.

    A NaN on the diagonal is a gap, and stays NaN.
    """
    xp = array_module(covariance)
    variances = xp.diagonal(covariance, axis1=-2, axis2=-1)
    deviations = xp.sqrt(xp.abs(variances))
    with np.errstate(invalid="ignore"):
        asymmetry = xp.abs(covariance - covariance.swapaxes(-1, -2))
        allowed = _MOST_ASYMMETRY * deviations[..., None] * deviations[..., None, :]
        is_asymmetric = asymmetry > allowed
    is_valid = (xp.isfinite(_cholesky(covariance, None)) & ~is_asymmetric).all((-1, -2))
    return xp.where(is_valid[..., None], deviations, -1)


def _cholesky(covariance: EitherArray, gaps: EitherArray | None) -> EitherArray:
    """Returns the Cholesky factor for the points that are there, with the identity in the gaps.

    It is NaN if the matrix is not positive definite.
    """
    xp = array_module(covariance, gaps)
    is_point = xp.isfinite(xp.diagonal(covariance, axis1=-2, axis2=-1))
    is_point = is_point if gaps is None else is_point & ~gaps
    identity = np.eye(covariance.shape[-1], dtype=covariance.dtype)
    matrices = xp.where(is_point[..., None] & is_point[..., None, :], covariance, identity)
    if xp is not np:
        return xp.linalg.cholesky(matrices)
    factors = np.full_like(matrices, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            factors[index] = np.linalg.cholesky(matrices[index])
    return factors


def _whitening(covariance: EitherArray, gaps: EitherArray | None) -> EitherArray:
    """Returns the inverse of the Cholesky factor, which makes correlated residuals independent."""
    factors = _cholesky(covariance, gaps)
    identity = np.broadcast_to(np.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    if is_traced(factors):
        return jax.scipy.linalg.solve_triangular(factors, identity, lower=True)
    return np.linalg.inv(np.where(np.isnan(factors), identity, factors))
