"""The columns of a table whose rows are points, such as "rate", "model.depth" or "x[2]"."""

import math
from typing import Any

import jax
import numpy as np

from jaxpso._space.layout import Layout
from jaxpso._space.spaces import Choice

RESULTS = "fun", "violation", "constraints", "equalities", "failed", "aux", "problem"


def column_names(layout: Layout) -> list[list[str]]:
    """For each searched leaf, a name for each of its entries."""
    names = []
    for (label, spelt), shape in zip(_labels(layout), layout.shapes, strict=False):
        if label in RESULTS:
            label = f"x.{label}"
        elif not label or label[0].isdigit():
            label = f"x{spelt}"
        names.append(entry_names(label, shape))
    return names


def entry_names(label: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{label}[{','.join(map(str, i))}]" if i else label for i in np.ndindex(shape)]


def has_names_of(layout: Layout, table: Any) -> bool:
    own = {name for names in column_names(layout) for name in names}
    return not own.isdisjoint(_headers(table))


def read_columns(name: str, table: Any, layout: Layout) -> list[Any]:
    """The values of each searched leaf, with a row for each point. Other columns are ignored."""
    headers = _headers(table)
    wanted = column_names(layout)
    labels = [label for label, _ in _labels(layout)]
    others = [header for header in headers if header.split("[")[0] not in RESULTS]
    is_nameless = all(not label or label.isdigit() for label in labels)
    is_by_position = is_nameless and not has_names_of(layout, table)
    leaves: list[Any] = []
    for leaf, (label, names, kind) in enumerate(zip(labels, wanted, layout.kinds, strict=False)):
        if label in headers and names[0] not in headers:  # one column, whose cells may be arrays
            leaves.append(_cells(table[headers[label]], kind))
            continue
        if is_by_position and len(others) == layout.ends[len(wanted)]:
            names = others[layout.ends[leaf] : layout.ends[leaf + 1]]
        if missing := [column for column in names if column not in headers]:
            raise ValueError(f"{name} has no column {missing[0]!r}; it has {list(headers)}.")
        columns = [_cells(table[headers[column]], kind) for column in names]
        shape = layout.shapes[leaf]
        leaves.append(np.transpose(columns).reshape(-1, *shape) if shape else columns[0])
    return leaves


def _labels(layout: Layout) -> list[tuple[str, str]]:
    """Of each searched leaf: as model.depth, and as ['model']['depth']."""
    numbered = layout.structure.unflatten(range(layout.structure.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
    keystr = jax.tree_util.keystr
    return [(keystr(paths[i], simple=True, separator="."), keystr(paths[i])) for i in layout.places]


def _headers(table: Any) -> dict[str, Any]:
    return {str(header).strip(): header for header in table.columns}


def _cells(column: Any, kind: Any) -> list[Any]:
    """A table writes None as NaN."""

    def is_nan(value: Any) -> bool:
        return isinstance(value, float) and math.isnan(value)

    return [None if isinstance(kind, Choice) and is_nan(value) else value for value in column]
