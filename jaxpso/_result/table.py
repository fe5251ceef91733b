"""Builds the data frames that the `to_pandas` methods of the results return."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpso._inputs import checks
from jaxpso._inputs.each import Axis
from jaxpso._jax.trees import PyTree
from jaxpso._space.columns import column_names
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    import pandas

Column = np.ndarray | list[object]


def entries(layout: Layout, x: PyTree, n_axes: int) -> dict[str, Column]:
    """Returns a named column for each entry of x, whose first `n_axes` axes count the rows."""
    columns: dict[str, Column] = {}
    for names, leaf in zip(column_names(layout), layout.searched(x), strict=True):
        sizes = np.shape(leaf)
        rows = np.asarray(leaf).reshape(math.prod(sizes[:n_axes]), math.prod(sizes[n_axes:]))
        if rows.shape[1] == len(names):
            columns |= zip(names, rows.T, strict=True)
        else:  # The options of a `Choice` are arrays, so each cell holds a whole one.
            columns[names[0]] = list(rows)
    return columns


def frame(columns: Mapping[str, Column], axes: Sequence[Axis] = ()) -> "pandas.DataFrame":
    """Returns a data frame whose index has a level for each of `axes`."""
    pandas = checks.import_extra("pandas", "pandas", "pandas")
    levels = [
        pandas.RangeIndex(axis.size, name=axis.name) if axis.labels is None else axis.labels
        for axis in axes
    ]
    if len(levels) > 1:
        return pandas.DataFrame(columns, pandas.MultiIndex.from_product(levels))
    return pandas.DataFrame(columns, *levels)
