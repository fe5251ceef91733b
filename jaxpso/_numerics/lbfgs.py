"""Projected L-BFGS (Nocedal, 1980) for many columns at once, one evaluation at a time.

With the last steps s and the changes y of the gradient g over them, the two-loop recursion gives
the direction H g, where H approximates the inverse Hessian. The next trial is

    clip(x - length * H g)

A trial that fails quarters `length`. A coordinate that g presses against a wall is left out.
Gradients and steps are in units of the box. optax's solver is not used, because it runs its own
line search, during which the other columns would have to wait.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box

# This many pairs (s, y) are remembered. More model the curvature better, and make a step slower.
_N_PAIRS = 6
# The first step knows no curvature, so it moves its steepest coordinate by this share of the box.
_FIRST_STEP = 0.02
# A step may be this many times as long as the last, which guards against a poor H.
_MOST_GROWTH = 3
# A failed trial divides `length` by this. Below the least length, the descent is stuck.
_SHORTENING = 4
_LEAST_LENGTH = 1e-4


class LbfgsState(NamedTuple):
    """The state of many descents, as the polish and `Memetic` keep it between evaluations.

    Every array has a column for each descent on its last axis.
    """

    position: Array  # x, the lowest point so far: (dimensions, columns)
    cost: Array  # It is infinite until the descent has begun.
    slope: Array  # g
    direction: Array  # H g, scaled to the length of a full step
    length: Array  # The next trial takes this share of a full step.
    gain: Array  # This is a running mean of how much the steps have lowered the cost.
    steps: Array  # s: (_N_PAIRS, dimensions, columns), newest first
    changes: Array  # y

    def trial(self, box: Box) -> Array:
        """Returns the points to evaluate next."""
        return box.wrap(box.clip(self.position - self.length[None] * self.direction * box.scale))

    def is_stuck(self) -> Array:
        """Returns which descents have no step left to try, or began at a failed evaluation."""
        return (
            (self.length < _LEAST_LENGTH) | ~(self.direction != 0).any(0) | (self.cost == jnp.inf)
        )

    def restarted(self, where: Array) -> "LbfgsState":
        """Makes the columns in the mask `where` begin a new descent at their next point."""
        return self._replace(cost=jnp.where(where, jnp.inf, self.cost))


def begin(position: Array) -> LbfgsState:
    """Returns descents that have evaluated nothing. Their first trial is `position`."""
    zero = jnp.zeros_like(position)
    unknown = jnp.full_like(position[0], jnp.inf)
    pairs = jnp.zeros((_N_PAIRS, *position.shape), position.dtype)
    return LbfgsState(
        position=position,
        cost=unknown,
        slope=zero,
        direction=zero,
        length=jnp.ones_like(unknown),
        gain=unknown,
        steps=pairs,
        changes=pairs,
    )


def update(
    before: LbfgsState, x: Array, cost: Array, gradient: Array, box: Box, gains: Array | None = None
) -> LbfgsState:
    """Takes each trial `x` that is better, or else shortens the step to it.

    `cost` and `gradient` are those at `x`. The mask `gains` says which trials are better. By
    default they are those with a lower cost.
    """
    cost = cost.astype(x.dtype)
    is_first = before.cost == jnp.inf
    slope = jnp.where(jnp.isfinite(gradient * box.scale), gradient * box.scale, 0)
    is_on_wall = ((x <= box.lower) & (slope > 0)) | ((x >= box.upper) & (slope < 0))
    slope = jnp.where(is_on_wall, 0, slope)
    accepts = is_first | (cost < before.cost if gains is None else gains)

    step = box.in_units(box.shortest(x - before.position))
    change = jnp.where(is_on_wall, 0, slope - before.slope)
    # Only a pair with positive curvature keeps H positive definite.
    curves_up = _dot(step, change) > 0

    def with_newest(pairs: Array, newest: Array) -> Array:
        shifted = jnp.concatenate([newest[None], pairs[:-1]])
        pairs = jnp.where((accepts & curves_up[0])[None, None], shifted, pairs)
        return jnp.where(is_first[None, None], 0, pairs)

    steps = with_newest(before.steps, step)
    changes = with_newest(before.changes, change)
    direction = jnp.where(is_on_wall, 0, _inverse_hessian_times(slope, steps, changes))
    allowed = jnp.where(
        is_first[None], _FIRST_STEP, _MOST_GROWTH * jnp.abs(step).max(0, keepdims=True)
    )
    # Under negative curvature, the length of the last step is a better guide than H.
    is_descent = (_dot(direction, slope) > 0) & jnp.isfinite(direction).all(0, keepdims=True)
    direction = jnp.where(is_descent, direction, slope)
    longest = jnp.abs(direction).max(0, keepdims=True)
    limited = jnp.minimum(longest, jnp.maximum(allowed, _FIRST_STEP))
    reach = jnp.where(is_descent & curves_up, limited, allowed)
    direction *= jnp.where(longest > 0, reach / longest, 0)

    mean_gain = (before.gain + before.cost - cost) / 2
    gain = jnp.where(before.gain < jnp.inf, mean_gain, before.cost - cost)
    return LbfgsState(
        position=jnp.where(accepts.reshape(1, -1), x, before.position),
        cost=jnp.where(accepts, cost, before.cost),
        slope=jnp.where(accepts.reshape(1, -1), slope, before.slope),
        direction=jnp.where(accepts.reshape(1, -1), direction, before.direction),
        length=jnp.where(accepts, jnp.ones_like(cost), before.length / _SHORTENING),
        gain=jnp.where(accepts, jnp.where(is_first, jnp.inf, gain), before.gain),
        steps=steps,
        changes=changes,
    )


def _inverse_hessian_times(slope: Array, steps: Array, changes: Array) -> Array:
    """Returns H g by the two-loop recursion, or zero while there is no pair."""
    curvatures = (steps * changes).sum(1, keepdims=True)
    rhos = jnp.where(curvatures > 0, 1 / curvatures, 0)
    alphas = []
    for s, y, rho in zip(steps, changes, rhos, strict=True):
        alphas.append(rho * _dot(s, slope))
        slope -= alphas[-1] * y
    # The first H is sᵀy / yᵀy for the newest pair. Dividing y by its size keeps yᵀy in range.
    size = jnp.abs(changes[0]).max(0, keepdims=True)
    unit = changes[0] / size
    direction = jnp.where(size > 0, slope / size * (_dot(steps[0], unit) / _dot(unit, unit)), 0)
    for i in reversed(range(len(steps))):
        direction += steps[i] * (alphas[i] - rhos[i] * _dot(changes[i], direction))
    return direction


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0, keepdims=True)
