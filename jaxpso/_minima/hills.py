"""Looks for a hill on the line between two points: the hill-valley test of Ursem (1999)."""

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.points import EvaluatedPoints, joined, take

# A line is evaluated at these shares of its length. They crowd at the start, since the hill around
# a shallow minimum is near it. They are no simple fractions, which would miss every hill of a
# regular landscape.
_ON_THE_WAY_DOWN = np.array([0.04, 0.13, 0.31, 0.62])
_BETWEEN_MINIMA = np.array([0.002, 0.011, 0.05, 0.17, 0.47, 0.79])

# Of a point's nearest bottoms, the first few that are better are tried. Each try costs evaluations,
# and may save a search.
_N_NEIGHBOURS = 8
_N_TRIED = 2
# A line may break the constraints by this share of the sample's median violation.
_SLACK = 1e-4


class Hills:
    """Tests the lines between points, for the choice of starts and for telling minima apart."""

    def __init__(self, batches: Batches, sample: EvaluatedPoints) -> None:
        """Keeps the costs of a uniform `sample`, which show how high this landscape is."""
        self.batches = batches
        self.costs = np.sort(sample.cost[sample.is_feasible])
        # The line between two points on a curved constraint may break it a little.
        broken = sample.violation[(sample.violation > 0) & (sample.violation < np.inf)]
        self.slack = _SLACK * np.median(broken) if len(broken) else 0.0

    def usual_rise(self, cost: np.ndarray, quantile: float) -> np.ndarray:
        """Returns how far the landscape typically rises above each `cost`.

        That is the way up to the `quantile` of the sample's higher costs, or 0 if it has none.
        """
        first = np.searchsorted(self.costs, cost, side="right")
        rows = first + (quantile * (len(self.costs) - first)).astype(int)
        return np.maximum(np.append(self.costs, -np.inf)[rows] - cost, 0)

    def height(self, start: EvaluatedPoints, end: EvaluatedPoints) -> np.ndarray:
        """Returns how far the cost rises above each start, on the line to its end.

        The height is infinite if the line breaks the constraints by more than the slack.
        """
        line = self._along(start, end, _BETWEEN_MINIMA)
        if_infeasible = np.where(line.violation > self.slack, np.inf, -np.inf)
        return np.where(line.violation == 0, line.cost, if_infeasible).max(1) - start.cost

    def is_in_a_basin(
        self, points: EvaluatedPoints, bottoms: EvaluatedPoints, farthest: np.ndarray
    ) -> np.ndarray:
        """Returns a mask of the points from which a line leads only down to one of `bottoms`.

        A point tries only bottoms that are better than it, and nearer than its `farthest`.
        """
        ranks = joined(bottoms, points).ranks()
        lengths, rows = self.batches.cube.nearest(points.unit, bottoms.unit, _N_NEIGHBOURS)
        is_better = ranks[rows] < ranks[bottoms.size :, None]
        is_due = is_better & (lengths > 0) & (lengths < farthest[:, None])
        turns = np.where(is_due, is_due.cumsum(1), 0)
        leads_down = np.zeros(points.size, bool)
        for turn in range(1, _N_TRIED + 1):
            tried, columns = np.nonzero((turns == turn) & ~leads_down[:, None])
            if len(tried):
                ends = take(bottoms, rows[tried, columns])
                leads_down[tried] = self._leads_down(take(points, tried), ends)
        return leads_down

    def _leads_down(self, start: EvaluatedPoints, end: EvaluatedPoints) -> np.ndarray:
        """Returns for each line whether neither the cost nor the violation rises along it."""
        line = self._along(start, end, _ON_THE_WAY_DOWN)
        violation = np.column_stack([start.violation, line.violation, end.violation])
        cost = np.column_stack([start.cost, line.cost, end.cost])
        cost[violation > 0] = np.nan
        breaks_more = violation[:, 1:] > np.maximum(violation[:, :-1], self.slack)
        costs_more = cost[:, 1:] > np.fmin.accumulate(cost, axis=1)[:, :-1]
        return ~(breaks_more | costs_more).any(1)

    def _along(
        self, start: EvaluatedPoints, end: EvaluatedPoints, shares: np.ndarray
    ) -> EvaluatedPoints:
        """Evaluates each line at `shares` of its length. The result is (lines, shares)."""
        offsets = self.batches.cube.offsets(start.unit, end.unit)
        unit = start.unit[:, None] + shares[:, None] * offsets[:, None]
        points = self.batches.evaluate(unit.reshape(-1, unit.shape[-1]))
        return take(points, np.arange(points.size).reshape(unit.shape[:2]))
