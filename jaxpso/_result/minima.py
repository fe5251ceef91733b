"""`Minima`, which `minima` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxpso._flat.stopping import Status
from jaxpso._jax.trees import PyTree
from jaxpso._result import table
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    import pandas

_MOST_ROWS_PRINTED = 10
_MOST_COLUMNS_PRINTED = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    """The result of `minima`: a row for each minimum, with the lowest first.

    `len` counts the minima, and printing shows them as a table. Its arrays are NumPy's.

    Attributes:
        x: The points, in the user's structure with a leading axis.
        fun: Their costs.
        nfev: The evaluations of the whole call.
        status: Why the call ended, as a `Status`.
        message: Why it ended in words, and whether new minima were still turning up.

    Examples:
        >>> minima = jaxpso.minima(lambda x: (x**2 - 1) ** 2 + x / 4, -2, 2, max_evals=5000)
        >>> len(minima), minima.to_pandas().columns.tolist()
        (2, ['x', 'fun'])
    """

    x: PyTree
    fun: np.ndarray
    nfev: int
    status: Status
    message: str
    _layout: Layout
    _columns: dict[str, np.ndarray]  # It has a column for each entry of x, by name.
    _limits: np.ndarray  # (2, entries): the lower and the upper bounds
    _is_logarithmic: np.ndarray  # (entries,)

    def __len__(self) -> int:
        return len(self.fun)

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns a data frame with a row for each minimum: each entry of x, and then "fun"."""
        return table.frame(self._columns | {"fun": self.fun})

    def __repr__(self) -> str:
        shown = [("fun", self.fun), *self._columns.items()][: _MOST_COLUMNS_PRINTED + 1]
        rows = range(min(len(self), _MOST_ROWS_PRINTED))
        columns = [["", *map(str, rows)]]
        columns += [[name, *(f"{values[row]:.6g}" for row in rows)] for name, values in shown]
        if len(self._columns) > _MOST_COLUMNS_PRINTED:
            columns.append(["..."] * (len(rows) + 1))
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(line) for line in zip(*padded, strict=True)] if rows else []
        rest = [f"and {len(self) - len(rows):,} more"] * (len(self) > len(rows))
        return "\n".join([self.message, *lines, *rest])
