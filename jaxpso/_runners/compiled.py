"""The back end for traceable objectives: compiled blocks, on threads or on devices."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpso._base.trees import PyTree
from jaxpso._runners import memory, tiling
from jaxpso._runners.engine import Block, Engine
from jaxpso._runners.loop import Job, Run
from jaxpso._runners.placement import Placement
from jaxpso._runners.programs import Signature, footprint_of, programs_for
from jaxpso._runners.tiling import Tiling


class Compiled(Engine):
    def __init__(
        self, job: Job, n_swarms: int, placement: Placement, wave_bytes: int, cut: Tiling | None
    ) -> None:
        signature, leaves = Signature.of(job)
        self.footprint, self.placement = footprint_of(signature), placement
        self.n_threads = tiling.n_cores() if placement.on_cpu and len(placement.devices) == 1 else 1
        self.tiling = cut or self._cut(n_swarms, wave_bytes)

        footprint, (block, n_blocks) = self.footprint, self.tiling
        at_once = block * min(self.n_threads, n_blocks) // placement.n_shares
        purpose = "for the swarms that run at once"
        memory.require(footprint.working(at_once), purpose, placement.devices[0])
        held = self.tiling.wave * footprint.state + footprint.results(n_swarms)
        memory.require(held, "for its results")

        self.programs = programs_for(signature, placement, block, n_blocks > 1)
        self.pace = self.programs.pace
        shared = placement.sharding(of_swarms=False)
        self.leaves = [
            leaf if _is_small_and_on_host(leaf) else jax.device_put(leaf, shared) for leaf in leaves
        ]

    def _cut(self, n_swarms: int, wave_bytes: int) -> Tiling:
        footprint, n_shares = self.footprint, self.placement.n_shares
        if self.placement.on_cpu:
            return tiling.for_cpu(n_swarms, footprint, self.n_threads, n_shares, wave_bytes)
        return tiling.for_accelerator(n_swarms, footprint, n_shares, self.placement.devices[0])

    def place(self, run: PyTree) -> Run:
        return jax.device_put(run, self.placement.sharding(of_swarms=True))

    def advance(self, stop: int, deadline: float) -> None:
        blocks, programs, wide = self.blocks, self.programs, jax.config.read("jax_enable_x64")

        def advance_block(index: int) -> None:
            swarms, sweep, run = blocks[index]
            # The first block always runs, so that there is a result.
            if sweep >= stop or (index and time.monotonic() > deadline):
                return
            with jax.enable_x64(wide):  # the setting is local to each thread
                run = run or programs.start(self.leaves, _span(swarms.start, swarms.stop))
                run = programs.advance(self.leaves, run, _span(sweep, stop))
            run.tally.sweeps.block_until_ready()
            blocks[index] = Block(swarms, stop, run)

        if min(self.n_threads, len(blocks)) == 1 or not programs.runs_in_threads:
            for index in range(len(blocks)):
                advance_block(index)
            return
        pool = ThreadPoolExecutor(self.n_threads, thread_name_prefix="jaxpso")
        try:
            list(pool.map(advance_block, range(len(blocks))))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _span(first: int, stop: int) -> np.ndarray:
    return np.array([first, stop], np.int32)


def _is_small_and_on_host(leaf: Any) -> bool:
    """Such values are cheaper to pass with each call than to place beforehand."""
    return not isinstance(leaf, jax.Array) and getattr(leaf, "nbytes", 0) <= 4096
