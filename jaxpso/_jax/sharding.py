"""Lets the loops run under the caller's `shard_map` or mesh."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxpso._jax.trees import PyTree, is_traced

T = TypeVar("T")


def match_sharding(tree: T, sources: PyTree) -> T:
    """Returns `tree` with the same values, varying over the same mesh axes as `sources`.

    Under `shard_map`, or a `vmap` over a sharded batch, those axes are part of an array's type.
    The carry of a loop must keep its type, so a constant in it needs them from the start.
    """
    if jax.sharding.get_abstract_mesh().empty or not is_traced(sources):
        return tree
    tracers = [leaf for leaf in jax.tree.leaves(sources) if is_traced(leaf) and leaf.size]
    # The value of this flag is irrelevant. Its type has the axes of all the sources.
    flags = ((leaf == leaf).all() for leaf in tracers)
    varying = functools.reduce(jnp.logical_or, flags, jnp.bool_(True))
    return jax.tree.map(lambda leaf: jnp.where(varying, leaf, leaf), tree)


def without_explicit_axes(function: Callable[..., T]) -> Callable[..., T]:
    """Leaves sharding inside `function` to XLA. Over an explicit axis, each gather needs a spec."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    automatic = jax.sharding.auto_axes(function, out_sharding=jax.sharding.PartitionSpec())
    return lambda *inputs: match_sharding(automatic(*inputs), inputs)
