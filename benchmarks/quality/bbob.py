"""Scores the default method and its peers on the 24 BBOB functions.

The score is the share of 51 targets, from 1e2 to 1e-8, reached within the budget.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks.peers.same_budget import PEERS
from benchmarks.quality.bbob_suite import GROUPS, run_method, run_suite, score
from benchmarks.report import hardware, print_table

BUDGETS = (100, 1000, 10_000)  # evaluations for each dimension
OURS: dict[str, jaxpso.Method] = {
    "jaxpso": jaxpso.Auto(),
    "PSO": jaxpso.PSO(),
    "CLPSO": jaxpso.CLPSO(),
    "EigenPSO": jaxpso.Restarting(jaxpso.EigenPSO()),
}


def peer_hits(name: str, n_dims: int, instance: int, cache: Path | None) -> np.ndarray:
    budget = BUDGETS[-1] * n_dims
    file = cache and cache / f"{name}-{n_dims}d-{budget}-{instance}.npy"
    if file and file.exists():
        return np.load(file)
    hits = run_suite(PEERS[name], n_dims, budget, [instance])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, hits)
    return hits


def hits_by_budget(name: str, args: argparse.Namespace) -> list[np.ndarray]:
    """Ours plan for their budget, and so run once for each. A peer's short run is a prefix."""
    budgets = [budget * args.dims for budget in BUDGETS]
    if name in OURS:
        return [run_method(OURS[name], args.dims, budget, args.instances) for budget in budgets]
    hits = np.hstack([peer_hits(name, args.dims, i, args.cache) for i in args.instances])
    return [np.where(hits <= budget, hits, np.inf) for budget in budgets]


def draw(longest: dict[str, np.ndarray], n_dims: int, file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    evaluations = np.geomspace(n_dims, BUDGETS[-1] * n_dims, 200)
    for name, hits in longest.items():
        shares = [(hits <= spent).mean() for spent in evaluations]
        ax.plot(evaluations, shares, label=name, lw=3 if name == "jaxpso" else 1.3)
    ax.set(xscale="log", xlabel="evaluations", ylabel="share of targets reached", ylim=(0, 1))
    ax.set_title(f"BBOB, {n_dims} dimensions")
    ax.legend()
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--solvers", nargs="+", choices=[*OURS, *PEERS], default=["jaxpso", *PEERS])
    parser.add_argument("--cache", type=Path, help="keeps the peers' runs, which are slow")
    parser.add_argument("--plot", type=Path, default="bbob.png")
    args = parser.parse_args()
    longest = {}

    def rows() -> Iterator[list[Any]]:
        for name in args.solvers:
            runs = hits_by_budget(name, args)
            longest[name] = runs[-1]
            by_group = (f"{score(runs[-1][group]):.2f}" for group in GROUPS.values())
            yield [name, *(f"{score(hits):.3f}" for hits in runs), *by_group]

    print(f"{hardware()}\n{args.dims} dimensions, instances {args.instances}")
    print_table(["solver  ", *(f"{budget:,} x D" for budget in BUDGETS), *GROUPS], rows())
    draw(longest, args.dims, args.plot)


if __name__ == "__main__":
    main()
