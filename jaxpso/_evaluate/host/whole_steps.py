"""Moves the whole numbers of a point onto its constraints, for `keep_feasible`.

One call of the constraints for each whole number shows what a step in it changes. Steps are then
taken one after another, each the one that is predicted to leave the least excess. A step may raise
the excess, as the first half of a swap does, but none is taken back. Linear constraints are
predicted exactly, and others are measured again a few times.
"""

import zlib
from collections.abc import Callable

import numpy as np

from jaxpso._flat.box import Box

# An `Evaluate` returns the constraints at some rows, as (points, values), and which of the values
# are equalities.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The slopes are measured at most this often. Each time costs a call for every whole number.
_MOST_ATTEMPTS = 8
# An attempt ends after this many steps in a row that predict no new least excess.
_MOST_STEPS_WITHOUT_GAIN = 12


def by_whole_numbers(row: np.ndarray, evaluate: Evaluate, tolerance: float, box: Box) -> np.ndarray:
    """Returns a point near `row` with less excess, or else `row` itself.

    Its draws are seeded by `row`, so the same row always gives the same point.
    """
    low, high = (side[:, 0] for side in box.limits)
    low, high = np.ceil(low), np.floor(high)
    is_free = np.asarray(box.integral)[:, 0] & (low < high)
    for first, stop in box.orderings + box.subsets:  # A step there would repeat an item.
        is_free[first:stop] = False
    if not is_free.any():
        return row
    rng = np.random.default_rng(zlib.crc32(row.tobytes()))
    (values,), is_equality = evaluate(row[None])

    def excess_of(values: np.ndarray) -> float:
        return np.abs(_excess(values, is_equality, tolerance)).sum()

    for _ in range(_MOST_ATTEMPTS):
        if excess_of(values) == 0:
            break
        # Ties go to the first, so each attempt has another order.
        free = rng.permutation(np.flatnonzero(is_free))
        signs = np.where(row[free] < high[free], 1, -1)
        probes = np.tile(row, (len(free), 1))
        probes[np.arange(len(free)), free] += signs
        probed, _ = evaluate(probes)
        if probed.shape[1] != len(values):  # All calls of a function have failed.
            break
        slopes = np.nan_to_num(probed - values, posinf=0, neginf=0) * signs[:, None]
        room = (low - row)[free], (high - row)[free]
        moved = row.copy()
        moved[free] += _greedy_steps(values, slopes, is_equality, tolerance, *room)
        (there,), _ = evaluate(moved[None])
        if len(there) == len(values) and excess_of(there) < excess_of(values):
            row, values = moved, there
    return row


def _greedy_steps(
    values: np.ndarray,
    slopes: np.ndarray,
    is_equality: np.ndarray,
    tolerance: float,
    least: np.ndarray,
    most: np.ndarray,
) -> np.ndarray:
    """Returns how far to move each whole number, between `least` and `most`.

    `slopes` has a row for each number, with what a step of 1 does to the `values` of the
    constraints. Each constraint is weighted by its largest slope, so that its unit does not matter.
    A number moves at most once, and the result is the best point along the way.
    """
    sizes = np.abs(slopes).max(0)
    weights = 1 / np.where(sizes > 0, sizes, np.inf)
    normals = slopes * weights
    lengths = np.maximum((normals**2).sum(1), np.finfo(float).tiny)

    def weighted_excess(predicted: np.ndarray) -> np.ndarray:
        return _excess(predicted, is_equality, tolerance) * weights

    steps = best = np.zeros(len(slopes))
    least_distance = np.linalg.norm(weighted_excess(values))
    n_idle = 0
    while least_distance > 0 and n_idle < _MOST_STEPS_WITHOUT_GAIN:
        ideal = -(normals @ weighted_excess(values)) / lengths
        options = np.clip(np.sign(ideal) * np.maximum(np.round(np.abs(ideal)), 1), least, most)
        distances = np.linalg.norm(weighted_excess(values + options[:, None] * slopes), axis=1)
        distances[(options == 0) | (steps != 0)] = np.inf
        chosen = distances.argmin()
        if distances[chosen] == np.inf:
            break
        steps = np.where(np.arange(len(steps)) == chosen, options, steps)
        values = values + options[chosen] * slopes[chosen]
        n_idle += 1
        if distances[chosen] < least_distance:
            best, least_distance, n_idle = steps, distances[chosen], 0
    return best


def _excess(values: np.ndarray, is_equality: np.ndarray, tolerance: float) -> np.ndarray:
    """Returns the `values` that break their constraint, and 0 for the others."""
    beyond = np.where(np.abs(values) <= tolerance, 0, values)
    return np.where(is_equality, beyond, np.maximum(values, 0))
