"""Reads measured numbers, in any form that users hold them, into floats with NaN in each gap."""

import functools
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._inputs import checks, each, stored
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, is_traced

# This is one array that all curves share, or an `Each` with a row for each curve.
ArrayOrEach = EitherArray | Each


def read(name: str, values: object, dtype: np.dtype) -> ArrayOrEach:
    """Returns the argument `name` as an array or an `Each`, in `dtype` or its complex form."""
    if not isinstance(values, Each):
        if each.has_each(values):
            raise TypeError(f"{name} must be one array. Put each around all of it.")
        values = as_floats(name, values)
    return each.lazily(functools.partial(as_floats, name, dtype=dtype), values)


def as_floats(name: str, values: Any, dtype: np.dtype | None = None) -> EitherArray:
    """Converts `values` to an array of floats, with NaN wherever a value is missing or masked.

    Without a `dtype`, it takes one in which no digit is lost. `name` is for the error messages.
    """
    array = jnp.asarray(values) if is_traced(values) else _numbers(name, values)
    is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
    if dtype is None and (is_complex or jnp.issubdtype(array.dtype, jnp.floating)):
        dtype = np.dtype(np.float64 if array.real.dtype.itemsize > 4 else np.float32)
    dtype = dtype or np.dtype(float)
    if is_traced(array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    with np.errstate(over="ignore"):
        array = array.astype(np.result_type(dtype, 1j) if is_complex else dtype, copy=False)
    return array.filled(np.nan) if np.ma.isMaskedArray(array) else array


def _numbers(name: str, values: object) -> np.ndarray:
    """Loads `values` into a numeric NumPy array, and raises for ragged rows, dates and text."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    try:
        array = stored.loaded(values)
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. For many curves, pass jaxpso.each({name})."
        ) from None
    # This turns a subclass such as np.matrix into a plain array, but keeps a mask.
    array = np.asarray(array) if not np.ma.isMaskedArray(array) else array
    first = next((v for v in array.flat if not _is_missing(v)), 0) if array.dtype == object else 0
    if array.dtype.kind in "Mm" or hasattr(first, "toordinal") or hasattr(first, "total_seconds"):
        raise TypeError(
            f"{name} holds dates or durations. Pass numbers in a unit of your choice, such as the "
            f'days since the first: ({name} - {name}[0]) / np.timedelta64(1, "D").'
        )
    if array.dtype.kind in "US" or isinstance(first, str | bytes):
        example = str(first or array.flat[0])
        raise TypeError(f"{name} must hold numbers, but holds text, such as {example!r}.")
    return _from_objects(name, array) if array.dtype == object else array


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Converts an array of Python objects to real or complex numbers, with NaN for missing ones."""
    numbers = [np.nan if _is_missing(value) else value for value in array.flat]
    is_complex = any(isinstance(value, complex) for value in numbers)
    try:
        return np.array(numbers, complex if is_complex else float).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None


def _is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def reshaped(values: ArrayOrEach, *shape: int) -> ArrayOrEach:
    """Gives the values of each curve this `shape`."""
    if not isinstance(values, Each):
        return values.reshape(shape)
    return each.lazily(lambda rows: rows.reshape(len(rows), *shape), values)


def flattened(values: ArrayOrEach) -> ArrayOrEach:
    return reshaped(values, math.prod(values.shape))


def has_float64(values: Any) -> bool:
    """Returns whether float32 cannot hold all of this data.

    A lone number is a setting, and does not count as data.
    """
    if isinstance(values, list | tuple | range):
        return any(has_float64(np.array([v]) if np.isscalar(v) else v) for v in values)
    if checks.is_pandas(values) and values.ndim == 2:
        return has_float64([column for _, column in values.items()])
    if isinstance(values, Each) or getattr(values, "ndim", 0) > 0:
        # Those types of pandas that allow for gaps have their NumPy type in an attribute.
        dtype = getattr(values.dtype, "numpy_dtype", values.dtype)
        return dtype == np.dtype(object) or each.is_wide(values, dtype)
    return any(leaf is not values and has_float64(leaf) for leaf in jax.tree.leaves(values))
