"""Arrays by name, as a checkpoint stores them. Every array has a row for each search."""

from typing import Any

import jax

from jaxpso._engine.engine import Arrays
from jaxpso._jax.trees import PyTree

MEMORY = "memory"  # the prefix of what a method or a descent remembers


def by_path(prefix: str, tree: PyTree) -> Arrays:
    """Each leaf under the names of the fields that lead to it, joined by hyphens."""
    return {
        "-".join([prefix, *(jax.tree_util.keystr((key,), simple=True) for key in path)]): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def by_table(tree: Any, places: dict[str, str]) -> Arrays:
    """`places` says for each name where `tree` has it. What is None there is left out."""

    def part(place: str) -> Any:
        found = tree
        for name in place.split("."):
            found = None if found is None else getattr(found, name)
        return found

    return {name: array for name, place in places.items() if (array := part(place)) is not None}


def fill(targets: Arrays, saved: Arrays, rows: Any = slice(None)) -> None:
    """Copies `rows` of each saved array into the one of its name. A history may have grown."""
    for name in targets.keys() & saved.keys():
        source = saved[name][rows]
        target = targets[name]
        if name.startswith("history"):
            length = min(source.shape[1], target.shape[1])
            source = source[:, :length]
            target = target[:, :length]
        target[: len(source)] = source


def has_the_form_of(saved: Arrays, targets: Arrays, prefix: str = MEMORY) -> bool:
    """Whether both have the same names, shapes and dtypes under `prefix`."""

    def form(arrays: Arrays) -> dict[str, Any]:
        own = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        return {name: (array.shape[1:], array.dtype) for name, array in own.items()}

    return form(saved) == form(targets)


def is_part_of(saved: Arrays, targets: Arrays, prefix: str) -> bool:
    """Whether `targets` has a place of the same shape and dtype for all saved under `prefix`."""
    return has_the_form_of(
        saved, {name: targets[name] for name in targets if name in saved}, prefix
    )
