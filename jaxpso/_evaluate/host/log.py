"""The one log of calls. It serves `result.evaluations`, `known`, and resuming.

A search that is planned again, or resumed, asks for points that have been evaluated already. It
gets their answers from here, so no point is evaluated twice.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.returns import Answer


class CallKey(NamedTuple):
    function: int
    problem: int
    point: bytes

    @staticmethod
    def of(function: int, problem: Any, row: np.ndarray) -> "CallKey":
        return CallKey(function, int(problem), row.tobytes())


class Calls(NamedTuple):
    """Of one function, on one point or on the points of a vectorized call."""

    function: int  # its place among those of the problem; the objective is first
    numbers: np.ndarray  # in the order in which the points were asked for
    problems: np.ndarray
    rows: np.ndarray
    answer: Answer | None  # with a row for each point, and aux as a list; None if it was skipped


class _LogEntry(NamedTuple):
    calls: Calls
    row: int


class KnownAnswer(Answer):
    """From `known`. No call gave it, so it does not count as an evaluation."""


class CallLog:
    def __init__(self, awaits_shapes: bool) -> None:
        self.calls: list[Calls] = []
        self.n_dropped = 0  # from the front of `calls`, once a saved state no longer needs them
        self.n_settled = 0  # the `Calls`, dropped or not, up to the end of the last whole step
        self.n_asked = 0
        self.keeps_all = False  # for history="evaluations"
        self.awaits_shapes = awaits_shapes  # until they are known, the run may be planned again
        self.journal: Callable[[Calls], None] | None = None
        self.unused: dict[CallKey, collections.deque[_LogEntry]] = {}
        self.known: dict[CallKey, KnownAnswer] = {}
        self.known_rows: Any = ()
        self.earlier_draws: list[Any] = []  # what `known` is under noise: data, and no answers
        self.has_false_known = False  # so that most were forgotten
        self.known_checksum: str | None = None  # of all that was given, confirmed or not

    @property
    def is_on(self) -> bool:
        return self.keeps_all or self.awaits_shapes or self.journal is not None

    @property
    def has_answers(self) -> bool:
        """Whether any point may cost no call."""
        return bool(self.known or self.unused)

    def numbers(self, count: int) -> np.ndarray:
        self.n_asked += count
        return np.arange(self.n_asked - count, self.n_asked)

    def add(self, calls: Calls) -> None:
        self.calls.append(calls)
        if self.journal is not None:
            self.journal(calls)

    def has(self, key: CallKey) -> bool:
        return key in self.known or key in self.unused

    def take(self, key: CallKey, number: int) -> Answer | None:
        """The answer for a point that it `has`, as a call on that point alone gives it."""
        if key in self.known:
            return self.known[key]
        calls, i = self.unused[key].popleft()
        if not self.unused[key]:
            del self.unused[key]
        calls.numbers[i] = number
        return calls.answer and calls.answer.rows(slice(i, i + 1))

    def unused_points(self, function: int) -> list[tuple[int, np.ndarray]]:
        """The problem and the row of each, in the order of the calls."""
        entries = [
            entry for key, own in self.unused.items() if key.function == function for entry in own
        ]
        entries.sort(key=lambda entry: entry.calls.numbers[entry.row])
        return [(int(calls.problems[i]), calls.rows[i]) for calls, i in entries]

    def n_lost(self, count: int) -> int:
        """How many of the next `count` calls were made, but are missing from the log."""
        logged = {int(calls.numbers[i]) for own in self.unused.values() for calls, i in own}
        made = range(self.n_asked, min(self.n_asked + count, max(logged, default=0)))
        return len(set(made) - logged)

    def end_step(self) -> None:
        if self.unused:  # the state has not seen these yet, so they are not settled
            return
        self.n_settled = self.n_dropped + len(self.calls)

    def drop_settled(self) -> bool:
        """Drops the calls that a saved state contains. Returns whether there were any."""
        count = 0 if self.keeps_all or self.awaits_shapes else self.n_settled - self.n_dropped
        if count > 0:
            del self.calls[:count]
            self.n_dropped += count
        return count > 0

    def rewind(self, n_settled: int) -> None:
        """Makes the calls after the first `n_settled` answer for their points again."""
        self.n_settled = n_settled
        first = max(n_settled - self.n_dropped, 0)
        ends = [int(calls.numbers.max()) + 1 for calls in self.calls[:first]]
        self.n_asked = max(ends, default=0)
        self.unused = {}
        for calls in self.calls[first:]:
            for i, (problem, row) in enumerate(zip(calls.problems, calls.rows, strict=True)):
                key = CallKey.of(calls.function, problem, row)
                self.unused.setdefault(key, collections.deque()).append(_LogEntry(calls, i))
