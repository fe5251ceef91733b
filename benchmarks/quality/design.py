"""The default on design problems, with no options but the budget: 48,000 evaluations, or as stated.

`design_problems.py` has their sources, and says what the folder must hold.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpso
from benchmarks.quality import design_problems as problems
from benchmarks.quality.design_problems import Design
from benchmarks.report import hardware, print_table

_MOST_EXCESS = 0.01  # of a run that counts as solved


def designs(folder: Path) -> dict[str, Callable[[], Design]]:
    partial = functools.partial
    return {
        "dispatch-13": partial(problems.dispatch, folder, 13),
        "dispatch-40": partial(problems.dispatch, folder, 40),
        "wind-16": partial(problems.wind_farm, 16),
        "wind-36": partial(problems.wind_farm, 36),
        "truss": problems.truss,
        "features": partial(problems.features, as_bits=False),
        "features-as-bits": partial(problems.features, as_bits=True),
        "portfolio": partial(problems.portfolio, folder),
        "assignment-6": partial(problems.assignment, 6),
        "assignment-12": partial(problems.assignment, 12),
        "rastrigin": problems.rotated_rastrigin,
    }


def figures(design: Design, n_runs: int, method: jaxpso.Method | None = None) -> np.ndarray:
    """The design's measure for each run, or NaN for one that ends infeasible."""
    swarms = jaxpso.minimize(**design.arguments, method=method, n_swarms=n_runs).swarms
    return np.where(np.asarray(swarms.violation) == 0, design.figure(swarms), np.nan)


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for name in args.problems:
        design = designs(args.folder)[name]()
        found = figures(design, args.runs)
        summary = (f"{summed(found):.5g}" for summed in (np.median, np.min, np.max))
        solved = (
            f"{np.sum(found < _MOST_EXCESS)} of {args.runs}" if "above" in design.measure else ""
        )
        yield [name, design.measure, *summary, solved]


def main() -> None:
    names = list(designs(Path()))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    print(hardware())
    header = [
        f"{'problem':16}",
        f"{'measure':32}",
        "median  ",
        "least   ",
        "most    ",
        "at the best",
    ]
    print_table(header, rows(args))


if __name__ == "__main__":
    main()
