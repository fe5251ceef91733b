"""JAX's conversions of the NumPy arrays that a function closes over.

JAX converts such an array once, and reuses that conversion for as long as any trace holds it: after
the array has been filled again, and at either precision. A `jit` holds its traces for good. So if
one has read an array in float32, a float64 trace that reads it is malformed, and the other way
round.
"""

import gc
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._evaluate.traced import jaxprs

# By the id of a conversion. A hit is checked, since an id may be reused.
_sources: "weakref.WeakValueDictionary[int, np.ndarray]" = weakref.WeakValueDictionary()


def is_copy(constant: Any) -> bool:
    """False for a view of an array that JAX had no need to cast. JAX refers weakly to that."""
    if not isinstance(constant, np.ndarray) or not constant.ndim:
        return False
    return constant.base is None or not weakref.getweakrefcount(constant.base)


def source_of(conversion: np.ndarray) -> np.ndarray | None:
    """The user's array, among those that JAX refers to weakly. None if it is gone."""

    def is_source(array: Any) -> bool:
        if not isinstance(array, np.ndarray) or array is conversion:
            return False
        if array.shape != conversion.shape or array.dtype.kind != conversion.dtype.kind:
            return False
        if np.ma.isMaskedArray(array) or not array.dtype.isnative:
            return False
        return any(c is conversion for c in jax.make_jaxpr(lambda: array)().consts)

    if is_source(known := _sources.get(id(conversion))):
        return known
    for generation in range(3):  # the youngest is small, and is the likeliest
        for item in gc.get_objects(generation):
            if type(item) is weakref.ref and is_source(array := item()):
                _sources[id(conversion)] = array  # type: ignore[assignment]
                return array
    return None


def narrowed_sources(closed: Any) -> list[np.ndarray]:
    """The 64-bit arrays whose conversions to 32 bits `closed` holds."""
    narrow = (c for c in jaxprs.constants(closed) if is_copy(c) and c.real.dtype.itemsize == 4)
    return [source for source in map(source_of, narrow) if source is not None]


class Detached:
    """A jaxpr with copies of its own NumPy constants. A `jit` within it keeps its conversions."""

    def __init__(self, closed: Any) -> None:
        self.jaxpr = closed.jaxpr
        self.consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        self.places = [place for place, c in enumerate(closed.consts) if is_copy(c)]
        # Once the original is gone, only those that another trace holds are still alive.
        self.cast = [weakref.ref(closed.consts[place]) for place in self.places]
        self.all_cast = [weakref.ref(c) for c in jaxprs.constants(closed) if is_copy(c)]

    def with_todays_values(self) -> Any:
        for place, source in zip(self.places, map(_source_if_held, self.cast), strict=True):
            if source is not None:
                with np.errstate(over="ignore"):
                    self.consts[place][...] = source
        return ClosedJaxpr(self.jaxpr, self.consts)

    def reads_held_arrays(self) -> bool:
        """Whether some trace holds one of its 64-bit arrays in 32 bits."""
        return any(_source_if_held(reference) is not None for reference in self.all_cast)


def _source_if_held(reference: "weakref.ref[np.ndarray]") -> np.ndarray | None:
    conversion = reference()
    is_narrow = conversion is not None and conversion.real.dtype.itemsize == 4
    return source_of(conversion) if is_narrow else None  # type: ignore[arg-type]


def wide_ones(closed: Any) -> list["weakref.ref[np.ndarray]"]:
    """References to the conversions in `closed` that float32 code must not be given."""
    arrays = (c for c in jaxprs.constants(closed) if isinstance(c, np.ndarray) and c.ndim)
    return [weakref.ref(c) for c in arrays if c.real.dtype.itemsize == 8]


def release(references: Iterable["weakref.ref[np.ndarray]"]) -> None:
    """Makes JAX forget these conversions. Nothing but its caches may still hold them."""
    references = list(references)
    for drop in (gc.collect, forget_all):
        if any(reference() is not None for reference in references):
            drop()


def forget_all() -> None:
    jax.clear_caches()
    gc.collect()
