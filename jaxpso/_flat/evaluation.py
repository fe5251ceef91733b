"""The values of the user's functions at some points, and the violation of their constraints.

An `Evaluation` holds many points for compiled code. A `Point` holds one for searches in NumPy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.score import Score
from jaxpso._jax.trees import EitherArray, array_module


class Scoring(NamedTuple):
    """The linear model of a cost that is no plain sum of squares, as in Fisher's scoring.

    With J = diag(weights) ∂values/∂x, half the cost has the gradient Jᵀ residuals, and JᵀJ stands
    for its Hessian. The weights are not differentiated.
    """

    values: Any
    weights: Any
    residuals: Any


class Evaluation(NamedTuple):
    """The values of all functions at a batch of points, as `Objective` gives them to an engine.

    Every array has the points on its last axis. What the problem lacks is None.
    """

    cost: Array  # (points,), or (objectives, points)
    inequalities: Array | None = None  # An inequality is met where it is at most 0.
    equalities: Array | None = None  # An equality is met within `tolerance` of 0.
    tolerance: Any = None
    gradient: Array | None = None
    called: Array | None = None  # This is false where the objective was not called.
    residuals: Array | None = None  # A fit has these, and its cost is the sum of their squares.
    scoring: Scoring | None = None

    def excess(self) -> Array | None:
        """Returns by how much each constraint is broken, with its sign, and inequalities first.

        Without constraints, it is None.
        """
        parts = _excess(self.inequalities, self.equalities, self.tolerance)
        return jnp.concatenate(parts) if parts else None

    def constraints(self) -> Array:
        """Returns the values of all constraints, with the inequalities first."""
        return jnp.concatenate([c for c in (self.inequalities, self.equalities) if c is not None])

    def score(self, dtype: DTypeLike, scales: Array | None = None) -> Score:
        """Returns the score of each point, with its cost in `dtype`.

        Of several objectives the first counts, and the point has failed unless all are finite.
        `scales` holds the typical size of each constraint, by which its excess is divided.
        """
        cost = self.cost.astype(dtype)
        if cost.ndim > 1:
            cost = jnp.where(jnp.isfinite(cost).all(0), cost[0], jnp.inf)
        if (excess := self.excess()) is None:
            return Score(cost).cleaned()
        violation = jnp.abs(excess).sum(0)
        if scales is not None:
            scaled = (jnp.abs(excess) / jnp.where(scales > 0, scales, 1)).sum(0)
            # The division may underflow, which must not make an infeasible point feasible.
            tiny = float(jnp.finfo(scaled.dtype).tiny)
            violation = jnp.where(violation == 0, 0, jnp.maximum(scaled, tiny))
        return Score(cost, violation).cleaned()


class Point(NamedTuple):
    """One evaluated point in NumPy, for the searches that are told one point at a time.

    Where a function has failed, its values are NaN.
    """

    row: np.ndarray
    cost: float
    inequalities: np.ndarray = np.zeros(0)
    equalities: np.ndarray = np.zeros(0)
    tolerance: EitherArray | float = 0.0  # An equality is met within this distance of 0.
    was_called: bool = True  # This is false if the cost was known, or if the point is spared.
    # A spared point is infeasible, and `keep_feasible` has kept it from the objective.
    is_spared: bool = False

    def limits(self) -> np.ndarray:
        """Returns values that are all at most 0 if the point is feasible. An equality gives two."""
        above = self.equalities - self.tolerance
        below = -self.equalities - self.tolerance
        return np.concatenate([self.inequalities, above, below])

    @property
    def violation(self) -> float:
        return float(violation_of(self.inequalities, self.equalities, self.tolerance))


def violation_of(
    inequalities: EitherArray | None, equalities: EitherArray | None, tolerance: EitherArray | float
) -> Any:
    """Returns by how much the constraints are broken, summed along the last axis.

    Either kind of constraint may be None. An equality is met within `tolerance` of 0.
    """
    return sum(abs(part).sum(-1) for part in _excess(inequalities, equalities, tolerance))


def _excess(
    inequalities: EitherArray | None, equalities: EitherArray | None, tolerance: EitherArray | float
) -> list[Any]:
    """Returns how far each value is beyond what is allowed, with its sign, for each kind given."""
    xp = array_module(inequalities, equalities, tolerance)
    parts = [] if inequalities is None else [xp.maximum(inequalities, 0)]
    if equalities is not None:
        parts.append(equalities - xp.clip(equalities, -tolerance, tolerance))
    return parts


def spared_cost(dtype: DTypeLike) -> float:
    """Returns the cost of an infeasible point that `keep_feasible` kept from the objective.

    It is finite, so that the point still ranks by its violation, as a failed one would not.
    """
    return float(jnp.finfo(dtype).max)
