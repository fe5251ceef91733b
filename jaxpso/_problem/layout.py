"""Between the user's pytree and one flat vector."""

import dataclasses
import functools
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.trees import PyTree, array_module


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of one candidate."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(candidate: PyTree) -> "Layout":
        """The layout of a pytree whose every leaf is to stay as it is."""
        leaves, structure = jax.tree.flatten(candidate)
        dtypes = (leaf.dtype if is_float_array(leaf) else float for leaf in leaves)
        canonical = tuple(map(jax.dtypes.canonicalize_dtype, dtypes))
        return Layout(structure, tuple(map(np.shape, leaves)), canonical)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """What the swarm computes in. Half precision is too coarse to move by."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    @functools.cached_property
    def ends(self) -> tuple[int, ...]:
        return tuple(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @property
    def n_dims(self) -> int:
        return self.ends[-1]

    def unflatten(self, flat: Any) -> PyTree:
        """Unpacks the last axis of `flat`; the axes before it lead every leaf."""
        if self.shapes == (flat.shape[-1:],):  # the usual case, kept quick
            return self.structure.unflatten([flat.astype(self.dtypes[0])])
        pieces = zip(itertools.pairwise(self.ends), self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten(
            flat[..., first:last].reshape(flat.shape[:-1] + shape).astype(dtype)
            for (first, last), shape, dtype in pieces
        )

    def flatten_rows(self, name: str, candidates: PyTree, n_rows: int) -> Any:
        """Packs `n_rows` candidates along a leading axis into a (rows, dimensions) array."""
        try:
            parts = self.structure.flatten_up_to(candidates)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of x, {self.structure}.") from error
        xp = array_module(parts)
        leaves = [xp.asarray(part) for part in parts]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != (n_rows, *shape):
                raise ValueError(f"{name} must have shape {(n_rows, *shape)}, got {leaf.shape}.")
        return xp.concatenate([leaf.reshape(n_rows, -1).astype(self.dtype) for leaf in leaves], 1)

    def coordinate(self, index: int) -> str:
        """How the user would write flat coordinate `index`, such as x['w'][1, 0]."""
        leaf = int(np.searchsorted(self.ends, index, side="right")) - 1
        within = np.unravel_index(index - self.ends[leaf], self.shapes[leaf])
        subscript = f"[{', '.join(map(str, within))}]" if within else ""
        return f"coordinate {index} ({leaf_name(self.structure, leaf)}{subscript})"


def leaf_name(structure: Any, leaf: int) -> str:
    numbered = structure.unflatten(range(structure.num_leaves))
    return "x" + jax.tree_util.keystr(jax.tree.leaves_with_path(numbered)[leaf][0])


def number_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of nested lists of numbers; None for anything else."""
    if value is None or isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        return ()
    if type(value) not in (list, tuple, range):
        return None
    shapes = set(map(number_shape, value)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def is_one_array(value: Any) -> bool:
    """Whether the user means `value` as one leaf: a list of numbers is a vector."""
    return number_shape(value) is not None


def is_float_array(value: Any) -> bool:
    """Whether `value` has a float dtype of its own, unlike Python's numbers and lists."""
    strong = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    return strong and jnp.issubdtype(value.dtype, jnp.floating)
