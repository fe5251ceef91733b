"""How much memory a run needs, and how much there is."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxpso._jax.trees import PyTree

MIB = 2**20
_ALWAYS_FITS = 64 * MIB  # asking the system takes longer than a small run
_SMALL_ACCELERATOR = 16 * 1024 * MIB
_COPIES_OF_RESULTS = 3  # the summary, and the result while it is put together
_MATRICES_OF_A_DESCENT = 8
_BYTES_OF_A_COORDINATE = 128


class Footprint(NamedTuple):
    """The shapes of one swarm or fit, and its needs in bytes."""

    state_shapes: Any
    summary_shapes: Any
    state: int  # between steps, history included
    step: int  # what a step touches: a rough figure, since XLA fuses much of it away
    summary: int

    def held(self, n_swarms: int) -> int:
        """The least that running `n_swarms` at once takes: their state before and after."""
        return n_swarms * 2 * self.state

    def working(self, n_swarms: int) -> int:
        return self.held(n_swarms) + n_swarms * self.step

    def results(self, n_swarms: int) -> int:
        return _COPIES_OF_RESULTS * n_swarms * self.summary


def n_bytes(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def fits(needed: int, device: Any = None) -> bool:
    return needed <= _ALWAYS_FITS or needed <= available(device)


def require(needed: int, purpose: str, device: Any = None) -> None:
    """Refuses a request that would run out of memory midway."""
    if not fits(needed, device):
        free = available(device)
        raise MemoryError(
            f"This run needs about {_readable(needed)} of memory {purpose}, and {_readable(free)} "
            "is free. Use fewer problems, swarms, particles or parameters, or less history."
        )


def require_for_fits(n_dims: int, n_fits: int) -> None:
    """For the covariances, and for the factors of one descent, in float32."""
    n_matrices = n_fits * _COPIES_OF_RESULTS + _MATRICES_OF_A_DESCENT
    require(4 * n_matrices * (n_dims + 1) ** 2, f"for fits of {n_dims:,} parameters")


def require_for_space(n_dims: int) -> None:
    """For the bounds, while they are checked, and for the least swarm."""
    require(_BYTES_OF_A_COORDINATE * n_dims, f"for {n_dims:,} coordinates")


def require_for_swarm(n_particles: int, n_dims: int, itemsize: int) -> None:
    """For the positions, velocities and bests of one swarm, before and after a step."""
    needed = 2 * n_particles * (3 * n_dims + 2) * itemsize
    if needed > _ALWAYS_FITS:  # asking for the device starts JAX's back end
        require(needed, f"for a swarm of {n_particles:,} particles", jax.local_devices()[0])


def total(device: Any) -> int:
    """The bytes that JAX may use on an accelerator. One that does not say counts as a small one."""
    return (device.memory_stats() or {}).get("bytes_limit", _SMALL_ACCELERATOR)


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
