"""Picks the points at which a noisy call teaches most about the minimum.

Candidates are rated by their knowledge gradient (Frazier, Powell and Dayanik, 2009): by how much
the lowest mean among the contenders is expected to fall, once the call has been taken in. Where a
constraint is in doubt, a candidate's own expected improvement counts too.
"""

import numpy as np

from jaxpso._surrogate.acquisition import expected_excess
from jaxpso._surrogate.cube import Cube
from jaxpso._surrogate.noisy.belief import Belief, Forecast

_N_LOCAL = 120  # candidates of each kind
_N_GLOBAL = 40
_N_CONTENDERS = 40
_SHORTEST = 0.01  # of their steps, in widths of the box
_LONGEST = 0.4
_OPTIMISM = 1.5  # errors below its mean, by which a contender is chosen
_SHARE_AT_STAKE = 0.3  # that one call is taken to settle
_NEARBY = 0.1  # of the box: a call also settles what is at stake so near it
MOST_AT_ONCE = 64  # different points; a larger batch repeats them
_N_ROUNDS = 2  # in which the candidates gather around the lowest mean
_N_PROJECTIONS = 4
_DIFFERENCE = 1e-4  # for derivatives
INSIDE = 2  # errors, by which the answer is to meet a noisy inequality
LEEWAY = 0.5  # errors, by which it may miss a noisy equality
_DRAWS, _DRAW_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


def best_of(forecast: Forecast) -> int:
    """The point that would be the answer. Of two equal means, the surer one wins."""
    cost = forecast.cost.mean + forecast.cost.error / 2
    violation = forecast.violation(INSIDE, LEEWAY)
    return int(np.lexsort([cost, violation, forecast.fails_often(), cost == np.inf])[0])


def candidates(
    belief: Belief, cube: Cube, row: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows around `row`, around the lowest mean that they lead to, and all over the box."""
    rows = np.vstack([row, cube.design(max(_N_GLOBAL, count), 1, rng)])
    for _ in range(_N_ROUNDS):
        neighbours = cube.neighbours(row, rng)[:_N_LOCAL]
        rows = np.vstack([rows, neighbours, _around(belief, cube, row, neighbours, rng)])
        row = rows[best_of(belief.at(cube.coordinates(rows)))]
    return np.array(list({cube.key(own): own for own in rows}.values()))


def _around(
    belief: Belief, cube: Cube, row: np.ndarray, neighbours: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Random steps in some coordinates, and steps downhill. Some also make a discrete change."""
    d = cube.n_ordered
    if not d:
        return np.zeros((0, len(row)))
    centre = cube.coordinates(row[None])[0]
    jacobian = _jacobian(belief, centre, d)
    lengths = np.exp(rng.uniform(np.log(_SHORTEST), np.log(_LONGEST), (_N_LOCAL, 1)))
    is_changed = rng.uniform(size=(_N_LOCAL, d)) < rng.uniform(1 / d, 1 + 1 / d, (_N_LOCAL, 1))
    steps = rng.normal(size=(_N_LOCAL, d)) * is_changed * lengths / np.sqrt(min(d, 4))
    steps[::4] = steps[::4] / 4 - lengths[::4] * jacobian[0] / (np.linalg.norm(jacobian[0]) or 1)

    bases = np.tile(row, (_N_LOCAL, 1))
    if len(neighbours):
        bases[1::4] = neighbours[rng.integers(len(neighbours), size=len(bases[1::4]))]
    rows = cube.moved(bases, centre[:d] + steps)
    if len(jacobian) > 1:
        share = slice(None) if len(belief.draws.tolerances) else slice(_N_LOCAL // 2)
        rows[share] = _projected(belief, cube, rows[share], jacobian[1:])
    return rows


def _jacobian(belief: Belief, centre: np.ndarray, d: int) -> np.ndarray:
    """Of the means of the cost and the constraints, by the first `d` coordinates."""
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
        excess = np.vstack([np.maximum(mean + 1.1 * INSIDE * error, 0), forecast.equalities.mean])
        excess = np.where(np.isfinite(excess), excess, 0) / sizes
        active = (excess != 0).T[:, :, None] * (jacobian / sizes)
        steps = np.linalg.pinv(active, rcond=1e-3) @ excess.T[:, :, None]
        rows = cube.moved(rows, coordinates[:, : cube.n_ordered] - steps[..., 0])
    return rows


def picks(
    belief: Belief, coordinates: np.ndarray, n_pending: int, count: int, n_repeats: int
) -> list[int]:
    """The indices of `count` candidates. The last `n_pending` are being called already.

    Each will be called `n_repeats` times.
    """
    forecast = belief.at(coordinates)
    mean = forecast.cost.mean / belief.cost_unit
    chance = forecast.chance()
    best = best_of(forecast)
    is_sure = forecast.violation(INSIDE, LEEWAY) == 0
    if not is_sure[best] and not chance.any():
        return np.argsort(forecast.violation(-1, 1))[np.arange(count) % len(mean)].tolist()

    hopes = mean - _OPTIMISM * forecast.cost.error / belief.cost_unit
    contenders = np.lexsort([hopes, chance < 0.5])[:_N_CONTENDERS]
    contenders = np.append(contenders[chance[contenders] >= 0.5], best)
    offsets = belief.offsets(coordinates)
    covariances = belief.cost.covariances(offsets, offsets)
    noise = belief.cost.noise**2 / n_repeats + 1e-12
    # A better point that is not yet surely feasible gains from a call, even if its cost is known.
    at_stake = ~is_sure * chance * (np.maximum(mean[best] - mean, 0) if is_sure[best] else 1)

    def believe(index: int) -> None:
        """A call that is on its way lowers the variances, whatever it will give."""
        own = covariances[index].copy()
        covariances[:] -= np.outer(own, own / (max(own[index], 0) + noise))
        at_stake[:] *= 1 - np.exp(-((offsets - offsets[index]) ** 2).sum(1) / _NEARBY**2)

    for index in range(len(mean) - n_pending, len(mean)):
        believe(index)
    chosen = []
    for _ in range(count):
        gains = _knowledge_gradients(mean, covariances, noise, contenders)
        chosen.append(int((np.sqrt(chance) * gains + _SHARE_AT_STAKE * at_stake).argmax()))
        believe(chosen[-1])
    return chosen


def _knowledge_gradients(
    mean: np.ndarray, covariances: np.ndarray, noise: float, contenders: np.ndarray
) -> np.ndarray:
    """For a call at each candidate, by Gauss and Hermite's quadrature over what it may give."""
    variances = np.maximum(covariances.diagonal(), 0)
    deviations = np.sqrt(variances + noise)
    now = mean[contenders].min()
    shifts = covariances[contenders] / deviations
    lowest = (mean[contenders, None, None] + shifts[..., None] * _DRAWS).min(0)
    among_contenders = now - lowest @ _DRAW_WEIGHTS / _DRAW_WEIGHTS.sum()
    # A candidate that is no contender may become the best itself.
    by_itself = expected_excess(now - mean, variances / deviations) * (mean >= now)
    return np.maximum(among_contenders, by_itself)
