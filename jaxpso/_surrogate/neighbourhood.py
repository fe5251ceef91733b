"""Chooses the next points from a set of evaluations: near the best of them, or anywhere in the box.

The best point is the one with the lowest merit, an exact penalty function (Han, 1977):

    merit = cost + Σ penalty_j max(constraint_j, 0)

Each batch gets a new `SurrogateModel` around it, and `acquisition` picks among the `candidates`.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpso._surrogate import acquisition, candidates
from jaxpso._surrogate.cube import Cube
from jaxpso._surrogate.model import Hyperparameters, SurrogateModel, Transform
from jaxpso._surrogate.steps import StepRegion
from jaxpso._surrogate.trust_region import Trial, TrustRegion

_MOST_POINTS = 200  # in the model: this bounds the time of a choice
_NEAR = 15  # radii: points further out are left out of the model, if it has enough
_LEAST_DISTANCE = 0.27  # between points, in radii
_LEAST_RADIUS = 1e-8
_FLAT = 1e-13  # of the cost: the spread of the nearest points, at which a descent has ended
_BEHIND = 10  # such spreads above the best cost: a later descent that is further is given up
_NEIGHBOUR_TURNS = 3  # one point in so many tries a discrete change beyond the trust region
_LEAST_MOVE = 0.05  # of the other coordinates, before a discrete change is tried again
LARGEST_VALUE = 1e100
_LAST_EXPLORATION = 0.7
_EARLY_EXPLORATION = 0.5  # added to the above, times the share of the budget that is left
_FIRST_PENALTY = 10
_PENALTY_GROWTH = 100
_WIDE_DEVIATION = 0.15  # in widths of the box
_WIDE_CANDIDATES = 200
_SPACING = 0.03  # of the points of wide steps, for each coordinate


class Proposal(NamedTuple):
    """A point that has been asked for, and what the model said of it."""

    row: np.ndarray
    pick: acquisition.Pick | None = None  # None if it says nothing of the trust region
    centre: int = 0
    unit: float = 0.0
    transform: Transform | None = None
    median: float = 0.0
    n_at_once: int = 1


class Neighbourhood:
    """Some evaluations, and a trust region around the best. Each batch gets a new model."""

    def __init__(self, cube: Cube, budget: int) -> None:
        self.cube = cube
        self.budget = budget
        d = cube.coordinates(cube.points.low[None]).shape[1]
        self.region = TrustRegion(cube.n_free, d, budget)
        self.rows: list[np.ndarray] = []
        self.coordinates = np.zeros((0, d))
        self.failed = np.zeros((0, d))
        self.values = np.zeros((0, 0))  # (points, o)
        self.scales: np.ndarray | None = None  # (o,): how much each output changes in the region
        self.hyperparameters = {True: Hyperparameters(), False: Hyperparameters()}
        self.n_new = 0
        self.n_steps = 0
        self.spread = np.inf

    def add(
        self, step: Proposal, coordinates: np.ndarray, values: np.ndarray | None, n_left: int
    ) -> None:
        """`values` are the cost and the constraints; None if the call failed."""
        gain = -np.inf
        if values is None:
            self.failed = np.vstack([self.failed, coordinates])[-_MOST_POINTS:]
        else:
            self.rows.append(step.row)
            self.coordinates = np.vstack([self.coordinates, coordinates])
            values = np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)
            self.values = np.vstack([self.values.reshape(-1, len(values)), values])
            self.n_new += 1
        if step.pick is None or step.transform is None:
            return
        if values is not None:
            merits = self._merits(n_left, [step.centre, -1])
            gain = -float(step.transform(np.diff(merits), step.median)[0])
        pick = step.pick
        trial = Trial(
            length=pick.distance * step.unit,
            gain=gain,
            predicted_gain=pick.gain if values is not None else 0,
            expects_gain=pick.expects_gain,
            n_at_once=step.n_at_once,
        )
        self.region.resize(trial, n_left, reach=2 * np.abs(coordinates - 0.5).max())

    def last_is_best(self, n_left: int) -> bool:
        return bool(self._merits(n_left).argmin() == len(self.rows) - 1)

    def follow(self, wide: "Neighbourhood") -> None:
        """After a wide step has found the best point: takes its metric, and half its radius."""
        self.region.metric = wide.region.metric
        self.region.radius = wide.region.radius / 2
        self.spread = np.inf

    def has_ended(self, best_cost: float, n_left: int) -> bool:
        """`best_cost` is that of the best feasible point of all descents."""
        merit = self._merits(n_left).min()
        is_behind = merit - best_cost > _BEHIND * self.spread
        return is_behind or self.region.radius < _LEAST_RADIUS or self.spread <= _FLAT * abs(merit)

    def steps(
        self,
        count: int,
        pending: np.ndarray,
        n_left: int,
        seen: set[bytes],
        rng: np.random.Generator,
    ) -> list[Proposal]:
        """At most `count` points that have not been `seen`. `pending` has coordinates."""
        centre = int(self._merits(n_left).argmin())
        offsets = self.cube.offsets(self.coordinates, self.coordinates[centre])
        distances = np.linalg.norm(offsets @ self.region.metric, axis=1)
        d = self.cube.n_free
        size = min(int(max(6.5 * d, 0.65 * (d + 1) * (d + 2))) + 8, _MOST_POINTS)
        nearest = np.argsort(distances, kind="stable")[:size]
        near = nearest[: max(2 * d + 2, (distances[nearest] < _NEAR * self.region.radius).sum())]
        merits = np.sort(self._merits(n_left, near))[: 2 * d + 1]
        self.spread = merits[-1 if len(merits) < 3 else len(merits) // 2 + 1] - merits[0]

        neighbours = self.cube.neighbours(self.rows[centre], rng)
        changes = self.cube.offsets(self.cube.coordinates(neighbours), self.coordinates[centre])
        is_inside = np.linalg.norm(changes @ self.region.metric, axis=1) < 2 * self.region.radius
        outside = self._untried(neighbours[~is_inside], pending)
        turns = range(self.n_steps, self.n_steps + count)
        n_outside = min(sum(turn % _NEIGHBOUR_TURNS == 0 for turn in turns), len(outside))
        n_at_once = count + len(pending)
        found = list[Proposal]()

        def take(steps: Iterator[Proposal], count: int) -> None:
            for step in unseen(self.cube, steps, count, seen):
                found.append(step._replace(n_at_once=n_at_once))

        if n_outside < count:
            model = self._model(centre, near, is_local=True)
            rows = self._candidates(model, centre, neighbours[is_inside], count, n_left, rng)
            take(self._picked(model, centre, rows, pending, n_left), count - n_outside)
            self._learn_metric(model)
        if len(found) < count and len(outside):
            steps = self._picked(
                self._model(centre, nearest, is_local=False), centre, outside, pending, n_left
            )
            take((Proposal(step.row) for step in steps), count - len(found))
        self.n_steps += len(found)
        self.n_new = 0
        return found

    def wide_steps(
        self,
        count: int,
        pending: np.ndarray,
        n_left: int,
        seen: set[bytes],
        rng: np.random.Generator,
    ) -> list[Proposal]:
        """The same for the whole box, by a model of points that lie apart."""
        cube = self.cube
        order = np.argsort(self._merits(n_left), kind="stable")
        spacing = _SPACING * np.sqrt(cube.n_free)
        apart = order[_apart(self.coordinates[order], spacing / 2)]
        model = self._model(order[0], apart, is_local=False)
        rows = cube.design(max(_WIDE_CANDIDATES, 4 * count), 1, rng)
        # Half of them take only some coordinates from there, and lie near one of the best points.
        good = apart[np.minimum(rng.geometric(0.5, len(rows) // 2), len(apart)) - 1]
        near = self.coordinates[good, : cube.n_ordered]
        changes = rng.uniform(size=near.shape) < rng.uniform(size=(len(near), 1))
        near = near + changes * rng.normal(0, _WIDE_DEVIATION, near.shape)
        rows[: len(near)] = cube.moved(np.array([self.rows[i] for i in good]), near)
        rows = np.vstack([rows, self._candidates(model, order[0], rows[:0], count, n_left, rng)])
        self._learn_metric(model)
        steps = self._picked(model, order[0], rows, pending, n_left, spacing)
        self.n_new = 0
        return [Proposal(step.row) for step in unseen(cube, steps, count, seen)]

    def _model(self, centre: int, points: np.ndarray, is_local: bool) -> SurrogateModel:
        model = SurrogateModel(
            self.cube.offsets(self.coordinates[points], self.coordinates[centre]),
            self.values[points] - self.values[centre],
            self.region.metric,
            self.hyperparameters[is_local],
            n_updates=min(self.n_new, 4 if len(points) < _MOST_POINTS // 3 else 2),
        )
        self.hyperparameters[is_local] = model.hyperparameters
        return model

    def _learn_metric(self, model: SurrogateModel) -> None:
        """Not under constraints, where the cost alone does not shape the problem."""
        if self.cube.n_ordered > 1 and self.values.shape[1] == 1 and self.n_new:
            self.region.learn_metric(model, self.cube.n_ordered, self.n_new)

    def _candidates(
        self,
        model: SurrogateModel,
        centre: int,
        neighbours: np.ndarray,
        count: int,
        n_left: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        cube = self.cube
        row = self.rows[centre]
        d = self.cube.n_ordered
        here = self.coordinates[centre, :d]
        radius = self.region.radius / model.unit
        is_free = np.zeros(len(model.metric), bool)
        is_free[:d] = cube.least_steps(row) * np.sqrt(model.axis_scales[:d]) < 2 * radius
        if not is_free.any():
            return neighbours
        gram = (model.metric @ model.metric.T)[:d, :d]
        region = StepRegion(cube.lower - here, cube.upper - here, gram, radius).only(is_free[:d])
        if self.values.shape[1] == 1:
            best = candidates.model_steps(model, region, is_free)
        else:
            self.scales = _changes_within(model, radius)
            limits = self.values[centre, 1:], self.scales, self._penalty(n_left)
            best = candidates.constrained_steps(model, region, is_free, *limits)
        steps = np.vstack([best, candidates.random_steps(model, region, is_free, best, count, rng)])
        ordered = np.tile(here, (len(steps), 1))
        ordered[:, is_free[:d]] += steps
        rows = np.tile(row, (len(steps), 1))
        unordered = neighbours[(neighbours[:, cube.ordered] == row[cube.ordered]).all(1)]
        if len(unordered):  # a third of the steps change an option or an order too
            third = rows[len(best) :: 3]
            third[:] = unordered[rng.integers(len(unordered), size=len(third))]
        return np.vstack([cube.moved(rows, ordered), neighbours])

    def _picked(
        self,
        model: SurrogateModel,
        centre: int,
        rows: np.ndarray,
        pending: np.ndarray,
        n_left: int,
        spacing: float = 0,
    ) -> Iterator[Proposal]:
        spacing = spacing or _LEAST_DISTANCE * self.region.radius
        here = self.coordinates[centre]
        share_left = min(n_left / self.budget, 1)
        goal = acquisition.Goal(
            constraints=self.values[centre, 1:],
            penalties=self._penalties(n_left),
            exploration=_LAST_EXPLORATION + _EARLY_EXPLORATION * share_left,
            least_distance=spacing / model.unit,
        )
        offsets, pending, failed = (
            self.cube.offsets(points, here)
            for points in (self.cube.coordinates(rows), pending, self.failed)
        )
        distances = np.linalg.norm(pending @ self.region.metric, axis=1)
        is_near = distances < _NEAR * self.region.radius
        near = pending[is_near]
        for pick in acquisition.picks(model, offsets, near, failed, goal):
            yield Proposal(
                row=rows[pick.candidate],
                pick=pick,
                centre=centre,
                unit=model.unit,
                transform=model.transform,
                median=model.median,
            )

    def _untried(self, rows: np.ndarray, pending: np.ndarray) -> np.ndarray:
        tried = np.vstack([self.coordinates[-5 * _MOST_POINTS :], self.failed, pending])
        is_real = np.zeros(tried.shape[1], bool)
        is_real[: self.cube.n_ordered] = ~self.cube.points.whole[self.cube.ordered]
        tolerances = np.where(is_real, _LEAST_MOVE, 0)
        coordinates = self.cube.coordinates(rows)
        return rows[[not (np.abs(tried - own) <= tolerances).all(1).any() for own in coordinates]]

    def _merits(self, n_left: int, points: object = slice(None)) -> np.ndarray:
        values = self.values[points]  # type: ignore[call-overload]
        return values[:, 0] + np.maximum(values[:, 1:], 0) @ self._penalties(n_left)

    def _penalties(self, n_left: int) -> np.ndarray:
        if self.values.shape[1] == 1:
            return np.zeros(0)
        scales = self.values.std(0) if self.scales is None else self.scales
        scales = np.where(scales > 0, scales, 1)
        return self._penalty(n_left) * scales[0] / scales[1:]

    def _penalty(self, n_left: int) -> float:
        """It grows, so that the descent ends on the feasible side."""
        return _FIRST_PENALTY * _PENALTY_GROWTH ** (1 - min(n_left / self.budget, 1)) ** 2


def unseen(cube: Cube, steps: Iterator[Proposal], count: int, seen: set[bytes]) -> list[Proposal]:
    """The first `count` steps that are not in `seen`. It adds them to that."""
    found = []
    for step in itertools.islice((s for s in steps if cube.key(s.row) not in seen), count):
        seen.add(cube.key(step.row))
        found.append(step)
    return found


def _apart(points: np.ndarray, spacing: float) -> list[int]:
    """Of the first points, those that are not within `spacing` of an earlier one."""
    left = np.arange(len(points))
    chosen = list[int]()
    while len(left) and len(chosen) < _MOST_POINTS:
        chosen.append(left[0])
        left = left[((points[left] - points[left[0]]) ** 2).sum(1) > spacing**2]
    return chosen


def _changes_within(model: SurrogateModel, radius: float) -> np.ndarray:
    gradient, hessian = model.quadratic(is_smoothed=True)
    from_z = radius * np.linalg.inv(model.metric)
    changes = np.linalg.norm(gradient @ from_z.T, axis=1)
    changes += np.linalg.norm(from_z @ hessian @ from_z.T, axis=(1, 2)) / np.sqrt(len(from_z))
    return np.where(changes > 0, changes, 1)
