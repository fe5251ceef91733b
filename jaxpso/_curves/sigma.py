"""Reads `sigma`: one number, one for each point, or their covariance matrix."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax.scipy.linalg
import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.residuals import squeezed
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module, is_traced

_MOST_ASYMMETRY = 1e-4  # of a correlation
_MOST_KEPT_BYTES = 2**28  # of the factors for patterns of gaps


class Sigma(NamedTuple):
    """Arrays, or each an `Each`."""

    deviations: Any  # (1,) or (m,); not positive where `sigma` is at fault
    covariance: Any  # (m, m) or None

    def weights(self, gaps: Any, dtype: np.dtype) -> Any:
        """As in `Data`. `gaps` are those of the points, or None if they have only sigma's own."""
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

        @functools.lru_cache(max(_MOST_KEPT_BYTES // self.covariance.nbytes, 1))
        def of_pattern(pattern: bytes) -> np.ndarray:
            return _whitening(self.covariance, np.frombuffer(pattern, bool)).astype(dtype)

        def of_curves(gaps: np.ndarray) -> np.ndarray:
            matrices = [of_pattern(own.tobytes()) for own in gaps]
            return np.array(matrices, dtype).reshape(len(gaps), *self.covariance.shape)

        return each.lazily(of_curves, gaps)


def read_sigma(sigma: Any, shape: tuple[int, ...], dtype: np.dtype) -> Sigma:
    """`shape` is that of ydata."""
    wide = arrays.read("sigma", sigma, np.dtype(dtype if _is_traced(sigma) else float))
    size = math.prod(shape)
    if wide.dtype.kind == "c":
        raise TypeError("sigma must be real. For complex ydata it holds for both parts.")
    if math.prod(wide.shape) == 1 or squeezed(wide.shape) == squeezed(shape):
        return Sigma(arrays.flattened(arrays.read("sigma", wide, dtype)), None)
    if wide.shape == (size, size):  # it is factorized before it is rounded
        return Sigma(each.lazily(_deviations, wide), wide)
    hint = "" if isinstance(sigma, Each) else " If it differs between curves, mark it with each."
    raise ValueError(
        f"sigma has the shape {wide.shape}, but must be one number, have the shape {shape} of "
        f"ydata, or be a covariance matrix of shape {(size, size)}.{hint}"
    )


def _is_traced(sigma: Any) -> bool:
    return is_traced(each.of_problems(sigma, slice(1)))


def _reciprocal(deviations: Any) -> Any:
    if is_traced(deviations):  # a gap must not put NaN into a derivative
        deviations = jax.numpy.where(deviations > 0, deviations, 1)
    with np.errstate(divide="ignore"):
        return 1 / deviations


def _deviations(covariance: Any) -> Any:
    """NaN where the diagonal is, and -1 throughout for a matrix that is no covariance."""
    xp = array_module(covariance)
    variances = xp.diagonal(covariance, axis1=-2, axis2=-1)
    deviations = xp.sqrt(xp.abs(variances))
    with np.errstate(invalid="ignore"):
        asymmetry = xp.abs(covariance - covariance.swapaxes(-1, -2))
        allowed = _MOST_ASYMMETRY * deviations[..., None] * deviations[..., None, :]
        is_asymmetric = asymmetry > allowed
    is_valid = (xp.isfinite(_cholesky(covariance, None)) & ~is_asymmetric).all((-1, -2))
    return xp.where(is_valid[..., None], deviations, -1)


def _cholesky(covariance: Any, gaps: Any) -> Any:
    """Of the points that are there, with the identity in the gaps. NaN if there is no factor."""
    xp = array_module(covariance, gaps)
    is_point = xp.isfinite(xp.diagonal(covariance, axis1=-2, axis2=-1))
    is_point = is_point if gaps is None else is_point & ~gaps
    identity = xp.eye(covariance.shape[-1], dtype=covariance.dtype)
    matrices = xp.where(is_point[..., None] & is_point[..., None, :], covariance, identity)
    if xp is not np:
        return xp.linalg.cholesky(matrices)
    factors = np.full_like(matrices, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            factors[index] = np.linalg.cholesky(matrices[index])
    return factors


def _whitening(covariance: Any, gaps: Any) -> Any:
    factors = _cholesky(covariance, gaps)
    identity = np.broadcast_to(np.eye(factors.shape[-1], dtype=factors.dtype), factors.shape)
    if is_traced(factors):
        return jax.scipy.linalg.solve_triangular(factors, identity, lower=True)
    return np.linalg.inv(np.where(np.isnan(factors), identity, factors))
