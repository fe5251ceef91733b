"""How swarms are cut up.

A tile is the swarms of one `vmap`; it runs many sweeps while it is in the cache. A block is the
tiles of one call into XLA. A wave is the blocks whose state is in memory at once.
"""

import os
from typing import Any, NamedTuple

from jaxpso._runners import memory
from jaxpso._runners.memory import MIB, Footprint

_CACHE_BYTES = 640 * 1024  # smaller tiles drown in the overhead of each operation
_BLOCK_BYTES = 8 * MIB
_BLOCKS_PER_WORKER = 4  # so that a slow core does not hold up the others for long
_SHARE_OF_ACCELERATOR = 0.5


class Tiling(NamedTuple):
    tile: int  # swarms
    n_tiles: int  # in a block, over all devices
    n_blocks: int  # in a wave

    @property
    def block(self) -> int:
        return self.tile * self.n_tiles

    @property
    def wave(self) -> int:
        return self.block * self.n_blocks


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_tile(footprint: Footprint) -> int:
    return max(1, _CACHE_BYTES // footprint.sweep)


def for_cpu(
    n_swarms: int, footprint: Footprint, n_threads: int, n_devices: int, wave_bytes: int
) -> Tiling:
    """Tiles that fit the cache, in equal blocks that keep every thread and device busy."""
    each = ceil_div(n_swarms, n_devices)
    n_tiles = ceil_div(each, cache_tile(footprint))
    for_memory = ceil_div(each * footprint.state, _BLOCK_BYTES)
    n_blocks = max(min(n_tiles, _BLOCKS_PER_WORKER * n_threads), min(for_memory, each))
    n_blocks = ceil_div(n_blocks, n_threads) * n_threads
    per_block = ceil_div(n_tiles, n_blocks)
    tile = ceil_div(each, n_blocks * per_block)
    in_wave = max(1, wave_bytes // (n_threads * n_devices * tile * per_block * footprint.state))
    n_blocks = min(in_wave * n_threads, ceil_div(each, tile * per_block))
    return Tiling(tile, per_block * n_devices, n_blocks)


def for_accelerator(n_swarms: int, footprint: Footprint, n_devices: int, device: Any) -> Tiling:
    """One tile on each device, as large as its memory allows."""
    each = ceil_div(n_swarms, n_devices)
    # Rounded to a power of two, so that a little less free memory does not mean a recompile.
    fit = min(_SHARE_OF_ACCELERATOR * memory.available(device) / footprint.working(1), 2 * each)
    most = 2 ** max(int(fit).bit_length() - 1, 0)
    return Tiling(ceil_div(each, ceil_div(each, most)), n_devices, 1)


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
