"""The back end for traceable objectives: compiled tiles, on threads or on devices."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxpso._jax.settings import Settings
from jaxpso._placement import memory, tiling
from jaxpso._placement.devices import Placement
from jaxpso._placement.tiling import Tiling
from jaxpso._run import rounds
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.fit_programs import any_footprint, fit_programs_for
from jaxpso._run.loop import Job, Run
from jaxpso._run.programs import Signature, leaves_for, programs_for
from jaxpso._run.tiles import Batch, Pace, Tile

# Sorting a few swarms by their kind of move takes longer than the moves that it spares.
_LEAST_TO_SORT = 16
_LEAST_TILES_TO_SORT = 6  # each kind of move leaves one tile partly empty


class CompiledBackEnd:
    def __init__(
        self, job: AnyJob, batch: Batch, placement: Placement, wave_bytes: int, cut: Tiling | None
    ) -> None:
        self.signature, leaves = Signature.of(job)
        self.job = job
        self.batch = batch
        self.settings = Settings.current()
        self.footprint = footprint = any_footprint(self.signature)
        n_swarms = batch.n_together(job.setup.cooperates)
        device = placement.devices[0]
        if isinstance(job, FitJob) and placement.splits_particles:  # a fit has none to share out
            placement = Placement(placement.devices[:1])
        self.needs_regrouping = isinstance(job, Job)  # fits leave the batch within their program
        self.sorts_by_program = (
            isinstance(job, Job)
            and rounds.sorts_by_program(job)
            and ((placement.on_cpu and n_swarms >= _LEAST_TO_SORT) or n_swarms == 1)
        )
        self.n_threads = tiling.n_cores() if placement.on_cpu and len(placement.devices) == 1 else 1
        self.tiling = cut or self._tiling(n_swarms, placement, wave_bytes)
        if placement.on_cpu and job.objective.traits.uses_lapack:  # see `Objective.exclusive`
            placement = Placement(placement.devices[:1])
            self.n_threads = 1

        tile, n_tiles = self.tiling
        at_once = tile * min(self.n_threads, n_tiles) // placement.n_shares
        memory.require(footprint.held(at_once), "for the swarms that run at once", device)
        held = self.tiling.wave * footprint.state + footprint.results(len(batch.swarms))
        memory.require(held, "for its results")

        self.placement = placement
        self.programs = (programs_for if isinstance(job, Job) else fit_programs_for)(
            self.signature, placement, tile, n_tiles > 1, self.settings.x64
        )
        # A while loop or a callback may take any time with other data.
        self.pace = Pace() if any(job.objective.traits) else self.programs.pace
        shared = self.programs.shared
        self.leaves = [
            leaf if _stays_on_host(leaf) else jax.device_put(leaf, shared) for leaf in leaves
        ]
        self.pool: ThreadPoolExecutor | None = None

    def _tiling(self, n_swarms: int, placement: Placement, wave_bytes: int) -> Tiling:
        footprint = self.footprint
        n_shares = placement.n_shares
        if not placement.on_cpu:
            return tiling.for_accelerator(n_swarms, footprint, n_shares, placement.devices[0])
        if isinstance(self.job, FitJob):
            return tiling.for_fits(n_swarms, footprint, self.n_threads, n_shares, wave_bytes)
        most = max(n_swarms // _LEAST_TILES_TO_SORT, 8) if self.sorts_by_program else n_swarms
        return tiling.for_cpu(n_swarms, footprint, self.n_threads, n_shares, wave_bytes, most)

    def start(self, rows: np.ndarray) -> Run:
        problems, indices = self.batch.padded(rows, self.tiling.tile)
        return self.programs.start(self._leaves(problems), indices)

    def place(self, run: Run) -> Run:
        if len(self.placement.devices) == 1 and self.placement.on_cpu and run.frames is None:
            return run  # a program takes NumPy arrays sooner than `device_put` does
        return jax.device_put(run, self.programs.own, may_alias=False)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        interrupts: list[Any] = []

        def advance_tile(index: int) -> None:
            rows, step, run, program, _ = tiles[index]
            # The first tile always runs, so that there is a result.
            if step >= stop or (index and (interrupts or time.monotonic() > deadline)):
                return
            problems, indices = self.batch.padded(rows, self.tiling.tile)
            with self.settings.applied():
                leaves = self._leaves(problems)
                span = np.array([step, stop], np.int32)
                run = run or self.programs.start(leaves, indices)
                run = self.programs.advance(program)(leaves, run, span)
                steps = np.asarray(run.counters.steps)
                status = np.asarray(run.counters.status)
            reached = int(steps[status == 0].min(initial=stop))  # a lone swarm may hand over sooner
            tiles[index] = Tile(rows, reached, run, program)

        self._prepare(tiles[:count])
        with self.job.objective.exclusive(), _ctrl_c_put_off(interrupts):
            if min(self.n_threads, count) == 1:
                for index in range(count):
                    advance_tile(index)
                return
            self.pool = self.pool or ThreadPoolExecutor(self.n_threads, thread_name_prefix="jaxpso")
            running = [self.pool.submit(advance_tile, index) for index in range(count)]
            wait(running)
            for future in running:
                future.result()

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)

    def _prepare(self, tiles: list[Tile]) -> None:
        """A run that spends its whole budget will need every program, so all are begun at once."""
        wanted = {tile.program for tile in tiles}
        is_whole = self.sorts_by_program and not self.job.stopping.is_on
        n_move_kinds = self.job.setup.method.n_move_kinds if isinstance(self.job, Job) else 0
        for program in [*wanted, *range(n_move_kinds * is_whole)]:
            self.programs.prepare(program)
        for program in wanted:
            self.programs.advance(program)

    def _leaves(self, problems: np.ndarray) -> list[Any]:
        leaves = leaves_for(self.signature, self.leaves, problems)
        pairs = zip(leaves, self.signature.axes, strict=True)
        return [
            jax.device_put(leaf, self.programs.own)
            if axis == 0 and isinstance(leaf, jax.Array)
            else leaf
            for leaf, axis in pairs
        ]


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


def _stays_on_host(leaf: Any) -> bool:
    """Small values are cheaper to pass with each call, and an `Each` is passed piece by piece."""
    return not isinstance(leaf, jax.Array) and getattr(leaf, "nbytes", 0) <= 4096
