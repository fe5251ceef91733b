"""The confirmed ends of searches, and which of them are one minimum.

Two are one if no hill lies between them. The line between two points of a bent, flat valley always
has a hill, so there one counts only if it is high for this landscape.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._minima import creases
from jaxpso._minima.hills import Hills
from jaxpso._minima.points import EvaluatedPoints, UnitCube, joined, take


class Ends(NamedTuple):
    point: EvaluatedPoints
    rounding: np.ndarray  # costs that differ by less are equal
    lowest_hill: np.ndarray  # that parts it from an end of equal cost
    is_flat: np.ndarray  # a nudged search ended elsewhere, at an equal cost
    is_creased: np.ndarray  # the cost has a kink or a jump there
    n_evals: np.ndarray  # of the whole call, when it was confirmed

    @staticmethod
    def none(nothing: EvaluatedPoints) -> "Ends":
        flags = np.zeros(0, bool)
        return Ends(nothing, np.zeros(0), np.zeros(0), flags, flags, np.zeros(0, int))


class KnownMinima(NamedTuple):
    """Adding to it makes a new one, so a run that is cut short lists no end that is untested."""

    hills: Hills
    ends: Ends
    groups: np.ndarray  # of each end: the first end of its minimum
    is_drained: np.ndarray  # no hill parts it from a lower end

    @staticmethod
    def empty(nothing: EvaluatedPoints, hills: Hills) -> "KnownMinima":
        return KnownMinima(hills, Ends.none(nothing), np.zeros(0, int), np.zeros(0, bool))

    @property
    def _cube(self) -> UnitCube:
        return self.hills.batches.cube

    def minima(self) -> Ends:
        """The lowest end of each, lowest first. `n_evals` is that of its first end."""
        order = self.ends.point.order()
        order = order[~self._is_in_a_drained_group()[order]]
        _, firsts = np.unique(self.groups[order], return_index=True)
        rows = order[np.sort(firsts)]
        return take(self.ends, rows)._replace(
            is_flat=np.isin(self.groups[rows], self.groups[self.ends.is_flat]),
            n_evals=self.ends.n_evals[self.groups[rows]],
        )

    def add(self, new: Ends) -> "KnownMinima":
        """Each new end joins its nearest other minimum, and the next, until it meets a hill."""
        n_old = len(self.groups)
        rows = np.arange(n_old, n_old + new.point.size)
        known = self._replace(
            ends=joined(self.ends, new),
            groups=np.append(self.groups, rows),
            is_drained=np.append(self.is_drained, np.zeros(len(rows), bool)),
        )
        while len(rows):
            rows, others = known._with_nearest_outsiders(rows)
            rows = rows[known._join(rows, others)]
        known._join(*known._plateaus_and_outlets(n_old))
        return known

    def _join(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Looks for a hill between these pairs. True where there is none."""
        point, rounding, lowest_hill, *_ = self.ends
        is_higher = point.cost[rows] > point.cost[others]
        high = np.where(is_higher, rows, others)
        low = np.where(is_higher, others, rows)
        height = self.hills.height(take(point, high), take(point, low))

        rounding = np.maximum(rounding[high], rounding[low])
        is_close = self._cube.lengths(point.unit[high], point.unit[low]) < 2 * creases.FIRST_STRIDE
        is_doubtful = is_close & (height > rounding) & self.ends.is_creased[high]
        if is_doubtful.any():
            pairs = take(point, high[is_doubtful]), take(point, low[is_doubtful])
            is_level = creases.have_no_pass(*pairs, rounding[is_doubtful], self.hills.batches)
            height[np.flatnonzero(is_doubtful)[is_level]] = 0

        is_equal = point.cost[high] - point.cost[low] <= rounding
        drains = ~is_equal & (height <= rounding)
        self.is_drained[high[drains]] = True
        # One end that has shown a valley speaks for its whole group.
        of_group = np.zeros(point.size)
        np.maximum.at(of_group, self.groups, lowest_hill)
        lowest_hill = np.maximum(of_group[self.groups[high]], of_group[self.groups[low]])
        is_one = is_equal & (height <= np.maximum(lowest_hill, rounding))
        for pair in np.column_stack([high, low])[is_one]:
            groups = self.groups[pair]
            self.groups[self.groups == groups.max()] = groups.min()
        return is_one | drains

    def _with_nearest_outsiders(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These ends, and the nearest of another group. Groups that are drained take no part."""
        standing = np.flatnonzero(~self._is_in_a_drained_group())
        rows = np.intersect1d(rows, standing)
        unit = self.ends.point.unit
        largest_group = np.bincount(self.groups)[self.groups[rows]].max(initial=0)
        neighbours = standing[self._cube.nearest(unit[rows], unit[standing], largest_group + 1)[1]]
        is_outsider = self.groups[neighbours] != self.groups[rows, None]
        own, columns = np.nonzero(is_outsider & (is_outsider.cumsum(1) == 1))
        return rows[own], neighbours[own, columns]

    def _is_in_a_drained_group(self) -> np.ndarray:
        return np.isin(self.groups, self.groups[self.is_drained])

    def _plateaus_and_outlets(self, n_old: int) -> tuple[np.ndarray, np.ndarray]:
        """A plateau is no minimum if it leads to a lower one, however far away that is."""
        point, rounding, _, is_flat, *_ = self.ends
        pairs = []
        for row in np.flatnonzero(is_flat & ~self._is_in_a_drained_group()):
            lower = np.flatnonzero(point.cost < point.cost[row] - rounding[row])
            if len(lower):
                lengths = self._cube.lengths(point.unit[lower], point.unit[row])
                pairs.append((row, lower[lengths.argmin()]))
        new_pairs = np.array([pair for pair in pairs if max(pair) >= n_old], int).reshape(-1, 2)
        return new_pairs[:, 0], new_pairs[:, 1]
