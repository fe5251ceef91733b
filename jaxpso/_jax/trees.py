"""Helpers for pytrees, and for code that may or may not be traced."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

PyTree = Any
# Code that runs both inside a trace and between two calls of XLA takes arrays of either library.
EitherArray = Array | np.ndarray
P = ParamSpec("P")
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field of a `struct` as part of the compiled program, not as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def struct(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_traced(*trees: PyTree) -> bool:
    """Returns whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def constant(tree: PyTree) -> PyTree:
    """Applies `stop_gradient` to the traced leaves of `tree`, and leaves the others as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def array_module(*trees: PyTree) -> ModuleType:
    """Returns `jax.numpy` if any leaf is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """Applies `jnp.where` to each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def at(array: Array, index: object) -> Array:
    """Returns `array[index]`, without the checks that an index in range does not need."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def over_rows(
    function: Callable[..., T], in_axes: int | tuple[object, ...] = 0
) -> Callable[..., T]:
    """Maps `function` as `jax.vmap` does, with axes of 0 or None. The last argument must be mapped.

    `vmap` traces the body of a loop a second time, so a single row is passed without it.
    """

    def first_row(axis: int | None, tree: PyTree) -> PyTree:
        return tree if axis is None else jax.tree.map(lambda rows: rows[0], tree)

    def mapped(*args: object) -> T:
        if len(jax.tree.leaves(args[-1])[0]) != 1:
            return jax.vmap(function, in_axes)(*args)
        row = jax.tree.map(first_row, in_axes, args, is_leaf=lambda axis: axis is None)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*row))

    return mapped


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """Runs `function` with implicit rank and dtype promotion, even if the user forbids it."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return call


def is_tracing() -> bool:
    """Returns whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _eager_state()


def as_one_program(function: Callable[..., T]) -> Callable[..., T]:
    """Jits `function`, unless the caller is inside `jit` already.

    Under a bare `grad` or `vmap`, JAX would compile each of its operations on its own.
    """
    # Only under `jit` and its like does an operation without inputs give a tracer.
    is_staged = is_traced(jax.lax.iota(np.int32, 1))
    return function if is_staged else jax.jit(function)


@functools.cache
def _eager_state() -> object:
    """Returns the state of tracing that JAX has outside all its transforms."""
    with jax.core.eval_context():
        return get_opaque_trace_state()
