"""Reads bounds and guesses as people write them, into arrays of one shared structure.

`with_both_bounds` splits a list of pairs into lower and upper. `aligned` then finds the structure
of x, and broadcasts every argument to a flat array for each leaf.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced
from jaxpso._space.held import (
    is_float_array,
    is_one_array,
    leaves_of_guess,
    number_shape,
    one_level,
)
from jaxpso._space.layout import Held, Layout, leaf_names

_BOTH_SPELLINGS = (
    "Write either minimize(fun, lower, upper), with two arguments, or "
    "minimize(fun, [(low, high), ...]), with one pair for each coordinate."
)
# These values stand for a None inside an argument. In `integrality` it stands for False.
_WHEN_MISSING = {"lower": -np.inf, "upper": np.inf, "x0": np.nan, "spread": np.nan}


class NoStartError(ValueError):
    """The bounds do not say where to begin, and there is no x0. A guess in `start` may stand in."""


class Bounds(NamedTuple):
    """The arguments that describe x. Each is None, a number, an array or a pytree.

    `read_space` takes them as the user wrote them, with a space in the place of `lower`.
    `flattened` returns those of one leaf as flat arrays.
    """

    lower: Any = None
    upper: Any = None
    x0: Any = None
    spread: Any = None
    integrality: Any = None


def with_both_bounds(space: Bounds) -> Bounds:
    """Splits SciPy's one-argument forms into `lower` and `upper`."""
    bounds = space.lower
    if bounds is None or space.upper is not None:
        return space
    # Each problem may have its own list of pairs.
    if isinstance(bounds, Each) and bounds.shape[1:] == (2,):
        return space._replace(lower=Each(bounds.rows[..., 0]), upper=Each(bounds.rows[..., 1]))
    # A table has the lower and the upper bounds as its two columns.
    if hasattr(bounds, "columns") and np.shape(bounds)[1:] == (2,):
        bounds = np.asarray(bounds)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy's `Bounds` stores a scalar as an array of length one.
        sides = bounds.lb, bounds.ub
        if space.x0 is not None and np.size(bounds.lb) == 1:
            sides = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
        return space._replace(lower=sides[0], upper=sides[1])
    if getattr(bounds, "ndim", None) == 2 and bounds.shape[1] == 2 and bounds.dtype != object:
        return space._replace(lower=bounds[:, 0], upper=bounds[:, 1])

    if isinstance(bounds, zip | map) or (isinstance(bounds, np.ndarray) and bounds.ndim > 0):
        bounds = list(bounds)
    rows = bounds if isinstance(bounds, list | tuple) else ()
    if rows and all(np.ndim(row) == 1 and len(row) == 2 for row in map(_with_ndim, rows)):
        if _could_be_two_vectors(rows):
            raise ValueError(
                f"The bounds {bounds!r} could be two pairs, or lower and upper. {_BOTH_SPELLINGS}"
            )
        return space._replace(lower=[row[0] for row in rows], upper=[row[1] for row in rows])
    if space.x0 is None or (isinstance(bounds, tuple) and len(bounds) == 2):
        raise ValueError(f"upper is missing, and {bounds!r} is no list of pairs. {_BOTH_SPELLINGS}")
    return space


def _with_ndim(row: Any) -> Any:
    """Returns a stand-in for `row` that `np.ndim` can read, even if `row` holds tracers."""
    shape = number_shape(row)
    return row if hasattr(row, "ndim") else np.empty(shape or ())


def _could_be_two_vectors(rows: Any) -> bool:
    """Returns whether two rows of two numbers could as well be (lower, upper) as two pairs.

    A row that is a tuple is taken for a pair, and arrays could be either. Two lists could be either
    if they stand in a tuple, and the first lies below the second.
    """
    if len(rows) != 2 or any(isinstance(row, tuple) for row in rows):
        return False
    if any(hasattr(row, "ndim") for row in rows):
        return True
    plain = not is_traced(rows) and None not in (*rows[0], *rows[1])
    return isinstance(rows, tuple) and plain and bool(np.less(*rows).all())


def aligned(
    space: Bounds, dtype: DTypeLike | None, joins_lists: bool = True
) -> tuple[Layout, list[Bounds]]:
    """Returns the layout of x, and for each searched leaf its arguments as flat arrays.

    `dtype`, if given, is that of every leaf. With `joins_lists`, a list of numbers in x0 is one
    leaf.
    """
    given = {name: value for name, value in space._asdict().items() if value is not None}
    if not given.keys() & {"lower", "upper", "x0"}:
        raise NoStartError("Nothing says where to search: give lower and upper, or x0.")
    structure, kinds = _structure_of(given, joins_lists)
    spread_out = {name: for_each_leaf(name, value, structure) for name, value in given.items()}

    shapes = []
    dtypes = []
    held = []
    leaves = []
    for place, kind in enumerate(kinds):
        written = {name: values[place] for name, values in spread_out.items()}
        flags = written.get("integrality")
        if kind == "held" or (kind == "boolean" and not (is_traced(flags) or np.any(flags))):
            if isinstance(written["x0"], Each):
                raise TypeError(
                    f"{leaf_names(structure)[place]} is not searched, and so is the same for all "
                    "problems. Pass it in args, or leave each off it."
                )
            held.append(Held.of(place, written["x0"]))
            continue
        filled = {n: _WHEN_MISSING.get(n, False) if v is None else v for n, v in written.items()}
        shape, flat = flattened(Bounds(**filled), functools.partial(_leaf_name, structure, place))
        shapes.append(shape)
        dtypes.append(np.dtype(dtype or _leaf_dtype(written)))
        leaves.append(flat)
    layout = Layout(structure, tuple(shapes), tuple(dtypes), tuple(held))
    if layout.n_dims == 0 and held:
        raise ValueError(
            "x0 must hold real numbers to search, but all of it is held. Booleans are searched "
            "only where integrality is true."
        )
    if layout.n_dims == 0:
        raise ValueError("x is empty: there is no coordinate to search.")
    return layout, leaves


def _structure_of(given: Mapping[str, object], joins_lists: bool) -> tuple[PyTreeDef, list[str]]:
    """Returns the structure of x, and the kind of each leaf as `leaves_of_guess` gives it.

    The structure is that of x0. If x0 is missing or a single leaf, it comes from the bounds.
    """
    sides = [jax.tree.structure(given[n], is_one_array) for n in ("lower", "upper") if n in given]
    if "x0" in given:
        structure, kinds = leaves_of_guess(given["x0"], joins_lists)
        if structure.num_nodes > 1 or all(side.num_nodes == 1 for side in sides):
            return structure, kinds
    structure = max(sides, key=lambda side: side.num_nodes)
    structure = sides[0] if "x0" not in given and sides[0].num_nodes > 1 else structure
    return structure, ["searched"] * structure.num_leaves


def flattened(written: Bounds, name: str | Callable[[], str]) -> tuple[tuple[int, ...], Bounds]:
    """Returns the shape of one leaf, and its arguments as vectors, or as a row for each problem.

    Arrays are float64 unless traced, and an argument that was not given stays None. `name` is the
    leaf's name for an error message, or a function that computes it.
    """
    arrays = {
        argument: each.apply(functools.partial(_as_array, argument), value)
        for argument, value in written._asdict().items()
        if value is not None
    }
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        listed = ", ".join(f"{argument} has shape {a.shape}" for argument, a in arrays.items())
        name = name if isinstance(name, str) else name()
        raise ValueError(f"The shapes for {name} do not broadcast: {listed}.") from None
    return shape, Bounds(**{argument: _flat(array, shape) for argument, array in arrays.items()})


def for_each_leaf(name: str, value: PyTree, structure: PyTreeDef) -> list[Any]:
    """Repeats each part of `value` for all the leaves of `structure` that lie under it."""
    if jax.tree_util.treedef_is_leaf(structure):
        return [value]
    skeleton = structure.unflatten([0] * structure.num_leaves)

    def walk(part: object, subtree: PyTree) -> list[object]:
        children, node = one_level(subtree)
        parts, node_of_part = one_level(part)
        if jax.tree_util.treedef_is_leaf(node) or jax.tree_util.treedef_is_leaf(node_of_part):
            return [part] * len(jax.tree.leaves(subtree))
        sequences = type(part) in (list, tuple) and type(subtree) in (list, tuple)
        if node == node_of_part or (sequences and len(parts) == len(children)):
            return [leaf for pair in zip(parts, children, strict=True) for leaf in walk(*pair)]
        if is_one_array(part):
            return [part] * len(jax.tree.leaves(subtree))
        raise ValueError(f"{name} has the structure {node_of_part} where x has {node}.")

    return walk(value, skeleton)


def _as_array(name: str, value: Any) -> EitherArray:
    """Converts the argument `name` to floats, with `_WHEN_MISSING` for None and masked entries."""
    missing = _WHEN_MISSING.get(name, False)

    def filled(part: Any) -> object:
        if type(part) in (list, tuple):
            return [filled(item) for item in part]
        return missing if part is None else part

    value = filled(value)
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), missing)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "USc":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, shaped like x; got {value!r}.") from None


def _leaf_name(structure: PyTreeDef, place: int) -> str:
    return leaf_names(structure)[place]


def _leaf_dtype(written: dict[str, Any]) -> DTypeLike:
    """Returns the dtype of `x0` if it has one, else that of the bounds, else JAX's default."""
    for names in (["x0"], ["lower", "upper"]):
        dtypes = [written[name].dtype for name in names if is_float_array(written.get(name))]
        if dtypes:
            return jax.dtypes.canonicalize_dtype(functools.reduce(jnp.promote_types, dtypes))
    return jax.dtypes.canonicalize_dtype(float)


def _flat(array: EitherArray | Each, shape: tuple[int, ...]) -> EitherArray:
    """Broadcasts `array` to `shape` and flattens it. An `Each` keeps its axis for the problems."""
    rows: tuple[int, ...] = ()
    if isinstance(array, Each):
        rows = array.rows.shape[:1]
        array = array.rows.reshape(rows + (1,) * (len(shape) - len(array.shape)) + array.shape)
    if array.shape != rows + shape:
        array = array_module(array).broadcast_to(array, rows + shape)
    return array.reshape(*rows, math.prod(shape))
