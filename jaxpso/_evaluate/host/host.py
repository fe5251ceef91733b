"""All the plain Python functions of one call, behind the one log of their calls."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._evaluate.host.arguments import HostArguments
from jaxpso._evaluate.host.batch import Batch, Received
from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.columns import Columns, Shapes, has_a_shape, is_one_number
from jaxpso._evaluate.host.examples import Examples
from jaxpso._evaluate.host.log import CallKey, CallLog, Calls
from jaxpso._evaluate.host.projection import projected
from jaxpso._evaluate.host.repeats import Repeats
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import violation_of
from jaxpso._inputs import checks

KEEP_FEASIBLE_REFUSAL = (
    "keep_feasible cannot be honoured when fun returns its constraints in an Outcome: they are "
    "known only after fun has run. Pass the constraints as functions of their own."
)


class Host:
    """Evaluates batches of points. The objective is the first of its callers, if it is plain."""

    def __init__(self, callers: list[Caller], args: tuple[Any, ...], keep_feasible: bool) -> None:
        self.callers = callers
        self.args = HostArguments(args)
        self.keep_feasible = keep_feasible
        self.cost = callers[0] if callers[0].role.name == "fun" else None
        self.tolerance = callers[0].role.tolerance
        # Constraints go first, so that every cost can be ranked, even after an error.
        self.order = [*range(1, len(callers)), 0] if self.cost else list(range(len(callers)))
        self.projects = False  # candidates are moved onto the equalities before they are evaluated

        self.log = CallLog(awaits_shapes=self.cost is not None)
        self.examples = Examples(has_aux=callers[0].role.has_aux)
        self.repeats: Repeats | None = None
        self.shapes = Shapes()
        self.usual_residual = 0.0  # the size of the first that a fit gave
        self.deferred_error: BaseException | None = None  # from before the run was planned again
        self.is_open = False
        self.due = {"failures"}  # what is still to be reported or checked, each only once

    @property
    def columns(self) -> Columns:
        """For what the functions have been seen to return."""
        return Columns.of([caller.role for caller in self.callers], self.shapes)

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

    def evaluate(self, batch: Batch, deadline: float = math.inf) -> None:
        """Fills `batch`. Past the `deadline`, a costly function raises `OutOfTimeError`."""
        if self.repeats is not None:
            batch.due = self.repeats.unknown(batch)
        try:
            for function in self.order:
                caller = self.callers[function]
                is_costly = caller is self.cost or caller.has_pool
                due = self.due_for(batch, function)
                self.call(batch, function, due, deadline if is_costly else math.inf)
            batch.is_whole = True
        finally:
            self.keep_examples(batch)

    def due_for(self, batch: Batch, function: int) -> np.ndarray:
        """The indices of the points that the function is to get."""
        if not self.keep_feasible or self.callers[function] is not self.cost:
            return batch.due
        is_feasible = batch.violation[batch.due] == 0
        batch.spared = batch.due[~is_feasible]
        return batch.due[is_feasible]

    def call(
        self, batch: Batch, function: int, due: np.ndarray, deadline: float = math.inf
    ) -> None:
        """Gets one function's answers for the points `due`. Those in the log cost no call."""
        log = self.log
        numbers = log.numbers(len(due)) if log.is_on or log.has_answers else due
        if log.has_answers:
            is_new = np.ones(len(due), bool)
            for i, index in enumerate(due):
                key = CallKey.of(function, batch.problems[index], batch.rows[index])
                if log.has(key):
                    is_new[i] = False
                    self.receive(batch, function, due[i, None], log.take(key, numbers[i]))
            due = due[is_new]
            numbers = numbers[is_new]
        if not len(due):
            return

        caller = self.callers[function]
        if caller is self.cost and (error := self.deferred_error) is not None:
            self.deferred_error = None
            raise error

        def keep(share: slice, answer: Answer | None) -> None:
            self.receive(batch, function, due[share], answer, numbers[share])

        # Gathering all rows would take longer than a cheap function does.
        rows = slice(None) if len(due) == len(batch.rows) else due
        caller.evaluate(batch.rows[rows], batch.problems[rows], keep, deadline)

    def receive(
        self,
        batch: Batch,
        function: int,
        indices: np.ndarray,
        answer: Answer | None,
        numbers: np.ndarray | None = None,
    ) -> None:
        """Adds an answer to `batch`. A new one has the `numbers` of its points, and is logged."""
        caller = self.callers[function]
        if caller.watch is not None and answer is not None and answer.equalities is not None:
            caller.watch.see(batch.rows[indices], answer.equalities)
        values = caller.for_search(answer, len(indices))
        if caller is self.cost and values is not None:
            self._learn_shapes(values)
        batch.received.append(Received(function, indices, answer, values))
        if values is not None and (
            values.inequalities is not None or values.equalities is not None
        ):
            violation = violation_of(values.inequalities, values.equalities, self.tolerance)
            batch.violation[indices] += violation
        if numbers is not None and self.log.is_on:
            points = batch.problems[indices], batch.rows[indices]
            self.log.add(Calls(function, numbers, *points, answer))

    def keep_examples(self, batch: Batch) -> None:
        if self.examples.is_on and (self.cost or batch.is_whole):
            self.examples.update(batch, batch.costs() if self.cost else np.zeros(len(batch.rows)))

    def table(self, batch: Batch, columns: Columns) -> np.ndarray:
        table = columns.table(batch, self.tolerance)
        if self.repeats is not None and batch.is_whole:
            self.repeats.complete(table, batch, is_called=self.cost is None)
        return table

    def has_other_shapes(self, columns: Columns | None, batch: Batch) -> bool:
        """Whether the answers need other `columns`. If so, the log will give them once more.

        The first call that returns a finite cost settles the shapes.
        """
        if not self.log.awaits_shapes:
            return False
        if columns is not None and columns != self.columns:
            self.log.rewind(0)
            self.log.awaits_shapes = False
            return True
        self.log.awaits_shapes = not any(
            function == 0 and type(answer) is Answer and np.isfinite(answer.cost).any()
            for function, _, answer, _ in batch.received
        )
        return False

    def on_the_equalities(self, rows: np.ndarray, problem: int, box: Box) -> np.ndarray:
        """The nearest points that meet them."""
        return projected(rows, problem, self.callers[1:], box) if len(rows) else rows

    def end_step(self) -> None:
        """The search has taken in all calls so far, and may be saved."""
        self.log.end_step()
        if self.repeats:
            self.repeats.end_step()

    def _learn_shapes(self, answer: Answer) -> None:
        if is_one_number(answer) or not has_a_shape(answer):
            return
        if answer.residuals is not None and not self.usual_residual:
            self.usual_residual = float(np.median(np.abs(np.nan_to_num(answer.residuals))))
        shapes = self.shapes.with_answer(answer)
        if shapes == self.shapes:
            return
        if self.keep_feasible and shapes.has_constraints:
            raise ValueError(KEEP_FEASIBLE_REFUSAL)
        if not self.log.awaits_shapes:
            raise ValueError(
                "fun returned a kind of constraint that its first answers did not have. "
                "Put the constraints and the equalities in every Outcome with a finite cost."
            )
        self.shapes = shapes

    def _report(self) -> None:
        failed = [caller for caller in self.callers if caller.n_failed]
        if failed and "failures" in self.due:
            self.due.discard("failures")
            checks.warn(
                f"{self.n_failed} calls failed and were skipped. The first of "
                f"{failed[0].role.name} was {failed[0].first_failure}"
            )
