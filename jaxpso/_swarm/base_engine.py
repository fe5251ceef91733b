"""The fields of the engine of swarms, apart from the methods that run it.

`SwarmEngine` in `engine.py` calls `loop.py`, `turns.py` and the other files that run swarms. Those
need only its fields and the protocol of `Engine`, so they take this base class.
"""

from jax import Array

from jaxpso._engine.engine import Engine
from jaxpso._jax.trees import static, struct
from jaxpso._swarm.core.setup import Setup


@struct
class BaseSwarmEngine(Engine):
    """Everything that the swarms of a run share. Every instance is a `SwarmEngine`."""

    setup: Setup
    # The polish starts each swarm at an x0 of its own, which is a row of this array.
    origins: Array | None = None
    # If this is true, the loop may run steps that must not count: those past the budget, or those
    # of a paused swarm.
    masks_steps: bool = static(default=False)
