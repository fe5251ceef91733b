"""The two compiled programs of a block: one starts its swarms, and one advances them."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxpso._base.trees import PyTree
from jaxpso._runners import loop, memory
from jaxpso._runners.engine import Pace
from jaxpso._runners.loop import Run
from jaxpso._runners.memory import Footprint
from jaxpso._runners.placement import Placement, SplitObjective

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Handing small reductions to the YNNPACK library cuts them out of their fusions.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# With a tile on every core, sharing out each small matrix product costs more than the product.
_BUSY_CPU_OPTIONS = _CPU_OPTIONS | {"xla_cpu_multi_thread_eigen": False}
_SPAN = jax.ShapeDtypeStruct((2,), np.int32)
_MOST_REMEMBERED = 64


class Signature(NamedTuple):
    """All that a program knows of a job, or of another tree. The leaves are its arguments."""

    structure: Any
    types: tuple[Any, ...]

    @staticmethod
    def of(tree: PyTree) -> tuple["Signature", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        return Signature(structure, tuple(map(_type, leaves))), leaves

    def stand_ins(self) -> list[Any]:
        return [jax.ShapeDtypeStruct(*shaped, weak_type=weak) for *shaped, weak in self.types]


def _type(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic):  # several times faster than `jax.typeof`
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


class Programs(NamedTuple):
    start: Callable[[list[Any], np.ndarray], Run]  # given the first swarm and the end of swarms
    advance: Callable[[list[Any], Run, np.ndarray], Run]  # given the first sweep and the stop
    pace: Pace
    runs_in_threads: bool


@functools.lru_cache(_MOST_REMEMBERED)
def footprint_of(signature: Signature) -> Footprint:
    return Footprint.of(signature.structure.unflatten(signature.stand_ins()))


@functools.lru_cache(_MOST_REMEMBERED)
def programs_for(signature: Signature, placement: Placement, block: int, busy: bool) -> Programs:
    """`busy` says that other blocks run beside this one."""
    shared, of_swarms = placement.sharding(of_swarms=False), placement.sharding(of_swarms=True)
    options = (_BUSY_CPU_OPTIONS if busy else _CPU_OPTIONS) if placement.on_cpu else {}
    stride = 1 if placement.on_cpu else loop.ACCELERATOR_STRIDE

    def start(leaves: list[Any], swarms: Array) -> Run:
        job, indices = signature.structure.unflatten(leaves), jnp.arange(block, dtype=jnp.int32)
        return jax.vmap(lambda index: loop.start(job, swarms[0] + index, swarms[1]))(indices)

    def advance(leaves: list[Any], runs: Run, sweeps: Array) -> Run:
        job = signature.structure.unflatten(leaves)
        if placement.splits_particles:
            split: Any = SplitObjective(job.objective, len(placement.devices))
            job = dataclasses.replace(job, objective=split)
        return jax.vmap(lambda run: loop.advance(job, run, sweeps[0], sweeps[1], stride))(runs)

    def lowered(function: Any, shardings: tuple[Any, ...], *inputs: Any) -> Any:
        jitted = jax.jit(function, in_shardings=shardings, out_shardings=of_swarms)
        return jitted.lower(signature.stand_ins(), *inputs)

    with ThreadPoolExecutor(1) as pool:  # XLA compiles the one while Python traces the other
        starting = lowered(start, (shared, shared), _SPAN)
        compiling = pool.submit(_compile, starting, options)
        shardings = shared, of_swarms, shared
        advancing = lowered(
            _on_each_device(advance, placement), shardings, starting.out_info, _SPAN
        )
        executable = _compile(advancing, options)
    if (usage := executable.memory_analysis()) is not None:
        memory.require(usage.temp_size_in_bytes, "for one iteration", placement.devices[0])
    # A batched LAPACK call waits for XLA's threads while it holds one, so several can deadlock.
    runs_in_threads = "@lapack_" not in advancing.as_text()
    return Programs(compiling.result(), executable, Pace(), runs_in_threads)


def _on_each_device(advance: Callable[..., Run], placement: Placement) -> Callable[..., Run]:
    if len(placement.devices) == 1:
        return advance
    own, shared = placement.swarms_spec, PartitionSpec()
    return jax.shard_map(
        advance, mesh=placement.mesh, in_specs=(shared, own, shared), out_specs=own, check_vma=False
    )


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiles with those of `options` that this jaxlib knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)
