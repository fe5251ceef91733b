"""What `history="evaluations"` keeps."""

from typing import Any

import numpy as np

from jaxpso._jax.trees import PyTree, static, struct
from jaxpso._result import table
from jaxpso._space.columns import entry_names


@struct
class Evaluations:
    """A row for each call of the objective, in the order in which the points were asked for.

    Attributes:
        x: The points, in the user's structure with a leading axis.
        fun: Their costs; for `pareto`, a column for each. NaN for a call that was skipped.
        violation: How far each breaks the constraints, summed.
        constraints: The values of the inequalities, or None if there are none.
        equalities: Likewise.
        aux: With `has_aux`, a list of what else `fun` returned.
        problem: With `each`, the number of the problem.
    """

    x: PyTree
    fun: Any
    violation: Any
    constraints: Any
    equalities: Any
    aux: Any
    problem: Any
    _entries: list[Any]  # of x, as columns
    _names: tuple[str, ...] = static()
    _logarithmic: tuple[str, ...] = static()  # those of the names that have a log scale

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return f"Evaluations({len(self.fun) if np.ndim(self.fun) else '?'} calls of {self._names})"

    @property
    def failed(self) -> np.ndarray:
        """Which calls were skipped, or gave a cost that is not finite."""
        return ~np.isfinite(self.fun).all(tuple(range(1, np.ndim(self.fun))))

    def to_pandas(self) -> Any:
        """A column for each entry of x, then "fun", and whichever other fields there are.

        If every aux is a dict, each of its keys has a column, as "aux.NAME".
        """
        return table.frame(self._columns())

    def _columns(self) -> dict[str, Any]:
        columns = dict(zip(self._names, self._entries, strict=True))
        is_constrained = self.constraints is not None or self.equalities is not None
        for name in (
            "fun",
            *["violation"] * is_constrained,
            "constraints",
            "equalities",
            "problem",
        ):
            if (values := getattr(self, name)) is not None:
                entries = np.atleast_2d(np.asarray(values).T)
                columns |= zip(entry_names(name, np.shape(values)[1:]), entries, strict=True)
        auxes = [aux for aux in self.aux or () if aux is not None]
        if auxes and all(isinstance(aux, dict) for aux in auxes):
            keys = dict.fromkeys(key for aux in auxes for key in aux)
            columns |= {f"aux.{key}": [(aux or {}).get(key) for aux in self.aux] for key in keys}
        elif auxes:
            columns["aux"] = self.aux
        return {name: c if isinstance(c, list) else np.asarray(c) for name, c in columns.items()}
