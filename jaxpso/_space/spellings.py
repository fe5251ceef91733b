"""Reads bounds and guesses as people write them, into arrays of one shared structure."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.trees import PyTree, is_traced
from jaxpso._space.layout import Layout, is_float_array, is_one_array, leaf_name, number_shape

_BOTH_SPELLINGS = (
    "Write either minimize(fun, lower, upper), with two arguments, or "
    "minimize(fun, [(low, high), ...]), with one pair for each coordinate."
)
_WHEN_MISSING = {"lower": -np.inf, "upper": np.inf, "x0": np.nan, "spread": np.nan}


class NoStartError(ValueError):
    """Without x0, nothing says where to begin."""


class Bounds(NamedTuple):
    """The arguments that describe a candidate. Each is None, a number, an array or a pytree."""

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
    if hasattr(bounds, "columns") and np.shape(bounds)[1:] == (2,):  # a table
        bounds = np.asarray(bounds)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # `Bounds` stores a scalar as an array of length one.
        sides = bounds.lb, bounds.ub
        if space.x0 is not None and np.size(bounds.lb) == 1:
            sides = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
        return space._replace(lower=sides[0], upper=sides[1])
    if getattr(bounds, "ndim", None) == 2 and bounds.shape[1] == 2 and bounds.dtype != object:
        return space._replace(lower=bounds[:, 0], upper=bounds[:, 1])

    if isinstance(bounds, zip | map) or (isinstance(bounds, np.ndarray) and bounds.ndim > 0):
        bounds = list(bounds)
    rows = bounds if isinstance(bounds, list | tuple) else ()
    if rows and all(np.ndim(row) == 1 and len(row) == 2 for row in map(_as_objects, rows)):
        if _could_be_two_vectors(rows):
            raise ValueError(
                f"The bounds {bounds!r} could be two pairs, or lower and upper. {_BOTH_SPELLINGS}"
            )
        return space._replace(lower=[row[0] for row in rows], upper=[row[1] for row in rows])
    if space.x0 is None or (isinstance(bounds, tuple) and len(bounds) == 2):
        raise ValueError(f"upper is missing, and {bounds!r} is no list of pairs. {_BOTH_SPELLINGS}")
    return space


def _as_objects(row: Any) -> Any:
    """Something `np.ndim` can read, even if `row` holds tracers."""
    shape = number_shape(row)
    return row if hasattr(row, "ndim") else np.empty(shape or ())


def _could_be_two_vectors(rows: Any) -> bool:
    if len(rows) != 2 or any(isinstance(row, tuple) for row in rows):
        return False
    if any(hasattr(row, "ndim") for row in rows):
        return True
    plain = not is_traced(rows) and None not in (*rows[0], *rows[1])
    return isinstance(rows, tuple) and plain and bool(np.less(*rows).all())


def aligned(space: Bounds, dtype: Any, structure: Any) -> tuple[Layout, list[Bounds]]:
    """The layout of a candidate, and for each of its leaves the arguments as flat arrays.

    Arrays are float64 unless traced, and an argument that was not given stays None.
    """
    given = {name: value for name, value in space._asdict().items() if value is not None}
    if not given.keys() & {"lower", "upper", "x0"}:
        raise NoStartError("Nothing says where to search: give lower and upper, or x0.")
    if structure is None:
        named = [given[name] for name in ("x0", "lower", "upper") if name in given]
        structures = [jax.tree.structure(tree, is_leaf=is_one_array) for tree in named]
        structure = structures[0]
        if jax.tree_util.treedef_is_leaf(structure):
            structure = max(structures, key=lambda candidate: candidate.num_nodes)
    spread_out = {name: for_each_leaf(name, value, structure) for name, value in given.items()}

    shapes, dtypes, leaves = [], [], []
    for leaf in range(structure.num_leaves):
        written = {name: values[leaf] for name, values in spread_out.items()}
        arrays = {name: _as_array(name, value) for name, value in written.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            listed = ", ".join(f"{name} has shape {a.shape}" for name, a in arrays.items())
            raise ValueError(
                f"The shapes for {leaf_name(structure, leaf)} do not broadcast: {listed}."
            ) from None
        shapes.append(shape)
        dtypes.append(np.dtype(dtype or _leaf_dtype(written)))
        leaves.append(Bounds(**{name: _flat(array, shape) for name, array in arrays.items()}))
    layout = Layout(structure, tuple(shapes), tuple(dtypes))
    if layout.n_dims == 0:
        raise ValueError("x is empty: there is no coordinate to search.")
    return layout, leaves


def for_each_leaf(name: str, value: PyTree, structure: Any) -> list[Any]:
    """Repeats each part of `value` for all the leaves of `structure` that lie under it."""
    if jax.tree_util.treedef_is_leaf(structure):
        return [value]
    skeleton = structure.unflatten([0] * structure.num_leaves)

    def walk(part: Any, subtree: PyTree) -> list[Any]:
        children, node = _one_level(subtree)
        parts, own_node = _one_level(part)
        if jax.tree_util.treedef_is_leaf(node) or jax.tree_util.treedef_is_leaf(own_node):
            return [part] * len(jax.tree.leaves(subtree))
        sequences = type(part) in (list, tuple) and type(subtree) in (list, tuple)
        if node == own_node or (sequences and len(parts) == len(children)):
            return [leaf for pair in zip(parts, children, strict=True) for leaf in walk(*pair)]
        if is_one_array(part):
            return [part] * len(jax.tree.leaves(subtree))
        raise ValueError(f"{name} has the structure {own_node} where x has {node}.")

    return walk(value, skeleton)


def _one_level(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def _as_array(name: str, value: Any) -> Any:
    missing = _WHEN_MISSING.get(name, False)

    def filled(part: Any) -> Any:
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


def _leaf_dtype(written: dict[str, Any]) -> Any:
    """The dtype of `x0` if it has one, else that of the bounds, else JAX's default."""
    for names in (["x0"], ["lower", "upper"]):
        own = [written[name].dtype for name in names if is_float_array(written.get(name))]
        if own:
            return jax.dtypes.canonicalize_dtype(functools.reduce(jnp.promote_types, own))
    return jax.dtypes.canonicalize_dtype(float)


def _flat(array: Any, shape: tuple[int, ...]) -> Any:
    if array.shape != shape:
        array = (jnp if is_traced(array) else np).broadcast_to(array, shape)
    return array.reshape(-1)
