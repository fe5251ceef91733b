"""The table in which the answers of plain Python reach a compiled update: a row for each point.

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

_LEAST_COSTS = 8  # of a front: most have fewer, and so need no second setup
# The last column of each kind sums up any further values.
_N_INEQUALITIES = 48
_N_EQUALITIES = 24


class Shapes(NamedTuple):
    """What the objective has been seen to return."""

    n_values: int = 0  # the costs of a front, or the residuals of a fit
    inequalities: bool = False
    equalities: bool = False

    def with_answer(self, answer: Answer) -> "Shapes":
        """Raises if its length is another than before."""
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
    """How many of each kind the table has. A last one says whether the objective was called."""

    costs: int
    residuals: int
    inequalities: int
    equalities: int
    scoring: int = 0

    @classmethod
    def of(cls, roles: list[Role], shapes: Shapes) -> "Columns":
        """For functions with these roles. The objective is the first, if it is among them."""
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
        place = self._fields.index(slot)
        return slice(sum(self[:place]), sum(self[: place + 1]))

    def answer(self, table: Any, several: bool) -> Answer:
        """From a table with the points on its last axis."""
        parts = {slot: table[self.span(slot)] for slot, count in self._asdict().items() if count}
        costs = parts.pop("costs", None)
        if self.scoring:
            parts["scoring"] = Scoring(*parts["scoring"].reshape(3, self.residuals, -1))
        return Answer(costs if several or costs is None else costs[0], **parts)

    def blank(self, n_rows: int) -> np.ndarray:
        """Rows for points that were not evaluated. They score as failures."""
        table = np.zeros((n_rows, self.width))
        # Without an objective, the constraints fail.
        table[:, : self.costs + self.residuals or -1] = np.nan
        return table

    def table(self, batch: Batch, tolerance: float) -> np.ndarray:
        """The answers of `batch`, as far as it has got. `tolerance` is that of the equalities."""
        if self.width == 2 and (costs := batch.whole_answer()) is not None:
            table = np.empty((len(costs), 2))  # a cheap vectorized function would wait for the rest
            table[:, 0] = costs
            table[:, 1] = 1
            return table
        table = self.blank(len(batch.rows))
        if not self.costs:
            if not batch.is_whole:
                return table
            table[:] = 0
            table[:, -1] = 1
        if len(batch.spared):
            table[batch.spared, : self.costs] = spared_cost(float)

        n_used: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(table), int))
        for function, at, answer, values in batch.received:
            is_objective = self.costs and function == 0
            if is_objective:
                table[at, -1] = not isinstance(answer, KnownAnswer)
            if values is None or (is_objective and not has_a_shape(values)):
                continue
            if is_objective:
                self._write_costs(table, at, values)
            for slot in ("inequalities", "equalities"):
                if (own := getattr(values, slot)) is not None:
                    limit = tolerance if slot == "equalities" else None
                    _append(table[:, self.span(slot)], n_used[slot], at, own, limit)
        return table

    def _write_costs(self, table: np.ndarray, at: np.ndarray, answer: Answer) -> None:
        if self.costs > 1:
            table[at, : self.costs] = 0
            table[at, : answer.cost.shape[1]] = answer.cost
        else:
            table[at, 0] = answer.cost
        if self.residuals:
            table[at, self.span("residuals")] = answer.residuals
        if answer.scoring is not None:
            table[at, self.span("scoring")] = np.concatenate(answer.scoring, 1)


def has_a_shape(answer: Answer) -> bool:
    """False for the answer of a simulation that has failed, which may return anything."""
    return is_one_number(answer) or np.isfinite(answer.cost).any()


def is_one_number(answer: Answer) -> bool:
    """For each point, with no constraints."""
    return answer.inequalities is None and answer.equalities is None and not _n_values(answer)


def _n_values(answer: Answer) -> int:
    values = answer.cost if answer.residuals is None else answer.residuals
    return values.shape[1] if getattr(values, "ndim", 1) > 1 else 0


def _append(
    block: np.ndarray,
    n_used: np.ndarray,
    at: np.ndarray,
    values: np.ndarray,
    tolerance: float | None,
) -> None:
    """Adds constraint values to those that the rows have. Only equalities have a `tolerance`."""
    used = n_used[at]
    last = block.shape[1] - 1
    for first in set(used.tolist()):
        rows = at[used == first]
        own = values[used == first]
        room = min(own.shape[1], last - first)
        block[rows, first : first + room] = own[:, :room]
        n_used[rows] = first + room
        if room == own.shape[1]:
            continue
        rest = np.c_[own[:, room:], block[rows, last]]
        if tolerance is None:
            block[rows, last] = violation_of(rest, None, 0)
        else:
            excess = violation_of(None, rest, tolerance)
            block[rows, last] = np.where(excess == 0, 0, excess + tolerance)
