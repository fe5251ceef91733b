"""The damped Gauss-Newton step, within the box and the linearized inequality constraints.

With the columns of J divided by their scales D, and r by its norm, the step u minimizes

    ‖Qᵀr + Ru‖² + λ‖u‖².

Without constraints, a coordinate that the gradient presses against a wall is held, and the step is
then clipped to the box. With them, walls and constraints are rows `low ≤ Au ≤ high` of a quadratic
program, which the method of multipliers solves (Hestenes, 1969; Powell, 1969).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._fit.local import linear
from jaxpso._fit.local.linearization import Linearization, spacing
from jaxpso._flat.box import Box
from jaxpso._jax.sharding import match_sharding

# This is the weight of an active row, against columns of length 1. A higher one needs fewer updates
# of the multipliers, but loses more digits.
_PENALTY = 100.0
_MULTIPLIER_UPDATES = 6  # More updates settle harder active sets, and each costs a factorization.
_MARGIN_IN_ULPS = 4  # A step aims this far inside a constraint, so rounding leaves it feasible.
# It aims further inside by this many times the rise that the constraint's curvature predicts.
_MARGIN_OF_CURVATURE = 1.5


class TrialStep(NamedTuple):
    """The position that `damped_step` proposes to a descent."""

    trial: Array  # (n, B)
    promised: Array  # (B,): The linear model expects to gain this share of the cost.


def damped_step(
    point: Linearization, box: Box, scales: Array, damping: Array, curvature: Array | None
) -> TrialStep:
    """Proposes the next trial from `point`, for the damping λ.

    `scales` is D, of shape (n, B). `curvature` is that of each constraint, of shape (c, B), or None
    if there are no constraints.
    """
    inverse_scales = linear.reciprocal(scales)
    if curvature is None:
        x = point.position
        slope = point.slope
        is_held = ((x <= box.lower) & (slope > 0)) | ((x >= box.upper) & (slope < 0))
        inverse_scales = jnp.where(is_held, 0, inverse_scales)
    jacobian = point.factor[:, :-1].swapaxes(0, 1) * (point.lengths * inverse_scales)[:, None]
    residuals = point.factor[:, -1]
    system = jnp.concatenate(
        [
            jnp.concatenate([jacobian, -residuals[None]]),
            linear.diagonal_columns(jnp.broadcast_to(jnp.sqrt(damping), scales.shape)),
        ],
        axis=1,
    )
    to_widths = point.norm * inverse_scales

    def gain_of(u: Array) -> Array:
        change = (jacobian * u[:, None]).sum(0)
        return -(change * (2 * residuals + change)).sum(0)

    if curvature is None:
        u = linear.solve_least_squares(system)
        promised = gain_of(u)
    else:
        solution = _constrained(system, point, box, to_widths, damping, curvature)
        u = solution.with_margin
        # An unsolved program must not count as convergence.
        promised = jnp.where(solution.is_solved, gain_of(solution.best), point.full_gain)
    return TrialStep(box.wrap(box.clip(point.position + u * to_widths * box.scale)), promised)


def measured_curvature(point: Linearization, trial: Linearization, box: Box) -> Array:
    """Returns how far each constraint rose above its linear model on the way to `trial`.

    The rise is divided by the squared length of the step, and has the shape (c, B).
    """
    assert point.inequalities is not None and trial.inequalities is not None
    step = box.in_units(box.shortest(trial.position - point.position))
    expected = point.inequalities[-1] + (point.inequalities[:-1] * step[:, None]).sum(0)
    excess = trial.inequalities[-1] - expected - _rounding_margin(point, box) / 2
    return jnp.where(excess > 0, excess * linear.reciprocal((step**2).sum(0)), 0)


class _Multipliers(NamedTuple):
    """The state of the method of multipliers in `_constrained`."""

    u: Array  # (n, B)
    side: Array  # (rows, B): This is 1 where a row is held at `high`, -1 at `low`, and else 0.
    shift: Array  # (rows, B): This is the multiplier, divided by the square of the penalty.
    is_settled: Array  # (B,): The last update changed no side.


class _Solution(NamedTuple):
    """The two steps that `_constrained` finds."""

    best: Array  # (n, B): This step solves the quadratic program, and gives the promised gain.
    is_solved: Array  # (B,)
    with_margin: Array  # (n, B): This step leaves room for the curvature of the constraints.


def _constrained(
    system: Array,
    point: Linearization,
    box: Box,
    to_widths: Array,
    damping: Array,
    curvature: Array,
) -> _Solution:
    """Solves the quadratic program of a step, first without a margin for curvature, then with.

    `system` holds the columns of the damped least-squares problem without constraints. Multiplying
    by `to_widths` turns u into widths of the box.
    """
    assert point.inequalities is not None
    gradients = point.inequalities[:-1] * to_widths[:, None]
    inverse_lengths = linear.reciprocal(linear.length(gradients.swapaxes(0, 1)))
    identity = linear.diagonal_columns(jnp.ones_like(to_widths))[:-1]
    rows = jnp.concatenate([identity, gradients * inverse_lengths], axis=1)

    room = -point.inequalities[-1] - _rounding_margin(point, box)
    # From outside, heavy damping shortens the way back too.
    room = jnp.where(room < 0, room / jnp.maximum(damping, 1), room)
    to_u = linear.reciprocal(to_widths * box.scale)
    low = jnp.concatenate([(box.lower - point.position) * to_u, jnp.full_like(room, -jnp.inf)])
    upper_walls = (box.upper - point.position) * to_u
    penalty = _PENALTY * jnp.sqrt(1 + damping)

    def update(state: _Multipliers, high: Array) -> _Multipliers:
        """Chooses the active rows, updates their multipliers, and solves the penalized problem."""
        value = (rows * state.u[:, None]).sum(0) + state.shift
        side = (value > high).astype(jnp.int32) - (value < low)
        # Rows leave the active set only when none enters it. Doing both at once can cycle.
        has_new = ((side != 0) & (state.side == 0)).any(0)
        side = jnp.where(has_new & (state.side != 0), state.side, side)
        wall = jnp.where(side > 0, high, jnp.where(side < 0, low, value))
        shift = jnp.where((side == state.side) & ~has_new, value - wall, 0)
        penalized = jnp.concatenate([rows, (wall - shift)[None]]) * jnp.where(side != 0, penalty, 0)
        u = linear.solve_least_squares(jnp.concatenate([penalized, system], axis=1))
        return _Multipliers(u, side, shift, (side == state.side).all(0))

    def solve(state: _Multipliers, _: None) -> tuple[_Multipliers, _Multipliers]:
        """Solves with a margin for a step as long as the last solution, which at first is zero."""
        margin = _MARGIN_OF_CURVATURE * curvature * ((state.u * to_widths) ** 2).sum(0)
        high = jnp.concatenate([upper_walls, (room - margin) * inverse_lengths])
        state = jax.lax.fori_loop(0, _MULTIPLIER_UPDATES, lambda _, s: update(s, high), state)
        return state, state

    first = _Multipliers(
        u=jnp.zeros_like(to_widths),
        side=jnp.zeros_like(low, jnp.int32),
        shift=jnp.zeros_like(low),
        is_settled=jnp.zeros_like(damping, bool),
    )
    _, both = jax.lax.scan(solve, match_sharding(first, system), length=2)
    return _Solution(best=both.u[0], is_solved=both.is_settled[0], with_margin=both.u[1])


def _rounding_margin(point: Linearization, box: Box) -> Array:
    """Returns how far inside each constraint a step must aim to be feasible despite rounding."""
    assert point.inequalities is not None
    sizes = jnp.abs(point.inequalities)
    of_position = (sizes[:-1] * spacing(point.position, box)[:, None]).sum(0)
    return _MARGIN_IN_ULPS * (of_position + float(jnp.finfo(sizes.dtype).eps) * sizes[-1])
