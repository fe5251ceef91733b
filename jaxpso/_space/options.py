"""Between the options of a `Choice` and their indices."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpso._base.trees import array_module, is_traced
from jaxpso._space.spaces import Choice


def option_at(choice: Choice, index: Any, plain: bool) -> Any:
    """The option, or an array of them. `plain` Python gets the user's own objects."""
    if plain and not is_traced(index) and index.ndim == 0:
        return choice.options[int(index)]
    table = _table(choice)
    if table is not None and plain and len(set(map(type, choice.options))) > 1:
        table = table if is_traced(index) else None  # 1 must not turn into 1.0
    if table is not None:
        return array_module(index).asarray(table)[index] if not is_traced(table) else table[index]
    if is_traced(index):
        raise TypeError(
            f"JAX can trace a Choice only among numbers, or arrays of one shape; got {choice}. "
            "For any other objects, wrap the function in jaxpso.on_host and call it outside jit."
        )
    return np.fromiter(choice.options, object, len(choice.options))[np.asarray(index)]


def indices_of(choice: Choice, values: Any, name: str) -> Any:
    """The index of each of `values`."""
    if is_traced(values, choice.options):
        gaps = jnp.abs(jnp.asarray(values)[:, None] * 1.0 - _table(choice)[None])
        return gaps.reshape(*gaps.shape[:2], -1).sum(-1).argmin(1)
    if (
        isinstance(values, str)
        or not hasattr(values, "__iter__")
        or getattr(values, "ndim", 1) == 0
    ):
        raise ValueError(f"{name} must have a leading axis, got {values!r}.")
    return np.array([_index(choice, value, name) for value in values], int)


def _index(choice: Choice, value: Any, name: str) -> int:
    # A traced function's result holds an option as JAX rounded it.
    for same in (lambda a, b: a is b, _equal, lambda a, b: _equal(np.float32(a), b)):
        for index, option in enumerate(choice.options):
            try:
                if same(option, value):
                    return index
            except (TypeError, ValueError):
                continue
    raise ValueError(f"{name} is outside the space: {value!r} is none of {choice.options!r}.")


def _equal(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and bool(np.all(a == b))


def _table(choice: Choice) -> Any:
    """The options as one array of numbers, or None."""
    try:
        table = array_module(choice.options).asarray(choice.options)
    except (TypeError, ValueError):
        return None
    return None if table.dtype.kind in "OUSMm" else table
