"""What the driver needs of a back end: tiles of swarms that can be started and advanced."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.loop import Outcome, Run


class Tile(NamedTuple):
    """Swarms that have all had `step` steps. Arrays have a row for each, and may have spares."""

    swarms: range
    step: int = 0
    run: Run | None = None  # None until they start
    cut_short: Outcome | None = None  # with what a step that did not end had found


class BackEnd(Protocol):
    footprint: Footprint
    tiling: Tiling

    def start(self, swarms: range) -> Run:
        """A tile's swarms before their first step."""

    def place(self, run: Run) -> Run:
        """Puts NumPy arrays where the back end computes."""

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        """Brings the first `count` tiles to step `stop`, unless the clock passes `deadline`.

        A tile is replaced in one assignment, so the list is whole at whatever moment this raises.
        """


def unstarted(shapes: Run, n_swarms: int) -> Outcome:
    """Rows for swarms that have evaluated nothing: no position, and an infinite cost."""

    def filled(shape: Any) -> np.ndarray:
        return np.full(
            (n_swarms, *shape.shape), np.inf if shape.dtype.kind == "f" else 0, shape.dtype
        )

    outcome = jax.tree.map(filled, shapes.outcome())
    outcome.record.position[:] = np.nan
    return outcome
