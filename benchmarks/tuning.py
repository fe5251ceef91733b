"""Ablates the default method's ingredients, or tunes its constants, on BBOB instances 1 to 3."""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.bbob_suite import GROUPS, run_method, score
from benchmarks.report import hardware, print_table
from jaxpso._methods.gaussian import Gaussian
from jaxpso._methods.method import Mover, Task, options
from jaxpso._methods.team import Team

INSTANCES = [1, 2, 3]
RANGES = {
    "wide_step": (0.08, 0.4),
    "wide_share": (0.3, 0.85),
    "narrowing": (2, 7),
    "pool_growth": (1.3, 3.5),
    "haste": (1, 2.2),
    "patience": (8, 40),
    "hopeless": (0, 0.05),
}
ABLATIONS: dict[str, dict[str, float]] = {
    "nothing": {},
    "pooling": {"pool_growth": 1},
    "narrow starts": {"wide_share": 1},
    "varying the record": {"varying": 0},
    "leaving hopeless valleys": {"hopeless": 0},
}


@options
class Variant(jaxpso.Method):
    """`Auto`, with other constants or without its scouts."""

    constants: dict[str, float]
    scouts: bool = True

    def _sized(self, task: Task) -> Mover:
        sized: Any = jaxpso.Auto()._sized(task)
        if not (self.scouts and isinstance(sized, Team)):
            return Gaussian(sized.n_particles, **self.constants)
        gaussian: Any = sized.members[0]
        return Team.of(dataclasses.replace(gaussian, **self.constants), *sized.members[1:])


def ablate(n_dims: int, repeats: int) -> Iterator[list[Any]]:
    variants = {name: Variant(constants) for name, constants in ABLATIONS.items()}
    for name, method in (variants | {"scouts": Variant({}, scouts=False)}).items():
        hits = run_method(method, n_dims, 10_000 * n_dims, INSTANCES * repeats)
        yield [name, f"{score(hits):.3f}", *(f"{score(hits[g]):.2f}" for g in GROUPS.values())]


def tune(n_dims: int, n_trials: int) -> Iterator[list[Any]]:
    """Maximizes the mean score of two budgets. Scores are noisy, so it averages the best trials."""
    trials: list[tuple[float, dict[str, float]]] = []

    def mean_score(constants: dict[str, float]) -> float:
        budgets = 1000 * n_dims, 10_000 * n_dims
        runs = (run_method(Variant(constants), n_dims, b, INSTANCES, len(trials)) for b in budgets)
        trials.append((float(np.mean(list(map(score, runs)))), constants))
        return trials[-1][0]

    present = {name: getattr(Gaussian, name) for name in RANGES}
    lower, upper = ({name: ends[side] for name, ends in RANGES.items()} for side in (0, 1))
    jaxpso.maximize(
        jaxpso.on_host(mean_score), lower, upper, x0=present, max_evals=n_trials, progress=True
    )
    best = sorted(trials, key=lambda trial: -trial[0])[: max(1, len(trials) // 4)]
    mean, constants = jax.tree.map(lambda *values: float(np.mean(values)), *best)
    yield from ([name, present[name], constants[name]] for name in RANGES)
    yield ["score", trials[0][0], mean]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["ablate", "tune"])
    parser.add_argument("--dims", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=3, help="runs on each instance, to ablate")
    parser.add_argument("--trials", type=int, default=48, help="sets of constants, to tune")
    args = parser.parse_args()
    print(hardware())
    if args.action == "ablate":
        print_table([f"{'without':24}", "score", *GROUPS], ablate(args.dims, args.repeats))
    else:
        print_table(["constant   ", "present", "best quarter"], tune(args.dims, args.trials))


if __name__ == "__main__":
    main()
