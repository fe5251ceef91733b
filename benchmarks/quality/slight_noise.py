"""What a little noise costs the default on BBOB.

Each function is searched without noise, and with normal noise of 1e-3 that every call draws anew.
The score is the share of the targets above 1e-2 that the true cost of the answer reaches.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import ioh
import jax
import numpy as np

import jaxpso
from benchmarks.report import hardware, print_table

NOISE = 1e-3
TARGETS = np.logspace(2, -2, 21)[:-1]
N_FUNCTIONS = 24


def errors(number: int, instance: int, budget: int, noise: float, args: Any) -> np.ndarray:
    """The true error at the answer of each of `args.keys` independent swarms."""
    problem = ioh.get_problem(number, instance, args.dims, ioh.ProblemClass.BBOB)
    rng = np.random.default_rng([number, instance])

    def costs(points: np.ndarray) -> np.ndarray:
        return np.array(problem(points.tolist())) + noise * rng.normal(size=len(points))

    fun = jaxpso.on_host(costs, vectorized=True, noisy=noise > 0)
    result = jaxpso.minimize(fun, [(-5, 5)] * args.dims, max_evals=budget, n_swarms=args.keys)
    return np.array(problem(np.asarray(result.swarms.x).tolist())) - problem.optimum.y


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    for budget in args.budgets:
        scores = []
        for noise in (0.0, NOISE):
            found = [
                errors(number, instance, budget, noise, args)
                for number in range(1, N_FUNCTIONS + 1)
                for instance in args.instances
            ]
            scores.append(np.mean(np.array(found)[..., None] <= TARGETS))
        yield [f"{budget:,}", *(f"{score:.3f}" for score in (*scores, scores[0] - scores[1]))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, default=10)
    parser.add_argument("--instances", nargs="+", type=int, default=[11])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 10_000, 100_000])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    print_table(["evaluations", "without noise", "with noise", "loss"], rows(args))


if __name__ == "__main__":
    main()
