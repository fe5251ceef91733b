"""Pure random search (Brooks, 1958), the baseline that any method should beat.

Every point is drawn on its own, with u uniform in (0, 1):

    x = lower + u * (upper - lower)
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import starts
from jaxpso._swarm.methods.swarm import Context, Start, Swarm


@options
class RandomSearch(Method):
    """Pure random search (Brooks, 1958): independent points, uniform over the box.

    With a `spread`, or without walls, they fill the region where other methods start.

    Attributes:
        n_particles: How many points are evaluated at a time.

    Examples:
        >>> result = jaxpso.minimize(abs, -1, 1, method=jaxpso.RandomSearch(), max_evals=10_000)
        >>> bool(result.fun < 0.01)
        True
    """

    n_particles: int = static(default=40)

    moves_unordered = True
    takes_migrants = False

    def __post_init__(self) -> None:
        check_options(self, checks.count, "n_particles")

    def start(self, box: Box, stream: Stream) -> Start:
        position = starts.uniform(box, self.n_particles, stream)
        for first, stop in box.subsets:
            n_items = jnp.floor(box.upper[first, 0]) + 1
            u = stream.fold(first).uniform((stop - first, self.n_particles), box.dtype)
            position = position.at[first:stop].set(_subsets(n_items, u))
        return Start(position, jnp.zeros_like(position))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        position = self.start(context.box, context.stream).position
        return swarm._replace(position=position, velocity=position - swarm.position)


def _subsets(n_items: Array, u: Array) -> Array:
    """Turns each column of k uniform numbers `u` into k distinct items out of `n_items`.

    This is Floyd's algorithm (Bentley and Floyd, 1987). Independent items would favour some
    subsets, since one that is repeated gives the next free one.
    """
    k = len(u)

    def add(i: Array, items: Array) -> Array:
        last = n_items - k + i.astype(u.dtype)
        drawn = jnp.minimum(jnp.floor(u[i] * (last + 1)), last)
        return items.at[i].set(jnp.where((items == drawn[None]).any(0), last, drawn))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(k), add, 0 * u - 1)
