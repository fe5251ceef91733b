"""All the plain Python functions of a problem, as one table with a row for each point."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.arguments import HostArguments
from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.columns import Columns, OtherShapesError, Shapes
from jaxpso._evaluate.host.examples import Examples
from jaxpso._evaluate.host.log import CallLog, Key, KnownAnswer
from jaxpso._evaluate.host.projection import projected
from jaxpso._evaluate.host.repeats import Repeats
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import spared_cost
from jaxpso._inputs import checks, narrowing

_CONSTRAINTS = "inequalities", "equalities"


class _Received(NamedTuple):
    caller: Caller
    indices: np.ndarray  # of the points that the answer is for, in rising order
    answer: Answer | None


class _Evaluating:
    """Points on their way into a table."""

    def __init__(self, table: np.ndarray, rows: np.ndarray, problems: np.ndarray) -> None:
        self.table = table
        self.rows = rows
        self.problems = problems
        self.received: list[_Received] = []
        self.n_used = {slot: np.zeros(len(rows), int) for slot in _CONSTRAINTS}

    def answers_of(self, callers: list[Caller], index: int) -> list[Answer | None]:
        found = {
            caller: answer and answer.rows(int((indices == index).argmax()))
            for caller, indices, answer in self.received
            if indices[0] <= index <= indices[-1] and index in indices
        }
        return [found.get(caller) for caller in callers]


class HostTable:
    """Evaluates batches of points, and remembers the answers, for one call of the package."""

    def __init__(self, callers: list[Caller], args: tuple[Any, ...], keep_feasible: bool) -> None:
        self.callers = callers
        self.args = HostArguments(args)
        self.keep_feasible = keep_feasible
        self.cost = callers[0] if callers[0].role.name == "fun" else None
        self.projects = False  # candidates are moved onto the equalities before they are evaluated
        self.repeats: Repeats | None = None
        self.examples = Examples(has_aux=callers[0].role.has_aux)
        self.last_table = np.empty(0)  # of the last batch, as far as it got
        self.problem = 0  # of the points that are given without one
        self.lowest_residual = math.inf  # of a fit
        self.deadline = math.inf
        self.is_open = False
        self.due = {"failures"}  # what is still to be reported or checked, each only once
        self.log = CallLog()
        self.log.awaits_shapes = self.cost is not None
        for place, caller in enumerate(callers):
            caller.log = self.log
            caller.place = place
        self.deferred_error: BaseException | None = None
        self.expect(Shapes())

    def expect(self, shapes: Shapes) -> None:
        """Sets the columns for answers of these shapes."""
        self.assumed = shapes
        self.shapes = shapes  # grows with what the objective returns
        self.columns = Columns.of([caller.role for caller in self.callers], shapes)

    @property
    def learns_shapes(self) -> bool:
        return self.log.awaits_shapes

    @property
    def n_failed(self) -> int:
        return sum(caller.n_failed for caller in self.callers)

    @property
    def has_workers(self) -> bool:
        return any(caller.function.workers for caller in self.callers)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Workers live within this, and skipped failures are reported at its end."""
        with contextlib.ExitStack() as stack:
            if not self.is_open:
                stack.callback(self._report)
                for caller in self.callers:
                    caller.open(self.args)
                    stack.callback(caller.close)
                self.is_open = True
                stack.callback(setattr, self, "is_open", False)
            yield

    def callback(self, points: Any, violation: Any, wanted: Any, *varying: Any) -> np.ndarray:
        """For a traced program. Threads may run it at once, so each use gets its own table."""
        if not wanted:  # its swarm has finished
            return self.blank(points.shape[1]).T.astype(points.dtype)
        callers = list(map(copy.copy, self.callers))
        own = HostTable(callers, self.args.filled(varying), self.keep_feasible)
        own.due = self.due
        return own.for_jax(points, violation)

    def for_jax(self, points: Any, violation: Any) -> np.ndarray:
        """The table of the columns of `points`, transposed, and in their dtype."""
        with self.opened():
            table = self(np.asarray(points).T, np.asarray(violation))
        if points.dtype == np.float32 and "first costs" in self.due:
            self.due.discard("first costs")
            costs = table[:, : self.columns.costs]
            is_evaluated = (costs < spared_cost(float)).all(1)
            narrowing.refuse_ruin(narrowing.loss_in_costs(costs[is_evaluated]))
        with np.errstate(over="ignore"):
            table = np.where(table == spared_cost(float), spared_cost(points.dtype), table)
            return table.T.astype(points.dtype)

    @property
    def is_one_call(self) -> bool:
        """Whether a batch is one call for its costs and nothing else, as `costs` makes it."""
        cost = self.cost
        needs_more = self.learns_shapes or self.examples.is_on or self.log.is_on
        if cost is None or needs_more or self.repeats or self.log.known or self.args.varying:
            return False
        function = cost.function
        is_alone = len(self.callers) == 1 and sum(self.columns) == 1
        is_here = function.executor is None and function.workers is None
        return is_alone and is_here and function.vectorized and function.on_error == "raise"

    def costs(self, rows: np.ndarray) -> np.ndarray:
        """The table if `is_one_call`. The general way takes longer than a cheap NumPy function."""
        assert self.cost is not None
        table = np.empty((len(rows), 2))
        table[:, 1] = 1
        try:
            answer = self.cost.call_once(rows)
            table[:, 0] = answer.cost if self._fits(answer) else np.nan
        except BaseException:
            self.last_table = self.blank(len(rows))
            raise
        return table

    def on_the_equalities(self, rows: np.ndarray, problem: int, box: Box) -> np.ndarray:
        """The nearest points that meet them, if it `projects`."""
        return (
            projected(rows, problem, self.callers[1:], box) if self.projects and len(rows) else rows
        )

    def end_step(self) -> None:
        """The search has taken in all calls so far, and may be saved."""
        self.log.end_step()
        if self.repeats:
            self.repeats.end_step()

    def blank(self, n_rows: int) -> np.ndarray:
        """Rows for points that were not evaluated. They score as failures."""
        table = np.zeros((n_rows, self.columns.width))
        n_values = self.columns.costs + self.columns.residuals
        table[:, : n_values or -1] = np.nan  # without an objective, the constraints fail
        return table

    def __call__(self, rows: np.ndarray, violation: np.ndarray, problems: Any = None) -> np.ndarray:
        """`violation` is that of the traced constraints."""
        problems = np.full(len(rows), self.problem) if problems is None else problems
        table = self.blank(len(rows))
        self.last_table = table
        if self.repeats is None:
            self._fill(_Evaluating(table, rows, problems), violation)
            return table
        keys = self.repeats.keys(rows, problems)
        new = self.repeats.unknown(keys)
        evaluated = self.blank(len(new))
        try:
            self._fill(_Evaluating(evaluated, rows[new], problems[new]), violation[new])
        finally:
            table[new] = evaluated
        self.repeats.complete(table, keys, new, is_called=self.cost is None)
        return table

    def _fill(self, batch: _Evaluating, violation: np.ndarray) -> None:
        """Constraints go first, so that every cost can be ranked, even after an error."""
        asked = np.arange(len(batch.rows))
        if self.cost is None:
            batch.table[:] = 0
        try:
            for caller in self.callers if self.cost is None else self.callers[1:]:
                self._ask(caller, batch, asked)
            if self.cost is None:
                batch.table[:, -1] = 1
                return
            if self.keep_feasible:
                feasible = violation + self._violation(batch.table) == 0
                batch.table[~feasible, : self.columns.costs] = spared_cost(float)
                asked = asked[feasible]
            self._ask(self.cost, batch, asked)
        except BaseException as error:
            if self.cost is None:
                batch.table[:] = self.blank(len(batch.rows))
            self._check_shapes(batch, error)
            raise
        finally:
            if self.examples.is_on and batch.table.shape[1] == self.columns.width:
                self._keep_examples(batch, violation + self._violation(batch.table))
        self._check_shapes(batch, None)

    def _ask(self, caller: Caller, batch: _Evaluating, asked: np.ndarray) -> None:
        error = None
        # An error from before the job was made again is raised after the calls that preceded it.
        if caller is self.cost and self.deferred_error is not None:
            error = self.deferred_error
            self.deferred_error = None
            keys = (Key(0, int(batch.problems[i]), batch.rows[i].tobytes()) for i in asked)
            asked = asked[np.array(list(map(self.log.has, keys)), bool)]
        if len(asked):
            caller(
                batch.rows[asked],
                batch.problems[asked],
                lambda share, answer: self._write(caller, batch, asked[share], answer),
                self.deadline if caller is self.cost or caller.has_pool else math.inf,
            )
        if error is not None:
            raise error

    def _write(
        self, caller: Caller, batch: _Evaluating, at: np.ndarray, answer: Answer | None
    ) -> None:
        table = batch.table
        role = caller.role
        batch.received.append(_Received(caller, at, answer))
        answer = caller.for_search(answer)
        if answer is None and caller is not self.cost:
            slot = "equalities" if role.name == "equalities" else "inequalities"
            answer = Answer(**{slot: np.full((len(at), 1), np.nan)})
        if caller is self.cost:
            table[at, -1] = not isinstance(answer, KnownAnswer)
            if answer is None or not self._fits(answer):
                return
            if role.several:
                table[at, : self.columns.costs] = 0
                table[at, : answer.cost.shape[1]] = answer.cost
            else:
                table[at, 0] = answer.cost
            if role.squares:
                table[at, self.columns.span("residuals")] = answer.residuals
                self.lowest_residual = np.fmin.reduce(
                    answer.residuals, None, initial=self.lowest_residual
                )
            if answer.scoring is not None:
                table[at, self.columns.span("scoring")] = np.concatenate(answer.scoring, 1)
        for slot in _CONSTRAINTS:
            if (values := getattr(answer, slot)) is not None:
                self._append(batch, slot, at, values)

    def _append(self, batch: _Evaluating, slot: str, at: np.ndarray, values: np.ndarray) -> None:
        """Adds a function's constraint values to those that the rows have."""
        block = batch.table[:, self.columns.span(slot)]
        used = batch.n_used[slot][at]
        last = block.shape[1] - 1
        tolerance = self._tolerance(slot)
        for first in set(used.tolist()):
            rows = at[used == first]
            own = values[used == first]
            room = min(own.shape[1], last - first)
            block[rows, first : first + room] = own[:, :room]
            batch.n_used[slot][rows] = first + room
            if room < own.shape[1]:
                rest = _excess(np.c_[own[:, room:], block[rows, last]], slot, tolerance)
                block[rows, last] = np.where(rest == 0, 0, rest + tolerance)

    def _tolerance(self, slot: str) -> float:
        return self.callers[0].role.tolerance * (slot == "equalities")

    def _violation(self, table: np.ndarray) -> np.ndarray:
        violation = np.zeros(len(table))
        for slot in _CONSTRAINTS:
            violation += _excess(table[:, self.columns.span(slot)], slot, self._tolerance(slot))
        return violation

    def _fits(self, answer: Answer) -> bool:
        """Whether the table has room for the objective's `answer`. It also records the shapes."""
        values = answer.residuals if answer.residuals is not None else answer.cost
        is_vector = getattr(values, "ndim", 1) > 1
        if not is_vector and answer.inequalities is None and answer.equalities is None:
            return True
        if not np.isfinite(answer.cost).any():  # a failed simulation may return anything
            return False
        known = self.shapes
        n_values = values.shape[1] if is_vector else 0
        if known.n_values not in (0, n_values):
            raise ValueError(
                "fun must return as many values each time; "
                f"got {known.n_values} and then {n_values}."
            )
        self.shapes = Shapes(
            n_values,
            known.inequalities or answer.inequalities is not None,
            known.equalities or answer.equalities is not None,
        )
        if not self.learns_shapes and self.shapes.has_other_constraints_than(known):
            raise ValueError(
                "fun returned a kind of constraint that its first answers did not have. "
                "Put the constraints and the equalities in every Outcome with a finite cost."
            )
        return not self.learns_shapes or not self._has_outgrown()

    def _has_outgrown(self) -> bool:
        needed = self.columns.residuals or self.columns.costs
        return self.shapes.has_other_constraints_than(self.assumed) or self.shapes.n_values > needed

    def _check_shapes(self, batch: _Evaluating, error: BaseException | None) -> None:
        if not self.learns_shapes:
            return
        if not self._has_outgrown():
            if np.isfinite(batch.table[:, 0][batch.table[:, -1] > 0]).any():
                self.log.awaits_shapes = False
            return
        self.log.rewind(0)
        self.expect(self.shapes)
        self.log.awaits_shapes = False
        self.deferred_error = error
        raise OtherShapesError from None

    def _keep_examples(self, batch: _Evaluating, violation: np.ndarray) -> None:
        costs = batch.table[:, 0] if self.cost else np.zeros(len(violation))
        answers_of = functools.partial(batch.answers_of, self.callers)
        self.examples.update(batch.rows, batch.problems, costs, violation, answers_of)

    def _report(self) -> None:
        failed = [caller for caller in self.callers if caller.n_failed]
        if failed and "failures" in self.due:
            self.due.discard("failures")
            checks.warn(
                f"{self.n_failed} calls failed and were skipped. The first of "
                f"{failed[0].role.name} was {failed[0].first_failure}"
            )


def _excess(values: np.ndarray, slot: str, tolerance: float) -> np.ndarray:
    return np.maximum(np.abs(values) - tolerance if slot == "equalities" else values, 0).sum(-1)
