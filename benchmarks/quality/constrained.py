"""The CEC 2006 constrained problems of pygmo: the default beside SciPy's differential evolution.

Solved means feasible, equalities to 1e-4, and within 1e-4 of the best known cost. Problems 20 and
22 are left out: no feasible point is known for one, and hardly any for the other.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pygmo
from scipy import optimize

import jaxpso
from benchmarks.peers.same_budget import Finished
from benchmarks.quality.cec_suite import cached
from benchmarks.report import hardware, print_table

PROBLEMS = [number for number in range(1, 25) if number not in (20, 22)]
BUDGET, TOLERANCE = 200_000, 1e-4


class Problem:
    """pygmo gives the cost, the equalities and the inequalities from one evaluation."""

    def __init__(self, number: int) -> None:
        suite = pygmo.cec2006(number)
        self.problem = pygmo.problem(suite)
        self.lower, self.upper = self.problem.get_bounds()
        self.first_inequality = 1 + self.problem.get_nec()
        self.best_known = self.problem.fitness(suite.best_known())[0]
        self.last: tuple[bytes, np.ndarray] = b"", np.empty(0)

    def values(self, points: np.ndarray) -> np.ndarray:
        if self.last[0] != points.tobytes():
            self.last = points.tobytes(), np.array([self.problem.fitness(x) for x in points])
        return self.last[1]

    def is_solved_by(self, x: np.ndarray) -> bool:
        cost, equalities, inequalities = np.split(
            self.values(x[None])[0], [1, self.first_inequality]
        )
        feasible = (np.abs(equalities) <= TOLERANCE).all() and (inequalities <= 0).all()
        return bool(feasible and cost[0] <= self.best_known + TOLERANCE)


def ours(problem: Problem, n_runs: int) -> float:
    def part(columns: slice) -> Any:
        is_there = len(range(problem.problem.get_nf())[columns])
        return jaxpso.on_host(lambda x: problem.values(x)[:, columns], True) if is_there else None

    result = jaxpso.minimize(
        part(slice(1)),
        problem.lower,
        problem.upper,
        equalities=part(slice(1, problem.first_inequality)),
        constraints=part(slice(problem.first_inequality, None)),
        equality_tol=TOLERANCE,
        max_evals=BUDGET,
        target=problem.best_known + TOLERANCE,
        n_swarms=n_runs,
    )
    return float(np.mean([problem.is_solved_by(x) for x in np.asarray(result.swarms.x)]))


def scipy(problem: Problem, seed: int) -> bool:
    """With its defaults, but without the stopping rule and the polish, to spend the same budget."""
    n_equalities, n_inequalities = problem.problem.get_nec(), problem.problem.get_nic()
    low = [-TOLERANCE] * n_equalities + [-np.inf] * n_inequalities
    high = [TOLERANCE] * n_equalities + [0] * n_inequalities

    def stop_if_solved(intermediate_result: Any) -> None:
        if problem.is_solved_by(intermediate_result.x):
            raise Finished

    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        optimize.differential_evolution(
            lambda x: problem.values(x[None])[0, 0],
            optimize.Bounds(problem.lower, problem.upper),
            constraints=optimize.NonlinearConstraint(
                lambda x: problem.values(x[None])[0, 1:], low, high
            ),
            maxiter=BUDGET // (15 * len(problem.lower)) - 1,
            tol=0,
            polish=False,
            callback=stop_if_solved,
            rng=seed,
        )
        return False
    return True


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    totals = np.zeros(2)
    for number in args.problems:
        problem = Problem(number)
        runs = [
            cached(args.cache, f"scipy-g{number}-{seed}", functools.partial(scipy, problem, seed))
            for seed in range(args.scipy_runs)
        ]
        shares = [ours(problem, args.runs), float(np.mean(runs)) if runs else np.nan]
        totals += shares
        yield [f"g{number:02}", *shares]
    yield [f"of {len(args.problems)}", *totals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--scipy-runs", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="keeps SciPy's runs, which are slow")
    args = parser.parse_args()
    print(hardware())
    print_table(["problem", "jaxpso: share solved", "SciPy"], rows(args))


if __name__ == "__main__":
    main()
