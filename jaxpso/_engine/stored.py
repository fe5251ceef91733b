"""Helpers with which engines and checkpoints give names to arrays, and fill them from a save.

Every array has a row for each search.
"""

from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Arrays
from jaxpso._jax.trees import PyTree

MEMORY = "memory"  # This prefix marks what a method or a descent remembers.


def by_path(prefix: str, tree: PyTree) -> Arrays:
    """Returns the leaves of `tree`, each named by `prefix` and the fields that lead to it.

    The parts of a name are joined by hyphens. So renaming a field changes the stored name.
    """
    return {
        "-".join([prefix, *(jax.tree_util.keystr((key,), simple=True) for key in path)]): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def by_table(tree: object, places: dict[str, str]) -> Arrays:
    """Returns the arrays of `tree` under fixed names, which do not change with its fields.

    `places` maps each name to a dotted path of attributes. A path that meets None is left out.
    """

    def part(place: str) -> np.ndarray | None:
        node: Any = tree
        for name in place.split("."):
            node = None if node is None else getattr(node, name)
        return node

    return {name: array for name, place in places.items() if (array := part(place)) is not None}


def fill(targets: Arrays, saved: Arrays, rows: np.ndarray | slice = slice(None)) -> None:
    """Copies `rows` of each saved array into the first rows of the target with the same name.

    A name that only one side has is skipped. A history may have grown with the budget, so only the
    steps that both have are copied.
    """
    for name in targets.keys() & saved.keys():
        source = saved[name][rows]
        target = targets[name]
        if name.startswith("history"):
            length = min(source.shape[1], target.shape[1])
            source = source[:, :length]
            target = target[:, :length]
        target[: len(source)] = source


def has_same_layout(saved: Arrays, targets: Arrays, prefix: str = MEMORY) -> bool:
    """Returns whether both have the same names, shapes of a row and dtypes under `prefix`."""

    def form(arrays: Arrays) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        prefixed = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        return {name: (array.shape[1:], array.dtype) for name, array in prefixed.items()}

    return form(saved) == form(targets)


def is_part_of(saved: Arrays, targets: Arrays, prefix: str) -> bool:
    """Returns whether every array saved under `prefix` has a target of its shape and dtype."""
    return has_same_layout(
        saved, {name: targets[name] for name in targets if name in saved}, prefix
    )
