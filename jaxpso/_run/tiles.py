"""What the driver needs of a back end: tiles of swarms that can be started and advanced."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.findings import Findings


class Members(NamedTuple):
    """Which swarm each row of a tile is."""

    problems: np.ndarray
    indices: np.ndarray  # within its problem; -1 for a row that only fills up the tile


class Batch(NamedTuple):
    """The swarms that this process runs. The swarms of all problems are numbered in one range."""

    swarms: range
    per_problem: int

    @property
    def shares_problems(self) -> bool:
        """Whether other processes run swarms of the same problem."""
        return len(self.swarms) < self.per_problem

    def n_together(self, cooperates: bool) -> int:
        """The most swarms that a wave may hold. Cooperating swarms are all of one problem."""
        return max(min(len(self.swarms), self.per_problem if cooperates else len(self.swarms)), 1)

    def padded(self, rows: np.ndarray, size: int) -> Members:
        """For a tile of `size` rows, which begins with these `rows` of the batch."""
        numbers = np.full(size, rows[0] + self.swarms.start)
        numbers[: len(rows)] = rows + self.swarms.start
        problems, indices = np.divmod(numbers, self.per_problem)
        indices[len(rows) :] = -1
        return Members(problems, indices.astype(np.int32))


class Tile(NamedTuple):
    """Swarms that have all had `step` steps. The arrays of `run` may have further rows."""

    rows: np.ndarray  # of the swarms, in the batch
    step: int = 0
    run: Any = None  # a `Run` or a `FitRun`; None until they start
    cut_short: Findings | None = None  # includes what an interrupted step had found


@dataclasses.dataclass
class Pace:
    """The steps that a tile last made in the time of a stretch; 0 if that is not known."""

    steps: int = 0


class BackEnd(Protocol):
    footprint: Footprint
    tiling: Tiling
    regroups: bool  # whether moving swarms between tiles can save time; see `Wave.regroup`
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
