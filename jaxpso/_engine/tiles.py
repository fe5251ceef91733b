"""Which searches a process runs, and the tiles that they are cut into."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._engine.summary import Summary


class Members(NamedTuple):
    """Which search each row of a tile is."""

    numbers: np.ndarray  # among the searches of all problems
    problems: np.ndarray
    indices: np.ndarray  # within its problem; -1 for a row that only fills up the tile


class Share(NamedTuple):
    """The searches that this process runs. Those of all problems are numbered in one range."""

    swarms: range
    per_problem: int
    batch_size: int | None = None  # tiles are cut as for so many, whatever their number

    @property
    def shares_problems(self) -> bool:
        """Whether other processes run swarms of the same problem."""
        return len(self.swarms) < self.per_problem

    def n_together(self, cooperates: bool) -> int:
        """The most swarms that a wave may hold. Cooperating swarms are all of one problem."""
        if self.batch_size is not None:
            return self.batch_size
        return max(min(len(self.swarms), self.per_problem if cooperates else len(self.swarms)), 1)

    def padded(self, rows: np.ndarray, size: int) -> Members:
        """For a tile of `size` rows, which begins with these `rows` of the share."""
        numbers = np.full(size, rows[0] + self.swarms.start)
        numbers[: len(rows)] = rows + self.swarms.start
        problems, indices = np.divmod(numbers, self.per_problem)
        indices[len(rows) :] = -1
        return Members(numbers, problems, indices.astype(np.int32))


class Tile(NamedTuple):
    """Searches that have all had `step` steps. The arrays of `state` may have further rows."""

    rows: np.ndarray  # of the searches, in the share
    step: int = 0
    state: Any = None  # the engine's own; None until they start
    cut_short: Summary | None = None  # includes what an interrupted step had found
