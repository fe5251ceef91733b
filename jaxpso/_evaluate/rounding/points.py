"""The points at which two precisions are compared. This is NumPy, so that it compiles nothing.

Arrays of points have the shape (problems, points, coordinates).
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpso._flat.box import Box

N_POINTS = 16  # Every comparison has this many, so that all of them share one compiled program.


class Float64Box(NamedTuple):
    """A box whose arrays are float64 rows, within which both comparisons place their points.

    The rows broadcast against an array of points.
    """

    box: Box

    @staticmethod
    def of(columns: Box) -> "Float64Box":
        """Converts an ordinary box, whose arrays are columns."""

        def as_rows(column: np.ndarray) -> np.ndarray:
            rows = np.asarray(column).swapaxes(-1, -2)
            return rows if rows.dtype == bool else rows.astype(float)

        return Float64Box(jax.tree.map(as_rows, columns))

    def positions(self, candidates: np.ndarray) -> np.ndarray:
        """Returns the positions that stand for `candidates`, as `Box.unsnap` does."""
        if self.box.logarithmic is None:
            return candidates
        with np.errstate(all="ignore"):
            return np.where(self.box.logarithmic, np.log(candidates), candidates)

    def candidates(self, positions: np.ndarray) -> np.ndarray:
        """Snaps as `Box.snap` does, and rounds to the values that a float32 search can reach."""
        box = self.box
        low, high = box.limits
        points = np.asarray(box.wrap(np.minimum(np.maximum(positions, box.lower), box.upper)))
        if box.logarithmic is not None:
            powers = np.exp(np.where(box.logarithmic, points, 0)).clip(low, high)
            points = np.where(box.logarithmic, powers, points)
        for first, stop in box.orderings:
            points[..., first:stop] = points[..., first:stop].argsort(-1).argsort(-1)
        for first, stop in box.subsets:
            places = np.arange(stop - first)
            n_skipped = np.maximum.accumulate(np.sort(points[..., first:stop].round()) - places, -1)
            most_skipped = np.floor(high[..., first:stop]) - places[-1]
            points[..., first:stop] = places + n_skipped.clip(0, most_skipped)
        if box.integral is not None:
            whole = points.round().clip(np.ceil(low), np.floor(high))
            points = np.where(box.integral, whole, points)
        return points.astype(np.float32).astype(float)

    def with_next_values(self, candidates: np.ndarray) -> np.ndarray:
        """Moves each real coordinate to the next float32, towards the middle of the box."""
        low, high = self.box.limits
        middle = (low / 2 + high / 2).astype(np.float32)
        moved = np.nextafter(candidates.astype(np.float32), middle).astype(float)
        return (
            moved if self.box.integral is None else np.where(self.box.integral, candidates, moved)
        )
