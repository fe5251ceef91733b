"""One bounded Levenberg-Marquardt descent, an evaluation at a time. Vectors here are flat.

The damping follows Nielsen (1999), and its scale for each coordinate Moré (1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box, clamp
from jaxpso._base.trees import select
from jaxpso._parts import linear

_FIRST_DAMPING = 0.03
_LEAST_SCALE = 0.02  # of the largest, in units of the box: or a flat coordinate flies to a wall
_MOST_IDLE_STEPS = 6


class Descent(NamedTuple):
    position: Array  # the lowest point so far
    cost: Array
    residuals: Array
    damping: Array
    scales: Array  # the longest that each column of the Jacobian has lately been
    promised: Array  # the gain that the linear model expects of the present trial
    rounding: Array  # the cost that rounding x alone would cause
    pace: Array  # the recent gain of a step, on average
    n_steps: Array
    n_idle: Array  # steps in a row without a gain above rounding

    @staticmethod
    def at(position: Array, n_residuals: int) -> "Descent":
        zero, none = jnp.zeros((), position.dtype), jnp.int32(0)
        residuals, scales = jnp.zeros(n_residuals, position.dtype), jnp.zeros_like(position)
        unknown, damping = zero + jnp.inf, zero + _FIRST_DAMPING
        return Descent(
            position, unknown, residuals, damping, scales, zero, zero, unknown, none, none
        )

    @property
    def resolution(self) -> Array:
        """The least gain that rounding does not swamp."""
        eps, count = float(jnp.finfo(self.cost.dtype).eps), max(len(self.residuals), 1)
        return 30 * eps * self.cost + jnp.sqrt(self.cost * self.rounding / count) / 4

    def judged(self, trial: Array, cost: Array, residuals: Array) -> "Descent":
        """Takes the trial if it is lower, and damps by how well the model foresaw that."""
        is_first, gain = self.cost == jnp.inf, jnp.where(cost < self.cost, self.cost - cost, 0)
        eased = self.damping * jnp.maximum(
            0.15, 1 - (2 * jnp.minimum(gain / self.promised, 1) - 1) ** 3
        )
        raised = jnp.maximum(self.damping, _least_damping(cost) * 1e3) * 4.0 ** (
            self.n_idle + 1
        ).astype(cost.dtype)
        # A step too small to be judged is followed by a whole Gauss-Newton step.
        is_blind = self.promised <= self.resolution
        damping = jnp.where(is_blind, 0, jnp.where(gain > 0, eased, raised))
        taken = select(cost < self.cost, (trial, cost, residuals), self[:3])
        return Descent(*taken, *self[3:])._replace(  # type: ignore[call-arg]
            damping=jnp.where(is_first, self.damping, jnp.maximum(damping, _least_damping(cost))),
            pace=jnp.where(self.pace < jnp.inf, 0.7 * self.pace + 0.3 * gain, gain),
            n_steps=self.n_steps + 1,
            n_idle=jnp.where(is_first | (gain > self.resolution), 0, self.n_idle + 1),
        )

    def stepped(self, columns: Array, box: Box) -> tuple["Descent", Array]:
        """And the next trial. A coordinate that presses against a wall is held."""
        lower, upper, width = box.lower[:, 0], box.upper[:, 0], box.scale[:, 0]
        x, eps = self.position, float(jnp.finfo(columns.dtype).eps)
        columns = jnp.where(jnp.abs(columns) < jnp.inf, columns * width[:, None], 0)
        lengths = jnp.sqrt((columns * columns).sum(-1))
        slope = (columns * self.residuals[None]).sum(-1)
        is_held = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        scales = jnp.maximum(lengths, self.scales / 2)
        floored = jnp.maximum(
            scales,
            _LEAST_SCALE * jnp.sqrt(self.damping / _FIRST_DAMPING).clip(max=1) * scales.max(),
        )
        units = jnp.where(is_held | ~(floored > 0), 0, 1 / floored)

        system = jnp.concatenate([columns * units[:, None], -self.residuals[None]])
        upper_triangle = linear.triangular(system, jnp.sqrt(self.damping))
        step = linear.back_substituted(upper_triangle[:, :-1], upper_triangle[:, -1])
        promised = (upper_triangle[:, -1] ** 2).sum() + self.damping * (step * step).sum()
        size = (
            jnp.abs(x)
            if box.logarithmic is None
            else jnp.where(box.logarithmic[:, 0], 1 + jnp.abs(x), jnp.abs(x))
        )
        rounding = ((2 * eps * lengths * box.in_units(size[:, None])[:, 0]) ** 2).sum()
        trial = clamp(x + step * units * width, lower, upper)
        return self._replace(scales=scales, promised=promised, rounding=rounding), trial

    @property
    def has_converged(self) -> Array:
        """Also true if its start was a failed evaluation."""
        is_undamped = self.damping <= 1e4 * _least_damping(self.cost)
        is_flat = ~(self.promised > self.resolution) & is_undamped
        return is_flat | (self.n_idle >= _MOST_IDLE_STEPS) | (self.cost == jnp.inf)


def _least_damping(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 1.5
