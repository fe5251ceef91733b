"""Splits an engine into what a compiled program depends on, and the arguments of that program.

JAX cannot take an `Each` as an argument, since it is a leaf that holds the rows of all problems. So
a program takes the flat list of an engine's leaves, in which each `Each` is replaced by an array
with the row of each search's problem. Inside the program, `Signature.with_rows` rebuilds the
engine. Engines with equal signatures share their programs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxpso._inputs.each import Each, as_slice
from jaxpso._jax import memo
from jaxpso._jax.trees import EitherArray, PyTree

T = TypeVar("T")


class LeafType(NamedTuple):
    """What a compiled program depends on in one leaf, as a `Signature` keeps it."""

    shape: tuple[int, ...]  # For an `Each`, this is the shape of one row.
    dtype: Any  # This is NumPy's, or JAX's own for an array of keys.
    weak_type: bool


class Signature(NamedTuple):
    """A pytree without its values, usually an engine. It is the key of its compiled programs."""

    structure: PyTreeDef
    types: tuple[LeafType, ...]
    # As for `vmap`, this is 0 for an `Each` and None for any other leaf.
    axes: tuple[int | None, ...]

    @staticmethod
    def of(tree: PyTree) -> tuple["Signature", list[Any]]:
        """Returns the signature of `tree`, and its leaves."""
        leaves, structure = jax.tree.flatten(tree)
        axes = tuple(0 if isinstance(leaf, Each) else None for leaf in leaves)
        return Signature(structure, tuple(map(_type, leaves)), axes), leaves

    def abstract_leaves(self, n_rows: int | None = None) -> list[jax.ShapeDtypeStruct]:
        """Returns the shapes and dtypes of the leaves, for one search or a tile of `n_rows`."""
        leaves = []
        for leaf, axis in zip(self.types, self.axes, strict=True):
            shape = leaf.shape if axis is None or n_rows is None else (n_rows, *leaf.shape)
            leaves.append(jax.ShapeDtypeStruct(shape, leaf.dtype, weak_type=leaf.weak_type))
        return leaves

    def abstract_tree(self) -> Any:
        """Returns the tree for one search, with only a shape and a dtype at each leaf."""
        return self.structure.unflatten(self.abstract_leaves())

    @memo.cached
    def of_part(self, part: Callable[[T], PyTree]) -> tuple["Signature", list[int]]:
        """Returns the signature of `part(tree)`, and the indices of its leaves in the whole tree.

        `part` may only select leaves, since it gets their indices in the place of their values.
        """
        places, structure = jax.tree.flatten(part(self.structure.unflatten(range(len(self.axes)))))
        types = tuple(self.types[place] for place in places)
        return Signature(structure, types, tuple(self.axes[place] for place in places)), places

    def with_rows(self, leaves: Sequence[object]) -> Any:
        """Rebuilds the tree from a tile's `leaves`. An `Each` then has a row for each search."""
        pairs = zip(leaves, self.axes, strict=True)
        return self.structure.unflatten(a if axis is None else Each(a) for a, axis in pairs)


class TileArguments(NamedTuple):
    """An engine with the rows of one tile, as the arguments of jitted functions."""

    signature: Signature
    leaves: list[jax.Array]

    @staticmethod
    def of(tree: PyTree, problems: np.ndarray) -> "TileArguments":
        """Puts `tree` on the default device, for a tile whose searches work on `problems`."""
        signature, leaves = Signature.of(tree)
        return TileArguments(signature, jax.device_put(leaves_for(signature, leaves, problems)))

    def call(self, function: Callable[..., T], *inputs: object) -> T:
        """Returns `function(tree, *inputs)`, which is compiled once for each signature."""
        return jitted(function, self.signature)(self.leaves, *inputs)


@memo.cached
def jitted(function: Callable[..., object], signature: Signature) -> jax.stages.Wrapped:
    """Jits `function`, so that it takes the leaves of a tile in the place of its first argument."""
    return jax.jit(lambda leaves, *inputs: function(signature.with_rows(leaves), *inputs))


def leaves_for(signature: Signature, leaves: list[Any], problems: np.ndarray) -> list[Any]:
    """Returns the leaves for a tile whose searches work on `problems`.

    Each `Each` is replaced by its rows for those problems, in the dtype that the signature has.
    """
    if 0 not in signature.axes:
        return leaves
    rows = as_slice(problems)
    return [
        leaf if axis is None else _as_type(leaf.take(rows), leaf_type.dtype)
        for leaf, axis, leaf_type in zip(leaves, signature.axes, signature.types, strict=True)
    ]


def _as_type(rows: EitherArray, dtype: DTypeLike) -> EitherArray:
    """Converts `rows` to `dtype` only if it differs, since an array of keys has no `astype`."""
    return rows if rows.dtype == dtype else rows.astype(dtype)


def _type(leaf: object) -> LeafType:
    """Returns the type that `leaf`, or one row of an `Each`, has inside a compiled program."""
    if isinstance(leaf, Each):
        dtype = leaf.dtype if getattr(leaf.dtype, "isnative", True) else leaf.dtype.newbyteorder()
        return LeafType(leaf.shape, jax.dtypes.canonicalize_dtype(dtype, True), False)
    # This is a short cut: `jax.typeof` takes several times as long.
    if type(leaf) is np.ndarray:
        return LeafType(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False)
    abstract = jax.typeof(leaf)
    return LeafType(abstract.shape, abstract.dtype, abstract.weak_type)
