"""A first sample around x0, which shows whether the user's `spread` is far too large.

Its distances from x0 are spread evenly over some powers of ten. A search learns nothing from steps
beyond either of two distances:

- `reach` is that of the furthest point which is no worse than those near x0.
- `knee` is where a cost that saturates, as a network's does, has made half of its change.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._swarm.noise.sizes import rms

# The sample spans this many powers of ten. More would find a smaller width, but less exactly.
_DECADES = 6
# The nearest quarter of the sample shows the cost near x0, and the furthest the cost far from it.
_N_PARTS = 4
# The far costs must have changed by this many times as much as the near ones for a knee to count. A
# smaller change may be noise alone.
_CLEAR_CHANGE = 4
# The useful width is this many times the distance that was found, so that it errs on the wide side.
_WIDTH_PER_DISTANCE = 2


def pulled_towards_x0(position: Array, box: Box) -> Array:
    """Pulls uniform positions towards x0: the first the most, and the last not at all."""
    assert box.x0 is not None
    shares = np.logspace(-_DECADES, 0, position.shape[1], dtype=box.dtype)[None]
    is_free = jnp.isnan(box.x0) if box.unordered is None else jnp.isnan(box.x0) | box.unordered
    return jnp.where(is_free, position, box.x0 + shares * (position - box.x0))


def useful_width(position: Array, costs: Array, box: Box) -> Array:
    """Returns the widest useful step from the first particle, in units of the box."""
    distances = rms(box.in_units(box.shortest(position - position[:, :1])), 0)
    quarter = max(len(costs) // _N_PARTS, 2)
    usual = jnp.median(costs[:quarter])
    reach = jnp.where(costs <= usual, distances, distances[1]).max()

    changes = jnp.abs(costs - usual)
    near = jnp.median(changes[:quarter])
    far = jnp.median(changes[-quarter:])
    n_below = jnp.minimum((changes < far / 2).sum(), len(costs) - 1)
    knee = jnp.where(_CLEAR_CHANGE * near < far, distances[n_below], jnp.inf)
    width = _WIDTH_PER_DISTANCE * jnp.minimum(reach, knee)
    return jnp.where(width > 0, width, jnp.inf)  # The nearest points may round to x0.
