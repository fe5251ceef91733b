"""One search that asks and tells: its count of evaluations, its best point and its end."""

from typing import Any

import numpy as np

from jaxpso._evaluate.host.examples import Rank
from jaxpso._evaluate.host.table import HostTable
from jaxpso._flat.evaluation import Point
from jaxpso._flat.score import Record, Score
from jaxpso._flat.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._run.asynchronous_swarm import AsynchronousSwarm
from jaxpso._run.findings import Findings, Frames
from jaxpso._run.loop import Job
from jaxpso._space.points import Points
from jaxpso._surrogate.search import SurrogateSearch
from jaxpso._swarm.methods.surrogate import Surrogate

_MOST_SPARED = 20  # for each evaluation of the budget: infeasible points that cost no call


class ScheduledSearch:
    def __init__(self, job: Job, host: HostTable, problem: int, swarm: int) -> None:
        assert job.scheduling is not None
        self.job = job
        self.scheduling = job.scheduling
        self.problem = problem
        self.host = host
        setup = job.setup
        points = Points(host.callers[0].layout, setup.box)
        self.proposer: SurrogateSearch | AsynchronousSwarm
        if isinstance(setup.method, Surrogate):
            seed = [*np.asarray(job.key_words).tolist(), swarm]
            self.proposer = SurrogateSearch(
                points, setup.box, setup.guesses, self.scheduling.max_evals, seed
            )
        else:
            self.proposer = AsynchronousSwarm(setup, job.key_words, swarm)
        self.best = Point(np.full(setup.box.n_dims, np.nan), np.inf)
        self.rank = Rank(np.inf, np.inf)  # of `best`
        self.rank_before = self.rank  # at the end of the last iteration
        self.n_calls = 0
        self.n_running = 0
        self.n_spared = 0  # infeasible points, for which the objective was not called
        self.n_idle = 0  # iterations in a row without a gain
        self.reason = Status.RUNNING  # it ends with this once its running calls have returned
        self.costs: list[float] = []  # the best, after each iteration

    @property
    def room(self) -> int:
        """How many more points it may ask for."""
        n_left = self.scheduling.max_evals - self.n_calls - self.n_running
        return max(n_left, 0) if self.reason == Status.RUNNING else 0

    @property
    def has_ended(self) -> bool:
        return self.reason != Status.RUNNING and not self.n_running

    def ask(self, count: int) -> np.ndarray:
        count = min(count, self.room)
        rows = self.proposer.ask(count) if count else np.zeros((0, len(self.best.row)))
        if self.host.projects:
            rows = self.proposer.moved(
                rows, self.host.on_the_equalities(rows, self.problem, self.job.setup.box)
            )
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
        budget = self.scheduling.max_evals
        if target is not None and self.rank.violation == 0 and self.rank.cost <= target:
            self.reason = Status.TARGET
        is_spent = self.n_calls >= budget or self.n_spared >= _MOST_SPARED * budget
        if is_spent and self.reason == Status.RUNNING:
            has_seen_all = self.proposer.has_seen_all(self.n_calls)
            self.reason = Status.EXHAUSTED if has_seen_all else self.scheduling.out_of_budget

    def findings(self, is_cut_short: bool) -> Findings:
        """The driver waits for whole iterations, so a partial one counts only at the end."""
        size = self.job.setup.step_size
        steps = self.n_calls // size
        if is_cut_short or self.has_ended:
            steps = max(ceil_div(self.n_calls, size), int(self.rank.violation < np.inf))
        violation, cost = self.rank
        # Without constraints, a search that has found nothing violates nothing.
        violation = (
            0.0 if violation == np.inf and not self.scheduling.has_constraints else violation
        )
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
