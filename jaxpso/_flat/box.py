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


def wrapped(values: Any, low: Any, high: Any) -> Any:
    """Brings `values` between `low` and `high` by whole periods. Those inside stay as they are."""
    xp = array_module(values, low, high)
    period = high - low
    shifted = values - period * xp.floor((values - low) / xp.where(period > 0, period, 1))
    # Rounding can leave a value just outside. Unlike a clip, this keeps the slope at either end.
    shifted = xp.where(shifted < low, low, xp.where(shifted > high, high, shifted))
    return xp.where((values < low) | (values > high), shifted, values)


def shortest(offsets: Any, periods: Any) -> Any:
    """The shorter way around for each offset. Where its period is 0, there is only one way."""
    xp = array_module(offsets, periods)
    n_turns = xp.round(offsets / xp.where(periods > 0, periods, 1))
    return xp.where(periods > 0, offsets - periods * n_turns, offsets)


@jax.tree_util.register_static
class Spans(tuple[tuple[int, int], ...]):
    """Ranges of coordinates, as (first, stop). They are part of the compiled program."""


class Box(NamedTuple):
    """Finite walls, and the region inside them where particles start.

    Every array is a column of shape (dimensions, 1), to broadcast against particles, which lie
    along the last axis. A mask is None if it would hold nowhere. An integer coordinate has its
    walls half a unit beyond its first and last value, so that every value gets the same share.

    A periodic coordinate has its walls several periods beyond its range, and `snap` brings it back.
    So a method moves across the ends of the range without knowing of them.

    Attributes:
        lower: The lower walls.
        upper: The upper walls.
        start_lower: The lower corner of the start region.
        start_upper: Its upper corner.
        x0: The user's guess.
        integral: Which coordinates stand for whole numbers.
        categorical: Which stand for the index of an unordered `Choice`, or an item of a `Subset`.
        orderings: Which hold the keys of a `Permutation`.
        subsets: Which hold the items of a `Subset`.
        logarithmic: Which hold the logarithm of what they stand for.
        periodic: Which have a range whose end is its start again.
        least: The least values of those two kinds, as the user wrote them.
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
    subsets: Spans = Spans()
    periodic: Array | None = None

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
        """The least and the greatest values that the objective gets."""
        return self._as_written(self.periodic, *self.barriers)

    @property
    def barriers(self) -> tuple[Any, Any]:
        """The same, but a periodic coordinate has its far walls: its limits hold nothing back."""
        return self._as_written(self.logarithmic, self.lower, self.upper)

    def _as_written(self, mask: Array | None, low: Any, high: Any) -> tuple[Any, Any]:
        if mask is None:
            return low, high
        where = array_module(self).where
        return where(mask, self.least, low), where(mask, self.most, high)

    @property
    def widths(self) -> Array:
        """The distance between the walls, or the period."""
        low, high = self._as_written(self.periodic, self.lower, self.upper)
        return high - low

    @property
    def periods(self) -> Array:
        """The period of each coordinate, or 0 if it has none."""
        xp = array_module(self)
        if self.periodic is None:
            return xp.zeros_like(self.lower)
        return xp.where(self.periodic, self.widths, 0)

    def wrap(self, position: Any) -> Any:
        """The same point, with each periodic coordinate inside its range."""
        if self.periodic is None:
            return position
        where = array_module(self, position).where
        low, high = (where(self.periodic, side, 0) for side in (self.least, self.most))
        return where(self.periodic, wrapped(position, low, high), position)

    def shortest(self, offsets: Array) -> Array:
        """`offsets` between positions, with each periodic coordinate going the shorter way."""
        return offsets if self.periodic is None else shortest(offsets, self.periods)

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
        """Which coordinates have no distance between their values: choices, subsets and orders."""
        if not self.orderings:
            return self.categorical
        ordered = np.zeros((self.n_dims, 1), bool)
        for first, stop in self.orderings:
            ordered[first:stop] = True
        return jnp.asarray(ordered) if self.categorical is None else self.categorical | ordered

    @property
    def counting(self) -> Array | None:
        """Which coordinates are whole numbers themselves, and not the logarithm of one."""
        if self.integral is None or self.logarithmic is None:
            return self.integral
        return self.integral & ~self.logarithmic

    def snap(self, position: Array) -> Array:
        """The candidates that positions stand for: wrapped, exponentiated, ranked or rounded."""
        low, high = self.limits
        position = self.wrap(position)
        if self.logarithmic is not None:
            power = jnp.exp(jnp.where(self.logarithmic, position, 0))
            position = jnp.where(self.logarithmic, clamp(power, low, high), position)
        for first, stop in self.orderings:
            position = jnp.asarray(position).at[first:stop].set(ranks(position[first:stop]))
        for first, stop in self.subsets:
            items = distinct_items(position[first:stop], jnp.floor(high[first:stop]) + 1)
            position = jnp.asarray(position).at[first:stop].set(items)
        if self.integral is None:
            return position
        whole = clamp(jnp.round(position), jnp.ceil(low), jnp.floor(high))
        return jnp.where(self.integral, jnp.where(whole == 0, 0, whole), position)  # never -0.0

    def unsnap(self, candidates: Array) -> Array:
        """Positions that stand for `candidates`."""
        if self.logarithmic is None:
            return candidates
        return self.clip(jnp.where(self.logarithmic, jnp.log(candidates), candidates))

    def between(self, start: Array, end: Array) -> Array:
        """The shortest change of position that leads from one candidate to another."""
        return self.shortest(self.unsnap(end) - self.unsnap(start))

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


def distinct_items(numbers: Array, n_items: Array) -> Array:
    """The subset that each column stands for. An item that is repeated gives the next free one."""
    places = jnp.arange(len(numbers), dtype=numbers.dtype)[:, None]
    # Items in rising order are distinct if the count of those that they skip never falls.
    n_skipped = jax.lax.cummax(jnp.sort(jnp.round(numbers), axis=0) - places)
    return places + clamp(n_skipped, 0, n_items - len(numbers))
