"""The compiled program of a tile of fits, and the size of its blocks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.integers import power_of_two
from jaxpso._jax.memo import MOST_REMEMBERED
from jaxpso._placement.memory import MIB, Footprint, n_bytes
from jaxpso._run import fit_loop
from jaxpso._run.fit_loop import FitJob, FitRun
from jaxpso._run.loop import Findings
from jaxpso._run.programs import SPAN, Programs, Signature, cpu_options, footprint_of

_CACHE_BYTES = MIB // 2  # half of what a core has to itself
_LARGEST_CPU_BLOCK = 128
_LARGE_TILE = 2048
_LEAST_CPU_BLOCK = 16  # fewer fits do not fill a vector, and the residuals of one fit do
_MOST_PARAMETERS_IN_A_BLOCK = 16  # with more, LAPACK is faster
_ACCELERATOR_BLOCK_BYTES = 64 * MIB
# A lone fit this small compiles for far longer than it runs, and half as long without vectors.
_MOST_BYTES_UNVECTORIZED = 2**15
_COPIES_OF_COLUMNS = 2


@functools.lru_cache(MOST_REMEMBERED)
def fit_footprint(signature: Signature) -> Footprint:
    """Of one fit."""
    stand_ins = signature.stand_ins(1)
    job = signature.structure.unflatten(signature.stand_ins())
    run = fit_loop.start(job, np.zeros(1, np.int32))

    def summary(leaves: list[Any], run: FitRun) -> Findings:
        return fit_loop.summary(signature.with_rows(leaves), run)

    run = run._replace(found=jax.eval_shape(summary, stand_ins, run))
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), run)
    pairs = zip(stand_ins, signature.axes, strict=True)
    data = n_bytes([leaf for leaf, axis in pairs if axis == 0])
    return Footprint(shapes, n_bytes(shapes) + data, _step_bytes(job), n_bytes(shapes.findings()))


def any_footprint(signature: Signature) -> Footprint:
    """Of one swarm or one fit, whichever the job is for."""
    is_fit = isinstance(signature.structure.unflatten(signature.types), FitJob)
    return fit_footprint(signature) if is_fit else footprint_of(signature)


def _step_bytes(job: FitJob) -> int:
    box = job.setup.box
    rows = max(job.objective.widest, 2 * box.n_dims)
    return _COPIES_OF_COLUMNS * (box.n_dims + 1) * rows * box.dtype.itemsize


def block_size(job: FitJob, tile: int, on_cpu: bool) -> int:
    """The fits that take a step together: a power of two."""
    most = (_CACHE_BYTES if on_cpu else _ACCELERATOR_BLOCK_BYTES) // _step_bytes(job)
    size = power_of_two(most)
    if not on_cpu:
        return size
    is_small = size >= _LEAST_CPU_BLOCK and job.setup.box.n_dims <= _MOST_PARAMETERS_IN_A_BLOCK
    largest = _LARGEST_CPU_BLOCK
    if job.setup.searches:  # the last few long searches of a tile have a whole block to themselves
        largest = 64 if tile >= _LARGE_TILE else 32
    return min(size, largest) if is_small else 1


class FitPrograms(Programs):
    """Fits start in NumPy and work out their errors as they go, so there is one program."""

    def _prepare_start(self) -> None:
        self.job = self.signature.structure.unflatten(self.signature.stand_ins())

    def start(self, leaves: list[Any], indices: np.ndarray) -> Any:
        return fit_loop.start(self.job, indices)

    def advance(self, program: int | None) -> Any:
        compiled = super().advance(program)
        return lambda leaves, run, steps: compiled(leaves, run._replace(found=None), steps)

    def _lowered_advance(self, program: int | None) -> Any:
        signature = self.signature
        on_cpu = self.placement.on_cpu
        size = block_size(self.job, self.tile, on_cpu)

        def advance(leaves: list[Any], run: FitRun, steps: jax.Array) -> FitRun:
            return fit_loop.advance(signature.with_rows(leaves), run, steps[1], size, on_cpu)

        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.tile, *leaf.shape), leaf.dtype),
            fit_footprint(self.signature).shapes._replace(found=None),
        )
        return self._lowered(self._on_each_device(advance), (self.own, self.shared), shapes, SPAN)

    def _cpu_options(self, quickly: bool) -> dict[str, Any]:
        options = cpu_options(self.busy, small=True, quickly=True)
        is_tiny = self.tile == 1 and _step_bytes(self.job) <= _MOST_BYTES_UNVECTORIZED
        if is_tiny and not any(term.staged.program.has_loops for term in self.job.objective.terms):
            options["xla_backend_optimization_level"] = 1
        return options


fit_programs_for = functools.lru_cache(MOST_REMEMBERED)(FitPrograms)


def fit_inside_jit(job: FitJob, n_problems: int, n_swarms: int) -> Findings:
    """Runs inside the caller's own `jit` or `vmap`. It gives a row for each fit of all problems."""
    indices = np.tile(np.arange(n_swarms, dtype=np.int32), n_problems)
    on_cpu = jax.default_backend() == "cpu"  # this only sets sizes, so a wrong guess is harmless
    size = block_size(job, len(indices), on_cpu)
    run = fit_loop.start(job, indices)
    job = each.map_each(lambda leaf: Each(jnp.repeat(jnp.asarray(leaf.rows), n_swarms, 0)), job)
    return fit_loop.advance(job, run, job.setup.n_iter + 1, size, on_cpu).findings()
