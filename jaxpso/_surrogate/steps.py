"""Steps that minimize a quadratic model within a trust region and the box.

A step s has the length ‖sM‖, for the metric M. Without walls it solves (H + λMMᵀ)s = -g, with the
least λ ≥ 0 that keeps it within the radius (Moré and Sorensen, 1983).
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.model import Quadratic

# These values of λ are tried, as shares of the largest that can be needed. They are added to the
# least λ that leaves no negative curvature.
_SHIFTS = np.geomspace(1e-11, 1, 90)
# A step is solved at most this many times. Each time, the coordinates that left the box are held.
_MOST_SOLVES = 4
# SLSQP gets this many iterations and this tolerance in the cost. Its result is only a candidate, so
# time matters more than the last digits.
_MOST_SLSQP_STEPS = 30
_SLSQP_TOLERANCE = 1e-6


class StepRegion(NamedTuple):
    """Where a step from the centre may go: between the walls, and within the radius.

    It covers only the coordinates that may move, and its walls are offsets from the centre.
    """

    lower: np.ndarray  # (d,)
    upper: np.ndarray
    gram: np.ndarray  # (d, d): MMᵀ
    radius: float

    def only(self, is_free: np.ndarray) -> "StepRegion":
        """Restricts the region to the coordinates in the mask `is_free`."""
        gram = self.gram[np.ix_(is_free, is_free)]
        return StepRegion(self.lower[is_free], self.upper[is_free], gram, self.radius)

    def from_ball(self) -> np.ndarray:
        """Returns the matrix that maps rows of Euclidean length 1 to steps with ‖sM‖ = 1."""
        return np.linalg.inv(np.linalg.cholesky(self.gram))


def free_steps(
    gradients: np.ndarray, hessian: np.ndarray, region: StepRegion, radii: np.ndarray
) -> np.ndarray:
    """Returns the best step for each of k gradients and radii, with no regard to the walls."""
    from_ball = region.from_ball()
    curvatures, axes = np.linalg.eigh(from_ball @ hessian @ from_ball.T)
    slopes = gradients @ from_ball.T @ axes
    largest = np.abs(curvatures).max() + np.abs(slopes).sum(1).max() / radii.min()
    if not largest > 0:
        return np.zeros_like(gradients)
    curvatures = curvatures / largest
    slopes = slopes / largest
    inverses = 1 / (curvatures - min(curvatures.min(), 0) + _SHIFTS[:, None])
    is_inside = slopes**2 @ inverses.T**2 <= radii[:, None] ** 2
    is_inside[:, -1] = True
    return -(slopes * inverses[is_inside.argmax(1)]) @ axes.T @ from_ball


def boxed_step(gradient: np.ndarray, hessian: np.ndarray, region: StepRegion) -> np.ndarray:
    """Returns a step that minimizes the quadratic, and holds the coordinates that meet a wall."""
    step = np.zeros_like(gradient)
    radii = np.array([region.radius])
    is_free = np.where(gradient > 0, region.lower < 0, region.upper > 0)
    for _ in range(_MOST_SOLVES):
        if not is_free.any():
            break
        step[is_free] = 0
        slopes = (gradient + hessian @ step)[None, is_free]
        free_hessian = hessian[np.ix_(is_free, is_free)]
        (step[is_free],) = free_steps(slopes, free_hessian, region.only(is_free), radii)
        is_outside = (step < region.lower) | (step > region.upper)
        step = np.clip(step, region.lower, region.upper)
        if not is_outside.any():
            break
        is_free &= ~is_outside
    return step


def constrained_step(
    model: Quadratic, values: np.ndarray, region: StepRegion, penalty: float
) -> np.ndarray:
    """Returns a step that minimizes the model of the cost under the models of the constraints.

    `values` are the constraints at the centre. All outputs must be in comparable units. One slack,
    which costs `penalty`, loosens all the constraints, so there is always a solution.
    """
    # The solver works on v = (u, slack), where u lies in the unit ball and the step is u @ to_step.
    to_step = region.radius * region.from_ball()
    gradient = model.gradient @ to_step.T
    hessian = to_step @ model.hessian @ to_step.T
    reach = np.linalg.norm(gradient, axis=1) + np.linalg.norm(hessian, axis=(1, 2))
    # A constraint that no step within the radius can break is left out.
    matters = np.r_[True, values + reach[1:] > 0]
    gradient = gradient[matters]
    hessian = hessian[matters]
    values = values[matters[1:]]
    # `walls` has the unit normal of each wall that the region reaches, and `room` its distance.
    lengths = np.tile(np.linalg.norm(to_step, axis=0), 2)
    room = np.r_[region.upper, -region.lower] / lengths
    walls = (np.vstack([to_step.T, -to_step.T]) / lengths[:, None])[room < 1]
    room = room[room < 1]

    def changes(u: np.ndarray) -> np.ndarray:
        return (gradient + hessian @ u / 2) @ u

    def slacks(v: np.ndarray) -> np.ndarray:
        """Returns values that must not be negative: of constraints, walls, ball and slack."""
        u = v[:-1]
        slack = v[-1:]
        of_constraints = slack - values - changes(u)[1:]
        return np.concatenate([of_constraints, room - walls @ u, [1 - u @ u], slack])

    def jacobian(v: np.ndarray) -> np.ndarray:
        u = v[:-1]
        by_u = -np.vstack([(gradient + hessian @ u)[1:], walls, 2 * u, 0 * u])
        return np.column_stack([by_u, [1] * len(values) + [0] * len(room) + [0, 1]])

    with warnings.catch_warnings(action="ignore"):
        from scipy import optimize  # It is slow to import.

        solution = optimize.minimize(
            lambda v: changes(v[:-1])[0] / penalty + v[-1],
            np.r_[np.zeros(len(to_step)), values.max(initial=0)],
            jac=lambda v: np.append((gradient[0] + hessian[0] @ v[:-1]) / penalty, 1),
            method="SLSQP",
            constraints={"type": "ineq", "fun": slacks, "jac": jacobian},
            options={"maxiter": _MOST_SLSQP_STEPS, "ftol": _SLSQP_TOLERANCE / penalty},
        )
    u = np.nan_to_num(solution.x[:-1])
    return np.clip(u / max(np.linalg.norm(u), 1) @ to_step, region.lower, region.upper)
