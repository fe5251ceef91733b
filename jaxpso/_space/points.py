"""The points of a space in which candidates can repeat: how many, which, and what lies near."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._flat.box import Box, wrapped
from jaxpso._space.layout import Layout

_MOST_COUNTED = 30  # items: a space with more is already beyond any budget


class SpacePoints:
    """Works on one flat candidate at a time, in NumPy, for the box of one problem."""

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
        """Which coordinates count: not those of an option that was not chosen."""
        active = np.ones(rows.shape, bool)
        ends = self.layout.ends
        for leaf, (owner, option) in enumerate(self.layout.owners, len(self.layout.places)):
            chosen = active[..., ends[owner]] & (rows[..., ends[owner]] == option)
            active[..., ends[leaf] : ends[leaf + 1]] = chosen[..., None]
        return active

    def inside(self, rows: np.ndarray) -> np.ndarray:
        """The nearest values within the limits. A periodic coordinate goes around instead."""
        low = self.start_of_period
        rows = np.where(self.periods > 0, wrapped(rows, low, low + self.periods), rows)
        return np.clip(rows, self.low, self.high) + 0.0  # -0.0 has other bytes than 0.0

    def with_item(self, row: np.ndarray, place: int, item: float) -> np.ndarray:
        """`row` with another item in one place of a subset, which must not hold that yet."""
        row = row.copy()
        row[place] = item
        row[_span_of(place, self.subsets)].sort()
        return row

    def absent_items(self, row: np.ndarray, place: int) -> np.ndarray | None:
        """The items that the subset at this place lacks; None if the place is in no subset."""
        if (span := _span_of(place, self.subsets)) is None:
            return None
        return np.setdiff1d(np.arange(self.high[place] + 1), row[span], assume_unique=True)

    def near(self, row: np.ndarray, n_changes: int, rng: np.random.Generator) -> np.ndarray:
        """`row` with so many coordinates changed, each by little if it has an order."""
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
                row[i] += 0.05 * min(high - low, abs(row[i]) or 1) * rng.normal()
            row = self.inside(row)
        return row

    def __iter__(self) -> Iterator[np.ndarray]:
        """Every point, if `size` is finite."""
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
            inner = self.layout.inside(leaf, int(row[first])) if stop > first else []
            yield from self._filled(row, inner + leaves[1:])

    def _count(self, leaves: Any) -> float:
        total: float = 1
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
                total *= sum(self._count(self.layout.inside(leaf, option)) for option in options)
            else:
                sizes = np.where(self.whole[first:stop] | (widths == 0), widths + 1, np.inf)
                total *= math.prod(sizes.tolist())
        return total


def _span_of(place: int, spans: dict[int, int]) -> slice | None:
    return next(
        (slice(first, stop) for first, stop in spans.items() if first <= place < stop), None
    )
