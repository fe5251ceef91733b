"""The compiled program of a tile of fits."""

from typing import Any

import jax
import numpy as np

from jaxpso._jax import memo
from jaxpso._jax.private_interfaces import cpu_options
from jaxpso._run import fit_loop
from jaxpso._run.executables import SPAN, Executables
from jaxpso._run.fit_loop import FitRun

# A lone fit this small compiles for far longer than it runs.
_MOST_BYTES_UNVECTORIZED = 2**15


class FitExecutables(Executables):
    """Fits start in NumPy, so there is only the program that advances them."""

    def start(self, leaves: list[Any], indices: np.ndarray) -> FitRun:
        return fit_loop.start(self._job, indices)

    def advance(self, kind: int | None, leaves: list[Any], run: Any, span: np.ndarray) -> FitRun:
        return super().advance(kind, leaves, run._replace(found=None), span)

    def _prepare_start(self) -> None:
        self._job = self.signature.abstract_tree()

    def _lowered_advance(self, kind: int | None) -> Any:
        on_cpu = self.placement.on_cpu
        block_size = fit_loop.block_size(self._job, on_cpu)

        def advance(leaves: list[Any], run: FitRun, span: jax.Array) -> FitRun:
            _, stop = span
            return fit_loop.advance(self.signature.with_rows(leaves), run, stop, block_size, on_cpu)

        run = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.target.n_rows, *leaf.shape), leaf.dtype),
            self.footprint.run_shapes._replace(found=None),
        )
        shardings = [self.by_swarm, self.replicated]
        return self._lowered(self._on_each_device(advance), [run, SPAN], shardings)

    def _cpu_options(self, quickly: bool) -> dict[str, Any]:
        is_tiny = self.target.n_rows == 1 and self.footprint.step <= _MOST_BYTES_UNVECTORIZED
        has_loops = any(term.staged.program.has_loops for term in self._job.objective.terms)
        return cpu_options(
            single_threaded=self.target.shares_cores,
            splits_kernels=True,  # without that pass, a search takes up to twice as long
            compiles_quickly=True,
            vectorizes=has_loops or not is_tiny,
        )


fit_executables_for = memo.cached(FitExecutables)
