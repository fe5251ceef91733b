"""Checks points that the user supplies, as in `start` or `known`, and packs them as flat columns.

Throughout, `name` is the argument that the points came in, for the error messages.
"""

import itertools
import math
from collections.abc import Set
from typing import Any

import jax
import numpy as np

from jaxpso._flat.box import Box
from jaxpso._inputs.each import Each, has_each
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced
from jaxpso._space.cells import options_for
from jaxpso._space.columns import (
    ColumnTable,
    agrees_with_held,
    column_names,
    has_names_of,
    read_columns,
)
from jaxpso._space.encoding import encoded, is_nested, is_whole, option_of, walls
from jaxpso._space.layout import Layout
from jaxpso._space.spaces import Choice, Permutation, Subset, Variable

# The walls were rounded inwards, so a point on a wall may be one float beyond it. A point counts as
# inside if it is off by at most this many times the machine epsilon, relative to its size.
_EPSILONS_BEYOND_A_WALL = 2


def read_points(
    name: str, points: PyTree, layout: Layout, box: Box, count: int | None = None
) -> Any:
    """Returns `points` as flat columns, and raises if any is outside the space.

    `points` have a leading axis on every leaf, or are a list of candidates, or a data frame. If
    `count` is given, there must be that many. The result is shaped (dimensions, points), after an
    axis for the problems if they differ.
    """
    is_one_array = jax.tree_util.treedef_is_leaf(layout.structure)
    if hasattr(points, "columns") and (not is_one_array or has_names_of(layout, points)):
        leaves = read_columns(name, points, layout)
        return _checked_inside(name, _packed(name, leaves, layout, count), layout, box)
    try:
        columns = _packed(name, layout.searched(points), layout, count)
    except (TypeError, ValueError) as error:
        is_list = isinstance(points, list | tuple) and layout.structure.num_nodes > 1
        try:
            rows = [layout.searched(point) for point in points] if is_list else None
        except (TypeError, ValueError):
            rows = None
        if rows is None:
            if name in str(error):
                raise
            raise ValueError(f"{name} must have the structure of x, {layout.structure}.") from error
        leaves = [[row[leaf] for row in rows] for leaf in range(len(layout.places))]
        columns = _packed(name, leaves, layout, count)
    return _checked_inside(name, columns, layout, box)


def read_table(
    name: str, table: ColumnTable, layout: Layout, box: Box
) -> tuple[EitherArray, np.ndarray]:
    """Returns the rows of `table` that lie in the space, as flat columns, and a mask of those rows.

    Unlike `read_points`, it leaves out a point that is outside the bounds or is none of the
    options.
    """
    n_rows = len(table[next(iter(table.columns))])
    nothing = np.zeros((layout.n_dims, 0), layout.dtype)
    if not n_rows:
        return nothing, np.zeros(0, bool)
    leaves = read_columns(name, table, layout)
    is_kept = np.ones(n_rows, bool) & agrees_with_held(table, layout)
    for kind, leaf in zip(layout.kinds, leaves, strict=False):
        if isinstance(kind, Choice):
            is_option = np.array([bool(options_for(kind, value)) for value in leaf])
            # If no cell is an option, all are kept, so that `_packed` raises an error that says so.
            is_kept &= is_option | ~is_option.any()
    if not is_kept.any():
        return nothing, is_kept
    kept = [list(itertools.compress(leaf, is_kept)) for leaf in leaves]
    columns = box.wrap(_packed(name, kept, layout, None))
    is_outside = _is_outside(columns, _nearest(columns, box), layout, box)
    _refuse_empty_cells(name, columns, layout, rows=np.flatnonzero(is_kept))
    is_within = ~is_outside.any(0)
    is_kept[is_kept] = is_within
    return _checked_inside(name, columns[:, is_within], layout, box), is_kept


def as_numbers(name: str, leaves: list[Any], layout: Layout) -> list[Any]:
    """Returns the numbers that stand for `leaves`, which have a leading axis for the points.

    The variables inside the options of choices follow, as further leaves. A variable of an option
    that a point did not choose gets its lowest value.
    """
    numbers = [encoded(kind, leaf, name) for kind, leaf in zip(layout.kinds, leaves, strict=False)]
    _refuse_unclear_pairs(name, leaves, layout)
    for variable in layout.variables[len(leaves) :]:
        numbers.append(np.repeat(_lowest(variable, name)[None], len(numbers[0]), 0))

    def fill(leaf: int, row: int, value: object) -> None:
        choice = layout.variables[leaf]
        if isinstance(choice, Choice) and is_nested(choice):
            option, values = option_of(choice, value, name)
            for inner, part in zip(layout.leaves_of_option(leaf, option), values, strict=True):
                numbers[inner][row] = encoded(layout.variables[inner], [part], name)[0]
                fill(inner, row, part)

    for leaf, values in enumerate(leaves if layout.owners else ()):
        for row, value in enumerate(values):
            fill(leaf, row, value)
    return numbers


def _refuse_unclear_pairs(name: str, leaves: list[Any], layout: Layout) -> None:
    """Raises if the items of a subset are unsorted, and another leaf may have an entry for each.

    Sorting the items would part them from those entries.
    """
    for leaf, (kind, rows) in enumerate(zip(layout.kinds, leaves, strict=False)):
        if not isinstance(kind, Subset) or kind.k == 1 or is_traced(rows):
            continue
        partners = [
            other
            for other, shape in enumerate(layout.shapes)
            if kind.k in shape and not isinstance(layout.kinds[other], Subset)
        ]
        if partners and any(not isinstance(row, Set) and (np.diff(row) < 0).any() for row in rows):
            raise ValueError(
                f"{name} must list the items of {layout.name(leaf)} in rising order, since "
                f"{layout.name(partners[0])} may have an entry for each of them."
            )


def _lowest(variable: Variable, name: str) -> np.ndarray:
    """Returns the numbers that stand for the first value of `variable`."""
    low, _ = walls(variable, name)
    if isinstance(variable, Permutation | Subset):
        return np.arange(len(low), dtype=float)
    return np.asarray(np.ceil(low) if is_whole(variable) else low, float)


def _packed(name: str, leaves: list[Any], layout: Layout, count: int | None) -> EitherArray:
    """Encodes the searched `leaves`, checks their shapes, and joins them into flat columns."""
    if has_each(leaves):
        return _packed_for_each(name, leaves, layout)
    parts = []
    for leaf, shape in zip(as_numbers(name, leaves, layout), layout.shapes, strict=True):
        try:
            array = array_module(leaf).asarray(leaf).astype(layout.dtype)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must hold real numbers, got {leaf!r}.") from None
        array = array.reshape(0, *shape) if array.shape == (0,) else array
        count = len(array) if count is None and array.shape[1:] == shape and array.ndim else count
        if array.shape != (count, *shape):
            wanted = str(("n" if count is None else count, *shape)).replace("'", "")
            raise ValueError(
                f"{name} must have shape {wanted}, one row a point; got {array.shape}."
            )
        parts.append(array.reshape(len(array), math.prod(shape)))
    return array_module(parts).concatenate(parts, 1).T


def _packed_for_each(name: str, leaves: list[Any], layout: Layout) -> EitherArray:
    """Packs guesses that differ between problems, as (problems, dimensions, points).

    The guesses of all problems are read as one long list.
    """
    marked = next(leaf for leaf in leaves if isinstance(leaf, Each))
    if not marked.shape or len(marked.shape) <= len(layout.shapes[leaves.index(marked)]):
        raise ValueError(
            f"{name}=each(...) needs an axis for the problems, and then one for their guesses; got "
            f"shape {marked.rows.shape}. For one guess each, use x0=each(...)."
        )
    n_problems, count = marked.rows.shape[:2]
    xp = array_module([getattr(leaf, "rows", leaf) for leaf in leaves])
    rows = [
        leaf.rows if isinstance(leaf, Each) else xp.repeat(xp.asarray(leaf)[None], n_problems, 0)
        for leaf in leaves
    ]
    joined = [leaf.reshape(n_problems * leaf.shape[1], *leaf.shape[2:]) for leaf in rows]
    columns = _packed(name, joined, layout, n_problems * count)
    return columns.reshape(layout.n_dims, n_problems, count).transpose(1, 0, 2)


def _checked_inside(name: str, columns: EitherArray, layout: Layout, box: Box) -> EitherArray:
    """Returns `columns` wrapped and clipped into the box, and raises if any was truly outside.

    Traced points cannot be checked, and are only moved.
    """
    columns = box.wrap(columns)
    inside = _nearest(columns, box)
    if isinstance(inside, np.ndarray):
        _require_inside(name, np.broadcast_to(columns, inside.shape), inside, layout, box)
    return inside


def _nearest(columns: EitherArray, box: Box) -> EitherArray:
    """Returns the nearest point of the box for each column, with whole numbers rounded."""
    xp = array_module(columns, box)
    low, high = box.limits
    inside = xp.clip(columns, low, high)
    if box.integral is None:
        return inside
    whole = xp.clip(xp.round(inside), xp.ceil(low), xp.floor(high))
    return xp.where(box.integral, whole + 0.0, inside)


def _is_outside(columns: np.ndarray, nearest: EitherArray, layout: Layout, box: Box) -> np.ndarray:
    """Returns which entries of `columns` are beyond the box, or should be whole and are not."""
    rounding = _EPSILONS_BEYOND_A_WALL * np.finfo(layout.dtype).eps
    outside = ~np.isclose(columns, np.clip(columns, *box.limits), rtol=rounding, atol=0)
    for variable, first, stop in zip(layout.variables, layout.ends, layout.ends[1:], strict=False):
        outside[..., first:stop, :] |= is_whole(variable) & (nearest != columns)[..., first:stop, :]
    return outside


def _refuse_empty_cells(name: str, columns: np.ndarray, layout: Layout, rows: np.ndarray) -> None:
    """Raises if `columns` hold NaN. `rows` has the number of each point in the user's table."""
    if not np.isnan(columns).any():
        return
    *problem, index, point = np.argwhere(np.isnan(columns))[0]
    names = [column for of_leaf in column_names(layout) for column in of_leaf]
    column = repr(names[index]) if index < len(names) else layout.coordinate(index)
    where = f"row {rows[point]}" + (f" of problem {problem[0]}" if problem else "")
    raise ValueError(
        f"{name} has an empty cell (NaN) in {where}, column {column}. Fill it in, or leave out "
        "that row."
    )


def _require_inside(
    name: str, columns: np.ndarray, nearest: np.ndarray, layout: Layout, box: Box
) -> None:
    """Raises for the first point that is outside the box, or is no valid permutation or subset."""
    _refuse_empty_cells(name, columns, layout, rows=np.arange(columns.shape[-1]))
    outside = _is_outside(columns, nearest, layout, box)
    for first, stop in box.orderings:
        ordered = np.sort(columns[..., first:stop, :], -2)
        outside[..., first, :] |= (ordered != np.arange(stop - first)[:, None]).any(-2)
    for first, stop in box.subsets:  # Their items are in rising order by now.
        outside[..., first + 1 : stop, :] |= np.diff(columns[..., first:stop, :], axis=-2) == 0
    if not outside.any():
        return
    *problem, index, point = np.argwhere(outside)[0]
    where = layout.coordinate(index) + (f" of row {problem[0]}" if problem else "")
    raise ValueError(
        f"{name}[{point}] is outside the {'space' if layout.variables else 'box'} in {where}: "
        f"{columns[*problem, index, point]}."
    )
