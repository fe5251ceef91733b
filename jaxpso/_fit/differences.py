"""Derivatives by differences, in widths of the box. No probe leaves the box.

Values at the probes are shaped (values, probes, B), and give one part of `Derivatives`. Where a
probe fails, the derivative is taken to be zero.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._fit import linear
from jaxpso._fit.linearization import magnitude
from jaxpso._flat.box import Box

_LEAST_MAGNITUDE = 1e-3  # in widths of the box: the step at zero is relative to it


def forward_probes(position: Array, box: Box) -> Array:
    """(n + 1, n, B): `position` moved a little in each coordinate, and then `position`."""
    step = _step(position, box, 1 / 2)
    moved = jnp.where(position + step > box.upper, position - step, position + step)
    return _one_at_a_time(position, box.clip(moved))


def forward(probes: Array, values: Array, box: Box) -> Array:
    values = values.swapaxes(0, 1)
    return _quotients(values[:-1] - values[-1], probes[:-1] - probes[-1], values[-1], box)


def central_probes(position: Array, box: Box) -> Array:
    """(2n + 1, n, B): a step up in each coordinate, a step down in each, and then `position`."""
    step = _step(position, box, 1 / 3)
    above = _one_at_a_time(position, box.clip(position + step))
    below = _one_at_a_time(position, box.clip(position - step))
    return jnp.concatenate([above[:-1], below])


def central(probes: Array, values: Array, box: Box) -> Array:
    n = box.n_dims
    values = values.swapaxes(0, 1)
    return _quotients(values[:n] - values[n:-1], probes[:n] - probes[n:-1], values[-1], box)


def _quotients(changes: Array, steps: Array, values: Array, box: Box) -> Array:
    inverse_steps = linear.reciprocal(box.in_units(steps.sum(0)))
    quotients = changes * inverse_steps[:, None]
    return jnp.concatenate([jnp.where(jnp.isfinite(quotients), quotients, 0), values[None]])


def _step(position: Array, box: Box, power: float) -> Array:
    """Balances rounding against curvature, which acts over at most the width of the box."""
    size = jnp.maximum(magnitude(position, box), _LEAST_MAGNITUDE * box.scale)
    reach = jnp.minimum(size, box.scale)
    if box.logarithmic is not None:
        size = jnp.where(box.logarithmic, magnitude(position, box), size)
        reach = jnp.where(box.logarithmic, jnp.minimum(reach, 1), reach)
    eps = float(jnp.finfo(position.dtype).eps)
    step = reach * (eps * (size * linear.reciprocal(reach))) ** power
    return step if box.integral is None else jnp.where(box.integral, 0, step)


def _one_at_a_time(position: Array, moved: Array) -> Array:
    """(n + 1, n, B): `position` with each coordinate in turn from `moved`, and then with none."""
    n = len(position)
    return jnp.where(jnp.eye(n + 1, n, dtype=bool)[..., None], moved, position)
