"""Whether a list from a vectorized function has a row for each point, or a column for each value.

With as many values as points the two look alike, and one more call on a single point tells them
apart.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpso._evaluate.returns import Answer, Scored, is_square


class Orientation:
    """What has been learnt of one function."""

    def __init__(self) -> None:
        self.lists_rows: dict[str, bool] = {}  # for each part of the answer, once that is known

    def settled(self, parts: Answer, n_points: int, for_one_point: Callable[[], Answer]) -> Answer:
        """`parts` with each list of columns as a tuple, which is never read as rows."""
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

    def aux_of_each_point(self, aux: Any, n_points: int) -> list[Any]:
        if isinstance(aux, list) and len(aux) == n_points:
            if self.lists_rows.get("aux", True):
                return list(aux)
            return [[column[i] for column in aux] for i in range(n_points)]

        def of_point(i: int) -> Any:
            return jax.tree.map(lambda a: a[i] if np.shape(a)[:1] == (n_points,) else a, aux)

        return list(map(of_point, range(n_points)))

    def _learn(self, slot: str, part: Any, n_points: int) -> None:
        self.lists_rows[slot] = not isinstance(part, list) or len(part) == n_points
