"""What the driver needs of a back end: a wave of blocks that can be advanced and read."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._base.trees import PyTree
from jaxpso._runners.loop import Outcome, Run
from jaxpso._runners.memory import Footprint
from jaxpso._runners.tiling import Tiling


class Block(NamedTuple):
    """Swarms that have all seen `sweep` sweeps. Arrays have a row for each, and may have spares."""

    swarms: range
    sweep: int = 0
    run: Run | None = None  # None until they start


class Pace:
    """Seconds for one sweep of one block, kept between calls so that they need not probe."""

    seconds: float | None = None


class Engine:
    """Holds the present wave. A block is replaced in one assignment, so that the wave is whole
    at whatever moment Ctrl-C strikes."""

    footprint: Footprint
    tiling: Tiling
    pace: Pace
    blocks: list[Block]

    def open(self, swarms: range) -> None:
        size = self.tiling.block
        self.blocks = [Block(swarms[at : at + size]) for at in range(0, len(swarms), size)]

    def advance(self, stop: int, deadline: float) -> None:
        """Brings every block to sweep `stop`, or fewer once `time.monotonic` passes `deadline`."""
        raise NotImplementedError

    def place(self, run: PyTree) -> Run:
        """Puts a block's arrays where the engine computes."""
        return jax.device_put(run)

    def outcome(self) -> Outcome:
        """The present wave's, as NumPy arrays with one row for each swarm."""
        return concatenate([self._outcome(block) for block in list(self.blocks)])

    def _outcome(self, block: Block) -> Outcome:
        if block.run is None:
            return unstarted(self.footprint, len(block.swarms))
        return jax.tree.map(lambda rows: np.asarray(rows)[: len(block.swarms)], block.run.outcome())


def unstarted(footprint: Footprint, n_swarms: int) -> Outcome:
    """Rows for swarms that have evaluated nothing: no position, and an infinite cost."""

    def filled(shapes: PyTree, value: Any) -> PyTree:
        return jax.tree.map(lambda s: np.full((n_swarms, *s.shape), value, s.dtype), shapes)

    record, sweeps, status, frames = footprint.shapes.outcome()
    record = record._replace(
        position=filled(record.position, np.nan), score=filled(record.score, np.inf)
    )
    return Outcome(record, filled(sweeps, 0), filled(status, 0), filled(frames, np.inf))


def concatenate(outcomes: list[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)
