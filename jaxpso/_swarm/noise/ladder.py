"""A first sample around x0, which shows whether the user's `spread` is far too large.

Its distances from x0 fall evenly over some powers of ten. A search learns nothing at a step beyond
the `reach` of the last point that is no worse than those near x0. Nor does it beyond the `knee`,
where a cost that saturates, as a network's does, has made half of its change.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._swarm.noise.sizes import rms

_DECADES = 6


def drawn_in(position: Array, box: Box) -> Array:
    """Uniform positions, each a little nearer to x0 than the one after it."""
    assert box.x0 is not None
    shares = np.logspace(-_DECADES, 0, position.shape[1], dtype=box.dtype)[None]
    is_free = jnp.isnan(box.x0) if box.unordered is None else jnp.isnan(box.x0) | box.unordered
    return jnp.where(is_free, position, box.x0 + shares * (position - box.x0))


def useful_width(position: Array, costs: Array, box: Box) -> Array:
    """For a search from the first particle, in units of the box."""
    distances = rms(box.in_units(box.shortest(position - position[:, :1])), 0)
    quarter = max(len(costs) // 4, 2)
    usual = jnp.median(costs[:quarter])
    reach = jnp.where(costs <= usual, distances, distances[1]).max()

    changes = jnp.abs(costs - usual)
    near = jnp.median(changes[:quarter])
    far = jnp.median(changes[-quarter:])
    n_below = jnp.minimum((changes < far / 2).sum(), len(costs) - 1)
    knee = jnp.where(4 * near < far, distances[n_below], jnp.inf)
    width = 2 * jnp.minimum(reach, knee)
    return jnp.where(width > 0, width, jnp.inf)  # the nearest points may round to x0
