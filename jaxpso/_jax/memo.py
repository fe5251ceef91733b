"""The package's one cache: of checked arguments, of traced programs and of executables."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

MOST_REMEMBERED = 256  # entries, of which a call uses up to about ten
_MOST_BYTES = 2**16
_PLAIN = (bool, int, float, str)


@dataclasses.dataclass(unsafe_hash=True)
class _CacheEntry:
    key: Hashable
    make: Callable[[], Any] = dataclasses.field(compare=False)


@functools.lru_cache(MOST_REMEMBERED)
def _made(entry: _CacheEntry) -> Any:
    return vars(entry).pop("make")()  # the cache keeps the entry, but must not keep a user's data


clear = _made.cache_clear


def by_key(key: Hashable, make: Callable[[], T]) -> T:
    """What `make` gave when it was called for an equal key."""
    return _made(_CacheEntry(key, make))


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """Like `lru_cache`."""

    @functools.wraps(function)
    def lookup(*args: Hashable) -> T:
        return by_key((function, *args), lambda: function(*args))

    return lookup


def by_value(function: Callable[..., T]) -> Callable[..., T]:
    """Like `lru_cache`, for pytrees of numbers and small arrays. Other arguments bypass it."""

    @functools.wraps(function)
    def lookup(*args: Any) -> T:
        try:
            leaves, structure = jax.tree.flatten(args)
            key = function, structure, *map(_value, leaves), jax.config.read("jax_enable_x64")
            hash(key)
        except (TypeError, ValueError):
            return function(*args)
        return by_key(key, lambda: function(*args))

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

    @cached
    def compiled(structure: Any) -> Callable[..., T]:
        return jax.jit(lambda *leaves: function(*structure.unflatten(leaves)))

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        return compiled(structure)(*leaves)

    return call
