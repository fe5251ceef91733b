"""Builds the function of residuals that `curve_fit` hands to `least_squares`."""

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
from jaxpso._evaluate.returns import Scored
from jaxpso._jax.trees import EitherArray, broadcasting

# This is jitted, since tracing it anew would take a tenth of a call with many small fits.
_poisson = jax.jit(functools.partial(losses.poisson, xp=jnp))


class Data(NamedTuple):
    """The data of the curves, which `Residuals` gets as its first argument after the parameters.

    Before the fit, what differs between the curves is an `Each`. Within it, every field is that of
    one curve with m points.
    """

    x: Any  # This is xdata as the model gets it, with its gaps filled.
    y: Any  # (m,): This is NaN in a gap, and infinite if the curve cannot be fitted.
    # This is 1 / sigma, of shape (1,) or (m,), or the inverse (m, m) of a covariance's Cholesky
    # factor. It is None without sigma.
    weights: Any
    f_scale: Any  # This is the scale of a robust loss. It is None until `curve_fit` sets it.


@dataclasses.dataclass(frozen=True)
class Residuals:
    """The objective of a `curve_fit`, which compares the model's values with the data.

    It leaves out the gaps, applies the weights, splits complex values, and applies the loss.
    """

    fun: Callable[..., Any]  # This is the user's model.
    shape: tuple[int, ...]  # This is the shape of ydata for one curve.
    loss: str
    has_aux: bool
    is_python: bool = False  # The model is plain Python, so JAX does not trace it.
    vectorized: bool = False

    def __call__(self, parameters: EitherArray, data: Data, *args: object) -> object:
        batch = parameters.shape[:-1]
        if self.vectorized:  # Each parameter is a column, which broadcasts against the points.
            parameters = parameters.T.reshape(-1, *batch, *[1] * len(self.shape))
        # Plain Python may write to its array of x, which every later call reads.
        x = data.x.copy() if self.is_python and isinstance(data.x, np.ndarray) else data.x
        values = self.fun(x, *(parameters[i] for i in range(len(parameters))), *args)
        if self.has_aux and not (isinstance(values, tuple | list) and len(values) == 2):
            raise TypeError("With has_aux=True, f must return a pair (values, aux).")
        values, aux = values if self.has_aux else (values, None)
        with np.errstate(all="ignore"):
            residuals = broadcasting(self._compared)(values, data, batch)
        return (residuals, aux) if self.has_aux else residuals

    def _compared(
        self, returned: object, data: Data, batch: tuple[int, ...]
    ) -> EitherArray | Scored:
        """Returns the residuals of what the model `returned`, scored if the loss needs that."""
        xp: ModuleType = np if self.is_python else jnp
        values = like_ydata(returned, self.shape, xp, batch).reshape(*batch, -1)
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


def residuals_of(
    f: Callable[..., object], shape: tuple[int, ...], loss: str, has_aux: bool
) -> Callable[..., object]:
    """Wraps the model `f` in `Residuals`. An `on_host` model keeps its options around that."""
    if not isinstance(f, HostFunction):
        return Residuals(f, shape, loss, has_aux)
    return dataclasses.replace(f, fun=Residuals(f.fun, shape, loss, has_aux, True, f.vectorized))


def like_ydata(
    values: Any, shape: tuple[int, ...], xp: ModuleType, batch: tuple[int, ...] = ()
) -> EitherArray:
    """Gives what the model returned the `shape` of ydata, or raises if it does not fit that.

    Only a single number is ever broadcast. `batch` holds the leading axes of a vectorized call.
    """
    if values is None:
        raise TypeError("f must return the values of the model, but returned None.")
    if np.ma.isMaskedArray(values):  # What is masked was not computed.
        values = np.ma.filled(values * 1.0, np.nan)
    values = xp.asarray(values)
    of_one = values.shape[len(batch) :]
    if values.shape[: len(batch)] == batch and math.prod(of_one) == 1:
        return xp.broadcast_to(values.reshape(*batch, *[1] * len(shape)), batch + shape)
    if values.shape[: len(batch)] == batch and squeezed(of_one) == squeezed(shape):
        return values.reshape(batch + shape)
    if batch:
        hint = f"Vectorized, it gets each parameter as a column, and must return {batch + shape}."
    elif len(squeezed(shape)) > len(squeezed(of_one)) and math.prod(of_one) != math.prod(shape):
        hint = "If ydata holds many curves, pass jaxpso.each(ydata, axes=...), with the axes that "
        hint += "count the curves."
    else:
        hint = "They must be the same: check xdata, and the axes of any jaxpso.each."
    raise ValueError(f"f returned the shape {values.shape}, but ydata has {shape}. {hint}")


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns `shape` without its axes of length 1."""
    return tuple(size for size in shape if size != 1)


def without_data(constraints: object) -> object:
    """Wraps the user's constraints, which take the parameters and `args`, but no `Data`."""
    if isinstance(constraints, list | tuple):
        return list(map(without_data, constraints))
    if isinstance(constraints, HostFunction):
        return dataclasses.replace(constraints, fun=_WithoutData(constraints.fun))
    return _WithoutData(constraints) if callable(constraints) else constraints


@dataclasses.dataclass(frozen=True)
class _WithoutData:
    """A constraint of `curve_fit`, which drops the `Data` that `least_squares` passes to it."""

    fun: Callable[..., object]

    def __call__(self, parameters: EitherArray, data: Data, *args: object) -> object:
        return self.fun(parameters, *args)
