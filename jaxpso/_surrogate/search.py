"""The search without noise, in three phases: a design of points, wide steps, and a descent.

Wide steps cover the whole box, and find a good basin. A few steps of the first descent go between
them, in case the run is cut short. Once a descent has ended, more wide steps follow, and then
another descent. That knows only the points since, so no earlier minimum draws it back.
"""

import functools
import importlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

import numpy as np
from threadpoolctl import ThreadpoolController

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Point
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import EitherArray
from jaxpso._space.points import SpacePoints
from jaxpso._surrogate.cube import Cube
from jaxpso._surrogate.neighbourhood import Neighbourhood, Proposal, unseen

# The size of the design is the sum of these three parts, of which the last is a share of the
# planned evaluations. A larger design gives a better first model, and leaves less for the steps.
_DESIGN_POINTS_PER_VARIABLE = 1.2
_EXTRA_DESIGN_POINTS = 2
_SHARE_OF_THE_DESIGN = 0.02
# A small design covers only this share of the box, since in many dimensions all corners are poor.
_WIDTH_OF_THE_DESIGN = 0.6
# With this many points for each variable, it covers the whole box.
_POINTS_FOR_THE_WHOLE_BOX = 5
# Wide steps get this share of the planned evaluations. More of them find a better basin, and leave
# less for descending in it.
_SHARE_OF_WIDE_STEPS = 0.45
# Before that share is taken, this many evaluations are set aside for each variable.
_SET_ASIDE_PER_VARIABLE = 3
# Of this many points among the first wide steps, one goes to the descent.
_DESCENT_TURNS = 4
# At most this many evaluations are planned for each variable. What a larger budget adds goes into
# more descents.
_LONGEST_PLAN = 100
# Another descent begins only if this many evaluations are left for each variable. Before it come
# two wide steps for each variable, and these few more.
_LEAST_FOR_A_RESTART = 4
_EXTRA_WIDE_STEPS = 4
# A point that has not been seen is looked for in this many random designs, before a finite space is
# gone through in order.
_MOST_DRAWS = 20


class SurrogateSearch:
    """One run of `Surrogate` without noise, as the engine and `ask` and `tell` drive it.

    It never asks for a point twice. It may be told points that it did not ask for.
    """

    def __init__(
        self,
        points: SpacePoints,
        box: Box,
        guesses: EitherArray | None,
        budget: int,
        seed: list[int],
    ) -> None:
        """Plans for `budget` evaluations. The `guesses` are columns, and are asked for first."""
        self.cube = Cube(points, box)
        self.rng = np.random.default_rng(seed)
        self.budget = budget
        self.n_left = budget
        self.everything = Neighbourhood(self.cube, budget)
        self.descent = Neighbourhood(self.cube, budget)
        guesses = box.snap(box.x0) if guesses is None and box.x0 is not None else guesses
        rows = () if guesses is None else np.array(guesses, float).T
        self.queue = [row for row in rows if not np.isnan(row).any()]
        # This many wide steps are still to come. It is None until there is a plan.
        self.n_wide: int | None = None
        # Each point that is being evaluated is kept by its key, with the descent that it is for.
        self.pending: dict[bytes, tuple[Neighbourhood, Proposal]] = {}
        self.seen: set[bytes] = set()
        self.best_cost = np.inf
        self.n_values = 0
        # A descent has ended once its best costs are this close. `NoisySearch` raises it.
        self.resolution = 0.0

    def ask(self, count: int) -> np.ndarray:
        """Returns `count` rows to evaluate, or fewer if the space has no more.

        They come from the queue of guesses and design points, then from wide steps and the descent
        once those have enough points for a model, and else at random.
        """
        if self.n_wide is None:
            self._plan(count)
        steps = self._as_pending(self._unseen(self._queued(), count))
        d = self.cube.n_free
        with np.errstate(under="ignore"), one_thread():
            if self.n_wide and len(steps) < count and len(self.everything.rows) > max(d, 2):
                steps += self._wide_steps(count - len(steps))
            if len(steps) < count and len(self.descent.rows) > min(d, 2 * count) and d:
                steps += self._descend(count - len(steps))
        steps += self._as_pending(self._unseen(self._random_rows(count), count - len(steps)))
        return self._rows(steps)

    def tell(self, point: Point) -> None:
        key = self.cube.key(point.row)
        descent, step = self.pending.pop(key, (self.descent, Proposal(point.row)))
        self.seen.add(key)
        self.n_left = max(self.n_left - point.was_called, 0)
        values = self._values(point)
        coordinates = self.cube.coordinates(point.row[None])
        with one_thread():
            descent.add(step, coordinates, values, self.n_left)
            self.everything.add(Proposal(point.row), coordinates, values, self.n_left)
            if step.pick is None and values is not None and descent.last_is_best(self.n_left):
                descent.follow(self.everything)
        if values is not None and (values[1:] <= 0).all():
            self.best_cost = min(self.best_cost, values[0])

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of `rows`, and returns the rows that it now asks for.

        A row stays as it is if its replacement has been seen.
        """
        rows = rows.copy()
        for row, other in zip(rows, others, strict=True):
            if (key := self.cube.key(other)) not in self.seen:
                descent, step = self.pending.pop(self.cube.key(row))
                self.pending[key] = descent, step._replace(row=other)
                self.seen.add(key)
                row[:] = other
        return rows

    def has_seen_all(self, n_calls: int) -> bool:
        """Returns whether `n_calls` have covered a finite space, as it never repeats a point."""
        return n_calls >= self.cube.points.size

    def withdraw(self, rows: Iterable[np.ndarray]) -> None:
        """Forgets that it has asked for `rows`, and drops its queue, so that it plans anew."""
        for key in map(self.cube.key, rows):
            del self.pending[key]
            self.seen.remove(key)
        self.queue = []
        self.n_wide = None

    def _values(self, point: Point) -> np.ndarray | None:
        """Returns the cost and the constraints of a point in one array, or None if it failed."""
        values = np.append(point.cost, point.limits())
        known = self.everything
        if point.is_spared and known.rows:
            # It has no cost, but its constraints count. So it takes that of the nearest point.
            offsets = self.cube.offsets(known.coordinates, self.cube.coordinates(point.row[None]))
            values[0] = known.values[(offsets**2).sum(1).argmin(), 0]
        if not np.isfinite(values).all():
            return None
        self.n_values = self.n_values or len(values)
        if len(values) != self.n_values:
            raise ValueError(
                "Surrogate needs as many constraint values for every point, known ones included, "
                f"but got {self.n_values - 1} and then {len(values) - 1}."
            )
        return values

    def _plan(self, count: int) -> None:
        """Queues the design, and sets the number of wide steps.

        The design fills whole batches of `count`. Guesses and known points count towards it.
        """
        d = self.cube.n_free
        n_known = len(self.everything.rows)
        planned = min(self.n_left + n_known, _LONGEST_PLAN * d)
        n_design = int(
            _DESIGN_POINTS_PER_VARIABLE * d + _EXTRA_DESIGN_POINTS + _SHARE_OF_THE_DESIGN * planned
        )
        n_wide = int(_SHARE_OF_WIDE_STEPS * (planned - _SET_ASIDE_PER_VARIABLE * d))
        self.n_wide = max(n_wide - max(n_known - n_design, 0), 0)
        if not (self.seen or self.queue):
            self.queue += list(self.cube.design(1, 0, self.rng))  # This is the middle of the box.
        n_queued = len(self.queue)
        size = ceil_div(max(n_design - n_known, n_queued), count) * count - n_queued
        width = np.clip(size / (_POINTS_FOR_THE_WHOLE_BOX * max(d, 1)), _WIDTH_OF_THE_DESIGN, 1)
        self.queue += list(self.cube.design(size, width, self.rng)) if size else []

    def _wide_steps(self, count: int) -> list[Proposal]:
        """Proposes at most `count` wide steps. The rest of the batch is left to the descent."""
        assert self.n_wide is not None
        is_first = len(self.descent.rows) == len(self.everything.rows)
        if is_first and not self.descent.has_ended(self.best_cost, self.n_left):
            count -= sum((len(self.seen) + i) % _DESCENT_TURNS == 0 for i in range(count))
        count = min(count, self.n_wide)
        self.n_wide -= count
        if not count:
            return []
        return self._as_pending(self.everything.wide_steps(count, *self._step_arguments()))

    def _descend(self, count: int) -> list[Proposal]:
        """Proposes at most `count` steps of the descent, and plans another if that has ended."""
        steps = self._as_pending(self.descent.steps(count, *self._step_arguments()))
        d = self.cube.n_free
        has_ended = not steps or self.descent.has_ended(self.best_cost, self.n_left)
        has_ended = has_ended or self.descent.spread < self.resolution
        if has_ended and not self.n_wide and self.n_left > _LEAST_FOR_A_RESTART * d:
            self.descent = Neighbourhood(self.cube, self.budget)
            self.n_wide = max(2 * d + _EXTRA_WIDE_STEPS, count)
        return steps

    def _step_arguments(self) -> tuple[np.ndarray, int, set[bytes], np.random.Generator]:
        """Returns the arguments that follow `count` in a `Neighbourhood`'s two kinds of steps."""
        pending = self._rows([step for _, step in self.pending.values()])
        return self.cube.coordinates(pending), self.n_left, self.seen, self.rng

    def _rows(self, steps: list[Proposal]) -> np.ndarray:
        return np.reshape([step.row for step in steps], (-1, len(self.cube.scale)))

    def _queued(self) -> Iterator[np.ndarray]:
        while self.queue:
            yield self.queue.pop(0)

    def _random_rows(self, count: int) -> Iterator[np.ndarray]:
        """Yields random rows, and after those every point of the space if it is finite."""
        for _ in range(_MOST_DRAWS):
            yield from self.cube.design(count, 1, self.rng)
        if self.cube.points.size < np.inf:
            yield from self.cube.points

    def _unseen(self, rows: Iterator[np.ndarray], count: int) -> list[Proposal]:
        return unseen(self.cube, map(Proposal, rows), count, self.seen)

    def _as_pending(self, steps: list[Proposal]) -> list[Proposal]:
        self.pending |= {self.cube.key(step.row): (self.descent, step) for step in steps}
        return steps


def one_thread() -> AbstractContextManager[object]:
    """Limits BLAS to one thread, for a `with` block.

    The matrices are small, and on a busy machine more threads would only spin.
    """
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # It loads a BLAS of its own.
    return ThreadpoolController()
