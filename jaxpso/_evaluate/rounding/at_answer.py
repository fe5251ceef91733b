"""Checks the answer of a float32 search against float64.

Both versions of each function are evaluated at the answer, and a short step to each side of it
along a few directions. The search was misled if

- the values that it saw there are not the true ones;
- the answer breaks a constraint by an amount that rounding hides, where that is not allowed;
- a step leads truly downhill, and float32 does not show that; or
- it has come to rest where float32 is too coarse to place the minimum along one of those
  directions, or along a valley between them.

A step that leads downhill in both precisions shows that the budget ended the search, and not the
rounding. A false alarm costs only a second search, so nothing here leads to an error.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxpso._evaluate import tolerances
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.rounding.across_box import can_be_compared
from jaxpso._evaluate.rounding.pair import CostsAndConstraints, Pair, Version
from jaxpso._evaluate.rounding.points import N_POINTS, Float64Box
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._inputs import each
from jaxpso._jax.integers import ceil_div

# The points for one answer are the answer, the user's guess, and two steps along each direction.
_N_DIRECTIONS = (N_POINTS - 2) // 2
_ANSWER = 0
_GUESS = 1
_STEPS = slice(2, None)

_STEP = 0.01  # A step is this share of the box's width.
# A box may be far wider than its problem. So a step is also at most this share of the
# coordinate's own size, or of 1.
_LONGEST_STEP = 0.1
_WHOLE_STEP = 1.25  # This reaches the next whole number, and passes the next key of a permutation.
# Rounding may take this share of a step's rise. A smooth minimum is then placed to about the
# square root of this, times the step.
_MOST_ROUNDING = 1e-3
# Float32 counts as showing a step downhill if its error is below this share of the gain.
_MOST_ERROR_OF_A_GAIN = 0.1
# The guess beats the answer if its cost is lower by the size of the answer's divided by this.
_GUESS_MARGIN_DIVISOR = 2
_MOST_DIMS_FOR_A_HESSIAN = 10  # A Hessian takes about the square of this in evaluations.
# Its differences span this share of a step, over which a bent valley is straight.
_SHARE_FOR_A_HESSIAN = 0.01
# A valley is looked for only if the cost's size is more than this share of the steepest rise.
_LEAST_COST_FOR_A_VALLEY = 1e-3
_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_FLOAT64_NOISE = 1e-13  # A difference of less than this share of a cost is itself rounding.
# An answer lies at the very edge of a tolerance, so rounding may take it this far beyond.
_EDGE_OF_A_TOLERANCE = 1.1
_MOST_ANSWERS_AT_ONCE = 1024  # This limits the memory that their points take.


class Answers(NamedTuple):
    """The points that a search hands to `is_misled`, as rows, with the problem of each."""

    problems: np.ndarray
    points: np.ndarray
    # A fit sets this instead of giving points, if it could not tell its parameters apart.
    is_ill_conditioned: bool = False


def is_misled(functions: Functions, answers: Answers, guesses: np.ndarray | None = None) -> bool:
    """Returns whether any answer needs float64.

    `guesses` has a row for each answer, with the user's first guess before any rounding.
    """
    traces = [trace for trace in functions.in_float32 if can_be_compared(trace, functions)]
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        for trace in traces:
            stack.enter_context(trace.forgetting_errors())
        by_trace = {trace: pair for trace in traces if (pair := Pair.of(trace)).fine.is_float64}
        if not by_trace:
            return False
        pairs = list(by_trace.values())
        has_whole_numbers = functions.box is not None and functions.box.integral is not None
        allowed = np.hstack([_allowed_values(trace, has_whole_numbers) for trace in by_trace])
        for first in range(0, len(answers.points), _MOST_ANSWERS_AT_ONCE):
            rows = slice(first, first + _MOST_ANSWERS_AT_ONCE)
            problems = answers.problems[rows]
            region = Float64Box.of(each.of_problems(functions.box, problems))
            points = _around(answers.points[rows], region)
            if guesses is not None:
                points[:, _GUESS] = guesses[rows]
            # The search has kept clear of any point where a function raises, and these may not.
            with contextlib.suppress(Exception):
                coarse = _joined([pair.coarse(problems, points) for pair in pairs])
                fine = _joined([pair.fine(problems, points) for pair in pairs])
                verdict = _verdict(coarse, fine, points)
                if verdict.is_misled or _hides_a_violation(fine.constraints, allowed):
                    return True
                if verdict.is_at_rest.any() and not fine.constraints.shape[-1]:
                    valley = _rise_along_the_valley(pairs[0].fine, problems, points, region)
                    error = _FLOAT32_EPS / 2 * np.abs(fine.costs[:, _ANSWER, 0])
                    if (verdict.is_at_rest & (error > _MOST_ROUNDING * valley)).any():
                        return True
    return False


def _allowed_values(trace: Trace, has_whole_numbers: bool) -> np.ndarray:
    """Returns the least and the greatest true value, as two rows, of each of its constraints.

    A real number on a constraint is always off by some rounding, and the default tolerance allows
    for that. A tolerance that the user gave does not, and whole numbers are expected to be exact.
    """
    for_rounding = tolerances.DEFAULT if has_whole_numbers else np.inf
    role = trace.role
    tolerance = for_rounding if role.has_default_tolerance else role.tolerance
    tolerance *= _EDGE_OF_A_TOLERANCE
    n_inequalities, n_equalities = (
        0 if shape is None else shape.size
        for shape in (trace.shapes.inequalities, trace.shapes.equalities)
    )
    ranges = [(-np.inf, for_rounding)] * n_inequalities + [(-tolerance, tolerance)] * n_equalities
    if trace.wants_key:  # One draw says nothing of the mean.
        ranges = [(-np.inf, np.inf)] * len(ranges)
    return np.reshape(ranges, (-1, 2)).T


def _hides_a_violation(constraints: np.ndarray, allowed: np.ndarray) -> bool:
    """Returns whether a true value at an answer is outside `allowed`, by a mere rounding error.

    A larger violation was plain to the search too, and float64 would not mend it.
    """
    values = constraints[:, _ANSWER]
    excess = np.abs(values - values.clip(*allowed))
    return bool(((excess > 0) & (excess < _MOST_ROUNDING * _sizes_nearby(constraints))).any())


def _around(answers: np.ndarray, region: Float64Box) -> np.ndarray:
    """Returns each answer twice, then a step forwards along each direction, then those backwards.

    The second copy holds the place of the guess. In few dimensions the directions are the
    coordinates. In more, each moves several at once.
    """
    box = region.box
    answers = answers.astype(float)[:, None]
    centre = region.positions(answers)
    lengths = _step_lengths(centre, region)
    coordinates = np.arange(answers.shape[-1])
    steps = lengths * (coordinates % _N_DIRECTIONS == np.arange(_N_DIRECTIONS)[:, None])
    steps = np.concatenate([steps, -steps], -2)
    moved = region.candidates(centre + steps)
    if not (box.orderings or box.subsets):
        moved = np.where(steps == 0, answers, moved)  # A logarithm and back would round them.
    return np.concatenate([answers, answers, moved], 1)


def _step_lengths(centre: np.ndarray, region: Float64Box) -> np.ndarray:
    """Returns the length of a step from the position `centre`, for each coordinate."""
    box = region.box
    size = np.maximum(np.abs(centre), 1)
    # Without walls, the answer may lie far outside the region where the search started.
    widths = np.minimum(box.widths, np.maximum(box.scale, size))
    lengths = np.minimum(_STEP * widths, _LONGEST_STEP * size)
    if box.integral is None:
        return lengths
    return np.where(box.integral, np.maximum(lengths, _WHOLE_STEP), lengths)


def _joined(values: list[CostsAndConstraints]) -> CostsAndConstraints:
    return CostsAndConstraints(*(np.concatenate(parts, -1) for parts in zip(*values, strict=True)))


class _RoundingVerdict(NamedTuple):
    """What the steps around some answers show, and where `is_misled` is to look for a valley."""

    is_misled: bool
    # An answer is at rest if no step leads downhill, and its cost is large enough to hide a valley.
    is_at_rest: np.ndarray = np.zeros(0, bool)


def _verdict(
    coarse: CostsAndConstraints, fine: CostsAndConstraints, points: np.ndarray
) -> _RoundingVerdict:
    """Judges the values of both versions at the `points` from `_around`."""
    if _has_wrong_values(np.concatenate(coarse, -1), np.concatenate(fine, -1)):
        return _RoundingVerdict(True)
    if not fine.costs.shape[-1]:
        return _RoundingVerdict(False)
    seen = coarse.costs[..., 0]
    true = fine.costs[..., 0]
    # A point counts as a better one only if it breaks no constraint more than the answer does.
    limits = np.maximum(fine.constraints[:, _ANSWER, None], 0)
    is_allowed = (fine.constraints <= limits).all(-1) & np.isfinite(true)
    is_rounded = (points[:, _GUESS] != points[:, _GUESS].astype(np.float32)).any(-1)
    margin = np.abs(seen[:, _ANSWER]) / _GUESS_MARGIN_DIVISOR
    beats_the_answer = true[:, _GUESS] < seen[:, _ANSWER] - margin
    if (is_rounded & is_allowed[:, _GUESS] & beats_the_answer).any():
        return _RoundingVerdict(True)  # A result is never to be worse than the guess.

    seen_rises = seen[:, _STEPS] - seen[:, _ANSWER, None]
    true_rises = true[:, _STEPS] - true[:, _ANSWER, None]
    true_rises[np.abs(true_rises) <= _FLOAT64_NOISE * np.abs(true[:, _ANSWER, None])] = 0
    # Two costs may be rounded alike by luck, so the error is at least that of the answer's cost.
    least_error = _FLOAT32_EPS / 2 * np.abs(true[:, _ANSWER, None])
    errors = np.maximum(np.abs(seen_rises - true_rises), least_error)

    gains = np.where(is_allowed[:, _STEPS], -true_rises, 0)
    best = np.arange(len(gains)), gains.argmax(1)
    has_gain = gains[best] > 0
    sees_gain = has_gain & (errors[best] < _MOST_ERROR_OF_A_GAIN * gains[best])
    if (has_gain & ~sees_gain).any():
        return _RoundingVerdict(True)

    is_compared = np.isfinite(errors) & (true_rises != 0)
    # Each direction counts with the larger value of its two steps.
    errors, rises = (
        np.where(is_compared, by_step, 0).reshape(len(by_step), 2, -1).max(1)
        for by_step in (errors, np.abs(true_rises))
    )
    is_too_coarse = ((errors > _MOST_ROUNDING * rises) & ~sees_gain[:, None]).any()
    may_hide_a_valley = np.abs(true[:, _ANSWER]) > _LEAST_COST_FOR_A_VALLEY * rises.max(1)
    return _RoundingVerdict(bool(is_too_coarse), ~has_gain & may_hide_a_valley)


def _rise_along_the_valley(
    cost: Version, problems: np.ndarray, points: np.ndarray, region: Float64Box
) -> np.ndarray:
    """Returns how much the cost rises in one step along the flattest direction at each answer.

    That comes from a Hessian of finite differences, in which whole numbers and coordinates near a
    wall take no part. The rise is infinite where it is not known.
    """
    box = region.box
    n_dims = points.shape[-1]
    if not 1 < n_dims <= _MOST_DIMS_FOR_A_HESSIAN:
        return np.full(len(points), np.inf)
    answers = points[:, :1]
    centre = region.positions(answers)
    lengths = _SHARE_FOR_A_HESSIAN * _step_lengths(centre, region)
    is_free = (centre - 2 * lengths > box.lower) & (centre + 2 * lengths < box.upper)
    if box.integral is not None:
        is_free &= ~box.integral
    if box.logarithmic is not None:
        lengths = np.where(box.logarithmic, lengths * answers, lengths)

    i, j = np.triu_indices(n_dims)
    steps = np.where(is_free, lengths, 0) * (np.eye(n_dims)[i] + np.eye(n_dims)[j])
    offsets = np.concatenate([0 * answers, steps, -steps], 1)
    n_batches = ceil_div(offsets.shape[1], N_POINTS)
    probes = answers + offsets[:, np.arange(n_batches * N_POINTS) % offsets.shape[1]]
    costs = cost(problems, np.asarray(box.wrap(probes))).costs[:, : offsets.shape[1], 0]

    # The second difference along a + b is aᵀHa + 2aᵀHb + bᵀHb.
    bends = np.zeros((len(points), n_dims, n_dims))
    bends[:, i, j] = bends[:, j, i] = (costs[:, 1:] - costs[:, :1]).reshape(-1, 2, len(i)).sum(1)
    diagonal = np.diagonal(bends, axis1=1, axis2=2) / 4
    hessian = (bends - diagonal[:, None] - diagonal[:, :, None]) / 2
    # A coordinate that changes nothing has no minimum to be placed.
    largest = np.abs(hessian).max((1, 2), keepdims=True)
    hessian += np.eye(n_dims) * (diagonal == 0)[:, None] * largest
    is_known = np.isfinite(hessian).all((1, 2)) & (largest[:, 0, 0] > 0)
    curvatures = np.linalg.eigvalsh(np.where(is_known[:, None, None], hessian, 0))
    return np.where(is_known, np.abs(curvatures).min(1) / 2 / _SHARE_FOR_A_HESSIAN**2, np.inf)


def _has_wrong_values(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Returns whether any value at the answer is off, compared with its size there and nearby."""
    errors = np.abs(coarse[:, _ANSWER] - fine[:, _ANSWER])
    return bool((errors > _MOST_ROUNDING * _sizes_nearby(fine)).any())


def _sizes_nearby(values: np.ndarray) -> np.ndarray:
    """Returns the size of each value at the answer, plus its largest finite one a step away."""
    nearby = np.abs(values[:, _STEPS])
    return np.where(np.isfinite(nearby), nearby, 0).max(1) + np.abs(values[:, _ANSWER])
