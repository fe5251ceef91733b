"""`Surrogate` behind `init`, `ask` and `tell`."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxpso._evaluate import tolerances
from jaxpso._flat.evaluation import Evaluation, Point
from jaxpso._jax.trees import PyTree
from jaxpso._space.layout import Layout
from jaxpso._surrogate.search import SurrogateSearch


@dataclasses.dataclass(frozen=True)
class SurrogateState:
    """It has the attributes of `State`. It holds arrays of changing size, and is no pytree."""

    _layout: Layout
    _search: SurrogateSearch
    _rows: np.ndarray  # that `ask` gives
    _best: Point
    iteration: int = 0
    _sizes: Any = 0.0  # the largest values of the equalities so far

    @staticmethod
    def begin(layout: Layout, search: SurrogateSearch, count: int) -> "SurrogateState":
        rows = search.ask(count)
        unknown = Point(rows[0], np.inf)
        return SurrogateState(layout, search, np.resize(rows, (count, layout.n_dims)), unknown)

    @property
    def best_x(self) -> PyTree:
        return self._layout.unflatten(self._best.row)

    @property
    def best_fun(self) -> Any:
        return np.float64(self._best.cost)

    @property
    def best_violation(self) -> Any:
        return np.float64(self._best.violation)

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, best_fun={self.best_fun}, best_x={self.best_x})"

    def _told(self, told: Evaluation) -> "SurrogateState":
        search = copy.deepcopy(self._search, {id(self._search.cube): self._search.cube})
        best = self._best
        sizes = self._sizes
        tolerance = told.tolerance
        if tolerance is None and told.equalities is not None:
            sizes = np.maximum(sizes, tolerances.size_of(np.asarray(told.equalities, float)))
            tolerance = tolerances.for_size(sizes)
        for i, row in enumerate(self._rows):
            limits: Any = (
                np.zeros(0) if a is None else np.array(a[:, i], float)
                for a in (told.inequalities, told.equalities)
            )
            point = Point(row, float(told.cost[i]), *limits)
            point = point._replace(tolerance=0.0 if tolerance is None else tolerance)
            search.tell(point)
            rank = (np.inf if best.cost == np.inf else best.violation, best.cost)
            if np.isfinite(point.cost) and (point.violation, point.cost) < rank:
                best = point
        # A space that has no more points repeats the best one, since `ask` has a fixed shape.
        rows = np.vstack([search.ask(len(self._rows)), np.broadcast_to(best.row, self._rows.shape)])
        rows = rows[: len(self._rows)]
        return SurrogateState(self._layout, search, rows, best, self.iteration + 1, sizes)
