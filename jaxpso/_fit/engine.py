"""The engine of fits, which implements the `Engine` protocol for Levenberg-Marquardt descents.

Its fields are in `base_engine.py`. It hands JAX functions to `loop.py`, and plain Python functions
to `ask_tell.py`.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import Arrays, AskTell, CompileTarget
from jaxpso._engine.stored import MEMORY, by_path, by_table, fill, has_same_layout
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.host import Host
from jaxpso._fit import loop
from jaxpso._fit.ask_tell import FitAskTell
from jaxpso._fit.base_engine import BaseFitEngine
from jaxpso._fit.loop import FitRun
from jaxpso._flat.stopping import Status
from jaxpso._inputs import each
from jaxpso._inputs.each import Each, of_problems
from jaxpso._jax import private_interfaces
from jaxpso._jax.trees import struct
from jaxpso._placement.devices import Placement, read_placement
from jaxpso._placement.memory import Footprint

# A lone fit this small compiles for far longer than it runs, so XLA is not asked to vectorize it.
_MOST_BYTES_UNVECTORIZED = 2**15


@struct
class FitEngine(BaseFitEngine):
    """A `BaseFitEngine` with the methods by which the driver and the checkpoint run it."""

    def start(self, indices: np.ndarray) -> FitRun:
        return loop.start(self, indices)

    def summary(self, run: FitRun) -> Summary:
        return loop.full_summary(run)

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        return FitAskTell(self, host, members, tile)

    def advance(
        self, run: FitRun, first: Array, stop: Array, kind: int | None, target: CompileTarget
    ) -> FitRun:
        return loop.advance(self._sized_for(target.placement), run, stop)

    def search(self, n_problems: int | None, n_swarms: int, n_iter: int) -> tuple[Summary, None]:
        """Runs all problems in one batch, since under `vmap` finished fits could not leave it."""
        indices = np.tile(
            np.arange(n_swarms, dtype=np.int32), 1 if n_problems is None else n_problems
        )
        tile = each.map_each(
            lambda leaf: Each(jnp.repeat(jnp.asarray(leaf.rows), n_swarms, 0)), self
        )
        # A trace does not know its device. It assumes the default one, and if that is wrong, only
        # time is lost.
        tile = tile._sized_for(read_placement(None, None, n_swarms=1))
        summary = self.summary(loop.advance(tile, self.start(indices), self.setup.n_iter + 1))
        return summary if n_problems is None else summary.by_problem(n_swarms), None

    def cpu_options(
        self, footprint: Footprint, target: CompileTarget, is_main: bool
    ) -> dict[str, Any]:
        is_tiny = target.n_rows == 1 and footprint.step <= _MOST_BYTES_UNVECTORIZED
        has_loops = any(term.staged.program.has_loops for term in self.objective.terms)
        return private_interfaces.cpu_options(
            single_threaded=target.shares_cores,
            splits_kernels=True,  # Without that pass, a search takes up to twice as long.
            compiles_quickly=True,
            vectorizes=has_loops or not is_tiny,
        )

    def step_bytes(self, run: FitRun, own_data: int) -> int:
        return loop.step_bytes(self)

    def save(self, run: FitRun) -> Arrays:
        return by_path(MEMORY, run.state) | by_table(run, {"idle_steps": "counters.idle"})

    def restore(self, run: FitRun, saved: Arrays, problems: np.ndarray) -> None:
        """Fills `run` with the saved state, or else starts each descent at its saved best point."""
        if has_same_layout(saved, self.save(run)):
            return fill(self.save(run), saved)
        rows = slice(len(problems))
        box = of_problems(self.setup.box, problems)
        summary = run.summary
        assert summary is not None
        with jax.numpy_rank_promotion("allow"):
            best_positions = box.unsnap(summary.record.position[rows, :, None])
            run.state.descent.trial[rows] = best_positions[..., 0]
        run.state.descent.has_ended[rows] = False
        run.state.n_evals[rows] = summary.n_evals[rows]

    def reopen(self, summary: Summary) -> None:
        """Lets a fit that ran out of evaluations go on, if the new budget holds an iteration."""
        has_room = self.setup.max_evals - summary.n_evals >= self.setup.step_size
        summary.status[has_room & (summary.status == Status.MAX_EVALS)] = Status.RUNNING

    def _sized_for(self, placement: Placement) -> Self:
        return dataclasses.replace(self, busy_bytes=placement.busy_bytes)
