"""The one loop: a scan over the steps of one swarm. Rounds and direct calls wrap it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core import update
from jaxpso._core.setup import Setup
from jaxpso._core.state import Clock, SwarmState, begin
from jaxpso._core.stopping import Counters, Status, Stopping
from jaxpso._fit.errors import Errors
from jaxpso._flat.score import Record
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select, static, struct
from jaxpso._methods.method import Method
from jaxpso._objective.objective import Objective

# An accelerator waits for the host at each test of a `while`, but not within a `scan`.
STEPS_BETWEEN_TESTS = 16


class Schedule(NamedTuple):
    """For searches that go through the scheduler, and count evaluations rather than iterations."""

    max_evals: int
    out_of_budget: Status
    n_workers: int
    is_asynchronous: bool
    has_constraints: bool


@struct
class Job:
    """A checked request: all that a swarm needs besides its index.

    Where the problems of a call differ, a leaf is an `Each`.
    """

    setup: Setup
    objective: Objective
    stopping: Stopping
    key_words: Array
    origins: Array | None = None  # an x0 for each swarm, as rows
    n_frames: int = static(default=0)  # of history
    keeps_positions: bool = static(default=False)  # in the history
    schedule: Schedule | None = static(default=None)

    def only(self, program: int | None) -> "Job":
        """For swarms that all make one kind of move; None is for any."""
        if program is None:
            return self
        method = self.setup.method.restricted_to(program)
        return dataclasses.replace(self, setup=dataclasses.replace(self.setup, method=method))


class Frames(NamedTuple):
    """History, with one row for each step."""

    cost: Array
    best_position: Array | None
    position: Array | None
    velocity: Array | None


class Findings(NamedTuple):
    """What is kept of a swarm or a fit once it has ended."""

    record: Record
    steps: Any
    status: Any
    frames: Frames | None
    n_spared: Any
    finalists: Any = None
    archive: Any = None
    # Of a fit by descents.
    norm: Any = None  # of the residuals: it is in range even where the cost, its square, is not
    n_points: Any = None
    errors: Errors | None = None


class Run(NamedTuple):
    """A swarm on its way."""

    state: SwarmState
    counters: Counters
    frames: Frames | None

    def findings(self, method: Method) -> Findings:
        state = self.state
        (steps, _, status) = self.counters
        archive = method.front(state.swarm.memory)
        return Findings(
            state.record, steps, status, self.frames, state.n_spared, state.finalists, archive
        )


def start(job: Job, swarm_index: Array, is_real: Array | bool = True) -> Run:
    """A swarm before its first step. One that is not real only fills up a tile."""
    setup = job.setup
    if job.origins is not None:
        x0 = jnp.asarray(job.origins)[swarm_index]
        setup = dataclasses.replace(setup, box=setup.box._replace(x0=setup.box.unsnap(x0[:, None])))
    state = begin(setup, job.key_words, swarm_index)
    frames = None
    if job.n_frames:
        row = _frame(job, state, state, jnp.int32(0))
        frames = jax.tree.map(lambda row: jnp.zeros((job.n_frames, *row.shape), row.dtype), row)
    status = jnp.where(is_real, int(Status.RUNNING), int(Status.MAX_ITER)).astype(jnp.int32)
    return Run(state, Counters(jnp.int32(0), jnp.int32(0), status), frames)


def scan(job: Job, run: Run, first: Array, length: int) -> Run:
    """Runs `length` steps from step `first`, which must not be batched."""

    def step(carry: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], None]:
        run, index = carry
        clock = Clock.at(index, job.setup)
        state = update.step(job.setup, run.state, clock, job.objective, _counts(job, run, index))
        return (match_sharding(settle(job, run, state, index), run), index + 1), None

    return jax.lax.scan(step, (run, first), length=length)[0][0]


def repeat(
    advance: Callable[[Any, Array], Any],
    carry: Any,
    steps: tuple[Array, Array, int],
    goes_on: Callable[[Any], Array] | None,
) -> tuple[Any, Array]:
    """Calls `advance(carry, step)` from the first of `steps` to the last, in strides of the third,
    for as long as any swarm of the batch `goes_on`. Returns the step that it came to, too."""
    first, last, stride = steps

    def is_due(both: tuple[Any, Array]) -> Array:
        return (
            both[1] <= last
            if goes_on is None
            else (both[1] <= last) & any_in_batch(goes_on(both[0]))
        )

    return jax.lax.while_loop(
        is_due, lambda both: (advance(*both), both[1] + stride), (carry, first)
    )


def settle(job: Job, before: Run, state: SwarmState, step: Array) -> Run:
    """Ends a step: counts it, applies the stopping rules, and writes history."""
    old = before.state
    level = state.record.score
    setup = job.setup
    if setup.noisy and job.stopping.target is not None:  # the record is only the luckiest draw
        level = level._replace(cost=jnp.median(state.swarm.score.cost))
    counters = job.stopping.update(before.counters, old.record.score, state.record.score, level)
    if job.stopping.is_on:
        if setup.guesses is not None:
            has_all = step >= setup.n_guess_steps - 1
            counters = counters._replace(
                status=jnp.where(has_all, counters.status, before.counters.status)
            )
        # A finished swarm's particles drift on beside the others, but nothing of them is kept:
        # that is much cheaper than selecting over all their arrays.
        record, n_spared, finalists, counters = select(
            _counts(job, before, step),
            (state.record, state.n_spared, state.finalists, counters),
            (old.record, old.n_spared, old.finalists, before.counters),
        )
        state = state._replace(record=record, n_spared=n_spared, finalists=finalists)
    frames = before.frames
    if frames is not None:
        row = _frame(job, old, state, step)
        frames = jax.tree.map(lambda rows, row: rows.at[step].set(row, mode="drop"), frames, row)
    return Run(state, counters, frames)


def _counts(job: Job, run: Run, step: Array) -> Array:
    """A scan may go on past the end of a swarm, or of the budget."""
    return run.counters.running & (step <= job.setup.n_iter)


def _frame(job: Job, before: SwarmState, after: SwarmState, step: Array) -> Frames:
    record = after.record
    setup = job.setup
    if not job.keeps_positions:
        return Frames(record.score.cost, None, None, None)
    position = before.swarm.position
    velocity = before.swarm.velocity
    if setup.method.sequential:  # all but the first particle moved within the step
        first = (jnp.arange(setup.method.n_particles) == 0)[None]
        position, velocity = select(
            first, (position, velocity), (after.swarm.position, after.swarm.velocity)
        )
        points = setup.box.snap(position)
    else:
        points = update.candidates(setup, before, Clock.at(step, setup))
    return Frames(record.score.cost, record.position, points.T, velocity.T)
