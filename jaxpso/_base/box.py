"""The flat search space."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


def far(dtype: Any) -> float:
    """Stands in for an infinite bound, with room to add a few such numbers without overflow."""
    return float(jnp.finfo(dtype).max) / 16


def clamp(values: Array, low: Array | float, high: Array | float) -> Array:
    """Clips, and sends NaN to `low`. On the CPU this is also faster than `jnp.clip`."""
    raised = jnp.where(values > low, values, low)
    return jnp.where(raised < high, raised, high)


class Box(NamedTuple):
    """Finite walls, and the region inside them where particles start.

    Every field is a column of shape (dimensions, 1), to broadcast against particles, which lie
    along the last axis. An integer coordinate has its walls half a unit beyond its first and
    last value, so that every value gets the same share of the box.
    """

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array
    x0: Array | None = None
    integral: Array | None = None

    @property
    def n_dims(self) -> int:
        return self.lower.shape[-2]

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def scale(self) -> Array:
        """The natural length of each coordinate: the width of the start region."""
        return self.start_upper - self.start_lower

    def in_units(self, offsets: Array) -> Array:
        """`offsets` as multiples of `scale`; a fixed coordinate has no offset."""
        return offsets / jnp.where(self.scale > 0, self.scale, 1)

    def place(self, fractions: Array) -> Array:
        """Maps the unit cube onto the start region."""
        return self.clip(self.start_lower + fractions * self.scale)

    def clip(self, position: Array) -> Array:
        return clamp(position, self.lower, self.upper)

    def snap(self, position: Array) -> Array:
        """The candidates that particles stand for: rounded in the integer coordinates."""
        if self.integral is None:
            return position
        whole = clamp(jnp.round(position), jnp.ceil(self.lower), jnp.floor(self.upper))
        return jnp.where(self.integral, jnp.where(whole == 0, 0, whole), position)  # never -0.0
