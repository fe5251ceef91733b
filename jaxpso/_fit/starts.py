"""Candidates for the start of a descent: samples of the box, or hops from the best point.

A hop draws a few coordinates anew and keeps the others, as in basin hopping (Wales and Doye, 1997).
In a model of many parts it moves one part, where a fresh sample would have to place all at once.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._fit.evidence import Evidence
from jaxpso._fit.local.linearization import Linearization
from jaxpso._flat.box import Box, clamp
from jaxpso._jax.hints import prevent_fusion
from jaxpso._numerics.draws import Stream

# A box is often far wider than its answer. So one sample in `_SHRUNK_EVERY` has its coordinates
# shrunk towards zero, by up to `_MOST_SHRINKING` e-folds.
_SHRUNK_EVERY = 3
_MOST_SHRINKING = 5.0
# A coordinate is weak if a move of this many widths of the box changes less than the noise.
_WEAK_MOVE = 0.1
_CHANCE_IF_WEAK = 0.5  # A hop redraws each weak coordinate with this probability.
_MOST_FORCED_MOVE = 0.1  # No hop is forced to go further than this many widths of the box.
# A search is stuck after this many descents without gain for each parameter. Its hops then grow
# bolder, which spoils more of what is right in the best point.
_TURNS_UNTIL_STUCK = 4
_SHARE_OF_SWAPS = 0.25  # This share of a stuck search's hops swaps two values, and redraws none.


def samples(box: Box, stream: Stream, count: int) -> Array:
    """Returns (K, n, B) uniform samples of the box, of which some are shrunk towards zero."""
    fractions, shrinking = stream.uniform_pair((count, box.n_dims, 1), box.dtype)
    uniform = box.place(fractions)
    zero = clamp(0 * box.scale, box.start_lower, box.start_upper)
    shrunk = zero + (uniform - zero) * jnp.exp(-_MOST_SHRINKING * shrinking**2)
    shrinks = (np.arange(count) % _SHRUNK_EVERY == _SHRUNK_EVERY - 1)[:, None, None]
    if box.logarithmic is not None:
        shrinks = shrinks & ~box.logarithmic
    return jnp.where(shrinks, shrunk, uniform)


def hops(best: Linearization, fresh: Array, box: Box, stream: Stream, evidence: Evidence) -> Array:
    """Returns (K, n, B) copies of `best`, with some coordinates from the samples `fresh`.

    The coordinates are picked in turn. Each weak one may be redrawn too, since a peak of no height
    has no slope towards where it is needed. After many hops without gain, any coordinate may be
    redrawn too, or swap its value with the picked one.
    """
    n = box.n_dims
    x = best.position
    u_distance, u_share, u_swap = stream.fold(0).uniform((3, 1), box.dtype)
    u = stream.fold(1).uniform((n, 1), box.dtype)
    is_picked = jnp.arange(n, dtype=jnp.int32)[:, None] == evidence.n_hops % n
    is_stuck = evidence.n_without_gain > _TURNS_UNTIL_STUCK * n

    is_weak = (x <= box.lower) | (x >= box.upper) | (best.lengths * _WEAK_MOVE <= best.deviation)
    is_drawn = u < jnp.where(is_weak, _CHANCE_IF_WEAK, jnp.where(is_stuck, u_share**2 / 2, 0))
    swaps = is_stuck & (u_swap < _SHARE_OF_SWAPS)
    kept = jnp.where(swaps, _swapped(x, is_picked, u, box), x)

    # The picked one must move some way, or the lowest candidate would be the one that moves least.
    # A negative distance marks a coordinate that is kept.
    least = jnp.where(
        is_picked, _MOST_FORCED_MOVE * box.scale * u_distance**2, jnp.where(is_drawn, 0, -1)
    )
    least, kept = prevent_fusion(jnp.stack([jnp.where(swaps, -1, least), kept]))
    # A sample that is too near is moved by half of the box, to the side on which it stays inside.
    away = fresh + jnp.where(fresh - box.start_lower < box.scale / 2, box.scale, -box.scale) / 2
    return jnp.where(least < 0, kept, jnp.where(jnp.abs(fresh - x) < least, away, fresh))


def _swapped(x: Array, is_picked: Array, u: Array, box: Box) -> Array:
    """Swaps the picked coordinate with a random other one, such that both stay in the box.

    That helps when two parts of a model have swapped roles, and are stuck at their bounds. `u`
    holds a uniform draw for each coordinate.
    """

    def value_at(mask: Array, values: Array) -> Array:
        return jnp.where(mask, values, 0).sum(0)

    picked_value = value_at(is_picked, x)
    fits_there = (box.lower <= picked_value) & (picked_value <= box.upper)
    fits_here = (value_at(is_picked, box.lower) <= x) & (x <= value_at(is_picked, box.upper))
    chance = jnp.where(fits_there & fits_here, jnp.where(is_picked, 0, u), -1)
    is_partner = chance == chance.max(0)
    return jnp.where(is_picked, value_at(is_partner, x), jnp.where(is_partner, picked_value, x))
