"""Keeps the confirmed ends of searches, and groups those that are one minimum.

Two ends of equal cost are one minimum if no hill lies between them. The line between two points of
a bent, flat valley always has a hill, so there one counts only if it is high for this landscape. An
end that no hill parts from a lower one is no minimum, and neither is the rest of its group.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._minima import creases
from jaxpso._minima.hills import Hills
from jaxpso._minima.points import EvaluatedPoints, UnitCube, joined, take


class Ends(NamedTuple):
    """The points at which searches have ended, once they are confirmed. Each has a row."""

    point: EvaluatedPoints
    rounding: np.ndarray  # Costs that differ by less than this are equal.
    lowest_hill: np.ndarray  # Only a higher hill parts it from an end of equal cost.
    is_flat: np.ndarray  # A nudged search ended elsewhere, at an equal cost.
    is_creased: np.ndarray  # The cost has a kink or a jump there.
    n_evals: np.ndarray  # The whole call had made this many when the end was confirmed.

    @staticmethod
    def none(nothing: EvaluatedPoints) -> "Ends":
        """Returns no ends. `nothing` has no rows, and gives the shapes and dtypes of points."""
        flags = np.zeros(0, bool)
        return Ends(nothing, np.zeros(0), np.zeros(0), flags, flags, np.zeros(0, int))


class KnownMinima(NamedTuple):
    """All confirmed ends so far, in groups of which each is one minimum.

    `add` returns a new instance and leaves the old one as it was, so a run that is cut short lists
    no end that is untested.
    """

    hills: Hills
    ends: Ends
    groups: np.ndarray  # For each end, this is the index of the first end of its group.
    leads_lower: np.ndarray  # This marks the ends that no hill parts from a lower end.

    @staticmethod
    def empty(nothing: EvaluatedPoints, hills: Hills) -> "KnownMinima":
        return KnownMinima(hills, Ends.none(nothing), np.zeros(0, int), np.zeros(0, bool))

    @property
    def _cube(self) -> UnitCube:
        return self.hills.batches.cube

    def minima(self) -> Ends:
        """Returns the lowest end of each minimum, lowest first.

        It is flat if any end of its group is, and has the `n_evals` of the group's first end.
        """
        order = self.ends.point.order()
        order = order[~self._group_leads_lower()[order]]
        _, firsts = np.unique(self.groups[order], return_index=True)
        rows = order[np.sort(firsts)]
        return take(self.ends, rows)._replace(
            is_flat=np.isin(self.groups[rows], self.groups[self.ends.is_flat]),
            n_evals=self.ends.n_evals[self.groups[rows]],
        )

    def add(self, new: Ends) -> "KnownMinima":
        """Adds ends. Each joins its nearest other group, and the next, until it meets a hill."""
        n_old = len(self.groups)
        rows = np.arange(n_old, n_old + new.point.size)
        known = self._replace(
            ends=joined(self.ends, new),
            groups=np.append(self.groups, rows),
            leads_lower=np.append(self.leads_lower, np.zeros(len(rows), bool)),
        )
        while len(rows):
            rows, others = known._with_nearest_in_other_group(rows)
            rows = rows[known._join(rows, others)]
        known._join(*known._flat_ends_and_nearest_lower(n_old))
        return known

    def _join(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Looks for a hill between each pair of ends, and returns a mask of the pairs with none.

        It changes `groups` and `leads_lower` in place. Without a hill, ends of equal cost get one
        group, and otherwise the higher end is marked as leading lower.
        """
        point, rounding, lowest_hill, *_ = self.ends
        is_higher = point.cost[rows] > point.cost[others]
        high = np.where(is_higher, rows, others)
        low = np.where(is_higher, others, rows)
        height = self.hills.height(take(point, high), take(point, low))

        rounding = np.maximum(rounding[high], rounding[low])
        # Between close ends in a crease, the hill may only be the side of that crease.
        is_close = self._cube.lengths(point.unit[high], point.unit[low]) < 2 * creases.FIRST_STRIDE
        is_doubtful = is_close & (height > rounding) & self.ends.is_creased[high]
        if is_doubtful.any():
            pairs = take(point, high[is_doubtful]), take(point, low[is_doubtful])
            is_level = creases.have_no_pass(*pairs, rounding[is_doubtful], self.hills.batches)
            height[np.flatnonzero(is_doubtful)[is_level]] = 0

        is_equal = point.cost[high] - point.cost[low] <= rounding
        is_no_minimum = ~is_equal & (height <= rounding)
        self.leads_lower[high[is_no_minimum]] = True
        # If one end has shown a valley, its `lowest_hill` holds for its whole group.
        of_group = np.zeros(point.size)
        np.maximum.at(of_group, self.groups, lowest_hill)
        lowest_hill = np.maximum(of_group[self.groups[high]], of_group[self.groups[low]])
        is_one = is_equal & (height <= np.maximum(lowest_hill, rounding))
        for pair in np.column_stack([high, low])[is_one]:
            groups = self.groups[pair]
            self.groups[self.groups == groups.max()] = groups.min()
        return is_one | is_no_minimum

    def _with_nearest_in_other_group(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs each of these ends with the nearest end of another group, if there is one.

        Returns two arrays of indices. Groups that lead lower are in neither.
        """
        remaining = np.flatnonzero(~self._group_leads_lower())
        rows = np.intersect1d(rows, remaining)
        unit = self.ends.point.unit
        largest_group = np.bincount(self.groups)[self.groups[rows]].max(initial=0)
        neighbours = remaining[
            self._cube.nearest(unit[rows], unit[remaining], largest_group + 1)[1]
        ]
        is_in_other_group = self.groups[neighbours] != self.groups[rows, None]
        paired, columns = np.nonzero(is_in_other_group & (is_in_other_group.cumsum(1) == 1))
        return rows[paired], neighbours[paired, columns]

    def _group_leads_lower(self) -> np.ndarray:
        """Returns for each end whether any end of its group leads lower."""
        return np.isin(self.groups, self.groups[self.leads_lower])

    def _flat_ends_and_nearest_lower(self, n_old: int) -> tuple[np.ndarray, np.ndarray]:
        """Pairs each flat end with the nearest lower one, and returns two arrays of indices.

        A plateau is no minimum if it leads to a lower one, however far away that is. Pairs among
        the first `n_old` ends are left out, since they are not new.
        """
        point, rounding, _, is_flat, *_ = self.ends
        pairs = []
        for row in np.flatnonzero(is_flat & ~self._group_leads_lower()):
            lower = np.flatnonzero(point.cost < point.cost[row] - rounding[row])
            if len(lower):
                lengths = self._cube.lengths(point.unit[lower], point.unit[row])
                pairs.append((row, lower[lengths.argmin()]))
        new_pairs = np.array([pair for pair in pairs if max(pair) >= n_old], int).reshape(-1, 2)
        return new_pairs[:, 0], new_pairs[:, 1]
