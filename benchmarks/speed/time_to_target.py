"""The wall time to reach a cost of 1e-4, on shifted functions in 10 to 30 dimensions.

In `libraries`, each makes one run at a time, each with a new shift, and stops at the target. A run
that fails is followed by another. The time is the 99th percentile of such chains of the measured
runs. In `cma_es`, the default runs beside evosax's CMA-ES: in a batch, alone, and in a new process.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.peers.to_target import COSTS, LIBRARIES, TARGET, TILTED, Cost
from benchmarks.report import hardware, interleaved, print_table, timed

Rows = Iterator[list[Any]]
PAIR = "jaxpso", "evosax CMA-ES"


def time_for_99_percent(seconds: np.ndarray, solved: np.ndarray) -> float:
    if not solved.any():
        return np.inf
    chains = np.random.default_rng(0).integers(len(seconds), size=(2000, 20 * len(seconds)))
    before_success = np.cumsum(solved[chains], axis=1) - solved[chains] == 0
    return float(np.quantile((seconds[chains] * before_success).sum(1), 0.99))


def measure(cost: Cost, n_runs: int, allowance: float) -> dict[str, tuple[str, float, float]]:
    """For each library: runs solved, and the warm and cold time. A slow one makes fewer runs."""
    attempts = {name: build(cost) for name, build in LIBRARIES.items()}
    shifts = cost.shifts(n_runs)
    runs: dict[str, list[tuple[float, Any]]] = {name: [] for name in attempts}
    first = {name: timed(attempt, shifts[0], 0)[0] for name, attempt in attempts.items()}
    for seed, shift in enumerate(shifts):
        for name, attempt in attempts.items():
            if sum(seconds for seconds, _ in runs[name]) < allowance:
                runs[name].append(timed(attempt, shift, seed))
    found = {}
    for name, measured in runs.items():
        seconds, costs = np.array(measured, float).T
        warm = time_for_99_percent(seconds, costs <= TARGET)
        cold = warm + max(first[name] - seconds[0], 0)
        found[name] = f"{(costs <= TARGET).sum()} of {len(costs)}", warm, cold
    return found


def draw(table: dict[str, dict[str, Any]], file: Path) -> None:
    import matplotlib.pyplot as plt

    shape = -(-len(table) // 4), min(len(table), 4)
    figure, axes = plt.subplots(
        *shape,
        sharex=True,
        sharey=True,
        figsize=(1.5 + 2.6 * shape[1], 2.6 * shape[0]),
        squeeze=False,
        layout="constrained",
    )
    for ax in axes.flat[len(table) :]:
        ax.set_visible(False)
    for ax, (objective, found) in zip(axes.flat, table.items(), strict=False):
        for row, (_, warm, cold) in enumerate(found.values()):
            if np.isfinite(warm):
                ax.barh(row, cold, color="#b8c7d9", label="cold" if row == 0 else None)
                ax.barh(row, warm, color="#1f3a5f", label="warm" if row == 0 else None)
            else:
                ax.text(
                    0.03, row, "no run got there", transform=ax.get_yaxis_transform(), va="center"
                )
        ax.set(title=objective, xscale="log", xlabel="seconds", ylim=(len(found) - 0.5, -0.5))
        ax.set_yticks(range(len(found)), found)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(file)


def libraries(args: argparse.Namespace) -> Rows:
    table = {}
    for name in args.costs:
        table[name] = measure(COSTS[name], args.runs, args.allowance)
        yield from ([name, library, *row] for library, row in table[name].items())
    draw(table, args.plot)


def first_run(library: str, name: str) -> float:
    """In a new process, from when its imports are done and JAX has started."""
    program = (
        "import time, jax, evosax.algorithms; from benchmarks.peers.to_target import *; "
        f"cost = COSTS[{name!r}]; jax.devices(); began = time.perf_counter(); "
        f"float(LIBRARIES[{library!r}](cost)(cost.shifts(1)[0], 0)); "
        "print(time.perf_counter() - began)"
    )
    return float(subprocess.check_output([sys.executable, "-c", program]))


def beside_cma_es(name: str, n_runs: int, n_rounds: int) -> Rows:
    ours, theirs = (LIBRARIES[library](COSTS[name]) for library in PAIR)
    shifts, batched = COSTS[name].shifts(n_runs), jax.jit(jax.vmap(theirs))
    ways: dict[str, Any] = {
        f"{n_runs} runs": (
            n_rounds,
            lambda seed: ours(jaxpso.each(shifts), seed),
            lambda seed: batched(shifts, n_runs * seed + np.arange(n_runs)),
        ),
        "one warm run": (
            10 * n_rounds,
            lambda seed: ours(shifts[seed % n_runs], seed),
            lambda seed: theirs(shifts[seed % n_runs], seed),
        ),
    }
    for way, (count, *runs) in ways.items():
        a, b = interleaved(dict(zip(PAIR, runs, strict=True)), count).values()
        solved = ", ".join(f"{np.mean(t.answer <= TARGET):.2f}" for t in (a, b))
        yield [name, way, a.seconds, b.seconds, a.times_faster_than(b), solved]
    cold = np.array([[first_run(library, name) for library in PAIR] for _ in range(n_rounds)])
    yield [name, "a new process", *np.median(cold, 0), np.median(cold[:, 1] / cold[:, 0]), ""]


def cma_es(args: argparse.Namespace) -> Rows:
    for name in args.costs:
        if name in TILTED:
            yield from beside_cma_es(name, args.batch, args.rounds)


PARTS = {
    "libraries": (libraries, [f"{'library':13}", "runs solved", "warm, s", "cold, s"]),
    "cma_es": (cma_es, [f"{'way':13}", "jaxpso, s", "evosax, s", "times sooner", "shares solved"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--costs", nargs="+", choices=COSTS, default=list(COSTS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument(
        "--allowance", type=float, default=25, help="seconds a library and function"
    )
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--plot", type=Path, default="time_to_target.png")
    args = parser.parse_args()
    print(hardware())
    for part, header in (PARTS[name] for name in args.parts):
        print_table(["cost, dimensions", *header], part(args))


if __name__ == "__main__":
    main()
