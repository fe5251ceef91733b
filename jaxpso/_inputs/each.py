"""What differs between the problems of one call: leaves with a row for each problem."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import PyTree, is_traced, over_rows

_PIECE_BYTES = 2**22
ALIGN = "To pair them by label, align them first. To pair them by position, pass their to_numpy()."


@dataclasses.dataclass(frozen=True)
class Axis:
    """An axis that counts problems, with what pandas or xarray knew of it."""

    size: int
    name: Hashable = None
    labels: Any = dataclasses.field(default=None, hash=False)  # a pandas index

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Axis) or (self.size, self.name) != (other.size, other.name):
            return False
        return other.labels is None if self.labels is None else self.labels.equals(other.labels)


class Each:
    """A leaf with a row for each problem. `shape` and `dtype` are those of one row.

    The problems of several `axes` are numbered through, the last axis fastest.
    """

    inner_axes: tuple[Axis, ...] = ()  # those of one row, if it came with labels

    def __init__(self, rows: Any, axes: tuple[Axis, ...] | None = None) -> None:
        self.rows = rows
        self.shape = rows.shape[1:]
        self.dtype = rows.dtype
        self.axes = axes or (Axis(rows.shape[0]),)

    def __repr__(self) -> str:
        return f"each({self.n_rows} rows of shape {self.shape})"

    @property
    def n_rows(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def take(self, problems: Any) -> Any:
        """Reads only these rows, so that the others may stay on disk."""
        return self.rows[problems]

    def pieces(self) -> Iterator[slice]:
        """All the problems, a few megabytes at a time."""
        count = max(_PIECE_BYTES // (8 * max(math.prod(self.shape), 1)), 1)
        return (slice(first, first + count) for first in range(0, max(self.n_rows, 1), count))


class LazyEach(Each):
    """Its rows are read or computed when they are taken. Asking for `rows` loads them all."""

    def __init__(self, read: Callable[[np.ndarray], Any], axes: tuple[Axis, ...]) -> None:
        self.read = read
        self.axes = axes
        first = self.take(slice(1))
        self.shape = first.shape[1:]
        self.dtype = first.dtype

    @functools.cached_property
    def rows(self) -> Any:  # type: ignore[override]
        return self.take(slice(None))

    def take(self, problems: Any) -> Any:
        if isinstance(problems, slice):
            return self.read(np.arange(*problems.indices(self.n_rows)))
        return self.read(np.asarray(problems)) if np.ndim(problems) else self.take([problems])[0]


class RaggedEach(Each):
    """Rows of different `shapes`, padded with gaps. Only `curve_fit` can leave those out."""

    def __init__(self, rows: Any, shapes: np.ndarray) -> None:
        super().__init__(rows)
        self.shapes = shapes


def problem_axes(**arguments: PyTree) -> tuple[Axis, ...] | None:
    """Those of every `each` in the named arguments; None if there is no `each`."""
    marked = {
        name + jax.tree_util.keystr(path): leaf
        for name, argument in arguments.items()
        for path, leaf in (() if argument is None else _leaves(argument))
        if isinstance(leaf, Each)
    }
    if not marked:
        return None
    # Compare with the one that has the most names and labels.
    first = max(marked, key=lambda name: _n_known(marked[name].axes))
    for name, leaf in marked.items():
        _require_same_axes(first, marked[first], name, leaf)
    return marked[first].axes


def _n_known(axes: tuple[Axis, ...]) -> int:
    return sum((axis.name is not None) + (axis.labels is not None) for axis in axes)


def _require_same_axes(name: str, leaf: Each, other_name: str, other: Each) -> None:
    if len(leaf.axes) == len(other.axes) == 1 and leaf.n_rows != other.n_rows:
        short = name if leaf.n_rows < other.n_rows else other_name
        raise ValueError(
            f"Every each needs as many rows, but {name} has {leaf.n_rows} and {other_name} has "
            f"{other.n_rows}: row {min(leaf.n_rows, other.n_rows)} is missing from {short}."
        )
    sizes, other_sizes = ([axis.size for axis in one.axes] for one in (leaf, other))
    names, other_names = ([axis.name for axis in one.axes] for one in (leaf, other))
    is_reordered = None not in names and names != other_names and set(names) == set(other_names)
    if sizes != other_sizes or is_reordered:
        own, others = (names, other_names) if is_reordered else (sizes, other_sizes)
        raise ValueError(
            f"Every each needs the same axes of problems, but {name} has {tuple(own)} and "
            f"{other_name} has {tuple(others)}. Choose them with each(..., axes=...)."
        )
    for axis, other_axis in zip(leaf.axes, other.axes, strict=True):
        if is_reordering(axis.labels, other_axis.labels):
            raise ValueError(
                f"The rows of {name} and {other_name} have the same labels in another order. "
                f"{ALIGN}"
            )


def labelled_axes(value: Any) -> tuple[Axis, ...]:
    """Of a pandas or xarray object, or of one row of an `Each`. Anything else has none."""
    if hasattr(value, "coords"):
        return tuple(Axis(value.sizes[name], name, value.indexes.get(name)) for name in value.dims)
    if checks.is_pandas(value):
        return tuple(Axis(len(labels), labels=labels) for labels in value.axes)
    return value.inner_axes if isinstance(value, Each) else ()


def require_aligned(**arguments: PyTree) -> None:
    """Raises if pairing values by their labels and by their positions would differ."""
    labelled = [
        (name + jax.tree_util.keystr(path), axes)
        for name, argument in arguments.items()
        for path, leaf in _leaves(argument)
        if (axes := labelled_axes(leaf))
    ]
    for (name, axes), (other_name, others) in itertools.combinations(labelled, 2):
        dims, other_dims = ([a.name for a in own if a.name is not None] for own in (axes, others))
        if [d for d in dims if d in other_dims] != [d for d in other_dims if d in dims]:
            raise ValueError(
                f"{name} has the dimensions {dims}, but {other_name} has {other_dims}. {ALIGN}"
            )
        for axis, other in itertools.product(axes, others):
            may_be_paired = axis.name == other.name or None in (axis.name, other.name)
            if may_be_paired and is_reordering(axis.labels, other.labels):
                raise ValueError(
                    f"{name} and {other_name} have the same labels in another order. {ALIGN}"
                )


def is_reordering(labels: Any, others: Any) -> bool:
    """Whether two pandas indexes hold the same labels in another order. Either may be None."""
    if labels is None or others is None or len(labels) != len(others):
        return False
    return not labels.equals(others) and bool(labels.isin(others).all())


def refuse_ragged(**arguments: PyTree) -> None:
    for argument in arguments.values():
        for _, leaf in () if argument is None else _leaves(argument):
            if isinstance(leaf, RaggedEach):
                shapes = list(map(tuple, leaf.shapes.tolist()))
                index = next(i for i, shape in enumerate(shapes) if shape != shapes[0])
                raise ValueError(
                    f"The rows of each must have one shape, but row 0 has {shapes[0]} and row "
                    f"{index} has {shapes[index]}. Pad them, and pass a mask beside them. Only the "
                    "data of curve_fit may differ in length."
                )


def refuse_each(owner: str, **arguments: PyTree) -> None:
    for name, argument in arguments.items():
        if has_each(argument):
            raise TypeError(
                f"{owner} takes no each in {name}. It goes in the args, lower, upper, x0, start "
                "or target of minimize, maximize and the fits; elsewhere, use jax.vmap."
            )


def _leaves(tree: PyTree) -> list[tuple[Any, Any]]:
    """The leaves with their paths. The bounds of a variable count as leaves."""
    try:
        leaves = jax.tree.leaves_with_path(tree)
    except (TypeError, ValueError):  # a dict whose keys have no order
        return []
    sides = (
        (path, vars(leaf).get(side))
        for path, leaf in leaves
        if hasattr(leaf, "log") and hasattr(leaf, "high")
        for side in ("low", "high")
    )
    return [*leaves, *sides]


def has_each(tree: PyTree) -> bool:
    return tree is not None and any(isinstance(leaf, Each) for _, leaf in _leaves(tree))


def map_each(function: Callable[[Each], Any], tree: PyTree) -> PyTree:
    """`tree` with `function` applied to its `Each` leaves, and the others as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Each) else leaf, tree)


def of_problems(tree: PyTree, problems: Any) -> PyTree:
    """`tree` for one problem, or with a leading axis for several."""
    return map_each(lambda leaf: leaf.take(problems), tree)


def rows_of(value: Any) -> Any:
    return value.rows if isinstance(value, Each) else value


def first_rows(value: Any, count: int) -> Any:
    """The first rows of an `Each`, or any other value unchanged."""
    return value.take(slice(count)) if isinstance(value, Each) else value


def lazily(function: Callable[..., Any], *values: Any) -> Any:
    """`function(*values)`, row by row as they are taken, if any value is an `Each`.

    It gets the rows of an `Each` with their leading axis, and the other values as they are.
    """
    marked = [value for value in values if isinstance(value, Each)]
    if not marked:
        return function(*values)
    if is_traced([rows_of(value) for value in values if not isinstance(value, LazyEach)]):
        return Each(function(*map(rows_of, values)), marked[0].axes)

    def read(problems: np.ndarray) -> Any:
        rows = as_slice(problems)
        return function(*(v.take(rows) if isinstance(v, Each) else v for v in values))

    return LazyEach(read, marked[0].axes)


def as_slice(problems: np.ndarray) -> Any:
    """A slice for consecutive problems, which copies nothing; else the same indices."""
    is_consecutive = len(problems) and (np.diff(problems) == 1).all()
    return slice(problems[0], problems[-1] + 1) if is_consecutive else problems


def apply(function: Callable[[Any], Any], value: Any) -> Any:
    """An elementwise `function` of an array, or of the rows of an `Each`."""
    return Each(function(value.rows)) if isinstance(value, Each) else function(value)


def vmap(function: Callable[..., Any], tree: PyTree, axis: int = 0) -> Callable[..., Any]:
    """Maps `function(tree, *inputs)` over the rows of each `Each` in `tree`.

    The inputs and the outputs have the problems on `axis`.
    """
    leaves, structure = jax.tree.flatten(tree)

    def of_one(rows: list[Any], inputs: tuple[Any, ...]) -> Any:
        rest = iter(rows)
        own = [next(rest) if isinstance(leaf, Each) else leaf for leaf in leaves]
        return function(structure.unflatten(own), *inputs)

    rows = [jax.numpy.asarray(leaf.rows) for leaf in leaves if isinstance(leaf, Each)]
    return lambda *inputs: jax.vmap(of_one, (0, axis), axis)(rows, inputs)


def is_wide(data: Any, dtype: Any = None) -> bool:
    """Whether float32 cannot hold every value of the type of this array or `Each`.

    The int32 of a JAX array is not the user's choice, and so does not count.
    """
    dtype = data.dtype if dtype is None else dtype
    if getattr(dtype, "kind", "") not in tuple("fciu") or np.can_cast(dtype, np.complex64):
        return False
    return dtype.itemsize > 4 or not isinstance(first_rows(data, 1), jax.Array)


def mark_columns(tree: Any) -> Any:
    """Columns that have a further leading axis differ between problems, and become an `Each`."""
    if all(leaf.ndim <= 2 for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: Each(leaf) if leaf.ndim > 2 else leaf, tree)


def over_tile(function: Callable[..., Any], tree: PyTree) -> Callable[..., Any]:
    """As `vmap`, for at least one input. A single row is passed without mapping."""
    leaves, structure = jax.tree.flatten(tree)
    axes = [0 if isinstance(leaf, Each) else None for leaf in leaves]

    def of_one(leaves: list[Any], *inputs: Any) -> Any:
        return function(structure.unflatten(leaves), *inputs)

    def of_tile(*inputs: Any) -> Any:
        return over_rows(of_one, (axes, *[0] * len(inputs)))(list(map(rows_of, leaves)), *inputs)

    return of_tile
