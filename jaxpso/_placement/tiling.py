"""How swarms are cut into tiles, and tiles into waves."""

import os
from typing import NamedTuple

from jaxpso._jax.integers import ceil_div, power_of_two
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB, Footprint

_CACHE_BYTES = 640 * 1024  # in smaller tiles, the overhead of each operation dominates
_MOST_TILE_BYTES = 8 * MIB  # for what need not fit the cache: history, and the rows of fits
MOST_BYTES_ON_ONE_THREAD = MIB  # of a step; with more, XLA gains from its own threads
_SHARE_OF_ACCELERATOR = 0.5
_MOST_TILES_ON_ACCELERATOR = 16  # the host waits for each


class Tiling(NamedTuple):
    tile: int  # swarms, on all devices together
    n_tiles: int  # in a wave

    @property
    def wave(self) -> int:
        return self.tile * self.n_tiles

    def halved(self, n_devices: int) -> "Tiling":
        """Tiles of half the size, in a wave of about the same."""
        return Tiling(ceil_div(self.tile, 2 * n_devices) * n_devices, 2 * self.n_tiles)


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


def for_accelerator(
    n_swarms: int, footprint: Footprint, placement: Placement, regroups: bool
) -> Tiling:
    """A wave as large as the memory allows.

    It is one tile, unless the swarms may be regrouped and a part of them keeps a device busy.
    """
    n_devices = placement.n_shares
    per_device = ceil_div(n_swarms, n_devices)
    free = memory.available(placement.devices[0])
    n_fitting = _SHARE_OF_ACCELERATOR * free / footprint.working(1)
    # Rounded to a power of two, so that a little less free memory does not mean a recompile.
    most = power_of_two(int(min(n_fitting, 2 * per_device)))
    wave = ceil_div(per_device, ceil_div(per_device, most))
    n_tiles = 1
    if regroups and (busy := placement.busy_bytes):
        n_tiles = max(min(wave * footprint.step // busy, wave, _MOST_TILES_ON_ACCELERATOR), 1)
    return Tiling(ceil_div(wave, n_tiles) * n_devices, n_tiles)
