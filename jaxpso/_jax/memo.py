"""Remembers results by the values of their arguments, so that a repeated call is checked once."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpso._jax.trees import PyTree

T = TypeVar("T")

MOST_REMEMBERED = 64  # entries in each of the package's caches
_MOST_BYTES = 2**16
_PLAIN = (bool, int, float, str)


class _Keyed:
    """Hashes and compares by `key` alone."""

    def __init__(self, key: Hashable, values: PyTree) -> None:
        self.key = key
        self.values = values

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key


def by_value(function: Callable[..., T]) -> Callable[..., T]:
    """Like `lru_cache`, for pytrees of numbers and small arrays. Other arguments bypass it."""
    remembered = functools.lru_cache(MOST_REMEMBERED)(lambda given: function(*given.values))

    @functools.wraps(function)
    def lookup(*args: Any) -> T:
        try:
            leaves, structure = jax.tree.flatten(args)
            key = structure, *map(_value, leaves), jax.config.read("jax_enable_x64")
            hash(key)
        except (TypeError, ValueError):
            return function(*args)
        return remembered(_Keyed(key, args))

    return lookup


def _value(leaf: Any) -> Hashable:
    if type(leaf) in _PLAIN:
        return repr(leaf)  # 1, 1.0 and True are equal, but may not mean the same
    is_known = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    if not is_known or isinstance(leaf, jax.core.Tracer) or leaf.dtype == object:
        raise TypeError("has no plain value")
    if leaf.nbytes > _MOST_BYTES:
        raise ValueError("too large to keep")
    return leaf.dtype, leaf.shape, getattr(leaf, "weak_type", False), np.asarray(leaf).tobytes()


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with a bounded cache, for arguments whose structure holds a user's program."""

    @functools.lru_cache(MOST_REMEMBERED)
    def compiled(structure: Any) -> Callable[..., T]:
        return jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        return compiled(structure)(*leaves)

    return call
