"""The name under which users ask for a search by a surrogate model."""

import dataclasses
import functools
from typing import ClassVar

import jax

from jaxpso._inputs import checks

# A batch has at most this many points, since choosing them takes memory in the square of that.
_MOST_AT_ONCE = 4096


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Surrogate:
    """For costly functions: a model of all evaluations so far picks the next points.

    The model is a Gaussian process near the best point. Its candidates are the model's minimum and
    many steps around that, and the one with the highest expected improvement is evaluated. A
    descent that has converged is followed by another. Choosing a point takes some milliseconds.

    If a function is noisy, the model learns how much. The answer is then the point with the lowest
    mean in the model, and the last tenth of the calls measures its cost.

    It takes constraints, any space and failed calls. It runs in NumPy, so it works in a direct call
    and through `ask` and `tell`, and not inside `jit`. `Auto` picks it for an `on_host` function
    with a small `max_evals`. An iteration is as many batches as give 6 points.

    Attributes:
        n_particles: How many points it asks for at a time, up to 4,096. None means one for each
            worker.

    Examples:
        >>> bowl = jaxpso.on_host(lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2)
        >>> result = jaxpso.minimize(bowl, [-5, -5], 5, method=jaxpso.Surrogate(), max_evals=25)
        >>> result.x.round(2).tolist()
        [1.0, -1.0]
    """

    n_particles: int | None = None

    runs_in_python: ClassVar[bool] = True
    where_it_works: ClassVar[str] = (
        "Surrogate runs in NumPy and is no swarm. It works only as the whole method of a direct "
        "call of minimize or maximize, or through init, ask and tell, outside jit."
    )

    @functools.partial(checks.lists_options, owner="Surrogate")
    def __init__(self, n_particles: int | None = None) -> None:
        if n_particles is not None:
            n_particles = checks.count("n_particles", n_particles, maximum=_MOST_AT_ONCE)
        object.__setattr__(self, "n_particles", n_particles)

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Gives a checkpoint no options to compare, since any number of workers can go on."""
        return "Surrogate", {}
