"""How many minima `jaxpso.minima` lists: on CEC 2013, and on landscapes of known minima."""

import argparse
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks.quality import landscapes
from benchmarks.report import hardware, interleaved, print_table
from jaxpso._placement.tiling import n_cores

Rows = Iterator[list[Any]]

# The niching suite of Li, Engelbrecht and Epitropakis (2013), with its budgets.
DIMS = [1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20]
BUDGETS = [50_000] * 5 + [200_000] * 2 + [400_000] * 2 + [200_000] * 4 + [400_000] * 7
ACCURACY = 1e-4
WITHIN = 0.01

SIZES = [(2, 10), (2, 200), (3, 100), (5, 30), (5, 200), (10, 10), (10, 100)]
FAMILIES = {
    "bowls": (landscapes.bowls, SIZES),
    "wells": (landscapes.wells, SIZES),
    # The constants of `minima` were not tuned on these.
    "cones": (landscapes.cones, SIZES),
    "bent wells": (landscapes.bent_wells, SIZES),
    "roots": (landscapes.roots, [(2, 10), (2, 50)]),
}
EVALS_FOR_A_MINIMUM = 1000  # and a dimension


def peak_ratio(number: int, seed: int, within: float | None) -> float:
    """The share of the global optima that one run lists. Those within `rho` count once."""
    import ioh

    problem = ioh.problem.CEC2013.create(1100 + number, 1, DIMS[number - 1])
    found = jaxpso.minima(
        jaxpso.on_host(lambda rows: -np.array(problem(rows)), vectorized=True),
        problem.bounds.lb,
        problem.bounds.ub,
        max_evals=BUDGETS[number - 1],
        within=within,
        key=seed,
    )
    assert problem.state.evaluations == found.nfev <= BUDGETS[number - 1]
    peaks: list[np.ndarray] = []
    for x in found.x[found.fun <= ACCURACY - problem.optimum.y]:
        if all(np.linalg.norm(x - other) > problem.rho for other in peaks):
            peaks.append(x)
    return min(len(peaks) / problem.n_optima, 1)


def cec(args: argparse.Namespace) -> None:
    def rows() -> Rows:
        table = []
        with ProcessPoolExecutor(n_cores(), multiprocessing.get_context("spawn")) as pool:
            runs = {
                number: [
                    [pool.submit(peak_ratio, number, seed, within) for seed in range(args.runs)]
                    for within in (WITHIN, None)
                ]
                for number in args.problems
            }
            for number, both in runs.items():
                table.append([float(np.mean([run.result() for run in own])) for own in both])
                yield [number, *table[-1]]
        yield ["first 16", *np.mean(table[:16], 0)]
        yield ["all", *np.mean(table, 0)]

    print_table(["problem ", f"within={WITHIN}", "without within"], rows())


def known_minima(args: argparse.Namespace) -> None:
    def row(name: str, n_dims: int, count: int) -> list[Any]:
        budget = max(EVALS_FOR_A_MINIMUM * n_dims * count, 200_000)
        scores = []
        for seed in range(args.runs):
            own = FAMILIES[name][0](n_dims, count, seed)
            box = [(0, 1)] * n_dims
            found = jaxpso.minima(own.fun, box, args=own.args, max_evals=budget, key=seed)
            scores.append([len(own.minima), *own.score(found.x)])
        n_minima, share, _ = np.mean(scores, 0)
        return [name, n_dims, round(n_minima), f"{budget:,}", share, sum(s[2] for s in scores)]

    header = ["family    ", "dimensions", "minima", "evaluations", "listed", "false entries"]
    print_table(header, (row(name, *size) for name in args.families for size in FAMILIES[name][1]))


def vincent(x: Array) -> Array:
    return -jnp.sin(10 * jnp.log(x)).mean()


def seconds(args: argparse.Namespace) -> None:
    def row(n_dims: int, budget: int) -> list[Any]:
        def run(seed: int) -> int:
            return len(jaxpso.minima(vincent, [(0.25, 10)] * n_dims, max_evals=budget, key=seed))

        (timing,) = interleaved({"minima": run}, args.runs).values()
        return [n_dims, f"{budget:,}", timing.first, timing.seconds, f"{timing.answer:,}"]

    sizes = (3, 400_000), (3, 4_000_000), (5, 400_000), (5, 4_000_000)
    header = ["Vincent's dimensions", "evaluations", "first call, s", "warm, s", "minima"]
    print_table(header, (row(*size) for size in sizes))


PARTS = {"cec": cec, "known": known_minima, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--problems", nargs="+", type=int, default=range(1, 21))
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    print(hardware())
    for name in args.parts:
        PARTS[name](args)


if __name__ == "__main__":
    main()
