"""Runs a direct call in intervals. Between two, it can report progress, stop and save.

The searches of a process are cut into *waves*, which run one after another, and a wave into
*tiles*. A `Runner` advances the tiles of a wave by an *interval*: as many steps as take a fraction
of a second. The driver then copies what they have found into its one summary, and attends to the
bar, the checkpoint, the callback and the clock.

Where an interval ends changes no number, because a search's draws depend only on its step.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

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
from jaxpso._problem.options import DirectOptions
from jaxpso._run.compiled_runner import CompiledRunner
from jaxpso._run.progress import ProgressBar
from jaxpso._run.python_runner import PythonRunner
from jaxpso._run.runner import Pace, Runner
from jaxpso._run.wave import Wave

_RUNNING = int(Status.RUNNING)  # NumPy compares with an int faster than with an enum.
# Shorter intervals answer Ctrl-C and the deadline sooner, and longer ones spend less in Python.
_INTERVAL_SECONDS = 0.3
# An interval has this many steps while the pace is not known. With a deadline, it has only one.
_STEPS_IN_FIRST_INTERVAL = 2
# An interval grows by at most this factor, since the clock is coarse for a short one.
_MOST_GROWTH = 256
# The clock may show no time at all for an interval, and the pace is divided by that time.
_LEAST_SECONDS = 1e-9
# The states of a wave take about this much memory for each core.
_WAVE_BYTES_PER_CORE = 16 * MIB
# A run that may be cut short or continued, or whose swarms cooperate, holds more of them at once.
_WATCHED_WAVE_BYTES = 256 * MIB
# Tiles wait to be regrouped whenever their steps have grown by one part in this many. Waiting more
# often drops ended searches sooner, and costs more time in Python.
_REGROUP_DIVISOR = 4
# With fewer steps between two regroupings, cheap tiles would spend their time in Python.
_LEAST_STEPS_BETWEEN_REGROUPS = 64


class Saver(Protocol):
    """What the driver needs of a checkpoint. `Checkpoint`, in a later layer, provides it."""

    @property
    def tiling_to_keep(self) -> Tiling | None:
        """Returns the saved run's tiling if this run must keep it, and otherwise None."""

    def restore_summary(self, summary: Summary) -> None:
        """Writes the saved results into `summary`, which has a row for each search of the share.

        The driver calls this first.
        """

    def restore_tiles(self, rows: slice, runner: Runner) -> list[Tile]:
        """Returns tiles for those searches in `rows` that have started and can go on.

        `runner` gives the size of a tile, and starts and places the states.
        """

    def restore_board(self, exchange: Exchange) -> None:
        """Gives `exchange` the saved board, if that belongs to its problem."""

    def is_due(self) -> bool:
        """Returns whether it is time for another save."""

    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None:
        """Saves the summary of all searches, the states of `wave`, and the board of `exchange`.

        The wave has been collected. A write that fails must not end the run.
        """


class Driver:
    """Runs all searches of a share, wave by wave. Every direct call goes through one.

    An exception that ends the run gets the result so far as its `jaxpso_result`.
    """

    def __init__(
        self,
        engine: Engine,
        host: Host | None,
        share: Share,
        options: DirectOptions,
        report: Callable[[Summary], object],
        saver: Saver | None = None,
        sign: int = 1,
    ) -> None:
        """Chooses the runner, and makes the summary that the run will fill.

        Args:
            engine: The engine whose searches are run.
            host: The plain Python functions, or None if JAX traces all functions.
            share: The searches that this process runs.
            options: The devices, the callback, the deadline and the progress bar.
            report: Makes a result from a summary, for the callback or an exception.
            saver: The checkpoint, if there is one.
            sign: -1 when maximizing, so that the bar shows the user's own cost.
        """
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
        saved_tiling = None if saver is None else saver.tiling_to_keep
        self.runner: Runner
        if host is None:
            self.runner = CompiledRunner(engine, share, options.placement, wave_bytes, saved_tiling)
        else:
            self.runner = PythonRunner(engine, host, share, wave_bytes, saved_tiling)
        self.pace = Pace()

        self.summary = unstarted(self.runner.footprint.summary_shapes, len(share.swarms))
        self.wave: Wave | None = None
        self.exchange: Exchange | None = None

    def run(self) -> Summary:
        """Runs the searches to their end, or until they are cut short, and returns their summary.

        If the runner `needs_new_plan` afterwards, the summary is void and nothing was saved.
        """
        if self.saver is not None:
            self.saver.restore_summary(self.summary)
        try:
            reason = self._run_waves()
        except KeyboardInterrupt:
            summary = self._ended(Status.INTERRUPTED)
            if not summary.steps.any():
                raise  # Nothing has been evaluated, so nothing is lost.
            return summary
        except BaseException as error:
            vars(error)["jaxpso_result"] = self.report(self._ended(Status.ERROR))
            raise
        return self.summary if self.runner.needs_new_plan else self._ended(reason)

    def _run_waves(self) -> Status | None:
        """Runs every wave. Returns the reason if the run is cut short, and otherwise None."""
        bar = None
        try:
            if self.options.progress:
                bar = ProgressBar(
                    self.summary, self.n_steps, self.engine.setup.step_size, self.sign
                )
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
        """Yields the rows of each wave that has work to do.

        Cooperating searches are grouped by problem, and each group gets its board here.
        """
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

    def _run_wave(self, rows: slice, bar: ProgressBar | None) -> Status | None:
        """Runs one wave. Returns the reason if the run is cut short, and otherwise None."""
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
        """Returns the tiles that a checkpoint holds, and new ones for searches yet to start."""
        size = self.runner.tiling.tile
        is_new = self.summary.steps[rows] == 0
        restored = []
        if self.saver is not None:
            restored = self.saver.restore_tiles(rows, self.runner)
        is_new &= self.summary.status[rows] == _RUNNING
        new = is_new.nonzero()[0] + rows.start
        return restored + [Tile(new[i : i + size]) for i in range(0, len(new), size)]

    def _unfinished(self, rows: slice = slice(None)) -> np.ndarray:
        """Returns a mask of the searches in `rows` that are running and have steps left."""
        summary = self.summary
        return (summary.status[rows] == _RUNNING) & (summary.steps[rows] < self.n_steps)

    def _run_interval(self, wave: Wave) -> None:
        """Advances `wave` for about `_INTERVAL_SECONDS`, at the pace of the last interval.

        Without monitoring, Ctrl-C is delayed by at most one tile. So each tile may then take that
        long, and the first tile alone measures the pace.
        """
        deadline = self.options.deadline
        if self.runner.regrouper and self.exchange is None:
            wave.regroup(self.runner)
        first = wave.step
        length = self.pace.steps or (1 if deadline < math.inf else _STEPS_IN_FIRST_INTERVAL)
        stop = min(first + length, self._next_stop(wave), self.n_steps)
        n_tiles = len(wave.tiles) if self.is_monitored or self.pace.steps else 1

        began = time.monotonic()
        self.runner.advance(wave.tiles, n_tiles, stop, deadline)
        wave.collect(with_history=False)
        now = time.monotonic()

        seconds = max(now - began, _LEAST_SECONDS)
        if not self.is_monitored:
            seconds /= ceil_div(n_tiles, n_cores())
        growth = min(min(_INTERVAL_SECONDS, deadline - now) / seconds, _MOST_GROWTH)
        reached = min(wave.tiles[0].step, self.summary.steps[wave.rows].max())
        self.pace.steps = max(1, int(max(reached - first, 1) * growth))
        if self.exchange is not None and not self.runner.needs_new_plan:
            self._exchange(wave, self.exchange, has_moved=wave.step > first)

    def _next_stop(self, wave: Wave) -> int:
        """Returns the next step at which all tiles wait: to call back, exchange or regroup."""
        step = wave.step
        stops = [self.n_steps]
        if self.options.callback is not None:
            every = self.options.callback_every
            stops.append(1 + (max(step - 1, 0) // every + 1) * every)
        if self.exchange is not None:
            length = self.exchange.round_length
            stops.append((step // length + 1) * length)
        elif self.runner.regrouper and len(wave.tiles) > 1:
            stops.append(step + max(step // _REGROUP_DIVISOR, _LEAST_STEPS_BETWEEN_REGROUPS))
        return min(stops)

    def _open_board(self, problem: int) -> None:
        """Makes the exchange for the searches of `problem`, with any board that was saved."""
        is_shared = self.options.placement.spans_processes and self.share.shares_problems
        self.exchange = self.engine.exchange(self.share, problem, is_shared)
        if self.saver is not None and self.exchange is not None:
            self.saver.restore_board(self.exchange)

    def _exchange(self, wave: Wave, exchange: Exchange, has_moved: bool) -> None:
        """Lets the searches exchange their points if a round has ended, or they all have.

        Once one has reached the target, that also ends those of its problem in later waves.
        """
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
        """Calls the user's callback with the result so far, and returns whether it asks to stop."""
        assert self.options.callback is not None
        wave.collect()
        so_far = self.report(jax.tree.map(np.copy, self.summary))
        try:
            return bool(self.options.callback(so_far))
        except StopIteration:
            return True

    def _ended(self, reason: Status | None) -> Summary:
        """Saves, and returns the final summary. Searches that were cut short get `reason`.

        If an error comes when no search is unfinished, all get that status, so the result shows it.
        """
        self._save()
        if reason is None:
            return self.summary
        if self.wave is not None:
            self.wave.collect()
        # This must be read before an interrupted step is counted.
        is_cut_short = self._unfinished()
        if self.wave is not None:
            self.wave.collect(cut_short=True)
        if reason == Status.ERROR and not is_cut_short.any():
            is_cut_short[:] = True
        status = np.where(is_cut_short, np.int32(reason), self.summary.status)
        return self.summary._replace(status=status)
