"""Times twenty ordinary calls, cold and warm, in this checkout and in an earlier commit."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import hardware, print_table
from benchmarks.speed import ordinary_calls

ROOT = Path(__file__).parents[2]
_WARM_SECONDS = 1.5  # of the warm calls after each cold one
_LEAST_WARM_CALLS = 3


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A temporary folder that holds the package as it was in `commit`."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxpso"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


@contextlib.contextmanager
def process(folder: Path) -> Iterator[Callable[[str], float]]:
    """Yields a function that times a call in a new process, which imports jaxpso from `folder`."""
    with subprocess.Popen(
        [sys.executable, "-P", ordinary_calls.__file__],
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as worker:

        def seconds(name: str) -> float:
            assert worker.stdin is not None and worker.stdout is not None
            print(name, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield seconds


def compared(name: str, earlier: Path, n_rounds: int) -> list[Any]:
    """Each round starts a process for each commit, and the two take turns."""
    cold = []
    warm: list[list[float]] = []
    for _ in range(n_rounds):
        with contextlib.ExitStack() as stack:
            timers = []
            first_calls = []
            for folder in (ROOT, earlier):  # one starts only when the other is idle
                timers.append(stack.enter_context(process(folder)))
                first_calls.append(timers[-1](name))
            cold.append(first_calls)
            pairs: list[list[float]] = []
            while len(pairs) < _LEAST_WARM_CALLS or np.sum(pairs) < _WARM_SECONDS:
                pairs.append([seconds(name) for seconds in timers])
            warm += pairs

    def summary(pairs: list[list[float]], unit: float) -> list[float]:
        now, before = np.transpose(pairs)
        return [float(np.median(now) * unit), float(np.median(now / before))]

    return [name, *summary(cold, 1), *summary(warm, 1e3)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="any name that git knows")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--calls", nargs="+", choices=ordinary_calls.CALLS, metavar="NAME")
    given = parser.parse_args()
    print(hardware())
    ratio = f"over {given.commit}"
    with checked_out(given.commit) as earlier:
        rows = (
            compared(name, earlier, given.rounds) for name in given.calls or ordinary_calls.CALLS
        )
        print_table([f"{'call':36}", "cold, s", ratio, "warm, ms", ratio], rows)


if __name__ == "__main__":
    main()
