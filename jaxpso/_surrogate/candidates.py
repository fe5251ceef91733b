"""Candidate steps from the best point, of which `acquisition` picks a few."""

import numpy as np

from jaxpso._surrogate import steps
from jaxpso._surrogate.model import Quadratic, SurrogateModel
from jaxpso._surrogate.steps import StepRegion

_LEAST_COUNT = 30  # of each random kind
_SHORTEST = 1.3  # e-folds below the radius
_SHORT_STEP = 0.3  # of the radius
_SPARSE_STEP = 1.5  # of the radius: a change of few coordinates has a better chance
_MARGIN = 1.5  # inside a constraint, in standard deviations of its model


def model_steps(model: SurrogateModel, region: StepRegion, is_free: np.ndarray) -> np.ndarray:
    """To the minimum of the model, within the radius and within less, and of the smoothed model."""
    exact, smoothed = (_only(model.quadratic(flag), is_free) for flag in (False, True))
    short = region._replace(radius=_SHORT_STEP * region.radius)
    cases = (exact, region), (exact, short), (smoothed, region)
    return np.array([steps.boxed_step(q.gradient[0], q.hessian[0], own) for q, own in cases])


def constrained_steps(
    model: SurrogateModel,
    region: StepRegion,
    is_free: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    penalty: float,
) -> np.ndarray:
    """To the constrained minimum, and to one that allows for the errors of the model there."""
    gradient, hessian = _only(model.quadratic(is_smoothed=True), is_free)
    scaled = Quadratic(gradient / scales[:, None], hessian / scales[:, None, None])
    exact_step = steps.constrained_step(scaled, values / scales[1:], region, penalty)
    offset = np.zeros((1, len(is_free)))
    offset[0, is_free] = exact_step
    at = model.features(offset)
    errors = np.sqrt(model.predict(at).variances + model.noise(at)) * model.amplitudes[1:]
    with_margin = values + _MARGIN * errors
    cautious_step = steps.constrained_step(scaled, with_margin / scales[1:], region, penalty)
    between = (exact_step + cautious_step) / 2
    return np.array([exact_step, cautious_step, between, cautious_step / 2])


def random_steps(
    model: SurrogateModel,
    region: StepRegion,
    is_free: np.ndarray,
    best: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Three kinds of step, enough for a batch of `count` points.

    They follow gradients that are drawn from the posterior (Thompson, 1933); or go in a random
    direction from the centre or from one of the `best` steps; or change only a few coordinates, as
    in DYCORS (Regis and Shoemaker, 2013).
    """
    count = max(_LEAST_COUNT, 2 * count)
    d = len(region.lower)

    def radii(count: int) -> np.ndarray:
        return region.radius * np.exp(-rng.uniform(0, _SHORTEST, count))

    gradient, hessian = _only(model.quadratic(is_smoothed=False), is_free)
    errors = model.gradient_errors(2 * count, rng)[:, is_free]
    errors *= np.exp(rng.uniform(-2.5, 0.5, (2 * count, 1)))
    drawn = steps.free_steps(gradient[0] + errors, hessian[0], region, radii(2 * count))

    directions = rng.normal(size=(count, d)) / np.sqrt(d)
    isotropic = directions * radii(count)[:, None] @ region.from_ball()
    isotropic[::2] += best[rng.integers(len(best), size=len(isotropic[::2]))]

    u = rng.uniform(size=(count, d))
    changes = u <= np.maximum(u.min(1, keepdims=True), 1 / d)
    sparse = changes * rng.normal(size=(count, d)) / np.sqrt(changes.sum(1, keepdims=True))
    sparse *= _SPARSE_STEP * radii(count)[:, None] / np.sqrt(region.gram.diagonal())
    return np.vstack([drawn, isotropic, sparse])


def _only(model: Quadratic, is_free: np.ndarray) -> Quadratic:
    return Quadratic(model.gradient[:, is_free], model.hessian[:, is_free][:, :, is_free])
