"""Logs the calls of plain functions, for `result.evaluations`, for `known`, and for resuming.

A search that is planned again, or resumed, asks for points that have been evaluated already. It
gets their answers from here, so no point is evaluated twice.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Point


class CallKey(NamedTuple):
    """What the log looks an answer up by: the function, the problem, and the bytes of the point."""

    function: int
    problem: int
    point: bytes

    @staticmethod
    def of(function: int, problem: int | np.integer, row: np.ndarray) -> "CallKey":
        return CallKey(function, int(problem), row.tobytes())


class Calls(NamedTuple):
    """An entry of the log: one function's answer for one point, or for those of a vectorized call.

    Attributes:
        function: The index of the function among the host's callers. A plain objective is first.
        numbers: A number for each point, which counts in the order in which they were asked for.
        problems: The problem of each point.
        rows: The points.
        answer: It has a row for each point, and aux as a list. It is None for a skipped failure.
    """

    function: int
    numbers: np.ndarray
    problems: np.ndarray
    rows: np.ndarray
    answer: Answer | None


class _LoggedPoint(NamedTuple):
    """One point of a `Calls`, by the index of its row."""

    calls: Calls
    row: int


class KnownAnswer(Answer):
    """An answer from the user's `known`. No call gave it, so it does not count as an evaluation."""


class CallLog:
    """The calls that a `Host` has made, and the answers that it can give without a call.

    A call is settled once the state of the search has taken it in, at the end of a whole step. A
    run that is resumed or planned again rewinds the log, and the calls that its state lacks answer
    again.

    Attributes:
        calls: The logged calls, in the order in which their answers came.
        n_dropped: How many were dropped from the front of `calls`, since a saved state has them.
        n_settled: How many `Calls` are settled, dropped or not.
        n_asked: How many numbers have been given to points.
        n_asked_when_settled: What `n_asked` was when the last call was settled.
        keeps_all: Whether no call may be dropped, as for `history="evaluations"`.
        awaits_shapes: Whether the shapes of the objective's answers are still unknown, so that the
            run may yet be planned again.
        journal: What writes each new call to a checkpoint.
        unused: The rewound calls that the search has not yet asked for again.
        known: The answers from the user's `known`.
        known_rows: Their points as rows, with the best first.
        earlier_draws: The user's `known` under noise, where it is data and answers no call.
        has_false_known: Whether a known value proved false, so that most were forgotten.
        known_checksum: A checksum of the known points and costs, whether confirmed or not.
    """

    def __init__(self, awaits_shapes: bool) -> None:
        self.calls: list[Calls] = []
        self.n_dropped = 0
        self.n_settled = 0
        self.n_asked = 0
        self.n_asked_when_settled = 0
        self.keeps_all = False
        self.awaits_shapes = awaits_shapes
        self.journal: Callable[[Calls], None] | None = None
        self.unused: dict[CallKey, collections.deque[_LoggedPoint]] = {}
        self.known: dict[CallKey, KnownAnswer] = {}
        self.known_rows: Any = ()
        self.earlier_draws: list[Point] = []
        self.has_false_known = False
        self.known_checksum: str | None = None

    @property
    def is_on(self) -> bool:
        """Returns whether anything needs new calls to be logged."""
        return self.keeps_all or self.awaits_shapes or self.journal is not None

    @property
    def has_answers(self) -> bool:
        """Returns whether the log can answer for any point without a call."""
        return bool(self.known or self.unused)

    def numbers(self, count: int) -> np.ndarray:
        """Gives out the numbers for the next `count` points."""
        self.n_asked += count
        return np.arange(self.n_asked - count, self.n_asked)

    def add(self, calls: Calls) -> None:
        self.calls.append(calls)
        if self.journal is not None:
            self.journal(calls)

    def has(self, key: CallKey) -> bool:
        return key in self.known or key in self.unused

    def take(self, key: CallKey, number: int) -> Answer | None:
        """Returns the answer for a key that the log `has`, as a call on that point alone gives it.

        A rewound call answers only once, and gets `number` as its new place in the order.
        """
        if key in self.known:
            return self.known[key]
        calls, i = self.unused[key].popleft()
        if not self.unused[key]:
            del self.unused[key]
        calls.numbers[i] = number
        return calls.answer and calls.answer.rows(slice(i, i + 1))

    def unused_points(self, function: int) -> list[tuple[int, np.ndarray]]:
        """Returns the problem and the row of a function's unused points, in the order of asking."""
        entries = [
            entry
            for key, queue in self.unused.items()
            if key.function == function
            for entry in queue
        ]
        entries.sort(key=lambda entry: entry.calls.numbers[entry.row])
        return [(int(calls.problems[i]), calls.rows[i]) for calls, i in entries]

    def n_lost(self, count: int) -> int:
        """Returns how many of the next `count` calls were made, but are missing from the log.

        They show as gaps in the numbers of the unused calls.
        """
        logged = {int(calls.numbers[i]) for queue in self.unused.values() for calls, i in queue}
        made = range(self.n_asked, min(self.n_asked + count, max(logged, default=0)))
        return len(set(made) - logged)

    def end_step(self) -> None:
        """Marks all calls as settled, unless some are unused: the state has not seen those yet."""
        if self.unused:
            return
        self.n_settled = self.n_dropped + len(self.calls)
        self.n_asked_when_settled = self.n_asked

    def drop_settled(self) -> bool:
        """Drops the calls that a saved state contains. Returns whether there were any."""
        count = 0 if self.keeps_all or self.awaits_shapes else self.n_settled - self.n_dropped
        if count > 0:
            del self.calls[:count]
            self.n_dropped += count
        return count > 0

    def rewind(self, n_settled: int, n_asked: int = 0) -> None:
        """Makes the calls after the first `n_settled` answer for their points again.

        The numbers go on from the settled calls, or from `n_asked` if those have been dropped.
        """
        self.n_settled = n_settled
        first = max(n_settled - self.n_dropped, 0)
        ends = [int(calls.numbers.max()) + 1 for calls in self.calls[:first]]
        self.n_asked = self.n_asked_when_settled = max(ends, default=n_asked)
        self.unused = {}
        for calls in self.calls[first:]:
            for i, (problem, row) in enumerate(zip(calls.problems, calls.rows, strict=True)):
                key = CallKey.of(calls.function, problem, row)
                self.unused.setdefault(key, collections.deque()).append(_LoggedPoint(calls, i))
