"""Groups the final points of many restarts into distinct optima, for `Result.distinct`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import EitherArray, PyTree
from jaxpso._space.held import has_rows
from jaxpso._space.layout import Layout

# Different options of a `Choice` are put at most this far apart, even if the radius is infinite.
_FARTHEST = 1e300


class Optimum(NamedTuple):
    """A group of swarms that ended close together, as `Result.distinct` lists it.

    Attributes:
        x: The best point of the group.
        fun: Its cost.
        count: How many swarms ended there; 0 if cooperating swarms only met it on the way.

    Examples:
        >>> result = jaxpso.minimize(lambda x: x**2, -1, 1, n_swarms=5, max_iter=50)
        >>> [optimum.count for optimum in result.distinct(0.01)]
        [5]
    """

    x: PyTree
    fun: float
    count: int  # type: ignore[assignment]


class ScoredPoints(NamedTuple):
    """Points along a leading axis, and their costs. Only those with a finite cost count.

    They are the final points of swarms, or the optima that cooperating swarms met on the way.
    """

    x: PyTree
    fun: EitherArray


def distinct_optima(
    ends: ScoredPoints, on_the_way: ScoredPoints | None, layout: Layout, sign: int, radius: float
) -> list[Optimum]:
    """Groups the points greedily: the best one that is left takes all others within `radius`.

    Args:
        ends: The final point of each swarm. Only these are counted in `Optimum.count`.
        on_the_way: The optima that cooperating swarms met before they ended.
        layout: The layout of x.
        sign: It is -1 if higher costs are better, and otherwise 1.
        radius: The Euclidean distance within which two points are one optimum.
    """
    from scipy.spatial import KDTree  # It is slow to import.

    radius = checks.scalar("radius", radius, minimum=0)
    sources = [ends, *filter(None, [on_the_way])]
    fun = np.concatenate([source.fun for source in sources])
    structure = jax.tree.structure(ends.x)
    leaves = list(map(_joined, *(jax.tree.leaves(source.x) for source in sources)))
    finite = np.flatnonzero(np.isfinite(fun))
    ranked = finite[np.argsort(sign * fun[finite], kind="stable")]
    searched = layout.searched(structure.unflatten(leaves))
    all_periods = layout.periods or ((),) * len(searched)
    parts = [
        _on_circles(_coordinates(leaf, radius).reshape(len(fun), -1), np.array(periods))
        for leaf, periods in zip(searched, all_periods, strict=True)
    ]
    points = np.hstack(parts)[ranked]

    tree = KDTree(points)
    is_ungrouped = np.ones(len(ranked), bool)
    optima = []
    for place, row in enumerate(ranked):
        if is_ungrouped[place]:
            near = tree.query_ball_point(points[place], radius)
            best = structure.unflatten(_row(leaf, row) for leaf in leaves)
            n_ended = (is_ungrouped[near] & (ranked[near] < len(ends.fun))).sum()
            optima.append(Optimum(best, float(fun[row]), int(n_ended)))
            is_ungrouped[near] = False
    return optima


def _joined(*leaves: Any) -> object:
    """Concatenates the rows of the leaves. A held leaf may be no array, and is taken as it is."""
    return np.concatenate(leaves) if has_rows(leaves[0]) else leaves[0]


def _row(leaf: object, row: int) -> object:
    """Returns one point's part of a leaf from `_joined`. A held leaf is the same for all points."""
    if isinstance(leaf, np.ndarray):
        return leaf[row]
    return leaf[0] if isinstance(leaf, jax.Array) else leaf


def _coordinates(leaf: np.ndarray, radius: float) -> np.ndarray:
    """Returns a leaf as floats, between which distances can be measured.

    The options of a `Choice` that are no numbers are put further apart than `radius`.
    """
    if leaf.dtype.kind not in "OUS":
        return np.nan_to_num(leaf.astype(float))
    names = [repr(o) if isinstance(o, dict | list | tuple | str) else str(id(o)) for o in leaf.flat]
    return np.unique(names, return_inverse=True)[1] * min(2 * radius + 1, _FARTHEST)


def _on_circles(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Bends each periodic column into a circle, on which short distances stay as they are."""
    if not periods.any():
        return points
    radii = periods[periods > 0] / (2 * np.pi)
    angles = points[:, periods > 0] / radii
    return np.hstack([points[:, periods == 0], radii * np.cos(angles), radii * np.sin(angles)])
