"""Timing in interleaved rounds, and printing what was measured where."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxpso._placement.tiling import n_cores


class Timing(NamedTuple):
    first: float  # seconds for the first call, which compiles
    rounds: list[float]
    answer: Any  # of the last round

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    def times_faster_than(self, other: "Timing") -> float:
        """The median ratio within rounds, which a drifting machine disturbs least."""
        return statistics.median(b / a for a, b in zip(self.rounds, other.rounds, strict=True))


def timed(run: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = jax.block_until_ready(run(*args))
    return time.perf_counter() - began, answer


def interleaved(runs: Mapping[str, Callable[[int], Any]], n_rounds: int) -> dict[str, Timing]:
    """Calls each `run(seed)` once to warm it, and then once in each round."""
    table = [{name: timed(run, seed) for name, run in runs.items()} for seed in range(n_rounds + 1)]
    return {
        name: Timing(table[0][name][0], [row[name][0] for row in table[1:]], table[-1][name][1])
        for name in runs
    }


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        described = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = described.splitlines()[0].strip(" \t:")
    device = jax.devices()[0].device_kind
    return f"{processor}, {n_cores()} cores; jax {jax.__version__} on {device}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints Markdown row by row, so that a long benchmark shows its progress."""

    def line(cells: Sequence[Any]) -> None:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        padded = (text.ljust(len(title)) for text, title in zip(texts, header, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)

    print()
    line(header)
    line(["-" * len(title) for title in header])
    for row in rows:
        line(row)
