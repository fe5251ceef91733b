"""The compiled programs of a tile: one to start it, and one for each kind of `advance`."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxpso._engine.engine import Engine, Target, TileState, footprint_of
from jaxpso._engine.signature import Signature
from jaxpso._jax import memo
from jaxpso._jax.private_interfaces import compile_with
from jaxpso._placement import memory
from jaxpso._placement.devices import split_points
from jaxpso._run.runner import Pace

_SPAN = jax.ShapeDtypeStruct((2,), np.int32)  # the first step, and the step to stop before


class Executables:
    """Each is compiled when it is first needed, in a thread, while Python traces the next."""

    def __init__(self, signature: Signature, target: Target) -> None:
        self.signature = signature
        self.engine: Engine = signature.abstract_tree()
        self.target = target
        self.placement = target.placement
        self.footprint = footprint_of(signature)
        self.pace = Pace()
        self.replicated = self.placement.sharding(of_swarms=False)
        self.by_swarm = self.placement.sharding(of_swarms=True)
        self._lock = threading.Lock()
        self._advancing: dict[int | None, Future[Any]] = {}
        if not self.engine.starts_in_numpy:
            self._starting = self._compiling(self._lowered_start(), is_main=False)

    def start(self, leaves: list[Any], indices: np.ndarray) -> TileState:
        if self.engine.starts_in_numpy:
            return self.engine.start(indices)
        return self._starting.result()(leaves, indices)

    def advance(
        self, kind: int | None, leaves: list[Any], state: TileState, span: np.ndarray
    ) -> TileState:
        return self.prepare(kind).result()(leaves, state, span)

    def prepare(self, kind: int | None) -> Future[Any]:
        """Begins to compile, unless that has begun. A failure is not remembered."""
        with self._lock:
            begun = self._advancing.get(kind)
            if begun is None or (begun.done() and begun.exception()):
                lowered = self._lowered_advance(kind)
                self._advancing[kind] = self._compiling(lowered, is_main=kind is None)
            return self._advancing[kind]

    def _lowered_start(self) -> Any:
        def start(leaves: list[Any], indices: Array) -> TileState:
            return self.signature.with_rows(leaves).start(indices)

        indices = jax.ShapeDtypeStruct((self.target.n_rows,), np.int32)
        return self._lowered(start, [indices], [self.by_swarm])

    def _lowered_advance(self, kind: int | None) -> Any:
        split = split_points if self.placement.splits_particles else None

        def advance(leaves: list[Any], state: TileState, span: Array) -> TileState:
            engine = self.signature.with_rows(leaves)
            objective = dataclasses.replace(engine.objective, split=split)
            engine = dataclasses.replace(engine, objective=objective)
            return engine.advance(state, *span, kind, self.target)

        state = jax.tree.map(
            lambda row: row.update(shape=(self.target.n_rows, *row.shape)),
            self.footprint.state_shapes,
        )
        return self._lowered(
            self._on_each_device(advance),
            [state, _SPAN],
            [self.by_swarm, self.replicated],
            donate_argnums=(1,) if self.target.tuning.donates else (),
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
        """`function(leaves of the engine, *inputs)`. There is one of `shardings` for each input."""
        axes = self.signature.axes
        of_leaves = [self.replicated if axis is None else self.by_swarm for axis in axes]
        jitted = jax.jit(
            function, in_shardings=(of_leaves, *shardings), out_shardings=self.by_swarm, **options
        )
        return jitted.lower(self.signature.abstract_leaves(self.target.n_rows), *inputs)

    def _compiling(self, lowered: Any, is_main: bool) -> Future[Any]:
        options = {}
        if self.placement.on_cpu:
            options = self.engine.cpu_options(self.footprint, self.target, is_main)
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
