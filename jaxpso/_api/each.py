"""`each`, which turns the user's arrays, lists, tables and files into a row for each problem."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpso._inputs import checks, stored
from jaxpso._inputs.each import (
    Axis,
    Each,
    LazyEach,
    RaggedEach,
    labelled_axes,
    require_aligned,
)
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced


def each(values: PyTree, axes: Hashable | Sequence[Hashable] = 0) -> PyTree:
    """Marks data that differs between many problems, which one call then solves.

    Wrap any array or pytree in `args`, `lower`, `upper`, `x0`, `start` or `target`, or the data,
    guesses and bounds of `curve_fit`. All that is not wrapped is shared by the problems.

    Args:
        values: Arrays, lists or data frames. A `numpy.memmap`, or an HDF5, Zarr, Dask or xarray
            array, is read piece by piece. For `curve_fit`, a list may hold rows of any length.
        axes: The axes that count the problems: numbers, the names of an xarray's dimensions, or
            "columns" for a data frame. They lead every field of the result, in this order.

    Returns:
        `values` with every array marked, to be passed in its place.

    Examples:
        >>> cost = lambda x, centre: (x - centre) ** 2
        >>> centres = jaxpso.each([1, 2, 3])
        >>> result = jaxpso.minimize(cost, -5, 5, args=(centres,), method=jaxpso.PSO())
        >>> result.x.round().tolist()
        [1.0, 2.0, 3.0]
    """
    given = tuple(axes) if isinstance(axes, tuple | list | range | np.ndarray) else (axes,)
    return jax.tree.map(functools.partial(_marked, given), values, is_leaf=_is_rows)


def _is_rows(node: object) -> bool:
    """Returns whether a node is a sequence of rows, and no pytree to look into.

    A list always is. A tuple is only if it holds nothing but scalars.
    """
    if type(node) is tuple:
        return bool(node) and all(map(np.isscalar, jax.tree.leaves(node)))
    return type(node) is list


def _is_record(node: object) -> bool:
    """Returns whether a row is itself a pytree, such as a dict of arrays."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(node))
    return not (_is_rows(node) or is_leaf) and bool(jax.tree.leaves(node))


def _marked(given: tuple[Hashable, ...], values: Any) -> PyTree:
    """Returns one array or list of rows as an `Each`, whose problems lie along the `given` axes.

    A list of pytrees becomes a pytree of `Each`.
    """
    if isinstance(values, Each):
        return values
    inner_axes = None
    if isinstance(values, list | tuple) and values:
        inner_axes = labelled_axes(values[0])
        if _is_record(values[0]):
            return jax.tree.map(lambda *rows: _marked(given, list(rows)), *values, is_leaf=_is_rows)
        for index, row in enumerate(values if inner_axes else ()):
            require_aligned(**{"Row 0 of each": values[0], f"row {index}": row})
        try:
            values = _stacked(values)
        except (TypeError, ValueError):
            if given != (0,) or len(set(map(np.shape, values))) == 1:
                raise
            return _padded(values)
    is_stored = stored.is_stored(values)
    array = values if is_stored or isinstance(values, jax.Array) else np.asanyarray(values)
    if not array.shape:
        raise ValueError(f"each needs a leading axis with a row for each problem, got {values!r}.")
    numbers = _axis_numbers(given, _axis_names(values), len(array.shape))
    every_axis = labelled_axes(values) or tuple(map(Axis, array.shape))
    axes = tuple(every_axis[number] for number in numbers)
    checks.count("The number of problems in each", math.prod(axis.size for axis in axes), 0)
    if numbers == (0,) and isinstance(array, np.ndarray | jax.Array):
        marked = Each(array, axes)
    elif is_stored:
        marked = LazyEach(stored.StoredRows(array, numbers), axes)
    else:
        marked = Each(stored.as_rows(array, numbers), axes)
    marked.inner_axes = inner_axes or tuple(a for i, a in enumerate(every_axis) if i not in numbers)
    return marked


def _stacked(rows: Sequence[Any]) -> EitherArray:
    if any(map(np.ma.isMaskedArray, rows)):
        return np.ma.stack(rows)
    return (np if isinstance(rows[0], str) else array_module(rows)).asarray(rows)


def _padded(rows: Sequence[ArrayLike]) -> Each:
    """Pads rows of different shapes to the largest, with a mask or, if traced, with NaN."""
    shapes = list(map(np.shape, rows))
    for index, shape in enumerate(shapes):
        if len(shape) != len(shapes[0]):
            raise ValueError(
                f"The rows of each must have as many axes, but row 0 has the shape {shapes[0]} "
                f"and row {index} has {shape}."
            )
    longest = np.max(shapes, 0)
    if is_traced(rows):
        widths = [[(0, n_missing) for n_missing in longest - shape] for shape in shapes]
        floats = [jax.numpy.asarray(row) * 1.0 for row in rows]
        pad = functools.partial(jax.numpy.pad, constant_values=np.nan)
        return RaggedEach(jax.numpy.stack(list(map(pad, floats, widths))), np.array(shapes))
    arrays = list(map(np.asanyarray, rows))
    padded = np.ma.masked_all((len(rows), *longest), np.result_type(*{a.dtype for a in arrays}))
    for index, array in enumerate(arrays):
        padded[index, *map(slice, array.shape)] = array
    return RaggedEach(padded, np.array(shapes))


def _axis_names(values: Any) -> tuple[Hashable, ...]:
    """Returns the names of the axes of an xarray or pandas object. Other arrays have none."""
    if hasattr(values, "coords"):
        return values.dims
    return ("index", "columns")[: values.ndim] if checks.is_pandas(values) else ()


def _axis_numbers(
    given: tuple[Hashable, ...], names: tuple[Hashable, ...], ndim: int
) -> tuple[int, ...]:
    """Returns the number of each `given` axis, which is a name or a number that may be negative."""
    numbers = []
    for axis in given:
        if (
            isinstance(axis, int | np.integer)
            and not isinstance(axis, bool)
            and -ndim <= axis < ndim
        ):
            numbers.append(int(axis) % ndim)
        elif axis in names:
            numbers.append(names.index(axis))
        else:
            has = f"the axes {names}" if names else f"{ndim} axes, which have no names"
            raise ValueError(
                f"each got the axis {axis!r}, but the array has {has}.{checks.hint(axis, names)}"
            )
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"axes must name one or more different axes, got {given}.")
    return tuple(numbers)
