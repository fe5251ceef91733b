"""Compares the objects in `args` by their contents. The arrays there are among the settings."""

import contextlib
import functools
import importlib.metadata
import random
import types

import jax
import numpy as np

from jaxpso._inputs import checks

_MOST_DEPTH = 5  # Objects within objects are followed this deep, which also ends any cycle.
# A generator may have another state in every process, so its contents are not compared.
_GENERATORS = np.random.RandomState, np.random.Generator, random.Random
# The search for parts that vary does not look into values of these types.
_ATOMS = {int, float, str, bytes, bool, type(None), type, types.ModuleType, types.FunctionType}


def checksum(args: tuple[object, ...]) -> str:
    """Returns a checksum of the objects in `args`, without its arrays and numbers.

    It begins with the versions of the libraries whose pickles it is made from.
    """

    def is_ours(node: object) -> bool:
        return type(node).__module__.startswith("jaxpso.")

    def without_numbers(leaf: object) -> object:
        # A later release may rename or reshape our containers, so only the user's leaves count.
        if is_ours(leaf):
            inside = (part for part in jax.tree.leaves(leaf) if not is_ours(part))
            return jax.tree.leaves(list(map(without_numbers, inside))) or None
        return None if isinstance(leaf, int | float) or hasattr(leaf, "__array__") else leaf

    with contextlib.suppress(TypeError, ValueError):  # JAX cannot map over unordered keys.
        args = jax.tree.map(without_numbers, args, is_leaf=is_ours)
    return f"{_versions()}: {_hash(args, _MOST_DEPTH)}"


def have_changed(saved: list[str] | None, now: str) -> bool:
    """Returns whether the checksum `now` differs from all `saved` ones that can be compared.

    Release 2.0.0 and earlier saved none, and other versions of a library may pickle differently.
    """
    comparable = [earlier for earlier in saved or () if earlier.startswith(f"{_versions()}:")]
    return bool(comparable) and now not in comparable


@functools.cache
def _versions() -> str:
    names = "joblib", "numpy", "scipy", "jax"
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)


def _hash(value: object, depth: int) -> str:
    """Returns a hash of `value` that is the same in every process.

    What cannot be pickled, as a lambda or a lock cannot, counts by its type and by its parts, down
    to `depth` levels. So does an object that holds something whose pickle varies.
    """
    joblib = checks.import_extra("joblib", "checkpoint", "joblib")
    if isinstance(value, _GENERATORS):
        return "a random generator"
    if isinstance(value, frozenset):
        value = set(value)
    if not _holds_what_varies(value, _MOST_DEPTH):
        with contextlib.suppress(Exception):  # An object's own code may raise anything.
            return joblib.hash(value)
    parts = [_hash(part, depth - 1) for part in _parts(value)] if depth else []
    return joblib.hash([type(value).__name__, parts])


def _holds_what_varies(value: object, depth: int) -> bool:
    """Returns whether some part of `value` has another pickle in each process.

    A frozenset has, because of its order. So has NumPy's own generator, which every distribution
    of SciPy holds.
    """
    parts = (part for part in _parts(value) if type(part) not in _ATOMS) if depth else ()
    return any(
        isinstance(part, (frozenset, *_GENERATORS)) or _holds_what_varies(part, depth - 1)
        for part in parts
    )


def _parts(value: object) -> list[object]:
    """Returns the objects that `value` holds directly."""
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
