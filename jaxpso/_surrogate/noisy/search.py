"""The search for a noisy function. Its calls go to four things, one after another.

1. A design of points, and a few repeats at the best of them, show the noise.
2. The search without noise goes on while its points differ by much more than that noise.
3. A model of the means proposes points, with a repeat at the best one now and then.
4. The last calls measure the answer, so that no luck of its choice is in its cost.
"""

import collections

import numpy as np

from jaxpso._engine.pointwise_ask_tell import NoisyAnswer
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Point
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import EitherArray
from jaxpso._space.points import SpacePoints
from jaxpso._surrogate.neighbourhood import LARGEST_VALUE
from jaxpso._surrogate.noisy import proposals
from jaxpso._surrogate.noisy.belief import Belief, Forecast
from jaxpso._surrogate.noisy.draws import SiteDraws, root_mean_square
from jaxpso._surrogate.noisy.failures import LocalFailureTest
from jaxpso._surrogate.search import SurrogateSearch, one_thread

# This share of the budget measures the answer. More gives a surer cost, and leaves less to search.
_SHARE_MEASURING = 0.1
# A small budget still spends this many calls on that, but never more than a quarter of itself.
_LEAST_MEASURING = 5
_LEAST_BUDGET_PER_MEASUREMENT = 4
# In this share of the budget before that, each choice of points includes the lowest mean.
_SHARE_CLOSING = 0.08
# At most this share goes into the test of whether failures are local.
_SHARE_FOR_FAILURE_TEST = 0.25

# The best point of the design is repeated this many times, to show the noise.
_FIRST_REPEATS = 3
# After that, the best point is repeated whenever this many calls have passed.
_BETWEEN_REPEATS = 8
# During the noiseless search, that wait is this many times as long.
_RARER_WHILE_NOISELESS = 3
# With a budget above this, each proposal is called several times, which bounds the time spent on
# choosing.
_MOST_PROPOSALS = 200
# For that, the budget counts as at most this many times the calls so far, so repeats set in slowly.
_MOST_BUDGET_PER_CALL = 4
# The parameters of the model are fitted anew whenever the calls have grown by this factor.
_GROWTH_FOR_A_FIT = 1.08

# The noiseless search is told at most this many sites from before the run.
_MOST_EARLIER_SITES = 500
# It goes on while the noise is below this share of the spread among the best points.
_NOISE_THAT_MATTERS = 0.03
# With a noisy constraint, it stops when this share of the budget is left. Its descent would end on
# such a constraint, and not inside it.
_FOR_NOISY_LIMITS = 0.5
# It also goes on if the noise is slight, since another basin may then gain more than averaging.
# Slight noise is below this share of the spread from the lowest cost up to a quantile of all.
_SLIGHT_NOISE = 1e-3
_QUANTILE_OF_ALL_COSTS = 0.75
# For that, this many calls must be left for each variable.
_FOR_A_RESTART = 40
# A descent then ends when its spread is this many times below that at which the noise matters.
_FINER_RESOLUTION = 10

# For `success`, a noisy inequality must hold by this many errors of the model.
_INSIDE_AT_THE_END = 1
# A noisy equality may be off by this many.
_LEEWAY_AT_THE_END = 3
# In the answer's standard error, the noise of the model counts as much as this many calls there.
_CALLS_OF_A_PRIOR = 4


class NoisySearch:
    """One run of `Surrogate` under noise, as the engine and `ask` and `tell` drive it.

    It has the methods of `SurrogateSearch`, but asks for a point as often as it needs. Its result
    is its `estimate`, and not its lowest call.
    """

    def __init__(
        self,
        points: SpacePoints,
        box: Box,
        guesses: EitherArray | None,
        budget: int,
        seed: list[int],
    ) -> None:
        self.budget = budget
        least_measuring = min(_LEAST_MEASURING, budget // _LEAST_BUDGET_PER_MEASUREMENT)
        self.n_measuring = max(round(_SHARE_MEASURING * budget), least_measuring, 1)
        self.noiseless = SurrogateSearch(points, box, guesses, budget - self.n_measuring, seed)
        self.uses_noiseless = True
        self.cube = self.noiseless.cube
        self.rng = np.random.default_rng([*seed, 1])
        self.draws = SiteDraws(self.cube)
        self.earlier: list[Point] = []  # The noiseless search has yet to be told these.
        self.n_calls = 0
        self.failure_test = LocalFailureTest()
        self.pending: list[np.ndarray] = []
        self.queue: collections.deque[np.ndarray] = collections.deque()
        self.n_at_last_repeat: int | None = None

        self.parameters: dict[int, np.ndarray] = {}
        self.n_at_last_fit = 0
        self.model: tuple[Belief, Forecast] | None = None  # It is kept until the next call is told.
        self.best = 0  # The model favours this site.
        self.answer: int | None = None  # This site is being measured.
        self.first_measurement = 0  # The measurements begin at the call with this index.
        self.expected_cost = np.inf  # The model gave the answer this cost before those calls.

    def ask(self, count: int) -> np.ndarray:
        """Returns exactly `count` rows to evaluate, which may repeat."""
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
        if self.uses_noiseless and (key not in self.draws.numbers or key in self.noiseless.pending):
            self.noiseless.tell(point)
        self.draws.add(point)
        if self.earlier and not self.draws.has_failed[-1]:
            self._tell_noiseless_the_earlier(point)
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

    def _tell_noiseless_the_earlier(self, first: Point) -> None:
        """Tells the noiseless search one call for each site from before this run.

        It needs the same constraints for every point, so calls that lack those of this run's
        `first` call are left out.
        """
        by_site = {self.cube.key(draw.row): draw for draw in self.earlier}
        for key, draw in list(by_site.items())[-_MOST_EARLIER_SITES:]:
            if len(draw.limits()) == len(first.limits()) and key not in self.noiseless.seen:
                self.noiseless.tell(draw)
        # This makes it plan its design anew, and count these calls towards it.
        self.noiseless.withdraw([])
        self.earlier = []

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of `rows`, and returns the rows that it now asks for.

        A row that is a site stays as it is, since it was moved before its first call.
        """
        rows = rows.copy()
        for row, other in zip(rows, others, strict=True):
            key = self.cube.key(row)
            if key not in self.draws.numbers:
                self._forget_pending(key)
                if key in self.noiseless.pending:
                    other = self.noiseless.moved(row[None], other[None])[0]
                row[:] = other
                self.pending.append(other)
        return rows

    def has_seen_all(self, n_calls: int) -> bool:
        """Returns False, since another call at a point always says more about its mean."""
        return False

    def withdraw(self, rows: np.ndarray) -> None:
        """Forgets that it has asked for `rows`, and drops its queue and its choice of answer."""
        keys = {self.cube.key(row): row for row in rows}
        self.noiseless.withdraw([row for key, row in keys.items() if key in self.noiseless.pending])
        for row in rows:
            self._forget_pending(self.cube.key(row))
        self.queue.clear()
        self.answer = None

    def estimate(self) -> NoisyAnswer | None:
        """Returns the answer so far, or None until a call has given a cost."""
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
        """Estimates the standard deviation of one call's cost at `site`.

        Few calls tend to miss the tail of a distribution, so the model's noise is pooled with them
        wherever that raises the estimate.
        """
        costs = self.draws.costs_at(site)
        if len(costs) > 1 and not self.draws.means(0).noise:
            return 0.0
        offsets = costs - costs.mean()
        with_prior = np.append(offsets, [belief.noise] * _CALLS_OF_A_PRIOR)
        measured = root_mean_square(offsets, len(offsets) - 1)
        return max(measured, root_mean_square(with_prior, len(with_prior) - 1))

    def _next_rows(self, count: int) -> list[np.ndarray]:
        """Returns between one and `count` rows, for the phase that the search is in."""
        n_asked = self.n_calls + len(self.pending)
        n_left = self.budget - n_asked
        is_designing = self.uses_noiseless and (
            self.noiseless.n_wide is None or self.noiseless.queue
        )
        has_costs = not np.isnan(self.draws.values[:, 0]).all()
        if 0 < n_left <= self.n_measuring and has_costs and self.n_calls:
            return [self.draws.rows[self._answer(n_left)]] * min(count, n_left)
        if n_left < -self.n_measuring:  # Ask and tell have gone on far beyond the planned end.
            self.answer = None
        if n_left > self.n_measuring:
            count = min(count, n_left - self.n_measuring)
        if not self.queue:
            if is_designing or not has_costs:
                return list(self.noiseless.ask(count)) or list(self.cube.design(count, 1, self.rng))
            self.queue += self._repeats(n_asked) or self._new_points(count, n_left)
        return [self.queue.popleft() for _ in range(min(count, len(self.queue)))]

    def _new_points(self, count: int, n_left: int) -> list[np.ndarray]:
        """Returns rows from the noiseless search while that may go on, and then from the model.

        The test of whether failures are local comes before both, if it wants calls.
        """
        if self.draws.has_failed.any():
            before = self.failure_test
            self.failure_test = before.after(
                self.draws, _SHARE_FOR_FAILURE_TEST * self.budget / count
            )
            if self.failure_test.site is not None:
                return [self.draws.rows[self.failure_test.site]] * ceil_div(count, 2)
            if self.failure_test.local_rate != before.local_rate:
                self.model = None
        self.uses_noiseless = (
            self.uses_noiseless
            and self._may_use_noiseless(n_left)
            and not self.failure_test.local_rate
        )
        if self.uses_noiseless and len(rows := self.noiseless.ask(count)):
            return list(rows)
        self.uses_noiseless = False
        n_planned = min(self.budget, self.n_calls * _MOST_BUDGET_PER_CALL + 1)
        n_repeats = ceil_div(n_planned, _MOST_PROPOSALS)
        n_repeats = max(n_repeats, ceil_div(count, proposals.MOST_AT_ONCE))
        proposed = self._proposed(ceil_div(count, n_repeats), n_repeats, n_left)
        return [row for row in proposed for _ in range(n_repeats)]

    def _repeats(self, n_asked: int) -> list[np.ndarray]:
        """Returns the row of the best site once for each repeat that is due."""
        is_first = self.n_at_last_repeat is None
        between = _BETWEEN_REPEATS * (_RARER_WHILE_NOISELESS if self.uses_noiseless else 1)
        if self.n_at_last_repeat is not None and n_asked - self.n_at_last_repeat < between:
            return []
        self.n_at_last_repeat = n_asked
        self._model()
        return [self.draws.rows[self.best]] * (_FIRST_REPEATS if is_first else 1)

    def _may_use_noiseless(self, n_left: int) -> bool:
        """Returns whether the search without noise is still worth its calls.

        It is while it ranks its best points rightly. If the noise is slight, it also is while there
        is time for another descent, and its `resolution` is then set to end the present one.
        """
        draws = self.draws
        means = draws.means(0)
        has_noisy_limits = any(draws.means(i).noise for i in range(1, draws.n_outputs))
        if has_noisy_limits and n_left < _FOR_NOISY_LIMITS * self.budget:
            return False
        lowest = np.sort(means.values)
        spread = lowest[min(self.cube.n_free + 1, len(lowest) - 1)] - lowest[0]
        if abs(lowest[0]) > LARGEST_VALUE:  # The noiseless search would see one flat cost.
            return False
        if means.noise <= _NOISE_THAT_MATTERS * spread:
            return True
        is_slight = means.noise < _SLIGHT_NOISE * (
            np.quantile(lowest, _QUANTILE_OF_ALL_COSTS) - lowest[0]
        )
        self.noiseless.resolution = means.noise / _NOISE_THAT_MATTERS / _FINER_RESOLUTION
        return is_slight and n_left - self.n_measuring > _FOR_A_RESTART * self.cube.n_free

    def _proposed(self, count: int, n_repeats: int, n_left: int) -> list[np.ndarray]:
        """Returns `count` rows that the model picks, each to be called `n_repeats` times."""
        model = self._model()
        assert model is not None
        belief, _ = model
        rows = proposals.candidates(belief, self.cube, self.draws.rows[self.best], count, self.rng)
        coordinates = self.cube.coordinates(np.vstack([rows, *self.pending]))
        chosen = proposals.picks(belief, coordinates, len(self.pending), count, n_repeats)
        if 0 < n_left <= self.n_measuring + _SHARE_CLOSING * self.budget:
            chosen[0] = proposals.best_of(belief.at(coordinates))
        return list(np.vstack([rows, *self.pending])[chosen])

    def _answer(self, n_left: int) -> int:
        """Returns the site to measure, which is chosen at the first measurement.

        It changes only if its calls show that it breaks a constraint or fails often, and there is
        still time to measure another.
        """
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
        """Returns the belief after all calls so far, and its forecast for the sites.

        Building them also renews `best`. The result is None until a call has given a cost.
        """
        means = self.draws.means(0)
        if (self.model is None or refits) and len(means.sites):
            n_draws = len(self.draws.sites)
            refits = refits or n_draws >= _GROWTH_FOR_A_FIT * self.n_at_last_fit
            self.n_at_last_fit = n_draws if refits else self.n_at_last_fit
            centre = self.best if self.answer is None else self.answer
            if self.answer is None and self.uses_noiseless:
                # The model is seldom built in this phase, so `best` may be long outdated.
                centre = means.sites[means.values.argmin()]
            belief = Belief(
                self.draws, centre, self.parameters, refits, self.failure_test.local_rate
            )
            self.model = belief, belief.at_sites()
            self.best = proposals.best_of(self.model[1])
        return self.model

    def _forget_pending(self, key: bytes) -> None:
        for index, row in enumerate(self.pending):
            if self.cube.key(row) == key:
                del self.pending[index]
                return
