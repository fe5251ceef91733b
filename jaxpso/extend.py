"""The pieces for writing a method, a topology or a boundary rule outside the package.

The built-in methods are made of the same ones. `docs/methods.md` shows how.
"""

from jaxpso._api.check_method import check_method
from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, options
from jaxpso._swarm.methods.operators.schedules import adaptive
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

__all__ = [
    "Box",
    "Context",
    "Method",
    "Score",
    "Start",
    "Stream",
    "Swarm",
    "Task",
    "adaptive",
    "check_method",
    "options",
    "static",
]
