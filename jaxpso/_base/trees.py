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
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy where values are known, since it compiles nothing; `jax.numpy` where they are not."""
    return jnp if is_traced(*trees) else np


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def at(array: Array, index: Any) -> Array:
    """`array[index]`, without the checks that an index in range does not need."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def once(array: Array) -> Array:
    """`array`, computed once. For a CPU, XLA would fuse its arithmetic into a larger consumer, and
    redo it there for every element. It never does that with a reduction."""
    reduced = jnp.stack([array, jnp.zeros_like(array)]).sum(0, dtype=array.dtype)
    return jnp.where(on_cpu(), reduced, array)


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether `condition` holds in any lane of the enclosing `vmap`s.

    The answer is not batched, so a `cond` or `while_loop` on it stays a real branch instead of
    running both sides and selecting over its whole carry.
    """
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


def on_cpu() -> Array:
    """Whether the program is compiled for a CPU. To XLA this is a constant, which it folds away."""
    return jax.lax.platform_dependent(cpu=lambda: jnp.bool_(True), default=lambda: jnp.bool_(False))


def tied(tree: T, sources: PyTree) -> T:
    """`tree` with the same values, but spread over a mesh as `sources` are.

    Under `shard_map`, or a `vmap` over a sharded batch, that is part of an array's type. A loop
    must begin with the type that it goes on with, and constants do not have it.
    """
    if jax.sharding.get_abstract_mesh().empty or not is_traced(sources):
        return tree
    tracers = [leaf for leaf in jax.tree.leaves(sources) if is_traced(leaf) and leaf.size]
    flags = ((leaf == leaf).all() for leaf in tracers)
    knot = functools.reduce(jnp.logical_or, flags, jnp.bool_(True))
    return jax.tree.map(lambda leaf: jnp.where(knot, leaf, leaf), tree)


def without_explicit_axes(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with sharding left to XLA: over an explicit axis, each gather would need one."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    automatic = jax.sharding.auto_axes(function, out_sharding=jax.sharding.PartitionSpec())
    return lambda *inputs: tied(automatic(*inputs), inputs)


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with NumPy's rules for ranks and dtypes, however strict the user's are."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return call


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def power_of_two(most: int) -> int:
    """The largest that is at most `most`, but at least 1."""
    return 2 ** max(most.bit_length() - 1, 0)


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _eager_state()


@functools.cache
def _eager_state() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()
