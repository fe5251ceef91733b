"""The two compiled programs of a tile: one starts its swarms, and one advances them."""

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

from jaxpso._base.memo import MOST_REMEMBERED
from jaxpso._base.trees import PyTree
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement, split_points
from jaxpso._placement.memory import Footprint, n_bytes
from jaxpso._run import loop
from jaxpso._run.loop import Run

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Handing small reductions to the YNNPACK library cuts them out of their fusions.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# With a tile on every core, sharing out each small matrix product costs more than the product.
_BUSY_CPU_OPTIONS = _CPU_OPTIONS | {"xla_cpu_multi_thread_eigen": False}
# One iteration of a few swarms is over before another thread has woken.
SMALL_CPU_OPTIONS = _BUSY_CPU_OPTIONS | {"xla_cpu_enable_concurrency_optimized_scheduler": False}
_SPAN = jax.ShapeDtypeStruct((2,), np.int32)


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
    advance: Callable[[list[Any], Run, np.ndarray], Run]  # given the first step and the stop


@functools.lru_cache(MOST_REMEMBERED)
def starter(signature: Signature) -> Callable[..., Run]:
    """Jitted, so that asking for its shapes and compiling it share one trace."""
    return jax.jit(
        lambda leaves, index, end: loop.start(signature.structure.unflatten(leaves), index, end)
    )


@functools.lru_cache(MOST_REMEMBERED)
def footprint_of(signature: Signature) -> Footprint:
    job = signature.structure.unflatten(signature.stand_ins())
    shapes = jax.eval_shape(starter(signature), signature.stand_ins(), np.int32(0), np.int32(1))
    widest = max([0, *(term.staged.program.widest for term in job.objective.terms)])
    scratch = widest * job.setup.method.n_particles * job.setup.box.dtype.itemsize
    # A step touches little of a large memory, and has many operations to share among swarms.
    particles = n_bytes(shapes.state.swarm._replace(memory=None))
    touched = min(n_bytes(shapes.state), 2 * particles)
    return Footprint(shapes, n_bytes(shapes), touched + scratch, n_bytes(shapes.outcome()))


@functools.lru_cache(MOST_REMEMBERED)
def programs_for(signature: Signature, placement: Placement, tile: int, busy: bool) -> Programs:
    """`busy` says that other tiles run beside this one."""
    shared, of_swarms = placement.sharding(of_swarms=False), placement.sharding(of_swarms=True)
    options = (_BUSY_CPU_OPTIONS if busy else _CPU_OPTIONS) if placement.on_cpu else {}
    lengths = [1] if placement.on_cpu else [loop.STEPS_BETWEEN_TESTS, 1]
    shapes = signature.structure.unflatten(signature.types)
    # A callback may raise, and then the state from before the stretch is all that there is. On a
    # CPU, donating is slower than copying a tile, unless that has a history.
    donates = not shapes.objective.calls_back and (shapes.n_frames > 0 or not placement.on_cpu)

    def start(leaves: list[Any], swarms: Array) -> Run:
        indices = swarms[0] + jnp.arange(tile, dtype=jnp.int32)
        return jax.vmap(starter(signature), (None, 0, None))(leaves, indices, swarms[1])

    def advance(leaves: list[Any], runs: Run, steps: Array) -> Run:
        job = signature.structure.unflatten(leaves)
        job = dataclasses.replace(
            job,
            objective=dataclasses.replace(
                job.objective, split=split_points if placement.splits_particles else None
            ),
        )

        def one_swarm(run: Run) -> Run:
            first = steps[0]
            for length in lengths:
                run, first = loop.scans(job, run, first, steps[1] - length, length)
            return run

        return jax.vmap(one_swarm)(runs)

    def lowered(function: Any, shardings: tuple[Any, ...], *inputs: Any, **how: Any) -> Any:
        jitted = jax.jit(function, in_shardings=shardings, out_shardings=of_swarms, **how)
        return jitted.lower(signature.stand_ins(), *inputs)

    with ThreadPoolExecutor(1) as pool:  # XLA compiles the one while Python traces the other
        starting = lowered(start, (shared, shared), _SPAN)
        compiling = pool.submit(compile_with, starting, options)
        advancing = lowered(
            _on_each_device(advance, placement),
            (shared, of_swarms, shared),
            starting.out_info,
            _SPAN,
            donate_argnums=(1,) * donates,
        )
        executable = compile_with(advancing, options)
    if (usage := executable.memory_analysis()) is not None:
        memory.require(usage.temp_size_in_bytes, "for one iteration", placement.devices[0])
    return Programs(compiling.result(), executable)


def _on_each_device(advance: Callable[..., Run], placement: Placement) -> Callable[..., Run]:
    if len(placement.devices) == 1:
        return advance
    own, shared = placement.swarms_spec, PartitionSpec()
    return jax.shard_map(
        advance, mesh=placement.mesh, in_specs=(shared, own, shared), out_specs=own, check_vma=False
    )


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiles with those of `options` that this jaxlib knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)
