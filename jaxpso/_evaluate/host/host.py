"""Evaluates all the plain Python functions of one call, through the one log of their calls.

`Host.evaluate` takes a batch through the constraints and then the objective. For each function it
first takes the answers that the log has, and has a `Caller` compute the others. `Host.table` then
gives the answers in the form that the compiled search reads.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from jaxpso._evaluate.host.arguments import HostArguments
from jaxpso._evaluate.host.batch import Batch, Received
from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.columns import Columns, Shapes, is_one_number, shows_shapes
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
    """Evaluates batches of points, for the runner of plain Python or for a JAX callback.

    Attributes:
        callers: A `Caller` for each function. A plain objective is the first.
        cost: The caller of the objective, or None if only constraints are plain.
        tolerance: The tolerance of the equalities, as the search sees them.
        order: The indices of the callers, in the order in which they get a point.
        projects: Whether candidates are moved onto the equalities before they are evaluated.
        repeats: What prevents a second call at one point, in a space where points can repeat.
        shapes: What the objective has been seen to return.
        usual_residual: The median size of the first residuals that a fit gave.
        deferred_error: An error from before the run was planned again. It is raised once the new
            plan has had the answers before it, and needs a new call of the objective.
        pending_checks: The names of what is still to be reported or checked, each only once.
    """

    def __init__(
        self, callers: list[Caller], args: tuple[object, ...], keep_feasible: bool
    ) -> None:
        self.callers = callers
        self.args = HostArguments(args)
        self.keep_feasible = keep_feasible
        self.cost = callers[0] if callers[0].role.name == "fun" else None
        self.tolerance = callers[0].role.tolerance
        # Constraints go first, so that every cost can be ranked, even after an error.
        self.order = [*range(1, len(callers)), 0] if self.cost else list(range(len(callers)))
        self.projects = False
        self.is_noisy = any(caller.function.noisy for caller in callers)

        self.log = CallLog(awaits_shapes=self.cost is not None)
        self.examples = Examples(has_aux=callers[0].role.has_aux)
        self.repeats: Repeats | None = None
        self.shapes = Shapes()
        self.usual_residual = 0.0
        self.deferred_error: BaseException | None = None
        self.is_open = False
        self.pending_checks = {"failures"}

    @property
    def columns(self) -> Columns:
        """Returns the columns that suit what the functions have been seen to return."""
        return Columns.of([caller.role for caller in self.callers], self.shapes)

    @property
    def n_failed(self) -> int:
        return sum(caller.n_failed for caller in self.callers)

    @property
    def has_workers(self) -> bool:
        return any(caller.function.workers for caller in self.callers)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Keeps the workers alive, and warns of skipped failures at its end. It may be nested."""
        with contextlib.ExitStack() as stack:
            if not self.is_open:
                stack.callback(self._warn_of_failures)
                for caller in self.callers:
                    caller.open(self.args)
                    stack.callback(caller.close)
                self.is_open = True
                stack.callback(setattr, self, "is_open", False)
            yield

    def evaluate(self, batch: Batch, deadline: float = math.inf) -> None:
        """Fills `batch` with the answers of every function.

        Past the `deadline`, the objective or a function with a pool raises `OutOfTimeError`.
        """
        if self.repeats is not None:
            batch.due = self.repeats.unknown(batch)
        try:
            for function in self.order:
                caller = self.callers[function]
                is_costly = caller is self.cost or caller.has_pool
                due = self.due_for(batch, function)
                self.call(batch, function, due, deadline if is_costly else math.inf)
            batch.is_complete = True
        finally:
            self.keep_examples(batch)

    def due_for(self, batch: Batch, function: int) -> np.ndarray:
        """Returns the indices of the points that the function is to get.

        Under `keep_feasible` the objective gets only feasible ones, and the others are marked as
        spared in `batch`.
        """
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
        caller = self.callers[function]
        needs_numbers = log.is_on or log.has_answers or self.is_noisy
        numbers = log.numbers(len(due)) if needs_numbers else due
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

        if caller is self.cost and (error := self.deferred_error) is not None:
            self.deferred_error = None
            raise error

        def keep(span: slice, answer: Answer | None) -> None:
            self.receive(batch, function, due[span], answer, numbers[span])

        # Gathering all rows would take longer than a cheap function does.
        rows = slice(None) if len(due) == len(batch.rows) else due
        caller.evaluate(batch.rows[rows], batch.problems[rows], keep, deadline, numbers)

    def receive(
        self,
        batch: Batch,
        function: int,
        indices: np.ndarray,
        answer: Answer | None,
        numbers: np.ndarray | None = None,
    ) -> None:
        """Adds one function's answer for the points `indices` to `batch`, and their violation.

        A new answer comes with the `numbers` that the log gave its points, and is logged. An answer
        from the log comes without.
        """
        caller = self.callers[function]
        if (
            caller.recent_equalities is not None
            and answer is not None
            and answer.equalities is not None
        ):
            caller.recent_equalities.see(batch.rows[indices], answer.equalities)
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
        if self.examples.is_on and (self.cost or batch.is_complete):
            self.examples.update(batch, batch.costs() if self.cost else np.zeros(len(batch.rows)))

    def table(self, batch: Batch, columns: Columns) -> np.ndarray:
        """Returns the table of answers for `batch`, with repeated points filled in from memory."""
        table = columns.table(batch, self.tolerance)
        if self.repeats is not None and batch.is_complete:
            self.repeats.complete(table, batch, is_called=self.cost is None)
        return table

    def has_other_shapes(self, columns: Columns | None, batch: Batch) -> bool:
        """Returns whether the answers need other `columns`, so that the run must be planned again.

        If so, the log is rewound to give those answers once more. The first call that returns a
        finite cost settles the shapes.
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
        """Returns `rows` moved onto the equalities by the shortest steps, where that succeeds."""
        return projected(rows, problem, self.callers[1:], box) if len(rows) else rows

    def end_step(self) -> None:
        """Notes that the search has taken in all calls so far, and may be saved."""
        self.log.end_step()
        if self.repeats:
            self.repeats.end_step()

    def _learn_shapes(self, answer: Answer) -> None:
        """Updates `shapes` from an answer of the objective, and raises if it is too late."""
        if is_one_number(answer) or not shows_shapes(answer):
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

    def _warn_of_failures(self) -> None:
        failed = [caller for caller in self.callers if caller.n_failed]
        if failed and "failures" in self.pending_checks:
            self.pending_checks.discard("failures")
            checks.warn(
                f"{self.n_failed} calls failed and were skipped. The first of "
                f"{failed[0].role.name} was {failed[0].first_failure}"
            )
