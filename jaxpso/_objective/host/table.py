"""All the plain Python functions of a problem, as one table with a row for each point.

How many values a constraint gives is not known before it is called, and may vary. So the table
has fixed columns: the costs, inequalities, equalities, and whether the objective was called.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._base.evaluation import unasked
from jaxpso._base.trees import is_traced
from jaxpso._objective.host.on_host import Caller
from jaxpso._objective.traced import hazards

MOST_OBJECTIVES = 8
_WIDTHS = {"constraints": 48, "equalities": 24}  # the last column sums up any further values
_MOST_REMEMBERED_BYTES = 2**26


class Columns(NamedTuple):
    """How many of each kind the table has."""

    costs: int
    inequalities: int
    equalities: int

    @property
    def width(self) -> int:
        return sum(self) + 1

    def split(self, table: Any) -> tuple[Any, ...]:
        """Costs, inequalities, equalities and calls, from a table with points on its last axis."""
        first, second = self.costs, self.costs + self.inequalities
        return table[:first], table[first:second], table[second:-1], table[-1]


class Example(NamedTuple):
    """A point that has been evaluated, and all that came back."""

    rank: tuple[float, float]
    row: np.ndarray
    values: list[Any]  # of each function; None where it was not called
    aux: Any


class Hosted:
    """It belongs to one call of `minimize`, and remembers what that call has paid for."""

    def __init__(
        self, callers: list[Caller], args: tuple[Any, ...], keep_feasible: bool, discrete: bool
    ) -> None:
        self.callers, self.args, self.keep_feasible = callers, args, keep_feasible
        self.cost = callers[0] if callers[0].role.name == "fun" else None
        roles = [caller.role.name for caller in callers]
        n_costs = 0 if self.cost is None else MOST_OBJECTIVES if self.cost.role.several else 1
        self.columns = Columns(
            n_costs, *(width * (name in roles) for name, width in _WIDTHS.items())
        )
        self.n_objectives: int | None = None
        self.noisy = any(caller.function.noisy for caller in callers)
        remembers = discrete and not self.noisy and not is_traced(args)
        self.known: dict[bytes, np.ndarray] | None = {} if remembers else None
        self.first: Example | None = None
        self.best: Example | None = None
        self.keeps_examples = self.cost is not None and self.cost.role.has_aux
        self.table = np.empty(0)  # of the last batch, as far as it got
        self.deadline, self.is_open, self.has_warned = math.inf, False, False

    @property
    def n_failed(self) -> int:
        return sum(caller.n_failed for caller in self.callers)

    @contextlib.contextmanager
    def opened(self, args: tuple[Any, ...] | None = None) -> Iterator[None]:
        """Workers live within this, and skipped failures are reported at its end."""
        with contextlib.ExitStack() as stack:
            if not self.is_open:
                stack.callback(self._report)
                for caller in self.callers:
                    caller.open(self.args if args is None else args)
                    stack.callback(caller.close)
                self.is_open = True
                stack.callback(setattr, self, "is_open", False)
            yield

    def callback(self, points: Any, violation: Any, wanted: Any, *operands: Any) -> np.ndarray:
        """The table, transposed, for a traced program. `operands` are the tracers in `args`."""
        if not wanted:  # its swarm has finished
            return self.blank(points.shape[1]).T.astype(points.dtype)
        values = (np.array(a, float if a.dtype.kind == "f" else None) for a in operands)
        args = (
            jax.tree.map(lambda a: next(values) if is_traced(a) else a, self.args)
            if operands
            else None
        )
        is_first = not self.table.size
        with self.opened(args):
            table = self(np.asarray(points).T, np.asarray(violation))
        if is_first and points.dtype == np.float32:
            costs = table[:, : self.columns.costs]
            hazards.warn_of_narrowing(
                "The first batch of costs", [costs[(costs < unasked(float)).all(1)]]
            )
        with np.errstate(over="ignore"):
            return np.where(table == unasked(float), unasked(points.dtype), table).T.astype(
                points.dtype
            )

    def blank(self, n_rows: int) -> np.ndarray:
        table = np.zeros((n_rows, self.columns.width))
        table[:, : self.columns.costs or self.columns.width - 1] = np.nan
        return table

    def __call__(self, rows: np.ndarray, violation: np.ndarray) -> np.ndarray:
        """`violation` is that of the traced constraints."""
        self.table = table = self.blank(len(rows))
        if self.known is None:
            self._fill(table, rows, violation)
            return table
        keys = [row.tobytes() for row in rows]
        new = {key: i for i, key in reversed(list(enumerate(keys))) if key not in self.known}
        fresh, paid = sorted(new.values()), self.blank(len(new))
        try:
            if fresh:
                self._fill(paid, rows[fresh], violation[fresh])
        finally:
            table[fresh] = paid
        for i in fresh:
            self.known[keys[i]] = np.append(table[i, :-1], self.cost is None)
        for i, key in enumerate(keys):
            if new.get(key) != i:
                table[i] = self.known[key] = self.known.pop(key)  # the latest go to the end
        while len(self.known) * (rows[0].nbytes + table[0].nbytes + 256) > _MOST_REMEMBERED_BYTES:
            del self.known[next(iter(self.known))]
        return table

    def _fill(self, table: np.ndarray, rows: np.ndarray, violation: np.ndarray) -> None:
        """Constraints go first: then each cost that comes in can be judged, whatever follows."""
        answers: list[list[Any]] = []
        if len(self.callers) > (self.cost is not None):
            answers = [caller.values(rows) for caller in self.callers if caller is not self.cost]
            violation = violation + self._fill_constraints(table, answers)
        others: list[Any] = [None] * len(rows)
        try:
            self._fill_costs(table, rows, violation, others)
        finally:
            if self.keeps_examples:
                costs = [row[: self.n_objectives or 1] if row[-1] else None for row in table]
                self._keep_examples(
                    rows, violation, [costs] * (self.cost is not None) + answers, others
                )

    def _fill_costs(
        self, table: np.ndarray, rows: np.ndarray, violation: np.ndarray, others: Any
    ) -> None:
        if self.cost is None:
            table[:, -1] = 1
            return
        asked = np.arange(len(rows))
        if self.keep_feasible:
            asked = asked[violation == 0]
            table[violation != 0, : self.columns.costs] = unasked(float)
        if len(asked):
            self.cost(
                rows[asked], functools.partial(self._keep, table, asked, others), self.deadline
            )

    def _keep(
        self, table: Any, asked: Any, others: list[Any], share: slice, values: Any, aux: Any
    ) -> None:
        assert self.cost is not None
        at = asked[share]
        table[at, -1] = 1
        if values is None:
            return
        if self.cost.role.several:
            table[at, : self.columns.costs] = np.pad(
                values, [(0, 0), (0, self._spare_columns(values))]
            )
        else:
            table[at, 0] = values
        if self.cost.role.has_aux:
            for row, i in enumerate(at):
                others[i] = aux, row

    def _spare_columns(self, costs: np.ndarray) -> int:
        self.n_objectives = self.n_objectives or costs.shape[1]
        if costs.shape[1] != self.n_objectives or self.n_objectives > MOST_OBJECTIVES:
            raise ValueError(
                f"fun must return as many costs each time, and at most {MOST_OBJECTIVES}; "
                f"got {self.n_objectives} and then {costs.shape[1]}."
            )
        return MOST_OBJECTIVES - self.n_objectives

    def _fill_constraints(self, table: np.ndarray, answers: list[list[Any]]) -> np.ndarray:
        callers, violation = [c for c in self.callers if c is not self.cost], np.zeros(len(table))
        for name, block in zip(_WIDTHS, self.columns.split(table.T)[1:3], strict=True):
            own = [
                (c.role, found)
                for c, found in zip(callers, answers, strict=True)
                if c.role.name == name
            ]
            if not own:
                continue
            role, last = own[0][0], len(block) - 1
            block[:] = 0
            for i, parts in enumerate(zip(*(found for _, found in own), strict=True)):
                values = np.concatenate(parts, axis=None)
                block[: min(len(values), last), i] = values[:last]
                if len(values) > last and (rest := role.violation(values[last:])) != 0:
                    block[last, i] = rest + role.tolerance
            violation += role.violation(block.T)
        return violation

    def _keep_examples(
        self, rows: Any, violation: Any, answers: list[list[Any]], others: Any
    ) -> None:
        costs = [np.inf if self.cost is None or c is None else c[0] for c in answers[0]]
        failed = np.isnan(violation) | (~np.isfinite(costs) if self.cost else False)
        ranks = np.where(failed, np.inf, [costs, violation])

        def example(i: int) -> Example:
            aux = others[i] and self.callers[0].aux_of(*others[i])
            return Example(
                (ranks[1, i], ranks[0, i]), rows[i].copy(), [found[i] for found in answers], aux
            )

        self.first = self.first or example(0)
        rival = example(np.lexsort(ranks)[0])
        self.best = rival if self.best is None or rival.rank < self.best.rank else self.best

    def _report(self) -> None:
        failed = [caller for caller in self.callers if caller.n_failed]
        if failed and not self.has_warned:
            self.has_warned = True
            checks.warn(
                f"{self.n_failed} calls failed and were skipped. The first of "
                f"{failed[0].role.name} was {failed[0].first_failure}"
            )
