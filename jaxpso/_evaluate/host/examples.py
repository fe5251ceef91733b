"""Keeps a few evaluated points together with their whole answers.

The best point gives the result its aux without another call. A checkpoint recognizes a plain
function by its values at these points.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.returns import Answer


class Rank(NamedTuple):
    """A point's violation and cost. As tuples, two of these compare as their scores do."""

    violation: float
    cost: float


class Example(NamedTuple):
    """An evaluated point, with the answer of each function that got it."""

    rank: Rank
    row: np.ndarray
    answers: dict[int, Answer | None]


class Examples:
    """The first valid point of a run, and the best point of each problem. A `Host` updates them.

    A point is valid if its cost is finite and its violation is not NaN.
    """

    def __init__(self, has_aux: bool) -> None:
        self.is_on = has_aux  # A checkpoint turns it on too.
        self.has_aux = has_aux
        self.first: Example | None = None
        self.problem = 0  # This is the problem that `first` belongs to.
        self.best: dict[int, Example] = {}  # The keys are problems.
        # A short run of `pareto` sets this to a dict. It maps each call's `key_of` to its aux.
        self.auxes: dict[tuple[bytes, float], object] | None = None

    @staticmethod
    def key_of(row: np.ndarray, cost: float) -> tuple[bytes, float]:
        """Returns a key for one call. The cost tells two draws at one point apart."""
        return np.asarray(row, float).tobytes(), float(cost)

    def update(self, batch: Batch, costs: np.ndarray) -> None:
        """Keeps those points of `batch` that are the first valid one, or the best so far."""
        problems = batch.problems
        violations = batch.violation
        is_valid = np.zeros(len(costs), bool)
        is_valid[batch.due] = (np.isfinite(costs) & ~np.isnan(violations))[batch.due]
        if self.first is None and is_valid.any():
            self.problem = int(problems[is_valid.argmax()])
        if not self.has_aux:  # A checkpoint looks at only one problem.
            is_valid &= problems == self.problem
        valid = np.flatnonzero(is_valid)

        def rank(i: int) -> Rank:
            return Rank(violations[i], costs[i])

        def example(i: int) -> Example:
            answers = {
                function: received.answer for function, received in batch.of_point(i).items()
            }
            return Example(rank(i), batch.rows[i].copy(), answers)

        if self.auxes is not None:
            for i in valid:
                answer = batch.of_point(int(i))[0].answer
                self.auxes[self.key_of(batch.rows[i], costs[i])] = answer and answer.aux
        if self.first is None and len(valid):
            self.first = example(valid[0])
        ranked = valid[np.lexsort([costs[valid], violations[valid]])]
        _, first_of_each_problem = np.unique(problems[ranked], return_index=True)
        for i in ranked[first_of_each_problem]:
            problem = int(problems[i])
            if problem not in self.best or rank(i) < self.best[problem].rank:
                self.best[problem] = example(i)
