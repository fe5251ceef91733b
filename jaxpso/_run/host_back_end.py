"""The back end for swarms in lockstep with plain Python functions.

Python runs the loop: it calls the functions, and then one compiled turn of the update. Calling
them from here, not through a callback, lets their exceptions pass unchanged.
"""

import time
from typing import NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.host.caller import OutOfTimeError
from jaxpso._evaluate.host.columns import OtherShapesError
from jaxpso._evaluate.host.table import HostTable
from jaxpso._inputs.each import Each, of_problems
from jaxpso._placement import memory
from jaxpso._placement.tiling import Tiling
from jaxpso._run.findings import Findings
from jaxpso._run.footprints import start_tile
from jaxpso._run.host_base import HostBase
from jaxpso._run.host_turns import Told, Turns, jitted
from jaxpso._run.loop import Job, Run
from jaxpso._run.signature import leaves_for
from jaxpso._run.tiles import Batch, Tile


class _Asked(NamedTuple):
    """The candidates of one turn."""

    points: np.ndarray  # (swarms, candidates, dimensions + 1): the last is the traced violation
    is_wanted: np.ndarray | None  # (swarms, candidates): which to evaluate; None for all
    is_exhausted: np.ndarray | None = None  # (swarms,), if points have been replaced


class HostBackEnd(HostBase[Job]):
    def __init__(self, job: Job, batch: Batch, wave_bytes: int, cut: Tiling | None) -> None:
        super().__init__(job, batch)
        self.leaves = [
            leaf if isinstance(leaf, Each) else jax.device_put(leaf) for leaf in self.leaves
        ]
        self.tiling = cut or self.equal_waves(wave_bytes, self.footprint.state)
        needed = self.footprint.held(self.tiling.tile) + self.footprint.results(len(batch.swarms))
        memory.require(needed, "for its swarms")
        self.repeats = self.host.repeats if job.stopping.when_exhausted else None  # not in a polish

    def start(self, rows: np.ndarray) -> Run:
        members = self.batch.padded(rows, self.tiling.tile)
        leaves = leaves_for(self.signature, self.leaves, members.problems)
        return jitted(start_tile, self.signature)(leaves, members.indices)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        (tile,) = tiles
        run = tile.run or self.start(tile.rows)
        n_turns = self.job.setup.method.n_turns
        problems = self.batch.padded(tile.rows, self.tiling.tile).problems + self.host.problem
        leaves = jax.device_put(leaves_for(self.signature, self.leaves, problems))
        turns = Turns(self.job, self.signature, leaves, run, tile.step)
        may_end = self.job.stopping.is_on
        is_wanted = turns.is_wanted()
        last_whole_step = None
        cut_short = None
        self.host.deadline = deadline
        try:
            for turn in range(tile.step * n_turns, stop * n_turns):
                if may_end:
                    is_wanted = turns.is_wanted()
                    if is_wanted is not None and not is_wanted.any():
                        break
                asked = _Asked(turns.points(), is_wanted)
                if self.host.projects:
                    asked = self._projected(asked, problems)
                if self.repeats is not None:
                    asked = self._without_repeats(turns, asked, tile.rows, problems)
                try:
                    table = self._evaluated(asked, problems)
                except OtherShapesError:
                    raise
                except BaseException:
                    cut_short = self._rest_of_step(turns, asked, turn % n_turns)
                    raise
                turns.take(_told(asked, table, self.host))
                if (turn + 1) % n_turns == 0:
                    last_whole_step = turns.carry
                    self.host.end_step()
                    if time.monotonic() > deadline:
                        break
        except OutOfTimeError:
            pass
        finally:
            if self.host.repeats:
                self.host.repeats.forget_step()
            step = tile.step
            if last_whole_step is not None:
                step, run = turns.unpacked(last_whole_step)
            tiles[0] = Tile(tile.rows, step, run, cut_short)

    def _rest_of_step(self, turns: Turns, asked: _Asked, turn: int) -> Findings | None:
        """What an interrupted step has found. That goes into the result, but not into a save."""
        method = self.job.setup.method
        table = self.host.last_table
        was_called = table[:, -1]
        if turn == 0 and not was_called.any():
            return None
        for _ in range(turn, method.n_turns):
            turns.take(_told(asked, table, self.host))
            table = self.host.blank(len(table))
        _, run = turns.unpacked(turns.carry)
        return run.findings(method)

    def _projected(self, asked: _Asked, problems: np.ndarray) -> _Asked:
        points = asked.points.copy()
        for i, problem in enumerate(problems):
            if asked.is_wanted is None or asked.is_wanted[i].any():
                box = of_problems(self.job.setup.box, problem - self.host.problem)
                points[i, :, :-1] = self.host.on_the_equalities(points[i, :, :-1], problem, box)
        return _Asked(points, asked.is_wanted, is_exhausted=np.zeros(len(points), bool))

    def _without_repeats(
        self, turns: Turns, asked: _Asked, rows: np.ndarray, problems: np.ndarray
    ) -> _Asked:
        """Replaces the points that a swarm has seen by new ones."""
        assert self.repeats is not None
        points = asked.points.copy()
        is_wanted = np.ones(points.shape[:2], bool)
        if asked.is_wanted is not None:
            is_wanted &= asked.is_wanted
        is_exhausted = np.zeros(len(points), bool)
        for i in np.flatnonzero(is_wanted.any(1)):
            swarm = self.batch.swarms[rows[i]]
            new = self.repeats.without_repeats(points[i, :, :-1], swarm, problems[i])
            points[i, :, :-1] = new.rows
            is_wanted[i, new.n_allowed :] = False
            is_exhausted[i] = new.is_exhausted
        if self.job.objective.terms:
            points[..., -1] = turns.violations(points[..., :-1])
        return _Asked(points, is_wanted, is_exhausted)

    def _evaluated(self, asked: _Asked, problems: np.ndarray) -> np.ndarray:
        """The table of the wanted candidates."""
        _, n_candidates, width = asked.points.shape
        points = asked.points.reshape(-1, width)
        if asked.is_wanted is None and self.host.is_one_call:
            return self.host.costs(points[:, :-1])
        problems = problems.repeat(n_candidates)
        if asked.is_wanted is not None:
            points = points[asked.is_wanted.ravel()]
            problems = problems[asked.is_wanted.ravel()]
        if not len(points):
            return self.host.blank(0)
        return self.host(points[:, :-1], points[:, -1], problems)


def _told(asked: _Asked, table: np.ndarray, host: HostTable) -> Told:
    """The candidates that were not wanted get blank rows."""
    n_swarms, n_candidates, _ = asked.points.shape
    if asked.is_wanted is None:
        tables = table.reshape(n_swarms, n_candidates, -1)
    else:
        tables = host.blank(n_swarms * n_candidates).reshape(n_swarms, n_candidates, -1)
        tables[asked.is_wanted] = table
    if asked.is_exhausted is None:
        return Told(tables)
    return Told(tables, asked.points[..., :-1], asked.is_exhausted)
