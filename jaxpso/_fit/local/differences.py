"""Derivatives by differences, in widths of the box. No probe leaves the box.

Values at the probes are shaped (values, probes, B), and give one part of `Derivatives`. Where a
probe fails, the derivative is taken to be zero.

A first step follows from the size of the coordinate and of its box. The feature that the coordinate
moves may be far smaller than either, so what the differences show then shortens the step. Without
bounds, the size is only that of a guess. The step may then be lost in the rounding of the
residuals, and is made longer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._fit.local import linear
from jaxpso._fit.local.linearization import Linearization, is_open, magnitude
from jaxpso._flat.box import Box

# A step that balances rounding against truncation is proportional to eps to these powers.
_FORWARD_POWER = 1 / 2
_CENTRAL_POWER = 1 / 3
_LEAST_MAGNITUDE = 1e-3  # A coordinate near zero is taken to be this many widths of the box.
_ROUNDINGS = 1e3  # A change of the residuals by this many times their rounding is a true one.
_FAR_OFF = 100  # Forward differences are useless if their steps are off by this factor.
_LONGEST_SHARE = 1e-4  # A step that shows nothing may grow to this share of its coordinate.
_MOST_SHORTENING = 1e-3  # From one attempt to the next, a step shrinks at most to this share.
# A central step is too long if the slopes on its two sides differ by this share of their sum. The
# next attempt aims well below that limit.
_MOST_BEND = 0.03
_AIMED_BEND = _MOST_BEND / 10


class StepLimits(NamedTuple):
    """The shortest and the longest forward step (n, B) of each coordinate. The second prevails."""

    shortest: Array | float = 0.0
    longest: Array | float = jnp.inf


NO_LIMITS = StepLimits()


def forward_probes(position: Array, box: Box, limits: StepLimits) -> Array:
    """Returns `position` moved a little in each coordinate, and then unmoved, as (n + 1, n, B).

    A step that would cross the upper wall goes down instead.
    """
    step = _forward_step(position, box, limits)
    moved = jnp.where(position + step > box.upper, position - step, position + step)
    return _one_at_a_time(position, box.clip(moved))


def forward(probes: Array, values: Array, box: Box) -> Array:
    """Returns the derivatives and the values, from the `values` at the `forward_probes`."""
    values = values.swapaxes(0, 1)
    return _quotients(values[:-1] - values[-1], probes[:-1] - probes[-1], values[-1], box)


def longest_steps(point: Linearization, box: Box) -> Array:
    """Returns (n, B) steps that change the residuals by more than rounding, and less than noise."""
    eps = float(jnp.finfo(box.dtype).eps)
    rounding = point.rounding(box) + eps
    change = point.norm * jnp.maximum(jnp.cbrt(rounding), _ROUNDINGS * rounding)
    steps = box.scale * change / point.lengths
    return jnp.where(steps > 0, steps, jnp.inf)  # This replaces NaN as well.


def shortest_steps(point: Linearization, box: Box) -> Array:
    """Returns (n, B) steps that change the residuals by more than rounding, or 0 within walls.

    A coordinate may also have no effect at all, so a step does not grow without end. It may reach
    a small share of the coordinate, or what would suit an offset or a height of the model.
    """
    eps = float(jnp.finfo(box.dtype).eps)
    rounding = _rounding_of_residuals(point, box)
    needed = box.scale * _ROUNDINGS * rounding / point.lengths
    size = jnp.maximum(magnitude(point.position, box), box.scale)
    most = jnp.maximum(_LONGEST_SHARE * size, rounding / eps**_FORWARD_POWER)
    return jnp.where(is_open(box) & (point.norm < jnp.inf), jnp.fmin(needed, most), 0)


def were_too_long(point: Linearization, box: Box, limits: StepLimits) -> Array:
    """Returns whether the forward steps that gave `point` were far longer than it allows."""
    steps = _forward_step(point.position, box, limits)
    return (steps > _FAR_OFF * longest_steps(point, box)).any(0)


def were_too_short(point: Linearization, box: Box, limits: StepLimits) -> Array:
    """Returns whether the forward steps that gave `point` were far shorter than it needs."""
    steps = _forward_step(point.position, box, limits)
    return (_FAR_OFF * steps < shortest_steps(point, box)).any(0)


def central_probes(position: Array, box: Box, shares: Array) -> Array:
    """Returns a step up in each coordinate, a step down in each, and then `position` itself.

    The shape is (2n + 1, n, B). `shares` multiply the usual steps.
    """
    step = shares * _step(position, box, _CENTRAL_POWER)
    above = _one_at_a_time(position, box.clip(position + step))
    below = _one_at_a_time(position, box.clip(position - step))
    return jnp.concatenate([above[:-1], below])


def central(probes: Array, values: Array, box: Box) -> Array:
    """Returns the derivatives and the values, from the `values` at the `central_probes`."""
    n = box.n_dims
    values = values.swapaxes(0, 1)
    return _quotients(values[:n] - values[n:-1], probes[:n] - probes[n:-1], values[-1], box)


def shortening(probes: Array, values: Array, point: Linearization, box: Box) -> Array:
    """Returns a factor (n, B) for each central step. It is 1 if the slopes on both sides agree.

    A step at which the model fails is too long as well, as when it takes a lifetime to zero.
    """
    n = box.n_dims
    changes = (values[:, :-1] - values[:, -1:]).swapaxes(0, 1)
    steps = (probes[:-1] - probes[-1]).sum(1)
    shorter = jnp.minimum(steps[:n], -steps[n:])
    # A wall may have cut one step short, so both changes are scaled to the shorter step.
    up, down = (
        changes[side] * (shorter / steps[side])[:, None] for side in (jnp.s_[:n], jnp.s_[n:])
    )
    bend = linear.length(up - down)
    share = bend / linear.length(up + down)
    rounding = _rounding_of_residuals(point, box)
    is_bent = (share > _MOST_BEND) & (bend > _ROUNDINGS * rounding)
    factors = jnp.where(is_bent, jnp.maximum(_AIMED_BEND / share, _MOST_SHORTENING), 1)
    has_failed = ~jnp.isfinite(changes).all(1) & jnp.isfinite(values[:, -1]).all(0)
    return jnp.where(has_failed[:n] | has_failed[n:], _MOST_SHORTENING, factors)


def _quotients(changes: Array, steps: Array, values: Array, box: Box) -> Array:
    """Returns the difference quotients in widths of the box, followed by `values`."""
    inverse_steps = linear.reciprocal(box.in_units(steps.sum(0)))
    quotients = changes * inverse_steps[:, None]
    return jnp.concatenate([jnp.where(jnp.isfinite(quotients), quotients, 0), values[None]])


def _rounding_of_residuals(point: Linearization, box: Box) -> Array:
    """Returns the length by which rounding the parameters, and the residuals, may change them."""
    return point.norm * (point.rounding(box) + float(jnp.finfo(box.dtype).eps))


def _forward_step(position: Array, box: Box, limits: StepLimits) -> Array:
    step = jnp.maximum(_step(position, box, _FORWARD_POWER), limits.shortest)
    return jnp.minimum(step, limits.longest)


def _step(position: Array, box: Box, power: float) -> Array:
    """Returns the usual step of each coordinate, which is zero for an integer.

    It balances rounding against curvature, which acts over at most the distance between walls.
    """
    size = jnp.maximum(magnitude(position, box), _LEAST_MAGNITUDE * box.scale)
    reach = jnp.where(is_open(box), size, jnp.minimum(size, box.scale))
    if box.logarithmic is not None:
        size = jnp.where(box.logarithmic, magnitude(position, box), size)
        reach = jnp.where(box.logarithmic, jnp.minimum(reach, 1), reach)
    eps = float(jnp.finfo(position.dtype).eps)
    step = reach * (eps * (size * linear.reciprocal(reach))) ** power
    return step if box.integral is None else jnp.where(box.integral, 0, step)


def _one_at_a_time(position: Array, moved: Array) -> Array:
    """Returns `position` with each coordinate in turn from `moved`, and then with none."""
    n = len(position)
    return jnp.where(jnp.eye(n + 1, n, dtype=bool)[..., None], moved, position)
