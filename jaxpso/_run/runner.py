"""What the driver needs of a runner: tiles that can be started and advanced."""

import dataclasses
from typing import Protocol

import numpy as np

from jaxpso._engine.engine import TileState
from jaxpso._engine.tiles import Tile
from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling


@dataclasses.dataclass
class Pace:
    """The steps that a tile makes in the time of an interval, or 0 if that is not known.

    The driver measures it. It is mutable, so that compiled programs can keep it for the next call.
    """

    steps: int = 0


class Regrouper(Protocol):
    """A function that moves searches between tiles, which a runner offers to `Wave.regroup`."""

    def __call__(self, states: list[TileState], groups: list[np.ndarray]) -> list[TileState]:
        """Returns a new state for each group, filled up with ended searches.

        Args:
            states: The states of some tiles, which are all at the same step.
            groups: For each new tile, its rows among all rows of `states`, joined end to end.
        """


class Runner(Protocol):
    """Starts and advances tiles for the driver. It is a `CompiledRunner` or a `PythonRunner`.

    Attributes:
        footprint: The shapes and the memory of one search.
        tiling: The sizes of the tiles and waves that the driver is to make.
        pace: What is known of the speed from earlier calls.
        needs_new_plan: Whether plain Python has returned other shapes than the engine was planned
            for. The driver then stops, and its caller plans again.
    """

    footprint: Footprint
    tiling: Tiling
    pace: Pace
    needs_new_plan: bool

    @property
    def regrouper(self) -> Regrouper | None:
        """Returns the way to move searches between tiles, or None if that can save no time."""

    def prepare(self) -> None:
        """Compiles before the first tile starts. It may change `tiling` and `pace`."""

    def start(self, rows: np.ndarray) -> TileState:
        """Returns the state before step 0 of a tile with these `rows` of the share."""

    def place(self, state: TileState) -> TileState:
        """Returns `state` with its arrays where the runner computes. They may be NumPy's."""

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        """Brings the first `count` of `tiles` to step `stop`, and replaces them in the list.

        A tile without a state is started first. A tile is replaced in one assignment, so the list
        is whole at whatever moment this raises. Once `time.monotonic` has passed `deadline`, tiles
        may be left behind.
        """

    def close(self) -> None:
        """Releases the threads and cancels waiting work. It is called after an error too."""
