"""Keeps a float64 search and the user's float32 code from sharing a converted NumPy array.

JAX converts a NumPy array once, and reuses that conversion at any precision for as long as a trace
holds it. A `jit` holds its traces for good. So if the user's `jit` has read an array in float32, a
float64 trace that reads it is malformed, and the other way round.
"""

import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpso._objective.traced import jaxprs


def in_float32(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun` as it runs while float64 is off, with its traced inputs rounded to suit."""

    def rounded(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        with jax.enable_x64(False):
            dtype: Any = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return leaf if dtype == leaf.dtype else leaf.astype(dtype)

    def call(*inputs: Any) -> Any:
        inputs = jax.tree.map(rounded, inputs)
        with jax.enable_x64(False):
            return fun(*inputs)

    return call


def keeps_conversions(trace: Callable[[], Any]) -> bool:
    """Whether a converted array outlives the jaxpr that `trace` returns."""
    conversions = [weakref.ref(array) for array in _numpy_arrays(trace())]
    if any(conversion() is not None for conversion in conversions):
        gc.collect()
    return any(conversion() is not None for conversion in conversions)


def _numpy_arrays(closed: Any) -> Iterator[np.ndarray]:
    """Those among the constants, at any depth."""
    constants = list(closed.consts)
    for eqn in jaxprs.equations(closed.jaxpr):
        constants += [atom.val for atom in eqn.invars if type(atom) is Literal]
        for parameter in eqn.params.values():
            constants += getattr(parameter, "consts", ())
    return (array for array in constants if isinstance(array, np.ndarray) and array.ndim)
