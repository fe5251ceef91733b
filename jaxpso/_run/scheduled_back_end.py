"""The back end for searches that ask and tell: `Surrogate`, and any search that is asynchronous.

Their state is never saved. A resumed run is told the answers in the log instead. It asks for the
same points in the same order if it can, and else is told them all at once.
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
from jaxpso._objective.host.scheduler import Scheduler
from jaxpso._objective.host.table import Example
from jaxpso._objective.objective import Objective
from jaxpso._objective.returns import Answer
from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.asynchronous_swarm import AsynchronousSwarm
from jaxpso._run.loop import Findings, Frames, Job
from jaxpso._run.tiles import Batch, Pace, Tile
from jaxpso._space.points import Points
from jaxpso._surrogate.search import SurrogateSearch

_MOST_SPARED = 20  # for each evaluation of the budget: infeasible points that cost no call


class Standing(NamedTuple):
    """What the driver reads of a tile."""

    found: Findings

    @property
    def counters(self) -> Counters:
        return Counters(self.found.steps, self.found.steps, self.found.status)

    def findings(self, method: Any = None) -> Findings:
        return self.found


class _Run:
    """One search, with its count of evaluations, its best point and its stopping rules."""

    def __init__(self, job: Job, points: Points, problem: int, swarm: int) -> None:
        assert job.schedule is not None
        self.job = job
        self.schedule = job.schedule
        self.problem = problem
        self.space_size = points.size
        setup = job.setup
        self.search: SurrogateSearch | AsynchronousSwarm
        if isinstance(setup.method, Surrogate):
            seed = [*np.asarray(job.key_words).tolist(), swarm]
            self.search = SurrogateSearch(
                points, setup.box, setup.guesses, self.schedule.max_evals, seed
            )
        else:
            self.search = AsynchronousSwarm(setup, job.key_words, swarm)
        self.best = Point(np.full(setup.box.n_dims, np.nan), np.inf)
        self.rank = self.rank_before = (np.inf, np.inf)  # the violation and the cost
        self.n_calls = self.n_running = self.n_spared = self.n_idle = 0
        self.reason = Status.RUNNING  # it ends once its running calls have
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
        rows = self.search.ask(count) if count else np.zeros((0, len(self.best.row)))
        self.n_running += len(rows)
        if count and not self.n_running:
            self.reason = Status.EXHAUSTED
        return rows

    def tell(self, point: Point) -> None:
        self.search.tell(point)
        self.n_running -= 1
        self.n_calls += point.was_called
        self.n_spared += point.is_spared
        cost = np.inf if point.is_spared else point.cost
        is_valid = point.is_spared or np.isfinite(cost)
        if is_valid and (point.violation, cost) < self.rank:
            self.best = point
            self.rank = (point.violation, cost)
        if point.was_called and self.n_calls % self.job.setup.step_size == 0:
            self._end_iteration()
        target = self.job.stopping.target
        budget = self.schedule.max_evals
        if target is not None and self.rank[0] == 0 and self.rank[1] <= target:
            self.reason = Status.TARGET
        is_spent = self.n_calls >= budget or self.n_spared >= _MOST_SPARED * budget
        if is_spent and self.reason == Status.RUNNING:
            # Only `Surrogate` never repeats a point.
            has_seen_all = isinstance(self.search, SurrogateSearch) and (
                self.n_calls >= self.space_size
            )
            self.reason = Status.EXHAUSTED if has_seen_all else self.schedule.out_of_budget

    def findings(self, is_cut_short: bool) -> Findings:
        """An iteration that has begun counts only at the end, since the driver waits for it."""
        size = self.job.setup.step_size
        steps = self.n_calls // size
        if is_cut_short or self.has_ended:
            steps = max(ceil_div(self.n_calls, size), int(self.rank[0] < np.inf))
        violation, cost = self.rank
        # Without constraints, a search that has found nothing violates nothing.
        violation = 0.0 if violation == np.inf and not self.schedule.has_constraints else violation
        frames = None
        if self.job.n_frames:
            costs: Any = np.full(self.job.n_frames, cost)
            costs[: len(self.costs)] = self.costs[: len(costs)]
            frames = Frames(costs, None, None, None)
        row: Any = self.best.row
        return Findings(
            record=Record(row, Score(*np.array([cost, violation]))),
            steps=np.int32(steps),
            status=np.int32(self.reason if self.has_ended else Status.RUNNING),
            frames=frames,
            n_spared=np.int32(steps * size - self.n_calls),
        )

    def _end_iteration(self) -> None:
        rules: Any = self.job.stopping
        (violation, cost) = self.rank
        (old_violation, old_cost) = self.rank_before
        if rules.patience is not None:
            has_gained = (violation, cost) < (old_violation, old_cost - rules.tol)
            self.n_idle = 0 if has_gained or not self.costs else self.n_idle + 1
            if self.n_idle >= rules.patience and self.reason == Status.RUNNING:
                self.reason = Status.PATIENCE
        self.rank_before = self.rank
        self.costs.append(cost)


class ScheduledBackEnd:
    sorts_by_program = False
    needs_regrouping = False

    def __init__(self, job: Job, batch: Batch) -> None:
        assert job.objective.host is not None and job.schedule is not None
        self.host = job.objective.host
        self.schedule = job.schedule
        self.method = job.setup.method
        self.scheduler = Scheduler(self.host.callers, self.host.keep_feasible)
        self.runs = []
        for number in batch.swarms:
            problem, swarm = divmod(number, batch.per_problem)
            own = of_problems(dataclasses.replace(job, objective=Objective(None)), problem)
            self.runs.append(
                _Run(own, Points(self.host.callers[0].layout, own.setup.box), problem, swarm)
            )
        self.pace = Pace()
        self.tiling = Tiling(len(self.runs), 1)
        self.footprint = Footprint(
            Standing(jax.tree.map(np.asarray, self.runs[0].findings(False))), 0, 0, 0
        )
        self.has_begun = False

    def start(self, rows: np.ndarray) -> Standing:
        return Standing(self._findings(is_cut_short=False))

    def place(self, run: Any) -> Any:
        return run

    def close(self) -> None:
        self.scheduler.cancel()

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        def reached() -> int:
            return min((len(run.costs) for run in self.runs if not run.has_ended), default=stop)

        try:
            self._begin()
            while not all(run.has_ended for run in self.runs):
                if self.schedule.is_asynchronous:
                    self._fill_workers()
                is_resuming = bool(self.host.log.unused_points(0))
                is_late = time.monotonic() > deadline and any(run.n_calls for run in self.runs)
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
            tiles[0] = Tile(rows, step, self.start(rows), None, self._findings(is_cut_short=True))

    def _begin(self) -> None:
        if self.has_begun:
            return
        self.has_begun = True
        known = self.host.log.known_rows
        for run in self.runs:
            self._tell_unasked([run] * len(known), known)
        if self.schedule.is_asynchronous:
            self._tell_the_log()

    def _evaluate_a_batch(self, deadline: float) -> None:
        asked = [(run, run.ask(self.method.n_particles)) for run in self.runs]
        owners = [run for run, rows in asked for _ in rows]
        rows = np.concatenate([rows for _, rows in asked])
        points = {(run.problem, row.tobytes()) for run, row in zip(owners, rows, strict=True)}
        unused = {(problem, row.tobytes()) for problem, row in self.host.log.unused_points(0)}
        # Points that were never evaluated can be those of the last batch, or spared.
        is_astray = not unused & points if self.host.keep_feasible else not points <= unused
        if is_astray and not unused <= points and not self._are_infeasible(owners, rows):
            for run, own in asked:
                assert isinstance(run.search, SurrogateSearch)
                run.search.withdraw(own)
                run.n_running -= len(own)
            return self._tell_the_log()
        problems = np.array([run.problem for run in owners], int)
        self.scheduler.evaluate(owners, problems, rows, self._tell, deadline)

    def _are_infeasible(self, owners: list[_Run], rows: np.ndarray) -> bool:
        """Whether the log has their constraints, which kept them from the objective."""
        keys = [(1, run.problem, row.tobytes()) for run, row in zip(owners, rows, strict=True)]
        return self.host.keep_feasible and all(map(self.host.log.has, keys))

    def _fill_workers(self) -> None:
        """Free workers go to the searches that have had the fewest."""
        while (n_free := self.schedule.n_workers - len(self.scheduler.running)) > 0:
            waiting = [run for run in self.runs if run.room]
            n_asked = 0
            for run in sorted(waiting, key=lambda run: run.n_calls + run.n_running):
                for row in run.ask(min(ceil_div(n_free, len(waiting)), n_free - n_asked)):
                    self.scheduler.submit(run, run.problem, row, self._tell)
                    n_asked += 1
            if not n_asked:
                return

    def _wait(self, deadline: float) -> None:
        """Past the deadline, if need be, for a first result."""
        is_timed = deadline < np.inf and any(run.n_calls for run in self.runs)
        if self.scheduler.running:
            self.scheduler.wait(
                self._tell, max(deadline - time.monotonic(), 0) if is_timed else None
            )

    def _tell_the_log(self) -> None:
        for problem, row in self.host.log.unused_points(0):
            own = [run for run in self.runs if run.problem == problem]
            self._tell_unasked([min(own, key=lambda run: run.n_calls)], row[None])

    def _tell_unasked(self, owners: list[_Run], rows: np.ndarray) -> None:
        for run in owners:
            run.n_running += 1
        if owners:
            problems = np.array([run.problem for run in owners])
            self.scheduler.evaluate(owners, problems, rows, self._tell)

    def _tell(self, run: _Run, point: Point) -> None:
        run.tell(point)
        example = self.host.best.get(run.problem)
        if run.best is point and (example is None or run.rank < example.rank):
            self.host.best[run.problem] = Example(run.rank, point.row, [Answer(aux=point.aux)])

    def _findings(self, is_cut_short: bool) -> Findings:
        findings = [run.findings(is_cut_short) for run in self.runs]
        return jax.tree.map(lambda *rows: np.stack(rows), *findings)
