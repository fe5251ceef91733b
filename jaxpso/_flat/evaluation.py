"""The values of the user's functions at some points."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._jax.trees import array_module


class Scoring(NamedTuple):
    """The linear model of a cost that is no plain sum of squares, as in Fisher's scoring.

    With J = diag(weights) ∂values/∂x, half the cost has the gradient Jᵀ residuals, and JᵀJ stands
    for its Hessian. The weights are not differentiated.
    """

    values: Any
    weights: Any
    residuals: Any


class Evaluation(NamedTuple):
    """Every array has the points on its last axis. What the problem lacks is None."""

    cost: Array  # (points,), or (objectives, points)
    inequalities: Array | None = None  # met where at most 0
    equalities: Array | None = None  # met where within `tolerance` of 0
    tolerance: Any = None
    gradient: Array | None = None
    called: Array | None = None  # false where the objective was not called
    residuals: Array | None = None  # of a fit, whose cost is the sum of their squares
    scoring: Any = None

    def excess(self) -> Array | None:
        """Of all constraints, inequalities first."""
        parts = _excess(self.inequalities, self.equalities, self.tolerance)
        return jnp.concatenate(parts) if parts else None

    def constraints(self) -> Array:
        """The values of all constraints, inequalities first."""
        return jnp.concatenate([c for c in (self.inequalities, self.equalities) if c is not None])

    def score(self, dtype: Any, scales: Array | None = None) -> Score:
        """Of several objectives, it takes the first. `scales` divide the violations."""
        cost = self.cost.astype(dtype)
        if cost.ndim > 1:
            cost = jnp.where(jnp.isfinite(cost).all(0), cost[0], jnp.inf)
        if (excess := self.excess()) is None:
            return Score(cost).cleaned()
        violation = jnp.abs(excess).sum(0)
        if scales is not None:
            scaled = (jnp.abs(excess) / jnp.where(scales > 0, scales, 1)).sum(0)
            tiny = float(jnp.finfo(scaled.dtype).tiny)
            violation = jnp.where(violation == 0, 0, jnp.maximum(scaled, tiny))
        return Score(cost, violation).cleaned()


class Point(NamedTuple):
    """One evaluated point, in NumPy. Where a function has failed, it has NaN."""

    row: np.ndarray
    cost: float
    inequalities: np.ndarray = np.zeros(0)
    equalities: np.ndarray = np.zeros(0)
    tolerance: Any = 0.0  # of the equalities
    was_called: bool = True  # false if the cost was known, or the point is spared
    is_spared: bool = False  # it is infeasible, and `keep_feasible` kept it from the objective

    def limits(self) -> np.ndarray:
        """Values that are at most 0 if it is feasible. An equality gives two."""
        above = self.equalities - self.tolerance
        below = -self.equalities - self.tolerance
        return np.concatenate([self.inequalities, above, below])

    @property
    def violation(self) -> float:
        return float(violation_of(self.inequalities, self.equalities, self.tolerance))


def violation_of(inequalities: Any, equalities: Any, tolerance: Any) -> Any:
    """Summed along the last axis. Either kind may be None."""
    return sum(abs(part).sum(-1) for part in _excess(inequalities, equalities, tolerance))


def _excess(inequalities: Any, equalities: Any, tolerance: Any) -> list[Any]:
    """How far each value is beyond what it may be, with its sign."""
    xp = array_module(inequalities, equalities, tolerance)
    parts = [] if inequalities is None else [xp.maximum(inequalities, 0)]
    if equalities is not None:
        parts.append(equalities - xp.clip(equalities, -tolerance, tolerance))
    return parts


def spared_cost(dtype: Any) -> float:
    """The cost of an infeasible point that `keep_feasible` kept from the objective.

    It is finite, so that the point still ranks by its violation, as a failed one would not.
    """
    return float(jnp.finfo(dtype).max)
