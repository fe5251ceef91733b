"""Makes candidate steps from the best point, of which `acquisition` picks a few.

`is_free` marks the model's coordinates that may move. A step is a row with only those.
"""

import numpy as np

from jaxpso._surrogate import steps
from jaxpso._surrogate.model import Quadratic, SurrogateModel
from jaxpso._surrogate.steps import StepRegion

# There are at least this many random steps of each kind. More give a better pick, and take longer.
_LEAST_COUNT = 30
# A random step is shorter than the radius by up to this many e-folds.
_MOST_SHORTENING = 1.3
# One step to the model's minimum stays within this share of the radius, where it errs less.
_SHORT_STEP = 0.3
# A step in few coordinates is this many times as long as the others, since it has a better chance.
_SPARSE_STEP = 1.5
# A cautious step aims this many standard deviations of a constraint's model inside it.
_MARGIN = 1.5
# A drawn error of the gradient is scaled by e to a power in this range. So most steps stay nearer
# to the model's own than the posterior would have them, and a few go farther.
_LEAST_LOG_ERROR = -2.5
_MOST_LOG_ERROR = 0.5


def model_steps(model: SurrogateModel, region: StepRegion, is_free: np.ndarray) -> np.ndarray:
    """Returns three steps that minimize the cost's quadratic model.

    They use the exact model within the radius, the same within a shorter one, and the smoothed
    model within the radius.
    """
    exact, smoothed = (_only(model.quadratic(flag), is_free) for flag in (False, True))
    short = region._replace(radius=_SHORT_STEP * region.radius)
    cases = (exact, region), (exact, short), (smoothed, region)
    return np.array([steps.boxed_step(q.gradient[0], q.hessian[0], within) for q, within in cases])


def constrained_steps(
    model: SurrogateModel,
    region: StepRegion,
    is_free: np.ndarray,
    values: np.ndarray,
    scales: np.ndarray,
    penalty: float,
) -> np.ndarray:
    """Returns four steps towards the minimum of the smoothed model under its constraints.

    The first trusts the models of the constraints, and the second allows for their errors. The
    others are the mean of those two, and half of the second. `values` are the constraints at the
    centre, and `scales` say how much each output changes within the region. `penalty` is as in
    `steps.constrained_step`.
    """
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
    """Returns random steps of three kinds, enough to pick a batch of `count` points from.

    They follow gradients that are drawn from the posterior (Thompson, 1933); or go in a random
    direction from the centre or from one of the `best` steps; or change only a few coordinates, as
    in DYCORS (Regis and Shoemaker, 2013).
    """
    count = max(_LEAST_COUNT, 2 * count)
    d = len(region.lower)

    def radii(count: int) -> np.ndarray:
        return region.radius * np.exp(-rng.uniform(0, _MOST_SHORTENING, count))

    gradient, hessian = _only(model.quadratic(is_smoothed=False), is_free)
    errors = model.gradient_errors(2 * count, rng)[:, is_free]
    errors *= np.exp(rng.uniform(_LEAST_LOG_ERROR, _MOST_LOG_ERROR, (2 * count, 1)))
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
    """Restricts a quadratic model to the free coordinates."""
    return Quadratic(model.gradient[:, is_free], model.hessian[:, is_free][:, :, is_free])
