"""Learns from their values which constraints are linear, and projects new points onto those.

It needs no derivative and no further evaluation. Each constraint has the model

    c(x) = value + slopes @ (x - centre)

in units of the box. After each iteration the slopes get the least change that fits the new points,
as in Broyden's method. A constraint counts as linear while the model predicts it well. With the
slopes A of the active ones, their excess e, and each coordinate's distance D to its nearer wall,
the projection is that of affine scaling (Dikin, 1967):

    x -= D Aᵀ (A D Aᵀ)⁻¹ e

So a coordinate on a wall stays there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.sharding import match_sharding
from jaxpso._numerics.linear import conjugate_gradients
from jaxpso._swarm.methods.swarm import matmul

# A constraint counts as linear while its `error` is below this.
_MOST_LINEAR_ERROR = 0.03
# The fit is damped along directions in which the points vary by less than this share of the box,
# since a smaller change is mostly rounding.
_LEAST_VARIATION = 1e-3
# A projection aims inside an inequality by this many times the model's miss and the rounding.
_SAFETY_FACTOR = 2
# These counts trade accuracy against the time of an iteration. The first two are steps of conjugate
# gradients, in the fit and in a projection.
_N_FITTING_STEPS = 12
_MOST_SOLVER_STEPS = 6
# A projection is repeated, since it may run into a wall or break another inequality.
_N_PASSES = 3


class Planes(NamedTuple):
    """The linear models of all constraints, which a `ParetoSwarm` keeps in its memory."""

    slopes: Array  # (constraints, dimensions)
    centre: Array  # (dimensions, 1)
    value: Array  # (constraints, 1), as are the next two
    # This is a running mean of the misses, relative to how much the values could vary.
    error: Array
    # This is the root mean square error of the last predictions.
    miss: Array

    @staticmethod
    def unknown(n_constraints: int, box: Box) -> "Planes":
        """Returns models that have seen no point, so that no constraint counts as linear."""
        zero = jnp.zeros((n_constraints, 1), box.dtype)
        return Planes(zero * box.scale.T, box.start_lower, zero, zero + 1, zero)

    @property
    def is_linear(self) -> Array:
        return self.error < _MOST_LINEAR_ERROR

    def learned(self, points: Array, values: Array, box: Box) -> "Planes":
        """Returns the models after they have been fitted to one more iteration.

        `points` is (dimensions, particles), and `values` is (constraints, particles). A point with
        a value that is not finite is left out.
        """
        is_finite = jnp.isfinite(values).all(0, keepdims=True)
        count = jnp.maximum(is_finite.sum(dtype=jnp.int32), 1).astype(box.dtype)

        def centred(rows: Array) -> tuple[Array, Array]:
            mean = jnp.where(is_finite, rows, 0).sum(1, keepdims=True) / count
            return mean, jnp.where(is_finite, rows - mean, 0)

        centre, offsets = centred(points)
        value, changes = centred(values)
        offsets = box.in_units(offsets)
        misses = changes - matmul(self.slopes, offsets)
        miss = jnp.sqrt((misses * misses).sum(1, keepdims=True) / count)
        spread = jnp.sqrt((offsets * offsets).mean() * (self.slopes**2).sum(1, keepdims=True))
        error = jnp.where(miss > 0, jnp.minimum(miss / spread, 1), 0)

        def normal_matrix_times(columns: Array) -> Array:
            ridge = count * _LEAST_VARIATION**2 * columns
            return matmul(offsets, matmul(offsets.T, columns)) + ridge

        unit = jnp.where(miss > 0, miss, 1)
        change = conjugate_gradients(
            normal_matrix_times, matmul(offsets, (misses / unit).T), _N_FITTING_STEPS
        )
        slopes = self.slopes + jnp.where(jnp.isfinite(change.T * unit), change.T * unit, 0)
        return Planes(slopes, centre, value, (self.error + error) / 2, miss)

    def projected(self, points: Array, n_inequalities: int, box: Box) -> Array:
        """Moves the columns of `points` to where the linear constraints hold.

        The first `n_inequalities` constraints are inequalities, and the others are equalities.
        """
        # Each row is scaled to a largest slope of 1. A constraint that is not linear gets zeros.
        size = jnp.abs(self.slopes).max(1, keepdims=True)
        unit = jnp.where(self.is_linear & (size > 0), 1 / size, 0)
        rows = self.slopes * unit
        eps = float(jnp.finfo(box.dtype).eps)
        is_equality = (jnp.arange(len(rows)) >= n_inequalities)[:, None]
        rounding = _SAFETY_FACTOR * eps * matmul(jnp.abs(rows), box.in_units(jnp.abs(points)))
        value = self.value * unit + jnp.where(
            is_equality, 0, _SAFETY_FACTOR * self.miss * unit + rounding
        )
        movable = box.scale > 0 if box.integral is None else (box.scale > 0) & ~box.integral

        def one_pass(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            x, is_active = carry
            excess = value + matmul(rows, box.in_units(box.unsnap(box.snap(x)) - self.centre))
            is_active |= excess > 0
            room = box.in_units(jnp.minimum(x - box.lower, box.upper - x))
            room = jnp.where(movable, jnp.minimum(room, 1) + eps, 0)

            def normal_matrix_times(multipliers: Array) -> Array:
                return jnp.where(is_active, matmul(rows, room * matmul(rows.T, multipliers)), 0)

            n_steps = min(len(rows), _MOST_SOLVER_STEPS)
            multipliers = conjugate_gradients(
                normal_matrix_times, jnp.where(is_active, excess, 0), n_steps
            )
            aim = x - box.scale * room * matmul(rows.T, multipliers)
            return (box.clip(jnp.where(jnp.isfinite(aim), aim, x)), is_active), None

        is_active = jnp.broadcast_to(is_equality, rounding.shape)
        first = match_sharding((points, is_active), points)
        (projected, _), _ = jax.lax.scan(one_pass, first, length=_N_PASSES)
        return projected
