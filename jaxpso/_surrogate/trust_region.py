"""How far from the best point the model is trusted, and in which metric.

A step s has the length ‖sM‖. After each evaluation the radius Δ changes, as in Powell's methods:

    after a gain:      Δ = max(0.85 ** (1 / patience) Δ, _GROWTH ‖sM‖)
    after a failure:   Δ = Δ / 2 ** (1 / patience), and less near the end of the budget

M is stretched towards the square root of the model's Hessian, with a determinant of 1.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.model import SurrogateModel

_FIRST_RADIUS = 0.18  # for each coordinate, in widths of the box
_LARGEST_RADIUS = 0.6
_GROWTH = 1.6  # of the radius, over a step that has gained
_ACCURATE = 0.1  # this and the next are errors of a prediction, relative to the change
_EXACT = 1e-3
_LEARNING_RATE = 0.3  # of the metric
_FORGETTING = 0.04  # of the metric, in d evaluations
_MOST_STRETCH = 7.0  # e-folds, of any axis of the metric
_LAST_HALVINGS = 4.5  # of the radius, each time that the evaluations left fall by a factor of e


class Trial(NamedTuple):
    """What came of a step."""

    length: float
    gain: float
    predicted_gain: float
    expects_gain: bool
    n_at_once: int


class TrustRegion:
    def __init__(self, n_free: int, n_coordinates: int, budget: int) -> None:
        self.n_free = n_free
        self.budget = budget
        self.radius = _FIRST_RADIUS * np.sqrt(n_free)
        self.metric = np.eye(n_coordinates)
        self.n_accurate = 0  # predictions in a row

    def resize(self, trial: Trial, n_left: int, reach: float) -> None:
        """`reach` is how far the search has gone, in widths of the start region."""
        error = abs(trial.gain - trial.predicted_gain)
        self.n_accurate = self.n_accurate + 1 if error < _ACCURATE * abs(trial.gain) else 0
        # The failures after which the radius has halved. Points of one batch fail together.
        patience = 0.4 * self.n_free + 0.8 + 0.01 * min(self.budget, 100 * self.n_free)
        patience = max(patience, 0.8 * trial.n_at_once)
        if trial.gain > 0:
            radius = max(self.radius * 0.85 ** (1 / patience), _GROWTH * trial.length)
            self.radius = min(radius, _LARGEST_RADIUS * np.sqrt(self.n_free) * max(reach, 1))
            return
        halvings = (1 if trial.expects_gain else 1.5) / patience
        halvings += _LAST_HALVINGS / max(n_left, trial.n_at_once, 1)  # the last evaluations refine
        if self.n_accurate >= 2:  # the model is right that nothing is to be gained this far out
            halvings += (4 if error < _EXACT * abs(trial.gain) else 1) / trial.n_at_once
        self.radius *= 0.5**halvings

    def learn_metric(self, model: SurrogateModel, d: int, n_new: int) -> None:
        """Moves the metric of the first `d` coordinates towards the model's Hessian.

        Curvatures below the model's own error count as equal.
        """
        gradient, hessian = model.quadratic(is_smoothed=True)
        from_z = np.linalg.inv(model.metric[:d, :d])
        curvatures, axes = np.linalg.eigh(from_z @ hessian[0, :d, :d] @ from_z.T)
        floor = model.roughness + 0.01 * np.linalg.norm(from_z @ gradient[0, :d]) + 1e-300
        logarithms = np.log(np.abs(curvatures) + floor)
        rate = 1 - (1 - _LEARNING_RATE) ** min(n_new, 3)
        stretch = np.exp(rate * np.clip(logarithms - logarithms.mean(), -2, 2) / 2)
        axes, sizes, _ = np.linalg.svd(self.metric[:d, :d] @ (axes * stretch))
        logarithms = (np.log(sizes) - np.log(sizes).mean()) * (1 - _FORGETTING / d)
        logarithms = np.clip(logarithms, -_MOST_STRETCH, _MOST_STRETCH)
        self.metric = self.metric.copy()
        self.metric[:d, :d] = (axes * np.exp(logarithms - logarithms.mean())) @ axes.T
