"""The flat search space: a box of real coordinates, and the candidates that they stand for.

A method moves *positions*, which are continuous in every coordinate. `Box.snap` turns a position
into the *candidate* that is evaluated: it wraps, exponentiates, ranks or rounds, as the user's
space demands. `Box.unsnap` leads back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.score import Score
from jaxpso._jax.trees import EitherArray, array_module

# An infinite bound is the largest float divided by this, so that sums of a few do not overflow.
_OVERFLOW_HEADROOM = 16


def far(dtype: DTypeLike) -> float:
    """Returns the finite number that stands for an infinite bound."""
    return float(jnp.finfo(dtype).max) / _OVERFLOW_HEADROOM


def clamp(values: Array, low: Array | float, high: Array | float) -> Array:
    """Clips `values`, and sends NaN to `low`. On the CPU this is also faster than `jnp.clip`."""
    raised = jnp.where(values > low, values, low)
    return jnp.where(raised < high, raised, high)


def wrapped(values: EitherArray, low: EitherArray, high: EitherArray) -> EitherArray:
    """Brings `values` between `low` and `high` by whole periods. Those inside stay as they are."""
    xp = array_module(values, low, high)
    period = high - low
    shifted = values - period * xp.floor((values - low) / xp.where(period > 0, period, 1))
    # Rounding can leave a value just outside. Unlike a clip, this keeps the slope at either end.
    shifted = xp.where(shifted < low, low, xp.where(shifted > high, high, shifted))
    return xp.where((values < low) | (values > high), shifted, values)


def shortest(offsets: EitherArray, periods: EitherArray) -> Any:
    """Returns each offset as the shorter way around its period. A period of 0 changes nothing."""
    xp = array_module(offsets, periods)
    n_turns = xp.round(offsets / xp.where(periods > 0, periods, 1))
    return xp.where(periods > 0, offsets - periods * n_turns, offsets)


@jax.tree_util.register_static
class Spans(tuple[tuple[int, int], ...]):
    """Ranges of coordinates as (first, stop), which a `Box` makes part of the compiled program."""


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
        start_upper: The upper corner of the start region.
        x0: The position of the user's guess, or None.
        integral: A mask of the coordinates that stand for whole numbers.
        categorical: A mask of the coordinates that stand for the index of an unordered `Choice`,
            or for an item of a `Subset`.
        orderings: The range of coordinates that holds the sort keys of each `Permutation`.
        subsets: The range of coordinates that holds the items of each `Subset`.
        logarithmic: A mask of the coordinates that hold the logarithm of what they stand for.
        periodic: A mask of the coordinates whose range ends where it starts.
        least: The least value of each logarithmic or periodic coordinate, as the user wrote it.
        most: The greatest value of each logarithmic or periodic coordinate, likewise.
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
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def scale(self) -> Array:
        """Returns the natural length of each coordinate, which is the width of the start region."""
        return self.start_upper - self.start_lower

    @property
    def limits(self) -> tuple[Any, Any]:
        """Returns the least and the greatest value that the objective gets in each coordinate."""
        return self._as_written(self.periodic, *self.barriers)

    @property
    def barriers(self) -> tuple[Any, Any]:
        """Returns the least and the greatest value that a move can reach in each coordinate.

        These are the `limits`, except that a periodic coordinate has its far walls here, because
        the ends of its range hold nothing back.
        """
        return self._as_written(self.logarithmic, self.lower, self.upper)

    def _as_written(self, mask: Array | None, low: Array, high: Array) -> tuple[Array, Array]:
        """Returns `low` and `high`, with the user's `least` and `most` where `mask` holds."""
        if mask is None:
            return low, high
        where = array_module(self).where
        return where(mask, self.least, low), where(mask, self.most, high)

    @property
    def widths(self) -> Array:
        """Returns the distance between the walls of each coordinate, or else its period."""
        low, high = self._as_written(self.periodic, self.lower, self.upper)
        return high - low

    @property
    def periods(self) -> Array:
        """Returns the period of each coordinate, or 0 if it has none."""
        xp = array_module(self)
        if self.periodic is None:
            return xp.zeros_like(self.lower)
        return xp.where(self.periodic, self.widths, 0)

    def wrap(self, position: Any) -> Any:
        """Returns the same point, with each periodic coordinate inside its range."""
        if self.periodic is None:
            return position
        where = array_module(self, position).where
        low, high = (where(self.periodic, side, 0) for side in (self.least, self.most))
        return where(self.periodic, wrapped(position, low, high), position)

    def shortest(self, offsets: Array) -> Array:
        """Returns `offsets` between positions, with periodic coordinates going the shorter way."""
        return offsets if self.periodic is None else shortest(offsets, self.periods)

    def in_units(self, offsets: Array) -> Array:
        """Returns `offsets` as multiples of `scale`. A fixed coordinate has no offset to divide."""
        return offsets / jnp.where(self.scale > 0, self.scale, 1)

    def place(self, fractions: Array) -> Array:
        """Maps the unit cube onto the start region."""
        return self.clip(self.start_lower + fractions * self.scale)

    def samples(self, count: int) -> Array:
        """Returns `count` candidates from all over the start region, as columns.

        They are the same in every call.
        """
        fractions = np.random.RandomState(0).uniform(size=(self.n_dims, count))
        return _placed(self, fractions.astype(self.dtype))

    def clip(self, position: Array) -> Array:
        """Moves `position` inside the walls. NaN goes to the lower wall."""
        return clamp(position, self.lower, self.upper)

    @property
    def unordered(self) -> Array | None:
        """Returns a mask of the coordinates whose values have no distance between them.

        Those are the coordinates of choices, subsets and permutations. Without any, it is None.
        """
        if not self.orderings:
            return self.categorical
        is_key = np.zeros((self.n_dims, 1), bool)
        for first, stop in self.orderings:
            is_key[first:stop] = True
        return jnp.asarray(is_key) if self.categorical is None else self.categorical | is_key

    @property
    def counting(self) -> Array | None:
        """Returns a mask of the coordinates that are whole numbers, and not logarithms of them."""
        if self.integral is None or self.logarithmic is None:
            return self.integral
        return self.integral & ~self.logarithmic

    def snap(self, position: Array) -> Array:
        """Returns the candidates that positions stand for.

        Periodic coordinates are wrapped, logarithms are exponentiated, the keys of a permutation
        are ranked, the items of a subset are made distinct, and integers are rounded.
        """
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
        whole = jnp.where(whole == 0, 0, whole)  # The objective never gets -0.0.
        return jnp.where(self.integral, whole, position)

    def unsnap(self, candidates: Array) -> Array:
        """Returns positions that stand for `candidates`."""
        if self.logarithmic is None:
            return candidates
        return self.clip(jnp.where(self.logarithmic, jnp.log(candidates), candidates))

    def between(self, start: Array, end: Array) -> Array:
        """Returns the shortest change of position that leads from one candidate to another."""
        return self.shortest(self.unsnap(end) - self.unsnap(start))

    def slopes(self, candidates: Array) -> Array:
        """Returns the derivative of `snap` in each coordinate, at `candidates`.

        It turns a gradient with respect to a candidate into one with respect to its position.
        """
        slopes = jnp.ones_like(candidates)
        if self.logarithmic is not None:
            slopes = jnp.where(self.logarithmic, candidates, slopes)
        return slopes if self.integral is None else jnp.where(self.integral, 0, slopes)


@jax.jit
def _placed(box: Box, fractions: Array) -> Array:
    return box.snap(box.place(fractions))


def ranks(keys: Array) -> Array:
    """Returns the rank of each key within its column, so that a permutation maps to itself."""
    return Score(keys).ranks().astype(keys.dtype)


def distinct_items(numbers: Array, n_items: Array) -> Array:
    """Returns the subset that each column stands for, as distinct items in rising order.

    The items are 0 to `n_items` - 1. An item that is repeated gives way to the next free one.
    """
    places = jnp.arange(len(numbers), dtype=numbers.dtype)[:, None]
    # Items in rising order are distinct if the count of those that they skip never falls.
    n_skipped = jax.lax.cummax(jnp.sort(jnp.round(numbers), axis=0) - places)
    return places + clamp(n_skipped, 0, n_items - len(numbers))
