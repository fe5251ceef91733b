"""Which precision a traced function needs, and which it can have."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate.traced import jaxprs
from jaxpso._inputs import narrowing
from jaxpso._inputs.each import Each, is_wide

_SQUARABLE = 1e15  # the squares of larger data, or of data below its inverse, leave float32


def in_float32(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` as it runs while float64 is off, with its traced inputs rounded to suit."""

    def rounded(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        with jax.enable_x64(False):
            dtype: Any = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return leaf if dtype == leaf.dtype else leaf.astype(dtype)

    def call(*inputs: Any) -> Any:
        inputs = jax.tree.map(rounded, inputs)
        with jax.enable_x64(False):
            return fun(*inputs)

    return call


def obstacle_to_float64(closed: Any, may_draw: bool) -> str | None:
    """Why this float64 trace is not the user's function with more digits; None if it is."""
    if not may_draw and "random_bits" in jaxprs.primitives(closed.jaxpr):
        return "it draws from a fixed key, which gives other numbers in float64"
    for eqn in jaxprs.downstream(closed.jaxpr, closed.jaxpr.invars[-1:]):
        for var in eqn.outvars:
            dtype = getattr(var.aval, "dtype", bool)
            if jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits < 64:
                return f"it computes in {dtype}"
    return None


def measured(values: list[Any]) -> list[Any]:
    """The arrays of numbers among `values`. A lone number is a setting, and not data."""
    arrays = (v for v in values if isinstance(v, Each) or getattr(v, "ndim", 0) > 0)
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.number)]


def needs_float64(data: Any) -> bool:
    """For a fit of this array."""
    if is_wide(data):
        return True
    size = narrowing.largest(
        np.asarray(data.take(next(data.pieces())) if isinstance(data, Each) else data)
    )
    return size > _SQUARABLE or 0 < size < 1 / _SQUARABLE


@contextlib.contextmanager
def jax_kept_quiet() -> Iterator[None]:
    """Ignores JAX's warnings in this thread, during a float64 trace that the user did not ask for.

    `catch_warnings` would undo what other threads do to the filters meanwhile. This adds one
    filter, and removes only that one.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("InThisThread", (Warning,), {})
    warnings.filterwarnings("ignore", category=category, module=r"jax\.")
    try:
        yield
    finally:
        for entry in [entry for entry in warnings.filters if entry[2] is category]:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
