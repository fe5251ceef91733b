"""The back end for traceable objectives: compiled tiles, on threads or on devices."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpso._placement import memory, tiling
from jaxpso._placement.devices import Placement
from jaxpso._placement.tiling import Tiling
from jaxpso._run.loop import Job, Run
from jaxpso._run.programs import Signature, footprint_of, programs_for
from jaxpso._run.tiles import Tile


class Compiled:
    def __init__(
        self, job: Job, n_swarms: int, placement: Placement, wave_bytes: int, cut: Tiling | None
    ) -> None:
        signature, leaves = Signature.of(job)
        self.objective, self.footprint = job.objective, footprint_of(signature)
        footprint, device = self.footprint, placement.devices[0]
        self.n_threads = tiling.n_cores() if placement.on_cpu and len(placement.devices) == 1 else 1
        if cut is None and placement.on_cpu:
            cut = tiling.for_cpu(
                n_swarms, footprint, self.n_threads, placement.n_shares, wave_bytes
            )
        self.tiling = cut or tiling.for_accelerator(n_swarms, footprint, placement.n_shares, device)
        if placement.on_cpu and job.objective.uses_lapack:  # see `Objective.exclusive`
            placement, self.n_threads = Placement(placement.devices[:1]), 1

        tile, n_tiles = self.tiling
        at_once = tile * min(self.n_threads, n_tiles) // placement.n_shares
        memory.require(footprint.held(at_once), "for the swarms that run at once", device)
        held = self.tiling.wave * footprint.state + footprint.results(n_swarms)
        memory.require(held, "for its results")

        self.placement, self.programs = (
            placement,
            programs_for(signature, placement, tile, n_tiles > 1),
        )
        shared = placement.sharding(of_swarms=False)
        self.leaves = [
            leaf if _is_small_and_on_host(leaf) else jax.device_put(leaf, shared) for leaf in leaves
        ]

    def start(self, swarms: range) -> Run:
        return self.programs.start(self.leaves, _span(swarms.start, swarms.stop))

    def place(self, run: Run) -> Run:
        return jax.device_put(run, self.placement.sharding(of_swarms=True), may_alias=False)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        wide, interrupts = jax.config.read("jax_enable_x64"), []  # type: ignore[var-annotated]

        def advance_tile(index: int) -> None:
            swarms, step, run, _ = tiles[index]
            # The first tile always runs, so that there is a result.
            if step >= stop or (index and (interrupts or time.monotonic() > deadline)):
                return
            with jax.enable_x64(wide):  # the setting is local to each thread
                run = self.programs.advance(
                    self.leaves, run or self.start(swarms), _span(step, stop)
                )
            run.counters.steps.block_until_ready()
            tiles[index] = Tile(swarms, stop, run)

        with self.objective.exclusive(), _ctrl_c_put_off(interrupts):
            if min(self.n_threads, count) == 1:
                for index in range(count):
                    advance_tile(index)
                return
            with ThreadPoolExecutor(self.n_threads, thread_name_prefix="jaxpso") as pool:
                list(pool.map(advance_tile, range(count)))


@contextlib.contextmanager
def _ctrl_c_put_off(interrupts: list[Any]) -> Iterator[None]:
    """While a tile runs, its old state is donated and its new one not yet there to be saved."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: Any) -> None:
        interrupts.append(True)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second one is not put off

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupts:
        raise KeyboardInterrupt


def _span(first: int, stop: int) -> np.ndarray:
    return np.array([first, stop], np.int32)


def _is_small_and_on_host(leaf: Any) -> bool:
    """Such values are cheaper to pass with each call than to place beforehand."""
    return not isinstance(leaf, jax.Array) and getattr(leaf, "nbytes", 0) <= 4096
