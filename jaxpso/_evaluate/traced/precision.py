"""Which precision a traced function needs, and which it can have."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate.traced import jaxprs, widening
from jaxpso._evaluate.traced.fixing import Traced
from jaxpso._inputs import narrowing
from jaxpso._inputs.each import Each, is_wide

_SQUARABLE = 1e15  # the squares of larger data, or of data below its inverse, leave float32


class InFloat64(NamedTuple):
    """A function within a float64 search, while the user's own code runs in float32."""

    traced: Traced
    callable: Callable[..., Any]  # what was traced
    obstacle: str | None = None  # why it has to stay in float32


def in_float64(
    fun: Callable[..., Any], trace: Callable[[Callable[..., Any]], Traced], may_draw: bool
) -> InFloat64:
    """Traces `fun` in float64, or else in float32, and widens all that is left in float32."""
    # Whatever is wrong in float32 too is raised there.
    with contextlib.suppress(Exception), jax_kept_quiet():
        traced = trace(fun)
        has_other_draws = not may_draw and "random_bits" in jaxprs.primitives(traced.closed.jaxpr)
        if not has_other_draws:
            return InFloat64(widening.widened(traced) if _rounds(traced.closed) else traced, fun)
    narrow = _in_float32(fun)
    traced = trace(narrow)
    if widening.hands_float32_to_python(traced.closed):
        return InFloat64(traced, narrow, "it traces only in float32, and hands that to a callback")
    try:
        return InFloat64(widening.widened(traced), narrow)
    except Exception as error:  # another library's primitive may take only float32
        return InFloat64(traced, narrow, f"it then raises {error!r}")


def _in_float32(fun: Callable[..., Any]) -> Callable[..., Any]:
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


def _rounds(closed: Any) -> bool:
    """Whether anything that depends on the point is computed in single precision."""
    equations = jaxprs.downstream(closed.jaxpr, closed.jaxpr.invars[-1:])
    dtypes = {getattr(var.aval, "dtype", None) for eqn in equations for var in eqn.outvars}
    return not dtypes.isdisjoint([np.dtype(np.float32), np.dtype(np.complex64)])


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
