"""Moves searches from tile to tile, wherever their states are."""

from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import Engine, Target, TileState
from jaxpso._engine.signature import Signature
from jaxpso._flat.stopping import Status
from jaxpso._jax import memo
from jaxpso._run.compiler import Compiler

_KEPT = -1  # in the place of a row to take
_FILLER = -2


def in_numpy(engine: Engine, states: list[TileState], groups: list[np.ndarray]) -> list[TileState]:
    """On a CPU, where this is quicker than XLA and compiles nothing."""
    size = len(engine.summary(states[0]).status)
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *states)

    def of(group: np.ndarray) -> TileState:
        padded = np.resize(group, size)
        state = jax.tree.map(lambda array: array[padded], joined)
        engine.summary(state).status[len(group) :] = Status.MAX_ITER
        return state

    return list(map(of, groups))


def on_device(take: Any, size: int, states: list[TileState], groups: list[np.ndarray]) -> list[Any]:
    """On an accelerator, where the way through the host would take as long as many steps."""

    def of(group: np.ndarray) -> TileState:
        sources, rows = np.divmod(group, size)
        state = states[sources[0]]
        for source in np.unique(sources):
            wanted = np.full(size, _FILLER, np.int32)
            wanted[: len(group)] = np.where(sources == source, rows, _KEPT)
            state = take(state, states[source], wanted)
        return state

    return list(map(of, groups))


@memo.cached
def begin_take(signature: Signature, target: Target) -> Future[Any]:
    """The one program that `on_device` needs, however many tiles there are."""
    compiler = Compiler(signature, target)

    def take(state: TileState, source: TileState, rows: Array) -> TileState:
        def mixed(old: Array, new: Array) -> Array:
            is_taken = (rows >= 0).reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(is_taken, new[rows.clip(0)], old)

        state = jax.tree.map(mixed, state, source)
        status = compiler.engine.summary(state).status
        ended = jnp.where(rows == _FILLER, int(Status.MAX_ITER), status)
        return jax.tree.map(lambda leaf: ended if leaf is status else leaf, state)

    rows = jax.ShapeDtypeStruct((target.n_rows,), np.int32)
    shardings = {"in_shardings": compiler.by_swarm, "out_shardings": compiler.by_swarm}
    return compiler.begin(take, compiler.state, compiler.state, rows, is_main=False, **shardings)
