"""The function that `curve_fit` hands to `least_squares`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._curves import losses
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._jax.trees import broadcasting

# Jitted, since tracing it anew would take a tenth of a call with many small fits.
_poisson = jax.jit(functools.partial(losses.poisson, xp=jnp))


class Data(NamedTuple):
    """Of one curve with m points, or an `Each`."""

    x: Any  # as the model gets it, with no gaps
    y: Any  # (m,): NaN in a gap, and infinite if the curve cannot be fitted
    weights: Any  # (1,) or (m,): 1 / sigma; or (m, m): the inverse of a covariance's factor
    f_scale: Any


@dataclasses.dataclass(frozen=True)
class Residuals:
    fun: Callable[..., Any]  # the model
    shape: tuple[int, ...]  # of ydata, for one curve
    loss: str
    has_aux: bool
    is_python: bool = False  # so JAX does not trace it
    vectorized: bool = False

    def __call__(self, parameters: Any, data: Data, *args: Any) -> Any:
        batch = parameters.shape[:-1]
        if self.vectorized:  # each parameter is a column, which broadcasts against the points
            parameters = parameters.T.reshape(-1, *batch, *[1] * len(self.shape))
        values = self.fun(data.x, *(parameters[i] for i in range(len(parameters))), *args)
        if self.has_aux and not (isinstance(values, tuple | list) and len(values) == 2):
            raise TypeError("With has_aux=True, f must return a pair (values, aux).")
        values, aux = values if self.has_aux else (values, None)
        with np.errstate(all="ignore"):
            residuals = broadcasting(self._compared)(values, data, batch)
        return (residuals, aux) if self.has_aux else residuals

    def _compared(self, values: Any, data: Data, batch: tuple[int, ...]) -> Any:
        xp: ModuleType = np if self.is_python else jnp
        values = like_ydata(values, self.shape, xp, batch).reshape(*batch, -1)
        if xp.iscomplexobj(values) != xp.iscomplexobj(data.y):
            raise TypeError(
                f"f returned {values.dtype}, but ydata holds {data.y.dtype}: either both must be "
                "complex, or neither."
            )
        is_gap = xp.isnan(data.y)
        values = xp.where(is_gap, 0, values)
        y = xp.where(is_gap, 0, data.y)
        if self.loss == "poisson":
            return losses.poisson(values, y, np) if self.is_python else _poisson(values, y)
        residuals = values - y
        if data.weights is not None and data.weights.ndim == 2:
            precision = {} if self.is_python else {"precision": "highest"}
            residuals = xp.matmul(residuals, data.weights.T, **precision)
        elif data.weights is not None:
            residuals = residuals * xp.where(is_gap, 0, data.weights)
        if xp.iscomplexobj(residuals):
            residuals = xp.concatenate([residuals.real, residuals.imag], -1)
        if self.loss == "linear":
            return residuals
        return losses.robust(self.loss, residuals, data.f_scale, xp)


def residuals_of(f: Any, shape: tuple[int, ...], loss: str, has_aux: bool) -> Callable[..., Any]:
    if not isinstance(f, HostFunction):
        return Residuals(f, shape, loss, has_aux)
    return dataclasses.replace(f, fun=Residuals(f.fun, shape, loss, has_aux, True, f.vectorized))


def like_ydata(values: Any, shape: tuple[int, ...], xp: Any, batch: tuple[int, ...] = ()) -> Any:
    """What the model returned, in the `shape` of ydata. Only one number is ever broadcast."""
    if values is None:
        raise TypeError("f must return the values of the model, but returned None.")
    if np.ma.isMaskedArray(values):  # what is masked was not computed
        values = np.ma.filled(values * 1.0, np.nan)
    values = xp.asarray(values)
    own = values.shape[len(batch) :]
    if values.shape[: len(batch)] == batch and math.prod(own) == 1:
        return xp.broadcast_to(values.reshape(*batch, *[1] * len(shape)), batch + shape)
    if values.shape[: len(batch)] == batch and squeezed(own) == squeezed(shape):
        return values.reshape(batch + shape)
    if batch:
        hint = f"Vectorized, it gets each parameter as a column, and must return {batch + shape}."
    elif len(squeezed(shape)) > len(squeezed(own)) and math.prod(own) != math.prod(shape):
        hint = "If ydata holds many curves, pass jaxpso.each(ydata, axes=...), with the axes that "
        hint += "count the curves."
    else:
        hint = "They must be the same: check xdata, and the axes of any jaxpso.each."
    raise ValueError(f"f returned the shape {values.shape}, but ydata has {shape}. {hint}")


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def without_data(constraints: Any) -> Any:
    """The user's constraints take the parameters and `args`, and know nothing of `Data`."""
    if isinstance(constraints, list | tuple):
        return list(map(without_data, constraints))
    if isinstance(constraints, HostFunction):
        return dataclasses.replace(constraints, fun=_WithoutData(constraints.fun))
    return _WithoutData(constraints) if callable(constraints) else constraints


@dataclasses.dataclass(frozen=True)
class _WithoutData:
    fun: Callable[..., Any]

    def __call__(self, parameters: jax.Array, data: Data, *args: Any) -> Any:
        return self.fun(parameters, *args)
