"""Checks points that the user supplies, and packs them as columns."""

from typing import Any

import numpy as np

from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, array_module
from jaxpso._space.layout import Layout
from jaxpso._space.options import indices_of
from jaxpso._space.spaces import Choice, Real


def read_points(
    name: str, points: PyTree, layout: Layout, box: Box, count: int | None = None
) -> Any:
    """`points` have a leading axis on every leaf, or are a list of candidates."""
    try:
        columns = _packed(name, layout.structure.flatten_up_to(points), layout, count)
    except (TypeError, ValueError) as error:
        is_list = isinstance(points, list | tuple) and layout.structure.num_nodes > 1
        try:
            rows = [layout.structure.flatten_up_to(point) for point in points] if is_list else None
        except (TypeError, ValueError):
            rows = None
        if rows is None:
            if name in str(error):
                raise
            raise ValueError(f"{name} must have the structure of x, {layout.structure}.") from error
        leaves = [[row[leaf] for row in rows] for leaf in range(len(layout.shapes))]
        columns = _packed(name, leaves, layout, count)
    return _inside(name, columns, layout, box)


def _packed(name: str, leaves: list[Any], layout: Layout, count: int | None) -> Any:
    parts = []
    for leaf, shape, variable in zip(leaves, layout.shapes, layout.kinds, strict=True):
        if isinstance(variable, Choice):
            leaf = indices_of(variable, leaf, name)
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
        parts.append(array.reshape(len(array), np.prod(shape, dtype=int)))
    return array_module(parts).concatenate(parts, 1).T


def _inside(name: str, columns: Any, layout: Layout, box: Box) -> Any:
    xp, low, high = array_module(columns, box), box.lower, box.upper
    if box.logarithmic is not None:
        low, high = (
            xp.where(box.logarithmic, box.least, low),
            xp.where(box.logarithmic, box.most, high),
        )
    inside = xp.clip(columns, low, high)
    if box.integral is not None:
        whole = xp.clip(xp.round(inside), xp.ceil(low), xp.floor(high))
        inside = xp.where(box.integral, whole + 0.0, inside)
    if xp is not np:
        return inside
    # The walls were rounded inwards, so a point on a wall may be one step beyond it.
    rounding = 2 * np.finfo(layout.dtype).eps
    outside = ~np.isclose(columns, np.clip(columns, low, high), rtol=rounding, atol=0)
    for variable, first, stop in zip(layout.variables, layout.ends, layout.ends[1:], strict=False):
        outside[first:stop] |= not isinstance(variable, Real) and (inside != columns)[first:stop]
    for first, stop in box.orderings:
        outside[first] |= (np.sort(columns[first:stop], 0) != np.arange(stop - first)[:, None]).any(
            0
        )
    for index, point in np.argwhere(outside)[:1]:
        raise ValueError(
            f"{name}[{point}] is outside the {'space' if layout.variables else 'box'} in "
            f"{layout.coordinate(index)}: {columns[index, point]}."
        )
    return inside
