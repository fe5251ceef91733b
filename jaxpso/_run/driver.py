"""Runs a direct call in stretches. Between two, it can report progress, stop and save.

Where a stretch ends changes no number, because a swarm's draws depend only on its step.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxpso._evaluate.host.columns import OtherShapesError
from jaxpso._flat.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import Tiling, n_cores
from jaxpso._run.compiled_back_end import CompiledBackEnd
from jaxpso._run.exchange import Exchange
from jaxpso._run.findings import Findings, unstarted
from jaxpso._run.fit_host_back_end import FitHostBackEnd
from jaxpso._run.fit_loop import AnyJob
from jaxpso._run.host_back_end import HostBackEnd
from jaxpso._run.loop import Job
from jaxpso._run.progress import Bar
from jaxpso._run.scheduled_back_end import ScheduledBackEnd
from jaxpso._run.tiles import BackEnd, Batch, Pace, Tile
from jaxpso._run.wave import Wave
from jaxpso._swarm.methods.board import Board

_RUNNING = int(Status.RUNNING)  # NumPy compares with an int faster than with an enum
_STRETCH_SECONDS = 0.3
_MOST_GROWTH = 256  # from one stretch to the next, since the clock is coarse for a short one
_WAVE_BYTES_PER_CORE = 16 * MIB
# A run that may be cut short or continued, or whose swarms cooperate, holds more of them at once.
_WATCHED_WAVE_BYTES = 256 * MIB
_LEAST_STEPS_BETWEEN_REGROUPS = 64  # with fewer, cheap tiles spend their time in Python


class Saver(Protocol):
    """What the driver needs of a checkpoint."""

    tiling: Tiling | None

    def restore_findings(self, findings: Findings) -> None: ...
    def restore_tiles(self, rows: slice, back_end: BackEnd) -> list[Tile]: ...
    def restore_board(self, board: Board, problem: int) -> Board: ...
    def is_due(self) -> bool: ...
    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None: ...


class HostOptions(NamedTuple):
    """Where a direct call runs, and how it is monitored. None of this changes its draws."""

    placement: Placement
    callback: Callable[[Any], Any] | None = None
    callback_every: int = 1
    deadline: float = math.inf  # by `time.monotonic`
    progress: bool = False
    checkpoint: Any = None  # a folder
    home: Any = None  # the device for all that is not shared out; None for JAX's default


class Driver:
    """Runs all swarms of a batch, wave by wave. An exception gets the result so far."""

    def __init__(
        self,
        job: AnyJob,
        batch: Batch,
        options: HostOptions,
        report: Callable[[Findings], Any],
        saver: Saver | None = None,
        sign: int = 1,
    ) -> None:
        """`report` makes a result for the callback or an exception. `sign` is for the bar."""
        self.job = job
        self.batch = batch
        self.options = options
        self.report = report
        self.saver = saver
        self.sign = sign
        self.n_steps = int(job.setup.n_iter) + 1
        self.round_length = int(job.setup.round_length) if isinstance(job, Job) else self.n_steps

        may_be_cut_short = bool(options.callback or saver or options.deadline < math.inf)
        self.is_monitored = may_be_cut_short or options.progress
        wave_bytes = _WAVE_BYTES_PER_CORE * n_cores()
        if may_be_cut_short or job.setup.cooperates:
            wave_bytes = _WATCHED_WAVE_BYTES
        cut = None if saver is None else saver.tiling
        self.back_end = _back_end(job, batch, options.placement, wave_bytes, cut)
        self.pace = Pace() if self.is_monitored else self.back_end.pace

        self.findings = unstarted(self.back_end.footprint.findings_shapes, len(batch.swarms))
        self.wave: Wave | None = None
        self.exchange: Exchange | None = None

    def run(self) -> Findings:
        if self.saver is not None:
            self.saver.restore_findings(self.findings)
        try:
            reason = self._run_waves()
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

    def _run_waves(self) -> Status | None:
        """The reason, if the run is cut short."""
        bar = None
        try:
            if self.options.progress:
                bar = Bar(self.findings, self.n_steps, self.job.setup.step_size, self.sign)
            for rows in self._waves():
                if reason := self._run_wave(rows, bar):
                    return reason
            return None
        finally:
            self.back_end.close()
            if self.exchange is not None:
                self.exchange.leave()
            if bar is not None:
                bar.close()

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
        if self.wave is not None and time.monotonic() > options.deadline:
            return Status.MAX_TIME
        wave = Wave(rows, self._tiles(rows), self.findings, self.job.setup.method)
        self.wave = wave
        has_ended = False
        while not has_ended:
            self._stretch(wave)
            has_ended = not self._unfinished(rows).any()
            if bar is not None:
                bar.show()
            if self.saver is not None and self.saver.is_due():
                self._save()
            if options.callback is not None:
                is_due = wave.step > 1 and (wave.step - 1) % options.callback_every == 0
                if (is_due or has_ended) and self._is_asked_to_stop(wave):
                    return Status.CALLBACK
            if not has_ended and time.monotonic() > options.deadline:
                return Status.MAX_TIME
        if self.findings.frames is not None:
            wave.collect()
        return None

    def _tiles(self, rows: slice) -> list[Tile]:
        """Those that a checkpoint holds, and new ones for the swarms that have not started."""
        size = self.back_end.tiling.tile
        is_new = self.findings.steps[rows] == 0
        restored = []
        if self.saver is not None:
            restored = self.saver.restore_tiles(rows, self.back_end)
        is_new &= self.findings.status[rows] == _RUNNING
        new = is_new.nonzero()[0] + rows.start
        return restored + [Tile(new[i : i + size]) for i in range(0, len(new), size)]

    def _unfinished(self, rows: slice = slice(None)) -> np.ndarray:
        findings = self.findings
        return (findings.status[rows] == _RUNNING) & (findings.steps[rows] < self.n_steps)

    def _stretch(self, wave: Wave) -> None:
        """Runs for about `_STRETCH_SECONDS`, at the pace that the last stretch showed.

        Without monitoring, Ctrl-C is delayed by at most one tile. So each tile may then take that
        long, and the first tile alone measures the pace.
        """
        deadline = self.options.deadline
        if self.back_end.regroups and self.exchange is None:
            wave.regroup(self.back_end)
        first = wave.step
        length = self.pace.steps or (1 if deadline < math.inf else 2)
        stop = min(first + length, self._next_stop(wave), self.n_steps)
        n_tiles = len(wave.tiles) if self.is_monitored or self.pace.steps else 1

        began = time.monotonic()
        self.back_end.advance(wave.tiles, n_tiles, stop, deadline)
        wave.collect(with_history=False)
        now = time.monotonic()

        seconds = max(now - began, 1e-9)
        if not self.is_monitored:
            seconds /= ceil_div(n_tiles, n_cores())
        growth = min(min(_STRETCH_SECONDS, deadline - now) / seconds, _MOST_GROWTH)
        reached = min(wave.tiles[0].step, self.findings.steps[wave.rows].max())
        self.pace.steps = max(1, int(max(reached - first, 1) * growth))
        if self.exchange is not None:
            self._exchange(wave, self.exchange, has_moved=wave.step > first)

    def _next_stop(self, wave: Wave) -> int:
        """The next step at which all tiles wait: for the callback, an exchange or a regroup."""
        step = wave.step
        stops = [self.n_steps]
        if self.options.callback is not None:
            every = self.options.callback_every
            stops.append(1 + (max(step - 1, 0) // every + 1) * every)
        if self.exchange is not None:
            stops.append((step // self.round_length + 1) * self.round_length)
        elif self.back_end.regroups and len(wave.tiles) > 1:
            stops.append(step + max(step // 4, _LEAST_STEPS_BETWEEN_REGROUPS))
        return min(stops)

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
        """The final findings. The swarms that were cut short get `reason` as their status."""
        self._save()
        if reason is None:
            return self.findings
        if self.wave is not None:
            self.wave.collect()
        is_cut_short = self._unfinished()  # before an interrupted step is counted
        if self.wave is not None:
            self.wave.collect(cut_short=True)
        if reason == Status.ERROR and not is_cut_short.any():
            is_cut_short[:] = True
        status = np.where(is_cut_short, np.int32(reason), self.findings.status)
        return self.findings._replace(status=status)


def _back_end(
    job: AnyJob, batch: Batch, placement: Placement, wave_bytes: int, cut: Tiling | None
) -> BackEnd:
    if job.objective.host is None:
        return CompiledBackEnd(job, batch, placement, wave_bytes, cut)
    if not isinstance(job, Job):
        return FitHostBackEnd(job, batch, wave_bytes, cut)
    if job.scheduling is not None:
        return ScheduledBackEnd(job, batch)
    return HostBackEnd(job, batch, wave_bytes, cut)
