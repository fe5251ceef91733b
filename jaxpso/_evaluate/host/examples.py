"""Evaluated points that are kept whole: for their aux, and for a checkpoint to know its problem."""

from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.returns import Answer


class Rank(NamedTuple):
    """Tuples compare as scores do."""

    violation: float
    cost: float


class Example(NamedTuple):
    """An evaluated point, with the answer of each function that got it."""

    rank: Rank
    row: np.ndarray
    answers: dict[int, Answer | None]


class Examples:
    """The first valid point, and the best point of each problem."""

    def __init__(self, has_aux: bool) -> None:
        self.is_on = has_aux  # a checkpoint turns it on too
        self.has_aux = has_aux
        self.first: Example | None = None
        self.problem = 0  # of `first`
        self.best: dict[int, Example] = {}  # by problem

    def update(self, batch: Batch, costs: np.ndarray) -> None:
        problems = batch.problems
        violations = batch.violation
        is_valid = np.zeros(len(costs), bool)
        is_valid[batch.due] = (np.isfinite(costs) & ~np.isnan(violations))[batch.due]
        if self.first is None and is_valid.any():
            self.problem = int(problems[is_valid.argmax()])
        if not self.has_aux:  # a checkpoint looks only at one problem
            is_valid &= problems == self.problem
        valid = np.flatnonzero(is_valid)

        def rank(i: int) -> Rank:
            return Rank(violations[i], costs[i])

        def example(i: int) -> Example:
            answers = {function: own.answer for function, own in batch.of_point(i).items()}
            return Example(rank(i), batch.rows[i].copy(), answers)

        if self.first is None and len(valid):
            self.first = example(valid[0])
        ranked = valid[np.lexsort([costs[valid], violations[valid]])]
        _, first_of_each_problem = np.unique(problems[ranked], return_index=True)
        for i in ranked[first_of_each_problem]:
            problem = int(problems[i])
            if problem not in self.best or rank(i) < self.best[problem].rank:
                self.best[problem] = example(i)
