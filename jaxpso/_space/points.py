"""The points of a space in which candidates can repeat: how many, which, and what lies near."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._flat.box import Box
from jaxpso._space.layout import Layout


class Points:
    """Works on one flat candidate at a time, in NumPy, for the box of one problem."""

    def __init__(self, layout: Layout, box: Box) -> None:
        self.layout = layout
        self.orderings = dict(box.orderings)
        absent = np.zeros(box.n_dims, bool)
        self.whole = absent if box.integral is None else box.integral[:, 0]
        self.unordered = absent if box.categorical is None else box.categorical[:, 0]
        low, high = (side[:, 0] for side in box.limits)
        self.low = np.where(self.whole, np.ceil(low) + 0.0, low)
        self.high = np.where(self.whole, np.floor(high), high)
        self.size = self._count(range(len(layout.places)))

    def active(self, rows: np.ndarray) -> np.ndarray:
        """Which coordinates count: not those of an option that was not chosen."""
        active = np.ones(rows.shape, bool)
        ends = self.layout.ends
        for leaf, (owner, option) in enumerate(self.layout.owners, len(self.layout.places)):
            chosen = active[..., ends[owner]] & (rows[..., ends[owner]] == option)
            active[..., ends[leaf] : ends[leaf + 1]] = chosen[..., None]
        return active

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
            span = next(((a, b) for a, b in self.orderings.items() if a <= i < b), None)
            if span is not None:
                j = rng.integers(*span)
                row[[i, j]] = row[[j, i]]
            elif self.unordered[i]:
                row[i] = rng.integers(int(high) + 1)
            elif self.whole[i]:
                step = rng.choice([-1, 1]) * rng.integers(1, n_changes + 1)
                row[i] = np.clip(row[i] + step, low, high)
            else:
                step = 0.05 * min(high - low, abs(row[i]) or 1) * rng.normal()
                row[i] = np.clip(row[i] + step, low, high)
        return row + 0.0  # -0.0 has other bytes than 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        """Every point, if `size` is finite."""
        row = self.low.copy()
        for first, stop in self.orderings.items():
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
                total *= math.factorial(min(stop - first, 30))
            elif any(owner == leaf for owner, _ in self.layout.owners):
                options = range(int(self.high[first]) + 1)
                total *= sum(self._count(self.layout.inside(leaf, option)) for option in options)
            else:
                sizes = np.where(self.whole[first:stop] | (widths == 0), widths + 1, np.inf)
                total *= math.prod(sizes.tolist())
        return total
