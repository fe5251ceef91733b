"""Which searches a process runs, and the tiles that they are cut into."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._engine.summary import Summary


class Members(NamedTuple):
    """Which search each row of a tile is, as `Share.padded` works it out for a runner."""

    numbers: np.ndarray  # These number the searches of all problems in one range.
    problems: np.ndarray
    indices: np.ndarray  # These count within a problem. A row that only fills up the tile has -1.


class Share(NamedTuple):
    """The searches that this process runs, which the driver cuts into waves and tiles.

    The searches of all problems are numbered in one range, problem by problem. A *row* of the share
    counts from the first search in it.
    """

    swarms: range
    per_problem: int  # Each problem has this many searches, in all processes together.
    # If this is given, tiles are cut as for so many searches, whatever their true number.
    batch_size: int | None = None

    @property
    def shares_problems(self) -> bool:
        """Returns whether other processes run searches of the same problem."""
        return len(self.swarms) < self.per_problem

    def n_together(self, cooperates: bool) -> int:
        """Returns the most searches that a wave may hold. Cooperating ones are of one problem."""
        if self.batch_size is not None:
            return self.batch_size
        return max(min(len(self.swarms), self.per_problem if cooperates else len(self.swarms)), 1)

    def padded(self, rows: np.ndarray, size: int) -> Members:
        """Returns the members of a tile of `size` rows that begins with these `rows` of the share.

        The other rows only fill up the tile, and get the problem of the first.
        """
        numbers = np.full(size, rows[0] + self.swarms.start)
        numbers[: len(rows)] = rows + self.swarms.start
        problems, indices = np.divmod(numbers, self.per_problem)
        indices[len(rows) :] = -1
        return Members(numbers, problems, indices.astype(np.int32))


class Tile(NamedTuple):
    """Searches that a runner advances together, and that have all been brought to `step`.

    The arrays of `state` may have further rows, which only fill up the tile.
    """

    rows: np.ndarray  # These are the rows of the searches in the share.
    step: int = 0
    state: Any = None  # This is the engine's own pytree. It is None until the searches start.
    cut_short: Summary | None = None  # This summary includes what an interrupted step had found.
