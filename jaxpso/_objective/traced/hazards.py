"""Warns where tracing may have changed the problem."""

import contextlib
import dataclasses
import itertools
import os
import random
import threading
import warnings
import weakref
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpso._inputs import checks
from jaxpso._inputs.each import Each, LazyEach, first_rows, rows_of
from jaxpso._inputs.narrowing import warn_of_narrowing
from jaxpso._objective.traced import jaxprs
from jaxpso._objective.traced.arguments import Arguments, is_labelled
from jaxpso._objective.traced.staging import Program

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_FLOAT32 = np.finfo(np.float32)
_FLOAT64 = np.finfo(np.float64)
_SAMPLE = 4096
_ROWS_LOOKED_AT = 64
_PICKS = "dynamic_slice", "gather", "squeeze"

# For each program, the functions that gave it without a hazard, and a checksum of their data.
_passed: "weakref.WeakKeyDictionary[Program, dict[Any, Hashable]]" = weakref.WeakKeyDictionary()


def warn_of_args(arguments: Arguments) -> None:
    """Tracing keeps only the numbers of masked arrays and of pandas objects, and narrows them."""
    leaves = [
        first_rows(leaf, _ROWS_LOOKED_AT) if isinstance(leaf, LazyEach) else rows_of(leaf)
        for leaf in arguments.given
    ]
    if any(np.ma.is_masked(leaf) for leaf in leaves if isinstance(leaf, np.ndarray)):
        checks.warn(
            "A masked array in args loses its mask when JAX traces it, so the masked values count. "
            "Leave them out, or wrap the function in jaxpso.on_host."
        )
    tables = [leaf.axes for leaf in leaves if hasattr(leaf, "axes") and checks.is_pandas(leaf)]
    if any(itertools.starmap(_would_be_aligned, itertools.combinations(tables, 2))):
        checks.warn(
            "pandas objects in args have different labels, but JAX pairs their values by "
            "position. Align them first, or wrap the function in jaxpso.on_host."
        )
    if not jax.config.read("jax_enable_x64"):
        operands = (a for a in arguments.operands({}) if not hasattr(a, "dtype") or _is_wide(a))
        warn_of_narrowing("args", (piece for operand in operands for piece in _pieces(operand)))


def _pieces(operand: Any) -> Iterator[Any]:
    """Its NumPy values, in pieces that are checked one by one."""
    if not isinstance(operand, Each):
        yield from () if isinstance(operand, jax.Array) else [operand]
    elif not isinstance(operand.take(slice(1)), jax.Array):
        yield operand.take(slice(_ROWS_LOOKED_AT))
        yield from (
            operand.take(rows) for rows in operand.pieces() if operand.n_rows > _ROWS_LOOKED_AT
        )


def warn_if_read_by_position(trace: Any) -> None:
    """Warns if a pandas or xarray object became an array, and is used where that differs."""
    arguments = trace.arguments
    jaxpr = trace.closed.jaxpr
    for place, var in zip(arguments.places(trace.fixed), jaxpr.invars, strict=False):
        given = arguments.given[place]
        if not is_labelled(given):
            continue
        eqns = list(jaxprs.before_the_point(jaxpr, [var]))
        names = set().union(*map(jaxprs.names_in, eqns))
        is_table = hasattr(given, "columns")
        has_labels = checks.is_pandas(given) and list(given.index) != list(range(len(given)))
        picks = (is_table or has_labels) and not names.isdisjoint(_PICKS)
        is_sum = any(name.startswith(("reduce_", "arg", "cum")) for name in names)
        sums = is_sum and (is_table or (given != given).to_numpy().any())
        spreads = checks.is_pandas(given) and any(
            e.params.get("name") in ("_std", "_var") for e in eqns
        )
        if picks or sums or spreads:
            checks.warn(
                f"{trace.role.name} gets a {type(given).__name__} in args as a JAX array, which is "
                "indexed by position, and whose sums, means and deviations are NumPy's. Pass "
                "its to_numpy() if that is meant, or else the values that the function picks."
            )


def _is_wide(array: Any) -> bool:
    return array.dtype.itemsize > 4


def _would_be_aligned(first: list[Any], second: list[Any]) -> bool:
    """pandas aligns two of a kind axis by axis, and a series with a table's rows or columns."""
    is_alike = len(first) == len(second)
    pairs = zip(first, second, strict=True) if is_alike else itertools.product(first, second)
    return any(len(a) == len(b) and not a.equals(b) and a.isin(b).any() for a, b in pairs)


def warn_if_changed(trace: Any) -> None:
    """Warns of a constant value, a frozen random draw, or narrowed data.

    The last two take further traces, so a function that has passed is not checked again.
    """
    jaxpr = trace.closed.jaxpr
    name = trace.role.name
    staged = trace.values.staged
    reached = jaxprs.reached_from(jaxpr, jaxpr.invars[-1:])
    n_values = len(jax.tree.leaves(trace.shapes._replace(aux=None)))
    values = [atom for atom in jaxpr.outvars[:n_values] if atom.aval.size]
    if values and not any(type(atom) is not Literal and atom in reached for atom in values):
        checks.warn(
            f"The value of {name} does not depend on x. If it catches exceptions, it may have "
            "swallowed the one that says JAX cannot trace it: wrap it in jaxpso.on_host."
        )
        return
    passed = _passed.setdefault(staged.program, {})
    code = _code_of(trace.fun)
    data = _checksum(staged.inputs[: len(staged.inputs) - len(trace.operands)])
    if code not in passed and _draws(trace):
        checks.warn(
            f"{name} gives another program each time it is traced. If it draws from NumPy or "
            "`random`, one draw is frozen for the whole run: take a JAX key with "
            "jaxpso.stochastic, or use jaxpso.on_host(fun, noisy=True)."
        )
    elif passed.get(code) == data or not _narrows(trace):
        passed[code] = data


def _draws(trace: Any) -> bool:
    before = _generators()
    again = trace.traced(trace.layout, trace.fixed).closed
    first, second = (_checksum(list(_constants(closed))) for closed in (trace.closed, again))
    return first != second or before != _generators()


def _narrows(trace: Any) -> bool:
    """Traces in float64, since the constants of a float32 trace have already been rounded."""
    if jax.config.read("jax_enable_x64"):
        return False
    layout = trace.layout
    suspects = list[Any]()
    wide = dataclasses.replace(layout, dtypes=(np.dtype(float),) * len(layout.dtypes))
    with jax.enable_x64(True), contextlib.suppress(Exception), jax_kept_quiet():
        constants = list(_constants(trace.traced(wide, trace.fixed).closed))
        suspects += [array for array in constants if array.ndim]
        suspects += _lost_scalars(constants, list(_constants(trace.closed)))
    return warn_of_narrowing(f"The data that {trace.role.name} reads", suspects)


@contextlib.contextmanager
def jax_kept_quiet() -> Iterator[None]:
    """Ignores JAX's warnings in this thread, during a float64 trace that the user did not ask for.

    `catch_warnings` would undo what other threads do to the filters meanwhile. This adds one
    filter, and removes only that one.
    """
    thread = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() == thread

    category: Any = InThisThread("InThisThread", (Warning,), {})
    warnings.filterwarnings("ignore", category=category, module=r"jax\.")
    try:
        yield
    finally:
        for entry in [entry for entry in warnings.filters if entry[2] is category]:
            with contextlib.suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]


def _lost_scalars(wide: list[np.ndarray], narrow: list[np.ndarray]) -> list[float]:
    """The scalars of a float64 trace that have become zero or infinite in the float32 one.

    An extreme that was picked to suit the dtype, as from `jnp.finfo`, becomes neither.
    """
    before, after = (
        np.abs([float(value) for value in constants if not value.ndim and value.dtype.kind == "f"])
        for constants in (wide, narrow)
    )
    most = float(_FLOAT32.max)
    least = float(_FLOAT32.tiny)
    overflow = (after > most).sum() > np.isinf(before).sum()
    vanish = (after < least).sum() > (before <= _FLOAT64.smallest_subnormal).sum()
    return list(before[(overflow & (before > most)) | (vanish & (before < least))])


def _constants(closed: Any) -> Iterator[np.ndarray]:
    """The NumPy constants. JAX's own functions are skipped: their formulas depend on the dtype."""
    jaxpr, consts = jaxprs.opened(closed)
    literals = [atom.val for eqn in jaxpr.eqns for atom in eqn.invars if type(atom) is Literal]
    yield from (np.asarray(v) for v in (*literals, *consts) if not isinstance(v, jax.Array))
    for eqn in jaxpr.eqns:
        whole = [value for value in eqn.params.values() if hasattr(value, "consts")]
        for inner in whole or jaxprs_in_params(eqn.params):
            source = jaxprs.opened(inner)[0].debug_info.func_filename or ""
            if eqn.primitive.name != "jit" or not source.startswith(_JAX_FOLDER):
                yield from _constants(inner)


def _code_of(fun: Any) -> Hashable:
    """What stays the same for every closure that one piece of source makes."""
    for wrapped in ("__wrapped__", "func", "fun"):
        inner = getattr(fun, wrapped, None)
        if callable(inner) and not hasattr(fun, "__code__"):
            return _code_of(inner)
    return fun.__code__ if hasattr(fun, "__code__") else fun.__class__


def _checksum(data: list[Any]) -> int:
    """Of the NumPy arrays, or of a sample of each large one."""
    arrays = (a.reshape(-1) for a in data if isinstance(a, np.ndarray))
    return zlib.crc32(b"".join(a[:: 1 + a.size // _SAMPLE].tobytes() for a in arrays))


def _generators() -> Hashable:
    state: Any = np.random.get_state(legacy=False)["state"]
    return random.getstate(), tuple(np.asarray(part).tobytes() for part in state.values())
