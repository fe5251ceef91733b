"""Reuses the `Trace` of a function that the user has jitted.

Any other function is traced on every call, because what it reads may have changed. For a jitted
function JAX makes that decision itself. While it gives back the same jaxpr, the last trace holds.
"""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.returns import Role
from jaxpso._evaluate.traced.trace import Setting, Trace
from jaxpso._jax.settings import full_products
from jaxpso._jax.trees import PyTree, is_traced, is_tracing
from jaxpso._space.layout import Layout

_JITTED = type(jax.jit(abs))


class _Entry(NamedTuple):
    trace: Trace  # without the function and its arguments, which it must not keep alive
    x: PyTree  # the shapes and dtypes of a candidate
    jaxpr: Any


_entries: "weakref.WeakKeyDictionary[Any, _Entry]" = weakref.WeakKeyDictionary()


def trace_of(fun: Callable[..., Any], role: Role, setting: Setting) -> Trace:
    """The same as `Trace(...)`."""
    layout = setting.layout
    args = setting.args
    if not _can_reuse(fun, layout, args, setting.users_x64):
        return Trace(fun, role, setting)
    entry = _entries.get(fun)
    is_same_problem = entry and entry.trace.layout is layout and entry.trace.role == role
    if entry and is_same_problem and _jaxpr(fun, entry.x, args) is entry.jaxpr:
        return entry.trace.with_arguments(fun, args, setting.samples)

    trace = Trace(fun, role, setting)
    x = jax.eval_shape(layout.unflatten, jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype))
    jaxpr = _jaxpr(fun, x, args)
    # A callback's exception belongs to one call, and a fixed argument is part of the trace.
    if jaxpr is not None and not trace.callbacks and not trace.fixed:
        bare = trace.with_arguments(None, jax.tree.map(lambda _: np.zeros(0), args), None)
        _entries[fun] = _Entry(bare, x, jaxpr)
    return trace


def _can_reuse(fun: Any, layout: Layout, args: tuple[Any, ...], users_x64: bool) -> bool:
    if not isinstance(fun, _JITTED) or layout.held or is_tracing():
        return False
    if users_x64 != jax.config.read("jax_enable_x64"):
        return False
    with contextlib.suppress(TypeError, ValueError):  # a dict whose keys have no order
        leaves = jax.tree.leaves(args)
        are_arrays = all(type(leaf) is np.ndarray or isinstance(leaf, jax.Array) for leaf in leaves)
        return are_arrays and not is_traced(leaves)
    return False


def _jaxpr(fun: Any, x: PyTree, args: tuple[Any, ...]) -> Any:
    """From JAX's own cache. None if `fun` cannot be traced so; `Trace` then says why."""
    with contextlib.suppress(Exception), full_products():
        return fun.trace(x, *args).jaxpr
    return None
