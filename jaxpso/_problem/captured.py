"""Notices when the variables that a function reads have changed since it was traced.

`jax.jit` would keep using the old values. A caller of `minimize` never asked for `jit`, and
expects a changed global or attribute to count, as it does with any other optimizer.
"""

import contextlib
import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

Snapshot = dict[tuple[Any, ...], Any]

_DEPTH = 4
_MOST_ITEMS = 256


class Same:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def snapshot(value: Any) -> Snapshot:
    """A token for each thing within a few steps of `value`, by the path that leads to it."""
    return dict(_walk((), value))


def changes(before: Snapshot, after: Snapshot) -> set[tuple[Any, ...]]:
    return {path for path in before.keys() | after.keys() if before.get(path) != after.get(path)}


def _walk(path: tuple[Any, ...], value: Any) -> Iterator[tuple[tuple[Any, ...], Any]]:
    inner = _inside(value) if len(path) < _DEPTH else {}
    if not inner or len(inner) > _MOST_ITEMS:
        yield path, _token(value)
        return
    yield path, getattr(value, "__code__", type(value))
    for name, item in inner.items():
        yield from _walk((*path, name), item)


def _token(value: Any) -> Any:
    if isinstance(value, int | float | complex | str | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    if isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS**2:
        return [Same(item) if isinstance(item, list | tuple) else _token(item) for item in value]
    return Same(value)


def _inside(value: Any) -> dict[Any, Any]:
    if isinstance(value, types.FunctionType):
        package = str(value.__module__).partition(".")[0]
        return {} if package in ("jax", "numpy") else _variables(value)
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, **value.keywords}
    if isinstance(value, dict):
        return value
    if isinstance(value, types.ModuleType | type) or hasattr(value, "dtype"):
        return {}
    return getattr(value, "__dict__", {})


def _variables(function: types.FunctionType) -> dict[str, Any]:
    scope = function.__globals__
    found = {name: scope[name] for name in _names(function.__code__) if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has not been assigned yet
            found[name] = cell.cell_contents
    return found


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)
