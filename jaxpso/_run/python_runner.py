"""The runner for plain Python: ask, evaluate, tell.

Calling the functions from here, not through a callback, lets their exceptions pass unchanged.
"""

import time

import numpy as np

from jaxpso._engine.engine import AskTell, Engine, TileState, footprint_of, start_tile
from jaxpso._engine.signature import Signature, TileArguments
from jaxpso._engine.tiles import Share, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.caller import OutOfTimeError
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.scheduler import Scheduler
from jaxpso._jax.integers import ceil_div
from jaxpso._placement import memory
from jaxpso._placement.tiling import Tiling
from jaxpso._run.runner import Pace

_BYTES_OF_A_NUMBER = 8  # What plain Python returns is kept in float64.


class PythonRunner:
    """The `Runner` that the driver uses when Python calls any of the functions.

    A wave is one tile, which the engine's `AskTell` moves on. `Runner` says what each of the public
    methods does.
    """

    regrouper = None

    def __init__(
        self, engine: Engine, host: Host, share: Share, wave_bytes: int, saved_tiling: Tiling | None
    ) -> None:
        """Chooses the tiling, and raises `MemoryError` if the run cannot fit.

        `wave_bytes` limits the memory of a wave. `saved_tiling` is that of a checkpoint, which a
        resumed run keeps.
        """
        self.engine = engine
        self.host = host
        self.share = share
        self.pace = Pace()
        self.needs_new_plan = False
        signature, _ = Signature.of(engine)
        self.footprint = footprint_of(signature)
        self.tiling = saved_tiling or self._tiling(wave_bytes)
        needed = self.footprint.held(self.tiling.tile) + self.footprint.results(len(share.swarms))
        memory.require(needed, "for its swarms and its results")

        self.scheduler = Scheduler(host, self._tell)
        self.ask_tell: AskTell
        # This is the state that `ask_tell` last gave. A tile with any other needs a new `ask_tell`.
        self.last_state: TileState = None

    def prepare(self) -> None:
        """Does nothing, since an `AskTell` compiles what it needs."""

    def start(self, rows: np.ndarray) -> TileState:
        members = self.share.padded(rows, self.tiling.tile)
        if self.engine.starts_in_numpy:
            return self.engine.start(members.indices)
        arguments = TileArguments.of(self.engine.without_objective(), members.problems)
        return arguments.call(start_tile, members.indices)

    def place(self, state: TileState) -> TileState:
        return state

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        (tile,) = tiles
        if tile.state is None:
            tile = tile._replace(state=self.start(tile.rows))
        if tile.state is not self.last_state:
            members = self.share.padded(tile.rows, self.tiling.tile)
            self.ask_tell = self.engine.ask_tell(self.host, members, tile)

        self.unfinished: Batch | None = None
        try:
            while self.ask_tell.goes_on(stop) and not self.needs_new_plan:
                if self.engine.n_at_once is None:
                    self._wait_for_a_batch(deadline)
                else:
                    self._wait_for_a_point(self.engine.n_at_once, deadline)
                if self.ask_tell.may_pause and not self.needs_new_plan:
                    self.host.end_step()
                    if time.monotonic() > deadline:
                        break
        except OutOfTimeError:
            pass
        finally:
            if self.host.repeats:
                self.host.repeats.forget_step()
            tiles[0] = self.ask_tell.tile(stop, self.unfinished)
            self.last_state = tiles[0].state

    def close(self) -> None:
        self.scheduler.cancel()

    def _wait_for_a_batch(self, deadline: float) -> None:
        """Asks for a whole batch, evaluates it, and tells it."""
        batch = self.ask_tell.ask(None)
        try:
            self.host.evaluate(batch, deadline)
        except BaseException as error:
            if not self._finds_other_shapes(batch):
                self.unfinished = batch
                raise
            # The host raises it again once the new engine has been told the calls before it.
            self.host.deferred_error = error
        else:
            self._tell(batch)

    def _wait_for_a_point(self, n_at_once: int, deadline: float) -> None:
        """Gives a point to every free worker, and waits for a call to end."""
        while (room := n_at_once - len(self.scheduler.running)) > 0:
            batch = self.ask_tell.ask(room)
            if not len(batch.rows):
                break
            for point in batch.one_by_one():
                self.scheduler.submit(point)
        self.scheduler.wait(deadline)

    def _tell(self, batch: Batch) -> None:
        if not self._finds_other_shapes(batch):
            self.ask_tell.tell(batch)

    def _finds_other_shapes(self, batch: Batch) -> bool:
        """Returns whether the answers have other shapes than planned, and sets `needs_new_plan`."""
        self.needs_new_plan = self.host.has_other_shapes(self.engine.objective.columns, batch)
        return self.needs_new_plan

    def _tiling(self, wave_bytes: int) -> Tiling:
        """Returns a tiling with as few waves as `wave_bytes` allows.

        An engine that is replayed gets one wave, since the log can be replayed only to all its
        searches together.
        """
        engine = self.engine
        n_rows = self.share.n_together(engine.cooperates)
        table_bytes = _BYTES_OF_A_NUMBER * engine.setup.step_size * engine.objective.widest
        largest_tile = (
            n_rows if engine.is_replayed else wave_bytes // (self.footprint.state + table_bytes)
        )
        return Tiling(tile=ceil_div(n_rows, ceil_div(n_rows, max(largest_tile, 1))), n_tiles=1)
