"""How much memory a run needs, and how much there is."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._base.trees import PyTree
from jaxpso._runners import loop
from jaxpso._runners.loop import Job, Run

MIB = 2**20
_ALWAYS_FITS = 64 * MIB
_COPIES_OF_RESULTS = 3  # the waves, their concatenation and the result


class Footprint(NamedTuple):
    """One swarm's needs, in bytes."""

    shapes: Run
    state: int  # between sweeps, history included
    sweep: int  # what a sweep touches: a rough figure
    outcome: int

    @staticmethod
    def of(job: Job) -> "Footprint":
        shapes = jax.eval_shape(loop.start, job, np.int32(0), np.int32(1))
        setup = job.setup
        widest = max([0, *(term.program.widest for term in job.objective.traced)])
        scratch = widest * setup.method.n_particles * setup.box.dtype.itemsize
        return Footprint(
            shapes, n_bytes(shapes), n_bytes(shapes.flight) + scratch, n_bytes(shapes.outcome())
        )

    def working(self, n_swarms: int) -> int:
        """To run `n_swarms` at once: their state before and after, and the sweep."""
        return n_swarms * (2 * self.state + self.sweep)

    def results(self, n_swarms: int) -> int:
        return _COPIES_OF_RESULTS * n_swarms * self.outcome


def n_bytes(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def require(needed: int, purpose: str, device: Any = None) -> None:
    """Refuses a request that would run out of memory midway."""
    if needed > _ALWAYS_FITS and needed > (free := available(device)):
        raise MemoryError(
            f"This run needs about {_readable(needed)} of memory {purpose}, and {_readable(free)} "
            "is free. Use fewer swarms or particles, or less history."
        )


def available(device: Any = None) -> float:
    """Free bytes on an accelerator, or else on the host; inf where the system does not say."""
    stats = device.memory_stats() if device is not None and device.platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        kib = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kib))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)


def _readable(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / MIB:,.0f} MiB"
