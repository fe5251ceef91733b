"""What each particle of a noisy search is for, and which particles share a key.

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

_MOST_PAIRS_IN_A_GROUP = 7


class Pairs(NamedTuple):
    n_pairs: int
    n_groups: int

    @staticmethod
    def of(n_particles: int, n_dims: int) -> "Pairs":
        """A group weighs the copies of the mean, which say little, against the number of keys."""
        group_size = 1 + 2 * min(math.isqrt(n_dims), _MOST_PAIRS_IN_A_GROUP)
        n_pairs = (n_particles - 1 - max((n_particles - 1) // group_size, 1)) // 2
        return Pairs(n_pairs, n_groups=n_particles - 1 - 2 * n_pairs)

    def groups(self, n_keys: int) -> np.ndarray:
        """The number of each particle's key, if the pairs take turns over `n_keys`."""
        of_pairs = np.arange(self.n_pairs) % n_keys
        return np.array([*of_pairs, *of_pairs, *range(self.n_groups), 0], np.int32)

    def at_mean(self, values: Array) -> Array:
        return values[..., 2 * self.n_pairs : -1]

    def sides(self, values: Array) -> Array:
        """Shaped (..., 2, pairs)."""
        return values[..., : 2 * self.n_pairs].reshape(*values.shape[:-1], 2, self.n_pairs)

    def odd(self, values: Array) -> Array:
        """Half the difference within each pair."""
        plus, minus = jnp.unstack(self.sides(values), axis=-2)
        return (plus - minus) / 2

    def rises(self, costs: Array) -> Array:
        """From the mean to each side of each pair, under one key."""
        own_group = np.arange(self.n_pairs) % self.n_groups
        return self.sides(costs) - self.at_mean(costs)[None, own_group]

    def without_failures(self, costs: Array) -> Array:
        """A failure counts as worse than the rest of its group, but not by far."""
        is_valid = jnp.abs(costs) < far(costs.dtype)
        usual = self._of_group(costs, is_valid)
        margin = 2 * jnp.where(is_valid, jnp.abs(costs - usual), 0).max()
        margin = jnp.where(margin > 0, margin, jnp.abs(usual) + 1)
        return jnp.where(is_valid, costs, usual + margin)

    def without_spared(self, costs: Array, is_spared: Array) -> Array:
        """A pair with a side that `keep_feasible` has spared says nothing about the cost."""
        is_broken = jnp.tile(self.sides(is_spared).any(0), 2)
        is_broken = jnp.concatenate([is_broken, is_spared[2 * self.n_pairs :]])
        return jnp.where(is_broken, self._of_group(costs, jnp.abs(costs) < far(costs.dtype)), costs)

    def _of_group(self, costs: Array, is_valid: Array) -> Array:
        """For each particle, the mean valid cost of its group; or else the highest of all."""
        groups = self.groups(self.n_groups)
        counts = (groups[None] == np.arange(self.n_groups)[:, None]) & is_valid[None]
        means = jnp.mean(jnp.broadcast_to(costs, counts.shape), 1, where=counts)
        highest = jnp.where(is_valid.any(), costs.max(where=is_valid, initial=-jnp.inf), 0)
        return jnp.where(counts.any(1), means, highest)[groups]
