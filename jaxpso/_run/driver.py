"""Drives a back end in stretches short enough to watch, stop and save between them.

Where a stretch ends changes no number: a swarm's draws depend on its step, not on the stretch.
"""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxpso._base.trees import ceil_div
from jaxpso._core.setup import step_size
from jaxpso._parts.stopping import Status
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import Tiling, n_cores
from jaxpso._run.compiled_back_end import Compiled
from jaxpso._run.host_back_end import PythonLoop
from jaxpso._run.loop import Job, Outcome
from jaxpso._run.progress import Bar
from jaxpso._run.tiles import BackEnd, Tile, unstarted

_STRETCH_SECONDS = 0.3
_MOST_GROWTH = 256  # from one stretch to the next, since the clock is coarse for a short one
_WAVE_BYTES_PER_CORE = 8 * MIB
# A run that may be cut short or continued holds more swarms at once.
_WATCHED_WAVE_BYTES = 256 * MIB


class Saver(Protocol):
    """What the driver needs of a checkpoint."""

    tiling: Tiling | None

    def restore_outcome(self, outcome: Outcome) -> None: ...
    def restore_tile(self, swarms: range, rows: slice, back_end: BackEnd) -> Tile: ...
    def is_due(self) -> bool: ...
    def save(self, outcome: Outcome, tiles: list[Tile], first_row: int, tiling: Tiling) -> None: ...


class HostOptions(NamedTuple):
    """Where a direct call runs, and who looks on. Nothing here changes which numbers it draws."""

    placement: Placement
    callback: Callable[[Any], Any] | None = None
    callback_every: int = 1
    deadline: float = math.inf  # by `time.monotonic`
    progress: bool = False
    checkpoint: Any = None  # a folder


class Driver:
    """Swarms that are cut short get the reason as their status; an exception gets the result."""

    def __init__(
        self,
        job: Job,
        swarms: range,
        options: HostOptions,
        report: Callable[[Outcome], Any],
        saver: Saver | None = None,
        sign: int = 1,
    ) -> None:
        self.swarms, self.options, self.report, self.saver = swarms, options, report, saver
        self.n_steps = int(job.setup.n_iter) + 1
        self.bar = (
            Bar(len(swarms), self.n_steps, step_size(job.setup.method), sign)
            if options.progress
            else None
        )
        watched = options.callback or saver or options.deadline < math.inf
        wave_bytes = _WATCHED_WAVE_BYTES if watched else _WAVE_BYTES_PER_CORE * n_cores()
        cut = None if saver is None else saver.tiling
        self.back_end: BackEnd = (
            Compiled(job, len(swarms), options.placement, wave_bytes, cut)
            if job.objective.hosted is None
            else PythonLoop(job, len(swarms), wave_bytes, cut)
        )
        self.outcome = unstarted(self.back_end.footprint.shapes, len(swarms))
        self.tiles: list[Tile] = []  # the present wave
        self.length = 1 if options.deadline < math.inf else 2  # of the next stretch
        self.is_watched, self.knows_pace = bool(watched or self.bar), False

    def run(self) -> Outcome:
        if self.saver is not None:
            self.saver.restore_outcome(self.outcome)
        try:
            with contextlib.closing(self.bar) if self.bar else contextlib.nullcontext():
                reason = self._run_waves()
        except KeyboardInterrupt:
            outcome = self._ended(Status.INTERRUPTED)
            if not outcome.steps.any():
                raise  # nothing has been evaluated, so nothing is lost
            return outcome
        except BaseException as error:
            vars(error)["jaxpso_result"] = self.report(self._ended(Status.ERROR))
            raise
        return self._ended(reason)

    def _run_waves(self) -> Status:
        options, (tile, _), wave = self.options, self.back_end.tiling, self.back_end.tiling.wave
        for first in range(0, len(self.swarms), wave):
            rows = slice(first, min(first + wave, len(self.swarms)))
            if self._has_ended(rows):
                continue
            if self.tiles and time.monotonic() > options.deadline:
                return Status.MAX_TIME
            self.tiles = [self._tile(slice(at, at + tile)) for at in range(first, rows.stop, tile)]
            while not self._has_ended(rows):
                step = self._stretch()
                ended = self._has_ended(rows)
                is_due = ended or (step > 1 and (step - 1) % options.callback_every == 0)
                if self.bar is not None:
                    self.bar.show(self.outcome)
                if self.saver is not None and self.saver.is_due():
                    self._save()
                if options.callback is not None and is_due and self._is_asked_to_stop():
                    return Status.CALLBACK
                if not ended and time.monotonic() > options.deadline:
                    return Status.MAX_TIME
            if self.outcome.frames is not None:
                self._collect()
        return Status.RUNNING

    def _tile(self, rows: slice) -> Tile:
        swarms = self.swarms[rows]
        return (
            Tile(swarms)
            if self.saver is None
            else self.saver.restore_tile(swarms, rows, self.back_end)
        )

    def _has_ended(self, rows: slice) -> bool:
        return not self._unfinished(rows).any()

    def _unfinished(self, rows: slice = slice(None)) -> np.ndarray:
        return (self.outcome.status[rows] == Status.RUNNING) & (
            self.outcome.steps[rows] < self.n_steps
        )

    def _stretch(self) -> int:
        """Runs for about `_STRETCH_SECONDS`, at the pace that the last one showed in this call.

        If nobody looks on, only Ctrl-C waits, and that for one tile. Then each tile may take so
        long, and the first alone is enough to find the pace.
        """
        options, began = self.options, time.monotonic()
        first = min(tile.step for tile in self.tiles)
        stop = min(first + self.length, self.n_steps)
        if options.callback is not None:
            iteration, every = max(first - 1, 0), options.callback_every
            stop = min(stop, 1 + (iteration // every + 1) * every)
        count = len(self.tiles) if self.is_watched or self.knows_pace else 1
        self.back_end.advance(self.tiles, count, stop, options.deadline)
        self._collect(with_history=False)
        now, self.knows_pace = time.monotonic(), True
        took = max(now - began, 1e-9) / (1 if self.is_watched else ceil_div(count, n_cores()))
        seconds = min(_STRETCH_SECONDS, options.deadline - now)
        self.length = max(1, int((stop - first) * min(seconds / took, _MOST_GROWTH)))
        return min(tile.step for tile in self.tiles)

    def _collect(self, with_history: bool = True, cut_short: bool = False) -> None:
        """Copies what the present wave has found into `outcome`."""
        for swarms, _, run, partial in self.tiles:
            if run is None or getattr(run.counters.steps, "is_deleted", bool)():
                continue
            own, first = (cut_short and partial) or run.outcome(), swarms.start - self.swarms.start
            kept = self.outcome
            if not with_history:
                own, kept = own._replace(frames=None), kept._replace(frames=None)
            for rows, found in zip(jax.tree.leaves(kept), jax.tree.leaves(own), strict=True):
                rows[first : first + len(swarms)] = np.asarray(found)[: len(swarms)]

    def _save(self) -> None:
        if self.saver is not None and self.tiles:
            self._collect()
            first_row = self.tiles[0].swarms.start - self.swarms.start
            self.saver.save(self.outcome, self.tiles, first_row, self.back_end.tiling)

    def _is_asked_to_stop(self) -> bool:
        assert self.options.callback is not None
        self._collect()
        so_far = self.report(jax.tree.map(np.copy, self.outcome))
        try:
            return bool(self.options.callback(so_far))
        except StopIteration:
            return True

    def _ended(self, reason: Status) -> Outcome:
        self._save()
        if reason == Status.RUNNING:
            return self.outcome
        self._collect()
        unfinished = self._unfinished()
        self._collect(cut_short=True)
        unfinished |= reason == Status.ERROR and not unfinished.any()
        return self.outcome._replace(
            status=np.where(unfinished, np.int32(reason), self.outcome.status)
        )
