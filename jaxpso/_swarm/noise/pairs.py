"""Assigns the particles of a descent their roles, and says which of them share a key.

    [ mean + offsets | mean - offsets | copies of the mean | the answer ]

A group is one copy of the mean with some of the pairs, and has one key. So what a key adds to all
its costs cancels, while an iteration still sees as many keys as it has groups.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import far

# Larger groups spend fewer particles on copies of the mean, which say little about the slope. But
# they leave an iteration with fewer different keys.
_MOST_PAIRS_IN_A_GROUP = 7
# A failed draw is put above its group's mean by this many times the largest deviation of a valid
# draw. So it ranks last, and yet does not drown the slope.
_MARGIN_OF_A_FAILURE = 2


class Pairs(NamedTuple):
    """The layout of a descent's particles. Its methods take arrays with those on the last axis."""

    n_pairs: int
    n_groups: int

    @staticmethod
    def of(n_particles: int, n_dims: int) -> "Pairs":
        """Divides `n_particles` into groups, which have more pairs in more dimensions."""
        group_size = 1 + 2 * min(math.isqrt(n_dims), _MOST_PAIRS_IN_A_GROUP)
        n_pairs = (n_particles - 1 - max((n_particles - 1) // group_size, 1)) // 2
        return Pairs(n_pairs, n_groups=n_particles - 1 - 2 * n_pairs)

    def groups(self, n_keys: int) -> np.ndarray:
        """Returns the number of each particle's key, if the pairs take turns over `n_keys`."""
        of_pairs = np.arange(self.n_pairs) % n_keys
        return np.array([*of_pairs, *of_pairs, *range(self.n_groups), 0], np.int32)

    def at_mean(self, values: Array) -> Array:
        """Returns the values at the copies of the mean."""
        return values[..., 2 * self.n_pairs : -1]

    def sides(self, values: Array) -> Array:
        """Returns the values at the two sides of each pair, shaped (..., 2, pairs)."""
        return values[..., : 2 * self.n_pairs].reshape(*values.shape[:-1], 2, self.n_pairs)

    def odd(self, values: Array) -> Array:
        """Returns half the difference within each pair, which measures the slope along it."""
        plus, minus = jnp.unstack(self.sides(values), axis=-2)
        return (plus - minus) / 2

    def rises(self, costs: Array) -> Array:
        """Returns how far each side of each pair costs more than the mean, under the same key."""
        own_group = np.arange(self.n_pairs) % self.n_groups
        return self.sides(costs) - self.at_mean(costs)[None, own_group]

    def without_failures(self, costs: Array) -> Array:
        """Replaces each failed cost by one that is worse than its group's, but not by far."""
        is_valid = jnp.abs(costs) < far(costs.dtype)
        usual = self._of_group(costs, is_valid)
        margin = _MARGIN_OF_A_FAILURE * jnp.where(is_valid, jnp.abs(costs - usual), 0).max()
        margin = jnp.where(margin > 0, margin, jnp.abs(usual) + 1)
        return jnp.where(is_valid, costs, usual + margin)

    def without_spared(self, costs: Array, is_spared: Array) -> Array:
        """Gives both sides of a pair the mean cost of their group, if either `is_spared`.

        A pair with a side that `keep_feasible` has kept from the objective says nothing about the
        slope of the cost.
        """
        is_broken = jnp.tile(self.sides(is_spared).any(0), 2)
        is_broken = jnp.concatenate([is_broken, is_spared[2 * self.n_pairs :]])
        return jnp.where(is_broken, self._of_group(costs, jnp.abs(costs) < far(costs.dtype)), costs)

    def _of_group(self, costs: Array, is_valid: Array) -> Array:
        """Returns the mean valid cost of each particle's group, or else the highest of all."""
        groups = self.groups(self.n_groups)
        is_counted = (groups[None] == np.arange(self.n_groups)[:, None]) & is_valid[None]
        means = jnp.mean(jnp.broadcast_to(costs, is_counted.shape), 1, where=is_counted)
        highest = jnp.where(is_valid.any(), costs.max(where=is_valid, initial=-jnp.inf), 0)
        return jnp.where(is_counted.any(1), means, highest)[groups]
