"""Runs a direct call in intervals. Between two, it can report progress, stop and save.

Where an interval ends changes no number, because a search's draws depend only on its step.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from jaxpso._engine.engine import Engine, Exchange
from jaxpso._engine.summary import Summary, unstarted
from jaxpso._engine.tiles import Share, Tile
from jaxpso._evaluate.host.host import Host
from jaxpso._flat.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import Tiling, n_cores
from jaxpso._problem.options import Direct
from jaxpso._run.compiled_runner import CompiledRunner
from jaxpso._run.progress import Bar
from jaxpso._run.python_runner import PythonRunner
from jaxpso._run.runner import Pace, Runner
from jaxpso._run.wave import Wave

_RUNNING = int(Status.RUNNING)  # NumPy compares with an int faster than with an enum
_INTERVAL_SECONDS = 0.3
_MOST_GROWTH = 256  # from one interval to the next, since the clock is coarse for a short one
_WAVE_BYTES_PER_CORE = 16 * MIB
# A run that may be cut short or continued, or whose swarms cooperate, holds more of them at once.
_WATCHED_WAVE_BYTES = 256 * MIB
_LEAST_STEPS_BETWEEN_REGROUPS = 64  # with fewer, cheap tiles spend their time in Python


class Saver(Protocol):
    """What the driver needs of a checkpoint."""

    @property
    def tiling_to_keep(self) -> Tiling | None: ...
    def restore_summary(self, summary: Summary) -> None: ...
    def restore_tiles(self, rows: slice, runner: Runner) -> list[Tile]: ...
    def restore_board(self, exchange: Exchange) -> None: ...
    def is_due(self) -> bool: ...
    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None: ...


class Driver:
    """Runs all searches of a share, wave by wave. An exception gets the result so far."""

    def __init__(
        self,
        engine: Engine,
        host: Host | None,
        share: Share,
        options: Direct,
        report: Callable[[Summary], Any],
        saver: Saver | None = None,
        sign: int = 1,
    ) -> None:
        """`report` makes a result for the callback or an exception. `sign` is for the bar."""
        self.engine = engine
        self.share = share
        self.options = options
        self.report = report
        self.saver = saver
        self.sign = sign
        self.n_steps = int(engine.setup.n_iter) + 1

        may_be_cut_short = bool(options.callback or saver or options.deadline < math.inf)
        self.is_monitored = may_be_cut_short or options.progress
        wave_bytes = _WAVE_BYTES_PER_CORE * n_cores()
        if may_be_cut_short or engine.cooperates:
            wave_bytes = _WATCHED_WAVE_BYTES
        cut = None if saver is None else saver.tiling_to_keep
        self.runner: Runner
        if host is None:
            self.runner = CompiledRunner(engine, share, options.placement, wave_bytes, cut)
        else:
            self.runner = PythonRunner(engine, host, share, wave_bytes, cut)
        self.pace = Pace()

        self.summary = unstarted(self.runner.footprint.summary_shapes, len(share.swarms))
        self.wave: Wave | None = None
        self.exchange: Exchange | None = None

    def run(self) -> Summary:
        """If the runner `needs_new_plan` after this, the summary are void and nothing was saved."""
        if self.saver is not None:
            self.saver.restore_summary(self.summary)
        try:
            reason = self._run_waves()
        except KeyboardInterrupt:
            summary = self._ended(Status.INTERRUPTED)
            if not summary.steps.any():
                raise  # nothing has been evaluated, so nothing is lost
            return summary
        except BaseException as error:
            vars(error)["jaxpso_result"] = self.report(self._ended(Status.ERROR))
            raise
        return self.summary if self.runner.needs_new_plan else self._ended(reason)

    def _run_waves(self) -> Status | None:
        """The reason, if the run is cut short."""
        bar = None
        try:
            if self.options.progress:
                bar = Bar(self.summary, self.n_steps, self.engine.setup.step_size, self.sign)
            if self._unfinished().any():
                self.runner.prepare()
            if not self.is_monitored:
                self.pace = self.runner.pace
            for rows in self._waves():
                if reason := self._run_wave(rows, bar):
                    return reason
            return None
        finally:
            self.runner.close()
            if self.exchange is not None:
                self.exchange.leave()
            if bar is not None:
                bar.close()

    def _waves(self) -> Iterator[slice]:
        n_swarms = len(self.share.swarms)
        size = self.runner.tiling.wave
        together = self.share.n_together(self.engine.cooperates)
        for group in range(0, n_swarms, together):
            if self.engine.cooperates:
                self._open_board(self.share.swarms[group] // self.share.per_problem)
            for first in range(group, min(group + together, n_swarms), size):
                rows = slice(first, min(first + size, group + together, n_swarms))
                if self._unfinished(rows).any():
                    yield rows

    def _run_wave(self, rows: slice, bar: Bar | None) -> Status | None:
        """The reason, if the run is cut short."""
        options = self.options
        if self.wave is not None and time.monotonic() > options.deadline:
            return Status.MAX_TIME
        wave = Wave(rows, self._tiles(rows), self.summary, self.engine)
        self.wave = wave
        has_ended = False
        while not has_ended:
            self._run_interval(wave)
            if self.runner.needs_new_plan:
                return Status.INTERRUPTED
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
        if self.summary.frames is not None:
            wave.collect()
        return None

    def _tiles(self, rows: slice) -> list[Tile]:
        """Those that a checkpoint holds, and new ones for the swarms that have not started."""
        size = self.runner.tiling.tile
        is_new = self.summary.steps[rows] == 0
        restored = []
        if self.saver is not None:
            restored = self.saver.restore_tiles(rows, self.runner)
        is_new &= self.summary.status[rows] == _RUNNING
        new = is_new.nonzero()[0] + rows.start
        return restored + [Tile(new[i : i + size]) for i in range(0, len(new), size)]

    def _unfinished(self, rows: slice = slice(None)) -> np.ndarray:
        summary = self.summary
        return (summary.status[rows] == _RUNNING) & (summary.steps[rows] < self.n_steps)

    def _run_interval(self, wave: Wave) -> None:
        """Runs for about `_INTERVAL_SECONDS`, at the pace that the last interval showed.

        Without monitoring, Ctrl-C is delayed by at most one tile. So each tile may then take that
        long, and the first tile alone measures the pace.
        """
        deadline = self.options.deadline
        if self.runner.regrouper and self.exchange is None:
            wave.regroup(self.runner)
        first = wave.step
        length = self.pace.steps or (1 if deadline < math.inf else 2)
        stop = min(first + length, self._next_stop(wave), self.n_steps)
        n_tiles = len(wave.tiles) if self.is_monitored or self.pace.steps else 1

        began = time.monotonic()
        self.runner.advance(wave.tiles, n_tiles, stop, deadline)
        wave.collect(with_history=False)
        now = time.monotonic()

        seconds = max(now - began, 1e-9)
        if not self.is_monitored:
            seconds /= ceil_div(n_tiles, n_cores())
        growth = min(min(_INTERVAL_SECONDS, deadline - now) / seconds, _MOST_GROWTH)
        reached = min(wave.tiles[0].step, self.summary.steps[wave.rows].max())
        self.pace.steps = max(1, int(max(reached - first, 1) * growth))
        if self.exchange is not None and not self.runner.needs_new_plan:
            self._exchange(wave, self.exchange, has_moved=wave.step > first)

    def _next_stop(self, wave: Wave) -> int:
        """The next step at which all tiles wait: for the callback, an exchange or a regroup."""
        step = wave.step
        stops = [self.n_steps]
        if self.options.callback is not None:
            every = self.options.callback_every
            stops.append(1 + (max(step - 1, 0) // every + 1) * every)
        if self.exchange is not None:
            length = self.exchange.round_length
            stops.append((step // length + 1) * length)
        elif self.runner.regrouper and len(wave.tiles) > 1:
            stops.append(step + max(step // 4, _LEAST_STEPS_BETWEEN_REGROUPS))
        return min(stops)

    def _open_board(self, problem: int) -> None:
        is_shared = self.options.placement.spans_processes and self.share.shares_problems
        self.exchange = self.engine.exchange(self.share, problem, is_shared)
        if self.saver is not None and self.exchange is not None:
            self.saver.restore_board(self.exchange)

    def _exchange(self, wave: Wave, exchange: Exchange, has_moved: bool) -> None:
        has_ended = not self._unfinished(wave.rows).any()
        if has_ended or (has_moved and wave.step % exchange.round_length == 0):
            exchange.end_round(wave.tiles, self.runner.place, is_last=has_ended)
            if exchange.reached_target:
                together = self.share.n_together(cooperates=True)
                first = wave.rows.start // together * together
                rows = slice(first, first + together)
                self.summary.status[rows][self._unfinished(rows)] = Status.TARGET

    def _save(self) -> None:
        if self.saver is not None and self.wave is not None:
            self.wave.collect()
            self.saver.save(self.wave, self.runner.tiling, self.exchange)

    def _is_asked_to_stop(self, wave: Wave) -> bool:
        assert self.options.callback is not None
        wave.collect()
        so_far = self.report(jax.tree.map(np.copy, self.summary))
        try:
            return bool(self.options.callback(so_far))
        except StopIteration:
            return True

    def _ended(self, reason: Status | None) -> Summary:
        """The final summary. The swarms that were cut short get `reason` as their status."""
        self._save()
        if reason is None:
            return self.summary
        if self.wave is not None:
            self.wave.collect()
        is_cut_short = self._unfinished()  # before an interrupted step is counted
        if self.wave is not None:
            self.wave.collect(cut_short=True)
        if reason == Status.ERROR and not is_cut_short.any():
            is_cut_short[:] = True
        status = np.where(is_cut_short, np.int32(reason), self.summary.status)
        return self.summary._replace(status=status)
