"""Keeps a move of a few parts on the equalities, by letting other coordinates make up for it.

The slopes S of the equalities are measured by the trials that change one coordinate alone. They
predict the residuals of any other trial, r = h(x) + S (trial - x). A trade then cancels the largest
residual r_e with one further coordinate j:

    trial[j] -= r_e / S[e, j]

Of the coordinates that leave the least residual, j is a random one. Under a sum, one trade moves a
quantity from one part to another, or swaps two bits. Three trades close a rectangle in a table
whose rows and columns have fixed sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.sharding import match_sharding
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.few_parts import are_jumps
from jaxpso._swarm.methods.operators import discrete
from jaxpso._swarm.methods.swarm import matmul

_MOST_TRADES = 3  # This is enough to close a rectangle.
# This share of the trials makes no trade, so that the slopes of a bent equality stay fresh.
_SHARE_ALONE = 0.05
# Coordinates tie if what they leave differs by less than this share of the squared residual.
_TIE = 0.01
# The equalities that the move itself broke count this much more, so that a chain of trades closes.
_PRIORITY_OF_BROKEN = 1.1


class EqualityModel(NamedTuple):
    """A linear model of the equalities around the current point of `Annealing`.

    It has their values h(x), and their slopes S for a step as long as the box. NaN stands for what
    is not known yet.
    """

    values: Array  # (equalities, 1)
    slopes: Array  # (equalities, dimensions)

    @staticmethod
    def unknown(n_equalities: int, box: Box) -> "EqualityModel":
        slopes = jnp.full((n_equalities, box.n_dims), jnp.nan, box.dtype)
        return EqualityModel(slopes[:, :1], slopes)

    def with_measured_slopes(self, offsets: Array, values: Array, box: Box) -> "EqualityModel":
        """Renews the slopes by least squares, from the trials that changed one coordinate alone.

        The trials lay at `offsets` from the current point, and their equalities had these `values`.
        """
        steps = box.in_units(offsets)
        changes = values.astype(box.dtype) - self.values
        is_alone = ((steps != 0).sum(0) == 1) & jnp.isfinite(changes).all(0)
        # Over a short step, the rounding of an equality would spoil its slope.
        steps = jnp.where(is_alone[None] & are_jumps(offsets, box), steps, 0)
        changes = jnp.where(is_alone[None], changes, 0)
        squares = (steps * steps).sum(1)[None]
        fitted = matmul(changes, steps.T) / jnp.where(squares > 0, squares, 1)
        return self._replace(slopes=jnp.where(squares > 0, fitted, self.slopes))

    def restored(
        self, x: Array, trials: Array, tolerance: Array, box: Box, stream: Stream
    ) -> Array:
        """Returns the `trials` of the column `x`, each with trades that restore the equalities.

        A residual within half of its `tolerance`, which is a column, is left alone.
        """
        is_known = jnp.isfinite(self.slopes).all(0)[:, None]
        if box.unordered is not None:
            is_known &= ~box.unordered
        slopes = jnp.where(is_known.T, self.slopes, 0)
        # Each equality is divided by its largest slope, so that their residuals are comparable.
        sizes = jnp.abs(slopes).max(1, keepdims=True)
        units = jnp.where(sizes > 0, 1 / sizes, 0)
        slopes *= units
        offsets = box.in_units(trials - x)
        first_residuals = jnp.nan_to_num(self.values) * units + matmul(slopes, offsets)
        negligible = tolerance.astype(box.dtype) * units / 2
        priority = jnp.where(jnp.abs(first_residuals) > negligible, _PRIORITY_OF_BROKEN, 1).astype(
            box.dtype
        )

        # A trial that changes a coordinate of unknown slope stays alone, and so measures it.
        may_trade = (is_known | (offsets == 0)).all(0)
        may_trade &= stream.fold(0).uniform(may_trade.shape, box.dtype) > _SHARE_ALONE

        def trade(carry: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
            """Makes one trade in each trial, with a coordinate that the trial has not changed."""
            trials, residuals = carry
            significant = jnp.where(jnp.abs(residuals) > negligible, residuals, 0)
            worst = Score(-priority * jnp.abs(significant)).argbest()
            slope = slopes[worst].T
            excess = jnp.take_along_axis(significant, worst[None], 0)
            aim = x - box.scale * excess / jnp.where(slope == 0, jnp.inf, slope)
            aim = _nearest_value(box.clip(aim), box)
            steps = box.in_units(aim - x)

            # This is |r + S_j step|², for every coordinate j at once.
            before = (residuals**2).sum(0, keepdims=True)
            cross = 2 * steps * matmul(slopes.T, residuals)
            after = before + cross + steps**2 * (slopes**2).sum(0)[:, None]
            is_free = may_trade[None] & (trials == x) & (steps != 0) & (slope * excess != 0)
            after = jnp.where(is_free, after, jnp.inf)
            is_best = is_free & (after <= after.min(0, keepdims=True) + _TIE * before)
            is_chosen = discrete.one_of(is_best, stream.fold(1 + count))
            residuals += matmul(slopes, jnp.where(is_chosen, steps, 0))
            return (jnp.where(is_chosen, aim, trials), residuals), None

        counts = jnp.arange(_MOST_TRADES, dtype=jnp.int32)
        (trials, _), _ = jax.lax.scan(trade, match_sharding((trials, first_residuals), x), counts)
        return trials


def _nearest_value(position: Array, box: Box) -> Array:
    """Rounds the coordinates that are whole numbers to a value inside the box."""
    if box.counting is None:
        return position
    whole = jnp.clip(jnp.round(position), jnp.ceil(box.lower), jnp.floor(box.upper))
    return jnp.where(box.counting, whole, position)
