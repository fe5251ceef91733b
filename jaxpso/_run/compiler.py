"""Compiles functions of an engine and a tile, for the devices of a call."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax.stages import Compiled

from jaxpso._engine.engine import CompileTarget, Engine, footprint_of
from jaxpso._engine.signature import Signature
from jaxpso._jax.private_interfaces import compile_with


class Compiler:
    """Compiles programs for the tiles of one engine. `executables` and `regrouping` use it.

    It holds the shapes and shardings of their arguments. XLA compiles each program in a thread,
    while Python traces the next.

    Attributes:
        engine: The engine of one search, with only shapes at its leaves.
        leaves: The shapes of the engine's leaves for a tile.
        state: The shapes of a tile's state.
        shared: The sharding of what every device needs whole.
        by_swarm: The sharding of an array with a row for each search.
        leaf_shardings: One of those two for each of the `leaves`.
    """

    def __init__(self, signature: Signature, target: CompileTarget) -> None:
        self.signature = signature
        self.target = target
        self.engine: Engine = signature.abstract_tree()
        self.footprint = footprint_of(signature)
        self.leaves = signature.abstract_leaves(target.n_rows)
        self.shared = target.placement.sharding(of_swarms=False)
        self.by_swarm = target.placement.sharding(of_swarms=True)
        self.leaf_shardings = [
            self.shared if axis is None else self.by_swarm for axis in signature.axes
        ]
        self.state = jax.tree.map(
            lambda row: row.update(shape=(target.n_rows, *row.shape)), self.footprint.state_shapes
        )

    def begin(
        self,
        function: Callable[..., object],
        *inputs: object,
        is_main: bool = False,
        **options: Any,
    ) -> Future[Compiled]:
        """Traces `function` for the shapes in `inputs`, and begins to compile it in a thread.

        `is_main` is for `Engine.cpu_options`, and `options` are for `jax.jit`.
        """
        placement = self.target.placement
        lowered = jax.jit(function, **options).lower(*inputs)
        for_xla: dict[str, object] = {}
        if placement.on_cpu:
            for_xla = self.engine.cpu_options(self.footprint, self.target, is_main)
        pool = ThreadPoolExecutor(1, thread_name_prefix="jaxpso")
        future = pool.submit(compile_with, lowered, for_xla)
        pool.shutdown(wait=False)
        return future


def working_bytes(executable: Compiled) -> int:
    """Returns the memory that `executable` needs besides its arguments and its results."""
    usage = executable.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes
