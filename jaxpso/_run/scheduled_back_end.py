"""The back end for searches that ask and tell: `Surrogate`, and any asynchronous search.

Their state is not saved. A resumed search is told the answers in the log instead: in their order
while it asks for the same points again, and all at once if it does not.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.host.caller import OutOfTimeError
from jaxpso._evaluate.host.examples import Example
from jaxpso._evaluate.host.log import Key
from jaxpso._evaluate.host.scheduler import Scheduler
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.evaluation import Point
from jaxpso._flat.stopping import Counters
from jaxpso._inputs.each import of_problems
from jaxpso._jax.integers import ceil_div
from jaxpso._placement.memory import Footprint
from jaxpso._placement.tiling import Tiling
from jaxpso._run.findings import Findings
from jaxpso._run.loop import Job
from jaxpso._run.scheduled_search import ScheduledSearch
from jaxpso._run.tiles import Batch, Pace, Tile
from jaxpso._surrogate.search import SurrogateSearch


class _Snapshot(NamedTuple):
    """Stands for the `run` of a tile, of which the driver reads only the findings."""

    found: Findings

    @property
    def counters(self) -> Counters:
        return Counters(self.found.steps, self.found.steps, self.found.status)

    def findings(self, method: Any = None) -> Findings:
        return self.found


class ScheduledBackEnd:
    regroups = False

    def __init__(self, job: Job, batch: Batch) -> None:
        assert job.objective.host is not None and job.scheduling is not None
        self.host = job.objective.host
        self.scheduling = job.scheduling
        self.method = job.setup.method
        self.scheduler = Scheduler(self.host.callers, self.host.keep_feasible)
        self.searches = []
        for number in batch.swarms:
            problem, swarm = divmod(number, batch.per_problem)
            own = of_problems(dataclasses.replace(job, objective=Objective(None)), problem)
            self.searches.append(ScheduledSearch(own, self.host, problem, swarm))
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
                if self.scheduling.is_asynchronous:
                    self._fill_workers()
                is_resuming = bool(self.host.log.unused_points(0))
                is_late = time.monotonic() > deadline and self._has_results
                if not is_resuming and (reached() >= stop or is_late):
                    break
                if self.scheduling.is_asynchronous:
                    self._wait(deadline)
                else:
                    self._evaluate_a_batch(deadline)
        except OutOfTimeError:
            pass
        finally:
            step = max(min(reached(), stop), reached() - 1)
            rows = tiles[0].rows
            tiles[0] = Tile(rows, step, self.start(rows), self._findings(is_cut_short=True))

    @property
    def _has_results(self) -> bool:
        return any(search.n_calls for search in self.searches)

    def _begin(self) -> None:
        if self.has_begun:
            return
        self.has_begun = True
        known = self.host.log.known_rows
        for search in self.searches:
            self._tell_unasked([search] * len(known), known)
        if self.scheduling.is_asynchronous:
            self._tell_the_log()

    def _evaluate_a_batch(self, deadline: float) -> None:
        asked = [(search, search.ask(self.method.n_particles)) for search in self.searches]
        owners = [search for search, rows in asked for _ in rows]
        rows = np.concatenate([rows for _, rows in asked])
        points = {(search.problem, row.tobytes()) for search, row in zip(owners, rows, strict=True)}
        unused = {(problem, row.tobytes()) for problem, row in self.host.log.unused_points(0)}
        # Points that were never evaluated can be those of the last batch, or spared.
        has_diverged = not unused & points if self.host.keep_feasible else not points <= unused
        if has_diverged:  # unless their lines were damaged
            n_lost = self.host.log.n_lost(len(rows) * len(self.host.callers))
            has_diverged = len(points - unused) > n_lost
        if has_diverged and not unused <= points and not self._are_infeasible(owners, rows):
            for search, own in asked:
                assert isinstance(search.proposer, SurrogateSearch)
                search.proposer.withdraw(own)
                search.n_running -= len(own)
            return self._tell_the_log()
        problems = np.array([search.problem for search in owners], int)
        self.scheduler.evaluate(owners, problems, rows, self._tell, deadline)

    def _are_infeasible(self, owners: list[ScheduledSearch], rows: np.ndarray) -> bool:
        """Whether the log has their constraints, which kept them from the objective."""
        keys = [
            Key(1, search.problem, row.tobytes()) for search, row in zip(owners, rows, strict=True)
        ]
        return self.host.keep_feasible and all(map(self.host.log.has, keys))

    def _fill_workers(self) -> None:
        """Free workers go to the searches that have had the fewest."""
        while (n_free := self.scheduling.n_workers - len(self.scheduler.running)) > 0:
            waiting = [search for search in self.searches if search.room]
            n_asked = 0
            for search in sorted(waiting, key=lambda search: search.n_calls + search.n_running):
                for row in search.ask(min(ceil_div(n_free, len(waiting)), n_free - n_asked)):
                    self.scheduler.submit(search, search.problem, row, self._tell)
                    n_asked += 1
            if not n_asked:
                return

    def _wait(self, deadline: float) -> None:
        """Waits for a call."""
        timeout = self.host.callers[0].seconds_left(deadline)
        if self.scheduler.running and not self.scheduler.wait(self._tell, timeout):
            raise OutOfTimeError

    def _tell_the_log(self) -> None:
        for problem, row in self.host.log.unused_points(0):
            own = [search for search in self.searches if search.problem == problem]
            self._tell_unasked([min(own, key=lambda search: search.n_calls)], row[None])

    def _tell_unasked(self, owners: list[ScheduledSearch], rows: np.ndarray) -> None:
        for search in owners:
            search.n_running += 1
        if owners:
            problems = np.array([search.problem for search in owners])
            self.scheduler.evaluate(owners, problems, rows, self._tell)

    def _tell(self, search: ScheduledSearch, point: Point) -> None:
        search.tell(point)
        examples = self.host.examples
        if search.best is point and examples.is_better(search.problem, search.rank):
            examples.best[search.problem] = Example(search.rank, point.row, [Answer(aux=point.aux)])

    def _findings(self, is_cut_short: bool) -> Findings:
        findings = [search.findings(is_cut_short) for search in self.searches]
        return jax.tree.map(lambda *rows: np.stack(rows), *findings)
