"""Looks for proof that float32 changes a function all over its box, before any search.

Both versions of the function are evaluated at some samples of the box. A cost is measured from the
lowest sample, since only differences guide a search. If the versions disagree, two harmless causes
are ruled out:

- The samples may all lie in the far tails of a narrow well, which float32 sees as a plateau. So a
  short float64 search looks for the well, and the costs are measured from its lowest point.
- The function may be chaotic, so that no precision gives its values. Then the smallest change of x
  moves the float64 values as much.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.rounding.pair import CostsAndConstraints, Pair, Version, rounded
from jaxpso._evaluate.rounding.points import N_POINTS, Float64Box
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._flat.box import Box
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._inputs.narrowing import LostPrecision
from jaxpso._jax.trees import is_traced

# Float32 may change a difference of costs by this share. Harmless rounding stays below 1e-4.
_MOST_ERROR = 0.02
_NEGLIGIBLE_ERROR = _MOST_ERROR / 10  # An error so far below that limit counts as none.
_MOST_PROBLEMS = 16  # So many problems of an `each` are compared, spread evenly over them.
# The short search has this many rounds, and multiplies its region's width by this in each.
_N_ROUNDS = 20
_SHRINKING = 0.75
_MOST_VALUES_SUMMARIZED = 1024  # The magnitudes of an array are read from at most this many values.
_FLOAT32_BITS = 24  # Its significand has this many.
_BITS_OF_A_MAGNITUDE = 4  # A magnitude spans a factor of 16, so it seldom changes with the data.
_MOST_REMEMBERED = 256  # A program remembers this many kinds of data with which it has passed.

# This makes one number of the errors at all points: their maximum, or their median.
_Reduce = Callable[[np.ndarray], float | np.floating]


def lost_across_box(functions: Functions, can_widen: bool) -> LostPrecision | None:
    """Returns the harm that 32 bits do to the box, or to a function that is traced in them, if any.

    A call that `can_widen` acts on a disagreement at any sample. One that would be refused needs a
    disagreement at most of them.
    """
    losses = [functions.layout.lost_precision]
    for trace in functions.in_float32:
        if can_be_compared(trace, functions):
            losses.append(_compared_unless_passed(trace, functions.box, can_widen))
    return max(filter(None, losses), key=lambda lost: lost.is_fatal, default=None)


def can_be_compared(trace: Trace, functions: Functions) -> bool:
    """Returns whether a function may be called at points that the search has not asked for.

    One with effects may not. Nor may an objective under `keep_feasible` that calls back or may not
    end, since the points can be infeasible.
    """
    program = trace.values.staged.program
    is_guarded = functions.keep_feasible and trace.role.name == "fun"
    is_unsafe = is_guarded and (program.traits.calls_back or program.traits.may_not_end)
    return not (program.has_effects or is_unsafe)


def _compared_unless_passed(trace: Trace, box: Box | None, can_widen: bool) -> LostPrecision | None:
    """Compares the precisions, unless the program has passed with data of the same magnitudes."""
    passed = trace.values.staged.program.passed_comparisons
    sources = [array for array, _ in trace.sources.arrays]
    sides = () if box is None else (box.start_lower, box.start_upper)
    numbers = frozenset(map(_magnitudes_of_a_number, set(trace.sources.numbers)))
    key = can_widen, numbers, *map(_magnitudes, (*trace.operands, *sources, *sides))
    if key in passed:
        return None
    with jax.core.eval_context(), np.errstate(all="ignore"):
        lost = _compared(trace, box, can_widen)
    if lost is None:
        if len(passed) >= _MOST_REMEMBERED:
            passed.clear()
        passed.add(key)
    return lost


def _magnitudes(data: object) -> Hashable:
    """Returns rough exponents of the size, the range and the rounding error of some data."""
    if isinstance(data, Each) and not is_traced(vars(data).get("rows")):
        data = data.take(_chosen_problems(data.n_rows))
    if isinstance(data, jax.Array | Each):  # Reading it would wait for its device.
        return None
    values = np.asarray(data).real.ravel()
    values = values[:: 1 + len(values) // _MOST_VALUES_SUMMARIZED].astype(float)
    if not len(values):
        return None
    low = float(np.fmin.reduce(values))
    high = float(np.fmax.reduce(values))
    with np.errstate(all="ignore"):
        error = float(np.fmax.reduce(np.abs(values.astype(np.float32) - values)))
    return tuple(map(_exponent, (low, high, high - low, error)))


def _magnitudes_of_a_number(number: float) -> Hashable:
    """Returns a rough exponent of a number, and whether float32 has enough digits for it."""
    is_exact = (math.frexp(number)[0] * 2**_FLOAT32_BITS).is_integer()
    return _exponent(number), is_exact


def _exponent(size: float) -> int | None:
    """Returns the exponent of `size` to the base 16, or None if it is zero or not finite."""
    return math.frexp(size)[1] // _BITS_OF_A_MAGNITUDE if size and math.isfinite(size) else None


def _chosen_problems(n_problems: int) -> np.ndarray:
    return np.linspace(0, n_problems - 1, min(n_problems, _MOST_PROBLEMS)).astype(int)


def _compared(trace: Trace, box: Box | None, can_widen: bool) -> LostPrecision | None:
    """Compares the precisions for a few problems, in the unit cube if the box is not known."""
    marked = [leaf for leaf in jax.tree.leaves((trace.operands, box)) if isinstance(leaf, Each)]
    problems = _chosen_problems(marked[0].n_rows if marked else 1)
    has_real_box = box is not None and not is_traced(each.map_each(each.rows_of, box))
    has_tracers = not has_real_box or trace.reads_tracers
    if not len(problems) or (has_tracers and trace.values.traits.may_not_end):
        return None  # A loop need not end for made-up values.
    if not has_real_box:
        zeros: Any = np.zeros((trace.layout.n_dims, 1))
        box = Box(zeros, zeros + 1, zeros, zeros + 1)
    # An exception proves nothing here. If the search meets it too, it is raised there.
    with contextlib.suppress(Exception), trace.forgetting_errors():
        comparison = _Comparison(
            Pair.of(trace, has_real_box), each.of_problems(box, problems), problems
        )
        if comparison.proves_a_loss(max if can_widen else np.median):
            return LostPrecision(_explained(trace, comparison))
    return None


class _Comparison:
    """The values of both versions of one function, at the same points of a few problems."""

    def __init__(self, pair: Pair, box: Box, problems: np.ndarray) -> None:
        self.pair = pair
        self.problems = problems
        self.region = Float64Box.of(box)
        self.rng = np.random.default_rng(0)
        rows = self.region.box
        self.shape = len(problems), N_POINTS, rows.lower.shape[-1]
        positions: Any = rows.start_lower + self.rng.uniform(size=self.shape) * rows.scale
        if rows.x0 is not None:
            positions[:, :1] = rows.x0
        self.points = self.region.candidates(positions)
        self.fine = pair.fine(problems, self.points)

    def proves_a_loss(self, reduce: _Reduce) -> bool:
        """Returns whether the versions disagree, for neither of the two harmless causes.

        If they disagree at first, the lowest point of a short search replaces the first sample.
        """
        if not self._disagrees(self.pair.coarse, reduce).any():
            return False
        self.points[:, 0] = self._lowest_point()
        self.fine = self.pair.fine(self.problems, self.points)
        moved = self.pair.fine(self.problems, self.region.with_next_values(self.points))
        is_steady = _errors(moved, self.fine, np.median) < _NEGLIGIBLE_ERROR
        return bool((self._disagrees(self.pair.coarse, reduce) & is_steady).any())

    def sensitive_inputs(self) -> Iterator[int]:
        """Yields the index of each input whose rounding alone changes the float64 values."""
        fine = self.pair.fine
        inputs = fine.term.staged.inputs
        for index, data in enumerate(inputs if fine.is_float64 else ()):
            version = fine.reading([*inputs[:index], rounded(data), *inputs[index + 1 :]])
            if self._disagrees(version, np.median).any():
                yield index

    def _disagrees(self, version: Version, reduce: _Reduce) -> np.ndarray:
        """Returns, for each problem and value, whether `version` is too far from the fine one."""
        try:
            values = version(self.problems, self.points)
        except (jax.errors.JaxRuntimeError, ValueError):  # A solver fails that worked in float64.
            return np.array(True)
        return _errors(values, self.fine, reduce) > _MOST_ERROR

    def _lowest_point(self) -> np.ndarray:
        """Returns the end of a short search, which samples ever closer around its best point."""
        rows = np.arange(len(self.problems))
        points = self.points
        values = self.fine
        for radius in _SHRINKING ** np.arange(1, _N_ROUNDS + 1):
            if not values.costs.shape[-1]:
                break
            best = points[rows, _lowest(values)][:, None]
            steps = radius * self.region.box.scale * self.rng.uniform(-0.5, 0.5, self.shape)
            points = self.region.candidates(self.region.positions(best) + steps)
            points[:, :1] = best
            values = self.pair.fine(self.problems, points)
        return points[rows, _lowest(values)]


def _lowest(values: CostsAndConstraints) -> np.ndarray:
    """Returns the index of the point with the lowest first cost, for each problem."""
    costs = values.costs[..., :1].sum(-1)
    return np.where(np.isfinite(costs), costs, np.inf).argmin(1)


def _errors(values: CostsAndConstraints, fine: CostsAndConstraints, reduce: _Reduce) -> np.ndarray:
    """Returns the errors of `values` as shares of the `fine` ones, shaped (problems, values).

    A point where either has failed does not count, unless `values` have failed at all points.
    """
    both_work = np.isfinite(values.costs) & np.isfinite(fine.costs)
    lowest = _lowest(fine._replace(costs=np.where(both_work, fine.costs, np.inf)))

    def from_lowest(given: CostsAndConstraints) -> np.ndarray:
        rises = given.costs - given.costs[np.arange(len(lowest)), lowest][:, None]
        return np.concatenate([rises, given.constraints], -1)

    tried = from_lowest(values)
    right = from_lowest(fine)
    errors = np.zeros((len(right), right.shape[-1]))
    counts = np.isfinite(tried) & np.isfinite(right) & ((tried != 0) | (right != 0))
    # Only a value that is off somewhere needs a closer look.
    is_off = counts & (np.abs(tried - right) > _NEGLIGIBLE_ERROR * np.abs(right))
    for problem, column in np.argwhere(is_off.any(1)):
        counted = problem, counts[problem, :, column], column
        sizes = np.maximum(np.abs(right[counted]), np.median(np.abs(right[counted])))
        errors[problem, column] = reduce(np.abs(tried[counted] - right[counted]) / sizes)

    works, would_work = (np.isfinite(np.concatenate(given, -1)).any(1) for given in (values, fine))
    return np.where(would_work & ~works, np.inf, errors)


def _explained(trace: Trace, comparison: _Comparison) -> str:
    """Returns the start of the message, which names the data that is to blame."""
    name = trace.role.name
    inputs = comparison.pair.fine.term.staged.inputs
    n_in_closure = len(inputs) - len(trace.operands)
    index = next(comparison.sensitive_inputs(), None)
    if index is None:
        return f"The values of {name} lose their differences"
    if index >= n_in_closure:
        of_operands = trace.arguments.data_indices(trace.fixed)
        culprit = trace.arguments.name(of_operands[index - n_in_closure])
    else:
        data = np.asarray(inputs[index])
        shown = np.array2string(data.ravel(), threshold=6, edgeitems=2, precision=12)
        culprit = f"the {data.dtype} values {shown} that it closes over"
    return f"The values of {name} change with the rounding of {culprit}"
