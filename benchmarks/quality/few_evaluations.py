"""The default with 10 to 50 evaluations a dimension, against COBYQA, DYCORS and Optuna's TPE.

A cell is the share of problems on which it ends better, feasible points first. A tie counts half,
and errors below 1e-8 are ties.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks.peers.few_evaluations import PEERS
from benchmarks.peers.same_budget import Finished
from benchmarks.quality import costly_problems
from benchmarks.quality.cec_suite import cached
from benchmarks.quality.costly_problems import Problem
from benchmarks.report import hardware, print_table

Maker = Callable[[], Problem]
SOLVED = 1e-8
INFEASIBLE = 1e30  # plus as much for each unit of violation


def _bbob(functions: range, dims: list[int]) -> list[Maker]:
    return [functools.partial(costly_problems.bbob, f, 1, n) for n in dims for f in functions]


def suites(dims: list[int]) -> dict[str, list[Maker]]:
    """`Surrogate` was tuned on the first of each pair, and the second was held out."""

    def constrained(*numbers: int) -> list[Maker]:
        return [functools.partial(costly_problems.constrained, n) for n in numbers]

    def mixed(functions: range) -> list[Maker]:
        return [functools.partial(costly_problems.mixed, f, 2) for f in functions]

    return {
        "BBOB, odd": _bbob(range(1, 25, 2), dims),
        "BBOB, even": _bbob(range(2, 25, 2), dims),
        "constrained, tuned on": constrained(1, 4, 7, 9, 12, 18, 24),
        "constrained, held out": constrained(2, 6, 8, 10, 16, 19),
        "mixed, odd": mixed(range(1, 25, 2)),
        "mixed, even": mixed(range(2, 25, 2)),
    }


def ours(problem: Problem, budget: int, seed: int, **options: Any) -> None:
    first_choice = len(problem.lower) - problem.n_choices
    space = [
        jaxpso.Choice(range(int(high) + 1))
        if i >= first_choice
        else (jaxpso.Integer if problem.is_whole[i] else jaxpso.Real)(low, high)
        for i, (low, high) in enumerate(zip(problem.lower, problem.upper, strict=True))
    ]

    def simulate(x: Any) -> Any:
        cost, *constraints = problem.values(np.array(x, float))
        return jaxpso.Outcome(cost, constraints or None)

    box = space if problem.is_whole.any() else np.c_[problem.lower, problem.upper]
    jaxpso.minimize(jaxpso.on_host(simulate), box, max_evals=budget, key=seed, **options)


def course(solver: Callable[..., None], problem: Problem, budget: int) -> np.ndarray:
    """The best error so far, after each evaluation."""
    errors: list[float] = []

    def values(x: np.ndarray) -> np.ndarray:
        if len(errors) >= budget or min(errors[-1:], default=1) <= SOLVED:
            raise Finished
        found = problem.values(x)
        violation = np.maximum(found[1:], 0).sum()
        errors.append(max(found[0], SOLVED) if violation == 0 else INFEASIBLE * (1 + violation))
        return found

    with contextlib.suppress(Finished):
        solver(problem._replace(values=values), budget, zlib.crc32(problem.name.encode()) % 2**31)
    return np.fmin.accumulate(np.pad(errors, (0, budget - len(errors)), "edge"))


def final_errors(name: str, budgets: list[int], cache: Path | None, make: Maker) -> list[float]:
    """Only ours and DYCORS plan for their budget. For the others a short run is a prefix."""
    problem = make()
    sizes = [budget * len(problem.lower) for budget in budgets]
    if name == "jaxpso":
        return [course(ours, problem, size)[-1] for size in sizes]
    if name == "DYCORS" and problem.n_constraints:
        return [np.nan] * len(sizes)
    found: list[np.ndarray] = []
    for size in sizes:
        whole = size if name == "DYCORS" else max(sizes)
        run = functools.partial(course, PEERS[name], problem, whole)
        known = found[0] if found and name != "DYCORS" else None
        found.append(
            cached(cache, f"{name}-{problem.name}-{whole}", run) if known is None else known
        )
    return [errors[size - 1] for errors, size in zip(found, sizes, strict=True)]


def share_won(own: np.ndarray, theirs: np.ndarray) -> float:
    is_tie = np.isclose(own, theirs, rtol=1e-9, atol=0)
    return float(np.mean(np.where(is_tie, 0.5, own < theirs)))


def rows(args: argparse.Namespace, pool: ProcessPoolExecutor) -> Iterator[list[Any]]:
    for suite in args.suites:
        makers = suites(args.dims)[suite]
        errors = {
            name: np.array(
                list(
                    pool.map(
                        functools.partial(final_errors, name, args.budgets, args.cache), makers
                    )
                )
            )
            for name in ["jaxpso", *PEERS]
        }
        own = errors.pop("jaxpso")
        for i, budget in enumerate(args.budgets):
            shares = (
                "" if np.isnan(peer).all() else f"{share_won(own[:, i], peer[:, i]):.2f}"
                for peer in errors.values()
            )
            yield [suite, len(makers), budget, *shares]


def break_even(args: argparse.Namespace, pool: ProcessPoolExecutor) -> Iterator[list[Any]]:
    """`Surrogate` against the swarm that the default would otherwise be."""
    for n_dims, budget in args.break_even:
        makers = _bbob(range(2, 25, 2), [n_dims])
        own, theirs = (
            np.array(list(pool.map(functools.partial(_error_of, method, budget), makers)))
            for method in (jaxpso.Surrogate(), None)
        )
        yield [n_dims, budget, share_won(own, theirs), float(np.exp(np.mean(np.log(own / theirs))))]


def _error_of(method: Any, budget: int, make: Maker) -> float:
    """A `max_iter` that is never reached keeps the default to its swarm."""
    solver, problem = functools.partial(ours, method=method, max_iter=10**6), make()
    return course(solver, problem, budget * len(problem.lower))[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=suites([]), default=list(suites([])))
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10, 20])
    parser.add_argument("--budgets", type=int, nargs="+", default=[10, 25, 50])
    parser.add_argument("--cache", type=Path, help="keeps the peers' runs, which are slow")
    parser.add_argument(
        "--break-even",
        type=int,
        nargs=2,
        action="append",
        metavar=("DIMS", "BUDGET"),
        help="compare with the swarm instead",
    )
    args = parser.parse_args()
    print(hardware())
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        if args.break_even:
            header = ["dimensions", "evaluations a dimension", "share won", "ratio of the errors"]
            return print_table(header, break_even(args, pool))
        print_table(["problems   ", "runs", "evaluations a dimension", *PEERS], rows(args, pool))


if __name__ == "__main__":
    main()
