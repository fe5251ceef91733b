"""Chooses how many swarms make a tile, and how many tiles make a wave.

A tile is the swarms in one call of an executable. A wave is the tiles that are in memory together.
On a CPU, tiles are small enough for the cache, and each thread takes one at a time. On an
accelerator, a tile is as large as the memory allows.
"""

import os
from typing import NamedTuple

from jaxpso._jax.integers import ceil_div, floor_power_of_two
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB, Footprint

# A step of a tile is to touch at most this much, so that it stays in the cache of a core. In
# smaller tiles, the overhead of each operation dominates.
_CACHE_BYTES = 640 * 1024
# This limits the part of a tile that need not fit the cache: its history, and the rows of fits.
_MOST_TILE_BYTES = 8 * MIB
MOST_BYTES_ON_ONE_THREAD = MIB  # A step that touches more than this gains from XLA's own threads.
# A wave plans for this share of the free memory, since its footprint is only an estimate.
_SHARE_OF_ACCELERATOR = 0.5
_MOST_TILES_ON_ACCELERATOR = 16  # More tiles regroup better, but the host waits for each.


class Tiling(NamedTuple):
    """The sizes of a run's tiles and waves. A runner chooses them, and a checkpoint stores them."""

    tile: int  # A tile has this many swarms, on all devices together.
    n_tiles: int  # A wave has this many tiles.

    @property
    def wave(self) -> int:
        """Returns the number of swarms in a wave."""
        return self.tile * self.n_tiles

    def halved(self, n_devices: int) -> "Tiling":
        """Returns a tiling with tiles of half the size, and a wave of about the same size."""
        return Tiling(ceil_div(self.tile, 2 * n_devices) * n_devices, 2 * self.n_tiles)


def n_cores() -> int:
    """Returns the number of cores that this process may use."""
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
    """Returns a tiling with equal tiles, as many as keep every thread and device busy.

    The states of a wave take about `wave_bytes` at most, but every thread gets a tile. With
    `in_cache`, what a step of a tile touches fits the cache of a core.
    """
    largest_tile = _MOST_TILE_BYTES // footprint.state
    if in_cache:
        largest_tile = min(largest_tile, _CACHE_BYTES // footprint.step)
    largest_tile = max(largest_tile, 1)
    per_device = ceil_div(n_swarms, n_devices)
    tiles_per_thread = ceil_div(per_device, n_threads * largest_tile)
    tile = ceil_div(per_device, n_threads * tiles_per_thread) * n_devices
    per_thread_in_wave = max(1, wave_bytes // (n_threads * tile * footprint.state))
    return Tiling(tile, min(per_thread_in_wave * n_threads, ceil_div(n_swarms, tile)))


def for_accelerator(
    n_swarms: int, footprint: Footprint, placement: Placement, regroups: bool
) -> Tiling:
    """Returns a tiling whose wave is as large as the memory allows.

    The wave is one tile, unless the engine `regroups` its swarms and a part of them is enough to
    keep a device busy.
    """
    n_devices = placement.n_shares
    per_device = ceil_div(n_swarms, n_devices)
    free = memory.available(placement.devices[0])
    n_fitting = _SHARE_OF_ACCELERATOR * free / footprint.working(1)
    # This rounds down to a power of two, so that a little less free memory means no recompile.
    # Twice the swarms of a device still round down to enough for all of them.
    largest_wave = floor_power_of_two(int(min(n_fitting, 2 * per_device)))
    wave = ceil_div(per_device, ceil_div(per_device, largest_wave))
    n_tiles = 1
    if regroups and (busy := placement.busy_bytes):
        n_tiles = max(min(wave * footprint.step // busy, wave, _MOST_TILES_ON_ACCELERATOR), 1)
    return Tiling(ceil_div(wave, n_tiles) * n_devices, n_tiles)
