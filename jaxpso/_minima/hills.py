"""What lies on the line between two points: the hill-valley test of Ursem (1999)."""

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.points import EvaluatedPoints, joined, take

# Shares of the way. They crowd at the start, since the hill around a shallow minimum is near it.
# They are no simple fractions, which would miss every hill of a regular landscape.
_ON_THE_WAY_DOWN = np.array([0.04, 0.13, 0.31, 0.62])
_BETWEEN_MINIMA = np.array([0.002, 0.011, 0.05, 0.17, 0.47, 0.79])

_N_NEIGHBOURS = 8
_N_TRIED = 2  # of those that are better
_SLACK = 1e-4  # of the typical violation


class Hills:
    def __init__(self, batches: Batches, sample: EvaluatedPoints) -> None:
        """A uniform `sample` shows how high this landscape is."""
        self.batches = batches
        self.costs = np.sort(sample.cost[sample.is_feasible])
        # The line between two points on a curved constraint may break it a little.
        broken = sample.violation[(sample.violation > 0) & (sample.violation < np.inf)]
        self.slack = _SLACK * np.median(broken) if len(broken) else 0.0

    def usual_rise(self, cost: np.ndarray, quantile: float) -> np.ndarray:
        """Of the sample's costs that are above each `cost`; 0 if there are none."""
        first = np.searchsorted(self.costs, cost, side="right")
        rows = first + (quantile * (len(self.costs) - first)).astype(int)
        return np.maximum(np.append(self.costs, -np.inf)[rows] - cost, 0)

    def height(self, start: EvaluatedPoints, end: EvaluatedPoints) -> np.ndarray:
        """How far the cost rises above that of each start. An infeasible stretch is infinite."""
        way = self._along(start, end, _BETWEEN_MINIMA)
        if_infeasible = np.where(way.violation > self.slack, np.inf, -np.inf)
        return np.where(way.violation == 0, way.cost, if_infeasible).max(1) - start.cost

    def is_in_a_basin(
        self, points: EvaluatedPoints, bottoms: EvaluatedPoints, farthest: np.ndarray
    ) -> np.ndarray:
        """Whether the way from each point to a better one of `bottoms` nearby leads only down."""
        ranks = joined(bottoms, points).ranks()
        lengths, rows = self.batches.cube.nearest(points.unit, bottoms.unit, _N_NEIGHBOURS)
        is_better = ranks[rows] < ranks[bottoms.size :, None]
        is_due = is_better & (lengths > 0) & (lengths < farthest[:, None])
        turns = np.where(is_due, is_due.cumsum(1), 0)
        leads_down = np.zeros(points.size, bool)
        for turn in range(1, _N_TRIED + 1):
            own, columns = np.nonzero((turns == turn) & ~leads_down[:, None])
            if len(own):
                ends = take(bottoms, rows[own, columns])
                leads_down[own] = self._leads_down(take(points, own), ends)
        return leads_down

    def _leads_down(self, start: EvaluatedPoints, end: EvaluatedPoints) -> np.ndarray:
        way = self._along(start, end, _ON_THE_WAY_DOWN)
        violation = np.column_stack([start.violation, way.violation, end.violation])
        cost = np.column_stack([start.cost, way.cost, end.cost])
        cost[violation > 0] = np.nan
        breaks_more = violation[:, 1:] > np.maximum(violation[:, :-1], self.slack)
        costs_more = cost[:, 1:] > np.fmin.accumulate(cost, axis=1)[:, :-1]
        return ~(breaks_more | costs_more).any(1)

    def _along(
        self, start: EvaluatedPoints, end: EvaluatedPoints, shares: np.ndarray
    ) -> EvaluatedPoints:
        """With the leading axes (lines, shares)."""
        way = self.batches.cube.offsets(start.unit, end.unit)
        unit = start.unit[:, None] + shares[:, None] * way[:, None]
        found = self.batches.evaluate(unit.reshape(-1, unit.shape[-1]))
        return take(found, np.arange(found.size).reshape(unit.shape[:2]))
