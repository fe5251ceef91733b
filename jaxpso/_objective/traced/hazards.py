"""Warns where tracing, or 32 bits, may have changed the problem."""

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpso._base import checks

_REMEDY = 'Shift or rescale them, or call jax.config.update("jax_enable_x64", True).'
_FLOAT32, _INT32 = np.finfo(np.float32), np.iinfo(np.int32)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_MOST_LOOKED_AT = 4096  # rows and columns, to judge the spacing of values


def warn_of_labels(leaves: list[Any]) -> None:
    """Tracing keeps only the numbers of masked arrays and of pandas objects."""
    if any(np.ma.is_masked(leaf) for leaf in leaves if isinstance(leaf, np.ndarray)):
        checks.warn(
            "A masked array in args loses its mask when JAX traces it, so the masked values count. "
            "Leave them out, or wrap the function in jaxpso.on_host."
        )
    tables = [leaf.axes for leaf in leaves if hasattr(leaf, "axes") and hasattr(leaf, "iloc")]
    for first, second in itertools.combinations(tables, 2):
        # pandas aligns two of a kind axis by axis, and a series with a table's rows or columns.
        pairs = (
            zip(first, second, strict=True)
            if len(first) == len(second)
            else itertools.product(first, second)
        )
        if any(len(a) == len(b) and not a.equals(b) and a.isin(b).any() for a, b in pairs):
            checks.warn(
                "pandas objects in args have different labels, but JAX pairs their values by "
                "position. Align them first, or wrap the function in jaxpso.on_host."
            )
            return


def warn_of_narrowing(where: str, arrays: Iterable[Any]) -> bool:
    """Says whether it warned."""
    for array in arrays:
        if damage := _damage(np.asarray(array)):
            checks.warn(f"{where} holds values that {damage} in 32 bits. {_REMEDY}")
            return True
    return False


def lost_scalars(wide: Any, narrow: Any) -> list[float]:
    """The scalars of a float64 trace that have become zero or infinite in the float32 one.

    An extreme that was picked to suit the dtype, as from `jnp.finfo`, becomes neither.
    """
    before, after = (np.abs(np.fromiter(_scalars(closed), float)) for closed in (wide, narrow))
    most, least = float(_FLOAT32.max), float(_FLOAT32.tiny)
    overflow = (after > most).sum() > np.isinf(before).sum()
    vanish = (after < least).sum() > (before == 0).sum()
    return list(before[(overflow & (before > most)) | (vanish & (before < least))])


def _scalars(closed: Any) -> Iterator[float]:
    """Leaves out those inside JAX's own functions, whose formulas differ with the dtype."""
    jaxpr = getattr(closed, "jaxpr", closed)
    literals = [atom.val for eqn in jaxpr.eqns for atom in eqn.invars if type(atom) is Literal]
    for value in (*literals, *getattr(closed, "consts", ())):
        if not isinstance(value, jax.Array) and not np.ndim(value) and np.isrealobj(value):
            yield float(value)
    for eqn in jaxpr.eqns:
        for inner in jaxprs_in_params(eqn.params):
            source = inner.debug_info.func_filename or ""
            if eqn.primitive.name != "jit" or not source.startswith(_JAX_FOLDER):
                yield from _scalars(inner)


def _damage(values: np.ndarray) -> str | None:
    """What 32 bits do to `values`, if it is more than to round each a little."""
    if values.dtype.kind == "c" and values.dtype.itemsize > 8:
        return _damage(np.abs(values))
    if values.dtype.kind not in "fiu" or values.dtype.itemsize < 8 or not values.size:
        return None
    if values.dtype.kind != "f":
        most = _INT32.max if values.dtype.kind == "i" else 2**32 - 1
        if values.max() > most or values.min() < _INT32.min:
            return "overflow"
    size = max(abs(float(values.min())), abs(float(values.max())))
    if not np.isfinite(size):
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
    if size > float(_FLOAT32.max):
        return "overflow"
    if 0 < size < float(_FLOAT32.tiny):
        return "vanish"
    if values.size == 1:
        return None
    # Each column of a table has a scale of its own, and so may each row.
    table = values.reshape(len(values), -1)[:_MOST_LOOKED_AT, :_MOST_LOOKED_AT].astype(float)
    return (
        "lose their differences"
        if _blurred(table) or (len(table) < table.shape[1] and _blurred(table.T))
        else None
    )


def _blurred(columns: np.ndarray) -> bool:
    """Whether a column is small differences on a large offset, which rounding swamps."""
    with np.errstate(all="ignore"):
        span = np.fmax.reduce(columns) - np.fmin.reduce(columns)
        size = np.fmax.reduce(np.abs(columns))
        suspect = (size > 100 * span) & (span > 1e-12 * size)
        if not suspect.any():
            return False
        columns = columns[:, suspect]
        error = np.fmax.reduce(np.abs(columns.astype(np.float32) - columns))
        gap = np.nanmean(np.abs(np.diff(columns, axis=0, prepend=columns[:1])), axis=0)
    # Among many pairs of numbers, a few are close by chance.
    by_chance = len(columns) < 8 and suspect.mean() < 0.5
    return not by_chance and bool((error > np.minimum(0.1 * gap, 0.01 * span[suspect])).any())
