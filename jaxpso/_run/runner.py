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
    """The steps that a tile last made in the time of an interval; 0 if that is not known."""

    steps: int = 0


class Regrouper(Protocol):
    def __call__(self, states: list[TileState], groups: list[np.ndarray]) -> list[TileState]:
        """A state for each group of rows of the joined `states`, filled up with ended searches."""


class Runner(Protocol):
    footprint: Footprint
    tiling: Tiling
    pace: Pace
    needs_new_plan: bool  # plain Python returns other shapes than the engine was planned for

    @property
    def regrouper(self) -> Regrouper | None:
        """None unless moving searches between tiles can save time."""

    def prepare(self) -> None:
        """Compiles, before the first tile starts. It may change `tiling` and `pace`."""

    def start(self, rows: np.ndarray) -> TileState:
        """The searches of a tile before their first step."""

    def place(self, state: TileState) -> TileState:
        """Puts NumPy arrays where the runner computes."""

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        """Brings the first `count` tiles to step `stop`, unless the clock passes `deadline`.

        A tile is replaced in one assignment, so the list is whole at whatever moment this raises.
        """

    def close(self) -> None: ...
