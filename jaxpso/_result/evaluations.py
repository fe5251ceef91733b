"""`Evaluations`, the record of every call that `history="evaluations"` keeps."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._jax.trees import PyTree, static, struct
from jaxpso._result import table
from jaxpso._space.columns import entry_names

if TYPE_CHECKING:
    import pandas


@struct
class Evaluations:
    """Every call of the objective, as `result.evaluations` of a run with `history="evaluations"`.

    Each attribute has a row for each call, in the order in which the points were asked for, and
    `len` counts them. Pass it as `known` to a later run, which then builds on these results.

    Attributes:
        x: The points, in the user's structure with a leading axis.
        fun: Their costs; for `pareto`, a column for each. It is NaN for a call that was skipped.
        violation: How far each point breaks the constraints, summed.
        constraints: The values of the inequalities, or None if there are none.
        equalities: The values of the equalities, or None if there are none.
        aux: With `has_aux`, a list of what else `fun` returned. Otherwise it is None.
        problem: With `each`, the number of the problem of each call. Otherwise it is None.

    Examples:
        >>> bowl = jaxpso.on_host(lambda x: x["a"] ** 2)
        >>> result = jaxpso.minimize(bowl, {"a": -1}, 1, max_evals=9, history="evaluations")
        >>> calls = result.evaluations
        >>> len(calls), calls.x["a"].shape, bool(calls.failed.any())
        (9, (9,), False)
        >>> calls.to_pandas().columns.tolist()
        ['a', 'fun']
    """

    x: PyTree
    fun: np.ndarray
    violation: np.ndarray
    constraints: np.ndarray | None
    equalities: np.ndarray | None
    aux: Any
    problem: np.ndarray | None
    _entries: list[Iterable[object]]  # It has a column for each entry of x.
    _names: tuple[str, ...] = static()  # These are the names of those columns.
    _logarithmic: tuple[str, ...] = static()  # The entries with these names have a log scale.

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return f"Evaluations({len(self.fun) if np.ndim(self.fun) else '?'} calls of {self._names})"

    @property
    def failed(self) -> np.ndarray:
        """Returns whether each call was skipped, or gave a cost that is not finite."""
        return ~np.isfinite(self.fun).all(tuple(range(1, np.ndim(self.fun))))

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns a data frame with a row for each call.

        It has a column for each entry of x, then "fun", and then whichever other attributes apply.

        If every aux is a dict, each of its keys has a column, as "aux.NAME".
        """
        return table.frame(self._columns())

    def _columns(self) -> dict[str, table.Column]:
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
