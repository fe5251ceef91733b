"""Evaluated points in NumPy, and who their neighbours are."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpso._flat.box import shortest
from jaxpso._placement.tiling import n_cores

T = TypeVar("T")
_LEAST_POINTS_FOR_THREADS = 1000
_TOO_LONG_TO_GO_AROUND = 3  # the period that the tree gets for an axis with walls


class EvaluatedPoints(NamedTuple):
    """Every field has a row for each point."""

    x: np.ndarray  # exactly as the objective got it
    unit: np.ndarray  # in the unit cube, where distances are measured
    cost: np.ndarray  # infinite where the evaluation failed
    violation: np.ndarray

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def is_feasible(self) -> np.ndarray:
        return (self.violation == 0) & (self.cost < np.inf)

    def order(self) -> np.ndarray:
        """The rows, from the best to the worst. Ties go to the first."""
        return np.lexsort([self.cost, self.violation])

    def ranks(self) -> np.ndarray:
        return np.argsort(self.order())


def take(tree: T, rows: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: T, rows: np.ndarray, new: T) -> T:
    """A copy of `tree` with `new` in these rows."""

    def of_leaf(leaf: np.ndarray, own: np.ndarray) -> np.ndarray:
        changed = leaf.copy()
        changed[rows] = own
        return changed

    return jax.tree.map(of_leaf, tree, new)


def joined(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def where(rows: np.ndarray, tree: T, other: T) -> T:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, tree, other)


class UnitCube(NamedTuple):
    """The unit cube, in which distances are measured. A periodic axis closes into a circle."""

    is_periodic: np.ndarray  # (dimensions,)

    def offsets(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The shortest ways between these rows of the cube."""
        return shortest(end - start, self.is_periodic * 1.0)

    def lengths(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.offsets(start, end), axis=-1)

    def distances(self, a: EvaluatedPoints, b: EvaluatedPoints) -> np.ndarray:
        return self.lengths(a.unit, b.unit)

    def clearance(self, unit: np.ndarray) -> np.ndarray:
        """The distance of each coordinate from its nearer wall; negative beyond that."""
        return np.where(self.is_periodic, np.inf, np.minimum(unit, 1 - unit))

    def folded(self, unit: np.ndarray) -> np.ndarray:
        """Brings rows into the cube: around a periodic axis, and mirrored at any wall."""
        return np.where(self.is_periodic, unit % 1, 1 - np.abs(1 - unit % 2))

    def nearest(
        self, points: np.ndarray, among: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and rows, shaped (points, count). There are fewer if `among` is smaller."""
        from scipy.spatial import KDTree  # slow to import

        count = min(count, len(among))
        if not count:
            return np.zeros((len(points), 0)), np.zeros((len(points), 0), int)
        periods = None
        if self.is_periodic.any():
            periods = np.where(self.is_periodic, 1, _TOO_LONG_TO_GO_AROUND)
            among = among % periods
        tree = KDTree(among, balanced_tree=False, boxsize=periods)
        n_threads = n_cores() if len(points) >= _LEAST_POINTS_FOR_THREADS else 1
        return tree.query(points, range(1, count + 1), workers=n_threads)
