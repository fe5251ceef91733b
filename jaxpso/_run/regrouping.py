"""Moves searches from tile to tile, in NumPy or on an accelerator. `Wave.regroup` says which.

Both ways are a `Regrouper`. A group lists rows of the tiles' states as if those were joined end to
end, and becomes one new state. Its spare rows are marked as ended.
"""

from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxpso._engine.engine import CompileTarget, Engine, TileState
from jaxpso._engine.signature import Signature
from jaxpso._flat.stopping import Status
from jaxpso._jax import memo
from jaxpso._run.compiler import Compiler

# These stand in the place of a row to take from the source. Both keep the row that is there.
_KEPT = -1
_FILLER = -2  # This row only fills up the tile, so it is also marked as ended.


def in_numpy(engine: Engine, states: list[TileState], groups: list[np.ndarray]) -> list[TileState]:
    """Returns a state for each group. On a CPU, NumPy is quicker than XLA and compiles nothing."""
    size = len(engine.summary(states[0]).status)
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *states)

    def state_of(group: np.ndarray) -> TileState:
        padded = np.resize(group, size)
        state = jax.tree.map(lambda array: array[padded], joined)
        engine.summary(state).status[len(group) :] = Status.MAX_ITER
        return state

    return list(map(state_of, groups))


def on_device(
    take: Compiled, size: int, states: list[TileState], groups: list[np.ndarray]
) -> list[object]:
    """Returns a state for each group, without leaving the accelerator.

    The way through the host would take as long as many steps. `take` is the program from
    `begin_take`, and `size` is the number of rows in a tile.
    """

    def state_of(group: np.ndarray) -> TileState:
        sources, rows = np.divmod(group, size)
        state = states[sources[0]]
        for source in np.unique(sources):
            wanted = np.full(size, _FILLER, np.int32)
            wanted[: len(group)] = np.where(sources == source, rows, _KEPT)
            state = take(state, states[source], wanted)
        return state

    return list(map(state_of, groups))


@memo.cached
def begin_take(signature: Signature, target: CompileTarget) -> Future[Compiled]:
    """Begins to compile the one program that `on_device` needs, however many tiles there are.

    That is `take(state, source, rows)`, which replaces row i of `state` by row `rows[i]` of
    `source`.
    """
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
