"""Groups the ends of many restarts into distinct optima."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._base.trees import PyTree


class Optimum(NamedTuple):
    """One entry of `Result.distinct`.

    Attributes:
        x: The best point of the group.
        fun: Its cost.
        count: How many swarms ended there.

    Examples:
        >>> result = jaxpso.minimize(lambda x: x**2, -1, 1, n_swarms=5, max_iter=50)
        >>> [optimum.count for optimum in result.distinct(0.01)]
        [5]
    """

    x: PyTree
    fun: float
    count: int  # type: ignore[assignment]


def distinct_optima(x: PyTree, fun: Any, violation: Any, sign: int, radius: Any) -> list[Optimum]:
    from scipy.spatial import KDTree  # slow to import

    radius = checks.scalar("radius", radius, minimum=0)
    leaves, structure = jax.tree.flatten(jax.device_get(x))
    fun = np.asarray(fun)
    good = np.flatnonzero(np.isfinite(fun) & (np.asarray(violation) == 0))
    ranked = good[np.argsort(sign * fun[good], kind="stable")]
    points = np.hstack([_coordinates(leaf, radius).reshape(len(fun), -1) for leaf in leaves])[
        ranked
    ]

    tree, unclaimed, optima = KDTree(points), np.ones(len(ranked), bool), []
    for place, swarm in enumerate(ranked):
        if unclaimed[place]:
            near = tree.query_ball_point(points[place], radius)
            best = structure.unflatten(leaf[swarm] for leaf in leaves)
            optima.append(Optimum(best, float(fun[swarm]), int(unclaimed[near].sum())))
            unclaimed[near] = False
    return optima


def _coordinates(leaf: np.ndarray, radius: float) -> np.ndarray:
    """Two options of a `Choice` that are no numbers are never near each other."""
    if leaf.dtype != object:
        return leaf.astype(float)
    return np.unique(list(map(id, leaf)), return_inverse=True)[1] * min(2 * radius + 1, 1e300)
