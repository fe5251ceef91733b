"""The compiled programs of a tile of swarms: one to start it, and one for each kind of move."""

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

from jaxpso._jax import memo
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.private_interfaces import compile_with, cpu_options
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement, split_points
from jaxpso._placement.tiling import MOST_BYTES_ON_ONE_THREAD
from jaxpso._run import loop, move_kinds
from jaxpso._run.footprints import footprint_of, start_tile
from jaxpso._run.loop import Job, Run
from jaxpso._run.signature import Signature
from jaxpso._run.tiles import Pace

SPAN = jax.ShapeDtypeStruct((2,), np.int32)  # the first step, and the step to stop before
_LEAST_BYTES_FOR_LIBRARY = memory.MIB  # of the state of one swarm


class Target(NamedTuple):
    """What a tile's programs depend on, besides the job's signature."""

    placement: Placement
    n_rows: int
    shares_cores: bool  # other tiles run at the same time
    stride: int  # the steps between two tests of whether the loop goes on
    x64: bool  # the setting changes every program


class Executables:
    """Each is compiled when it is first needed, in a thread, while Python traces the next."""

    def __init__(self, signature: Signature, target: Target) -> None:
        self.signature = signature
        self.target = target
        self.placement = target.placement
        self.footprint = footprint_of(signature)
        self.pace = Pace()
        self.replicated = self.placement.sharding(of_swarms=False)
        self.by_swarm = self.placement.sharding(of_swarms=True)
        self._lock = threading.Lock()
        self._advancing: dict[int | None, Future[Any]] = {}
        self._prepare_start()

    def start(self, leaves: list[Any], indices: np.ndarray) -> Any:
        """As `start_tile`."""
        return self._starting.result()(leaves, indices)

    def advance(self, kind: int | None, leaves: list[Any], run: Any, span: np.ndarray) -> Any:
        """Runs the steps of `span`, with one kind of move or, for None, with any.

        With a `kind`, it stops early at the end of a round after which a swarm needs another.
        """
        return self.prepare(kind).result()(leaves, run, span)

    def prepare(self, kind: int | None) -> Future[Any]:
        """Begins to compile, unless that has begun. A failure is not remembered."""
        with self._lock:
            begun = self._advancing.get(kind)
            if begun is None or (begun.done() and begun.exception()):
                lowered = self._lowered_advance(kind)
                self._advancing[kind] = self._compiling(lowered, quickly=kind is not None)
            return self._advancing[kind]

    def _prepare_start(self) -> None:
        indices = jax.ShapeDtypeStruct((self.target.n_rows,), np.int32)
        start = functools.partial(start_tile, self.signature)
        lowered = self._lowered(start, [indices], [self.by_swarm])
        self._starting = self._compiling(lowered, quickly=True)
        self._run_shapes = lowered.out_info

    def _lowered_advance(self, kind: int | None) -> Any:
        split = split_points if self.placement.splits_particles else None
        stride = self.target.stride

        def one_swarm(span: Array, job: Job, run: Run) -> Run:
            objective = dataclasses.replace(job.objective, split=split)
            job = dataclasses.replace(job, objective=objective)
            first, stop = span
            steps = functools.partial(_steps, first=first, stop=stop, stride=stride, kind=kind)
            if kind is None:
                return steps(job, run)
            return move_kinds.advance(job, run, kind, first, steps)

        def advance(leaves: list[Any], runs: Run, span: Array) -> Run:
            return self.signature.over_tile(functools.partial(one_swarm, span))(leaves, runs)

        # If a callback raises, the state from before the call is all that is left.
        donates = not self.signature.abstract_tree().objective.traits.calls_back
        return self._lowered(
            self._on_each_device(advance),
            [self._run_shapes, SPAN],
            [self.by_swarm, self.replicated],
            donate_argnums=(1,) if donates else (),
        )

    def _on_each_device(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        if len(self.placement.devices) == 1:
            return advance
        by_swarm = self.placement.swarms_spec
        of_leaves = [PartitionSpec() if axis is None else by_swarm for axis in self.signature.axes]
        return jax.shard_map(
            advance,
            mesh=self.placement.mesh,
            in_specs=(of_leaves, by_swarm, PartitionSpec()),
            out_specs=by_swarm,
            check_vma=False,
        )

    def _lowered(
        self, function: Any, inputs: list[Any], shardings: list[Any], **options: Any
    ) -> Any:
        """`function(leaves of the job, *inputs)`. There is one of `shardings` for each input."""
        axes = self.signature.axes
        of_leaves = [self.replicated if axis is None else self.by_swarm for axis in axes]
        jitted = jax.jit(
            function, in_shardings=(of_leaves, *shardings), out_shardings=self.by_swarm, **options
        )
        return jitted.lower(self.signature.abstract_leaves(self.target.n_rows), *inputs)

    def _cpu_options(self, quickly: bool) -> dict[str, Any]:
        is_small = self.footprint.step * self.target.n_rows <= MOST_BYTES_ON_ONE_THREAD
        return cpu_options(
            single_threaded=self.target.shares_cores or is_small,
            uses_library=self.footprint.state > _LEAST_BYTES_FOR_LIBRARY,
            compiles_quickly=quickly,
        )

    def _compiling(self, lowered: Any, quickly: bool) -> Future[Any]:
        options = self._cpu_options(quickly) if self.placement.on_cpu else {}
        device = self.placement.devices[0]

        def compiled() -> Any:
            executable = compile_with(lowered, options)
            if (usage := executable.memory_analysis()) is not None:
                memory.require(usage.temp_size_in_bytes, "for one iteration", device)
            return executable

        pool = ThreadPoolExecutor(1, thread_name_prefix="jaxpso")
        future = pool.submit(compiled)
        pool.shutdown(wait=False)
        return future


executables_for = memo.cached(Executables)


def _steps(job: Job, run: Run, first: Array, stop: Array, stride: int, kind: int | None) -> Run:
    """Scans of `stride` steps, and then single steps, for as long as a swarm needs them."""

    def goes_on(run: Run) -> Array:
        if kind is None:
            return loop.any_running(run)
        has_left = run.counters.running & (move_kinds.kind_of(job, run) != kind)
        return loop.any_running(run) & ~any_in_batch(has_left)

    for length in [stride, 1] if stride > 1 else [1]:
        run, first = loop.repeat(
            functools.partial(loop.scan, job, length=length),
            run,
            first=first,
            last=stop - length,
            stride=length,
            goes_on=goes_on if job.stopping.is_on or kind is not None else None,
        )
    return run
