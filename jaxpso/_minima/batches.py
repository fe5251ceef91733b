"""Evaluates points and advances searches, as batches of swarms that the driver runs."""

import math
import time
from typing import Any

import jax
import numpy as np

from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Share
from jaxpso._flat.stopping import Status, Stopping, cut_short_status
from jaxpso._inputs.each import Each
from jaxpso._jax.integers import ceil_div, floor_power_of_two
from jaxpso._minima.methods import LocalSearch, LocalSearchState, Probe
from jaxpso._minima.points import EvaluatedPoints, UnitCube
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import DirectOptions, Options
from jaxpso._run.driver import Driver
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.default.auto import smallest_useful_swarm
from jaxpso._swarm.methods.method import Method

# A batch is small enough that the budget lasts for this many rounds. Larger batches run faster, but
# their searches profit less from each other's minima.
_N_ROUNDS = 60
_LEAST_SEARCHES = 2
_LEAST_PARTICLES = 6
# In a round, a search takes this many steps and one more for each free coordinate. Longer rounds
# have less overhead, but spend more on searches that are about to be dropped.
_BASE_STEPS = 8
# A tile of single points holds this many for each search of a batch.
_PROBES_FOR_A_SEARCH = 64


class CutShortError(Exception):
    """Ends a call of `minima` early, which then returns the minima so far with this `status`."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Batches:
    """Does all the evaluations of one call of `minima`, and counts them against its budget.

    All batches of a method have tiles of one size, and so share one compiled program. A batch that
    the budget or the time does not allow raises `CutShortError`.
    """

    def __init__(self, flat: FlatProblem, options: Options) -> None:
        assert options.direct is not None and options.budget.max_evals is not None
        self.functions = flat.functions
        # An x0 would replace the first particle of each swarm.
        self.box = flat.box._replace(x0=None)
        self.direct = options.direct
        self.rng = np.random.default_rng(np.asarray(options.key_words))
        self.max_evals = options.budget.max_evals
        self.n_evals = 0
        self.lowest_cost = math.inf  # Only feasible points count.

        periods = np.asarray(self.box.periods[:, 0])
        self.cube = UnitCube(is_periodic=periods > 0)
        lower = np.where(periods > 0, self.box.limits[0][:, 0], self.box.lower[:, 0])
        self.lower = lower.astype(float)
        upper = np.where(periods > 0, self.box.limits[1][:, 0], self.box.upper[:, 0])
        self.width = upper - self.lower
        n_free = max(int(np.count_nonzero(self.width)), 1)
        # The particles come in mirrored pairs, so their number is even.
        self.n_particles = 2 * ceil_div(max(smallest_useful_swarm(n_free), _LEAST_PARTICLES), 2)
        self.n_steps = _BASE_STEPS + n_free
        self.evals_per_search_round = self.n_particles * self.n_steps
        self.n_searches = max(
            floor_power_of_two(self.max_evals // (_N_ROUNDS * self.evals_per_search_round)),
            ceil_div(flat.problem.n_workers, self.n_particles),
            _LEAST_SEARCHES,
        )

    @property
    def n_left(self) -> int:
        return self.max_evals - self.n_evals

    def position(self, unit: np.ndarray) -> np.ndarray:
        """Maps rows of the unit cube to positions in the box."""
        return (self.lower + unit * self.width).astype(self.box.dtype)

    def evaluate(self, unit: np.ndarray) -> EvaluatedPoints:
        """Evaluates the objective and the constraints at these rows of the unit cube."""
        if not len(unit):
            return EvaluatedPoints(self.position(unit), unit, np.zeros(0), np.zeros(0))
        probe = Probe(Each(self.position(unit)))
        return self._points(self._run(probe, len(unit), 1, _PROBES_FOR_A_SEARCH * self.n_searches))

    def advance(self, states: LocalSearchState) -> tuple[EvaluatedPoints, LocalSearchState]:
        """Runs these searches for a round. Returns the best point of each in it, and its state."""
        method = LocalSearch(jax.tree.map(Each, states), self.n_particles)
        summary = self._run(method, len(states.spread), self.n_steps, self.n_searches)
        return self._points(summary), summary.archive

    def _run(self, method: Method, count: int, n_steps: int, batch_size: int) -> Summary:
        """Runs `count` swarms of `method` for `n_steps`, in tiles of `batch_size` swarms."""
        if count * n_steps * method.n_particles > self.n_left:
            raise CutShortError(Status.MAX_EVALS)
        if self.n_evals and time.monotonic() > self.direct.deadline:
            raise CutShortError(Status.MAX_TIME)
        keys = Each(self.rng.integers(2**32, size=(count, 2), dtype=np.uint32))
        share = Share(range(count), per_problem=1, batch_size=batch_size)
        direct = DirectOptions(
            self.direct.placement.alone(batch_size), deadline=self.direct.deadline
        )

        def counted(summary: Summary) -> Summary:
            spared = 0 if summary.n_spared is None else int(summary.n_spared.sum())
            self.n_evals += int(summary.steps.sum()) * method.n_particles - spared
            return summary

        # The batch is run once more if plain Python turns out to return constraints.
        while True:
            engine = self._engine(method, n_steps, keys)
            driver = Driver(engine, self.functions.host, share, direct, report=counted)
            summary = driver.run()
            if not driver.runner.needs_new_plan:
                break
        if reason := cut_short_status(counted(summary).status):
            raise CutShortError(Status(reason))
        return summary

    def _engine(self, method: Method, n_steps: int, keys: Any) -> SwarmEngine:
        functions = self.functions
        if functions.count("equalities") is not None:
            raise ValueError(
                "minima takes no equalities: the line between two points leaves them, so it cannot "
                "show a hill. Solve them for some coordinates, or add their squares to the cost."
            )
        setup = Setup(
            method,
            self.box,
            n_iter=np.int32(n_steps - 1),
            cost_dtype=functions.cost_dtype,
            n_constraints=functions.n_constraints,
            may_spare=functions.host is not None or functions.keep_feasible,
        )
        objective = functions.objective()
        return SwarmEngine(setup, objective, Stopping(), keys, n_frames=0, keeps_positions=False)

    def _points(self, summary: Summary) -> EvaluatedPoints:
        """Returns the best point of each swarm, and keeps `lowest_cost` up to date."""
        x, score = jax.device_get(summary.record)
        position = x.astype(float)
        if self.box.logarithmic is not None:
            np.log(position, out=position, where=np.transpose(self.box.logarithmic))
        unit = (position - self.lower) / np.where(self.width > 0, self.width, math.inf)
        cost = score.cost.astype(float)
        violation = np.zeros(len(x)) if score.violation is None else score.violation.astype(float)
        points = EvaluatedPoints(
            x, unit.clip(0, 1), cost, np.where(cost < np.inf, violation, np.inf)
        )
        self.lowest_cost = cost[points.is_feasible].min(initial=self.lowest_cost)
        return points
