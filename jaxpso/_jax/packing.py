"""Packs a pytree into few arrays, since each argument and result of a call into XLA takes time.

A word is an integer of JAX's widest type. Each value of a small array is widened to fill one word,
and its bits are stored there. Packing and unpacking work both in NumPy and inside a trace.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.trees import EitherArray, PyTree, array_module

_MOST_VALUES = 4096  # Copying an array with more values takes longer than passing it does.


class Packed(NamedTuple):
    """The leaves of a pytree, as the turns of plain Python pass them to XLA and get them back."""

    words: (
        EitherArray  # This vector holds the bits of the small arrays, in the order of the leaves.
    )
    others: list[EitherArray]  # Large arrays, keys and complex numbers stay as they are.


def pack(tree: PyTree) -> Packed:
    """Packs the leaves of `tree`. Every value is kept exactly."""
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
    """Returns the packed leaves in the structure, the shapes and the dtypes of `like`.

    `like` may describe only the first few of the leaves.
    """
    shapes, structure = jax.tree.flatten(like)
    words = array_module(packed).asarray(packed.words)
    others = iter(packed.others)
    leaves = []
    first = 0
    for shape in shapes:
        if (dtype := _packed_dtype(shape)) is None:
            leaves.append(next(others))
        else:
            values = words[first : first + shape.size].view(dtype)
            leaves.append(values.reshape(shape.shape).astype(shape.dtype))
            first += shape.size
    return structure.unflatten(leaves)


def _written_in_turn(parts: list[Array]) -> Array:
    """Concatenates `parts` in such a way that each waits for the one before.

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
    """Returns the dtype in which a leaf's values fill a word each, or None if it is not packed."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    is_float = jnp.issubdtype(dtype, jnp.floating)
    if not (is_float or jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_):
        return None
    # With jax 0.10, values of less than a byte reach another device in a layout that XLA refuses.
    if np.size(leaf) > _MOST_VALUES and jax.dtypes.itemsize_bits(dtype) >= 8:
        return None
    return _widest("f" if is_float else "i")


def _widest(kind: str) -> np.dtype:
    """Returns JAX's widest dtype of floats ("f") or of integers ("i")."""
    return np.dtype(kind + ("8" if jax.enable_x64.value else "4"))  # type: ignore[attr-defined]
