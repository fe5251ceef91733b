"""Times `minimize` with `PSO` beside its peers, on whatever device JAX has."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.peers.same_work import CONTENDERS, Work
from benchmarks.report import hardware, interleaved, print_table

MAIN_WORK = [Work(name, 1024, 32, 30) for name in ("sphere", "rosenbrock", "rastrigin")]
OTHER_SHAPES = [(16384, 20, 2), (1000, 50, 10), (1, 40, 30), (1, 10000, 100), (16, 64, 1000)]
_SLOW = ("plain JAX", "pyswarms", "pygmo")


def rows(work: Work, names: list[str], n_rounds: int) -> Iterator[list[Any]]:
    runs = {name: run for name in names if (run := CONTENDERS[name](work))}
    timings = interleaved(runs, n_rounds)
    baseline = timings["evosax"]
    for name, timing in timings.items():
        share = len(timing.answer) / work.n_swarms  # a peer that runs in turn runs only some
        yield [
            name,
            1e9 * timing.seconds / (share * work.n_swarms * work.per_swarm),
            timing.times_faster_than(baseline) * share,
            timing.first,
            max(timing.first - timing.seconds, 0.0),
            float(np.median(timing.answer)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--fast-only", action="store_true", help=f"leave out {', '.join(_SLOW)}")
    parser.add_argument("--shape", type=int, nargs=3, metavar=("SWARMS", "PARTICLES", "DIMS"))
    parser.add_argument("--objective", choices=[work.objective for work in MAIN_WORK])
    args = parser.parse_args()
    works = MAIN_WORK + [Work("sphere", *shape) for shape in OTHER_SHAPES]
    if args.shape or args.objective:
        works = [Work(args.objective or "sphere", *(args.shape or MAIN_WORK[0][1:]))]

    print(hardware())
    print("ns: wall time for one coordinate of one particle in one iteration, without compiling")
    for work in works:
        everyone = work in MAIN_WORK and not args.fast_only
        names = [name for name in CONTENDERS if everyone or name not in _SLOW]
        header = [f"{work!s:30}", "ns   ", "x evosax", "first call, s", "compile, s", "median cost"]
        print_table(header, rows(work, names, args.rounds))


if __name__ == "__main__":
    main()
