"""A staged function as compiled programs call it: on one point, or on the columns of an array."""

import jax
from jax import Array

from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._evaluate.traced.staging import Staged
from jaxpso._jax.trees import static, struct


@struct
class Term:
    """A staged function of one flat point: the cost or one constraint of an `Objective`.

    It is a pytree whose leaves are the data that it reads, so new data compiles nothing.
    """

    staged: Staged
    outputs: jax.tree_util.PyTreeDef = static()  # This is the structure of its `Answer`.
    wants_key: bool = static()

    @property
    def traits(self) -> Traits:
        return self.staged.program.traits

    def at(self, point: Array, key: Array | None = None) -> Answer:
        """Returns the answer at one point. Only a function that `wants_key` gets the key."""
        return self.outputs.unflatten(self.staged(*([key] if self.wants_key else []), point))

    def __call__(self, points: Array, keys: Array | None) -> Answer:
        """Returns the answers for all the columns of `points`, along a last axis."""
        return jax.vmap(self.at, in_axes=(1, 0), out_axes=-1)(points, keys)
