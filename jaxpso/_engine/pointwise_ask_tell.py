"""Runs the searches of a `PointwiseEngine` while Python evaluates their points.

Each search has two parts. Its `Proposer` chooses points, and belongs to the engine. Its
`PointwiseProgress` counts evaluations, keeps the best point and applies the stopping rules.
`PointwiseAskTell` shares the free workers among the searches of a tile, and routes the answers.
"""

import collections
from typing import Any, NamedTuple, Protocol, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.engine import Engine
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

# An infeasible point that `keep_feasible` spares costs no call. So that a search still ends, it may
# have only this many for each evaluation of its budget.
_MOST_SPARED = 20
# A search is told at most this many known points, since each takes longer than the last.
_MOST_KNOWN = 5000
# Under noise, the stopping rules see the estimated cost plus this many standard errors.
_ERRORS_FOR_A_RULE = 3
# They see no cost before this many calls, since fewer give no standard error to be trusted.
_LEAST_FOR_A_RULE = 20


class Proposer(Protocol):
    """The part of a search that chooses its points, as `PointwiseEngine.proposer` makes it.

    Under noise it must also have `estimate()`, which returns a `NoisyAnswer`, or None if it has
    none yet.
    """

    def ask(self, count: int) -> np.ndarray:
        """Returns at most `count` points to evaluate, as rows.

        Earlier points may still be running. If none is, then returning no row ends the search.
        """

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of the `rows` that `ask` has just returned, where it can.

        It returns the rows that are to be evaluated. `others` are the nearest points that meet the
        equalities.
        """

    def tell(self, point: Point) -> None:
        """Takes in an evaluated point, which need not be one that was asked for."""

    def has_seen_all(self, n_calls: int) -> bool:
        """Returns whether `n_calls` calls of this search have covered every point of its space."""


class NoisyAnswer(NamedTuple):
    """The answer of a noisy search so far. Its proposer gives this, in the place of a best call."""

    row: np.ndarray
    cost: float
    violation: float
    standard_error: float
    # Searches are compared by this estimate, from before the last calls measured the cost.
    expected_cost: float


@struct
class PointwiseSetup:
    """The setup of a `PointwiseEngine`. `EngineSetup` describes the fields that every setup has."""

    method: Any
    box: Box
    guesses: Any
    n_iter: np.int32
    cost_dtype: np.dtype = static()
    step_size: int = static()
    max_evals: int = static()  # One search may make this many calls.
    out_of_budget: Status = static()  # A search that has made them all ends with this status.
    n_workers: int | None = static()  # This is None unless the run is asynchronous.
    noisy: bool = static(default=False)


@struct
class BasePointwiseEngine(Engine):
    """The part of `PointwiseEngine` that its searches use. That class adds the rest of `Engine`."""

    setup: PointwiseSetup

    def proposer(self, host: Host, index: int) -> Proposer:
        """Returns a new object that chooses the points of one search.

        It is called on the engine of a single problem, which has no `Each` leaves.

        Args:
            host: The plain Python functions, and the log of their calls.
            index: The index of the search among those of its problem, on which its draws depend.
        """
        raise NotImplementedError

    @property
    def n_at_once(self) -> int | None:
        return self.setup.n_workers


class PointwiseProgress:
    """The bookkeeping of one search: its count of evaluations, its best point and its status."""

    def __init__(self, engine: BasePointwiseEngine, has_constraints: bool) -> None:
        self.engine = engine
        self.setup: PointwiseSetup = engine.setup
        self.has_constraints = has_constraints
        self.best = np.full(self.setup.box.n_dims, np.nan)
        self.score = _score(np.inf, np.inf)  # This is the score of `best`.
        # This is the best score that the stopping rules had seen by the end of the last iteration.
        self.score_before = self.score
        self.counters = Counters(*np.zeros(3, np.int32))
        self.is_stale = False  # A noisy search has been told more since its last estimate.
        self.n_calls = 0
        self.n_running = 0  # These points have been asked for, and not yet told.
        self.n_spared = 0  # These points were infeasible, so the objective was not called.
        # The search ends with this status once its running calls have returned.
        self.reason = Status.RUNNING
        self.under_noise = UnderNoise(np.float64(np.inf), np.float64(np.nan), np.int32(0))
        self.scores: list[Score] = []  # This has the best score after each iteration.

    @property
    def room(self) -> int:
        """Returns how many more points the search may ask for."""
        n_left = self.setup.max_evals - self.n_calls - self.n_running
        return max(n_left, 0) if self.reason == Status.RUNNING else 0

    @property
    def has_ended(self) -> bool:
        return self.reason != Status.RUNNING and not self.n_running

    def count(self, point: Point, proposer: Proposer) -> None:
        """Records a point that `proposer` has been told, and decides whether the search ends."""
        self.n_running -= 1
        self.n_calls += point.was_called
        self.n_spared += point.is_spared
        score = _score(np.inf if point.is_spared else point.cost, point.violation)
        has_values = np.isfinite([point.cost, *point.limits()]).all()
        n_failed = self.under_noise.n_failed + np.int32(point.was_called and not has_values)
        self.under_noise = self.under_noise._replace(n_failed=n_failed)
        self.is_stale = self.setup.noisy
        # Under noise, a single draw stands only until there is an estimate.
        keeps_noisy_best = self.setup.noisy and self.score.cost < np.inf
        if (
            (point.is_spared or np.isfinite(point.cost))
            and not keeps_noisy_best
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
        """Makes the proposer's estimate the best point of a noisy search, if it has been told more.

        An estimate takes time to work out, so this is not done after every call.
        """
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
        """Returns the score that the stopping rules see.

        Under noise, its cost is an upper confidence bound on the mean.
        """
        if not self.setup.noisy:
            return self.score
        bound = self.score.cost + _ERRORS_FOR_A_RULE * self.under_noise.standard_error
        is_sure = self.n_calls >= _LEAST_FOR_A_RULE and not np.isnan(bound)
        return _score(bound if is_sure else np.inf, self.score.violation)

    def summary(self, is_cut_short: bool) -> Summary:
        """Returns the summary of this one search.

        The driver waits for whole iterations. So a partial one counts as a step only if the search
        has ended, or `is_cut_short`.
        """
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
        """Applies the stopping rules, and adds a row to the history."""
        rules = self.engine.stopping
        self.counters = rules.update(self.counters, self.score_before, self._sure_score)
        if self.reason == Status.RUNNING:
            self.reason = Status(int(self.counters.status))
        if self._sure_score.beats(self.score_before):
            self.score_before = self._sure_score
        self.scores.append(self.score)


class PointwiseSearch(NamedTuple):
    """The two parts of one search in a `PointwiseAskTell`, and the problem that it works on."""

    problem: int
    proposer: Any  # This is a `Proposer`, with the further methods that its own engine calls.
    progress: PointwiseProgress


class _UnaskedPoints(NamedTuple):
    """Points that are to be told although no search has asked for them: known or logged ones."""

    # Of these searches, the one with the fewest calls gets the points.
    candidates: list[PointwiseSearch]
    rows: np.ndarray


class PointwiseAskTell:
    """The `AskTell` of a `PointwiseEngine`, which holds the searches of one tile.

    Known points go to the searches first, and so do the logged calls of an asynchronous run that is
    resumed. They pass through `ask` and `tell` like any other, and the log answers for them.
    """

    def __init__(
        self, engine: BasePointwiseEngine, host: Host, members: Members, tile: Tile
    ) -> None:
        self.host = host
        self.rows = tile.rows
        self.n_dims = engine.setup.box.n_dims
        self.searches = []
        for problem, index in zip(members.problems.tolist(), members.indices.tolist(), strict=True):
            of_problem = of_problems(engine, problem)
            progress = PointwiseProgress(of_problem, has_constraints=len(host.callers) > 1)
            self.searches.append(
                PointwiseSearch(problem, of_problem.proposer(host, index), progress)
            )

        self.unasked: collections.deque[_UnaskedPoints] = collections.deque()
        if len(known := _thinned(host.log.known_rows)):
            self.unasked.extend(_UnaskedPoints([search], known) for search in self.searches)
        # An asynchronous run cannot repeat the order of its calls, so it is told them all.
        if engine.n_at_once:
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
        """Asks for up to `room` new points, first from the searches that have had the fewest.

        This is for an asynchronous run. A subclass that waits for whole batches overrides it.
        """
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

    def ask_one(self, search: PointwiseSearch, count: int) -> np.ndarray:
        """Returns up to `count` new points of `search`, and counts them as running.

        A search that has no point to offer and none running has exhausted its space.
        """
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

    def batch_of(self, asked: list[tuple[PointwiseSearch, np.ndarray]]) -> Batch:
        """Joins the rows of several searches into a batch that knows the owner of each."""
        owners = [search for search, rows in asked for _ in rows]
        rows = np.concatenate([np.zeros((0, self.n_dims)), *(rows for _, rows in asked)])
        return Batch(rows, np.array([search.problem for search in owners], int), owners=owners)

    def tell(self, batch: Batch) -> None:
        for index, search in enumerate(batch.owners):
            if (point := batch.point(index, self.host.tolerance)) is not None:
                search.proposer.tell(point)
                search.progress.count(point, search.proposer)

    def tell_the_log(self) -> None:
        """Queues the logged calls of the objective that no search has been told, in their order."""
        for problem, row in self.host.log.unused_points(0):
            candidates = [search for search in self.searches if search.problem == problem]
            self.unasked.append(_UnaskedPoints(candidates, row[None]))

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
        step = max(min(reached, stop), reached - 1)
        return Tile(self.rows, step, whole, cut_short)

    @property
    def _is_resuming(self) -> bool:
        """Returns whether known points or logged calls of the objective are still to be told."""
        return bool(self.unasked) or any(key.function == 0 for key in self.host.log.unused)

    def _reached(self, stop: int) -> int:
        """Returns the steps of the slowest search that goes on, or `stop` if all have ended."""
        going_on = (search.progress for search in self.searches if not search.progress.has_ended)
        return min((len(progress.scores) for progress in going_on), default=stop)


def _thinned(known: np.ndarray) -> np.ndarray:
    """Returns at most `_MOST_KNOWN` of the known points, which come best first.

    Half are the best, and half are an even sample of the rest. The log still answers for all.
    """
    if len(known) <= _MOST_KNOWN:
        return known
    half = _MOST_KNOWN // 2
    return np.vstack([known[:half], known[np.linspace(half, len(known) - 1, half).astype(int)]])


def _score(cost: ArrayLike | None, violation: ArrayLike | None) -> Score:
    return Score(*np.array([cost, violation], float))


def stacked_summary(summaries: list[Summary]) -> Summary:
    """Joins the summaries of single searches into one with a row for each."""
    return jax.tree.map(lambda *rows: np.stack(rows), *summaries)
