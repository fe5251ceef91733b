"""Maps between the points of a space and the coordinates of the model."""

import numpy as np

from jaxpso._flat.box import Box, shortest
from jaxpso._space.points import SpacePoints

# The coordinate of a chosen option or item has this value, and the others have 0. So it sets how
# far apart the model takes two options to be, in widths of the start region.
_CHOICE = 0.25
# Where a bound is missing, a wall stands this many widths of the start region away.
_FARTHEST = 1e12
# A point has at most this many neighbours, since the model has to rate each.
_MOST_NEIGHBOURS = 200

# A change of a row is the index or the indices that it sets, and their new values.
_Change = tuple[int | np.integer | list[int | np.integer], float | np.ndarray]


class Cube:
    """The space as a surrogate search sees it: its coordinates, its designs and its neighbours.

    The first `n_ordered` coordinates are those that steps move: reals and integers, in widths of
    the start region. Then come the places in a permutation, and one coordinate for each option of a
    choice and for each item of a subset.

    `ordered`, `places` and `choices` are the columns of a row that hold those kinds of variable.
    `lower` and `upper` are the walls of the ordered coordinates.
    """

    def __init__(self, points: SpacePoints, box: Box) -> None:
        self.points = points
        self.is_logarithmic = np.zeros(box.n_dims, bool)
        if box.logarithmic is not None:
            self.is_logarithmic = np.asarray(box.logarithmic)[:, 0]
        self.origin = np.asarray(box.start_lower)[:, 0]
        self.scale = np.asarray(box.scale)[:, 0]
        is_free = points.low < points.high
        is_place = np.zeros(box.n_dims, bool)
        for first, stop in points.orderings.items():
            is_place[first:stop] = True
        self.ordered = np.flatnonzero(is_free & ~is_place & ~points.unordered)
        self.places = np.flatnonzero(is_free & is_place)
        is_item = np.zeros(box.n_dims, bool)
        for first, stop in points.subsets.items():
            is_item[first:stop] = True
        self.choices = np.flatnonzero(is_free & points.unordered & ~is_item)
        self.n_ordered = len(self.ordered)
        self.n_free = int(is_free.sum())
        with np.errstate(over="ignore"):
            walls = (self._units(side[None], self.ordered)[0] for side in (points.low, points.high))
            self.lower, self.upper = (np.clip(wall, -_FARTHEST, _FARTHEST) for wall in walls)
        periods = points.periods[self.ordered] / self.scale[self.ordered]
        # A step may cross the end of a period, and `moved` then wraps it around.
        self.lower -= periods
        self.upper += periods
        self._periods = np.zeros(self.coordinates(points.low[None]).shape[1])
        self._periods[: self.n_ordered] = periods

    def offsets(self, coordinates: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Returns the shortest vectors from `origin` to `coordinates`.

        So a model around `origin` does not see where a periodic coordinate wraps around.
        """
        offsets = coordinates - origin
        return shortest(offsets, self._periods) if self._periods.any() else offsets

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """Returns the model's coordinates of each row.

        A variable of an option that was not chosen has no effect, and stays in the middle.
        """
        is_active = self.points.active(rows)
        numeric = np.append(self.ordered, self.places)
        parts = [np.where(is_active[:, numeric], self._units(rows, numeric), 0.5)]
        for i in self.choices:
            is_chosen = rows[:, i, None] == np.arange(self.points.high[i] + 1)
            parts.append(_CHOICE * (is_chosen & is_active[:, i, None]))
        for first, stop in self.points.subsets.items():
            is_chosen = np.zeros((len(rows), int(self.points.high[first]) + 1), bool)
            np.put_along_axis(is_chosen, rows[:, first:stop].astype(int), True, axis=1)
            parts.append(_CHOICE * (is_chosen & is_active[:, first, None]))
        return np.hstack(parts)

    def moved(self, rows: np.ndarray, ordered: np.ndarray) -> np.ndarray:
        """Returns `rows` with these `ordered` coordinates, in the box and rounded where whole."""
        points = self.points
        i = self.ordered
        values = self.origin[i] + np.clip(ordered, self.lower, self.upper) * self.scale[i]
        values[:, self.is_logarithmic[i]] = np.exp(values[:, self.is_logarithmic[i]])
        values = np.where(points.whole[i], np.round(values), values)
        rows = np.array(np.broadcast_to(rows, (len(ordered), len(self.scale))))
        rows[:, i] = values
        return points.clipped(rows)

    def design(self, count: int, width: float, rng: np.random.Generator) -> np.ndarray:
        """Draws `count` rows as a symmetric Latin hypercube (Ye, Li and Sudjianto, 2000).

        Their ordered coordinates cover the share `width` of the start region, around its middle.
        """
        n_dims = len(self.scale)
        points = self.points
        strata = rng.permuted(np.tile(np.arange(count), (n_dims, 1)), axis=1).T
        fractions = (strata + rng.uniform(size=strata.shape)) / count
        half = fractions[: (count + 1) // 2]
        mirrored = np.stack([half, 1 - half], 1).reshape(-1, n_dims)[:count]
        rows = self.moved(points.low, 0.5 + width * (mirrored[:, self.ordered] - 0.5))
        rows[:, self.choices] = np.floor(
            fractions[:, self.choices] * (points.high[self.choices] + 1)
        )
        for first, stop in points.orderings.items():
            rows[:, first:stop] = fractions[:, first:stop].argsort(1)
        for first, stop in points.subsets.items():
            keys = rng.uniform(size=(count, int(points.high[first]) + 1))
            rows[:, first:stop] = np.sort(keys.argsort(1)[:, : stop - first])
        return rows

    def neighbours(self, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns the rows that are one discrete change from `row`, in a random order.

        A change moves an integer by one, takes another option or item, or swaps two places.
        """
        points = self.points
        changes = list[_Change]()
        stepped = points.clipped(row + np.array([[-1], [1]]))
        for i in np.flatnonzero(points.active(row) & points.whole & (points.low < points.high)):
            span = next((range(a, b) for a, b in points.orderings.items() if a <= i < b), None)
            if span is not None:
                changes += [([i, j], row[np.array([j, i])]) for j in span if j > i]
            elif (absent := points.absent_items(row, int(i))) is not None:
                changes += [(i, item) for item in rng.permutation(absent)[:_MOST_NEIGHBOURS]]
            elif points.unordered[i]:
                changes += [
                    (i, value) for value in range(int(points.high[i]) + 1) if value != row[i]
                ]
            else:
                values = stepped[:, i]
                changes += [(i, value) for value in np.unique(values) if value != row[i]]
        rows = np.tile(row, (min(len(changes), _MOST_NEIGHBOURS), 1))
        for new, change in zip(rows, rng.permutation(len(changes)), strict=False):
            where, values = changes[change]
            new[where] = values
        for first, stop in points.subsets.items():
            rows[:, first:stop].sort()
        return rows

    def least_steps(self, row: np.ndarray) -> np.ndarray:
        """Returns the shortest step from `row` that changes each ordered coordinate.

        That is 0 for a real, and infinite for a variable that has no effect.
        """
        i = self.ordered
        steps = np.where(self.is_logarithmic[i], 1 / np.maximum(row[i], 1), 1) / self.scale[i]
        return np.where(self.points.active(row)[i], steps * self.points.whole[i], np.inf)

    def key(self, row: np.ndarray) -> bytes:
        """Returns bytes that are equal for rows that the objective cannot tell apart."""
        return (np.where(self.points.active(row), row, 0) + 0.0).tobytes()

    def _units(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Returns these columns of `rows` in widths of the start region, from its lower corner."""
        values = rows[:, columns]
        values[:, self.is_logarithmic[columns]] = np.log(values[:, self.is_logarithmic[columns]])
        return (values - self.origin[columns]) / self.scale[columns]
