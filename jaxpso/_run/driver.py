"""Drives a back end in stretches short enough to watch, stop and save between them.

Where a stretch ends changes no number: a swarm's draws depend on its step, not on the stretch.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxpso._core.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._methods.board import Board
from jaxpso._objective.host.table import OtherShapesError
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import Tiling, n_cores
from jaxpso._run.compiled_back_end import CompiledBackEnd
from jaxpso._run.exchange import Exchange
from jaxpso._run.fit_host_back_end import FitHostBackEnd
from jaxpso._run.fit_loop import AnyJob
from jaxpso._run.host_back_end import HostBackEnd
from jaxpso._run.loop import Findings, Job
from jaxpso._run.progress import Bar
from jaxpso._run.scheduled_back_end import ScheduledBackEnd
from jaxpso._run.tiles import BackEnd, Batch, Pace, Tile
from jaxpso._run.wave import Wave, unstarted

_STRETCH_SECONDS = 0.3
_MOST_GROWTH = 256  # from one stretch to the next, since the clock is coarse for a short one
_WAVE_BYTES_PER_CORE = 16 * MIB
# A run that may be cut short or continued, or whose swarms cooperate, holds more of them at once.
_WATCHED_WAVE_BYTES = 256 * MIB
_LEAST_STEPS_BETWEEN_LOOKS = 6  # for swarms that have finished


class Saver(Protocol):
    """What the driver needs of a checkpoint."""

    tiling: Tiling | None

    def restore_findings(self, findings: Findings) -> None: ...
    def restore_tiles(self, rows: slice, back_end: BackEnd) -> list[Tile]: ...
    def restore_board(self, board: Board, problem: int) -> Board: ...
    def is_due(self) -> bool: ...
    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None: ...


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
        job: AnyJob,
        batch: Batch,
        options: HostOptions,
        report: Callable[[Findings], Any],
        saver: Saver | None = None,
        sign: int = 1,
    ) -> None:
        self.job = job
        self.batch = batch
        self.options = options
        self.report = report
        self.saver = saver
        self.sign = sign
        self.n_steps = int(job.setup.n_iter) + 1
        self.round_length = int(job.setup.round_length) if isinstance(job, Job) else self.n_steps
        watched = options.callback or saver or options.deadline < math.inf
        is_wide = watched or job.setup.cooperates
        wave_bytes = _WATCHED_WAVE_BYTES if is_wide else _WAVE_BYTES_PER_CORE * n_cores()
        cut = None if saver is None else saver.tiling
        self.back_end: BackEnd
        if job.objective.host is None:
            self.back_end = CompiledBackEnd(job, batch, options.placement, wave_bytes, cut)
        elif isinstance(job, Job) and job.schedule:
            self.back_end = ScheduledBackEnd(job, batch)
        elif isinstance(job, Job):
            self.back_end = HostBackEnd(job, batch, wave_bytes, cut)
        else:
            self.back_end = FitHostBackEnd(job, batch, wave_bytes, cut)
        self.may_shrink = job.stopping.is_on and self.back_end.needs_regrouping
        shapes = self.back_end.footprint.shapes.findings(job.setup.method)
        self.findings = unstarted(shapes, len(batch.swarms))
        self.wave: Wave | None = None
        self.exchange: Exchange | None = None
        self.is_watched = bool(watched or options.progress)
        self.pace = Pace() if self.is_watched else self.back_end.pace

    def run(self) -> Findings:
        if self.saver is not None:
            self.saver.restore_findings(self.findings)
        reason = None
        try:
            with contextlib.ExitStack() as stack:
                stack.callback(self.back_end.close)
                stack.callback(lambda: self.exchange.leave() if self.exchange else None)
                bar = None
                if self.options.progress:
                    bar = Bar(self.findings, self.n_steps, self.job.setup.step_size, self.sign)
                    stack.callback(bar.close)
                for rows in self._waves():
                    if reason := self._run_wave(rows, bar):
                        break
        except OtherShapesError:
            raise
        except KeyboardInterrupt:
            findings = self._ended(Status.INTERRUPTED)
            if not findings.steps.any():
                raise  # nothing has been evaluated, so nothing is lost
            return findings
        except BaseException as error:
            vars(error)["jaxpso_result"] = self.report(self._ended(Status.ERROR))
            raise
        return self._ended(reason)

    def _waves(self) -> Iterator[slice]:
        n_swarms = len(self.batch.swarms)
        size = self.back_end.tiling.wave
        together = self.batch.n_together(self.job.setup.cooperates)
        for group in range(0, n_swarms, together):
            if self.job.setup.cooperates:
                self._open_board(self.batch.swarms[group] // self.batch.per_problem)
            for first in range(group, min(group + together, n_swarms), size):
                rows = slice(first, min(first + size, group + together, n_swarms))
                if self._unfinished(rows).any():
                    yield rows

    def _run_wave(self, rows: slice, bar: Bar | None) -> Status | None:
        """The reason, if the run is cut short."""
        options = self.options
        size = self.back_end.tiling.tile
        if self.wave is not None and time.monotonic() > options.deadline:
            return Status.MAX_TIME
        tiles = self.saver.restore_tiles(rows, self.back_end) if self.saver else []
        fresh = (
            np.flatnonzero((self.findings.steps[rows] == 0) & self._unfinished(rows)) + rows.start
        )
        program = 0 if self.back_end.sorts_by_program else None
        tiles += [Tile(fresh[i : i + size], program=program) for i in range(0, len(fresh), size)]
        self.wave = wave = Wave(rows, tiles, self.findings, self.job.setup.method)
        while self._unfinished(rows).any():
            self._stretch(wave)
            has_ended = not self._unfinished(rows).any()
            is_due = has_ended or (wave.step > 1 and (wave.step - 1) % options.callback_every == 0)
            if bar is not None:
                bar.show()
            if self.saver is not None and self.saver.is_due():
                self._save()
            if options.callback is not None and is_due and self._is_asked_to_stop(wave):
                return Status.CALLBACK
            if not has_ended and time.monotonic() > options.deadline:
                return Status.MAX_TIME
        if self.findings.frames is not None:
            wave.collect()
        return None

    def _unfinished(self, rows: slice = slice(None)) -> np.ndarray:
        findings = self.findings
        return (findings.status[rows] == Status.RUNNING) & (findings.steps[rows] < self.n_steps)

    def _stretch(self, wave: Wave) -> None:
        """Runs for about `_STRETCH_SECONDS`, at the pace that the last one showed.

        If nobody looks on, only Ctrl-C waits, and that for one tile. Then each tile may take so
        long, and the first alone is enough to find the pace.
        """
        if self.exchange is None and (self.may_shrink or self.back_end.sorts_by_program):
            wave.regroup(self.back_end)
        first = wave.step
        began = time.monotonic()
        length = self.pace.steps or (1 if self.options.deadline < math.inf else 2)
        stop = min(first + length, self._next_look(wave), self.n_steps)
        count = len(wave.tiles) if self.is_watched or self.pace.steps else 1
        self.back_end.advance(wave.tiles, count, stop, self.options.deadline)
        wave.collect(with_history=False)
        now = time.monotonic()
        took = max(now - began, 1e-9) / (1 if self.is_watched else ceil_div(count, n_cores()))
        pace = min(min(_STRETCH_SECONDS, self.options.deadline - now) / took, _MOST_GROWTH)
        reached = min(wave.tiles[0].step, self.findings.steps[wave.rows].max())
        self.pace.steps = max(1, int(max(reached - first, 1) * pace))
        if self.exchange is not None:
            self._exchange(wave, self.exchange, has_moved=wave.step > first)

    def _next_look(self, wave: Wave) -> int:
        """The next step at which the batch has to be looked at as a whole."""
        step = wave.step
        looks = [self.n_steps]
        if self.options.callback is not None:
            every = self.options.callback_every
            looks.append(1 + (max(step - 1, 0) // every + 1) * every)
        is_several = len(wave.tiles) > 1 or len(wave.tiles[0].rows) > 1
        if self.exchange is not None or (self.back_end.sorts_by_program and is_several):
            looks.append((step // self.round_length + 1) * self.round_length)
        elif self.may_shrink and len(wave.tiles) > 1:
            looks.append(step + max(step // 4, _LEAST_STEPS_BETWEEN_LOOKS))
        return min(looks)

    def _open_board(self, problem: int) -> None:
        assert isinstance(self.job, Job)
        is_shared = self.options.placement.spans_processes and self.batch.shares_problems
        self.exchange = Exchange(self.job, self.batch, problem, is_shared)
        if self.saver is not None:
            self.exchange.board = self.saver.restore_board(self.exchange.board, problem)

    def _exchange(self, wave: Wave, exchange: Exchange, has_moved: bool) -> None:
        has_ended = not self._unfinished(wave.rows).any()
        if has_ended or (has_moved and wave.step % self.round_length == 0):
            exchange.end_round(wave.tiles, self.back_end, is_last=has_ended)
            if exchange.reached_target:
                together = self.batch.n_together(cooperates=True)
                first = wave.rows.start // together * together
                wave.end(Status.TARGET, self.n_steps)
                rows = slice(first, first + together)
                self.findings.status[rows][self._unfinished(rows)] = Status.TARGET

    def _save(self) -> None:
        if self.saver is not None and self.wave is not None:
            self.wave.collect()
            self.saver.save(self.wave, self.back_end.tiling, self.exchange)

    def _is_asked_to_stop(self, wave: Wave) -> bool:
        assert self.options.callback is not None
        wave.collect()
        so_far = self.report(jax.tree.map(np.copy, self.findings))
        try:
            return bool(self.options.callback(so_far))
        except StopIteration:
            return True

    def _ended(self, reason: Status | None) -> Findings:
        self._save()
        if reason is None:
            return self.findings
        if self.wave is not None:
            self.wave.collect()
        unfinished = self._unfinished()
        if self.wave is not None:
            self.wave.collect(cut_short=True)
        unfinished |= reason == Status.ERROR and not unfinished.any()
        status = np.where(unfinished, np.int32(reason), self.findings.status)
        return self.findings._replace(status=status)
