"""Hands points to the workers, and returns their answers: as a batch, or one by one."""

import dataclasses
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.log import KnownAnswer
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Point

Tell = Callable[[Any, Point], None]  # gets the owner of a point too


@dataclasses.dataclass
class _Pending:
    """A point on its way through the functions. Constraints go first."""

    owner: Hashable
    problem: int
    row: np.ndarray
    answers: list[Answer | None] = dataclasses.field(default_factory=list)
    number: int = 0  # of the running call, in the log


class Scheduler:
    def __init__(self, callers: list[Caller], keep_feasible: bool) -> None:
        """The objective is the first of `callers`."""
        self.callers = [*callers[1:], callers[0]]
        self.keep_feasible = keep_feasible
        self.running: dict[Future[Any], _Pending] = {}

    def evaluate(
        self,
        owners: list[Any],
        problems: np.ndarray,
        rows: np.ndarray,
        tell: Tell,
        deadline: float = np.inf,
    ) -> None:
        """Waits for all points, and tells them in order. After an error, it tells the finished."""
        batch = list(map(_Pending, owners, problems, rows))
        try:
            for caller in self.callers:
                due = np.flatnonzero([not self.is_finished(pending.answers) for pending in batch])

                def keep(places: np.ndarray, answer: Answer | None, due: np.ndarray = due) -> None:
                    for i, place in enumerate(due[places]):
                        batch[place].answers.append(answer and answer.rows(slice(i, i + 1)))

                caller(rows[due], problems[due], keep, deadline)
        finally:
            for pending in batch:
                if self.is_finished(pending.answers):
                    tell(pending.owner, self.point(pending.row, pending.answers))

    def submit(self, owner: Any, problem: int, row: np.ndarray, tell: Tell) -> None:
        self._go_on(_Pending(owner, problem, row), tell)

    def wait(self, tell: Tell, timeout: float | None) -> bool:
        """Waits for a call, and tells every point that is then finished. False if time ran out."""
        done = wait(self.running, timeout, FIRST_COMPLETED).done
        # Answers before errors, so that an error loses none of them.
        for future in sorted(done, key=lambda future: future.exception() is not None):
            pending = self.running.pop(future)
            caller = self.callers[len(pending.answers)]
            pending.answers.append(
                caller.collect(future, pending.row, pending.problem, pending.number)
            )
            self._go_on(pending, tell)
        return bool(done)

    def cancel(self) -> None:
        for future in self.running:
            future.cancel()
        self.running.clear()

    def _go_on(self, pending: _Pending, tell: Tell) -> None:
        while not self.is_finished(pending.answers):
            caller = self.callers[len(pending.answers)]
            if caller.can_submit(pending.row, pending.problem):
                future, pending.number = caller.submit(pending.row, pending.problem)
                self.running[future] = pending
                return
            caller(
                pending.row[None],
                np.array([pending.problem]),
                lambda _, a: pending.answers.append(a),
            )
        tell(pending.owner, self.point(pending.row, pending.answers))

    def is_finished(self, answers: list[Answer | None]) -> bool:
        """All functions have answered, or `keep_feasible` spares the objective."""
        n_left = len(self.callers) - len(answers)
        if n_left == 1 and self.keep_feasible:
            return self.point(np.zeros(0), answers).violation != 0
        return n_left == 0

    def point(self, row: np.ndarray, answers: list[Answer | None]) -> Point:
        parts: dict[str, list[Any]] = {"inequalities": [np.zeros(0)], "equalities": [np.zeros(0)]}
        for caller, answer in zip(self.callers, answers, strict=False):
            answer = caller.for_search(answer)
            if answer is None and caller.role.name != "fun":
                parts["inequalities"].append([np.nan])
            for slot, values in parts.items():
                if answer is not None and getattr(answer, slot) is not None:
                    values.append(getattr(answer, slot)[0])
        is_spared = len(answers) < len(self.callers)
        answer = None if is_spared else answers[-1]
        return Point(
            row=row,
            cost=np.nan if answer is None else float(answer.cost[0]),
            inequalities=np.concatenate(parts["inequalities"]),
            equalities=np.concatenate(parts["equalities"]),
            tolerance=self.callers[0].role.tolerance,
            was_called=not (is_spared or isinstance(answer, KnownAnswer)),
            is_spared=is_spared,
            aux=answer and answer.aux and answer.aux[0],
        )
