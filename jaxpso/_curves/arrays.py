"""Measured numbers as people hold them, read into arrays of floats with NaN for every gap."""

import functools
import math
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._inputs import checks, each, stored
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import is_traced


def read(name: str, values: Any, dtype: np.dtype) -> Any:
    """An array or an `Each`, in `dtype` or its complex form."""
    if not isinstance(values, Each):
        if each.has_each(values):
            raise TypeError(f"{name} must be one array. Put each around all of it.")
        values = as_floats(name, values)
    return each.lazily(functools.partial(as_floats, name, dtype=dtype), values)


def as_floats(name: str, values: Any, dtype: np.dtype | None = None) -> Any:
    """Without a `dtype`, no digit is lost."""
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


def _numbers(name: str, values: Any) -> np.ndarray:
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    try:
        array = stored.loaded(values)
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. For many curves, pass jaxpso.each({name})."
        ) from None
    array = np.asarray(array) if not np.ma.isMaskedArray(array) else array  # not a np.matrix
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
    numbers = [np.nan if _is_missing(value) else value for value in array.flat]
    is_complex = any(isinstance(value, complex) for value in numbers)
    try:
        return np.array(numbers, complex if is_complex else float).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None


def _is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def reshaped(values: Any, *shape: int) -> Any:
    """`shape` is that of one curve's values."""
    if not isinstance(values, Each):
        return values.reshape(shape)
    return each.lazily(lambda rows: rows.reshape(len(rows), *shape), values)


def flattened(values: Any) -> Any:
    return reshaped(values, math.prod(values.shape))


def has_float64(values: Any) -> bool:
    """Whether float32 cannot hold all of this data. A lone number is a setting, and no data."""
    if isinstance(values, list | tuple | range):
        return any(has_float64(np.array([v]) if np.isscalar(v) else v) for v in values)
    if checks.is_pandas(values) and values.ndim == 2:
        return has_float64([column for _, column in values.items()])
    if isinstance(values, Each) or getattr(values, "ndim", 0) > 0:
        dtype = getattr(values.dtype, "numpy_dtype", values.dtype)  # of pandas' types with gaps
        return dtype == np.dtype(object) or each.is_wide(values, dtype)
    return any(leaf is not values and has_float64(leaf) for leaf in jax.tree.leaves(values))
