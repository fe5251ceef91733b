"""Tells whether a list from a vectorized function has an entry for each point, or for each value.

The entries are rows in the first case, and columns in the second. With as many values as points the
two look alike, and one more call on a single point tells them apart.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxpso._evaluate.returns import Answer, Scored, is_square


class Orientation:
    """What a `Caller` has learnt of the lists that its vectorized function returns."""

    def __init__(self) -> None:
        # For each field of the answer, this says whether a list there holds rows, once that is
        # known.
        self.lists_rows: dict[str, bool] = {}

    def disambiguated(
        self, parts: Answer, n_points: int, for_one_point: Callable[[], Answer]
    ) -> Answer:
        """Returns `parts` with each ambiguous list of columns as a tuple.

        A tuple is never read as rows. `for_one_point` calls the function on a single point, and is
        used only if no earlier answer has shown the orientation.
        """
        for slot, part in parts._asdict().items():
            is_vector = type(part) is np.ndarray and part.ndim == 1
            if part is None or is_vector or isinstance(part, Scored):
                continue
            if not is_square(part, n_points):
                if n_points > 1:
                    self._learn(slot, part, n_points)
                continue
            if slot not in self.lists_rows:
                self._learn(slot, getattr(for_one_point(), slot), 1)
            if slot != "aux" and isinstance(part, list) and not self.lists_rows[slot]:
                parts = parts._replace(**{slot: tuple(part)})
        return parts

    def aux_of_each_point(self, aux: object, n_points: int) -> list[object]:
        """Splits the aux of a vectorized call into a list with an entry for each point.

        A leaf that has no leading axis for the points goes to every point as it is.
        """
        if isinstance(aux, list) and len(aux) == n_points:
            if self.lists_rows.get("aux", True):
                return list(aux)
            return [[column[i] for column in aux] for i in range(n_points)]

        def of_point(i: int) -> object:
            return jax.tree.map(lambda a: a[i] if np.shape(a)[:1] == (n_points,) else a, aux)

        return list(map(of_point, range(n_points)))

    def _learn(self, slot: str, part: object, n_points: int) -> None:
        self.lists_rows[slot] = not isinstance(part, list) or len(part) == n_points
