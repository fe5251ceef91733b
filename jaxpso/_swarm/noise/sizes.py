"""Running sizes of noisy numbers, by which the search under noise is free of units."""

from typing import Any

import jax.numpy as jnp
from jax import Array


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


def median(values: Array, counts: Array) -> Array:
    """The lower median along the last axis, of the values where `counts`; 0 if there are none."""
    in_order = jnp.sort(jnp.where(counts, values, jnp.inf), -1)
    middle = jnp.maximum(counts.sum(-1, keepdims=True) - 1, 0) // 2
    return jnp.where(counts.any(-1), jnp.take_along_axis(in_order, middle, -1)[..., 0], 0)
