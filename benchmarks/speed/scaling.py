"""Time against each size over a hundredfold range, and the peak memory of large runs."""

import argparse
import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.peers.same_work import Work, ours
from benchmarks.report import hardware, interleaved, print_table

BASE = Work("sphere", n_swarms=128, n_particles=32, n_dims=30, n_iter=100)
SIZES = {
    "n_swarms": (128, 1280, 12800),
    "n_particles": (32, 320, 3200),
    "n_dims": (30, 300, 3000),
    "n_iter": (100, 1000, 10000),
}
LARGE = [
    Work("sphere", 1_000_000, 40, 10, n_iter=20),
    Work("sphere", 100, 40, 10, n_iter=200),
    Work("sphere", 100, 40, 10, n_iter=200_000),
]


def times() -> Iterator[list[Any]]:
    for name, sizes in SIZES.items():
        works = {
            f"{size:,}": Work._make((BASE._asdict() | {name: size}).values()) for size in sizes
        }
        timings = interleaved({size: ours(work) for size, work in works.items()}, 3)
        each = [
            1e9 * timings[size].seconds / (w.n_swarms * w.per_swarm) for size, w in works.items()
        ]
        yield [name, " / ".join(works), *each]


def peak_mib(work: Work) -> int:
    ours(work)(0)
    if sys.platform == "linux":  # where `getrusage` would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20


def memory() -> Iterator[list[Any]]:
    for work in LARGE:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            yield [work, f"{work.n_iter:,}", fresh.submit(peak_mib, work).result()]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{hardware()}\nFrom {BASE}, {BASE.n_iter} iterations; ns for each coordinate update.")
    print_table(["varied     ", f"{'sizes':22}", "ns, x1", "ns, x10", "ns, x100"], times())
    print_table([f"{'work':28}", "iterations", "peak of the process, MiB"], memory())


if __name__ == "__main__":
    main()
