"""The options of the search by a surrogate model. The search itself is in `_surrogate`."""

import functools

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.swarm import Start

# As in the smallest swarm of `Auto`, so that `patience` and `callback_every` mean about the same.
LEAST_IN_AN_ITERATION = 6
_MOST_AT_ONCE = 4096  # points: choosing them takes memory in the square of their number


@options
class Surrogate(Method):
    """For costly functions: a model of all evaluations so far picks the next points.

    The model is a Gaussian process near the best point. Its candidates are the model's minimum and
    many steps around that, and the one with the highest expected improvement is evaluated. A
    descent that has converged is followed by another. Choosing a point takes some milliseconds.

    It takes constraints, any space and failed calls, but no noise. It runs in NumPy, so it works in
    a direct call and through `ask` and `tell`, and not inside `jit`. `Auto` picks it for an
    `on_host` function with a small `max_evals`. An iteration is as many batches as give 6 points.

    Attributes:
        n_particles: How many points it asks for at a time, up to 4,096. None means one for each
            worker.

    Examples:
        >>> bowl = jaxpso.on_host(lambda x: (x[0] - 1) ** 2 + 100 * (x[0] + x[1]) ** 2)
        >>> result = jaxpso.minimize(bowl, [-5, -5], 5, method=jaxpso.Surrogate(), max_evals=25)
        >>> result.x.round(2).tolist()
        [1.0, -1.0]
    """

    n_particles: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.n_particles is not None:
            check_options(
                self, functools.partial(checks.count, maximum=_MOST_AT_ONCE), "n_particles"
            )

    @property
    def n_turns(self) -> int:
        return ceil_div(LEAST_IN_AN_ITERATION, self.n_particles or 1)

    def sized(self, task: Task) -> "Surrogate":
        return replace(self, n_particles=self.n_particles or task.n_particles or 1)

    def start(self, box: Box, stream: Stream) -> Start:
        raise TypeError(
            "Surrogate runs in NumPy and is no swarm. It works only as the whole method of a "
            "direct call of minimize or maximize, or through init, ask and tell, outside jit."
        )
