"""Running sizes of noisy numbers, by which the search under noise is free of units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_RECENCY = 10  # a tally spans about the last tenth of its costs
_LEAST_COSTS = 20  # for a standard error to be trusted
_N_STANDARD_ERRORS = 3


def rms(values: Array, axis: int | None = None) -> Array:
    """The root mean square, also of numbers whose squares would overflow."""
    largest = jnp.abs(values).max(axis, keepdims=True)
    return largest.squeeze(axis) * jnp.sqrt((in_units(values, largest) ** 2).mean(axis))


def in_units(values: Array, size: Array) -> Array:
    """`values / size`, or `values` while the size is still 0."""
    return values / jnp.where(size > 0, size, 1)


def renewed(size: Array, values: Array, rate: Any) -> Array:
    """A running root mean square, along the last axis of `values`. A size of 0 starts it."""
    present = rms(values, -1)
    mixed = jnp.hypot(jnp.sqrt(1 - rate) * size, jnp.sqrt(rate) * present)
    return jnp.where(size > 0, mixed, present)


class Tally(NamedTuple):
    """A mean of recent costs. It forgets the early ones, since the point they are of moves."""

    n_costs: Array
    mean: Array
    deviation: Array

    @staticmethod
    def empty(dtype: Any) -> "Tally":
        zero = jnp.zeros((), dtype)
        return Tally(zero, zero, zero)

    def added(self, cost: Array) -> "Tally":
        weight = _RECENCY / (_RECENCY + self.n_costs)
        change = cost - self.mean
        deviation = renewed(self.deviation, jnp.where(self.n_costs > 0, change, 0)[None], weight)
        return Tally(self.n_costs + 1, self.mean + weight * change, deviation)

    def bound(self) -> Array:
        """A number that the true mean is unlikely to exceed."""
        error = self.deviation * jnp.sqrt(_RECENCY / (_RECENCY + self.n_costs) / 2)
        bound = self.mean + _N_STANDARD_ERRORS * error
        return jnp.where(self.n_costs < _LEAST_COSTS, jnp.inf, bound)
