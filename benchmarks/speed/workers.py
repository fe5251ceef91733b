"""How busy the workers of a slow simulator are, and how long it takes to choose a point.

Calls that sleep in threads stand in for a cluster. Uneven ones have log-normal times with a sigma
of 1. To compare with an earlier release, run this with that release first on PYTHONPATH.
"""

import argparse
import functools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxpso
from benchmarks.peers.few_evaluations import study
from benchmarks.quality.costly_problems import Problem, bbob
from benchmarks.report import hardware, print_table

N_WORKERS, N_DIMS = 32, 6
FUNCTIONS = 2, 8, 10, 15, 18, 22


class Simulator:
    """Notes when each call began and ended, and its error."""

    def __init__(self, problem: Problem, seconds: float, is_uneven: bool) -> None:
        self.problem, self.seconds, self.sigma = problem, seconds, float(is_uneven)
        self.rng = np.random.default_rng(0)
        self.calls: list[tuple[float, float, float]] = []
        self.deadline = np.inf

    def __call__(self, x: np.ndarray) -> np.ndarray:
        began, values = time.monotonic(), self.problem.values(x)
        seconds = self.seconds * self.rng.lognormal(-(self.sigma**2) / 2, self.sigma)
        time.sleep(max(min(seconds, self.deadline + 0.01 - began), 0))
        self.calls.append((began, time.monotonic(), values[0]))
        return values

    def busy_share(self, until_last_start: bool) -> float:
        began, ended, _ = np.transpose(self.calls)
        stop = began.max() if until_last_start else ended.max()
        return (np.minimum(ended, stop) - began).sum() / (N_WORKERS * (stop - began.min()))

    def lowest_in_time(self) -> float:
        return min(error for _, ended, error in self.calls if ended <= self.deadline)


def ours(simulator: Simulator, max_evals: int, asynchronous: bool = False, **options: Any) -> None:
    box = simulator.problem.lower, simulator.problem.upper
    with ThreadPoolExecutor(N_WORKERS) as pool:
        how: Any = {"asynchronous": True} if asynchronous else {}
        fun = jaxpso.on_host(lambda x: simulator(x)[0], executor=pool, **how)
        jaxpso.minimize(fun, *box, max_evals=max_evals, **options)


def optuna(simulator: Simulator, max_evals: int, max_time: float) -> None:
    own, objective = study(simulator.problem._replace(values=simulator), 0, constant_liar=True)
    with warnings.catch_warnings(action="ignore"):
        own.optimize(objective, timeout=max_time, n_jobs=N_WORKERS)


def busy(args: argparse.Namespace) -> Iterator[list[Any]]:
    pso = {"method": jaxpso.PSO(), "asynchronous": True}
    cases: list[Any] = [
        ("default", False, {}),
        ("default, asynchronous", True, {"asynchronous": True}),
        ("PSO, asynchronous", True, pso),
    ]
    for name, is_uneven, options in cases:
        simulator = Simulator(bbob(15, 1, N_DIMS), args.seconds, is_uneven)
        ours(simulator, args.evaluations, **options)
        shares = simulator.busy_share(until_last_start=is_uneven), simulator.busy_share(False)
        yield [name, "uneven" if is_uneven else "even", *shares]


def in_the_same_time(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The time in which the workers could make all the evaluations. Each run is warmed first."""
    seconds = args.seconds * args.evaluations / N_WORKERS
    solvers: dict[str, Callable[..., None]] = {
        "default": ours,
        "asynchronous": functools.partial(ours, asynchronous=True),
        "Optuna": optuna,
    }
    for name in args.solvers:
        errors: list[float] = []
        for function in FUNCTIONS:
            if name != "Optuna" and not errors:
                solvers[name](Simulator(bbob(1, 1, N_DIMS), 0, False), args.evaluations, max_time=3)
            simulator = Simulator(bbob(function, 1, N_DIMS), args.seconds, is_uneven=True)
            simulator.deadline = time.monotonic() + seconds
            solvers[name](simulator, args.evaluations, max_time=seconds)
            errors.append(float(simulator.lowest_in_time()))
        yield [name, *errors]


def choosing(args: argparse.Namespace) -> Iterator[list[Any]]:
    """The median of 40 choices after so many known points, from one call's end to the next."""
    for n_dims in (5, 20, 50):
        problem, milliseconds = bbob(15, 1, n_dims), []
        for count in (500, 5000):
            rows = np.random.default_rng(0).uniform(-5, 5, (count, n_dims))
            known = {f"x[{i}]": column for i, column in enumerate(rows.T)}
            known["fun"] = np.array([problem.values(row)[0] for row in rows])
            simulator = Simulator(problem, 0, is_uneven=False)
            fun = jaxpso.on_host(lambda x, simulator=simulator: simulator(x)[0])
            method = jaxpso.Surrogate()
            jaxpso.minimize(
                fun, problem.lower, problem.upper, known=known, method=method, max_evals=41
            )
            began, ended, _ = np.transpose(simulator.calls)
            milliseconds.append(1e3 * float(statistics.median(began[1:] - ended[:-1])))
        yield [n_dims, *milliseconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts, solvers = ["busy", "time", "choosing"], ["default", "asynchronous", "Optuna"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--seconds", type=float, default=0.5, help="of a call, on average")
    parser.add_argument("--evaluations", type=int, default=600)
    args = parser.parse_args()
    print(hardware())
    if "busy" in args.parts:
        header = [f"{'method':21}", "calls ", "busy while there is work", "busy in all"]
        print_table(header, busy(args))
    if "time" in args.parts:
        print_table(["error       ", *(f"f{n:<7}" for n in FUNCTIONS)], in_the_same_time(args))
    if "choosing" in args.parts:
        print_table(["dimensions", "ms with 500 points", "with 5,000"], choosing(args))


if __name__ == "__main__":
    main()
