"""A short run as two programs, which Python calls in turn: the objective, and the search.

The search takes seconds to compile and is the same for every objective, so a script that tries
many objectives compiles it once. Each step then costs two calls into XLA.
"""

from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Call, Engine, Target, TileState
from jaxpso._engine.signature import Signature
from jaxpso._flat.stopping import Status
from jaxpso._jax import memo
from jaxpso._jax.packing import Packed, pack, unpack
from jaxpso._run.compiler import Compiler, working_bytes
from jaxpso._run.runner import Pace

_STEP = jax.ShapeDtypeStruct((), np.int32)
_STEPS_BETWEEN_TESTS = 16  # of whether all searches have ended, which waits for XLA


class Stepwise:
    """The state and the number of its next step go from call to call as one `Packed`."""

    def __init__(self, signature: Signature, target: Target) -> None:
        compiler = Compiler(signature, target)
        self.engine = compiler.engine
        self.sharding = compiler.shared
        self.like = compiler.state, _STEP
        of_search, self.search_leaves = signature.of_part(Engine.without_objective)

        def evaluate(leaves: list[Any], carry: Packed) -> Any:
            return signature.with_rows(leaves).evaluate(*unpack(carry, self.like))

        inputs = compiler.leaves, jax.eval_shape(pack, self.like)
        of_answer, _ = Signature.of(jax.eval_shape(evaluate, *inputs))
        evaluating = compiler.begin(evaluate, *inputs)
        self.tell = _begin_tell(of_search, of_answer, target).result()
        self.evaluate = evaluating.result()
        self.working_bytes = max(working_bytes(self.evaluate), working_bytes(self.tell))
        self.pace = Pace()

    def advance(self, leaves: list[Any], state: TileState, call: Call) -> TileState:
        of_search = pack([np.asarray(leaves[place]) for place in self.search_leaves])
        leaves, of_search = jax.device_put((leaves, of_search), self.sharding)
        carry = pack((state, np.int32(call.first)))
        for step in range(call.first + 1, call.stop + 1):
            carry = self.tell(of_search, carry, self.evaluate(leaves, carry))
            if step % _STEPS_BETWEEN_TESTS == 0 and self._has_ended(carry):
                break
        state, _ = unpack(carry, self.like)
        return state

    def _has_ended(self, carry: Packed) -> bool:
        if not self.engine.stopping.is_on:
            return False
        state, _ = unpack(carry, self.like)
        return not (self.engine.findings(state).status == int(Status.RUNNING)).any()


stepwise_for = memo.cached(Stepwise)


@memo.cached
def _begin_tell(signature: Signature, of_answer: Signature, target: Target) -> Future[Any]:
    compiler = Compiler(signature, target)
    like = compiler.state, _STEP

    def tell(leaves: Packed, carry: Packed, answer: Any) -> Packed:
        engine = signature.with_rows(unpack(leaves, compiler.leaves))
        state, step = unpack(carry, like)
        return pack((engine.tell(state, step, answer), step + 1))

    leaves, carry = (jax.eval_shape(pack, tree) for tree in (compiler.leaves, like))
    return compiler.begin(tell, leaves, carry, of_answer.abstract_tree(), donate_argnums=1)
