"""Names and reads the columns of a table whose rows are points.

Each entry of x has a column, with a name such as "rate", "model.depth" or "x[2]".
"""

from collections.abc import Collection, Hashable, Iterable
from typing import Any, Protocol

import jax
import numpy as np

from jaxpso._space import cells
from jaxpso._space.layout import Layout
from jaxpso._space.spaces import Choice, Variable

# These columns hold what was found at a point. A leaf of x with such a name gets the prefix "x.".
RESULTS = "fun", "violation", "constraints", "equalities", "failed", "aux", "problem"


class ColumnTable(Protocol):
    """A table of points as this folder reads it, such as a data frame."""

    @property
    def columns(self) -> Collection[Hashable]:
        """Returns the headers of the columns."""

    def __getitem__(self, header: Any, /) -> Collection[object]:
        """Returns the cells of the column that has this header."""


def column_names(layout: Layout) -> list[list[str]]:
    """Returns for each searched leaf the names of its columns, one for each entry."""
    names = []
    for (label, spelt), shape in zip(_labels(layout, layout.places), layout.shapes, strict=False):
        if label in RESULTS:
            label = f"x.{label}"
        elif not label or label[0].isdigit():
            label = f"x{spelt}"
        names.append(entry_names(label, shape))
    return names


def entry_names(label: str, shape: tuple[int, ...]) -> list[str]:
    """Returns a name for each entry of an array, such as "w[0,1]". A scalar gets `label` itself."""
    return [f"{label}[{','.join(map(str, i))}]" if i else label for i in np.ndindex(shape)]


def clean_headers(headers: Collection[Hashable], layout: Layout) -> dict[str, Hashable]:
    """Maps the name that each of a table's headers stands for to that header.

    Spaces and letter case do not count, where only one name fits.
    """
    names = [name for of_leaf in column_names(layout) for name in of_leaf]
    names += [label for label, _ in _labels(layout, range(layout.structure.num_leaves))]
    cleaned: dict[str, Hashable] = {}
    exact = {str(header).strip() for header in headers}
    for header in headers:
        name = str(header).strip()
        if name not in names:
            fitting = {
                known for known in names if cells.folded(known) == cells.folded(name)
            } - exact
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


def has_names_of(layout: Layout, table: ColumnTable) -> bool:
    """Returns whether any column of `table` is named after a searched entry of x."""
    wanted = {name for names in column_names(layout) for name in names}
    return not wanted.isdisjoint(clean_headers(table.columns, layout))


def agrees_with_held(table: ColumnTable, layout: Layout) -> np.bool_ | np.ndarray:
    """Returns for each row whether it has the value of every constant of x that has a column.

    Constants that are arrays are not compared. If nothing is compared, the result is a single True.
    """
    headers = clean_headers(table.columns, layout)
    agrees: np.bool_ | np.ndarray = np.True_
    labels = _labels(layout, [leaf.place for leaf in layout.held])
    for leaf, (label, _) in zip(layout.held, labels, strict=True):
        if label in headers and leaf.shape is None:
            only = Choice([leaf.value])
            agrees &= np.array(
                [bool(cells.options_for(only, c)) for c in table[headers[label]]], bool
            )
    return agrees


def read_columns(name: str, table: ColumnTable, layout: Layout) -> list[Any]:
    """Returns the values of each searched leaf, with a row for each point.

    Other columns are ignored. If the leaves of x have no names and no header fits, the columns are
    taken in their order.
    """
    headers = clean_headers(table.columns, layout)
    wanted = column_names(layout)
    labels = [label for label, _ in _labels(layout, layout.places)]
    others = [header for header in headers if header.split("[")[0] not in RESULTS]
    is_nameless = all(not label or label.isdigit() for label in labels)
    is_by_position = is_nameless and not has_names_of(layout, table)
    leaves: list[Any] = []
    for leaf, (label, names, kind) in enumerate(zip(labels, wanted, layout.kinds, strict=False)):
        # The leaf may have a single column, whose cells are arrays.
        if label in headers and names[0] not in headers:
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


def _labels(layout: Layout, places: Iterable[int]) -> list[tuple[str, str]]:
    """Spells the path to each leaf at `places` as model.depth, and as ['model']['depth']."""
    numbered = layout.structure.unflatten(range(layout.structure.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(numbered)]
    keystr = jax.tree_util.keystr
    return [(keystr(paths[i], simple=True, separator="."), keystr(paths[i])) for i in places]


def _cells(column: Iterable[object], kind: Variable | None) -> list[Any]:
    return [cells.read(kind, cell) if isinstance(kind, Choice) else cell for cell in column]
