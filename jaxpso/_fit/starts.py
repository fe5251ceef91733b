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

_MOST_SHRINKING = 5.0  # e-folds towards zero, since a box is often far wider than its answer
_WEAK = 0.1  # in widths of the box: a coordinate is weak if a move this far is below the noise
_FAR = 0.1  # in widths of the box: no hop is forced to go further
_TURNS_UNTIL_STUCK = 4
_SHARE_OF_SWAPS = 0.25


def samples(box: Box, stream: Stream, count: int) -> Array:
    """(K, n, B): uniform, but in a third of the points each coordinate is shrunk towards zero."""
    fractions, shrinking = stream.uniform_pair((count, box.n_dims, 1), box.dtype)
    uniform = box.place(fractions)
    zero = clamp(0 * box.scale, box.start_lower, box.start_upper)
    shrunk = zero + (uniform - zero) * jnp.exp(-_MOST_SHRINKING * shrinking**2)
    shrinks = (np.arange(count) % 3 == 2)[:, None, None]
    if box.logarithmic is not None:
        shrinks = shrinks & ~box.logarithmic
    return jnp.where(shrinks, shrunk, uniform)


def hops(best: Linearization, fresh: Array, box: Box, stream: Stream, evidence: Evidence) -> Array:
    """(K, n, B): `best`, with some coordinates from the samples `fresh`.

    The coordinates are picked in turn. Each weak one is redrawn too with a probability of a half,
    since a peak of no height has no slope towards where it is needed. After many hops without gain,
    any coordinate may be redrawn too, or swap its value with the picked one.
    """
    n = box.n_dims
    x = best.position
    u_distance, u_share, u_swap = stream.fold(0).uniform((3, 1), box.dtype)
    u = stream.fold(1).uniform((n, 1), box.dtype)
    is_picked = jnp.arange(n, dtype=jnp.int32)[:, None] == evidence.n_hops % n
    is_stuck = evidence.n_without_gain > _TURNS_UNTIL_STUCK * n

    is_weak = (x <= box.lower) | (x >= box.upper) | (best.lengths * _WEAK <= best.deviation)
    is_drawn = u < jnp.where(is_weak, 0.5, jnp.where(is_stuck, u_share**2 / 2, 0))
    swaps = is_stuck & (u_swap < _SHARE_OF_SWAPS)
    kept = jnp.where(swaps, _swapped(x, is_picked, u, box), x)

    # The picked one must move some way, or the lowest candidate would be the one that moves least.
    # A negative distance marks a coordinate that is kept.
    least = jnp.where(is_picked, _FAR * box.scale * u_distance**2, jnp.where(is_drawn, 0, -1))
    least, kept = prevent_fusion(jnp.stack([jnp.where(swaps, -1, least), kept]))
    away = fresh + jnp.where(fresh - box.start_lower < box.scale / 2, box.scale, -box.scale) / 2
    return jnp.where(least < 0, kept, jnp.where(jnp.abs(fresh - x) < least, away, fresh))


def _swapped(x: Array, is_picked: Array, u: Array, box: Box) -> Array:
    """The picked coordinate trades values with a random one for which both stay in the box.

    That helps when two parts of a model have swapped roles, and are stuck at their bounds.
    """

    def of(mask: Array, values: Array) -> Array:
        return jnp.where(mask, values, 0).sum(0)

    own = of(is_picked, x)
    fits_there = (box.lower <= own) & (own <= box.upper)
    fits_here = (of(is_picked, box.lower) <= x) & (x <= of(is_picked, box.upper))
    chance = jnp.where(fits_there & fits_here, jnp.where(is_picked, 0, u), -1)
    is_partner = chance == chance.max(0)
    return jnp.where(is_picked, of(is_partner, x), jnp.where(is_partner, own, x))
