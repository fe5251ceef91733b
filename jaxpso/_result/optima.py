"""Groups the ends of many restarts into distinct optima."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.trees import PyTree
from jaxpso._space.held import has_rows
from jaxpso._space.layout import Layout


class Optimum(NamedTuple):
    """One entry of `Result.distinct`.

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


class Met(NamedTuple):
    """Points along a leading axis, and their costs. Only those with a finite cost count."""

    x: PyTree
    fun: Any


def distinct_optima(
    ends: Met, on_the_way: Met | None, layout: Layout, sign: int, radius: Any
) -> list[Optimum]:
    from scipy.spatial import KDTree  # slow to import

    radius = checks.scalar("radius", radius, minimum=0)
    lists = [ends, *filter(None, [on_the_way])]
    fun = np.concatenate([one.fun for one in lists])
    structure = jax.tree.structure(ends.x)
    leaves = list(map(_joined, *(jax.tree.leaves(one.x) for one in lists)))
    good = np.flatnonzero(np.isfinite(fun))
    ranked = good[np.argsort(sign * fun[good], kind="stable")]
    searched = layout.searched(structure.unflatten(leaves))
    all_periods = layout.periods or ((),) * len(searched)
    parts = [
        _on_circles(_coordinates(leaf, radius).reshape(len(fun), -1), np.array(periods))
        for leaf, periods in zip(searched, all_periods, strict=True)
    ]
    points = np.hstack(parts)[ranked]

    tree = KDTree(points)
    unclaimed = np.ones(len(ranked), bool)
    optima = []
    for place, row in enumerate(ranked):
        if unclaimed[place]:
            near = tree.query_ball_point(points[place], radius)
            best = structure.unflatten(_row(leaf, row) for leaf in leaves)
            n_ended = (unclaimed[near] & (ranked[near] < len(ends.fun))).sum()
            optima.append(Optimum(best, float(fun[row]), int(n_ended)))
            unclaimed[near] = False
    return optima


def _joined(*leaves: Any) -> Any:
    """The points of both. A held leaf, which may be no array, is taken as it is."""
    return np.concatenate(leaves) if has_rows(leaves[0]) else leaves[0]


def _row(leaf: Any, row: int) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf[row]
    return leaf[0] if isinstance(leaf, jax.Array) else leaf


def _coordinates(leaf: np.ndarray, radius: float) -> np.ndarray:
    """Two options of a `Choice` that are no numbers are never near each other."""
    if leaf.dtype.kind not in "OUS":
        return np.nan_to_num(leaf.astype(float))
    names = [repr(o) if isinstance(o, dict | list | tuple | str) else str(id(o)) for o in leaf.flat]
    return np.unique(names, return_inverse=True)[1] * min(2 * radius + 1, 1e300)


def _on_circles(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Bends each periodic column into a circle, on which short distances stay as they are."""
    if not periods.any():
        return points
    radii = periods[periods > 0] / (2 * np.pi)
    angles = points[:, periods > 0] / radii
    return np.hstack([points[:, periods == 0], radii * np.cos(angles), radii * np.sin(angles)])
