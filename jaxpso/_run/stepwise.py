"""Runs a short search without compiling it together with its objective.

The search takes seconds to compile, and is the same for every objective. So a script that tries
one objective after another compiles only each objective, and Python calls the two programs in turn.
A step then takes several times as long, so an objective that is used again gets one program.

Both ways give the same bits. They run the same `advance` on the same tiles, and in both the
evaluation is `isolated`, so XLA makes the same kernels of the search and of the objective.
"""

import dataclasses
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Call, Engine, Target, TileState
from jaxpso._engine.signature import Signature
from jaxpso._jax import memo
from jaxpso._jax.packing import Packed, pack, unpack
from jaxpso._run.compiler import Compiler, working_bytes
from jaxpso._run.runner import Pace

_STEP = jax.ShapeDtypeStruct((), np.int32)
_STEPS_BETWEEN_TESTS = 64  # of whether any search still advances


@dataclasses.dataclass
class _Flag:
    is_set: bool = False


def saves_time(signature: Signature, target: Target) -> bool:
    """Whether this objective is new to its search, as the one before it was. It notes the call."""
    of_search, _ = signature.of_part(Engine.without_objective)
    was_seen = memo.by_key(("was seen", signature, target), _Flag)
    last_was_new = memo.by_key(("last was new", of_search, target), _Flag)
    is_new = not was_seen.is_set
    is_in_a_series = is_new and last_was_new.is_set
    was_seen.is_set = True
    last_was_new.is_set = is_new
    return is_in_a_series


class Stepwise:
    """Two programs that Python calls in turn: the objective, and the search with its answer."""

    def __init__(self, signature: Signature, target: Target) -> None:
        compiler = Compiler(signature, target)
        self.engine = compiler.engine
        self.sharding = compiler.shared
        of_search, self.search_leaves = signature.of_part(Engine.without_objective)

        self.like = compiler.state, _STEP

        def evaluate(leaves: list[Any], carry: Packed) -> Any:
            return signature.with_rows(leaves).evaluate(*unpack(carry, self.like))

        inputs = compiler.leaves, jax.eval_shape(pack, self.like)
        of_answer, _ = Signature.of(jax.eval_shape(evaluate, *inputs))
        kinds = target.tuning.kinds
        evaluating = compiler.begin(evaluate, *inputs)
        begun = {kind: _begin_step(of_search, of_answer, target, kind) for kind in kinds}
        self.steps = {kind: future.result() for kind, future in begun.items()}
        self.evaluate = evaluating.result()
        self.working_bytes = max(map(working_bytes, [self.evaluate, *self.steps.values()]))
        self.pace = Pace()

    def advance(self, leaves: list[Any], state: TileState, call: Call) -> TileState:
        inputs = leaves, pack((state, np.int32(call.first)))
        leaves, carry = jax.device_put(inputs, self.sharding)
        of_search = [leaves[place] for place in self.search_leaves]
        take_step = self.steps[call.kind]
        for n_steps in range(call.first + 1, call.stop + 1):
            carry = take_step(of_search, carry, self.evaluate(leaves, carry))
            if n_steps % _STEPS_BETWEEN_TESTS == 0 and not self._has_reached(carry, n_steps):
                break
        return self._state(carry)

    def _state(self, carry: Packed) -> TileState:
        state, _ = unpack(jax.tree.map(np.array, carry), self.like)
        return state

    def _has_reached(self, carry: Packed, n_steps: int) -> bool:
        """False if all searches have ended, or need another kind of program."""
        return n_steps in self.engine.findings(self._state(carry)).steps


@memo.cached
def _begin_step(
    signature: Signature, of_answer: Signature, target: Target, kind: int | None
) -> Future[Any]:
    compiler = Compiler(signature, target)
    like = compiler.state, _STEP

    def take_step(leaves: list[Any], carry: Packed, answer: Any) -> Packed:
        engine = signature.with_rows(leaves).answered(answer)
        state, step = unpack(carry, like)
        # XLA must not see that the loop has one step, or it would compile the step without it.
        stop = step + (step >= 0).astype(step.dtype)
        return pack((engine.advance(state, step, stop, kind, target), stop))

    inputs = compiler.leaves, jax.eval_shape(pack, like), of_answer.abstract_tree()
    return compiler.begin(take_step, *inputs, donate_argnums=1)
