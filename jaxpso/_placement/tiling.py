"""How swarms are cut into tiles, and tiles into waves."""

import os
from typing import Any, NamedTuple

from jaxpso._jax.integers import ceil_div, power_of_two
from jaxpso._placement import memory
from jaxpso._placement.memory import MIB, Footprint

_CACHE_BYTES = 640 * 1024  # in smaller tiles, the overhead of each operation dominates
_MOST_TILE_BYTES = 8 * MIB  # for what need not fit the cache: history, and the rows of fits
MOST_BYTES_ON_ONE_THREAD = MIB  # of a step; with more, XLA gains from its own threads
_SHARE_OF_ACCELERATOR = 0.5


class Tiling(NamedTuple):
    tile: int  # swarms, on all devices together
    n_tiles: int  # in a wave

    @property
    def wave(self) -> int:
        return self.tile * self.n_tiles


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_cpu(
    n_swarms: int,
    footprint: Footprint,
    *,
    n_threads: int,
    n_devices: int,
    wave_bytes: int,
    in_cache: bool,
) -> Tiling:
    """Equal tiles, as many as keep every thread and device busy.

    With `in_cache`, what a step of a tile touches fits the cache of a core.
    """
    most = _MOST_TILE_BYTES // footprint.state
    if in_cache:
        most = min(most, _CACHE_BYTES // footprint.step)
    most = max(most, 1)
    per_device = ceil_div(n_swarms, n_devices)
    tiles_per_thread = ceil_div(per_device, n_threads * most)
    tile = ceil_div(per_device, n_threads * tiles_per_thread) * n_devices
    per_thread_in_wave = max(1, wave_bytes // (n_threads * tile * footprint.state))
    return Tiling(tile, min(per_thread_in_wave * n_threads, ceil_div(n_swarms, tile)))


def for_accelerator(n_swarms: int, footprint: Footprint, n_devices: int, device: Any) -> Tiling:
    """One tile on each device, as large as its memory allows."""
    per_device = ceil_div(n_swarms, n_devices)
    # Rounded to a power of two, so that a little less free memory does not mean a recompile.
    n_fitting = _SHARE_OF_ACCELERATOR * memory.available(device) / footprint.working(1)
    most = power_of_two(int(min(n_fitting, 2 * per_device)))
    return Tiling(ceil_div(per_device, ceil_div(per_device, most)) * n_devices, 1)
