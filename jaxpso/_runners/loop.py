"""The one run loop: sweeps of one swarm, until its budget or a stopping rule ends it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.score import Record
from jaxpso._base.trees import anywhere, select, static, struct
from jaxpso._core import update
from jaxpso._core.setup import Setup
from jaxpso._core.update import Clock, Flight
from jaxpso._parts.stopping import Status, Stopping, Tally
from jaxpso._problem.objective import Objective

# An accelerator waits for the host at each test of a `while`, but not within a `scan`.
ACCELERATOR_STRIDE = 16


@struct
class Job:
    """A checked request: all that a swarm needs besides its index."""

    setup: Setup
    objective: Objective
    stopping: Stopping
    key_words: Array
    n_frames: int = static(default=0)  # of history
    films: bool = static(default=False)  # history has particles too


class Frames(NamedTuple):
    """History, with one row for each sweep."""

    cost: Array
    best_position: Array | None
    position: Array | None
    velocity: Array | None


class Run(NamedTuple):
    """A swarm on its way."""

    flight: Flight
    tally: Tally
    frames: Frames | None

    def outcome(self) -> "Outcome":
        return Outcome(self.flight.record, self.tally.sweeps, self.tally.status, self.frames)


class Outcome(NamedTuple):
    """What is kept of a swarm once it has ended."""

    record: Record
    sweeps: Any
    status: Any
    frames: Frames | None


@jax.jit  # so that asking for its shapes and compiling it share one trace
def start(job: Job, swarm_index: Array, end: Array | int) -> Run:
    """A swarm before its first sweep. From index `end` on, swarms only fill up a tile."""
    flight = update.begin(job.setup, job.key_words, swarm_index)
    frames = None
    if job.n_frames:
        frames = jax.tree.map(
            lambda row: jnp.zeros((job.n_frames, *row.shape), row.dtype),
            _frame(job, flight, flight),
        )
    status = jnp.where(swarm_index < end, int(Status.RUNNING), int(Status.MAX_ITER))
    return Run(flight, Tally(jnp.int32(0), jnp.int32(0), status.astype(jnp.int32)), frames)


def advance(job: Job, run: Run, first: Array, stop: Array, stride: int = 1) -> Run:
    """Runs sweeps `first` to `stop` - 1, or until no swarm of the batch is left running.

    Scans of `stride` sweeps lie between the tests. `first` and `stop` must not be batched.
    """

    def iterate(run: Run, sweep: Array) -> tuple[Run, None]:
        clock = Clock.at(sweep, job.setup)
        flight = update.sweep(job.setup, run.flight, clock, job.objective, run.tally.running)
        return settle(job, run, flight, sweep), None

    def scans(length: int, carry: tuple[Array, Run]) -> tuple[Array, Run]:
        def goes_on(carry: tuple[Array, Run]) -> Array:
            fits = carry[0] <= stop - length
            return fits & anywhere(carry[1].tally.running) if job.stopping.is_on else fits

        def scan(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            sweeps = carry[0] + jnp.arange(length, dtype=jnp.int32)
            return carry[0] + length, jax.lax.scan(iterate, carry[1], sweeps)[0]

        return jax.lax.while_loop(goes_on, scan, carry)

    carry = (first, run)
    for length in sorted({stride, 1}, reverse=True):
        carry = scans(length, carry)
    return carry[1]


def settle(job: Job, before: Run, flight: Flight, sweep: Array) -> Run:
    """Ends a sweep: counts it, applies the stopping rules, and writes history."""
    record = before.flight.record
    tally = job.stopping.update(before.tally, record.score, flight.record.score)
    if job.stopping.is_on:
        # A finished swarm's particles drift on beside the others, but nothing of them is kept:
        # that is much cheaper than selecting over all their arrays.
        record, tally = select(before.tally.running, (flight.record, tally), (record, before.tally))
        flight = flight._replace(record=record)
    frames = before.frames
    if frames is not None:
        frames = jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, sweep, 0),
            frames,
            _frame(job, before.flight, flight),
        )
    return Run(flight, tally, frames)


def _frame(job: Job, before: Flight, after: Flight) -> Frames:
    record = after.record
    if not job.films:
        return Frames(record.score.cost, None, None, None)
    evaluated = before.swarm.position, before.swarm.velocity
    if job.setup.method._one_at_a_time:  # all but the first particle moved within the sweep
        first = (jnp.arange(job.setup.method.n_particles) == 0)[None]
        evaluated = select(first, evaluated, (after.swarm.position, after.swarm.velocity))
    position, velocity = evaluated
    return Frames(record.score.cost, record.position, job.setup.box.snap(position).T, velocity.T)
