"""A pytree in few arrays, because each argument and each result of a call into XLA takes time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.trees import PyTree, array_module

_MOST_VALUES = 4096  # of one array; copying more takes longer than passing it does


class Packed(NamedTuple):
    words: Any  # the bits of the small arrays, in the order of the leaves, as one vector of ints
    others: list[Any]  # large arrays, keys and complex numbers


def pack(tree: PyTree) -> Packed:
    """Every value is kept exactly."""
    xp = array_module(tree)
    parts = []
    others = []
    for leaf in jax.tree.leaves(tree):
        if (dtype := _packed_dtype(leaf)) is None:
            others.append(leaf)
        else:
            parts.append(xp.asarray(leaf, dtype).ravel().view(_widest("i")))
    return Packed(np.concatenate(parts) if xp is np else _written_in_turn(parts), others)


def unpack(packed: Packed, like: PyTree) -> PyTree:
    """`like` has the shapes and dtypes of all leaves, or of only the first few."""
    shapes, structure = jax.tree.flatten(like)
    words = array_module(packed).asarray(packed.words)
    others = iter(packed.others)
    leaves = []
    first = 0
    for shape in shapes:
        if (dtype := _packed_dtype(shape)) is None:
            leaves.append(next(others))
        else:
            own = words[first : first + shape.size].view(dtype)
            leaves.append(own.reshape(shape.shape).astype(shape.dtype))
            first += shape.size
    return structure.unflatten(leaves)


def _written_in_turn(parts: list[Array]) -> Array:
    """A concatenation whose parts each wait for the one before.

    On a CPU, XLA wakes another thread as soon as about ten kernels are ready to run. That takes
    longer than all of them together.
    """
    words = jnp.zeros(sum(map(len, parts)), parts[0].dtype)
    first = 0
    for part in parts:
        words = jax.lax.dynamic_update_slice(words, part, (first,))
        first += len(part)
    return words


def _packed_dtype(leaf: Any) -> np.dtype | None:
    """As wide as a word, or None for a leaf that stays as it is."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    if np.size(leaf) > _MOST_VALUES:
        return None
    if jnp.issubdtype(dtype, jnp.floating):
        return _widest("f")
    return _widest("i") if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_ else None


def _widest(kind: str) -> np.dtype:
    return np.dtype(kind + ("8" if jax.enable_x64.value else "4"))  # type: ignore[attr-defined]
