"""The loop over the steps of one swarm. Its callers map it over swarms with `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._engine.summary import Frames
from jaxpso._flat.stopping import Counters, Status
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.core import noise, update
from jaxpso._swarm.core.state import Clock, SwarmState, begin

T = TypeVar("T")

# An accelerator waits for the host at each test of a `while`, but not within a `scan`.
STEPS_BETWEEN_TESTS = 16


class Run(NamedTuple):
    """One swarm with its counters and its history, which is what the loop carries."""

    state: SwarmState
    counters: Counters
    frames: Frames | None


def start(engine: BaseSwarmEngine, swarm_index: Array, is_real: Array | bool = True) -> Run:
    """Returns a swarm before its first step. One that is not real only fills up a tile."""
    setup = engine.setup
    if engine.origins is not None:
        x0 = jnp.asarray(engine.origins)[swarm_index]
        setup = dataclasses.replace(setup, box=setup.box._replace(x0=setup.box.unsnap(x0[:, None])))
    state = begin(setup, engine.key_words, swarm_index)
    frames = None
    if engine.n_frames:
        row = _frame(engine, state, state, jnp.int32(0))
        frames = jax.tree.map(lambda row: jnp.zeros((engine.n_frames, *row.shape), row.dtype), row)
    status = jnp.where(is_real, int(Status.RUNNING), int(Status.MAX_ITER)).astype(jnp.int32)
    return Run(state, Counters(jnp.int32(0), jnp.int32(0), status), frames)


def scan(engine: BaseSwarmEngine, run: Run, first: Array, length: int) -> Run:
    """Runs `length` steps from step `first`, which must not be batched."""

    def one_step(carry: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], None]:
        run, step = carry
        clock = Clock.at(step, engine.setup)
        state = update.step(
            engine.setup, run.state, clock, engine.objective, _is_counted(engine, run, step)
        )
        return (match_sharding(end_step(engine, run, state, step), run), step + 1), None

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

    Each call covers `stride` steps, and `goes_on` must not be batched. The result is the carry, and
    the first step that did not run.
    """

    def condition(both: tuple[T, Array]) -> Array:
        carry, step = both
        return step <= last if goes_on is None else (step <= last) & goes_on(carry)

    def body(both: tuple[T, Array]) -> tuple[T, Array]:
        carry, step = both
        return advance(carry, step), step + stride

    return jax.lax.while_loop(condition, body, (carry, first))


def any_running(run: Run) -> Array:
    """Returns whether any swarm of the enclosing `vmap`s has not yet ended."""
    return any_in_batch(run.counters.running.any())


def end_step(engine: BaseSwarmEngine, before: Run, state: SwarmState, step: Array) -> Run:
    """Counts the step that led to `state`, applies the stopping rules, and writes history."""
    setup = engine.setup
    old = before.state
    if setup.noisy:
        counters = noise.updated_counters(engine.stopping, before.counters, old, state)
    else:
        counters = engine.stopping.update(before.counters, old.record.score, state.record.score)
    is_counted = _is_counted(engine, before, step)
    if engine.stopping.is_on or engine.masks_steps:
        if setup.guesses is not None:  # No rule ends a swarm before it has tried every guess.
            has_tried_all = step >= setup.n_guess_steps - 1
            status = jnp.where(has_tried_all, counters.status, before.counters.status)
            counters = counters._replace(status=status)
        # The particles of an ended swarm go on moving. Only its results are held, which is much
        # cheaper than selecting over all its arrays.
        counters = select(is_counted, counters, before.counters)
        state = state._replace(
            record=select(is_counted, state.record, old.record),
            n_spared=select(is_counted, state.n_spared, old.n_spared),
            under_noise=select(is_counted, state.under_noise, old.under_noise),
        )
    frames = before.frames
    if frames is not None:
        index = jnp.where(is_counted, step, engine.n_frames) if engine.masks_steps else step
        frame = _frame(engine, old, state, step)
        frames = jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), frames, frame)
    return Run(state, counters, frames)


def _is_counted(engine: BaseSwarmEngine, run: Run, step: Array) -> Array:
    """Returns whether `step` counts: it must not lie past the end of the swarm or of the budget."""
    return run.counters.running & (step <= engine.setup.n_iter)


def _frame(engine: BaseSwarmEngine, before: SwarmState, after: SwarmState, step: Array) -> Frames:
    """Returns the row of history for the step that led from `before` to `after`."""
    record = after.record
    setup = engine.setup
    n_evals = None if after.n_spared is None else -after.n_spared
    frame = Frames(record.score.cost, n_evals=n_evals, violation=record.score.violation)
    if not engine.keeps_positions:
        return frame
    position = before.swarm.position
    velocity = before.swarm.velocity
    if setup.method.sequential:  # All but the first particle have moved within the step.
        first = (jnp.arange(setup.method.n_particles) == 0)[None]
        position, velocity = select(
            first, (position, velocity), (after.swarm.position, after.swarm.velocity)
        )
        points = setup.box.snap(position)
    else:
        points = update.candidates(setup, before, Clock.at(step, setup))
    return frame._replace(best_position=record.position, position=points.T, velocity=velocity.T)
