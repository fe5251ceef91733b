"""The back end for searches that ask and tell: `Surrogate`, and any asynchronous search.

Their state is not saved. A resumed search is told the answers in the log instead: in their order
while it asks for the same points again, and all at once if it does not.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core.stopping import Counters, Status
from jaxpso._flat.evaluation import Point
from jaxpso._flat.score import Record, Score
from jaxpso._inputs.each import of_problems
from jaxpso._jax.integers import ceil_div
from jaxpso._methods.surrogate import Surrogate
from jaxpso._objective.host.caller import OutOfTimeError
from jaxpso._objective.host.examples import Example, Rank
from jaxpso._objective.host.log import Key
from jaxpso._objective.host.scheduler import Scheduler
from jaxpso._objective.objective import Objective
from jaxpso._objective.returns import Answer
from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.asynchronous_swarm import AsynchronousSwarm
from jaxpso._run.findings import Findings, Frames
from jaxpso._run.loop import Job
from jaxpso._run.tiles import Batch, Pace, Tile
from jaxpso._space.points import Points
from jaxpso._surrogate.search import SurrogateSearch

_MOST_SPARED = 20  # for each evaluation of the budget: infeasible points that cost no call


class _Snapshot(NamedTuple):
    """Stands for the `run` of a tile, of which the driver reads only the findings."""

    found: Findings

    @property
    def counters(self) -> Counters:
        return Counters(self.found.steps, self.found.steps, self.found.status)

    def findings(self, method: Any = None) -> Findings:
        return self.found


class _Search:
    """One search, with its count of evaluations, its best point and its stopping rules."""

    def __init__(self, job: Job, points: Points, problem: int, swarm: int) -> None:
        assert job.schedule is not None
        self.job = job
        self.schedule = job.schedule
        self.problem = problem
        setup = job.setup
        self.proposer: SurrogateSearch | AsynchronousSwarm
        if isinstance(setup.method, Surrogate):
            seed = [*np.asarray(job.key_words).tolist(), swarm]
            self.proposer = SurrogateSearch(
                points, setup.box, setup.guesses, self.schedule.max_evals, seed
            )
        else:
            self.proposer = AsynchronousSwarm(setup, job.key_words, swarm)
        self.best = Point(np.full(setup.box.n_dims, np.nan), np.inf)
        self.rank = self.rank_before = Rank(np.inf, np.inf)
        self.n_calls = self.n_running = self.n_spared = self.n_idle = 0
        self.reason = Status.RUNNING  # it ends with this once its running calls have returned
        self.costs: list[float] = []  # the best, after each iteration

    @property
    def room(self) -> int:
        """How many more points it may ask for."""
        n_left = self.schedule.max_evals - self.n_calls - self.n_running
        return max(n_left, 0) if self.reason == Status.RUNNING else 0

    @property
    def has_ended(self) -> bool:
        return self.reason != Status.RUNNING and not self.n_running

    def ask(self, count: int) -> np.ndarray:
        count = min(count, self.room)
        rows = self.proposer.ask(count) if count else np.zeros((0, len(self.best.row)))
        self.n_running += len(rows)
        if count and not self.n_running:
            self.reason = Status.EXHAUSTED
        return rows

    def tell(self, point: Point) -> None:
        self.proposer.tell(point)
        self.n_running -= 1
        self.n_calls += point.was_called
        self.n_spared += point.is_spared
        cost = np.inf if point.is_spared else point.cost
        is_valid = point.is_spared or np.isfinite(cost)
        if is_valid and (point.violation, cost) < self.rank:
            self.best = point
            self.rank = Rank(point.violation, cost)
        if point.was_called and self.n_calls % self.job.setup.step_size == 0:
            self._end_iteration()
        target = self.job.stopping.target
        budget = self.schedule.max_evals
        if target is not None and self.rank.violation == 0 and self.rank.cost <= target:
            self.reason = Status.TARGET
        is_spent = self.n_calls >= budget or self.n_spared >= _MOST_SPARED * budget
        if is_spent and self.reason == Status.RUNNING:
            has_seen_all = self.proposer.has_seen_all(self.n_calls)
            self.reason = Status.EXHAUSTED if has_seen_all else self.schedule.out_of_budget

    def findings(self, is_cut_short: bool) -> Findings:
        """The driver waits for whole iterations, so a partial one counts only at the end."""
        size = self.job.setup.step_size
        steps = self.n_calls // size
        if is_cut_short or self.has_ended:
            steps = max(ceil_div(self.n_calls, size), int(self.rank.violation < np.inf))
        violation, cost = self.rank
        # Without constraints, a search that has found nothing violates nothing.
        violation = 0.0 if violation == np.inf and not self.schedule.has_constraints else violation
        frames = None
        if self.job.n_frames:
            costs: Any = np.full(self.job.n_frames, cost)
            costs[: len(self.costs)] = self.costs[: len(costs)]
            frames = Frames(costs)
        row: Any = self.best.row
        return Findings(
            record=Record(row, Score(*np.array([cost, violation]))),
            steps=np.int32(steps),
            status=np.int32(self.reason if self.has_ended else Status.RUNNING),
            frames=frames,
            n_evals=np.int32(self.n_calls),
        )

    def _end_iteration(self) -> None:
        rules: Any = self.job.stopping
        violation, cost = self.rank
        old_violation, old_cost = self.rank_before
        if rules.patience is not None:
            has_gained = (violation, cost) < (old_violation, old_cost - rules.tol)
            self.n_idle = 0 if has_gained or not self.costs else self.n_idle + 1
            if self.n_idle >= rules.patience and self.reason == Status.RUNNING:
                self.reason = Status.PATIENCE
        self.rank_before = self.rank
        self.costs.append(cost)


class ScheduledBackEnd:
    regroups = False

    def __init__(self, job: Job, batch: Batch) -> None:
        assert job.objective.host is not None and job.schedule is not None
        self.host = job.objective.host
        self.schedule = job.schedule
        self.method = job.setup.method
        self.scheduler = Scheduler(self.host.callers, self.host.keep_feasible)
        self.searches = []
        for number in batch.swarms:
            problem, swarm = divmod(number, batch.per_problem)
            own = of_problems(dataclasses.replace(job, objective=Objective(None)), problem)
            self.searches.append(
                _Search(own, Points(self.host.callers[0].layout, own.setup.box), problem, swarm)
            )
        self.pace = Pace()
        self.tiling = Tiling(len(self.searches), 1)
        shapes = jax.tree.map(np.asarray, self.searches[0].findings(is_cut_short=False))
        self.footprint = Footprint(None, shapes, state=0, step=0, findings=0)
        self.has_begun = False

    def start(self, rows: np.ndarray) -> _Snapshot:
        return _Snapshot(self._findings(is_cut_short=False))

    def place(self, search: Any) -> Any:
        return search

    def close(self) -> None:
        self.scheduler.cancel()

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        def reached() -> int:
            return min(
                (len(search.costs) for search in self.searches if not search.has_ended),
                default=stop,
            )

        try:
            self._begin()
            while not all(search.has_ended for search in self.searches):
                if self.schedule.is_asynchronous:
                    self._fill_workers()
                is_resuming = bool(self.host.log.unused_points(0))
                is_late = time.monotonic() > deadline and any(
                    search.n_calls for search in self.searches
                )
                if not is_resuming and (reached() >= stop or is_late):
                    break
                if self.schedule.is_asynchronous:
                    self._wait(deadline)
                else:
                    self._evaluate_a_batch(deadline)
        except OutOfTimeError:
            pass
        finally:
            step = max(min(reached(), stop), reached() - 1)
            rows = tiles[0].rows
            tiles[0] = Tile(rows, step, self.start(rows), self._findings(is_cut_short=True))

    def _begin(self) -> None:
        if self.has_begun:
            return
        self.has_begun = True
        known = self.host.log.known_rows
        for search in self.searches:
            self._tell_unasked([search] * len(known), known)
        if self.schedule.is_asynchronous:
            self._tell_the_log()

    def _evaluate_a_batch(self, deadline: float) -> None:
        asked = [(search, search.ask(self.method.n_particles)) for search in self.searches]
        owners = [search for search, rows in asked for _ in rows]
        rows = np.concatenate([rows for _, rows in asked])
        points = {(search.problem, row.tobytes()) for search, row in zip(owners, rows, strict=True)}
        unused = {(problem, row.tobytes()) for problem, row in self.host.log.unused_points(0)}
        # Points that were never evaluated can be those of the last batch, or spared.
        has_diverged = not unused & points if self.host.keep_feasible else not points <= unused
        if has_diverged and not unused <= points and not self._are_infeasible(owners, rows):
            for search, own in asked:
                assert isinstance(search.proposer, SurrogateSearch)
                search.proposer.withdraw(own)
                search.n_running -= len(own)
            return self._tell_the_log()
        problems = np.array([search.problem for search in owners], int)
        self.scheduler.evaluate(owners, problems, rows, self._tell, deadline)

    def _are_infeasible(self, owners: list[_Search], rows: np.ndarray) -> bool:
        """Whether the log has their constraints, which kept them from the objective."""
        keys = [
            Key(1, search.problem, row.tobytes()) for search, row in zip(owners, rows, strict=True)
        ]
        return self.host.keep_feasible and all(map(self.host.log.has, keys))

    def _fill_workers(self) -> None:
        """Free workers go to the searches that have had the fewest."""
        while (n_free := self.schedule.n_workers - len(self.scheduler.running)) > 0:
            waiting = [search for search in self.searches if search.room]
            n_asked = 0
            for search in sorted(waiting, key=lambda search: search.n_calls + search.n_running):
                for row in search.ask(min(ceil_div(n_free, len(waiting)), n_free - n_asked)):
                    self.scheduler.submit(search, search.problem, row, self._tell)
                    n_asked += 1
            if not n_asked:
                return

    def _wait(self, deadline: float) -> None:
        """Waits for a call. Without any result so far, it ignores the deadline."""
        is_timed = deadline < np.inf and any(search.n_calls for search in self.searches)
        if self.scheduler.running:
            self.scheduler.wait(
                self._tell, max(deadline - time.monotonic(), 0) if is_timed else None
            )

    def _tell_the_log(self) -> None:
        for problem, row in self.host.log.unused_points(0):
            own = [search for search in self.searches if search.problem == problem]
            self._tell_unasked([min(own, key=lambda search: search.n_calls)], row[None])

    def _tell_unasked(self, owners: list[_Search], rows: np.ndarray) -> None:
        for search in owners:
            search.n_running += 1
        if owners:
            problems = np.array([search.problem for search in owners])
            self.scheduler.evaluate(owners, problems, rows, self._tell)

    def _tell(self, search: _Search, point: Point) -> None:
        search.tell(point)
        examples = self.host.examples
        if search.best is point and examples.is_better(search.problem, search.rank):
            examples.best[search.problem] = Example(search.rank, point.row, [Answer(aux=point.aux)])

    def _findings(self, is_cut_short: bool) -> Findings:
        findings = [search.findings(is_cut_short) for search in self.searches]
        return jax.tree.map(lambda *rows: np.stack(rows), *findings)
