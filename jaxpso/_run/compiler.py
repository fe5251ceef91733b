"""Compiles functions of an engine and a tile, for the devices of a call."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxpso._engine.engine import Engine, Target, footprint_of
from jaxpso._engine.signature import Signature
from jaxpso._jax.private_interfaces import compile_with


class Compiler:
    """XLA compiles each program in a thread, while Python traces the next."""

    def __init__(self, signature: Signature, target: Target) -> None:
        self.signature = signature
        self.target = target
        self.engine: Engine = signature.abstract_tree()
        self.footprint = footprint_of(signature)
        self.leaves = signature.abstract_leaves(target.n_rows)
        self.shared = target.placement.sharding(of_swarms=False)
        self.by_swarm = target.placement.sharding(of_swarms=True)
        self.of_leaves = [self.shared if axis is None else self.by_swarm for axis in signature.axes]
        self.state = jax.tree.map(
            lambda row: row.update(shape=(target.n_rows, *row.shape)), self.footprint.state_shapes
        )

    def begin(
        self, function: Callable[..., Any], *inputs: Any, is_main: bool = False, **options: Any
    ) -> Future[Any]:
        """`options` are for `jax.jit`."""
        placement = self.target.placement
        lowered = jax.jit(function, **options).lower(*inputs)
        for_xla = {}
        if placement.on_cpu:
            for_xla = self.engine.cpu_options(self.footprint, self.target, is_main)
        pool = ThreadPoolExecutor(1, thread_name_prefix="jaxpso")
        future = pool.submit(compile_with, lowered, for_xla)
        pool.shutdown(wait=False)
        return future


def working_bytes(executable: Any) -> int:
    """What it needs besides its arguments and its results."""
    usage = executable.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes
