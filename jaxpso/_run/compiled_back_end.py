"""The back end for traceable objectives: compiled tiles, on threads or on devices."""

import contextlib
import itertools
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxpso._flat.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._placement import memory, tiling
from jaxpso._placement.devices import Placement
from jaxpso._placement.tiling import Tiling
from jaxpso._run import move_kinds
from jaxpso._run.executables import Target, executables_for
from jaxpso._run.fit_executables import fit_executables_for
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.footprints import footprint_of
from jaxpso._run.loop import STEPS_BETWEEN_TESTS, Job, Run
from jaxpso._run.signature import Signature, leaves_for
from jaxpso._run.tiles import Batch, Pace, Tile

_MOST_BYTES_ON_HOST = 4096  # for less, passing it to every call is faster than `device_put`


class CompiledBackEnd:
    def __init__(
        self, job: AnyJob, batch: Batch, placement: Placement, wave_bytes: int, cut: Tiling | None
    ) -> None:
        """`cut` is the tiling of a checkpoint, which a resumed run keeps."""
        self.job = job
        self.batch = batch
        self.settings = Settings.current()
        self.signature, leaves = Signature.of(job)
        self.footprint = footprint_of(self.signature)
        self.traits = job.objective.traits
        self.separates_kinds = isinstance(job, Job) and move_kinds.run_separately(job)

        if isinstance(job, FitJob) and placement.splits_particles:  # a fit has no particles
            placement = Placement(placement.devices[:1])
        self.n_threads = tiling.n_cores() if placement.on_cpu and len(placement.devices) == 1 else 1
        self.tiling = cut or self._tiling(placement, wave_bytes)
        if placement.on_cpu and self.traits.uses_lapack:  # see `Objective.exclusive`
            placement = Placement(placement.devices[:1])
            self.n_threads = 1
        self.placement = placement
        self._require_memory()

        # Fits that have ended leave the batch within their program.
        may_differ = isinstance(job, Job) and (job.stopping.is_on or self.separates_kinds)
        self.regroups = may_differ and self.tiling.n_tiles > self.n_threads
        target = Target(
            placement, self.tiling.tile, self.tiling.n_tiles > 1, self._stride(), self.settings.x64
        )
        cached = executables_for if isinstance(job, Job) else fit_executables_for
        self.executables = cached(self.signature, target)
        # A while loop or a callback may take any time with other data.
        self.pace = Pace() if any(self.traits) else self.executables.pace
        self.leaves = self._placed(leaves)
        self.pool: ThreadPoolExecutor | None = None

    def start(self, rows: np.ndarray) -> Run:
        members = self.batch.padded(rows, self.tiling.tile)
        return self.executables.start(self._leaves(members.problems), members.indices)

    def place(self, run: Run) -> Run:
        if len(self.placement.devices) == 1 and self.placement.on_cpu:
            return run  # `device_put` takes longer than a round of cooperating swarms
        return jax.device_put(run, self.executables.by_swarm, may_alias=False)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        interrupted = threading.Event()

        def advance_tile(index: int) -> None:
            # The first tile always runs, so that there is a result.
            is_cancelled = index > 0 and (interrupted.is_set() or time.monotonic() > deadline)
            if tiles[index].step < stop and not is_cancelled:
                tiles[index] = self._advanced(tiles[index], stop)

        def in_thread(index: int) -> None:
            with self.settings.applied():
                advance_tile(index)

        self._compile_ahead()
        with self.job.objective.exclusive(), _deferring_ctrl_c(interrupted):
            if min(self.n_threads, count) == 1:
                for index in range(count):
                    advance_tile(index)
                return
            self.pool = self.pool or ThreadPoolExecutor(self.n_threads, thread_name_prefix="jaxpso")
            running = [self.pool.submit(in_thread, index) for index in range(count)]
            wait(running)
            for future in running:
                future.result()

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)

    def _advanced(self, tile: Tile, stop: int) -> Tile:
        members = self.batch.padded(tile.rows, self.tiling.tile)
        leaves = self._leaves(members.problems)
        run = tile.run or self.executables.start(leaves, members.indices)
        if self.separates_kinds:
            run = self._advanced_by_kind(leaves, run, stop)
        else:
            run = self.executables.advance(None, leaves, run, np.array([tile.step, stop], np.int32))
        np.asarray(run.counters.status)  # waits, so that an error is raised before it is kept
        return Tile(tile.rows, stop, run)

    def _advanced_by_kind(self, leaves: list[Any], run: Run, stop: int) -> Run:
        """The loop of `move_kinds`, on the host. A kind is compiled only when it is first due.

        The swarms in the earliest stage run until one of them leaves it. The others then catch up,
        so that it can join them. That takes far fewer calls than one for each kind in each round.
        """
        assert isinstance(self.job, Job)
        round_length = int(self.job.setup.round_length)
        while True:
            is_running = np.asarray(run.counters.status) == Status.RUNNING
            steps = np.asarray(run.counters.steps)
            first = int(steps[is_running].min(initial=stop))
            if first >= stop:
                return run
            until = int(steps[is_running & (steps > first)].min(initial=stop))
            if first % round_length:  # an accelerator's scans must begin with a round
                until = min(until, ceil_div(first, round_length) * round_length)
            behind = np.flatnonzero(is_running & (steps == first))
            stages = np.asarray(self.job.setup.method.stage(run.state.swarm.memory))
            kind = int(move_kinds.kind_of(self.job, run)[behind[stages[behind].argmin()]])
            run = self.executables.advance(kind, leaves, run, np.array([first, until], np.int32))

    def _compile_ahead(self) -> None:
        """A run without a stopping rule will need every kind of move, so all are begun at once."""
        kinds: Any = [None]
        if isinstance(self.job, Job) and self.separates_kinds:
            kinds = [0] if self.job.stopping.is_on else range(self.job.setup.method.n_move_kinds)
        first, *_ = [self.executables.prepare(kind) for kind in kinds]
        first.result()  # here, Ctrl-C is not deferred

    def _stride(self) -> int:
        if self.placement.on_cpu or not isinstance(self.job, Job):
            return 1
        # A swarm changes its kind of move only between rounds, so a scan must end there.
        return int(self.job.setup.round_length) if self.separates_kinds else STEPS_BETWEEN_TESTS

    def _tiling(self, placement: Placement, wave_bytes: int) -> Tiling:
        n_swarms = self.batch.n_together(self.job.setup.cooperates)
        if not placement.on_cpu:
            device = placement.devices[0]
            return tiling.for_accelerator(n_swarms, self.footprint, placement.n_shares, device)
        return tiling.for_cpu(
            n_swarms,
            self.footprint,
            n_threads=self.n_threads,
            n_devices=placement.n_shares,
            wave_bytes=wave_bytes,
            in_cache=isinstance(self.job, Job),  # the program of fits cuts its tile into blocks
        )

    def _require_memory(self) -> None:
        footprint = self.footprint
        n_running = self.tiling.tile * min(self.n_threads, self.tiling.n_tiles)
        on_a_device = footprint.held(n_running // self.placement.n_shares)
        memory.require(on_a_device, "for the swarms that run at once", self.placement.devices[0])
        on_host = self.tiling.wave * footprint.state + footprint.results(len(self.batch.swarms))
        memory.require(on_host, "for its results")

    def _placed(self, leaves: list[Any]) -> list[Any]:
        """Moves the large leaves that all tiles share to the devices."""
        moves = [
            isinstance(leaf, jax.Array) or getattr(leaf, "nbytes", 0) > _MOST_BYTES_ON_HOST
            for leaf in leaves
        ]
        if not any(moves):
            return leaves
        chosen = list(itertools.compress(leaves, moves))
        moved = iter(jax.device_put(chosen, self.executables.replicated))
        return [next(moved) if move else leaf for leaf, move in zip(leaves, moves, strict=True)]

    def _leaves(self, problems: np.ndarray) -> list[Any]:
        leaves = leaves_for(self.signature, self.leaves, problems)
        return [
            jax.device_put(leaf, self.executables.by_swarm)
            if axis == 0 and isinstance(leaf, jax.Array)
            else leaf
            for leaf, axis in zip(leaves, self.signature.axes, strict=True)
        ]


@contextlib.contextmanager
def _deferring_ctrl_c(interrupted: threading.Event) -> Iterator[None]:
    """Raises `KeyboardInterrupt` only at the end. A running tile has no state to save."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second one is not deferred

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
