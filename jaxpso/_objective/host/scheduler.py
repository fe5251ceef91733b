"""Hands points to the workers, and returns their answers: as a batch, or one by one."""

import dataclasses
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import numpy as np

from jaxpso._flat.evaluation import Point
from jaxpso._objective.host.caller import Caller
from jaxpso._objective.host.log import KnownAnswer
from jaxpso._objective.returns import Answer

Tell = Callable[[Any, Point], None]  # gets the owner of a point too


@dataclasses.dataclass
class _Task:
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
        self.running: dict[Future[Any], _Task] = {}

    def evaluate(
        self,
        owners: list[Any],
        problems: np.ndarray,
        rows: np.ndarray,
        tell: Tell,
        deadline: float = np.inf,
    ) -> None:
        """Waits for all points, and tells them in order. After an error, it tells the finished."""
        tasks = list(map(_Task, owners, problems, rows))
        try:
            for caller in self.callers:
                due = np.flatnonzero([not self._is_finished(task) for task in tasks])

                def keep(places: np.ndarray, answer: Answer | None, due: np.ndarray = due) -> None:
                    for i, place in enumerate(due[places]):
                        tasks[place].answers.append(answer and answer.rows(slice(i, i + 1)))

                caller(rows[due], problems[due], keep, deadline)
        finally:
            for task in filter(self._is_finished, tasks):
                tell(task.owner, self._point(task))

    def submit(self, owner: Any, problem: int, row: np.ndarray, tell: Tell) -> None:
        self._go_on(_Task(owner, problem, row), tell)

    def wait(self, tell: Tell, timeout: float | None) -> None:
        """Waits until a call has ended, and tells every point that is then finished."""
        done = wait(self.running, timeout, FIRST_COMPLETED).done
        # Answers before errors, so that an error loses none of them.
        for future in sorted(done, key=lambda future: future.exception() is not None):
            task = self.running.pop(future)
            caller = self.callers[len(task.answers)]
            task.answers.append(caller.collect(future, task.row, task.problem, task.number))
            self._go_on(task, tell)

    def cancel(self) -> None:
        for future in self.running:
            future.cancel()
        self.running.clear()

    def _go_on(self, task: _Task, tell: Tell) -> None:
        while not self._is_finished(task):
            caller = self.callers[len(task.answers)]
            if caller.can_submit(task.row, task.problem):
                future, task.number = caller.submit(task.row, task.problem)
                self.running[future] = task
                return
            caller(task.row[None], np.array([task.problem]), lambda _, a: task.answers.append(a))
        tell(task.owner, self._point(task))

    def _is_finished(self, task: _Task) -> bool:
        """All functions have answered, or `keep_feasible` spares the objective."""
        n_left = len(self.callers) - len(task.answers)
        if n_left == 1 and self.keep_feasible:
            return self._point(task).violation != 0
        return n_left == 0

    def _point(self, task: _Task) -> Point:
        parts: dict[str, list[Any]] = {"inequalities": [np.zeros(0)], "equalities": [np.zeros(0)]}
        for caller, answer in zip(self.callers, task.answers, strict=False):
            if answer is None and caller.role.name != "fun":
                parts["inequalities"].append([np.nan])
            for slot, values in parts.items():
                if answer is not None and getattr(answer, slot) is not None:
                    values.append(getattr(answer, slot)[0])
        is_spared = len(task.answers) < len(self.callers)
        answer = None if is_spared else task.answers[-1]
        return Point(
            row=task.row,
            cost=np.nan if answer is None else float(answer.cost[0]),
            inequalities=np.concatenate(parts["inequalities"]),
            equalities=np.concatenate(parts["equalities"]),
            tolerance=self.callers[0].role.tolerance,
            was_called=not (is_spared or isinstance(answer, KnownAnswer)),
            is_spared=is_spared,
            aux=answer and answer.aux and answer.aux[0],
        )
