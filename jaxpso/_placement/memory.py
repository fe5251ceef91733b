"""How much memory a run needs, and how much there is."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxpso._jax.trees import PyTree

MIB = 2**20
_GIB = 2**30
_FLOAT32_BYTES = 4
# This much is taken to be free, since asking the system takes longer than a small run.
_ALWAYS_FITS = 64 * MIB
# An accelerator that does not report its memory is taken to have this much.
_SMALL_ACCELERATOR = 16 * 1024 * MIB
# The summary is held together with the copies that are made while the result is put together.
_COPIES_OF_RESULTS = 3
# These two are rough allowances. Larger ones would refuse runs that fit, and smaller ones would let
# more runs fail midway.
_MATRICES_OF_A_DESCENT = 8
_BYTES_OF_A_COORDINATE = 128


class Footprint(NamedTuple):
    """The shapes of one search and the bytes that it needs, from which tiles and waves are sized.

    Attributes:
        state_shapes: The engine's state, with a `jax.ShapeDtypeStruct` for each array.
        summary_shapes: The `Summary` in the same form.
        state: The bytes that are held between steps, with the history and the problem's own data.
        step: The bytes that a step touches. This is rough, since XLA fuses much of it away.
        summary: The bytes of the summary.
    """

    state_shapes: Any
    summary_shapes: Any
    state: int
    step: int
    summary: int

    def held(self, n_swarms: int) -> int:
        """Returns the least bytes that `n_swarms` take at once: their old and their new state."""
        return n_swarms * 2 * self.state

    def working(self, n_swarms: int) -> int:
        """Returns the bytes that `n_swarms` take in the middle of a step."""
        return self.held(n_swarms) + n_swarms * self.step

    def results(self, n_swarms: int) -> int:
        """Returns the bytes that it takes to report the results of `n_swarms`."""
        return _COPIES_OF_RESULTS * n_swarms * self.summary


def n_bytes(shapes: PyTree) -> int:
    """Returns the total size of a pytree of arrays, or of their shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def fits(needed: int, device: jax.Device | None = None) -> bool:
    """Returns whether `needed` bytes are free on `device`, or on the host if that is None."""
    return needed <= _ALWAYS_FITS or needed <= available(device)


def require(needed: int, purpose: str, device: jax.Device | None = None) -> None:
    """Raises `MemoryError` unless `needed` bytes are free, so that a run does not fail midway.

    `purpose` completes the message, as in "for its results".
    """
    if not fits(needed, device):
        free = available(device)
        raise MemoryError(
            f"This run needs about {_readable(needed)} of memory {purpose}, and {_readable(free)} "
            "is free. Use fewer problems, swarms, particles or parameters, or less history."
        )


def require_for_fits(n_dims: int, n_fits: int) -> None:
    """Requires memory for the fits' covariances and the factors of one descent, in float32."""
    n_matrices = n_fits * _COPIES_OF_RESULTS + _MATRICES_OF_A_DESCENT
    require(_FLOAT32_BYTES * n_matrices * (n_dims + 1) ** 2, f"for fits of {n_dims:,} parameters")


def require_for_space(n_dims: int) -> None:
    """Requires memory for the bounds while they are checked, and for the smallest swarm."""
    require(_BYTES_OF_A_COORDINATE * n_dims, f"for {n_dims:,} coordinates")


def require_for_swarm(n_particles: int, n_dims: int, itemsize: int) -> None:
    """Requires memory for one swarm, before and after a step.

    A particle has a position, a velocity and a personal best, and two costs.
    """
    needed = 2 * n_particles * (3 * n_dims + 2) * itemsize
    # Asking for the device starts JAX's back end, so a small swarm does not ask.
    if needed > _ALWAYS_FITS:
        require(needed, f"for a swarm of {n_particles:,} particles", jax.local_devices()[0])


def total(device: jax.Device) -> int:
    """Returns the bytes that JAX may use on an accelerator."""
    return (device.memory_stats() or {}).get("bytes_limit", _SMALL_ACCELERATOR)


def available(device: jax.Device | None = None) -> float:
    """Returns the free bytes on an accelerator, or else on the host.

    On the host, that is the least of the physical memory, what Linux reports as available, and the
    limit of the container. It is infinite if the system reports none of these.
    """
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
    return f"{size / _GIB:,.1f} GiB" if size >= _GIB else f"{size / MIB:,.0f} MiB"
