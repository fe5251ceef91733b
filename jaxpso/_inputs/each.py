"""The data that differs between the problems of one call: leaves with a row for each problem.

`jaxpso.each` wraps an array in an `Each`, which JAX treats as one leaf. The functions here check
that all such leaves agree, take the rows of some problems, and map a function over the problems.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath

from jaxpso._inputs import checks
from jaxpso._jax.trees import EitherArray, PyTree, is_traced, over_rows

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
# Problems are chosen by their numbers, as the rows of an array are.
ProblemIndex = int | np.integer | slice | list[int] | EitherArray

_PIECE_BYTES = 2**22  # Larger pieces take fewer calls, and more memory.
_BYTES_OF_A_VALUE = 8  # A piece is sized as if it held float64.
_ADVICE = (
    "To pair them by label, align them first. To pair them by position, pass their to_numpy()."
)


@dataclasses.dataclass(frozen=True)
class Axis:
    """An axis of an `Each`, with the name and the labels that pandas or xarray gave it."""

    size: int
    name: Hashable = None
    labels: "pd.Index | None" = dataclasses.field(default=None, hash=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Axis) or (self.size, self.name) != (other.size, other.name):
            return False
        return other.labels is None if self.labels is None else self.labels.equals(other.labels)


class Each:
    """A leaf with a row for each problem. `shape` and `dtype` are those of one row.

    The problems of several `axes` are numbered through, the last axis fastest.
    """

    inner_axes: tuple[Axis, ...] = ()  # These are the axes of one row, if it came with labels.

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

    def take(self, problems: ProblemIndex) -> Any:
        """Returns the rows of these problems. The others are not read, and may stay on disk."""
        return self.rows[problems]

    def pieces(self) -> Iterator[slice]:
        """Returns slices that cover all the problems, a few megabytes at a time."""
        count = max(_PIECE_BYTES // (_BYTES_OF_A_VALUE * max(math.prod(self.shape), 1)), 1)
        return (slice(first, first + count) for first in range(0, max(self.n_rows, 1), count))


class LazyEach(Each):
    """An `Each` whose rows are read from disk, or computed, only when they are taken.

    `read` returns the rows for an array of problems. Asking for `rows` loads them all.
    """

    def __init__(self, read: Callable[[np.ndarray], EitherArray], axes: tuple[Axis, ...]) -> None:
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
    """An `Each` whose rows had different `shapes`, and were padded with gaps.

    Only `curve_fit` accepts one, since it can leave the gaps out.
    """

    def __init__(self, rows: EitherArray, shapes: np.ndarray) -> None:
        super().__init__(rows)
        self.shapes = shapes


def problem_axes(**arguments: PyTree) -> tuple[Axis, ...] | None:
    """Returns the axes that count the problems, or None if the arguments have no `Each`.

    It raises unless every `Each` has the same ones. The keywords name the arguments in that error.
    """
    marked = {
        name + jax.tree_util.keystr(path): leaf
        for name, argument in arguments.items()
        for path, leaf in (() if argument is None else _leaves(argument))
        if isinstance(leaf, Each)
    }
    if not marked:
        return None
    # Compare with the one that has the most names and labels.
    first = max(marked, key=lambda name: _n_names_and_labels(marked[name].axes))
    for name, leaf in marked.items():
        _require_same_axes(first, marked[first], name, leaf)
    return marked[first].axes


def _n_names_and_labels(axes: tuple[Axis, ...]) -> int:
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
        shown, other_shown = (names, other_names) if is_reordered else (sizes, other_sizes)
        raise ValueError(
            f"Every each needs the same axes of problems, but {name} has {tuple(shown)} and "
            f"{other_name} has {tuple(other_shown)}. Choose them with each(..., axes=...)."
        )
    for axis, other_axis in zip(leaf.axes, other.axes, strict=True):
        if is_reordering(axis.labels, other_axis.labels):
            raise ValueError(
                f"The rows of {name} and {other_name} have the same labels in another order. "
                f"{_ADVICE}"
            )


def labelled_axes(value: Any) -> tuple[Axis, ...]:
    """Returns the axes of a pandas or xarray object, or of one row of an `Each`, or else none."""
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
        dims, other_dims = ([a.name for a in one if a.name is not None] for one in (axes, others))
        if [d for d in dims if d in other_dims] != [d for d in other_dims if d in dims]:
            raise ValueError(
                f"{name} has the dimensions {dims}, but {other_name} has {other_dims}. {_ADVICE}"
            )
        for axis, other in itertools.product(axes, others):
            may_be_paired = axis.name == other.name or None in (axis.name, other.name)
            if may_be_paired and is_reordering(axis.labels, other.labels):
                raise ValueError(
                    f"{name} and {other_name} have the same labels in another order. {_ADVICE}"
                )


def is_reordering(labels: "pd.Index | None", others: "pd.Index | None") -> bool:
    """Returns whether two pandas indexes hold the same labels in another order."""
    if labels is None or others is None or len(labels) != len(others):
        return False
    return not labels.equals(others) and bool(labels.isin(others).all())


def refuse_ragged(**arguments: PyTree) -> None:
    """Raises if any argument holds an `Each` whose rows differ in shape."""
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
    """Raises if any argument holds an `Each`. `owner` names the function that takes none."""
    for name, argument in arguments.items():
        if has_each(argument):
            raise TypeError(
                f"{owner} takes no each in {name}. It goes in the args, lower, upper, x0, start "
                "or target of minimize, maximize and the fits; elsewhere, use jax.vmap."
            )


def _leaves(tree: PyTree) -> list[tuple[KeyPath, object]]:
    """Returns the leaves with their paths. The bounds of a `Real` or its like count as leaves."""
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


def map_each(function: Callable[[Each], object], tree: PyTree) -> PyTree:
    """Returns `tree` with `function` applied to its `Each` leaves, and the others as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, Each) else leaf, tree)


def of_problems(tree: PyTree, problems: ProblemIndex) -> PyTree:
    """Replaces each `Each` in `tree` by its row for one problem, or by its rows for several."""
    return map_each(lambda leaf: leaf.take(problems), tree)


def rows_of(value: object) -> Any:
    """Returns all the rows of an `Each`, or any other value unchanged."""
    return value.rows if isinstance(value, Each) else value


def first_rows(value: object, count: int) -> Any:
    """Returns the first rows of an `Each`, or any other value unchanged."""
    return value.take(slice(count)) if isinstance(value, Each) else value


def lazily(function: Callable[..., Any], *values: object) -> Any:
    """Returns `function(*values)`, as an `Each` if any value is one.

    Its rows are then computed only as they are taken, unless some value is traced. `function` gets
    the rows of an `Each` with their leading axis, and the other values as they are.
    """
    marked = [value for value in values if isinstance(value, Each)]
    if not marked:
        return function(*values)
    if is_traced([rows_of(value) for value in values if not isinstance(value, LazyEach)]):
        return Each(function(*map(rows_of, values)), marked[0].axes)

    def read(problems: np.ndarray) -> EitherArray:
        rows = as_slice(problems)
        return function(*(v.take(rows) if isinstance(v, Each) else v for v in values))

    return LazyEach(read, marked[0].axes)


def as_slice(problems: np.ndarray) -> slice | np.ndarray:
    """Turns consecutive problems into a slice, which copies nothing. Others stay as they are."""
    is_consecutive = len(problems) and (np.diff(problems) == 1).all()
    return slice(problems[0], problems[-1] + 1) if is_consecutive else problems


def apply(function: Callable[..., object], value: object) -> Any:
    """Applies an elementwise `function` to an array, or to all the rows of an `Each` at once."""
    return Each(function(value.rows)) if isinstance(value, Each) else function(value)


def vmap(function: Callable[..., T], tree: PyTree, axis: int = 0) -> Callable[..., T]:
    """Maps `function(tree, *inputs)` over the rows of each `Each` in `tree`.

    The inputs and the outputs have the problems on `axis`.
    """
    leaves, structure = jax.tree.flatten(tree)

    def of_one(rows: list[jax.Array], inputs: tuple[object, ...]) -> T:
        rest = iter(rows)
        of_problem = [next(rest) if isinstance(leaf, Each) else leaf for leaf in leaves]
        return function(structure.unflatten(of_problem), *inputs)

    rows = [jax.numpy.asarray(leaf.rows) for leaf in leaves if isinstance(leaf, Each)]
    return lambda *inputs: jax.vmap(of_one, (0, axis), axis)(rows, inputs)


def is_wide(data: EitherArray | Each, dtype: np.dtype | None = None) -> bool:
    """Returns whether float32 cannot hold every value of the dtype of `data`, or of `dtype`.

    The int32 of a JAX array is not the user's choice, and so does not count.
    """
    dtype = data.dtype if dtype is None else dtype
    if getattr(dtype, "kind", "") not in tuple("fciu") or np.can_cast(dtype, np.complex64):
        return False
    return dtype.itemsize > 4 or not isinstance(first_rows(data, 1), jax.Array)


def mark_columns(tree: object) -> Any:
    """Wraps each leaf of three or more axes in an `Each`.

    The leaves are arrays of columns, as in a `Box`. A further leading axis counts the problems.
    """
    if all(leaf.ndim <= 2 for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: Each(leaf) if leaf.ndim > 2 else leaf, tree)


def over_tile(function: Callable[..., T], tree: PyTree) -> Callable[..., T]:
    """Maps `function(tree, *inputs)` over the rows of a tile, as `vmap` above does.

    It needs at least one input. A tile of a single row is passed without mapping.
    """
    leaves, structure = jax.tree.flatten(tree)
    axes = [0 if isinstance(leaf, Each) else None for leaf in leaves]

    def of_one(leaves: list[object], *inputs: object) -> T:
        return function(structure.unflatten(leaves), *inputs)

    def of_tile(*inputs: object) -> T:
        return over_rows(of_one, (axes, *[0] * len(inputs)))(list(map(rows_of, leaves)), *inputs)

    return of_tile
