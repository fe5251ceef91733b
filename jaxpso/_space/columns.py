"""The columns of a table whose rows are points, such as "rate", "model.depth" or "x[2]"."""

from typing import Any

import jax
import numpy as np

from jaxpso._space import cells
from jaxpso._space.layout import Layout
from jaxpso._space.spaces import Choice

RESULTS = "fun", "violation", "constraints", "equalities", "failed", "aux", "problem"


def column_names(layout: Layout) -> list[list[str]]:
    """For each searched leaf, a name for each of its entries."""
    names = []
    for (label, spelt), shape in zip(_labels(layout, layout.places), layout.shapes, strict=False):
        if label in RESULTS:
            label = f"x.{label}"
        elif not label or label[0].isdigit():
            label = f"x{spelt}"
        names.append(entry_names(label, shape))
    return names


def entry_names(label: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{label}[{','.join(map(str, i))}]" if i else label for i in np.ndindex(shape)]


def clean_headers(headers: Any, layout: Layout) -> dict[str, Any]:
    """Each header by its name. Spaces and letter case do not count, where only one name fits."""
    names = [name for own in column_names(layout) for name in own]
    names += [label for label, _ in _labels(layout, range(layout.structure.num_leaves))]
    cleaned: dict[str, Any] = {}
    exact = {str(header).strip() for header in headers}
    for header in headers:
        name = str(header).strip()
        if name not in names:
            fitting = {own for own in names if cells.folded(own) == cells.folded(name)} - exact
            if len(fitting) == 1:
                (name,) = fitting
            elif cells.folded(name).split("[")[0] in RESULTS and cells.folded(name) not in exact:
                name = cells.folded(name)
        if name in cleaned and (name in names or name.split("[")[0] in RESULTS):
            raise ValueError(
                f"The columns {cleaned[name]!r} and {header!r} could both be {name!r}."
            )
        cleaned[name] = header
    return cleaned


def has_names_of(layout: Layout, table: Any) -> bool:
    own = {name for names in column_names(layout) for name in names}
    return not own.isdisjoint(clean_headers(table.columns, layout))


def agrees_with_held(table: Any, layout: Layout) -> Any:
    """For each row, whether it has the value of every constant of x that has a column."""
    headers = clean_headers(table.columns, layout)
    agrees: np.bool_ | np.ndarray = np.True_
    for leaf, (label, _) in zip(
        layout.held, _labels(layout, [h.place for h in layout.held]), strict=True
    ):
        if label in headers and leaf.shape is None:
            only = Choice([leaf.value])
            agrees &= np.array(
                [bool(cells.options_for(only, c)) for c in table[headers[label]]], bool
            )
    return agrees


def read_columns(name: str, table: Any, layout: Layout) -> list[Any]:
    """The values of each searched leaf, with a row for each point. Other columns are ignored."""
    headers = clean_headers(table.columns, layout)
    wanted = column_names(layout)
    labels = [label for label, _ in _labels(layout, layout.places)]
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


def _labels(layout: Layout, places: Any) -> list[tuple[str, str]]:
    """Of the leaves at `places`: as model.depth, and as ['model']['depth']."""
    numbered = layout.structure.unflatten(range(layout.structure.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
    keystr = jax.tree_util.keystr
    return [(keystr(paths[i], simple=True, separator="."), keystr(paths[i])) for i in places]


def _cells(column: Any, kind: Any) -> list[Any]:
    return [cells.read(kind, cell) if isinstance(kind, Choice) else cell for cell in column]
