"""Swarms that cooperate, beside the independent batch, one wide swarm, and other libraries.

Each run has 64 swarms of 48 particles and 1,000 iterations, or one swarm of 3,072, in float32.
"""

import argparse
import functools
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks.peers import islands
from benchmarks.quality import cec_suite
from benchmarks.quality.hard_problems import HELD_OUT, PROBLEMS, TUNED_ON
from benchmarks.report import hardware, interleaved, print_table

N_SWARMS, CEC_BUDGET = 64, 1_000_000
WIDTHS = 16, 64, 256, 1024
WAYS: dict[str, dict[str, Any]] = {
    "cooperating": {"n_swarms": N_SWARMS, "cooperate": True},
    "independent": {"n_swarms": N_SWARMS},
    "one wide swarm": {"method": jaxpso.Auto(48 * N_SWARMS)},
}
Rows = Iterator[list[Any]]


def errors(name: str, n_keys: int, **options: Any) -> np.ndarray:
    """A solved run counts as 0, so that two of them tie. A run may stop once it is solved."""
    error, box, tolerance = PROBLEMS[name]
    options["target"] = tolerance if options.get("cooperate") or "method" in options else None
    found = np.array([jaxpso.minimize(error, box, key=key, **options).fun for key in range(n_keys)])
    return np.where(found <= tolerance, 0, found)


def hard(args: argparse.Namespace) -> Rows:
    for half, names in (("tuned on", TUNED_ON), ("held out", HELD_OUT)):
        solved, shares = [], []
        for name in names:
            ours, *others = (
                cec_suite.cached(
                    None if "cooperate" in options else args.cache,
                    f"{name}-{way}-{args.keys}",
                    functools.partial(errors, name, args.keys, **options),
                )
                for way, options in WAYS.items()
            )
            solved.append([(found == 0).sum() for found in (ours, *others)])
            shares.append(min(cec_suite.share_won(ours, found) for found in others))
            yield [
                name,
                *(f"{(e == 0).sum()}; {np.median(e):.3g}" for e in (ours, *others)),
                shares[-1],
            ]
        totals = (f"{n} of {args.keys * len(names)}" for n in np.sum(solved, 0))
        yield [half, *totals, float(np.mean(shares))]


def our_cec_cost(problem: cec_suite.Problem, seed: int) -> float:
    costs, bounds = problem.load()
    fun = jaxpso.on_host(lambda points: np.array(costs(points.tolist())), vectorized=True)
    budget = problem.budget // N_SWARMS
    return float(
        jaxpso.minimize(fun, bounds, max_evals=budget, key=seed, **WAYS["cooperating"]).fun
    )


def cec(args: argparse.Namespace) -> Rows:
    peers: dict[str, Any] = {
        "archipelago": islands.archipelago,
        "coordinated retry": islands.coordinated_retry,
        "ARRDE": functools.partial(cec_suite.peer_cost, "ARRDE"),
    }
    shares = []
    for number in args.functions:
        problem, seeds = cec_suite.Problem(2017, number, 30, CEC_BUDGET), range(args.cec_runs)
        theirs = [
            np.array(
                [
                    cec_suite.cached(
                        args.cache,
                        f"{name}-{problem}-long-{s}",
                        functools.partial(peer, problem, s),
                    )
                    for s in seeds
                ]
            )
            for name, peer in peers.items()
        ]
        ours = np.array([our_cec_cost(problem, seed) for seed in seeds])
        shares.append([cec_suite.share_won(ours, costs) for costs in theirs])
        yield [problem, *(float(np.median(costs) - 100 * number) for costs in (ours, *theirs))]
    yield ["share won", "", *np.mean(shares, 0)]


def widths(args: argparse.Namespace) -> Rows:
    medians: dict[str, dict[str, list[float]]] = {"Schwefel": {}, "hybrid": {}}
    for name, of_ways in medians.items():
        for way, cooperate in (("cooperating", True), ("independent", False)):
            runs = (errors(name, args.width_keys, n_swarms=n, cooperate=cooperate) for n in WIDTHS)
            of_ways[way] = [float(np.median(found)) for found in runs]
            yield [f"{name}, {way}", *of_ways[way]]
    draw(medians, args.plot)


def draw(medians: dict[str, dict[str, list[float]]], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(medians), figsize=(8, 3), layout="constrained")
    for ax, (name, of_ways) in zip(axes, medians.items(), strict=True):
        for way, found in of_ways.items():
            ax.plot(WIDTHS, found, "o-", label=way)
        ax.set(title=f"{name}, rotated, in 30-D", xlabel="swarms", ylabel="median error")
        ax.set_xscale("log")
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(0, 3 * max(map(max, of_ways.values())))
        ax.set_xticks(WIDTHS, list(map(str, WIDTHS)))
        ax.minorticks_off()
    axes[-1].legend(loc="lower left")
    figure.savefig(file, dpi=90)


def costs(args: argparse.Namespace) -> Rows:
    error, box, _ = PROBLEMS["Rosenbrock"]

    def run(cooperate: bool, seed: int) -> Any:
        return jaxpso.minimize(error, box, n_swarms=N_SWARMS, cooperate=cooperate, key=seed)

    def first_call(cooperate: bool) -> float:
        program = (
            "import time, jaxpso; from benchmarks.quality.hard_problems import PROBLEMS; "
            "error, box, _ = PROBLEMS['Rosenbrock']; began = time.perf_counter(); "
            f"jaxpso.minimize(error, box, n_swarms={N_SWARMS}, cooperate={cooperate}); "
            "print(time.perf_counter() - began)"
        )
        return float(subprocess.check_output([sys.executable, "-c", program]))

    timings = interleaved({str(flag): functools.partial(run, flag) for flag in (False, True)}, 3)
    yield ["an evaluation", timings["False"].times_faster_than(timings["True"])]
    yield [
        "the first call",
        float(np.median([first_call(True) / first_call(False) for _ in range(3)])),
    ]


PARTS = {
    "hard": (hard, [f"{'solved; median error':22}", *WAYS, "won against the better"]),
    "cec": (cec, ["median error", "cooperating", "archipelago", "coordinated retry", "ARRDE"]),
    "widths": (widths, [f"{'swarms':22}", "16     ", "64     ", "256    ", "1,024"]),
    "costs": (costs, [f"{'measure':14}", "times the independent batch"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--width-keys", type=int, default=3)
    parser.add_argument("--cec-runs", type=int, default=2)
    parser.add_argument("--functions", type=int, nargs="+", default=list(range(1, 31, 3)))
    parser.add_argument("--cache", type=Path, help="keeps the runs of all but cooperating swarms")
    parser.add_argument("--plot", type=Path, default="cooperation.png")
    args = parser.parse_args()
    print(hardware())
    for part, header in (PARTS[name] for name in args.parts):
        print_table(header, part(args))


if __name__ == "__main__":
    main()
