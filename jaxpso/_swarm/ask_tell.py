"""Runs the swarms of a plain Python function: a turn asks for all candidates, and waits for all.

This is the NumPy side of a turn, which picks the points that Python must evaluate. `turns.py` has
the compiled side.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.repeats import Repeats
from jaxpso._inputs.each import of_problems
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.turns import TurnAnswers, Turns


class _AskedTurn(NamedTuple):
    """The candidates of one turn.

    Attributes:
        points: Shaped (swarms, candidates, dimensions + 1). The last entry of a point is its
            violation of the traced constraints.
        is_wanted: Which points to evaluate, shaped (swarms, candidates), or None for all.
        is_exhausted: Whether each swarm has seen its whole space. It is None unless the points may
            have been replaced by others.
    """

    points: np.ndarray
    is_wanted: np.ndarray | None
    is_exhausted: np.ndarray | None = None


class SwarmAskTell:
    """Implements `AskTell` for the swarms of one tile. The runner of plain Python drives it."""

    def __init__(self, engine: BaseSwarmEngine, host: Host, members: Members, tile: Tile) -> None:
        assert engine.objective.columns is not None
        self.engine = engine
        self.columns = engine.objective.columns
        self.host = host
        self.members = members
        # A polish has the same host as its search, but does not replace repeated points.
        self.repeats = host.repeats if engine.stopping.when_exhausted else None
        self.rows = tile.rows
        self.turns = Turns(engine, members.problems, tile.state, tile.step)
        self.problem_of_each_point = members.problems.repeat(self.turns.n_candidates)
        self.n_turns = engine.setup.method.n_turns
        self.turn = tile.step * self.n_turns  # Turns are counted over the whole run.
        self.last_whole_step = self.turns.carry
        self.may_end = engine.stopping.is_on
        self.is_wanted = self.turns.is_wanted()

    @property
    def may_pause(self) -> bool:
        return self.turn % self.n_turns == 0

    def goes_on(self, stop: int) -> bool:
        return self.turn < stop * self.n_turns and (
            self.is_wanted is None or bool(self.is_wanted.any())
        )

    def ask(self, room: int | None) -> Batch:
        asked = _AskedTurn(self.turns.points(), self.is_wanted)
        if self.host.projects:
            asked = self._projected(asked)
        if self.repeats is not None:
            asked = self._without_repeats(asked, self.repeats)
        self.asked = asked

        problems = self.problem_of_each_point
        points = asked.points.reshape(len(problems), -1)
        if asked.is_wanted is not None:
            points = points[asked.is_wanted.ravel()]
            problems = problems[asked.is_wanted.ravel()]
        return Batch(points[:, :-1], problems, points[:, -1])

    def tell(self, batch: Batch) -> None:
        self.turns.take(self._told(self.host.table(batch, self.columns)))
        self.turn += 1
        if self.may_pause:
            self.last_whole_step = self.turns.carry
        if self.may_end:
            self.is_wanted = self.turns.is_wanted()

    def tile(self, stop: int, unfinished: Batch | None) -> Tile:
        cut_short = None if unfinished is None else self._rest_of_step(unfinished)
        return Tile(self.rows, *self.turns.unpacked(self.last_whole_step), cut_short)

    def _rest_of_step(self, batch: Batch) -> Summary | None:
        """Finishes an interrupted step with the answers so far, and returns its summary.

        That goes into the result, but not into a save. It is None if the step had made no call.
        """
        table = self.host.table(batch, self.columns)
        was_called = table[:, -1]
        if self.may_pause and not was_called.any():
            return None
        for _ in range(self.turn % self.n_turns, self.n_turns):
            self.turns.take(self._told(table))
            table = self.columns.blank(len(table))
        _, run = self.turns.unpacked(self.turns.carry)
        return self.engine.summary(run)

    def _projected(self, asked: _AskedTurn) -> _AskedTurn:
        """Moves the candidates of each running swarm onto the equalities."""
        points = asked.points.copy()
        for i, problem in enumerate(self.members.problems):
            if asked.is_wanted is None or asked.is_wanted[i].any():
                box = of_problems(self.engine.setup.box, problem)
                points[i, :, :-1] = self.host.on_the_equalities(points[i, :, :-1], problem, box)
        return _AskedTurn(points, asked.is_wanted, is_exhausted=np.zeros(len(points), bool))

    def _without_repeats(self, asked: _AskedTurn, repeats: Repeats) -> _AskedTurn:
        """Replaces the points that a swarm has seen by new ones."""
        numbers, problems, _ = self.members
        points = asked.points.copy()
        is_wanted = np.ones(points.shape[:2], bool)
        if asked.is_wanted is not None:
            is_wanted &= asked.is_wanted
        is_exhausted = np.zeros(len(points), bool)
        for i in np.flatnonzero(is_wanted.any(1)):
            new = repeats.without_repeats(points[i, :, :-1], int(numbers[i]), problems[i])
            points[i, :, :-1] = new.rows
            is_wanted[i, new.n_allowed :] = False
            is_exhausted[i] = new.is_exhausted
        if self.engine.objective.terms:
            points[..., -1] = self.turns.violations(points[..., :-1])
        return _AskedTurn(points, is_wanted, is_exhausted)

    def _told(self, table: np.ndarray) -> TurnAnswers:
        """Returns the answers in `table` by swarm. Unwanted candidates get blank rows."""
        asked = self.asked
        n_swarms, n_candidates, _ = asked.points.shape
        if asked.is_wanted is None:
            tables = table.reshape(n_swarms, n_candidates, -1)
        else:
            tables = self.columns.blank(n_swarms * n_candidates).reshape(n_swarms, n_candidates, -1)
            tables[asked.is_wanted] = table
        if asked.is_exhausted is None:
            return TurnAnswers(tables)
        return TurnAnswers(tables, asked.points[..., :-1], asked.is_exhausted)
