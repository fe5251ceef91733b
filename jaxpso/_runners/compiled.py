"""The back end for traceable objectives: one compiled program, on threads or on devices."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxpso._base.trees import PyTree
from jaxpso._runners import loop, memory, tiling
from jaxpso._runners.engine import Block, Engine, Pace
from jaxpso._runners.loop import Job, Run
from jaxpso._runners.memory import MIB, Footprint
from jaxpso._runners.placement import AXIS, Placement, SplitObjective
from jaxpso._runners.tiling import Tiling

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Handing small reductions to the YNNPACK library cuts them out of their fusions.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_MOST_KEPT_BYTES = 16 * MIB

Signature = tuple[Any, tuple[Any, ...]]  # a job's structure and the types of its leaves


class Compiled(Engine):
    def __init__(
        self, job: Job, n_swarms: int, placement: Placement, wave_bytes: int, cut: Tiling | None
    ) -> None:
        leaves, structure = jax.tree.flatten(job)
        signature = structure, tuple(map(jax.typeof, leaves))
        self.footprint = _footprint(signature)
        self.n_threads = tiling.n_cores() if placement.on_cpu and len(placement.devices) == 1 else 1
        self.tiling = cut or self._cut(n_swarms, placement, wave_bytes)
        self.placement = placement

        footprint, device = self.footprint, placement.devices[0]
        at_once = self.tiling.block * min(self.n_threads, self.tiling.n_blocks)
        working = footprint.working(at_once // placement.n_shares)
        memory.require(working, "for the swarms that run at once", device)
        held = self.tiling.wave * footprint.state + footprint.results(n_swarms)
        memory.require(held, "for its results")

        self.program = _program(signature, placement, self.tiling.tile, self.tiling.n_tiles)
        self.pace, self.blank = self.program.pace, self.program.blank()
        shared = placement.sharding(of_swarms=False)
        self.leaves = [
            leaf if _is_small_and_on_host(leaf) else jax.device_put(leaf, shared) for leaf in leaves
        ]

    def _cut(self, n_swarms: int, placement: Placement, wave_bytes: int) -> Tiling:
        footprint, n_shares = self.footprint, placement.n_shares
        if placement.on_cpu:
            return tiling.for_cpu(n_swarms, footprint, self.n_threads, n_shares, wave_bytes)
        return tiling.for_accelerator(n_swarms, footprint, n_shares, placement.devices[0])

    def place(self, run: PyTree) -> Run:
        return jax.device_put(run, self.placement.sharding(of_swarms=True))

    def advance(self, stop: int, deadline: float) -> None:
        blocks, wide = self.blocks, jax.config.read("jax_enable_x64")

        def advance_block(index: int) -> None:
            swarms, sweep, run = blocks[index]
            # The first block always runs, so that there is a result.
            if sweep >= stop or (index and time.monotonic() > deadline):
                return
            span = np.array([swarms.start, swarms.stop, sweep, stop], np.int32)
            with jax.enable_x64(wide):  # the setting is local to each thread
                run = self.program.executable(self.leaves, run or self.blank, span)
            run.tally.sweeps.block_until_ready()
            blocks[index] = Block(swarms, stop, run)

        if min(self.n_threads, len(blocks)) == 1:
            for index in range(len(blocks)):
                advance_block(index)
            return
        pool = ThreadPoolExecutor(self.n_threads, thread_name_prefix="jaxpso")
        try:
            list(pool.map(advance_block, range(len(blocks))))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


@dataclasses.dataclass
class _Program:
    executable: Callable[[list[Any], Run, np.ndarray], Run]
    blank: Callable[[], Run]  # state to pass in while there is none: the program ignores it
    pace: Pace


def advance_tiles(job: Job, runs: Run, span: Array, stride: int) -> Run:
    """Starts a block's tiles if need be, and advances them one after another.

    `span` holds the first swarm's index, the end of the swarms, the first sweep and the stop.
    """
    first_swarm, end, first, stop = span
    shape = runs.tally.sweeps.shape
    indices = first_swarm + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)

    def one(index: Array, run: Run) -> Run:
        run = jax.lax.cond(first == 0, lambda: loop.start(job, index, end), lambda: run)
        return loop.advance(job, run, first, stop, stride)

    return jax.lax.map(lambda tile: jax.vmap(one)(*tile), (indices, runs))


@functools.lru_cache(maxsize=64)
def _program(signature: Signature, placement: Placement, tile: int, n_tiles: int) -> _Program:
    stride = 1 if placement.on_cpu else loop.ACCELERATOR_STRIDE

    def block(leaves: list[Any], runs: Run, span: Array) -> Run:
        job = signature[0].unflatten(leaves)
        if placement.splits_particles:
            split: Any = SplitObjective(job.objective, len(placement.devices))
            job = dataclasses.replace(job, objective=split)
        elif placement.n_shares > 1:
            span = span.at[0].add(jax.lax.axis_index(AXIS) * runs.tally.sweeps.size)
        return advance_tiles(job, runs, span, stride)

    program: Any = block
    if len(placement.devices) > 1:
        own = placement.swarms_spec
        specs = (PartitionSpec(), own, PartitionSpec())
        program = jax.shard_map(
            block, mesh=placement.mesh, in_specs=specs, out_specs=own, check_vma=False
        )
    shared, of_swarms = placement.sharding(False), placement.sharding(True)
    runs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((n_tiles, tile, *leaf.shape), leaf.dtype),
        _footprint(signature).shapes,
    )
    jitted = jax.jit(program, in_shardings=(shared, of_swarms, shared), out_shardings=of_swarms)
    lowered = jitted.lower(_stand_ins(signature), runs, jax.ShapeDtypeStruct((4,), np.int32))
    executable = _compile(lowered, _CPU_OPTIONS if placement.on_cpu else {})
    if (usage := executable.memory_analysis()) is not None:
        memory.require(usage.temp_size_in_bytes, "for one iteration", placement.devices[0])

    def blank() -> Run:
        return jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), runs), of_swarms)

    is_small = memory.n_bytes(runs) <= _MOST_KEPT_BYTES
    return _Program(executable, functools.cache(blank) if is_small else blank, Pace())


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiles with those of `options` that this jaxlib knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


@functools.lru_cache(maxsize=64)
def _footprint(signature: Signature) -> Footprint:
    return Footprint.of(signature[0].unflatten(_stand_ins(signature)))


def _stand_ins(signature: Signature) -> list[Any]:
    return [
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)
        for leaf in signature[1]
    ]


def _is_small_and_on_host(leaf: Any) -> bool:
    """Such values are cheaper to pass with each call than to place beforehand."""
    return not isinstance(leaf, jax.Array) and getattr(leaf, "nbytes", 0) <= 4096
