"""The loop over the steps of one swarm. Its callers map it over swarms with `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._flat.stopping import Counters, Status, Stopping
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select, static, struct
from jaxpso._run.findings import Findings, Frames
from jaxpso._swarm.core import update
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import Clock, SwarmState, begin
from jaxpso._swarm.methods.method import Method

T = TypeVar("T")

# An accelerator waits for the host at each test of a `while`, but not within a `scan`.
STEPS_BETWEEN_TESTS = 16


class Scheduling(NamedTuple):
    """The settings of a search that goes through the scheduler, and counts evaluations."""

    max_evals: int
    out_of_budget: Status
    n_workers: int
    is_asynchronous: bool
    has_constraints: bool


@struct
class Job:
    """All that a swarm needs besides its index. It is the argument of the compiled programs.

    Where the problems of a call differ, a leaf is an `Each`.
    """

    setup: Setup
    objective: Objective
    stopping: Stopping
    key_words: Array
    origins: Array | None = None  # an x0 for each swarm, as rows
    n_frames: int = static(default=0)  # rows of history
    keeps_positions: bool = static(default=False)  # whether the history has the particles
    scheduling: Scheduling | None = static(default=None)
    # Whether the loop may run steps that must not count: past the budget, or of a paused swarm.
    masks_steps: bool = static(default=False)


class Run(NamedTuple):
    """The carry of the loop."""

    state: SwarmState
    counters: Counters
    frames: Frames | None

    def findings(self, method: Method) -> Findings:
        return Findings(
            record=self.state.record,
            steps=self.counters.steps,
            status=self.counters.status,
            frames=self.frames,
            n_spared=self.state.n_spared,
            finalists=self.state.finalists,
            archive=method.front(self.state.swarm.memory),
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

    def one_step(carry: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], None]:
        run, step = carry
        clock = Clock.at(step, job.setup)
        state = update.step(job.setup, run.state, clock, job.objective, _counts(job, run, step))
        return (match_sharding(end_step(job, run, state, step), run), step + 1), None

    (run, _), _ = jax.lax.scan(one_step, (run, first), length=length)
    return run


def repeat(
    advance: Callable[[T, Array], T],
    carry: T,
    *,
    first: Array,
    last: Array,
    stride: int,
    goes_on: Callable[[T], Array] | None,
) -> tuple[T, Array]:
    """Calls `advance(carry, step)` for the steps from `first` to `last`, while `goes_on(carry)`.

    `goes_on` must not be batched. It returns the carry and the first step that did not run.
    """

    def condition(both: tuple[T, Array]) -> Array:
        carry, step = both
        return step <= last if goes_on is None else (step <= last) & goes_on(carry)

    def body(both: tuple[T, Array]) -> tuple[T, Array]:
        carry, step = both
        return advance(carry, step), step + stride

    return jax.lax.while_loop(condition, body, (carry, first))


def any_running(run: Run) -> Array:
    return any_in_batch(run.counters.running.any())


def end_step(job: Job, before: Run, state: SwarmState, step: Array) -> Run:
    """Counts a step, applies the stopping rules, and writes history."""
    setup = job.setup
    old = before.state
    level = state.record.score
    if setup.noisy and job.stopping.target is not None:  # the record is only the lowest draw
        level = level._replace(cost=jnp.median(state.swarm.score.cost))
    counters = job.stopping.update(before.counters, old.record.score, state.record.score, level)
    counts = _counts(job, before, step)
    if job.stopping.is_on or job.masks_steps:
        if setup.guesses is not None:  # no rule ends a swarm before it has tried every guess
            has_tried_all = step >= setup.n_guess_steps - 1
            status = jnp.where(has_tried_all, counters.status, before.counters.status)
            counters = counters._replace(status=status)
        # The particles of an ended swarm go on moving. Only its results are held, which is much
        # cheaper than selecting over all its arrays.
        counters = select(counts, counters, before.counters)
        state = state._replace(
            record=select(counts, state.record, old.record),
            n_spared=select(counts, state.n_spared, old.n_spared),
            finalists=select(counts, state.finalists, old.finalists),
        )
    frames = before.frames
    if frames is not None:
        index = jnp.where(counts, step, job.n_frames) if job.masks_steps else step
        frame = _frame(job, old, state, step)
        frames = jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), frames, frame)
    return Run(state, counters, frames)


def _counts(job: Job, run: Run, step: Array) -> Array:
    """False for a step past the end of the swarm or of the budget."""
    return run.counters.running & (step <= job.setup.n_iter)


def _frame(job: Job, before: SwarmState, after: SwarmState, step: Array) -> Frames:
    record = after.record
    setup = job.setup
    if not job.keeps_positions:
        return Frames(record.score.cost)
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
