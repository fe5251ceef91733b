"""The package's one cache, which holds checked arguments, traced programs and executables.

All of them share one limit, and the entry that was used least recently goes first.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

MOST_REMEMBERED = 256  # One call uses up to about ten of these entries.
# `by_value` copies and hashes an array's bytes in every call, which pays only for a small one.
_MOST_BYTES_IN_A_KEY = 2**16
_PLAIN = (bool, int, float, str)


@dataclasses.dataclass(unsafe_hash=True)
class _CacheEntry:
    """A key for `lru_cache`, with the function that makes its value. Only the key is compared."""

    key: Hashable
    make: Callable[[], object] = dataclasses.field(compare=False)


@functools.lru_cache(MOST_REMEMBERED)
def _made(entry: _CacheEntry) -> Any:
    # The cache keeps the entry, so `make` is taken out of it: it may close over a user's data.
    return vars(entry).pop("make")()


clear = _made.cache_clear


def by_key(key: Hashable, make: Callable[[], T]) -> T:
    """Returns the value that is cached for `key`, and calls `make` for it if there is none."""
    return _made(_CacheEntry(key, make))


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """Caches the results of `function` by its positional arguments, which must be hashable."""

    @functools.wraps(function)
    def lookup(*args: Hashable) -> T:
        return by_key((function, *args), lambda: function(*args))

    return lookup


def by_value(function: Callable[..., T]) -> Callable[..., T]:
    """Caches the results of `function` for pytrees of numbers, strings and small arrays.

    A call with any other argument, such as a tracer or a large array, bypasses the cache.
    """

    @functools.wraps(function)
    def lookup(*args: object) -> T:
        try:
            leaves, structure = jax.tree.flatten(args)
            key = function, structure, *map(_key_of, leaves), jax.config.read("jax_enable_x64")
            hash(key)
        except (TypeError, ValueError):
            return function(*args)
        return by_key(key, lambda: function(*args))

    return lookup


def _key_of(leaf: Any) -> Hashable:
    """Returns a key that is equal for equal leaves, or raises if the leaf cannot have one."""
    if type(leaf) in _PLAIN:
        return repr(leaf)  # 1, 1.0 and True are equal, but may not mean the same
    is_known = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    if not is_known or isinstance(leaf, jax.core.Tracer) or leaf.dtype == object:
        raise TypeError("has no plain value")
    if leaf.nbytes > _MOST_BYTES_IN_A_KEY:
        raise ValueError("too large to keep")
    return leaf.dtype, leaf.shape, getattr(leaf, "weak_type", False), np.asarray(leaf).tobytes()


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """Jits `function` once for each structure of its arguments, and keeps that in this cache.

    It is for arguments whose structure holds a user's program, which a plain `jax.jit` at the top
    of a module would keep alive.
    """

    @cached
    def compiled(structure: jax.tree_util.PyTreeDef) -> Callable[..., T]:
        return jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))

    def call(*args: object) -> T:
        leaves, structure = jax.tree.flatten(args)
        return compiled(structure)(*leaves)

    return call
