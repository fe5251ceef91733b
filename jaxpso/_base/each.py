"""Marks what differs between the problems of one call."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._base.trees import PyTree, array_module


class Each:
    """A leaf with a row for each problem. `shape` and `dtype` are those of one row."""

    def __init__(self, rows: Any) -> None:
        self.rows, self.shape, self.dtype = rows, rows.shape[1:], rows.dtype

    def __repr__(self) -> str:
        return f"each({len(self.rows)} rows of shape {self.shape})"

    def take(self, problems: Any) -> Any:
        """Reads only these rows, so that the others may stay on disk."""
        return self.rows[problems]


def each(values: PyTree) -> PyTree:
    """Marks a leading axis with a row for each of many problems, which one call then solves.

    It goes on any array or pytree in `args`, `lower`, `upper`, `x0`, `start` or `target`. All else
    is shared. Lists and data frames are read as arrays, and a `numpy.memmap` is read piece by
    piece. Every field of the result gets the same leading axis, as under `jax.vmap`.

    Examples:
        >>> cost = lambda x, centre: (x - centre) ** 2
        >>> centres = jaxpso.each([1, 2, 3])
        >>> result = jaxpso.minimize(cost, -5, 5, args=(centres,), method=jaxpso.PSO())
        >>> result.x.round().tolist()
        [1.0, 2.0, 3.0]
    """
    return jax.tree.map(_marked, values, is_leaf=_is_rows)


def _is_rows(node: Any) -> bool:
    """A tuple is a pytree, unless it holds only numbers."""
    return type(node) is list or (
        type(node) is tuple and bool(node) and all(map(np.isscalar, jax.tree.leaves(node)))
    )


def _marked(rows: Any) -> PyTree:
    if isinstance(rows, Each):
        return rows
    if isinstance(rows, list | tuple) and rows:
        if not _is_rows(rows[0]) and jax.tree.leaves(rows[0]) and not _is_leaf(rows[0]):
            return jax.tree.map(lambda *leaves: _marked(list(leaves)), *rows, is_leaf=_is_rows)
        rows = _stacked(rows)
    array = rows if isinstance(rows, jax.Array) else np.asanyarray(rows)
    if not array.ndim:
        raise ValueError(f"each needs a leading axis with a row for each problem, got {rows!r}.")
    return Each(array)


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(node))


def _stacked(rows: Any) -> Any:
    try:
        return (np if isinstance(rows[0], str) else array_module(rows)).asarray(rows)
    except (TypeError, ValueError):
        for index, row in enumerate(rows):
            if np.shape(row) != np.shape(rows[0]):
                raise ValueError(
                    f"The rows of each must have one shape, but row 0 has {np.shape(rows[0])} "
                    f"and row {index} has {np.shape(row)}. Pad them, and pass a mask beside them."
                ) from None
        raise


def count_problems(**arguments: PyTree) -> int | None:
    """How many rows every `each` in the named arguments has; None if there is no `each`."""
    first = None
    for name, argument in arguments.items():
        for path, leaf in () if argument is None else _leaves(argument):
            if not isinstance(leaf, Each):
                continue
            found = name + jax.tree_util.keystr(path), len(leaf.rows)
            first = first or found
            if found[1] != first[1]:
                short = min(first, found, key=lambda pair: pair[1])
                raise ValueError(
                    f"Every each needs as many rows, but {first[0]} has {first[1]} and "
                    f"{found[0]} has {found[1]}: row {short[1]} is missing from {short[0]}."
                )
    return None if first is None else first[1]


def refuse_each(owner: str, **arguments: PyTree) -> None:
    for name, argument in arguments.items():
        if has_each(argument):
            raise TypeError(
                f"{owner} takes no each in {name}. It goes in the args, lower, upper, x0, start "
                "or target of minimize, maximize and least_squares; elsewhere, use jax.vmap."
            )


def _leaves(tree: PyTree) -> list[tuple[Any, Any]]:
    """With their paths. The bounds of a variable count as leaves."""
    try:
        leaves = jax.tree.leaves_with_path(tree)
    except (TypeError, ValueError):  # a dict whose keys have no order
        return []
    sides = (
        (path, vars(leaf).get(side))
        for path, leaf in leaves
        if hasattr(leaf, "log") and hasattr(leaf, "high")
        for side in ("low", "high")
    )
    return [*leaves, *sides]


def has_each(tree: PyTree) -> bool:
    return tree is not None and any(isinstance(leaf, Each) for _, leaf in _leaves(tree))


def map_each(function: Callable[[Each], Any], tree: PyTree) -> PyTree:
    """`tree` with `function` applied to its `Each` leaves, and the others as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Each) else leaf, tree)


def of_problems(tree: PyTree, problems: Any) -> PyTree:
    """`tree` for one problem, or with a leading axis for several."""
    return map_each(lambda leaf: leaf.take(problems), tree)


def rows_of(value: Any) -> Any:
    return value.rows if isinstance(value, Each) else value


def apply(function: Callable[[Any], Any], value: Any) -> Any:
    """An elementwise `function` of an array, or of the rows of an `Each`."""
    return Each(function(value.rows)) if isinstance(value, Each) else function(value)


def vmap(function: Callable[..., Any], tree: PyTree, axis: int = 0) -> Callable[..., Any]:
    """Maps `function(tree, *inputs)` over the rows of each `Each` in `tree`.

    The inputs and the outputs have the problems on `axis`.
    """
    leaves, structure = jax.tree.flatten(tree)

    def of_one(rows: list[Any], inputs: tuple[Any, ...]) -> Any:
        rest = iter(rows)
        own = [next(rest) if isinstance(leaf, Each) else leaf for leaf in leaves]
        return function(structure.unflatten(own), *inputs)

    rows = [jax.numpy.asarray(leaf.rows) for leaf in leaves if isinstance(leaf, Each)]
    return lambda *inputs: jax.vmap(of_one, (0, axis), axis)(rows, inputs)
