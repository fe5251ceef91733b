"""When a fit has been searched enough: soon if its descents agree, and late if they do not."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box

SAME_MINIMUM = 1e-3  # costs that differ by less than this share
_LEAST_FOR_NOISE = 20  # fewer residuals cannot show that they are noise
# The search is over at the first of these pairs that is reached: independent descents that ended
# in the lowest minimum, and descents in all. Residuals with a pattern ask for a far longer one.
_ENOUGH_IF_NOISE = (3, 8), (2, 16), (0, 40)
_ENOUGH_IF_PATTERN = (12, 60), (4, 200), (0, 600)
_UNANIMOUS_IF_NOISE, _UNANIMOUS_IF_PATTERN = 4, 16


class Tally(NamedTuple):
    lowest: Array  # the cost of the lowest minimum
    is_noise: Array  # whether the residuals there look like it
    is_exact: Array  # whether they are no more than rounding
    n_hits: Array
    n_misses: Array
    n_descents: Array
    is_final: Array

    @staticmethod
    def empty(box: Box) -> "Tally":
        no, none = jnp.bool_(False), jnp.int32(0)
        return Tally(jnp.asarray(jnp.inf, box.dtype), no, no, none, none, none, no)

    def counting(
        self, ended: Array, is_independent: Array, cost: Array, residuals: Array, rounding: Array
    ) -> "Tally":
        """Adds the descents that have `ended`. `residuals` have a row for each."""
        cost = jnp.where(ended, cost, jnp.inf)
        lowest = jnp.minimum(self.lowest, cost.min())
        is_new = lowest < self.lowest * (1 - SAME_MINIMUM)
        is_hit = (cost <= lowest * (1 + SAME_MINIMUM) + rounding) & (cost < jnp.inf)
        is_miss = (cost < jnp.inf) & ~is_hit
        return Tally(
            lowest,
            jnp.where(is_new, (is_hit & _looks_like_noise(residuals)).any(), self.is_noise),
            self.is_exact | (cost <= rounding).any(),
            jnp.where(is_new, 0, self.n_hits) + (is_hit & is_independent).sum(dtype=jnp.int32),
            jnp.where(is_new, self.n_descents, self.n_misses) + is_miss.sum(dtype=jnp.int32),
            self.n_descents + (cost < jnp.inf).sum(dtype=jnp.int32),
            self.is_final,
        )

    def judged(self, record: Array, has_failed: Array) -> "Tally":
        """A `record` below the lowest minimum shows that there is a lower one."""

        def is_enough(pairs: tuple[tuple[int, int], ...], unanimous: int) -> Array:
            enough = (self.n_misses == 0) & (self.n_descents >= unanimous)
            for n_hits, n_descents in pairs:
                enough |= (self.n_hits >= n_hits) & (self.n_descents >= n_descents)
            return enough

        enough = jnp.where(
            self.is_noise,
            is_enough(_ENOUGH_IF_NOISE, _UNANIMOUS_IF_NOISE),
            is_enough(_ENOUGH_IF_PATTERN, _UNANIMOUS_IF_PATTERN),
        )
        is_lowest = record >= self.lowest * (1 - SAME_MINIMUM / 10)
        return self._replace(is_final=(enough & is_lowest) | self.is_exact | has_failed)


def _looks_like_noise(residuals: Array) -> Array:
    """In a wrong minimum neighbouring residuals are alike (Durbin and Watson, 1950)."""
    count = residuals.shape[-1]
    alike = (residuals[:, 1:] * residuals[:, :-1]).sum(-1)
    is_white = alike < 2 / math.sqrt(max(count, 1)) * (residuals * residuals).sum(-1)
    return is_white & (count >= _LEAST_FOR_NOISE)
