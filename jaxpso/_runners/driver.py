"""Drives an engine in rounds short enough to watch, stop and save between them.

Where a round ends changes no number: a swarm's draws depend on its sweep, not on the round.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpso._parts.stopping import Status
from jaxpso._runners.checkpoint import Checkpoint
from jaxpso._runners.engine import Engine, concatenate, unstarted
from jaxpso._runners.loop import Outcome
from jaxpso._runners.progress import Bar

_ROUND_SECONDS = 0.3


class Watch(NamedTuple):
    """Who looks on, and may end a run early."""

    callback: Callable[[Outcome], bool] | None = None
    callback_every: int = 1
    deadline: float = math.inf  # by `time.monotonic`
    progress: bool = False

    @property
    def can_stop(self) -> bool:
        return self.callback is not None or self.deadline < math.inf


class Driver:
    def __init__(self, engine: Engine, swarms: range, n_sweeps: int, watch: Watch) -> None:
        self.engine, self.swarms, self.n_sweeps, self.watch = engine, swarms, n_sweeps, watch
        self.ended: dict[int, Outcome] = {}  # waves, by their first swarm
        engine.open(swarms[: engine.tiling.wave])

    def run(self, bar: Bar | None, checkpoint: Checkpoint | None) -> Outcome:
        """Runs every wave. Swarms that are cut short get the reason as their status."""
        if checkpoint is not None and (ended := checkpoint.resume(self.engine, self.swarms)):
            self.ended[self.swarms.start] = ended
        try:
            reason, wave = self._run_waves(bar, checkpoint)
        except KeyboardInterrupt:
            if not self.ended and self.engine.blocks[0].run is None:
                raise  # nothing has been evaluated, so nothing is lost
            reason, wave = Status.INTERRUPTED, self.engine.outcome()
        finally:
            if checkpoint is not None:
                checkpoint.save(self.engine, self._before_engine())
        outcome = self._so_far(wave)
        if reason == Status.RUNNING:
            return outcome
        cut_short = (outcome.status == Status.RUNNING) & (outcome.sweeps < self.n_sweeps)
        return outcome._replace(status=np.where(cut_short, np.int32(reason), outcome.status))

    def _run_waves(self, bar: Bar | None, checkpoint: Checkpoint | None) -> tuple[Status, Outcome]:
        engine, watch = self.engine, self.watch
        if bar is not None and self.ended:
            bar.show(concatenate(self._before_engine()), ended=True)
        pace = engine.pace.seconds
        while True:
            wave, pace = self._round(pace)
            sweep = min(block.sweep for block in engine.blocks)
            wave_ended = sweep == self.n_sweeps or bool(wave.status.all())
            rest = range(engine.blocks[-1].swarms.stop, self.swarms.stop)
            if bar is not None:
                bar.show(wave, wave_ended)
            if checkpoint is not None and checkpoint.is_due():
                checkpoint.save(engine, self._before_engine())
            is_due = wave_ended or (sweep > 1 and (sweep - 1) % watch.callback_every == 0)
            if watch.callback is not None and is_due and watch.callback(self._so_far(wave)):
                return Status.CALLBACK, wave
            if wave_ended and not rest:
                return Status.RUNNING, wave
            if time.monotonic() > watch.deadline:
                return Status.MAX_TIME, wave
            if wave_ended:
                self.ended[engine.blocks[0].swarms.start] = wave
                engine.open(rest[: engine.tiling.wave])
                pace = engine.pace.seconds

    def _round(self, pace: float | None) -> tuple[Outcome, float | None]:
        """Runs for about `_ROUND_SECONDS` at `pace`. Returns the wave and the pace it showed."""
        engine, watch, began = self.engine, self.watch, time.monotonic()
        first, n_blocks = min(block.sweep for block in engine.blocks), len(engine.blocks)
        seconds = min(_ROUND_SECONDS, watch.deadline - began)
        length = 1 if pace is None else max(1, int(seconds / (pace * n_blocks)))
        stop = min(first + length, self.n_sweeps)
        if watch.callback is not None:
            iteration, every = max(first - 1, 0), watch.callback_every
            stop = min(stop, 1 + (iteration // every + 1) * every)
        engine.advance(stop, watch.deadline)
        wave = engine.outcome()
        if stop > first:
            pace = max(time.monotonic() - began, 1e-9) / ((stop - first) * n_blocks)
            if (wave.sweeps == stop).all():  # finished swarms would flatter it
                engine.pace.seconds = pace
        return wave, pace

    def _before_engine(self) -> list[Outcome]:
        present = self.engine.blocks[0].swarms.start
        return [wave for first, wave in self.ended.items() if first < present]

    def _so_far(self, wave: Outcome) -> Outcome:
        waiting = self.swarms.stop - self.engine.blocks[-1].swarms.stop
        later = [unstarted(self.engine.footprint, waiting)] if waiting else []
        return concatenate([*self._before_engine(), wave, *later])
