"""A swarm whose particles each move as soon as their own cost is known (Koh et al., 2006).

It is the usual update with `update="sequential"`, except that the particle that has been told is
the one to move next. Each particle counts its own iterations.
"""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.plan import Plan
from jaxpso._engine.pointwise import PointwiseEngine, obstacle_to_pointwise, plan_pointwise
from jaxpso._evaluate.host.host import Host
from jaxpso._flat.evaluation import Evaluation, Point, spared_cost
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import struct
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._swarm.core import update
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import Clock, SwarmState, begin, constrained
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.methods.method import replace
from jaxpso._swarm.methods.published.pso import PSO
from jaxpso._swarm.sizing import ready_method, task_for


@struct
class AsynchronousEngine(PointwiseEngine):
    """The engine of `asynchronous=True` with a PSO. Each search is an `AsynchronousSwarm`."""

    def proposer(self, host: Host, index: int) -> "AsynchronousSwarm":
        given = self.setup
        setup = Setup(given.method, given.box, given.n_iter, given.cost_dtype, given.guesses)
        return AsynchronousSwarm(setup, self.key_words, index)

    def stored_settings(self) -> dict[str, Any]:
        return {"asynchronous": True}


def plan_asynchronous(flat: FlatProblem, options: Options) -> Plan | None:
    """Returns the plan of an asynchronous PSO, or None if the problem is not asynchronous."""
    problem = flat.problem
    if not problem.is_asynchronous:
        return None
    if obstacle := obstacle_to_pointwise(problem, options):
        raise ValueError(f"asynchronous=True cannot be used with {obstacle}.")
    if flat.functions.noisy:
        raise ValueError(
            "With a noisy function, asynchronous=True needs Surrogate: the races of a swarm wait "
            "for whole iterations. Pass method=jaxpso.Surrogate(), or leave the option out."
        )
    method = options.method
    if method is None or isinstance(method, Auto):
        n_workers = ceil_div(problem.n_workers, max(options.n_searches, 1))
        method = PSO(max(n_workers, PSO().n_particles))
    if not isinstance(method, PSO):
        raise ValueError(
            f"{type(method).__name__} moves all its particles together, so it cannot be used with "
            "asynchronous=True. Use the default, Surrogate or PSO."
        )
    if options.polish:
        raise ValueError(
            "polish waits for whole iterations, so it cannot follow an asynchronous PSO."
        )
    task = task_for(flat.layout, flat.box, options.budget)
    method = ready_method(replace(method, update="sequential"), task, flat.layout, flat.box)
    return plan_pointwise(AsynchronousEngine, flat, options, method, method.n_particles)


class _ParticleClock(Clock):
    """The clock of one particle, whose next turn is its own next step and not its neighbour's."""

    def next(self, setup: Setup) -> Clock:
        return Clock(self.step + 1, self.turn)


class AsynchronousSwarm:
    """Implements `Proposer` with one swarm.

    Attributes:
        steps: How often each particle has been evaluated.
        idle: The particles that are not being evaluated, with the next to be asked first.
        pending: The particles that wait for each point, by the bytes of that point.
    """

    def __init__(self, setup: Setup, key_words: Array, swarm_index: int) -> None:
        self.setup = setup
        self.state = _begin(setup, key_words, np.int32(swarm_index))
        n_particles = setup.method.n_particles
        self.steps = np.zeros(n_particles, np.int32)
        self.idle = collections.deque(range(n_particles))
        self.pending: dict[bytes, list[int]] = collections.defaultdict(list)

    def ask(self, count: int) -> np.ndarray:
        """Returns `count` rows, or fewer if all other particles are being evaluated."""
        rows = []
        for _ in range(min(count, len(self.idle))):
            particle = np.int32(self.idle.popleft())
            rows.append(np.asarray(_ask(self.setup, self.state, self.steps[particle], particle)))
            self.pending[rows[-1].tobytes()].append(int(particle))
        return np.reshape(rows, (-1, self.setup.box.n_dims))

    def moved(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Asks for `others` in the place of `rows`."""
        for row, other in zip(rows, others, strict=True):
            self.pending[other.tobytes()].append(self.pending[row.tobytes()].pop())
        return others

    def tell(self, point: Point) -> None:
        """Takes in an evaluated point, and moves the particle that it belongs to.

        A point that the swarm did not ask for becomes the position of the next idle particle.
        """
        owners = self.pending.pop(point.row.tobytes(), [])
        particle = owners.pop() if owners else self.idle.popleft()
        if owners:
            self.pending[point.row.tobytes()] = owners
        self.idle.append(particle)
        inputs = self.steps[particle], np.int32(particle), point.row, self._evaluation(point)
        self.state = _tell(self.setup, self.state, *inputs)
        self.steps[particle] += 1

    def has_seen_all(self, n_calls: int) -> bool:
        """Returns False: a swarm may repeat points, so no number of calls shows that."""
        return False

    def _evaluation(self, point: Point) -> Evaluation:
        """Returns the values of `point` as an evaluation of one column.

        The first point with finite constraints shows how many there are, and the swarm is made
        ready for them then.
        """
        xp: Any = np
        cost = spared_cost(float) if point.is_spared else point.cost
        limits = np.concatenate([point.inequalities, point.equalities])
        if self.setup.n_constraints is None and len(limits) and np.isfinite([cost, *limits]).all():
            self.n_inequalities = len(point.inequalities)
            has_equalities = len(point.equalities) > 0
            self.setup = dataclasses.replace(
                self.setup, n_constraints=len(limits), relaxed=has_equalities
            )
            self.state = constrained(self.setup, self.state)
        if self.setup.n_constraints is None:  # A constraint that has failed fails the point.
            return Evaluation(xp.array([np.nan if len(limits) else cost]))
        if len(limits) != self.setup.n_constraints:  # A failed call may return anything.
            cost = np.nan
            limits = np.full(self.setup.n_constraints, np.nan)
        parts = xp.split(limits[:, None], [self.n_inequalities])
        kinds = (part if len(part) else None for part in parts)
        return Evaluation(xp.array([cost]), *kinds)._replace(tolerance=point.tolerance)


_begin = jax.jit(begin)


@jax.jit
def _ask(setup: Setup, state: SwarmState, step: Array, particle: Array) -> Array:
    return update.candidates(setup, state, Clock(step, particle))[:, 0]


@jax.jit
def _tell(
    setup: Setup, state: SwarmState, step: Array, particle: Array, row: Array, told: Evaluation
) -> SwarmState:
    """Puts `particle` at `row` if that is not its candidate, and absorbs what was `told`."""
    clock = _ParticleClock(step, particle)
    swarm = state.swarm
    is_as_asked = (update.candidates(setup, state, clock)[:, 0] == row).all()
    asked = swarm.position[:, particle]
    position = jnp.where(is_as_asked, asked, setup.box.unsnap(row[:, None])[:, 0])
    swarm = swarm._replace(position=swarm.position.at[:, particle].set(position))
    state = state._replace(swarm=swarm)
    # A point from outside must not be replaced by a guess, so skip the steps of those.
    clock = clock._replace(
        step=jnp.where(is_as_asked, step, jnp.maximum(step, setup.n_guess_steps))
    )
    return update.absorb(setup, state, clock, update.candidates(setup, state, clock), told)
