"""Reads the rows of an array on disk (HDF5, Zarr, Dask, xarray or a memmap) a slab at a time.

A slab holds consecutive problems. It is one hyperslab of the array, which every such library can
read: an index on the first problem axes, a range on the next, and all of the others.
"""

import errno
import functools
import itertools
import math
import os
import shutil
import tempfile
import threading
from typing import Any, Protocol

import numpy as np

_SLAB_BYTES = 2**24  # Larger slabs take fewer reads, and more memory.
_SLABS_KEPT = 4  # The problems in memory at once span a few slabs, and are read more than once.
# If a chunk would be read more often than this, the array is first copied to a temporary file.
_MOST_READS_OF_A_CHUNK = 2


class StoredArray(Protocol):
    """What this module needs of an array on disk, whichever library it comes from."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> object:
        """Returns one hyperslab, as an array or as a lazy object that `loaded` can read."""


def is_stored(array: object) -> bool:
    """Returns whether `array` is read by indexing, and may be too large to convert as a whole."""
    if isinstance(array, np.ndarray):
        return isinstance(array, np.memmap)
    is_indexed = all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__"))
    return is_indexed and (hasattr(array, "chunks") or hasattr(array, "chunking"))


def loaded(array: object) -> np.ndarray:
    """Reads `array` into memory, with its mask if it has one."""
    return np.asanyarray(array.compute() if hasattr(array, "compute") else array)


class StoredRows:
    """The function with which a `LazyEach` reads rows from disk. It keeps the last few slabs.

    The `axes` of the array count the problems, the last of them fastest.
    """

    def __init__(self, array: StoredArray, axes: tuple[int, ...]) -> None:
        self.array = array
        self.axes = axes
        self.sizes = tuple(array.shape[axis] for axis in axes)
        self.row_shape = tuple(n for axis, n in enumerate(array.shape) if axis not in axes)
        row_bytes = max(math.prod(self.row_shape) * np.dtype(array.dtype).itemsize, 1)
        most_rows = max(_SLAB_BYTES // row_bytes, 1)
        # A slab is a range of `length` indices on the axis `axes[split]`.
        self.split = next(i for i in range(len(axes)) if self._stride(i) <= most_rows)
        self.length = most_rows // self._stride(self.split)
        chunk = _chunk_shape(array)[axes[self.split]]
        if chunk <= self.length < self.sizes[self.split]:
            self.length -= self.length % chunk  # A slab then ends where a chunk does.
        self.lock = threading.Lock()
        self.slab = functools.lru_cache(_SLABS_KEPT)(self._read_slab)

    def __call__(self, problems: np.ndarray) -> np.ndarray:
        """Returns the rows of these problems."""
        if not len(problems):
            return np.empty((0, *self.row_shape), self.array.dtype)
        stride = self._stride(self.split)
        # `outer` numbers the indices on the axes before the split. Each problem lies at an offset
        # from the first problem of its slab, and a run of problems in one slab is read together.
        outer, within = np.divmod(problems, self.sizes[self.split] * stride)
        offsets = within % (self.length * stride)
        firsts = problems - offsets
        pieces = []
        for run in np.split(np.arange(len(problems)), np.flatnonzero(np.diff(firsts)) + 1):
            first = run[0]
            start = int(within[first] - offsets[first]) // stride
            with self.lock:
                slab = self.slab(int(outer[first]), start)
            pieces.append(slab[offsets[run]])
        if len(pieces) == 1:
            return pieces[0]
        return (np.ma if any(map(np.ma.isMaskedArray, pieces)) else np).concatenate(pieces)

    def _stride(self, place: int) -> int:
        """Returns the number of problems that one index on the axis `axes[place]` spans."""
        return max(math.prod(self.sizes[place + 1 :]), 1)

    def _read_slab(self, outer: int, first: int) -> np.ndarray:
        """Reads the rows of the slab that starts at the index `first` on the axis of the split."""
        index = [slice(None)] * len(self.array.shape)
        for axis, i in zip(
            self.axes, np.unravel_index(outer, self.sizes[: self.split]), strict=False
        ):
            index[axis] = slice(int(i), int(i) + 1)
        index[self.axes[self.split]] = slice(
            first, min(first + self.length, self.sizes[self.split])
        )
        return as_rows(loaded(self._source[tuple(index)]), self.axes)

    @functools.cached_property
    def _source(self) -> StoredArray:
        """The source of slabs is the array, or a copy if its chunks cut across the problems.

        A chunk is always read whole. If each is one frame of a film, every slab would read all of
        them, and the time would grow with the square of the size.
        """
        chunks = _chunk_shape(self.array)
        across = math.prod(chunks[axis] for axis in self.axes[: self.split])
        n_reads = across * chunks[self.axes[self.split]] / self.length
        return self.array if n_reads <= _MOST_READS_OF_A_CHUNK else _temporary_copy(self.array)


def as_rows(array: Any, axes: tuple[int, ...]) -> Any:
    """Returns `array` with `axes` merged into one leading axis."""
    others = [axis for axis in range(array.ndim) if axis not in axes]
    count = math.prod(array.shape[axis] for axis in axes)
    return array.transpose(*axes, *others).reshape(count, *(array.shape[axis] for axis in others))


def _chunk_shape(array: Any) -> tuple[int, ...]:
    """Returns the shape of the largest chunk. An array without chunks has ones."""
    chunks = getattr(array, "chunks", None)
    if chunks is None and hasattr(array, "encoding"):  # xarray, reading a file without Dask
        chunks = [array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims]
    # Dask lists the size of every chunk.
    return tuple(max(int(np.max(size)), 1) for size in chunks or [1] * len(array.shape))


def _temporary_copy(array: StoredArray) -> StoredArray:
    """Copies `array`, chunk by chunk, into the memory map of a temporary file.

    The file has no name, so the system removes it even after a kill.
    """
    chunks = _chunk_shape(array)
    dtype = np.dtype(array.dtype)
    size = math.prod(array.shape) * dtype.itemsize
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"each copies an array with chunks of {chunks} to {folder}, since they cut across the "
            f"problems. That takes {size:,} bytes, and the disk has {free:,} free. Set TMPDIR to a "
            "folder with more room, or store the array with other chunks.",
        )
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # on a full disk, a write to the map would crash
            os.posix_fallocate(file.fileno(), 0, size)
        copy = np.memmap(file, dtype, "w+", shape=tuple(array.shape))
    for corner in itertools.product(*map(range, [0] * len(chunks), array.shape, chunks)):
        index = tuple(
            slice(first, first + size) for first, size in zip(corner, chunks, strict=True)
        )
        chunk = loaded(array[index])
        copy[index] = chunk
        if np.ma.is_masked(chunk):
            return array  # a map would lose the mask
    return copy
