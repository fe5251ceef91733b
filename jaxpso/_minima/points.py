"""Evaluated points in NumPy, operations on their rows, and the distances between them."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpso._flat.box import shortest
from jaxpso._jax.trees import EitherArray
from jaxpso._placement.tiling import n_cores

T = TypeVar("T")

# For fewer points, threads would cost a search for neighbours more time than they save.
_LEAST_POINTS_FOR_THREADS = 1000
# If any axis is periodic, the k-d tree gets a period for all. With this one for an axis that has
# walls, the way around is never the shorter one.
_TOO_LONG_TO_GO_AROUND = 3


class EvaluatedPoints(NamedTuple):
    """Points with their costs and violations, as `Batches` returns them. Each has a row."""

    x: np.ndarray  # This is exactly what the objective got.
    unit: np.ndarray  # This is the same point in the unit cube, where distances are measured.
    cost: np.ndarray  # It is infinite where the evaluation failed.
    violation: np.ndarray

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def is_feasible(self) -> np.ndarray:
        return (self.violation == 0) & (self.cost < np.inf)

    def order(self) -> np.ndarray:
        """Returns the indices from the best point to the worst. Ties go to the first."""
        return np.lexsort([self.cost, self.violation])

    def ranks(self) -> np.ndarray:
        return np.argsort(self.order())


def take(tree: T, rows: EitherArray | slice) -> T:
    """Indexes every leaf of `tree` by `rows`."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: T, rows: np.ndarray, new: T) -> T:
    """Returns a copy of `tree` with `new` in these rows."""

    def of_leaf(leaf: np.ndarray, new_rows: np.ndarray) -> np.ndarray:
        changed = leaf.copy()
        changed[rows] = new_rows
        return changed

    return jax.tree.map(of_leaf, tree, new)


def joined(*trees: T) -> T:
    """Concatenates the rows of `trees`, leaf by leaf."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def where(rows: np.ndarray, tree: T, other: T) -> T:
    """Takes the rows of `tree` where the mask `rows` is true, and those of `other` elsewhere."""
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, tree, other)


class UnitCube(NamedTuple):
    """The unit cube, in which distances are measured. A periodic axis closes into a circle."""

    is_periodic: np.ndarray  # (dimensions,)

    def offsets(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Returns the shortest vectors from `start` to `end`, which are rows of the cube."""
        return shortest(end - start, self.is_periodic * 1.0)

    def lengths(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.offsets(start, end), axis=-1)

    def distances(self, a: EvaluatedPoints, b: EvaluatedPoints) -> np.ndarray:
        return self.lengths(a.unit, b.unit)

    def clearance(self, unit: np.ndarray) -> np.ndarray:
        """Returns the distance of each coordinate from its nearer wall, negative if outside."""
        return np.where(self.is_periodic, np.inf, np.minimum(unit, 1 - unit))

    def folded(self, unit: np.ndarray) -> np.ndarray:
        """Brings rows into the cube: around a periodic axis, and mirrored at any wall."""
        return np.where(self.is_periodic, unit % 1, 1 - np.abs(1 - unit % 2))

    def nearest(
        self, points: np.ndarray, among: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the distances and indices of the `count` rows of `among` nearest to each point.

        Both are (points, count), nearest first. They have fewer columns if `among` has fewer rows.
        """
        from scipy.spatial import KDTree  # It is slow to import.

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
