"""Writes the answers of plain Python into a table for a compiled update, with a row for each point.

A compiled update needs fixed shapes, but what a function returns is not known before it is called.
So constraints get a fixed number of columns, and the other shapes are assumed. If the first answers
do not fit, the run is planned again, and gets those answers from the log.
"""

import collections
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.log import KnownAnswer
from jaxpso._evaluate.returns import Answer, Role
from jaxpso._flat.evaluation import Scoring, spared_cost, violation_of
from jaxpso._jax.trees import EitherArray

# `pareto` gets at least this many columns of costs. Most problems have fewer, and so need no second
# plan.
_LEAST_COSTS = 8
# Each kind of constraint gets this many columns. The last of them sums up any further values.
_N_INEQUALITIES = 48
_N_EQUALITIES = 24


class Shapes(NamedTuple):
    """What a plain objective has been seen to return, from which a `Host` derives its `Columns`."""

    # This counts the costs for `pareto`, or the residuals of a fit. It is 0 while none were seen.
    n_values: int = 0
    inequalities: bool = False
    equalities: bool = False

    def with_answer(self, answer: Answer) -> "Shapes":
        """Adds what `answer` shows, and raises if it has another number of values than before."""
        n_values = _n_values(answer)
        if n_values and self.n_values not in (0, n_values):
            raise ValueError(
                "fun must return as many values each time; "
                f"got {self.n_values} and then {n_values}."
            )
        return Shapes(
            n_values or self.n_values,
            self.inequalities or answer.inequalities is not None,
            self.equalities or answer.equalities is not None,
        )

    @property
    def has_constraints(self) -> bool:
        return self.inequalities or self.equalities


class Columns(NamedTuple):
    """How many columns of each kind the table has, in their order.

    One more column at the end says whether the objective was called. An `Objective` holds this as a
    static field, to read the table by.
    """

    costs: int
    residuals: int
    inequalities: int
    equalities: int
    scoring: int = 0

    @classmethod
    def of(cls, roles: list[Role], shapes: Shapes) -> "Columns":
        """Returns the columns for functions with `roles`. A plain objective has the first role."""
        first = roles[0]
        names = [role.name for role in roles]
        n_residuals = max(shapes.n_values, 1) if first.squares else 0
        return cls(
            costs=max(_LEAST_COSTS, shapes.n_values) if first.several else names.count("fun"),
            residuals=n_residuals,
            inequalities=_N_INEQUALITIES if shapes.inequalities or "constraints" in names else 0,
            equalities=_N_EQUALITIES if shapes.equalities or "equalities" in names else 0,
            scoring=len(Scoring._fields) * n_residuals if first.scoring else 0,
        )

    @property
    def width(self) -> int:
        return sum(self) + 1

    def span(self, slot: str) -> slice:
        """Returns where the columns of the kind `slot` lie in the table."""
        place = self._fields.index(slot)
        return slice(sum(self[:place]), sum(self[: place + 1]))

    def answer(self, table: EitherArray, several: bool) -> Answer:
        """Reads an answer from a table that has the points on its last axis.

        Unless there are `several` costs, the cost has no axis but that of the points.
        """
        parts: dict[str, Any] = {
            slot: table[self.span(slot)] for slot, count in self._asdict().items() if count
        }
        costs = parts.pop("costs", None)
        if self.scoring:
            fields = parts["scoring"].reshape(len(Scoring._fields), self.residuals, -1)
            parts["scoring"] = Scoring(*fields)
        return Answer(costs if several or costs is None else costs[0], **parts)

    def blank(self, n_rows: int) -> np.ndarray:
        """Returns rows for points that were not evaluated. They score as failures."""
        table = np.zeros((n_rows, self.width))
        # The costs and the residuals are NaN. Without a plain objective, the constraints are.
        table[:, : self.costs + self.residuals or -1] = np.nan
        return table

    def table(self, batch: Batch, tolerance: float) -> np.ndarray:
        """Writes the answers that `batch` has so far into a table with a row for each point.

        `tolerance` is that of the equalities.
        """
        if self.width == 2 and (costs := batch.costs_of_single_call()) is not None:
            # This is a shortcut, since the general case takes longer than a cheap vectorized
            # function.
            table = np.empty((len(costs), 2))
            table[:, 0] = costs
            table[:, 1] = 1
            return table
        table = self.blank(len(batch.rows))
        if not self.costs:
            if not batch.is_complete:
                return table
            table[:] = 0
            table[:, -1] = 1
        if len(batch.spared):
            table[batch.spared, : self.costs] = spared_cost(float)

        n_used: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(table), int))
        for function, indices, answer, values in batch.received:
            is_objective = self.costs and function == 0
            if is_objective:
                table[indices, -1] = not isinstance(answer, KnownAnswer)
            if values is None or (is_objective and not shows_shapes(values)):
                continue
            if is_objective:
                self._write_costs(table, indices, values)
            for slot in ("inequalities", "equalities"):
                if (constraints := getattr(values, slot)) is not None:
                    limit = tolerance if slot == "equalities" else None
                    _append(table[:, self.span(slot)], n_used[slot], indices, constraints, limit)
        return table

    def _write_costs(self, table: np.ndarray, indices: np.ndarray, answer: Answer) -> None:
        """Writes the objective's costs, residuals and scoring into the rows `indices`."""
        if self.costs > 1:
            table[indices, : self.costs] = 0
            table[indices, : answer.cost.shape[1]] = answer.cost
        else:
            table[indices, 0] = answer.cost
        if self.residuals:
            table[indices, self.span("residuals")] = answer.residuals
        if answer.scoring is not None:
            table[indices, self.span("scoring")] = np.concatenate(answer.scoring, 1)


def shows_shapes(answer: Answer) -> bool:
    """Returns whether the shapes of `answer` count. A failed simulation may return anything."""
    return is_one_number(answer) or np.isfinite(answer.cost).any()


def is_one_number(answer: Answer) -> bool:
    """Returns whether `answer` has one cost for each point, and no residuals or constraints."""
    return answer.inequalities is None and answer.equalities is None and not _n_values(answer)


def _n_values(answer: Answer) -> int:
    """Returns how many residuals or costs a point has, or 0 if its cost is one number."""
    values = answer.cost if answer.residuals is None else answer.residuals
    return values.shape[1] if getattr(values, "ndim", 1) > 1 else 0


def _append(
    block: np.ndarray,
    n_used: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    tolerance: float | None,
) -> None:
    """Writes constraint values into the rows `indices` of `block`, after those that they have.

    `n_used` counts the filled columns of each row, and is updated. Values that find no room are
    summed into the last column, as one value that has their total violation. Only equalities have a
    `tolerance`.
    """
    used = n_used[indices]
    last = block.shape[1] - 1
    for first in set(used.tolist()):
        rows = indices[used == first]
        new = values[used == first]
        room = min(new.shape[1], last - first)
        block[rows, first : first + room] = new[:, :room]
        n_used[rows] = first + room
        if room == new.shape[1]:
            continue
        rest = np.c_[new[:, room:], block[rows, last]]
        if tolerance is None:
            block[rows, last] = violation_of(rest, None, 0)
        else:
            excess = violation_of(None, rest, tolerance)
            block[rows, last] = np.where(excess == 0, 0, excess + tolerance)
