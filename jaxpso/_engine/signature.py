"""Splits an engine into what a compiled program depends on, and the arguments of that program."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpso._inputs.each import Each, as_slice
from jaxpso._jax import memo
from jaxpso._jax.trees import PyTree

T = TypeVar("T")


class LeafType(NamedTuple):
    shape: tuple[int, ...]  # of an `Each`, that of one row
    dtype: Any
    weak_type: bool


class Signature(NamedTuple):
    """A tree without its values. It is the key of its compiled programs."""

    structure: Any
    types: tuple[LeafType, ...]
    axes: tuple[int | None, ...]  # for `vmap`: 0 for an `Each`, and else None

    @staticmethod
    def of(tree: PyTree) -> tuple["Signature", list[Any]]:
        """The signature and the leaves."""
        leaves, structure = jax.tree.flatten(tree)
        axes = tuple(0 if isinstance(leaf, Each) else None for leaf in leaves)
        return Signature(structure, tuple(map(_type, leaves)), axes), leaves

    def abstract_leaves(self, n_rows: int | None = None) -> list[Any]:
        """Shapes and dtypes: for one swarm, or with `n_rows` for a tile."""
        leaves = []
        for leaf, axis in zip(self.types, self.axes, strict=True):
            shape = leaf.shape if axis is None or n_rows is None else (n_rows, *leaf.shape)
            leaves.append(jax.ShapeDtypeStruct(shape, leaf.dtype, weak_type=leaf.weak_type))
        return leaves

    def abstract_tree(self) -> Any:
        return self.structure.unflatten(self.abstract_leaves())

    @memo.cached
    def of_part(self, part: Callable[[Any], PyTree]) -> tuple["Signature", list[int]]:
        """The signature of `part(tree)`, and the places of its leaves among those of the tree."""
        places, structure = jax.tree.flatten(part(self.structure.unflatten(range(len(self.axes)))))
        types = tuple(self.types[place] for place in places)
        return Signature(structure, types, tuple(self.axes[place] for place in places)), places

    def with_rows(self, leaves: list[Any]) -> Any:
        """The tree for the `leaves` of a tile. Each `Each` has a row for each swarm."""
        pairs = zip(leaves, self.axes, strict=True)
        return self.structure.unflatten(a if axis is None else Each(a) for a, axis in pairs)


class TileArguments(NamedTuple):
    """An engine with the rows of one tile, as the arguments of jitted functions."""

    signature: Signature
    leaves: list[Any]

    @staticmethod
    def of(tree: PyTree, problems: np.ndarray) -> "TileArguments":
        signature, leaves = Signature.of(tree)
        return TileArguments(signature, jax.device_put(leaves_for(signature, leaves, problems)))

    def call(self, function: Callable[..., T], *inputs: Any) -> T:
        """`function(tree, *inputs)`."""
        return jitted(function, self.signature)(self.leaves, *inputs)


@memo.cached
def jitted(function: Callable[..., Any], signature: Signature) -> Any:
    """It takes the leaves of a tile in the place of the first argument of `function`."""
    return jax.jit(lambda leaves, *inputs: function(signature.with_rows(leaves), *inputs))


def leaves_for(signature: Signature, leaves: list[Any], problems: np.ndarray) -> list[Any]:
    """The arguments of a tile whose swarms work on `problems`."""
    if 0 not in signature.axes:
        return leaves
    rows = as_slice(problems)
    return [
        leaf if axis is None else _as_type(leaf.take(rows), own.dtype)
        for leaf, axis, own in zip(leaves, signature.axes, signature.types, strict=True)
    ]


def _as_type(rows: Any, dtype: Any) -> Any:
    """An array of JAX's keys has no `astype`, and needs none."""
    return rows if rows.dtype == dtype else rows.astype(dtype)


def _type(leaf: Any) -> LeafType:
    if isinstance(leaf, Each):
        dtype = leaf.dtype if getattr(leaf.dtype, "isnative", True) else leaf.dtype.newbyteorder()
        return LeafType(leaf.shape, jax.dtypes.canonicalize_dtype(dtype, True), False)
    if type(leaf) is np.ndarray:  # `jax.typeof` takes several times as long
        return LeafType(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False)
    abstract = jax.typeof(leaf)
    return LeafType(abstract.shape, abstract.dtype, abstract.weak_type)
