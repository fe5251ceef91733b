"""Ask and tell for a noisy function. The calls go to four things, one after another.

1. A design of points, and a few repeats at the best of them, which show the noise.
2. The search without noise, here called the explorer, while its points differ by much more.
3. Proposals from a model of the means, with a repeat at the best point now and then.
4. The answer. These last calls measure it, so that no luck of its choice is in its cost.
"""

import collections
from typing import Any

import numpy as np

from jaxpso._engine.pointwise_ask_tell import NoisyAnswer
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Point
from jaxpso._jax.integers import ceil_div
from jaxpso._space.points import SpacePoints
from jaxpso._surrogate.neighbourhood import LARGEST_VALUE
from jaxpso._surrogate.noisy import proposals
from jaxpso._surrogate.noisy.belief import Belief, Forecast
from jaxpso._surrogate.noisy.draws import SiteDraws, root_mean_square
from jaxpso._surrogate.noisy.failures import Inquiry
from jaxpso._surrogate.search import SurrogateSearch, one_thread

_MEASURING = 0.1  # of the budget
_LEAST_MEASURING = 5  # calls, or a quarter of the budget if that is less
_CLOSING = 0.08  # of the budget, before that: calls at the lowest mean
_INQUIRING = 0.25  # of the budget, at most: calls that ask whether failures are local
_FIRST_REPEATS = 3
_MOST_FOR_THE_EXPLORER = 500  # earlier calls
_BETWEEN_REPEATS = 8  # calls
_MOST_PROPOSALS = 200  # with more calls, each proposal is called several times
_NOISE_THAT_MATTERS = 0.03  # of the spread among the best points of the descent
_FOR_NOISY_LIMITS = 0.5  # of the budget: the descent would end on such a limit, and not inside it
_FOR_A_RESTART = 40  # calls for each coordinate
_SLIGHT_NOISE = 1e-3  # of the spread among all points: another basin may then gain more
_GROWTH_FOR_A_FIT = 1.08  # of the calls, after which the parameters of the model are fitted anew
_INSIDE_AT_THE_END = 1  # errors, by which a noisy inequality must hold for `success`
_LEEWAY_AT_THE_END = 3  # and by which a noisy equality may be off
_CALLS_OF_A_PRIOR = 4  # the noise of the model counts as much as so many calls at the answer


class NoisySearch:
    """It has the methods of `SurrogateSearch`, but asks for a point as often as it needs."""

    def __init__(
        self, points: SpacePoints, box: Box, guesses: Any, budget: int, seed: list[int]
    ) -> None:
        self.budget = budget
        self.n_measuring = max(round(_MEASURING * budget), min(_LEAST_MEASURING, budget // 4), 1)
        self.explorer = SurrogateSearch(points, box, guesses, budget - self.n_measuring, seed)
        self.explores = True
        self.cube = self.explorer.cube
        self.rng = np.random.default_rng([*seed, 1])
        self.draws = SiteDraws(self.cube)
        self.earlier: list[Point] = []  # that the explorer has yet to be told
        self.n_calls = 0
        self.inquiry = Inquiry()
        self.pending: list[np.ndarray] = []
        self.queue: collections.deque[np.ndarray] = collections.deque()
        self.n_at_last_repeat: int | None = None

        self.parameters: dict[int, np.ndarray] = {}
        self.n_at_last_fit = 0
        self.model: tuple[Belief, Forecast] | None = None  # until the next call is told
        self.best = 0  # the site that the model favours
        self.answer: int | None = None  # the site that is being measured
        self.first_measurement = 0  # the index of its first call
        self.expected_cost = np.inf  # of the answer, before those calls

    def ask(self, count: int) -> np.ndarray:
        rows: list[np.ndarray] = []
        with np.errstate(all="ignore"), one_thread():
            while len(rows) < count:
                new = self._next_rows(count - len(rows))
                rows += new
                self.pending += new
        return np.reshape(rows, (-1, len(self.cube.scale)))

    def tell(self, point: Point) -> None:
        key = self.cube.key(point.row)
        self._forget_pending(key)
        if self.explores and (key not in self.draws.numbers or key in self.explorer.pending):
            self.explorer.tell(point)
        self.draws.add(point)
        if self.earlier and not self.draws.has_failed[-1]:
            self._explore_from_earlier(point)
        self.n_calls += point.was_called
        self.model = None

    def tell_earlier(self, draws: list[Point]) -> None:
        """Takes in calls from before this search. Its own first call repeats the best of them."""
        for draw in draws:
            self.draws.add(draw)
        with np.errstate(all="ignore"), one_thread():
            if self._model() is not None:
                self.earlier = draws
                self.queue.append(self.draws.rows[self.best])

    def _explore_from_earlier(self, first: Point) -> None:
        """They may lack the constraints that the `first` call has, which the explorer needs."""
        by_site = {self.cube.key(draw.row): draw for draw in self.earlier}
        for key, draw in list(by_site.items())[-_MOST_FOR_THE_EXPLORER:]:
            if len(draw.limits()) == len(first.limits()) and key not in self.explorer.seen:
                self.explorer.tell(draw)
        self.explorer.withdraw([])  # it plans its design anew, and counts these towards it
        self.earlier = []

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of the `rows` that are new. A site has been moved."""
        rows = rows.copy()
        for row, other in zip(rows, others, strict=True):
            key = self.cube.key(row)
            if key not in self.draws.numbers:
                self._forget_pending(key)
                if key in self.explorer.pending:
                    other = self.explorer.moved(row[None], other[None])[0]
                row[:] = other
                self.pending.append(other)
        return rows

    def has_seen_all(self, n_calls: int) -> bool:
        """Another call at a point always says more about its mean."""
        return False

    def withdraw(self, rows: np.ndarray) -> None:
        """Forgets that it has asked for these."""
        keys = {self.cube.key(row): row for row in rows}
        self.explorer.withdraw([row for key, row in keys.items() if key in self.explorer.pending])
        for row in rows:
            self._forget_pending(self.cube.key(row))
        self.queue.clear()
        self.answer = None

    def estimate(self) -> NoisyAnswer | None:
        """The answer so far; None until a call has given a cost."""
        with np.errstate(all="ignore"), one_thread():
            if (model := self._model()) is None:
                return None
        belief, forecast = model
        site = self.best if self.answer is None else self.answer
        cost = forecast.cost.mean[site]
        error = forecast.cost.error[site]
        expected = cost
        fresh = self.draws.costs_at(site, self.first_measurement)
        # A few calls say less about the mean than the model does, unless there will be no more.
        n_enough = max(min(self.n_measuring, _LEAST_MEASURING) - 1, 1)
        if self.answer is not None and len(fresh) >= n_enough:
            cost = fresh.mean()
            error = self._noise_at(site, belief) / np.sqrt(len(fresh))
            expected = self.expected_cost
        violation = forecast.violation(_INSIDE_AT_THE_END, _LEEWAY_AT_THE_END)[site]
        return NoisyAnswer(self.draws.rows[site], cost, violation, error, expected)

    def _noise_at(self, site: int, belief: Belief) -> float:
        """Few calls tend to miss the tail of a distribution, so the model's noise is a floor."""
        costs = self.draws.costs_at(site)
        if len(costs) > 1 and not self.draws.means(0).noise:
            return 0.0
        offsets = costs - costs.mean()
        with_prior = np.append(offsets, [belief.noise] * _CALLS_OF_A_PRIOR)
        own = root_mean_square(offsets, len(offsets) - 1)
        return max(own, root_mean_square(with_prior, len(with_prior) - 1))

    def _next_rows(self, count: int) -> list[np.ndarray]:
        """At least one, and at most `count`."""
        n_asked = self.n_calls + len(self.pending)
        n_left = self.budget - n_asked
        is_designing = self.explores and (self.explorer.n_wide is None or self.explorer.queue)
        has_costs = not np.isnan(self.draws.values[:, 0]).all()
        if 0 < n_left <= self.n_measuring and has_costs and self.n_calls:
            return [self.draws.rows[self._answer(n_left)]] * min(count, n_left)
        if n_left < -self.n_measuring:  # ask and tell have gone on far beyond the planned end
            self.answer = None
        if n_left > self.n_measuring:
            count = min(count, n_left - self.n_measuring)
        if not self.queue:
            if is_designing or not has_costs:
                return list(self.explorer.ask(count)) or list(self.cube.design(count, 1, self.rng))
            self.queue += self._repeats(n_asked) or self._new_points(count, n_left)
        return [self.queue.popleft() for _ in range(min(count, len(self.queue)))]

    def _new_points(self, count: int, n_left: int) -> list[np.ndarray]:
        """From the explorer while it may go on, and after that from the model."""
        if self.draws.has_failed.any():
            before = self.inquiry
            self.inquiry = before.after(self.draws, _INQUIRING * self.budget / count)
            if self.inquiry.site is not None:
                return [self.draws.rows[self.inquiry.site]] * ceil_div(count, 2)
            if self.inquiry.local_rate != before.local_rate:
                self.model = None
        self.explores = self.explores and self._may_explore(n_left) and not self.inquiry.local_rate
        if self.explores and len(rows := self.explorer.ask(count)):
            return list(rows)
        self.explores = False
        n_repeats = ceil_div(min(self.budget, self.n_calls * 4 + 1), _MOST_PROPOSALS)
        n_repeats = max(n_repeats, ceil_div(count, proposals.MOST_AT_ONCE))
        proposed = self._proposed(ceil_div(count, n_repeats), n_repeats, n_left)
        return [row for row in proposed for _ in range(n_repeats)]

    def _repeats(self, n_asked: int) -> list[np.ndarray]:
        """Calls at the best point, if some are due."""
        is_first = self.n_at_last_repeat is None
        between = _BETWEEN_REPEATS * (3 if self.explores else 1)
        if self.n_at_last_repeat is not None and n_asked - self.n_at_last_repeat < between:
            return []
        self.n_at_last_repeat = n_asked
        self._model()
        return [self.draws.rows[self.best]] * (_FIRST_REPEATS if is_first else 1)

    def _may_explore(self, n_left: int) -> bool:
        """Whether the search without noise still ranks its points rightly."""
        draws = self.draws
        means = draws.means(0)
        has_noisy_limits = any(draws.means(i).noise for i in range(1, draws.n_outputs))
        if has_noisy_limits and n_left < _FOR_NOISY_LIMITS * self.budget:
            return False
        lowest = np.sort(means.values)
        spread = lowest[min(self.cube.n_free + 1, len(lowest) - 1)] - lowest[0]
        if abs(lowest[0]) > LARGEST_VALUE:  # the explorer would see one flat cost
            return False
        if means.noise <= _NOISE_THAT_MATTERS * spread:
            return True
        is_slight = means.noise < _SLIGHT_NOISE * (np.quantile(lowest, 0.75) - lowest[0])
        self.explorer.resolution = means.noise / _NOISE_THAT_MATTERS / 10
        return is_slight and n_left - self.n_measuring > _FOR_A_RESTART * self.cube.n_free

    def _proposed(self, count: int, n_repeats: int, n_left: int) -> list[np.ndarray]:
        model = self._model()
        assert model is not None
        belief, _ = model
        rows = proposals.candidates(belief, self.cube, self.draws.rows[self.best], count, self.rng)
        coordinates = self.cube.coordinates(np.vstack([rows, *self.pending]))
        chosen = proposals.picks(belief, coordinates, len(self.pending), count, n_repeats)
        if 0 < n_left <= self.n_measuring + _CLOSING * self.budget:
            chosen[0] = proposals.best_of(belief.at(coordinates))
        return list(np.vstack([rows, *self.pending])[chosen])

    def _answer(self, n_left: int) -> int:
        """The site to measure. It changes only if its calls show that it breaks a constraint."""
        model = self._model(refits=self.answer is None)
        assert model is not None
        _, forecast = model
        violation = forecast.violation(_INSIDE_AT_THE_END, _LEEWAY_AT_THE_END)
        is_sound = (violation == 0) & ~forecast.fails_often()
        may_change = n_left >= _LEAST_MEASURING - 1 and is_sound[self.best]
        if self.answer is None or (may_change and not is_sound[self.answer]):
            self.answer = self.best
            self.first_measurement = len(self.draws.sites)
            self.expected_cost = forecast.cost.mean[self.best]
        return self.answer

    def _model(self, refits: bool = False) -> tuple[Belief, Forecast] | None:
        """The belief after all calls so far, and its forecast for the sites."""
        means = self.draws.means(0)
        if (self.model is None or refits) and len(means.sites):
            n_draws = len(self.draws.sites)
            refits = refits or n_draws >= _GROWTH_FOR_A_FIT * self.n_at_last_fit
            self.n_at_last_fit = n_draws if refits else self.n_at_last_fit
            centre = self.best if self.answer is None else self.answer
            if self.answer is None and self.explores:  # the best so far may be long outdated
                centre = means.sites[means.values.argmin()]
            belief = Belief(self.draws, centre, self.parameters, refits, self.inquiry.local_rate)
            self.model = belief, belief.at_sites()
            self.best = proposals.best_of(self.model[1])
        return self.model

    def _forget_pending(self, key: bytes) -> None:
        for index, row in enumerate(self.pending):
            if self.cube.key(row) == key:
                del self.pending[index]
                return
