"""Evaluated points that are kept whole: for their aux, and for a checkpoint to know its problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import spared_cost


class Rank(NamedTuple):
    """Tuples compare as scores do."""

    violation: float
    cost: float


class Example(NamedTuple):
    """An evaluated point, with the answer of each function, or None where there was none."""

    rank: Rank
    row: np.ndarray
    answers: list[Answer | None]


class Examples:
    """The first valid point, and the best point of each problem."""

    def __init__(self, has_aux: bool) -> None:
        self.is_on = has_aux  # a checkpoint turns it on too
        self.has_aux = has_aux
        self.first: Example | None = None
        self.problem = 0  # of `first`
        self.best: dict[int, Example] = {}  # by problem

    def is_better(self, problem: int, rank: Rank) -> bool:
        return problem not in self.best or rank < self.best[problem].rank

    def update(
        self,
        rows: np.ndarray,
        problems: np.ndarray,
        costs: np.ndarray,
        violations: np.ndarray,
        answers_of: Callable[[int], list[Answer | None]],
    ) -> None:
        """With a batch of points. `answers_of` takes the index of one of them."""
        is_valid = np.isfinite(costs) & ~np.isnan(violations) & (costs < spared_cost(float))
        if self.first is None and is_valid.any():
            self.problem = int(problems[is_valid.argmax()])
        if not self.has_aux:  # a checkpoint looks only at one problem
            is_valid &= problems == self.problem
        valid = np.flatnonzero(is_valid)

        def rank(i: int) -> Rank:
            return Rank(violations[i], costs[i])

        def example(i: int) -> Example:
            return Example(rank(i), rows[i].copy(), answers_of(i))

        if self.first is None and len(valid):
            self.first = example(valid[0])
        ranked = valid[np.lexsort([costs[valid], violations[valid]])]
        _, first_of_each_problem = np.unique(problems[ranked], return_index=True)
        for i in ranked[first_of_each_problem]:
            if self.is_better(int(problems[i]), rank(i)):
                self.best[int(problems[i])] = example(i)
