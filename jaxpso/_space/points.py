"""Counts and lists the points of a space in which candidates can repeat, and finds near ones."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxpso._flat.box import Box, wrapped
from jaxpso._space.layout import Layout

# Orders and subsets are counted for at most this many items. More are beyond any budget anyway.
_MOST_COUNTED = 30
# `near` moves a real number by about this share of its size, or of its range if that is smaller. A
# larger share explores more, and keeps less of the point.
_REAL_STEP = 0.05


class SpacePoints:
    """The points of one problem's box, as flat rows in NumPy. `Repeats` and `Surrogate` use it.

    Attributes:
        orderings: The coordinates of each `Permutation`, as {first: stop}.
        subsets: Those of each `Subset`, likewise.
        periods: The period of each coordinate, or 0.
        whole: Which coordinates are whole numbers.
        unordered: Which stand for an unordered `Choice`, or an item of a `Subset`.
        low: The least value of each coordinate.
        high: The greatest value of each.
        start_of_period: Where the range of a periodic coordinate begins.
        size: How many points there are. It is infinite if a real number is free to vary.
    """

    def __init__(self, layout: Layout, box: Box) -> None:
        self.layout = layout
        self.orderings = dict(box.orderings)
        self.subsets = dict(box.subsets)
        self.periods = box.periods[:, 0]
        absent = np.zeros(box.n_dims, bool)
        self.whole = absent if box.integral is None else box.integral[:, 0]
        self.unordered = absent if box.categorical is None else box.categorical[:, 0]
        low, high = (side[:, 0] for side in box.limits)
        self.low = np.where(self.whole, np.ceil(low) + 0.0, low)
        self.high = np.where(self.whole, np.floor(high), high)
        self.start_of_period = low
        self.size = self._count(range(len(layout.places)))

    def active(self, rows: np.ndarray) -> np.ndarray:
        """Returns which coordinates of `rows` count: those of unchosen options do not."""
        active = np.ones(rows.shape, bool)
        ends = self.layout.ends
        for leaf, (owner, option) in enumerate(self.layout.owners, len(self.layout.places)):
            chosen = active[..., ends[owner]] & (rows[..., ends[owner]] == option)
            active[..., ends[leaf] : ends[leaf + 1]] = chosen[..., None]
        return active

    def clipped(self, rows: np.ndarray) -> np.ndarray:
        """Returns the nearest values within the limits. A periodic coordinate goes around."""
        low = self.start_of_period
        rows = np.where(self.periods > 0, wrapped(rows, low, low + self.periods), rows)
        # Adding 0.0 turns -0.0 into 0.0, since points are looked up by their bytes.
        return np.clip(rows, self.low, self.high) + 0.0

    def with_item(self, row: np.ndarray, place: int, item: float) -> np.ndarray:
        """Returns `row` with `item` at one `place` of a subset, which is then sorted again.

        The subset must not hold that item yet.
        """
        row = row.copy()
        row[place] = item
        row[_span_of(place, self.subsets)].sort()
        return row

    def absent_items(self, row: np.ndarray, place: int) -> np.ndarray | None:
        """Returns the items that the subset at `place` lacks, or None if no subset is there."""
        if (span := _span_of(place, self.subsets)) is None:
            return None
        return np.setdiff1d(np.arange(self.high[place] + 1), row[span], assume_unique=True)

    def near(self, row: np.ndarray, n_changes: int, rng: np.random.Generator) -> np.ndarray:
        """Returns `row` after `n_changes` random changes, which are small where there is order."""
        row = row.copy()
        for _ in range(n_changes):
            free = np.flatnonzero(self.active(row) & (self.low < self.high))
            if not len(free):
                break
            i = free[rng.integers(len(free))]
            low = self.low[i]
            high = self.high[i]
            if (span := _span_of(i, self.orderings)) is not None:
                j = rng.integers(span.start, span.stop)
                row[[i, j]] = row[[j, i]]
            elif (absent := self.absent_items(row, i)) is not None:
                row = self.with_item(row, i, rng.choice(absent)) if len(absent) else row
            elif self.unordered[i]:
                row[i] = rng.integers(int(high) + 1)
            elif self.whole[i]:
                row[i] += rng.choice([-1, 1]) * rng.integers(1, n_changes + 1)
            else:
                row[i] += _REAL_STEP * min(high - low, abs(row[i]) or 1) * rng.normal()
            row = self.clipped(row)
        return row

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yields every point. `size` must be finite."""
        row = self.low.copy()
        for first, stop in (self.orderings | self.subsets).items():
            row[first:stop] = np.arange(stop - first)
        return (row.copy() for _ in self._filled(row, list(range(len(self.layout.places)))))

    def _filled(self, row: np.ndarray, leaves: list[int]) -> Iterator[None]:
        """Writes each combination of values of `leaves` into `row`, and yields after each."""
        if not leaves:
            yield
            return
        leaf = leaves[0]
        first, stop = self.layout.ends[leaf : leaf + 2]
        ranges = map(np.arange, self.low[first:stop], self.high[first:stop] + 1)
        values: Iterator[tuple[int, ...]] = itertools.product(*ranges)
        if first in self.orderings and stop > first:
            values = itertools.permutations(range(stop - first))
        if first in self.subsets and stop > first:
            values = itertools.combinations(range(int(self.high[first]) + 1), stop - first)
        for value in values:
            row[first:stop] = value
            inner = self.layout.leaves_of_option(leaf, int(row[first])) if stop > first else []
            yield from self._filled(row, inner + leaves[1:])

    def _count(self, leaves: Iterable[int]) -> float:
        """Returns how many combinations of values `leaves` have, with the variables inside them."""
        total = 1.0  # A float overflows to infinity, where a huge int would raise.
        for leaf in leaves:
            first, stop = self.layout.ends[leaf : leaf + 2]
            widths = self.high[first:stop] - self.low[first:stop]
            if first in self.orderings and stop > first:
                total *= math.factorial(min(stop - first, _MOST_COUNTED))
            elif first in self.subsets and stop > first:
                n_items = int(self.high[first]) + 1
                n_decisive = min(stop - first, n_items - (stop - first), _MOST_COUNTED)
                total *= float(math.comb(n_items, n_decisive))
            elif any(owner == leaf for owner, _ in self.layout.owners):
                options = range(int(self.high[first]) + 1)
                total *= sum(
                    self._count(self.layout.leaves_of_option(leaf, option)) for option in options
                )
            else:
                sizes = np.where(self.whole[first:stop] | (widths == 0), widths + 1, np.inf)
                total *= math.prod(sizes.tolist())
        return total


def _span_of(place: int, spans: dict[int, int]) -> slice | None:
    """Returns the one of `spans` that holds the coordinate `place`, or None."""
    return next(
        (slice(first, stop) for first, stop in spans.items() if first <= place < stop), None
    )
