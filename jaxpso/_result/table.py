"""Results as data frames."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpso._inputs import checks
from jaxpso._inputs.each import Axis
from jaxpso._jax.trees import PyTree
from jaxpso._space.columns import column_names
from jaxpso._space.layout import Layout


def entries(layout: Layout, x: PyTree, n_axes: int) -> dict[str, Any]:
    """A column for each entry of x, whose first `n_axes` axes count the rows."""
    columns: dict[str, Any] = {}
    for names, leaf in zip(column_names(layout), layout.searched(x), strict=True):
        sizes = np.shape(leaf)
        rows = np.asarray(leaf).reshape(math.prod(sizes[:n_axes]), math.prod(sizes[n_axes:]))
        is_one_each = rows.shape[1] == len(names)  # or else the options of a `Choice` are arrays
        columns |= zip(names, rows.T, strict=True) if is_one_each else {names[0]: list(rows)}
    return columns


def frame(columns: dict[str, Any], axes: Sequence[Axis] = ()) -> Any:
    """With a level of the index for each of `axes`."""
    pandas = checks.import_extra("pandas", "pandas", "pandas")
    levels = [
        pandas.RangeIndex(axis.size, name=axis.name) if axis.labels is None else axis.labels
        for axis in axes
    ]
    if len(levels) > 1:
        return pandas.DataFrame(columns, pandas.MultiIndex.from_product(levels))
    return pandas.DataFrame(columns, *levels)
