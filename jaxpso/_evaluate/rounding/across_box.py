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
from collections.abc import Hashable, Iterator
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

_MOST_ERROR = 0.02  # as a share of a difference; harmless rounding stays below 1e-4
_MOST_PROBLEMS = 16  # of `each`, spread evenly over them
_N_ROUNDS = 20  # of the short search
_SHRINKING = 0.75  # of its region in each round
_MOST_VALUES_SUMMARIZED = 1024  # of an array
_FLOAT32_BITS = 24  # of its significand
_MOST_REMEMBERED = 256  # kinds of data for one program


def lost_across_box(functions: Functions, can_widen: bool) -> LostPrecision | None:
    """What 32 bits do to the box, or to a function that is traced in them.

    A call that `can_widen` acts on a disagreement at any sample. One that would be refused needs a
    disagreement at most of them.
    """
    found = [functions.layout.lost_precision]
    for trace in functions.in_float32:
        if can_be_compared(trace, functions):
            found.append(_remembered(trace, functions.box, can_widen))
    return max(filter(None, found), key=lambda lost: lost.is_fatal, default=None)


def can_be_compared(trace: Trace, functions: Functions) -> bool:
    """A function that has effects is called only by the search, as is one that is not safe."""
    program = trace.values.staged.program
    is_guarded = functions.keep_feasible and trace.role.name == "fun"
    is_unsafe = is_guarded and (program.traits.calls_back or program.traits.may_not_end)
    return not (program.has_effects or is_unsafe)


def _remembered(trace: Trace, box: Box | None, can_widen: bool) -> LostPrecision | None:
    """A program that has passed is not compared again for data of the same sizes."""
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


def _magnitudes(data: Any) -> Hashable:
    """Rough exponents of the size, the range and the rounding error of some data."""
    if isinstance(data, Each) and not is_traced(vars(data).get("rows")):
        data = data.take(_chosen_problems(data.n_rows))
    if isinstance(data, jax.Array | Each):  # reading it would wait for its device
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
    is_exact = (math.frexp(number)[0] * 2**_FLOAT32_BITS).is_integer()
    return _exponent(number), is_exact


def _exponent(size: float) -> int | None:
    """To the base 16, so that it seldom changes while the data does."""
    return math.frexp(size)[1] // 4 if size and math.isfinite(size) else None


def _chosen_problems(n_problems: int) -> np.ndarray:
    return np.linspace(0, n_problems - 1, min(n_problems, _MOST_PROBLEMS)).astype(int)


def _compared(trace: Trace, box: Box | None, can_widen: bool) -> LostPrecision | None:
    marked = [leaf for leaf in jax.tree.leaves((trace.operands, box)) if isinstance(leaf, Each)]
    problems = _chosen_problems(marked[0].n_rows if marked else 1)
    has_real_box = box is not None and not is_traced(each.map_each(each.rows_of, box))
    has_tracers = not has_real_box or trace.reads_tracers
    if not len(problems) or (has_tracers and trace.values.traits.may_not_end):
        return None  # a loop need not end for made-up values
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

    def proves_a_loss(self, reduce: Any) -> bool:
        """`reduce` makes one number of the errors at all points."""
        if not self._disagrees(self.pair.coarse, reduce).any():
            return False
        self.points[:, 0] = self._lowest_point()
        self.fine = self.pair.fine(self.problems, self.points)
        moved = self.pair.fine(self.problems, self.region.with_next_values(self.points))
        is_steady = _errors(moved, self.fine, np.median) < _MOST_ERROR / 10
        return bool((self._disagrees(self.pair.coarse, reduce) & is_steady).any())

    def places_of_culprits(self) -> Iterator[int]:
        """The inputs of the float64 program whose rounding alone changes its values."""
        fine = self.pair.fine
        inputs = fine.term.staged.inputs
        for place, data in enumerate(inputs if fine.is_float64 else ()):
            version = fine.reading([*inputs[:place], rounded(data), *inputs[place + 1 :]])
            if self._disagrees(version, np.median).any():
                yield place

    def _disagrees(self, version: Version, reduce: Any) -> np.ndarray:
        try:
            values = version(self.problems, self.points)
        except (jax.errors.JaxRuntimeError, ValueError):  # a solver fails, and did not in float64
            return np.array(True)
        return _errors(values, self.fine, reduce) > _MOST_ERROR

    def _lowest_point(self) -> np.ndarray:
        """The end of a short search, which samples ever closer around its best point."""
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
    """The point with the lowest first cost, for each problem."""
    costs = values.costs[..., :1].sum(-1)
    return np.where(np.isfinite(costs), costs, np.inf).argmin(1)


def _errors(values: CostsAndConstraints, fine: CostsAndConstraints, reduce: Any) -> np.ndarray:
    """How wrong `values` are, as shares of the `fine` ones, with the shape (problems, values).

    A point where either has failed does not count, unless `values` have failed at all points.
    """
    both_work = np.isfinite(values.costs) & np.isfinite(fine.costs)
    lowest = _lowest(fine._replace(costs=np.where(both_work, fine.costs, np.inf)))

    def measured(own: CostsAndConstraints) -> np.ndarray:
        rises = own.costs - own.costs[np.arange(len(lowest)), lowest][:, None]
        return np.concatenate([rises, own.constraints], -1)

    tried = measured(values)
    right = measured(fine)
    errors = np.zeros((len(right), right.shape[-1]))
    counts = np.isfinite(tried) & np.isfinite(right) & ((tried != 0) | (right != 0))
    # Only a value that is off somewhere needs a closer look.
    is_off = counts & (np.abs(tried - right) > _MOST_ERROR / 10 * np.abs(right))
    for problem, column in np.argwhere(is_off.any(1)):
        own = problem, counts[problem, :, column], column
        sizes = np.maximum(np.abs(right[own]), np.median(np.abs(right[own])))
        errors[problem, column] = reduce(np.abs(tried[own] - right[own]) / sizes)

    works, would_work = (np.isfinite(np.concatenate(own, -1)).any(1) for own in (values, fine))
    return np.where(would_work & ~works, np.inf, errors)


def _explained(trace: Trace, comparison: _Comparison) -> str:
    """The start of the message, which names the data that is to blame."""
    name = trace.role.name
    inputs = comparison.pair.fine.term.staged.inputs
    n_in_closure = len(inputs) - len(trace.operands)
    place = next(comparison.places_of_culprits(), None)
    if place is None:
        return f"The values of {name} lose their differences"
    if place >= n_in_closure:
        culprit = trace.arguments.name(trace.arguments.places(trace.fixed)[place - n_in_closure])
    else:
        data = np.asarray(inputs[place])
        shown = np.array2string(data.ravel(), threshold=6, edgeitems=2, precision=12)
        culprit = f"the {data.dtype} values {shown} that it closes over"
    return f"The values of {name} change with the rounding of {culprit}"
