"""Compares the objects in `args` by their contents. The arrays there are among the settings."""

import contextlib
import functools
import importlib.metadata
import types
from typing import Any

import jax

from jaxpso._inputs import checks
from jaxpso._inputs.each import Each

_MOST_DEPTH = 5  # of objects within objects that cannot be pickled as a whole


def checksum(args: tuple[Any, ...]) -> str:
    """It begins with the versions of the libraries whose pickles it is made from."""

    def without_numbers(leaf: Any) -> Any:
        return None if isinstance(leaf, Each | int | float) or hasattr(leaf, "__array__") else leaf

    with contextlib.suppress(TypeError, ValueError):  # a dict whose keys have no order
        args = jax.tree.map(without_numbers, args)
    return f"{_versions()}: {_hash(args, _MOST_DEPTH)}"


def have_changed(saved: list[str] | None, now: str) -> bool:
    """Release 2.0.0 and earlier saved no checksums, and other versions may pickle otherwise."""
    comparable = [own for own in saved or () if own.startswith(f"{_versions()}:")]
    return bool(comparable) and now not in comparable


@functools.cache
def _versions() -> str:
    names = "joblib", "numpy", "scipy", "jax"
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)


def _hash(value: Any, depth: int) -> str:
    """What cannot be pickled, as a lambda or a lock cannot, counts by its type and its parts."""
    joblib = checks.import_extra("joblib", "checkpoint", "joblib")
    with contextlib.suppress(Exception):  # an object's own code may raise anything
        return joblib.hash(value)
    parts = [_hash(part, depth - 1) for part in _parts(value)] if depth else []
    return joblib.hash([type(value).__name__, parts])


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__self__]
    slots = getattr(type(value), "__slots__", ())
    return [*getattr(value, "__dict__", {}).values(), *(getattr(value, s, None) for s in slots)]
