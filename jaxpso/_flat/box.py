"""The flat search space."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._jax.trees import array_module


def far(dtype: Any) -> float:
    """The number that stands for an infinite bound. A few of them can be added without overflow."""
    return float(jnp.finfo(dtype).max) / 16


def clamp(values: Array, low: Array | float, high: Array | float) -> Array:
    """Clips, and sends NaN to `low`. On the CPU this is also faster than `jnp.clip`."""
    raised = jnp.where(values > low, values, low)
    return jnp.where(raised < high, raised, high)


@jax.tree_util.register_static
class Spans(tuple[tuple[int, int], ...]):
    """Ranges of coordinates, as (first, stop). They are part of the compiled program."""


class Box(NamedTuple):
    """Finite walls, and the region inside them where particles start.

    Every array is a column of shape (dimensions, 1), to broadcast against particles, which lie
    along the last axis. A mask is None if it would hold nowhere. An integer coordinate has its
    walls half a unit beyond its first and last value, so that every value gets the same share.

    Attributes:
        lower: The lower walls.
        upper: The upper walls.
        start_lower: The lower corner of the start region.
        start_upper: Its upper corner.
        x0: The user's guess.
        integral: Which coordinates stand for whole numbers.
        categorical: Which stand for the index of a `Choice`.
        orderings: Which hold the keys of a `Permutation`.
        logarithmic: Which hold the logarithm of what they stand for.
        least: The least values of those, as the user wrote them.
        most: Their greatest values.
    """

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array
    x0: Array | None = None
    integral: Array | None = None
    categorical: Array | None = None
    orderings: Spans = Spans()
    logarithmic: Array | None = None
    least: Array | None = None
    most: Array | None = None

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

    @property
    def limits(self) -> tuple[Any, Any]:
        """The walls, in the values that the objective gets."""
        if self.logarithmic is None:
            return self.lower, self.upper
        where = array_module(self).where
        return (
            where(self.logarithmic, self.least, self.lower),
            where(self.logarithmic, self.most, self.upper),
        )

    def in_units(self, offsets: Array) -> Array:
        """`offsets` as multiples of `scale`; a fixed coordinate has no offset."""
        return offsets / jnp.where(self.scale > 0, self.scale, 1)

    def place(self, fractions: Array) -> Array:
        """Maps the unit cube onto the start region."""
        return self.clip(self.start_lower + fractions * self.scale)

    def samples(self, count: int) -> Array:
        """Candidates all over the start region, as columns. They are the same in every call."""
        fractions = np.random.RandomState(0).uniform(size=(self.n_dims, count))
        return _placed(self, fractions.astype(self.dtype))

    def clip(self, position: Array) -> Array:
        return clamp(position, self.lower, self.upper)

    @property
    def unordered(self) -> Array | None:
        """Which coordinates have no distance between their values: choices and permutations."""
        if not self.orderings:
            return self.categorical
        ordered = np.zeros((self.n_dims, 1), bool)
        for first, stop in self.orderings:
            ordered[first:stop] = True
        return jnp.asarray(ordered) if self.categorical is None else self.categorical | ordered

    def snap(self, position: Array) -> Array:
        """The candidates that positions stand for: rounded, exponentiated or ranked as needed."""
        low, high = self.limits
        if self.logarithmic is not None:
            power = jnp.exp(jnp.where(self.logarithmic, position, 0))
            position = jnp.where(self.logarithmic, clamp(power, low, high), position)
        for first, stop in self.orderings:
            position = position.at[first:stop].set(ranks(position[first:stop]))
        if self.integral is None:
            return position
        whole = clamp(jnp.round(position), jnp.ceil(low), jnp.floor(high))
        return jnp.where(self.integral, jnp.where(whole == 0, 0, whole), position)  # never -0.0

    def unsnap(self, candidates: Array) -> Array:
        """Positions that stand for `candidates`."""
        if self.logarithmic is None:
            return candidates
        return self.clip(jnp.where(self.logarithmic, jnp.log(candidates), candidates))

    def slopes(self, candidates: Array) -> Array:
        """The derivative of `snap`, to turn a gradient into one with respect to the position."""
        slopes = jnp.ones_like(candidates)
        if self.logarithmic is not None:
            slopes = jnp.where(self.logarithmic, candidates, slopes)
        return slopes if self.integral is None else jnp.where(self.integral, 0, slopes)


@jax.jit
def _placed(box: Box, fractions: Array) -> Array:
    return box.snap(box.place(fractions))


def ranks(keys: Array) -> Array:
    """Each key's place in its column, so that a permutation maps to itself."""
    return Score(keys).ranks().astype(keys.dtype)
