"""The compiled programs of a tile: one to start its swarms, and one for each kind of move."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxpso._inputs.each import Each, as_slice
from jaxpso._jax.memo import MOST_REMEMBERED
from jaxpso._jax.trees import PyTree
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement, split_points
from jaxpso._placement.memory import Footprint, n_bytes
from jaxpso._run import loop
from jaxpso._run.loop import Job, Run
from jaxpso._run.tiles import Pace

SPAN = jax.ShapeDtypeStruct((2,), np.int32)  # the first step and the stop
_MOST_BYTES_ON_ONE_THREAD = memory.MIB
_LEAST_BYTES_FOR_LIBRARY = 4 * memory.MIB  # of one swarm


class Signature(NamedTuple):
    """All that a program knows of a job, or of another tree. The leaves are its arguments."""

    structure: Any
    types: tuple[Any, ...]  # of an `Each`, that of one row
    axes: tuple[int | None, ...]  # 0 for an `Each`

    @staticmethod
    def of(tree: PyTree) -> tuple["Signature", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        axes = tuple(0 if isinstance(leaf, Each) else None for leaf in leaves)
        return Signature(structure, tuple(map(_type, leaves)), axes), leaves

    def stand_ins(self, tile: int | None = None) -> list[Any]:
        """For one swarm, or for a `tile` of them."""
        return [
            jax.ShapeDtypeStruct(
                shape if None in (axis, tile) else (tile, *shape), dtype, weak_type=weak
            )
            for (shape, dtype, weak), axis in zip(self.types, self.axes, strict=True)
        ]

    def with_rows(self, leaves: list[Any]) -> Any:
        """The tree for the `leaves` of a tile, in which each `Each` has a row for each swarm."""
        pairs = zip(leaves, self.axes, strict=True)
        return self.structure.unflatten(a if axis is None else Each(a) for a, axis in pairs)

    def over_tile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Maps `function(job, *own)` over swarms, each of which gets the job of its problem."""

        def one(leaves: list[Any], *own: Any) -> Any:
            return function(self.structure.unflatten(leaves), *own)

        return lambda leaves, *own: jax.vmap(one, (list(self.axes), *[0] * len(own)))(leaves, *own)


def _type(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic | Each):  # several times faster than `jax.typeof`
        dtype = leaf.dtype if getattr(leaf.dtype, "isnative", True) else leaf.dtype.newbyteorder()
        return leaf.shape, jax.dtypes.canonicalize_dtype(dtype, True), False
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


def leaves_for(signature: Signature, leaves: list[Any], problems: np.ndarray) -> list[Any]:
    """The arguments of a tile whose swarms work on `problems`."""
    if 0 not in signature.axes:
        return leaves
    rows = as_slice(problems)
    return [
        leaf if axis is None else leaf.take(rows).astype(dtype, copy=False)
        for leaf, axis, (_, dtype, _) in zip(leaves, signature.axes, signature.types, strict=True)
    ]


@functools.lru_cache(MOST_REMEMBERED)
def starter(signature: Signature) -> Callable[..., Run]:
    """Jitted, so that asking for its shapes and compiling it share one trace."""
    return jax.jit(lambda leaves, *own: loop.start(signature.structure.unflatten(leaves), *own))


def start_tile(signature: Signature, leaves: list[Any], indices: Array, is_real: Array) -> Run:
    return jax.vmap(starter(signature), (list(signature.axes), 0, 0))(leaves, indices, is_real)


@functools.lru_cache(MOST_REMEMBERED)
def footprint_of(signature: Signature) -> Footprint:
    job = signature.structure.unflatten(stand_ins := signature.stand_ins())
    shapes = jax.eval_shape(starter(signature), stand_ins, np.int32(0), np.True_)
    widest = max([0, *(term.staged.program.widest for term in job.objective.terms)])
    scratch = widest * job.setup.method.n_particles * job.setup.box.dtype.itemsize
    data = n_bytes(
        [leaf for leaf, axis in zip(stand_ins, signature.axes, strict=True) if axis == 0]
    )
    # A step touches little of a large memory, and has many operations to share among swarms.
    particles = n_bytes(shapes.state.swarm._replace(memory=None))
    touched = min(n_bytes(shapes.state), 2 * particles) + scratch + data
    findings = n_bytes(shapes.findings(job.setup.method))
    return Footprint(shapes, n_bytes(shapes) + data, touched, findings)


class Programs:
    """Each is compiled when it is first wanted, in a thread, while Python traces the next."""

    def __init__(
        self, signature: Signature, placement: Placement, tile: int, busy: bool, x64: bool
    ) -> None:
        """`busy` says that other tiles run beside this one. `x64` only keeps the cache apart."""
        self.signature = signature
        self.placement = placement
        self.tile = tile
        self.busy = busy
        self.pace = Pace()
        self.shared = placement.sharding(of_swarms=False)
        self.own = placement.sharding(True)
        self.lock = threading.Lock()
        self.advancing = dict[int | None, Future[Any]]()
        self._prepare_start()

    def _prepare_start(self) -> None:
        def start(leaves: list[Any], indices: Array) -> Run:
            return start_tile(self.signature, leaves, indices.clip(0), indices >= 0)

        lowered = self._lowered(start, (self.own,), jax.ShapeDtypeStruct((self.tile,), np.int32))
        self.starting = self._compiling(lowered, quickly=True)
        self.shapes = lowered.out_info

    def start(self, leaves: list[Any], indices: np.ndarray) -> Run:
        """An index of -1 is for a swarm that only fills up the tile."""
        return self.starting.result()(leaves, indices)

    def advance(self, program: int | None) -> Callable[[list[Any], Run, np.ndarray], Run]:
        """It takes the first step and the stop. It ends sooner if no swarm makes its move."""
        return self.advancing[program].result()

    def prepare(self, program: int | None) -> None:
        with self.lock:
            begun = self.advancing.get(program)
            if begun is None or (begun.done() and begun.exception()):
                self.advancing[program] = self._compiling(
                    self._lowered_advance(program), quickly=program is not None
                )

    def _cpu_options(self, quickly: bool) -> dict[str, Any]:
        step_bytes = footprint_of(self.signature).step
        is_large = step_bytes > _LEAST_BYTES_FOR_LIBRARY
        is_small = step_bytes * self.tile <= _MOST_BYTES_ON_ONE_THREAD
        return cpu_options(self.busy, large=is_large, quickly=quickly, serial=is_small)

    def _lowered_advance(self, program: int | None) -> Any:
        signature = self.signature
        placement = self.placement
        split = split_points if placement.splits_particles else None

        def one_swarm(steps: Array, job: Job, run: Run) -> Run:
            job = dataclasses.replace(
                job, objective=dataclasses.replace(job.objective, split=split)
            )
            job = job.only(program)
            first = steps[0]

            def goes_on(run: Run) -> Array:
                own = job.setup.method.move_kind(run.state.swarm.memory)
                return run.counters.running & (program is None or own == program)

            for length in [1] if placement.on_cpu else [loop.STEPS_BETWEEN_TESTS, 1]:
                run, first = loop.repeat(
                    functools.partial(loop.scan, job, length=length),
                    run,
                    (first, steps[1] - length, length),
                    goes_on if job.stopping.is_on or program is not None else None,
                )
            return run

        def advance(leaves: list[Any], runs: Run, steps: Array) -> Run:
            return signature.over_tile(functools.partial(one_swarm, steps))(leaves, runs)

        shapes = signature.structure.unflatten(signature.types)
        # A callback may raise, and then the state from before the stretch is all that there is. On
        # a CPU, donating is slower than copying a tile, unless that has a history.
        donates = not shapes.objective.traits.calls_back and (
            shapes.n_frames or not placement.on_cpu
        )
        inputs = (self.shapes, SPAN)
        donated = (1,) * bool(donates)
        function = self._on_each_device(advance)
        return self._lowered(function, (self.own, self.shared), *inputs, donate_argnums=donated)

    def _on_each_device(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        if len(self.placement.devices) == 1:
            return advance
        own = self.placement.swarms_spec
        shared = PartitionSpec()
        inputs = [shared if axis is None else own for axis in self.signature.axes], own, shared
        mesh = self.placement.mesh
        return jax.shard_map(advance, mesh=mesh, in_specs=inputs, out_specs=own, check_vma=False)

    def _lowered(self, function: Any, shardings: tuple[Any, ...], *inputs: Any, **how: Any) -> Any:
        of_job = [self.shared if axis is None else self.own for axis in self.signature.axes]
        jitted = jax.jit(function, in_shardings=(of_job, *shardings), out_shardings=self.own, **how)
        return jitted.lower(self.signature.stand_ins(self.tile), *inputs)

    def _compiling(self, lowered: Any, quickly: bool) -> Future[Any]:
        options = self._cpu_options(quickly) if self.placement.on_cpu else {}

        def compiled() -> Any:
            executable = compile_with(lowered, options)
            if (usage := executable.memory_analysis()) is not None:
                device = self.placement.devices[0]
                memory.require(usage.temp_size_in_bytes, "for one iteration", device)
            return executable

        pool = ThreadPoolExecutor(1, thread_name_prefix="jaxpso")
        future = pool.submit(compiled)
        pool.shutdown(wait=False)
        return future


programs_for = functools.lru_cache(MOST_REMEMBERED)(Programs)


def cpu_options(
    busy: bool,
    *,
    small: bool = False,
    large: bool = False,
    quickly: bool = False,
    serial: bool = False,
) -> dict[str, Any]:
    # Handing small reductions to the YNNPACK library cuts them out of their fusions.
    options: dict[str, Any] = {} if large else {"xla_cpu_experimental_ynn_fusion_type": ""}
    # With the widest vectors, jaxlib 0.10 gets the arctangent of a float64 wrong.
    if not jax.config.read("jax_enable_x64") or jax.__version_info__ >= (0, 12):
        options["xla_cpu_prefer_vector_width"] = 512
    if busy:  # with a tile on every core, sharing out a small product costs more than the product
        options["xla_cpu_multi_thread_eigen"] = False
    if small:  # one iteration of a few swarms is over before another thread has woken
        options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
    if serial:  # XLA would share a kernel of a few microseconds among threads that take 50 to wake
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    # The older emitters compile in half the time. The default's stages run as fast; `PSO` does not.
    if quickly and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiles with those of `options` that this jaxlib knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)
