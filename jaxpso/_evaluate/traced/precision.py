"""Finds out which precision a traced function needs, and which it can have.

A search may run in float64 although the user's own code runs in float32. `in_float64` then traces
the function in float64 if that works, and otherwise has `widening` rewrite its float32 trace.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._evaluate.traced import jaxprs, widening
from jaxpso._evaluate.traced.fixing import Traced
from jaxpso._inputs import narrowing
from jaxpso._inputs.each import Each, is_wide
from jaxpso._jax.private_interfaces import JaxNames, Primitives
from jaxpso._jax.trees import EitherArray

# Sums of the squares of larger data, or of data below the inverse of this, may leave float32.
_LARGEST_TO_SQUARE = 1e15
_JAX_MODULES = re.escape(JaxNames.MODULE_PREFIX)


class InFloat64(NamedTuple):
    """What `in_float64` has made of a function, for its `Trace`."""

    traced: Traced
    callable: Callable[..., object]  # This was traced: the function, or its float32 wrapper.
    obstacle: str | None = None  # If the trace has to stay in float32, this says why.


def in_float64(
    fun: Callable[..., object], trace: Callable[[Callable[..., object]], Traced], may_draw: bool
) -> InFloat64:
    """Traces `fun` in float64, or else in float32, and widens all that is left in float32.

    Random draws differ between the precisions. That does no harm to a function that `may_draw`,
    since it gets new keys anyway. Any other one that draws has a fixed key, and is traced in
    float32 so that it keeps its numbers.
    """
    # Whatever is wrong in float32 too is raised there.
    with contextlib.suppress(Exception), jax_kept_quiet():
        traced = trace(fun)
        has_other_draws = not may_draw and jaxprs.has_any(traced.closed.jaxpr, Primitives.DRAWS)
        if not has_other_draws:
            return InFloat64(widening.widened(traced) if _rounds(traced.closed) else traced, fun)
    narrow = _in_float32(fun)
    traced = trace(narrow)
    if widening.hands_float32_to_python(traced.closed):
        return InFloat64(traced, narrow, "it traces only in float32, and hands that to a callback")
    try:
        return InFloat64(widening.widened(traced), narrow)
    except Exception as error:  # Another library's primitive may take only float32.
        return InFloat64(traced, narrow, f"it then raises {error!r}")


def _in_float32(fun: Callable[..., object]) -> Callable[..., object]:
    """Wraps `fun` so that it runs with float64 off, and with its traced inputs rounded to suit."""

    def rounded(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        with jax.enable_x64(False):
            dtype: Any = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return leaf if dtype == leaf.dtype else leaf.astype(dtype)

    def call(*inputs: object) -> object:
        inputs = jax.tree.map(rounded, inputs)
        with jax.enable_x64(False):
            return fun(*inputs)

    return call


def _rounds(closed: ClosedJaxpr) -> bool:
    """Returns whether anything that depends on the point or on `args` is computed in float32."""
    equations = jaxprs.downstream(closed.jaxpr, closed.jaxpr.invars)
    dtypes = {getattr(var.aval, "dtype", None) for eqn in equations for var in eqn.outvars}
    return not dtypes.isdisjoint([np.dtype(np.float32), np.dtype(np.complex64)])


def data_arrays(values: Iterable[Any]) -> list[Any]:
    """Returns the arrays of numbers among `values`. A lone number is a setting, and not data."""
    arrays = (v for v in values if isinstance(v, Each) or getattr(v, "ndim", 0) > 0)
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.number)]


def needs_float64(data: EitherArray | Each) -> bool:
    """Returns whether a fit of this array needs float64, for its dtype or for its magnitude."""
    if is_wide(data):
        return True
    size = narrowing.largest_magnitude(
        np.asarray(data.take(next(data.pieces())) if isinstance(data, Each) else data)
    )
    return size > _LARGEST_TO_SQUARE or 0 < size < 1 / _LARGEST_TO_SQUARE


@contextlib.contextmanager
def jax_kept_quiet() -> Iterator[None]:
    """Ignores JAX's warnings in this thread, during a float64 trace that the user did not ask for.

    `catch_warnings` would undo what other threads do to the filters meanwhile. This adds one
    filter, and removes only that one.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        """The metaclass of a category that matches every warning, but only in this thread."""

        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("InThisThread", (Warning,), {})
    warnings.filterwarnings("ignore", category=category, module=_JAX_MODULES)
    try:
        yield
    finally:
        for entry in [entry for entry in warnings.filters if entry[2] is category]:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
