"""Holds points on their way through the plain functions, and the answers that have come so far."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.log import KnownAnswer
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Point
from jaxpso._jax.trees import EitherArray


class Received(NamedTuple):
    """The answer of one call, as a `Batch` keeps it.

    Attributes:
        function: The index of the function among the host's callers.
        indices: The indices of the points that the answer is for, in rising order.
        answer: The answer as it was returned, or None if the call failed and is skipped.
        values: The answer as the search is to see it, from `Caller.for_search`.
    """

    function: int
    indices: np.ndarray
    answer: Answer | None
    values: Answer | None


class Batch:
    """The points that a search asks for, and the answers that a `Host` adds to them.

    It is filled in place, so an exception loses none of the answers before it.

    Attributes:
        rows: The points, as (points, dimensions).
        problems: The index of each point's problem.
        owners: Any object for each point, by which whoever asks knows whose point it is.
        violation: The summed violation at each point. It starts as that of the traced constraints.
        due: The indices of the points that the functions are to get.
        spared: The indices of those that `keep_feasible` has kept from the objective.
        received: The answers so far.
        is_complete: Whether `Host.evaluate` has taken it through all the functions.
    """

    def __init__(
        self,
        rows: np.ndarray,
        problems: np.ndarray,
        violation: EitherArray | None = None,
        owners: Sequence[Any] = (),
    ) -> None:
        self.rows = rows
        self.problems = problems
        self.owners = owners
        self.violation = np.zeros(len(rows)) if violation is None else np.array(violation, float)
        self.due = np.arange(len(rows))
        self.spared = self.due[:0]
        self.received: list[Received] = []
        self.is_complete = False

    def one_by_one(self) -> Iterator["Batch"]:
        """Yields a new batch for each point. The points must have `owners`."""
        for i, owner in enumerate(self.owners):
            yield Batch(self.rows[i, None], self.problems[i, None], owners=[owner])

    def costs(self) -> np.ndarray:
        """Returns the first function's cost at each point, or NaN where it has given none.

        If a point has several costs, this takes the first.
        """
        costs = np.full(len(self.rows), np.nan)
        for function, indices, answer, _ in self.received:
            if function == 0 and answer is not None:
                costs[indices] = np.reshape(answer.cost, (len(indices), -1))[:, 0]
        return costs

    def costs_of_single_call(self) -> np.ndarray | None:
        """Returns the costs if a single call has given one for every point, and otherwise None."""
        if len(self.received) != 1 or type(answer := self.received[0].answer) is not Answer:
            return None
        costs = np.asarray(answer.cost)
        return costs if costs.shape == (len(self.rows),) else None

    def of_point(self, index: int) -> dict[int, Received]:
        """Returns each function's answer for one point, without the axis of the points.

        No answer may be added after this, since the places of the answers are cached.
        """
        by_function = {}
        for function, places in self._places.items():
            if places[index] >= 0:
                _, indices, answer, values = self.received[places[index]]
                row = int(indices.searchsorted(index))
                at_point = answer and answer.rows(row), values and values.rows(row)
                by_function[function] = Received(function, indices[row], *at_point)
        return by_function

    def point(self, index: int, tolerance: float) -> Point | None:
        """Returns one evaluated point, or None if it is not finished.

        All functions must be plain Python. `tolerance` is that of the equalities.
        """
        received = self.of_point(index)
        is_spared = index in self.spared
        if 0 not in received and not is_spared:
            return None

        def joined(slot: str) -> np.ndarray:
            parts = (getattr(call.values, slot, None) for call in received.values())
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
        """Maps each function to the index in `received` of its answer for each point, or -1."""
        places: dict[int, np.ndarray] = collections.defaultdict(lambda: np.full(len(self.rows), -1))
        for place, received in enumerate(self.received):
            places[received.function][received.indices] = place
        return places
