"""The runs that a picture compares: the swarms of one or more results, under each name."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._inputs import each
from jaxpso._plot.common import ProblemIndex, problem_row
from jaxpso._result.result import Result

Results = Result | Mapping[Any, Result | Sequence[Result]]
Minimum = ArrayLike | Sequence[ArrayLike]

# A cost gets a warning if it passes the user's minimum by this share of the minimum's size, or of
# 1. That is more than rounding can explain.
_FAR_BELOW = 0.01


class Runs(NamedTuple):
    """The swarms of one result, with a row for each. A cost is infinite until it is feasible."""

    final: np.ndarray  # (runs,)
    costs: np.ndarray | None  # (runs, iterations + 1), or None without a history
    n_evals: np.ndarray | None  # (runs, iterations + 1), or None without a history
    problems: np.ndarray  # (runs,): the number of each run's problem
    problem_shape: tuple[int, ...]
    sign: int  # It is -1 if higher is better, as for `maximize`.
    eps: float  # This is the machine epsilon of the result's costs.
    resolution: np.ndarray  # (runs,): the least error that rounding leaves, or 0 for costs

    @staticmethod
    def of(result: Result, problem: ProblemIndex | None) -> "Runs":
        """Returns the swarms of one problem, or of all. Those that never began are left out."""
        swarms = result.swarms
        shape = np.shape(result.fun)
        problems = np.arange(np.size(result.fun)).repeat(np.shape(swarms.fun)[-1])
        is_chosen = np.full(len(problems), True)
        if problem is not None:
            is_chosen = problems == problem_row(result, problem)
        has_begun = is_chosen & (np.ravel(swarms.nfev) > 0)
        rows = has_begun if has_begun.any() else is_chosen

        def feasible(costs: ArrayLike, violations: ArrayLike) -> np.ndarray:
            return np.where(np.asarray(violations) == 0, costs, result._sign * np.inf).astype(float)

        def by_run(array: ArrayLike) -> np.ndarray:
            n_rows = int(np.ravel(swarms.nit)[rows].max(initial=0)) + 1
            return np.reshape(array, (len(problems), -1))[rows, :n_rows]

        final = feasible(swarms.fun, swarms.violation).ravel()[rows]
        costs = None
        n_evals = None
        if (history := result.history) is not None:
            costs = by_run(feasible(history.fun, history.violation))
            n_evals = by_run(history.nfev)
            # A polish, or the last draws under noise, come after the history.
            if ((total := np.ravel(swarms.nfev)[rows]) > n_evals[:, -1]).any():
                costs = np.column_stack([costs, final])
                n_evals = np.column_stack([n_evals, np.maximum(total, n_evals[:, -1])])
        return Runs(
            final=final,
            costs=costs,
            n_evals=n_evals,
            problems=problems[rows],
            problem_shape=shape,
            sign=result._sign,
            eps=float(np.finfo(np.asarray(result.fun).dtype).eps),
            resolution=np.zeros(len(final)),
        )

    def errors_above(self, minima: np.ndarray) -> "Runs":
        """Returns the runs with errors for costs, given a minimum for each. Lower is better."""
        costs = None if self.costs is None else self.sign * (self.costs - minima[:, None])
        final = self.sign * (self.final - minima)
        resolution = self.eps * np.abs(minima) / 2
        return self._replace(final=final, costs=costs, sign=1, resolution=resolution)


RunsByName = dict[object, list[Runs]]


def read(results: Results, problem: ProblemIndex | None, picture: str) -> RunsByName:
    """Returns a list of `Runs` for each name. A single result gets the name None.

    `picture` is the name of the public function, for error messages.
    """
    given: Mapping[object, Any] = results if isinstance(results, Mapping) else {None: results}
    lists = {
        name: of_name if isinstance(of_name, list | tuple) else [of_name]
        for name, of_name in given.items()
    }
    are_results = (
        of_name and all(isinstance(one, Result) for one in of_name) for of_name in lists.values()
    )
    if not lists or not all(are_results):
        raise TypeError(f'{picture} needs a result, or a dict of them such as {{"PSO": result}}.')
    named = {
        name: [Runs.of(result, problem) for result in of_name] for name, of_name in lists.items()
    }
    if len({runs.sign for runs in all_runs(named)}) > 1:
        raise ValueError(f"{picture} cannot compare results of minimize with those of maximize.")
    return named


def all_runs(named: RunsByName) -> list[Runs]:
    return [runs for of_name in named.values() for runs in of_name]


def as_errors(named: RunsByName, minimum: Minimum) -> RunsByName:
    """Subtracts the minimum from all costs, and warns of a cost that is clearly better than it.

    `minimum` is one number, or one for each problem. For a list of results, it may be a list.
    """
    errors: RunsByName = {}
    for name, of_name in named.items():
        errors[name] = []
        for runs, given in zip(of_name, _for_each_result(minimum, len(of_name)), strict=True):
            minima = _for_each_run(given, runs)
            errors[name].append(runs.errors_above(minima))
            excess = -errors[name][-1].final
            if (excess > _FAR_BELOW * np.maximum(np.abs(minima), 1)).any():
                warnings.warn(f"A cost passes minimum={given} by {excess.max():.3g}.", stacklevel=3)
    return errors


def as_positive(errors: RunsByName) -> RunsByName:
    """Prepares errors for a log scale: one of 0 or less becomes the least that there can be.

    That is half the spacing of the costs at the minimum. At a minimum of 0, it is the least seen.
    """
    parts = [(runs.final, runs.costs) for runs in all_runs(errors)]
    values = np.concatenate(
        [part for pair in parts for part in pair if part is not None], axis=None
    )
    least = values.min(where=values > 0, initial=np.inf)

    def positive(runs: Runs) -> Runs:
        floor = np.where(
            runs.resolution > 0, runs.resolution, least if least < np.inf else runs.eps
        )
        costs = None if runs.costs is None else np.maximum(runs.costs, floor[:, None])
        return runs._replace(final=np.maximum(runs.final, floor), costs=costs)

    return {name: list(map(positive, of_name)) for name, of_name in errors.items()}


def best_found(named: RunsByName) -> list[np.ndarray] | np.ndarray:
    """Returns the best cost of any run on each problem, in the form that `as_errors` takes."""
    if len({tuple(runs.problem_shape for runs in of_name) for of_name in named.values()}) > 1:
        raise ValueError("Without a minimum, all names must have results of the same problems.")
    bests = []
    for of_same_problems in zip(*named.values(), strict=True):
        shape = of_same_problems[0].problem_shape
        lowest = np.full(np.prod(shape, dtype=int), np.inf)
        for runs in of_same_problems:
            np.minimum.at(lowest, runs.problems, runs.sign * runs.final)
        bests.append(of_same_problems[0].sign * np.where(lowest < np.inf, lowest, 0).reshape(shape))
    return bests if len(bests) > 1 else bests[0]


def _for_each_result(minimum: Any, n_results: int) -> list[Minimum]:
    """Returns the minimum of each of the results that one name has."""
    if n_results == 1 or not (isinstance(minimum, list | tuple) or np.ndim(minimum)):
        return [minimum] * n_results
    if len(minimum) != n_results:
        raise ValueError(f"minimum must be a number, or a list for the {n_results} results.")
    return list(minimum)


def _for_each_run(minimum: object, runs: Runs) -> np.ndarray:
    """Returns the minimum of each run's problem."""
    minima = np.asarray(each.rows_of(minimum), float)
    if minima.size != 1 and minima.size != np.prod(runs.problem_shape):
        raise ValueError(
            f"minimum must be one number, or one for each problem, of the shape "
            f"{runs.problem_shape}; got the shape {minima.shape}."
        )
    if not np.isfinite(minima).all():
        raise ValueError(f"minimum must be finite, got {minimum}.")
    return minima.ravel()[runs.problems % minima.size]
