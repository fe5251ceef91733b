"""The searches of a `PointwiseEngine`, while Python evaluates their points."""

import collections
from typing import Any, NamedTuple, Protocol, cast

import jax
import numpy as np
from jax import Array

from jaxpso._engine.summary import Frames, Summary, UnderNoise
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Point
from jaxpso._flat.score import Record, Score
from jaxpso._flat.stopping import Counters, Status
from jaxpso._inputs.each import of_problems
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import static, struct

_MOST_SPARED = 20  # for each evaluation of the budget: infeasible points that cost no call
_MOST_KNOWN = 5000
_ERRORS_FOR_A_RULE = 3
_LEAST_FOR_A_RULE = 20  # calls: fewer give no standard error that could be trusted


class Proposer(Protocol):
    """The part of a search that chooses its points."""

    def ask(self, count: int) -> np.ndarray:
        """At most `count` rows."""

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of `rows`, where it can."""

    def tell(self, point: Point) -> None:
        """It need not have asked for the point."""

    def has_seen_all(self, n_calls: int) -> bool: ...


class NoisyAnswer(NamedTuple):
    """The answer of a noisy search so far. Its proposer gives this, in the place of a best call."""

    row: np.ndarray
    cost: float
    violation: float
    standard_error: float
    expected_cost: float  # before the last calls measured it: searches are compared by this


@struct
class PointwiseSetup:
    method: Any
    box: Box
    guesses: Any
    n_iter: Any
    cost_dtype: np.dtype = static()
    step_size: int = static()
    max_evals: int = static()
    out_of_budget: Status = static()
    n_workers: int | None = static()  # of an asynchronous run
    noisy: bool = static(default=False)


class PointwiseProgress:
    """Of one search: its count of evaluations, its best point and its end."""

    def __init__(self, engine: Any, has_constraints: bool) -> None:
        self.engine = engine
        self.setup: PointwiseSetup = engine.setup
        self.has_constraints = has_constraints
        self.best = np.full(self.setup.box.n_dims, np.nan)
        self.score = _score(np.inf, np.inf)  # of `best`
        self.score_before = self.score  # at the end of the last iteration
        self.counters = Counters(*np.zeros(3, np.int32))
        self.is_stale = False  # a noisy search has been told more since its last estimate
        self.n_calls = 0
        self.n_running = 0
        self.n_spared = 0  # infeasible points, for which the objective was not called
        self.reason = Status.RUNNING  # it ends with this once its running calls have returned
        self.under_noise = UnderNoise(np.float64(np.inf), np.float64(np.nan), np.int32(0))
        self.scores: list[Score] = []  # the best, after each iteration

    @property
    def room(self) -> int:
        """How many more points it may ask for."""
        n_left = self.setup.max_evals - self.n_calls - self.n_running
        return max(n_left, 0) if self.reason == Status.RUNNING else 0

    @property
    def has_ended(self) -> bool:
        return self.reason != Status.RUNNING and not self.n_running

    def count(self, point: Point, proposer: Proposer) -> None:
        self.n_running -= 1
        self.n_calls += point.was_called
        self.n_spared += point.is_spared
        score = _score(np.inf if point.is_spared else point.cost, point.violation)
        has_values = np.isfinite([point.cost, *point.limits()]).all()
        n_failed = self.under_noise.n_failed + np.int32(point.was_called and not has_values)
        self.under_noise = self.under_noise._replace(n_failed=n_failed)
        self.is_stale = self.setup.noisy
        # Under noise, a single draw stands only until there is an estimate.
        is_single_draw = self.setup.noisy and self.score.cost < np.inf
        if (
            (point.is_spared or np.isfinite(point.cost))
            and not is_single_draw
            and score.beats(self.score)
        ):
            self.best = point.row
            self.score = score

        ends_iteration = point.was_called and self.n_calls % self.setup.step_size == 0
        if ends_iteration or self.n_calls >= self.setup.max_evals:
            self.take_estimate(proposer)
        if ends_iteration:
            self._end_iteration()
        if self.engine.stopping.is_reached_by(self._sure_score):
            self.reason = Status.TARGET
        budget = self.setup.max_evals
        is_spent = self.n_calls >= budget or self.n_spared >= _MOST_SPARED * budget
        if is_spent and self.reason == Status.RUNNING:
            has_seen_all = proposer.has_seen_all(self.n_calls)
            self.reason = Status.EXHAUSTED if has_seen_all else self.setup.out_of_budget

    def take_estimate(self, proposer: Any) -> None:
        """Under noise, the best point is the proposer's estimate. That takes time to work out."""
        if not self.is_stale:
            return
        self.is_stale = False
        if (estimate := proposer.estimate()) is None:
            return
        self.best = estimate.row
        self.score = _score(estimate.cost, estimate.violation)
        self.under_noise = self.under_noise._replace(
            shortlist=np.float64(estimate.expected_cost),
            standard_error=np.float64(estimate.standard_error),
        )

    @property
    def _sure_score(self) -> Score:
        """What the stopping rules see. Under noise, the mean is surely below this cost."""
        if not self.setup.noisy:
            return self.score
        bound = self.score.cost + _ERRORS_FOR_A_RULE * self.under_noise.standard_error
        is_sure = self.n_calls >= _LEAST_FOR_A_RULE and not np.isnan(bound)
        return _score(bound if is_sure else np.inf, self.score.violation)

    def summary(self, is_cut_short: bool) -> Summary:
        """The driver waits for whole iterations, so a partial one counts only at the end."""
        cost, violation = self.score
        has_a_point = violation != np.inf
        steps = self.n_calls // self.setup.step_size
        if is_cut_short or self.has_ended:
            steps = max(ceil_div(self.n_calls, self.setup.step_size), int(has_a_point))
        # Without constraints, a search that has found nothing violates nothing.
        score = self.score if has_a_point or self.has_constraints else _score(cost, 0)
        frames = None
        if n_frames := self.engine.n_frames:
            scores = self.scores[:n_frames] + [score] * (n_frames - len(self.scores))
            costs, violations = np.array(scores, float).T
            n_evals: Any = np.arange(1, n_frames + 1) * self.setup.step_size
            n_evals = n_evals.clip(max=self.n_calls).astype(np.int32)
            frames = Frames(costs, n_evals=n_evals, violation=violations)
        return Summary(
            record=Record(cast(Array, self.best), score),
            steps=np.int32(steps),
            status=np.int32(self.reason if self.has_ended else Status.RUNNING),
            frames=frames,
            n_evals=np.int32(self.n_calls),
            under_noise=self.under_noise if self.setup.noisy else None,
        )

    def _end_iteration(self) -> None:
        rules = self.engine.stopping
        self.counters = rules.update(self.counters, self.score_before, self._sure_score)
        if self.reason == Status.RUNNING:
            self.reason = Status(int(self.counters.status))
        if self._sure_score.beats(self.score_before):
            self.score_before = self._sure_score
        self.scores.append(self.score)


class Asker(NamedTuple):
    """One search."""

    problem: int
    proposer: Any
    progress: PointwiseProgress


class _Unasked(NamedTuple):
    """Points to be told although no search has asked for them."""

    candidates: list[Asker]  # the one with the fewest calls gets them
    rows: np.ndarray


class PointwiseAskTell:
    def __init__(self, engine: Any, host: Host, members: Members, tile: Tile) -> None:
        self.host = host
        self.rows = tile.rows
        self.n_dims = engine.setup.box.n_dims
        self.searches = []
        for problem, index in zip(members.problems.tolist(), members.indices.tolist(), strict=True):
            own = of_problems(engine, problem)
            progress = PointwiseProgress(own, has_constraints=len(host.callers) > 1)
            self.searches.append(Asker(problem, own.proposer(host, index), progress))

        self.unasked: collections.deque[_Unasked] = collections.deque()
        if len(known := _most_telling(host.log.known_rows)):
            self.unasked.extend(_Unasked([search], known) for search in self.searches)
        if engine.n_at_once:  # the order of its calls cannot be repeated
            self.tell_the_log()

    @property
    def may_pause(self) -> bool:
        return not self._is_resuming and any(s.progress.n_calls for s in self.searches)

    def goes_on(self, stop: int) -> bool:
        has_ended = all(search.progress.has_ended for search in self.searches)
        has_work = self._is_resuming or self._reached(stop) < stop
        return bool(self.unasked) or (has_work and not has_ended)

    def ask(self, room: int | None) -> Batch:
        if not self.unasked:
            return self.ask_searches(room)
        candidates, rows = self.unasked.popleft()
        search = min(candidates, key=lambda search: search.progress.n_calls)
        search.progress.n_running += len(rows)
        return self.batch_of([(search, rows)])

    def ask_searches(self, room: int | None) -> Batch:
        """Free workers go to the searches that have had the fewest."""
        assert room is not None
        waiting = [search for search in self.searches if search.progress.room]
        waiting.sort(key=lambda search: search.progress.n_calls + search.progress.n_running)
        asked = []
        n_left = room
        for search in waiting:
            rows = self.ask_one(search, min(ceil_div(room, len(waiting)), n_left))
            asked.append((search, rows))
            n_left -= len(rows)
        return self.batch_of(asked)

    def ask_one(self, search: Asker, count: int) -> np.ndarray:
        progress = search.progress
        count = min(count, progress.room)
        rows = search.proposer.ask(count) if count else np.zeros((0, self.n_dims))
        if self.host.projects:
            nearest = self.host.on_the_equalities(rows, search.problem, progress.setup.box)
            rows = search.proposer.moved(rows, nearest)
        progress.n_running += len(rows)
        if count and not progress.n_running:
            progress.reason = Status.EXHAUSTED
        return rows

    def batch_of(self, asked: list[tuple[Asker, np.ndarray]]) -> Batch:
        owners = [search for search, rows in asked for _ in rows]
        rows = np.concatenate([np.zeros((0, self.n_dims)), *(rows for _, rows in asked)])
        return Batch(rows, np.array([search.problem for search in owners], int), owners=owners)

    def tell(self, batch: Batch) -> None:
        for index, search in enumerate(batch.owners):
            if (point := batch.point(index, self.host.tolerance)) is not None:
                search.proposer.tell(point)
                search.progress.count(point, search.proposer)

    def tell_the_log(self) -> None:
        for problem, row in self.host.log.unused_points(0):
            own = [search for search in self.searches if search.problem == problem]
            self.unasked.append(_Unasked(own, row[None]))

    def tile(self, stop: int, unfinished: Batch | None) -> Tile:
        if unfinished is not None:
            self.tell(unfinished)
        for search in self.searches:
            if unfinished is not None or search.progress.has_ended:
                search.progress.take_estimate(search.proposer)
        reached = self._reached(stop)
        whole, cut_short = (
            stacked_summary([search.progress.summary(is_cut_short) for search in self.searches])
            for is_cut_short in (False, True)
        )
        return Tile(self.rows, max(min(reached, stop), reached - 1), whole, cut_short)

    @property
    def _is_resuming(self) -> bool:
        return bool(self.unasked) or any(key.function == 0 for key in self.host.log.unused)

    def _reached(self, stop: int) -> int:
        """The iterations of the slowest search that goes on."""
        going_on = (search.progress for search in self.searches if not search.progress.has_ended)
        return min((len(progress.scores) for progress in going_on), default=stop)


def _most_telling(known: np.ndarray) -> np.ndarray:
    """Of very many known points, which come best first: the best, and an even sample of the rest.

    Each point that a search is told takes longer than the last. The log still answers for all.
    """
    if len(known) <= _MOST_KNOWN:
        return known
    half = _MOST_KNOWN // 2
    return np.vstack([known[:half], known[np.linspace(half, len(known) - 1, half).astype(int)]])


def _score(cost: Any, violation: Any) -> Score:
    return Score(*np.array([cost, violation], float))


def stacked_summary(summary: list[Summary]) -> Summary:
    return jax.tree.map(lambda *rows: np.stack(rows), *summary)
