"""The compiled programs of a tile: one to start it, and one for each kind of `advance`.

All are compiled by the first call, so that no later one waits for a kind that is seldom needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future

import jax
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jax.stages import Compiled

from jaxpso._engine.engine import AdvanceCall, CompileTarget, TileState
from jaxpso._engine.signature import Signature
from jaxpso._jax import memo
from jaxpso._placement.devices import split_points
from jaxpso._run.compiler import Compiler, working_bytes
from jaxpso._run.runner import Pace

# A span holds the first step to run, and the step to stop before.
_SPAN = jax.ShapeDtypeStruct((2,), np.int32)


class Executables:
    """The loop over the steps of a tile, compiled once for each kind of move.

    `CompiledRunner` gets them from `executables_for`, which caches them. They keep the `pace` at
    which they last ran, so that the next call need not measure it again.
    """

    def __init__(self, signature: Signature, target: CompileTarget) -> None:
        compiler = Compiler(signature, target)
        begun = {kind: _begin_advance(compiler, kind) for kind in target.tuning.kinds}
        self.programs = {kind: future.result() for kind, future in begun.items()}
        self.working_bytes = max(map(working_bytes, self.programs.values()))
        self.pace = Pace()

    def advance(self, leaves: Sequence[object], state: TileState, call: AdvanceCall) -> TileState:
        """Runs one call of `Engine.advance`. It may use up `state`, if the engine donates that."""
        return self.programs[call.kind](leaves, state, np.array([call.first, call.stop], np.int32))


executables_for = memo.cached(Executables)


@memo.cached
def begin_start(signature: Signature, target: CompileTarget) -> Future[Compiled]:
    """Begins to compile `Engine.start`, as a program of the engine's leaves and the indices.

    `signature` is that of an engine without its objective, so that a new objective does not compile
    this again.
    """

    def start(leaves: Sequence[object], indices: Array) -> TileState:
        return signature.with_rows(leaves).start(indices)

    compiler = Compiler(signature, target)
    indices = jax.ShapeDtypeStruct((target.n_rows,), np.int32)
    return compiler.begin(
        start,
        compiler.leaves,
        indices,
        in_shardings=(compiler.leaf_shardings, compiler.by_swarm),
        out_shardings=compiler.by_swarm,
    )


def _begin_advance(compiler: Compiler, kind: int | None) -> Future[Compiled]:
    """Begins to compile `Engine.advance` for one kind. Each device runs it on its share."""
    target = compiler.target
    placement = target.placement
    advance: Callable[..., object] = functools.partial(_advance, compiler.signature, target, kind)
    specs = [sharding.spec for sharding in compiler.leaf_shardings]
    if len(placement.devices) > 1:
        advance = jax.shard_map(
            advance,
            mesh=placement.mesh,
            in_specs=(specs, placement.swarms_spec, PartitionSpec()),
            out_specs=placement.swarms_spec,
            check_vma=False,
        )
    return compiler.begin(
        advance,
        compiler.leaves,
        compiler.state,
        _SPAN,
        is_main=kind is None,
        in_shardings=(compiler.leaf_shardings, compiler.by_swarm, compiler.shared),
        out_shardings=compiler.by_swarm,
        donate_argnums=(1,) if target.tuning.donates else (),
    )


def _advance(
    signature: Signature,
    target: CompileTarget,
    kind: int | None,
    leaves: Sequence[object],
    state: TileState,
    span: Array,
) -> TileState:
    """Rebuilds the engine from its `leaves`, and advances `state` over the steps of `span`."""
    engine = signature.with_rows(leaves)
    if target.placement.splits_particles:
        objective = dataclasses.replace(engine.objective, split=split_points)
        engine = dataclasses.replace(engine, objective=objective)
    return engine.advance(state, *span, kind, target)
