"""The runner for functions that JAX can trace: compiled tiles, on threads or on devices.

On one CPU device, a pool of threads advances the tiles of a wave side by side. On an accelerator or
on several devices, the tiles run one after another, and the devices share each.
"""

import contextlib
import functools
import itertools
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxpso._engine.engine import CompileTarget, Engine, TileState, footprint_of
from jaxpso._engine.signature import Signature, leaves_for
from jaxpso._engine.tiles import Share, Tile
from jaxpso._jax.settings import Settings
from jaxpso._placement import memory, tiling
from jaxpso._placement.devices import Placement
from jaxpso._placement.tiling import Tiling
from jaxpso._run import regrouping
from jaxpso._run.executables import begin_start, executables_for
from jaxpso._run.runner import Pace, Regrouper

# For a leaf up to this size, passing it to every call is faster than `device_put`.
_MOST_BYTES_ON_HOST = 4096


class CompiledRunner:
    """The `Runner` that the driver uses when no function is plain Python.

    `Runner` says what each of its public methods does.
    """

    needs_new_plan = False

    def __init__(
        self,
        engine: Engine,
        share: Share,
        placement: Placement,
        wave_bytes: int,
        saved_tiling: Tiling | None,
    ) -> None:
        """Chooses the tiling, and raises `MemoryError` if the run cannot fit.

        `wave_bytes` limits the states of a wave on a CPU. `saved_tiling` is that of a checkpoint,
        which a resumed run keeps.
        """
        self.engine = engine
        self.share = share
        self.settings = Settings.current()
        self.signature, leaves = Signature.of(engine)
        self.footprint = footprint_of(self.signature)
        self.tuning = engine.tuning(placement)
        traits = engine.objective.traits

        if placement.splits_particles and not self.tuning.splits_points:
            placement = Placement(placement.devices[:1])
        has_threads = placement.on_cpu and len(placement.devices) == 1
        self.n_threads = tiling.n_cores() if has_threads else 1
        self.tiling = saved_tiling or self._tiling(placement, wave_bytes)
        # Several batched LAPACK calls at once would deadlock; see `Objective.exclusive`.
        if placement.on_cpu and traits.uses_lapack:
            placement = Placement(placement.devices[:1])
            self.n_threads = 1
        self.placement = placement
        self._require_memory()
        self.leaves = self._placed(leaves)
        self.pace = Pace()
        self.regrouper: Regrouper | None = None
        self.pool: ThreadPoolExecutor | None = None

    def prepare(self) -> None:
        """Compiles the programs, and halves the tiles until they fit the memory.

        Only the compiled program shows how much memory a step takes.
        """
        device = self.placement.devices[0]
        self._compile()
        while not memory.fits(self._bytes_on_a_device(), device):
            if self.tiling.tile <= self.placement.n_shares:
                memory.require(self._bytes_on_a_device(), "for one iteration", device)
            self.tiling = self.tiling.halved(self.placement.n_shares)
            self._compile()

    def start(self, rows: np.ndarray) -> TileState:
        members = self.share.padded(rows, self.tiling.tile)
        return self._started(self._leaves(members.problems), members.indices)

    def place(self, state: TileState) -> TileState:
        if len(self.placement.devices) == 1 and self.placement.on_cpu:
            return state  # `device_put` takes longer than a round of cooperating swarms.
        return jax.device_put(state, self.placement.sharding(of_swarms=True), may_alias=False)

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

        with self.engine.objective.exclusive(), _deferring_ctrl_c(interrupted):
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

    def _compile(self) -> None:
        """Gets the programs for the present tiling, and chooses how tiles are regrouped."""
        tuning = self.tuning
        size, n_tiles = self.tiling
        target = CompileTarget(self.placement, tuning, size, n_tiles > 1, self.settings.x64)
        bare, self.start_leaves = self.signature.of_part(Engine.without_objective)
        if not self.engine.starts_in_numpy:
            self.starting = begin_start(bare, target)
        self.programs = executables_for(self.signature, target)
        # The pace is kept with the programs for the next call, unless the objective has traits such
        # as a while loop or a callback: those may take any time with other data.
        self.pace = Pace() if any(self.engine.objective.traits) else self.programs.pace

        if not (tuning.regroups and n_tiles > self.n_threads):
            self.regrouper = None
        elif self.placement.on_cpu:
            self.regrouper = self._regrouped_in_numpy
        else:
            take = regrouping.begin_take(bare, target).result()
            self.regrouper = functools.partial(regrouping.on_device, take, size)

    def _regrouped_in_numpy(
        self, states: list[object], groups: list[np.ndarray]
    ) -> list[TileState]:
        return list(map(self.place, regrouping.in_numpy(self.engine, states, groups)))

    def _bytes_on_a_device(self) -> int:
        return self.footprint.held(self._n_at_once_on_a_device()) + self.programs.working_bytes

    def _n_at_once_on_a_device(self) -> int:
        """Returns the number of searches whose states one device holds at the same time."""
        size, n_tiles = self.tiling
        n_held = min(self.n_threads, n_tiles) if self.placement.on_cpu else n_tiles
        return size * n_held // self.placement.n_shares

    def _started(self, leaves: Sequence[object], indices: np.ndarray) -> TileState:
        if self.engine.starts_in_numpy:
            return self.engine.start(indices)
        return self.starting.result()([leaves[place] for place in self.start_leaves], indices)

    def _advanced(self, tile: Tile, stop: int) -> Tile:
        """Returns the tile at step `stop`. One that has no state is started first."""
        members = self.share.padded(tile.rows, self.tiling.tile)
        leaves = self._leaves(members.problems)
        state = tile.state or self._started(leaves, members.indices)
        step = tile.step
        while call := self.engine.next_call(state, step, stop, self.tuning):
            state = self.programs.advance(leaves, state, call)
            step = call.stop
        # This waits for the device, so that an error is raised before the state is kept.
        np.asarray(self.engine.summary(state).status)
        return Tile(tile.rows, stop, state)

    def _tiling(self, placement: Placement, wave_bytes: int) -> Tiling:
        n_swarms = self.share.n_together(self.engine.cooperates)
        if not placement.on_cpu:
            return tiling.for_accelerator(n_swarms, self.footprint, placement, self.tuning.regroups)
        return tiling.for_cpu(
            n_swarms,
            self.footprint,
            n_threads=self.n_threads,
            n_devices=placement.n_shares,
            wave_bytes=wave_bytes,
            in_cache=self.tuning.in_cache,
        )

    def _require_memory(self) -> None:
        """Raises unless the states fit on a device, and a wave and all results fit on the host."""
        footprint = self.footprint
        on_a_device = footprint.held(self._n_at_once_on_a_device())
        memory.require(on_a_device, "for the swarms that run at once", self.placement.devices[0])
        on_host = self.tiling.wave * footprint.state + footprint.results(len(self.share.swarms))
        memory.require(on_host, "for its results")

    def _placed(self, leaves: list[object]) -> list[object]:
        """Moves the JAX arrays and the large leaves that all tiles share to the devices."""
        moves = [
            isinstance(leaf, jax.Array) or getattr(leaf, "nbytes", 0) > _MOST_BYTES_ON_HOST
            for leaf in leaves
        ]
        if not any(moves):
            return leaves
        chosen = list(itertools.compress(leaves, moves))
        moved = iter(jax.device_put(chosen, self.placement.sharding(of_swarms=False)))
        return [next(moved) if move else leaf for leaf, move in zip(leaves, moves, strict=True)]

    def _leaves(self, problems: np.ndarray) -> list[object]:
        """Returns the engine's leaves for a tile whose searches work on `problems`."""
        leaves = leaves_for(self.signature, self.leaves, problems)
        return [
            jax.device_put(leaf, self.placement.sharding(of_swarms=True))
            if axis == 0 and isinstance(leaf, jax.Array)
            else leaf
            for leaf, axis in zip(leaves, self.signature.axes, strict=True)
        ]


@contextlib.contextmanager
def _deferring_ctrl_c(interrupted: threading.Event) -> Iterator[None]:
    """Defers Ctrl-C to the end of the block, and sets `interrupted` in the meantime.

    A tile in the middle of a call has no state that could be saved. Nothing is deferred outside the
    main thread, or if the user has a signal handler of their own.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A second one is not deferred.

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
