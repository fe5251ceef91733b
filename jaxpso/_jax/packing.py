"""A pytree in few arrays, because each argument and each result of a call into XLA takes time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._jax.trees import PyTree, array_module


class Packed(NamedTuple):
    words: Any  # the bits of all small arrays, in the order of the leaves, as one vector of ints
    large: list[Any]  # packing these would slow the program that works on them


def pack(tree: PyTree) -> Packed:
    """Every value is kept exactly."""
    leaves = jax.tree.leaves(tree)
    xp = array_module(leaves)
    small = [xp.asarray(leaf, _widened(leaf)) for leaf in leaves if not _is_large(leaf)]
    words = xp.concatenate([leaf.ravel().view(_widened(np.int32(0))) for leaf in small])
    return Packed(words, [leaf for leaf in leaves if _is_large(leaf)])


def unpack(packed: Packed, like: PyTree) -> PyTree:
    shapes, structure = jax.tree.flatten(like)
    words = array_module(packed).asarray(packed.words)
    large = iter(packed.large)
    leaves = []
    first = 0
    for shape in shapes:
        if _is_large(shape):
            leaves.append(next(large))
        else:
            own = words[first : first + shape.size].view(_widened(shape))
            leaves.append(own.reshape(shape.shape).astype(shape.dtype))
            first += shape.size
    return structure.unflatten(leaves)


def _is_large(leaf: Any) -> bool:
    return leaf.ndim > 2


def _widened(leaf: Any) -> np.dtype:
    """JAX's widest float, or else its widest int."""
    is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_float else np.int64)
