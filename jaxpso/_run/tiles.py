"""What the driver needs of a back end: tiles of swarms that can be started and advanced."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.loop import Findings


class Batch(NamedTuple):
    """The swarms that this process runs. Those of all problems are numbered through."""

    swarms: range
    per_problem: int

    @property
    def shares_problems(self) -> bool:
        """Whether other processes run swarms of the same problem."""
        return len(self.swarms) < self.per_problem

    def n_together(self, cooperates: bool) -> int:
        """The most that may share a wave. Swarms that cooperate share theirs with no others."""
        return max(min(len(self.swarms), self.per_problem if cooperates else len(self.swarms)), 1)

    def padded(self, rows: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The problem of each of `rows`, and its index in that: -1 for those that fill up."""
        numbers = np.full(size, rows[0] + self.swarms.start)
        numbers[: len(rows)] = rows + self.swarms.start
        problems, indices = np.divmod(numbers, self.per_problem)
        indices[len(rows) :] = -1
        return problems, indices.astype(np.int32)


class Tile(NamedTuple):
    """Swarms that have all had `step` steps. Arrays have a row for each, and may have spares."""

    rows: np.ndarray  # of the swarms, in the batch
    step: int = 0
    run: Any = None  # a `Run` or a `FitRun`; None until they start
    program: int | None = None  # the kind of move that they all make, if they are sorted by that
    cut_short: Findings | None = None  # with what a step that did not end had found


@dataclasses.dataclass
class Pace:
    """The steps that a tile last made in the time of a stretch; 0 if that is not known."""

    steps: int = 0


class BackEnd(Protocol):
    footprint: Footprint
    tiling: Tiling
    sorts_by_program: bool
    needs_regrouping: bool  # whether finished swarms take time until they are moved out
    pace: Pace

    def start(self, rows: np.ndarray) -> Any:
        """A tile's swarms before their first step."""

    def place(self, run: Any) -> Any:
        """Puts NumPy arrays where the back end computes."""

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        """Brings the first `count` tiles to step `stop`, unless the clock passes `deadline`.

        A tile is replaced in one assignment, so the list is whole at whatever moment this raises.
        """

    def close(self) -> None: ...
