"""Adapts how far from the best point the model is trusted, and in which metric.

A step s has the length ‖sM‖. After each evaluation the radius Δ changes, as in Powell's methods:

    after a gain:      Δ = max(_SHRINKING ** (1 / patience) Δ, _GROWTH ‖sM‖)
    after a failure:   Δ = Δ / 2 ** (1 / patience), and less near the end of the budget

M is stretched towards the square root of the model's Hessian, with a determinant of 1.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.model import SurrogateModel

# These radii are in widths of the box, and are multiplied by the root of the number of variables.
_FIRST_RADIUS = 0.18
_LARGEST_RADIUS = 0.6
# After a gain the radius is at least this many times the step. If the step was short, it shrinks by
# this factor over `patience` gains.
_GROWTH = 1.6
_SHRINKING = 0.85

# The patience is the number of failures that halve the radius. More of it explores for longer, and
# converges later. So it grows with the variables and with the budget.
_BASE_PATIENCE = 0.8
_PATIENCE_PER_VARIABLE = 0.4
_PATIENCE_PER_EVALUATION = 0.01
# A budget beyond this many evaluations for each variable adds no more patience.
_MOST_EVALS_FOR_PATIENCE = 100
# The points of one batch fail together, so the patience is at least this share of a batch.
_LEAST_PATIENCE_PER_POINT = 0.8
# A failure counts this many times if the model expected no gain anywhere.
_WEIGHT_OF_A_FORESEEN_FAILURE = 1.5
# The last evaluations refine. So failures halve the radius this many more times whenever the
# evaluations left fall by a factor of e.
_LAST_HALVINGS = 4.5

# A prediction is accurate, or exact, if its error is below this share of the change.
_ACCURATE = 0.1
_EXACT = 1e-3
# After this many accurate predictions in a row, a batch of failures halves the radius once more, or
# several times more if they were exact.
_LEAST_ACCURATE = 2
_HALVINGS_IF_EXACT = 4

# The metric goes this share of the way to the Hessian for each new point.
_LEARNING_RATE = 0.3
# Only this many points count in one update, or the metric would follow the errors of one model.
_MOST_NEW_POINTS = 3
# In d updates, the metric loses about this share of its stretch.
_FORGETTING = 0.04
# In one update, a curvature counts as at most this many e-folds from the mean of all.
_MOST_CURVATURE_E_FOLDS = 2
# An axis of the metric is stretched by at most this many e-folds in all.
_MOST_STRETCH = 7.0
# This share of the slope is added to each curvature, so that a plain slope teaches no shape.
_CURVATURE_OF_A_SLOPE = 0.01
# This keeps the logarithm of a curvature finite.
_TINY = 1e-300


class StepOutcome(NamedTuple):
    """What came of a step, by which the `TrustRegion` is resized."""

    length: float  # ‖sM‖
    gain: float  # The merit fell by this much. It is minus infinity if the call failed.
    predicted_gain: float
    expects_gain: bool  # The model predicted a gain for some candidate.
    n_at_once: int  # This many points were being evaluated together.


class TrustRegion:
    """The radius and the metric of a `Neighbourhood`."""

    def __init__(self, n_free: int, n_coordinates: int, budget: int) -> None:
        self.n_free = n_free
        self.budget = budget
        self.radius = _FIRST_RADIUS * np.sqrt(n_free)
        self.metric = np.eye(n_coordinates)
        self.n_accurate = 0  # This counts the accurate predictions in a row.

    def resize(self, outcome: StepOutcome, n_left: int, reach: float) -> None:
        """Adapts the radius to the outcome of a step, when `n_left` evaluations remain.

        `reach` is how far the search has gone, in widths of the start region. Beyond that region,
        the radius may grow in proportion.
        """
        error = abs(outcome.gain - outcome.predicted_gain)
        self.n_accurate = self.n_accurate + 1 if error < _ACCURATE * abs(outcome.gain) else 0
        patience = (
            _PATIENCE_PER_VARIABLE * self.n_free
            + _BASE_PATIENCE
            + _PATIENCE_PER_EVALUATION * min(self.budget, _MOST_EVALS_FOR_PATIENCE * self.n_free)
        )
        patience = max(patience, _LEAST_PATIENCE_PER_POINT * outcome.n_at_once)
        if outcome.gain > 0:
            radius = max(self.radius * _SHRINKING ** (1 / patience), _GROWTH * outcome.length)
            self.radius = min(radius, _LARGEST_RADIUS * np.sqrt(self.n_free) * max(reach, 1))
            return
        halvings = (1 if outcome.expects_gain else _WEIGHT_OF_A_FORESEEN_FAILURE) / patience
        halvings += _LAST_HALVINGS / max(n_left, outcome.n_at_once, 1)
        if self.n_accurate >= _LEAST_ACCURATE:
            # The model is right that nothing is to be gained this far out.
            is_exact = error < _EXACT * abs(outcome.gain)
            halvings += (_HALVINGS_IF_EXACT if is_exact else 1) / outcome.n_at_once
        self.radius *= 0.5**halvings

    def learn_metric(self, model: SurrogateModel, d: int, n_new: int) -> None:
        """Moves the metric of the first `d` coordinates towards the model's Hessian.

        It moves further if the model has more new points, `n_new`. Curvatures below the model's own
        error count as equal.
        """
        gradient, hessian = model.quadratic(is_smoothed=True)
        from_z = np.linalg.inv(model.metric[:d, :d])
        curvatures, axes = np.linalg.eigh(from_z @ hessian[0, :d, :d] @ from_z.T)
        slope = np.linalg.norm(from_z @ gradient[0, :d])
        floor = model.roughness + _CURVATURE_OF_A_SLOPE * slope + _TINY
        logarithms = np.log(np.abs(curvatures) + floor)
        rate = 1 - (1 - _LEARNING_RATE) ** min(n_new, _MOST_NEW_POINTS)
        e_folds = np.clip(
            logarithms - logarithms.mean(), -_MOST_CURVATURE_E_FOLDS, _MOST_CURVATURE_E_FOLDS
        )
        stretch = np.exp(rate * e_folds / 2)
        axes, sizes, _ = np.linalg.svd(self.metric[:d, :d] @ (axes * stretch))
        logarithms = (np.log(sizes) - np.log(sizes).mean()) * (1 - _FORGETTING / d)
        logarithms = np.clip(logarithms, -_MOST_STRETCH, _MOST_STRETCH)
        self.metric = self.metric.copy()
        self.metric[:d, :d] = (axes * np.exp(logarithms - logarithms.mean())) @ axes.T
