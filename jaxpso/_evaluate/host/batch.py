"""Points on their way through the plain functions, and the answers that have come so far."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.log import KnownAnswer
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Point


class Received(NamedTuple):
    """The answer of one call."""

    function: int  # its place among the plain ones
    indices: np.ndarray  # of the points that it is for, in rising order
    answer: Answer | None  # as it was returned; None if the call failed and is skipped
    values: Answer | None  # as the search is to see it


class Batch:
    """It is filled in place, so an exception loses none of the answers before it."""

    def __init__(
        self,
        rows: np.ndarray,
        problems: np.ndarray,
        violation: np.ndarray | None = None,
        owners: Sequence[Any] = (),
    ) -> None:
        """`violation` is that of the traced constraints. `owners` are for whoever asks."""
        self.rows = rows
        self.problems = problems
        self.owners = owners
        self.violation = np.zeros(len(rows)) if violation is None else np.array(violation, float)
        self.due = np.arange(len(rows))  # the points that the functions are to get
        self.spared = self.due[:0]  # those that `keep_feasible` has kept from the objective
        self.received: list[Received] = []
        self.is_whole = False

    def one_by_one(self) -> Iterator["Batch"]:
        for i, owner in enumerate(self.owners):
            yield Batch(self.rows[i, None], self.problems[i, None], owners=[owner])

    def costs(self) -> np.ndarray:
        """Those of the first function, or the first of several. NaN where there is none."""
        costs = np.full(len(self.rows), np.nan)
        for function, indices, answer, _ in self.received:
            if function == 0 and answer is not None:
                costs[indices] = np.reshape(answer.cost, (len(indices), -1))[:, 0]
        return costs

    def whole_answer(self) -> np.ndarray | None:
        """The costs, if a single call has given one for every point."""
        if len(self.received) != 1 or type(answer := self.received[0].answer) is not Answer:
            return None
        costs = np.asarray(answer.cost)
        return costs if costs.shape == (len(self.rows),) else None

    def of_point(self, index: int) -> dict[int, Received]:
        """By function, and without the axis of the points. No answer may come after this."""
        found = {}
        for function, places in self._places.items():
            if places[index] >= 0:
                _, indices, answer, values = self.received[places[index]]
                row = int(indices.searchsorted(index))
                own = answer and answer.rows(row), values and values.rows(row)
                found[function] = Received(function, indices[row], *own)
        return found

    def point(self, index: int, tolerance: float) -> Point | None:
        """If all functions are plain Python. None unless it is finished."""
        received = self.of_point(index)
        is_spared = index in self.spared
        if 0 not in received and not is_spared:
            return None

        def joined(slot: str) -> np.ndarray:
            parts = (getattr(own.values, slot, None) for own in received.values())
            return np.concatenate([[], *(part for part in parts if part is not None)])

        answer = None if is_spared else received[0].answer
        return Point(
            row=self.rows[index],
            cost=np.nan if answer is None else float(answer.cost),
            inequalities=joined("inequalities"),
            equalities=joined("equalities"),
            tolerance=tolerance,
            was_called=not (is_spared or isinstance(answer, KnownAnswer)),
            is_spared=is_spared,
        )

    @functools.cached_property
    def _places(self) -> dict[int, np.ndarray]:
        """For each function and point, where its answer is in `received`, or -1."""
        places: dict[int, np.ndarray] = collections.defaultdict(lambda: np.full(len(self.rows), -1))
        for place, received in enumerate(self.received):
            places[received.function][received.indices] = place
        return places
