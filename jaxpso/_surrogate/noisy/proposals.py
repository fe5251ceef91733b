"""Picks the points at which a noisy call teaches most about the minimum.

The contenders are the candidates that may well have the lowest mean. All candidates are rated by
their knowledge gradient (Frazier, Powell and Dayanik, 2009): by how much the lowest mean among the
contenders is expected to fall, once the call has been taken in. Where a constraint is in doubt, a
candidate's own expected improvement counts too.
"""

import numpy as np

from jaxpso._surrogate.acquisition import expected_excess
from jaxpso._surrogate.cube import Cube
from jaxpso._surrogate.noisy.belief import Belief, Forecast

# There are this many candidates of each local kind in a round, and this many all over the box. More
# give a better pick, but the time grows with the square of their number.
_N_LOCAL = 120
_N_GLOBAL = 40
# In each of this many rounds, candidates gather around the lowest mean of those so far.
_N_ROUNDS = 2
# The length of a random step is drawn between these shares of the box. In more than a few
# coordinates it is longer, since the step in each one then shrinks no further.
_SHORTEST = 0.01
_LONGEST = 0.4
_FEW_COORDINATES = 4
# Of this many steps, one goes downhill and another starts from a discrete change.
_STEP_TURNS = 4
# The random part of a step downhill is divided by this.
_DOWNHILL_DAMPING = 4
# Derivatives are central differences over this share of the box.
_DIFFERENCE = 1e-4

# The answer is to meet a noisy inequality by this many errors of the model.
_ERRORS_INSIDE = 2
# It may miss a noisy equality by this many.
_ERRORS_OF_LEEWAY = 0.5
# A projection takes this many Newton steps. It aims this factor further inside an inequality than
# the answer must be, so as not to fall just short.
_N_PROJECTIONS = 4
_PROJECTION_MARGIN = 1.1
# It ignores singular values below this share of the largest, as nearly parallel constraints have.
_LEAST_SINGULAR_VALUE = 1e-3

# The contenders are the lowest by their mean less this many errors, among the candidates that have
# at least this chance to be feasible.
_N_CONTENDERS = 40
_OPTIMISM = 1.5
_LEAST_CHANCE = 0.5
# One call is taken to settle this share of the doubt whether a point is feasible. It does the same
# for points within about this share of the box.
_SHARE_SETTLED = 0.3
_NEARBY = 0.1
# A batch has at most this many different points. A larger one repeats them.
MOST_AT_ONCE = 64
# This is added to the variance of a call, so that it can be divided by even without noise.
_LEAST_NOISE = 1e-12
# These are the nodes and weights of Gauss-Hermite quadrature, for the mean over a standard normal.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


def best_of(forecast: Forecast) -> int:
    """Returns the index of the point that would be the answer.

    Points rank by whether they have a cost, whether they fail often, their violation, and then
    their mean. Half its error is added to that, so of two equal means the surer one wins.
    """
    cost = forecast.cost.mean + forecast.cost.error / 2
    violation = forecast.violation(_ERRORS_INSIDE, _ERRORS_OF_LEEWAY)
    return int(np.lexsort([cost, violation, forecast.fails_often(), cost == np.inf])[0])


def candidates(
    belief: Belief, cube: Cube, row: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Returns distinct rows from which to pick `count`.

    They lie around `row`, around the lowest mean that those lead to, and all over the box.
    """
    rows = np.vstack([row, cube.design(max(_N_GLOBAL, count), 1, rng)])
    for _ in range(_N_ROUNDS):
        neighbours = cube.neighbours(row, rng)[:_N_LOCAL]
        rows = np.vstack([rows, neighbours, _around(belief, cube, row, neighbours, rng)])
        row = rows[best_of(belief.at(cube.coordinates(rows)))]
    return np.array(list({cube.key(candidate): candidate for candidate in rows}.values()))


def _around(
    belief: Belief, cube: Cube, row: np.ndarray, neighbours: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Returns rows around `row`, from random steps in some coordinates and from steps downhill.

    Some start from one of its `neighbours`, and so make a discrete change as well.
    """
    d = cube.n_ordered
    if not d:
        return np.zeros((0, len(row)))
    centre = cube.coordinates(row[None])[0]
    jacobian = _jacobian(belief, centre, d)
    lengths = np.exp(rng.uniform(np.log(_SHORTEST), np.log(_LONGEST), (_N_LOCAL, 1)))
    is_changed = rng.uniform(size=(_N_LOCAL, d)) < rng.uniform(1 / d, 1 + 1 / d, (_N_LOCAL, 1))
    steps = (
        rng.normal(size=(_N_LOCAL, d)) * is_changed * lengths / np.sqrt(min(d, _FEW_COORDINATES))
    )
    downhill = lengths[::_STEP_TURNS] * jacobian[0] / (np.linalg.norm(jacobian[0]) or 1)
    steps[::_STEP_TURNS] = steps[::_STEP_TURNS] / _DOWNHILL_DAMPING - downhill

    bases = np.tile(row, (_N_LOCAL, 1))
    if len(neighbours):
        n_changed = len(bases[1::_STEP_TURNS])
        bases[1::_STEP_TURNS] = neighbours[rng.integers(len(neighbours), size=n_changed)]
    rows = cube.moved(bases, centre[:d] + steps)
    if len(jacobian) > 1:
        # All rows are projected if there are equalities, and half of them under inequalities alone.
        share = slice(None) if len(belief.draws.tolerances) else slice(_N_LOCAL // 2)
        rows[share] = _projected(belief, cube, rows[share], jacobian[1:])
    return rows


def _jacobian(belief: Belief, centre: np.ndarray, d: int) -> np.ndarray:
    """Returns the derivatives of each output's mean at `centre`, in the first `d` coordinates."""
    steps = _DIFFERENCE * np.eye(d, len(centre))
    forecast = belief.at(centre + np.vstack([steps, -steps]))
    means = np.vstack([forecast.cost.mean, forecast.inequalities.mean, forecast.equalities.mean])
    means = np.where(np.isfinite(means), means, 0)
    return (means[:, :d] - means[:, d:]) / (2 * _DIFFERENCE)


def _projected(belief: Belief, cube: Cube, rows: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Moves `rows` to where the constraints are likely to hold, by Newton steps in real numbers."""
    jacobian = jacobian * ~cube.points.whole[cube.ordered]
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, np.inf)
    for _ in range(_N_PROJECTIONS):
        coordinates = cube.coordinates(rows)
        forecast = belief.at(coordinates)
        mean, error = forecast.inequalities
        of_inequalities = np.maximum(mean + _PROJECTION_MARGIN * _ERRORS_INSIDE * error, 0)
        excess = np.vstack([of_inequalities, forecast.equalities.mean])
        excess = np.where(np.isfinite(excess), excess, 0) / sizes
        active = (excess != 0).T[:, :, None] * (jacobian / sizes)
        steps = np.linalg.pinv(active, rcond=_LEAST_SINGULAR_VALUE) @ excess.T[:, :, None]
        rows = cube.moved(rows, coordinates[:, : cube.n_ordered] - steps[..., 0])
    return rows


def picks(
    belief: Belief, coordinates: np.ndarray, n_pending: int, count: int, n_repeats: int
) -> list[int]:
    """Returns the indices of the `count` candidates to call, each `n_repeats` times.

    The last `n_pending` rows of `coordinates` are being called already. An index may be repeated.
    """
    forecast = belief.at(coordinates)
    mean = forecast.cost.mean / belief.cost_unit
    chance = forecast.chance()
    best = best_of(forecast)
    is_surely_feasible = forecast.violation(_ERRORS_INSIDE, _ERRORS_OF_LEEWAY) == 0
    if not is_surely_feasible[best] and not chance.any():
        # Nothing is likely to be feasible, so take the least violations, each with one error in its
        # favour.
        return np.argsort(forecast.violation(-1, 1))[np.arange(count) % len(mean)].tolist()

    optimistic_means = mean - _OPTIMISM * forecast.cost.error / belief.cost_unit
    contenders = np.lexsort([optimistic_means, chance < _LEAST_CHANCE])[:_N_CONTENDERS]
    contenders = np.append(contenders[chance[contenders] >= _LEAST_CHANCE], best)
    offsets = belief.offsets(coordinates)
    covariances = belief.cost.covariances(offsets, offsets)
    noise = belief.cost.noise**2 / n_repeats + _LEAST_NOISE
    # A better point that is not yet surely feasible gains from a call, even if its cost is known.
    gain_if_feasible = (
        ~is_surely_feasible
        * chance
        * (np.maximum(mean[best] - mean, 0) if is_surely_feasible[best] else 1)
    )

    def assume_called(index: int) -> None:
        """Lowers the variances as a call at this candidate will, whatever value it gives."""
        column = covariances[index].copy()
        covariances[:] -= np.outer(column, column / (max(column[index], 0) + noise))
        gain_if_feasible[:] *= 1 - np.exp(-((offsets - offsets[index]) ** 2).sum(1) / _NEARBY**2)

    for index in range(len(mean) - n_pending, len(mean)):
        assume_called(index)
    chosen = []
    for _ in range(count):
        gains = _knowledge_gradients(mean, covariances, noise, contenders)
        chosen.append(int((np.sqrt(chance) * gains + _SHARE_SETTLED * gain_if_feasible).argmax()))
        assume_called(chosen[-1])
    return chosen


def _knowledge_gradients(
    mean: np.ndarray, covariances: np.ndarray, noise: float, contenders: np.ndarray
) -> np.ndarray:
    """Returns by how much a call at each candidate is expected to lower the lowest mean.

    The expectation over what the call may give is taken by Gauss-Hermite quadrature.
    """
    variances = np.maximum(covariances.diagonal(), 0)
    deviations = np.sqrt(variances + noise)
    lowest_now = mean[contenders].min()
    shifts = covariances[contenders] / deviations
    lowest = (mean[contenders, None, None] + shifts[..., None] * _NODES).min(0)
    among_contenders = lowest_now - lowest @ _NODE_WEIGHTS / _NODE_WEIGHTS.sum()
    # A candidate that is no contender may become the best itself.
    by_itself = expected_excess(lowest_now - mean, variances / deviations) * (mean >= lowest_now)
    return np.maximum(among_contenders, by_itself)
