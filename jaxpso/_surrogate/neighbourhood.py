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
from jaxpso._surrogate.trust_region import StepOutcome, TrustRegion

# A model has at most this many points, which bounds the time of a choice.
_MOST_POINTS = 200
# A descent's model takes 6.5 points for each variable, or 1.3 for each coefficient of a quadratic
# if that gives more, and a few besides. More points smooth it, but make it slower and less local.
_POINTS_PER_VARIABLE = 6.5
_POINTS_FOR_A_QUADRATIC = 0.65  # It multiplies (d + 1)(d + 2), twice the number of coefficients.
_EXTRA_POINTS = 8
# Points beyond this many radii are left out of the model, if it has enough without them.
_NEAR_RADII = 15
# A model's weights get an update for each new point, up to these numbers. A large model gets fewer,
# since each costs a factorization.
_MOST_UPDATES = 4
_MOST_UPDATES_OF_A_LARGE_MODEL = 2
_POINTS_OF_A_LARGE_MODEL = _MOST_POINTS // 3
# Values are clipped to this size, so that their squares stay in range.
LARGEST_VALUE = 1e100

# The points of a descent keep this many radii apart, if they can.
_LEAST_DISTANCE = 0.27
# A descent has ended at this radius, or when its `spread` is only this share of its merit.
_LEAST_RADIUS = 1e-8
_FLAT = 1e-13
# A descent that lies more than this many spreads above the best cost of all is given up.
_MOST_SPREADS_BEHIND = 10

# Of this many points, one tries a discrete change beyond the trust region.
_NEIGHBOUR_TURNS = 3
# Of this many candidate steps, one also changes an option or an order.
_MIXED_STEP_TURNS = 3
# A discrete change is tried again only once a real coordinate has moved by this share of the box.
_LEAST_MOVE = 0.05
# That is checked against this many of the latest points, which bounds its time.
_MOST_COMPARED = 5 * _MOST_POINTS

# The model's deviation is multiplied by the first number, plus the second times the share of the
# budget that is left. So the picks explore early, and trust the mean late.
_LAST_EXPLORATION = 0.7
_EARLY_EXPLORATION = 0.5
# The penalty is in typical changes of the cost for a typical change of a constraint. It starts low
# enough to move along a constraint, and has grown by this factor at the end of the budget.
_FIRST_PENALTY = 10
_PENALTY_GROWTH = 100

# Wide steps are picked from this many candidates. A large batch gets more, in proportion.
_WIDE_CANDIDATES = 200
_WIDE_CANDIDATES_PER_POINT = 4
# A wide step from a good point has this standard deviation, in widths of the box.
_WIDE_DEVIATION = 0.15
# Wide steps keep this far apart, in widths of the box, times the root of the number of variables.
_SPACING = 0.03


class Proposal(NamedTuple):
    """A point that has been asked for, and what the model said of it.

    When its value comes, the fields after `row` let the trust region judge the prediction.
    """

    row: np.ndarray
    # This is None for a point that says nothing about the trust region, such as a wide step.
    pick: acquisition.Pick | None = None
    centre: int = 0  # This is the index of the point that the step started from.
    # The next three are those of the model that picked the point.
    unit: float = 0.0
    transform: Transform | None = None
    median: float = 0.0
    n_at_once: int = 1  # This many points were being evaluated together.


class Neighbourhood:
    """A set of evaluations, and a trust region around the best of them.

    A `SurrogateSearch` has one with all its points, for wide steps, and one for the present
    descent. In the methods, `n_left` is the number of evaluations that remain of the `budget`.
    """

    def __init__(self, cube: Cube, budget: int) -> None:
        self.cube = cube
        self.budget = budget
        d = cube.coordinates(cube.points.low[None]).shape[1]
        self.region = TrustRegion(cube.n_free, d, budget)
        self.rows: list[np.ndarray] = []
        self.coordinates = np.zeros((0, d))
        self.failed = np.zeros((0, d))
        self.values = np.zeros((0, 0))  # (points, o)
        # (o,): This is how much each output changes within the trust region.
        self.scales: np.ndarray | None = None
        # Local models and wide ones each learn their own. The key is `is_local`.
        self.hyperparameters = {True: Hyperparameters(), False: Hyperparameters()}
        self.n_new = 0  # This counts the points that were added since the last batch was chosen.
        self.n_steps = 0
        # This is the range of the best few merits near the centre, at the last batch.
        self.spread = np.inf

    def add(
        self, step: Proposal, coordinates: np.ndarray, values: np.ndarray | None, n_left: int
    ) -> None:
        """Takes in an evaluation, and resizes the trust region if it was a step within that.

        `values` are the cost and the constraints, or None if the call failed.
        """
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
        outcome = StepOutcome(
            length=pick.distance * step.unit,
            gain=gain,
            predicted_gain=pick.gain if values is not None else 0,
            expects_gain=pick.expects_gain,
            n_at_once=step.n_at_once,
        )
        self.region.resize(outcome, n_left, reach=2 * np.abs(coordinates - 0.5).max())

    def last_is_best(self, n_left: int) -> bool:
        return bool(self._merits(n_left).argmin() == len(self.rows) - 1)

    def follow(self, wide: "Neighbourhood") -> None:
        """Takes the metric and half the radius of `wide`, after a wide step has done best."""
        self.region.metric = wide.region.metric
        self.region.radius = wide.region.radius / 2
        self.spread = np.inf

    def has_ended(self, best_cost: float, n_left: int) -> bool:
        """Returns whether the descent has converged, or lies hopelessly above `best_cost`.

        That is the cost of the best feasible point of all descents.
        """
        merit = self._merits(n_left).min()
        is_behind = merit - best_cost > _MOST_SPREADS_BEHIND * self.spread
        return is_behind or self.region.radius < _LEAST_RADIUS or self.spread <= _FLAT * abs(merit)

    def steps(
        self,
        count: int,
        pending: np.ndarray,
        n_left: int,
        seen: set[bytes],
        rng: np.random.Generator,
    ) -> list[Proposal]:
        """Proposes at most `count` points near the best one, and adds their keys to `seen`.

        None of them was in `seen` before. `pending` has the coordinates of the points that are
        being evaluated.
        """
        centre = int(self._merits(n_left).argmin())
        offsets = self.cube.offsets(self.coordinates, self.coordinates[centre])
        distances = np.linalg.norm(offsets @ self.region.metric, axis=1)
        d = self.cube.n_free
        n_wanted = max(_POINTS_PER_VARIABLE * d, _POINTS_FOR_A_QUADRATIC * (d + 1) * (d + 2))
        size = min(int(n_wanted) + _EXTRA_POINTS, _MOST_POINTS)
        nearest = np.argsort(distances, kind="stable")[:size]
        n_near = (distances[nearest] < _NEAR_RADII * self.region.radius).sum()
        # A quadratic without cross terms has 2d + 1 coefficients, and the model needs more points.
        near = nearest[: max(2 * d + 2, n_near)]
        merits = np.sort(self._merits(n_left, near))[: 2 * d + 1]
        self.spread = merits[-1 if len(merits) < 3 else len(merits) // 2 + 1] - merits[0]

        # Discrete changes near the trust region compete with the steps. The others get turns of
        # their own, and a model of their own that reaches further.
        neighbours = self.cube.neighbours(self.rows[centre], rng)
        changes = self.cube.offsets(self.cube.coordinates(neighbours), self.coordinates[centre])
        is_inside = np.linalg.norm(changes @ self.region.metric, axis=1) < 2 * self.region.radius
        outside = self._untried(neighbours[~is_inside], pending)
        turns = range(self.n_steps, self.n_steps + count)
        n_outside = min(sum(turn % _NEIGHBOUR_TURNS == 0 for turn in turns), len(outside))
        n_at_once = count + len(pending)
        proposals = list[Proposal]()

        def take(steps: Iterator[Proposal], count: int) -> None:
            for step in unseen(self.cube, steps, count, seen):
                proposals.append(step._replace(n_at_once=n_at_once))

        if n_outside < count:
            model = self._model(centre, near, is_local=True)
            rows = self._candidates(model, centre, neighbours[is_inside], count, n_left, rng)
            take(self._picked(model, centre, rows, pending, n_left), count - n_outside)
            self._learn_metric(model)
        if len(proposals) < count and len(outside):
            steps = self._picked(
                self._model(centre, nearest, is_local=False), centre, outside, pending, n_left
            )
            take((Proposal(step.row) for step in steps), count - len(proposals))
        self.n_steps += len(proposals)
        self.n_new = 0
        return proposals

    def wide_steps(
        self,
        count: int,
        pending: np.ndarray,
        n_left: int,
        seen: set[bytes],
        rng: np.random.Generator,
    ) -> list[Proposal]:
        """Proposes points as `steps` does, but in the whole box, by a model of spaced points."""
        cube = self.cube
        order = np.argsort(self._merits(n_left), kind="stable")
        spacing = _SPACING * np.sqrt(cube.n_free)
        apart = order[_apart(self.coordinates[order], spacing / 2)]
        model = self._model(order[0], apart, is_local=False)
        rows = cube.design(max(_WIDE_CANDIDATES, _WIDE_CANDIDATES_PER_POINT * count), 1, rng)
        # Half of them are replaced by one of the best points, with a step in some of its
        # coordinates. Each of those points is half as likely as the next better one.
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
        """Fits a model to the points at these indices, and keeps its hyperparameters."""
        is_small = len(points) < _POINTS_OF_A_LARGE_MODEL
        model = SurrogateModel(
            self.cube.offsets(self.coordinates[points], self.coordinates[centre]),
            self.values[points] - self.values[centre],
            self.region.metric,
            self.hyperparameters[is_local],
            n_updates=min(
                self.n_new, _MOST_UPDATES if is_small else _MOST_UPDATES_OF_A_LARGE_MODEL
            ),
        )
        self.hyperparameters[is_local] = model.hyperparameters
        return model

    def _learn_metric(self, model: SurrogateModel) -> None:
        """Adapts the metric, but not under constraints, where the cost is not all that counts."""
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
        """Returns rows to pick `count` from: steps within the trust region, and `neighbours`."""
        cube = self.cube
        row = self.rows[centre]
        d = self.cube.n_ordered
        here = self.coordinates[centre, :d]
        radius = self.region.radius / model.unit
        # An integer is held if even its least step would go far beyond the radius.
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
        if len(unordered):
            mixed = rows[len(best) :: _MIXED_STEP_TURNS]
            mixed[:] = unordered[rng.integers(len(unordered), size=len(mixed))]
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
        """Yields the candidate `rows` as proposals, best first.

        They keep `spacing` apart if they can. By default that is a share of the radius.
        """
        spacing = spacing or _LEAST_DISTANCE * self.region.radius
        here = self.coordinates[centre]
        share_left = min(n_left / self.budget, 1)
        rules = acquisition.PickingRules(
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
        is_near = distances < _NEAR_RADII * self.region.radius
        near = pending[is_near]
        for pick in acquisition.picks(model, offsets, near, failed, rules):
            yield Proposal(
                row=rows[pick.candidate],
                pick=pick,
                centre=centre,
                unit=model.unit,
                transform=model.transform,
                median=model.median,
            )

    def _untried(self, rows: np.ndarray, pending: np.ndarray) -> np.ndarray:
        """Returns the `rows` that differ enough from all recent, failed and pending points."""
        tried = np.vstack([self.coordinates[-_MOST_COMPARED:], self.failed, pending])
        is_real = np.zeros(tried.shape[1], bool)
        is_real[: self.cube.n_ordered] = ~self.cube.points.whole[self.cube.ordered]
        tolerances = np.where(is_real, _LEAST_MOVE, 0)
        coordinates = self.cube.coordinates(rows)
        return rows[
            [not (np.abs(tried - point) <= tolerances).all(1).any() for point in coordinates]
        ]

    def _merits(
        self, n_left: int, points: np.ndarray | list[int] | slice = slice(None)
    ) -> np.ndarray:
        values = self.values[points]
        return values[:, 0] + np.maximum(values[:, 1:], 0) @ self._penalties(n_left)

    def _penalties(self, n_left: int) -> np.ndarray:
        """Returns the cost of a unit of violation, for each constraint."""
        if self.values.shape[1] == 1:
            return np.zeros(0)
        scales = self.values.std(0) if self.scales is None else self.scales
        scales = np.where(scales > 0, scales, 1)
        return self._penalty(n_left) * scales[0] / scales[1:]

    def _penalty(self, n_left: int) -> float:
        """Returns the penalty for scaled outputs. It grows, so that a descent ends feasible."""
        return _FIRST_PENALTY * _PENALTY_GROWTH ** (1 - min(n_left / self.budget, 1)) ** 2


def unseen(cube: Cube, steps: Iterator[Proposal], count: int, seen: set[bytes]) -> list[Proposal]:
    """Returns the first `count` steps whose keys are not in `seen`, and adds those keys to it."""
    proposals = []
    for step in itertools.islice((s for s in steps if cube.key(s.row) not in seen), count):
        seen.add(cube.key(step.row))
        proposals.append(step)
    return proposals


def _apart(points: np.ndarray, spacing: float) -> list[int]:
    """Returns the indices of the first points that are beyond `spacing` from all earlier picks."""
    left = np.arange(len(points))
    chosen = list[int]()
    while len(left) and len(chosen) < _MOST_POINTS:
        chosen.append(left[0])
        left = left[((points[left] - points[left[0]]) ** 2).sum(1) > spacing**2]
    return chosen


def _changes_within(model: SurrogateModel, radius: float) -> np.ndarray:
    """Returns about how much each output changes within `radius`, or 1 if it does not at all."""
    gradient, hessian = model.quadratic(is_smoothed=True)
    from_z = radius * np.linalg.inv(model.metric)
    changes = np.linalg.norm(gradient @ from_z.T, axis=1)
    changes += np.linalg.norm(from_z @ hessian @ from_z.T, axis=(1, 2)) / np.sqrt(len(from_z))
    return np.where(changes > 0, changes, 1)
