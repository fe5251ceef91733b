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


class PythonRunner:
    """A wave is one tile."""

    regrouper = None

    def __init__(
        self, engine: Engine, host: Host, share: Share, wave_bytes: int, cut: Tiling | None
    ) -> None:
        """`cut` is the tiling of a checkpoint, which a resumed run keeps."""
        self.engine = engine
        self.host = host
        self.share = share
        self.pace = Pace()
        self.needs_new_plan = False
        signature, _ = Signature.of(engine)
        self.footprint = footprint_of(signature)
        self.tiling = cut or self._tiling(wave_bytes)
        needed = self.footprint.held(self.tiling.tile) + self.footprint.results(len(share.swarms))
        memory.require(needed, "for its swarms and its results")

        self.scheduler = Scheduler(host, self._tell)
        self.ask_tell: AskTell
        self.last_state: TileState = None  # that the ask_tell gave

    def prepare(self) -> None:
        """A ask_tell compiles what it needs."""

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
        batch = self.ask_tell.ask(None)
        try:
            self.host.evaluate(batch, deadline)
        except BaseException as error:
            if not self._finds_other_shapes(batch):
                self.unfinished = batch
                raise
            self.host.deferred_error = error  # until the new engine has the calls before it
        else:
            self._tell(batch)

    def _wait_for_a_point(self, n_at_once: int, deadline: float) -> None:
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
        self.needs_new_plan = self.host.has_other_shapes(self.engine.objective.columns, batch)
        return self.needs_new_plan

    def _tiling(self, wave_bytes: int) -> Tiling:
        """As few waves as `wave_bytes` allows. The log can be replayed only to all searches."""
        engine = self.engine
        n_rows = self.share.n_together(engine.cooperates)
        table_bytes = 8 * engine.setup.step_size * engine.objective.widest
        most = n_rows if engine.is_replayed else wave_bytes // (self.footprint.state + table_bytes)
        return Tiling(tile=ceil_div(n_rows, ceil_div(n_rows, max(most, 1))), n_tiles=1)
