"""The one checksum of data. Checkpoints store its values, so they must never change."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxpso._inputs.each import LazyEach, rows_of
from jaxpso._jax.trees import PyTree

# An array may be larger than memory, so it is hashed in pieces. Their size changes no checksum.
_BYTES_AT_ONCE = 2**24


def digest(tree: PyTree) -> str:
    """Returns a checksum of the numbers and strings in `tree`, and the types of other objects."""
    checksum = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, LazyEach):
            checksum.update(f"{leaf.dtype.name}{(leaf.n_rows, *leaf.shape)}".encode())
            for piece in leaf.pieces():
                checksum.update(_plain(leaf.take(piece)).tobytes())
            continue
        array = _plain(rows_of(leaf))
        checksum.update(f"{array.dtype.name}{array.shape}".encode())
        rows = np.atleast_1d(array)
        count = max(_BYTES_AT_ONCE // max(rows[:1].nbytes, 1), 1)
        for first in range(0, len(rows), count):
            checksum.update(rows[first : first + count].tobytes())
    return f"checksum {checksum.hexdigest()[:16]}"


def _plain(leaf: Any) -> np.ndarray:
    """Returns a leaf as an array whose bytes are the same in every process."""
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    is_data = isinstance(leaf, int | float | complex | str) or hasattr(leaf, "__array__")
    array = np.asarray(leaf if is_data else type(leaf).__name__)
    return array.astype(str) if array.dtype == object else array
