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

from jaxpso._base.trees import PyTree
from jaxpso._space.options import option_at
from jaxpso._space.spaces import Choice, Real, Variable


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of one candidate."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]  # of the numbers that stand for each leaf
    variables: tuple[Variable, ...] = ()  # one for each leaf, if x comes from a space
    plain: bool = False  # whether plain Python gets x, and so may be given any object
    warning: str | None = None  # about its bounds, for every call that uses them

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

    @property
    def kinds(self) -> tuple[Variable | None, ...]:
        return self.variables or (None,) * len(self.shapes)

    def unflatten(self, flat: Any) -> PyTree:
        """Unpacks the last axis of `flat`; the axes before it lead every leaf."""
        return self.structure.unflatten(self.leaves(flat))

    def leaves(self, flat: Any) -> list[Any]:
        if self.shapes == (flat.shape[-1:],) and not self.variables:  # the usual case, kept quick
            return [flat.astype(self.dtypes[0])]
        pieces = zip(
            itertools.pairwise(self.ends), self.shapes, self.dtypes, self.kinds, strict=True
        )
        return [
            self._leaf(flat[..., first:last].reshape(flat.shape[:-1] + shape), dtype, kind)
            for (first, last), shape, dtype, kind in pieces
        ]

    def _leaf(self, values: Any, dtype: np.dtype, kind: Variable | None) -> Any:
        if kind is None or isinstance(kind, Real):
            return values.astype(dtype)[()] if kind else values.astype(dtype)
        if isinstance(values, np.ndarray):
            values = np.nan_to_num(values)  # of a swarm that never started
        whole = values.astype(np.int64 if self.dtype == np.float64 else np.int32)
        return option_at(kind, whole, self.plain) if isinstance(kind, Choice) else whole[()]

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
