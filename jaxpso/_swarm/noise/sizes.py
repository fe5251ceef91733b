"""Measures the sizes of noisy numbers, so that the noisy search does not depend on their units."""

import jax.numpy as jnp
from jax import Array


def rms(values: Array, axis: int | None = None) -> Array:
    """Returns the root mean square, also of numbers whose squares would overflow."""
    largest = jnp.abs(values).max(axis, keepdims=True)
    return largest.squeeze(axis) * jnp.sqrt((in_units(values, largest) ** 2).mean(axis))


def in_units(values: Array, size: Array) -> Array:
    """Returns `values / size`, or `values` while the size is still 0."""
    return values / jnp.where(size > 0, size, 1)


def running_rms(size: Array, values: Array, rate: Array | float) -> Array:
    """Returns the running root mean square `size`, updated with the last axis of `values`.

    The new values get the weight `rate`. A size of 0 has not started yet, and becomes theirs.
    """
    present = rms(values, -1)
    mixed = jnp.hypot(jnp.sqrt(1 - rate) * size, jnp.sqrt(rate) * present)
    return jnp.where(size > 0, mixed, present)


def median(values: Array, is_counted: Array) -> Array:
    """Returns the lower median of the counted values along the last axis, or 0 if none counts."""
    in_order = jnp.sort(jnp.where(is_counted, values, jnp.inf), -1)
    middle = jnp.maximum(is_counted.sum(-1, keepdims=True) - 1, 0) // 2
    return jnp.where(is_counted.any(-1), jnp.take_along_axis(in_order, middle, -1)[..., 0], 0)
