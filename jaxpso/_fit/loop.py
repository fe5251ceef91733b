"""The loop over the iterations of a tile of fits. Fits that are done leave the batch.

A tile has a row for each fit. The loop gathers the rows that have work to do into blocks, advances
each block, and puts it back. A block fits the cache, and is "in columns": it has the fits on its
last axis. A fit is "due" while it is running and has not reached the iteration `stop`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.summary import Errors, Frames, Summary
from jaxpso._evaluate.objective import Observations
from jaxpso._fit import search
from jaxpso._fit.base_engine import BaseFitEngine
from jaxpso._fit.local.errors import errors_at, most_gain_of
from jaxpso._fit.setup import FitSetup
from jaxpso._fit.state import FitState, numpy_full, unstarted
from jaxpso._flat.score import Record, Score
from jaxpso._flat.stopping import Counters, Status
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import floor_power_of_two
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import at, broadcasting, select
from jaxpso._placement.memory import MIB

T = TypeVar("T")

_CACHE_BYTES = MIB // 2  # This is half of the cache that a core has to itself.
# A larger block shares the fixed cost of a step among more fits, but idles more as they end.
_LARGEST_CPU_BLOCK = 128
# Multistart gets smaller blocks, because its last few long searches leave a block half empty.
_LARGEST_SEARCHING_BLOCK = 64
_LEAST_CPU_BLOCK = 16  # With fewer fits, it is faster to vectorize over the residuals of one.
_LEAST_BUSY_SHARE = 0.7  # A block is gathered again once fewer of its fits are descending.
# An accelerator waits for the host at each test of a `while`, so it makes this many iterations
# between two tests.
_STEPS_BETWEEN_TESTS = 4


class Fits(NamedTuple):
    """The part of a tile, or of one of its blocks, that an iteration changes."""

    state: FitState
    counters: Counters


class FitRun(NamedTuple):
    """The state of a tile that `FitEngine` hands to the runners, with a row for each fit."""

    state: FitState
    counters: Counters
    frames: Frames | None
    # This is what `summarize` makes of the other fields. It is None only within the loop.
    summary: Summary | None = None


def step_bytes(engine: BaseFitEngine) -> int:
    """Returns the bytes that a step of one fit touches: two copies of Jacobian and residuals."""
    box = engine.setup.box
    n_rows = max(engine.objective.widest, 2 * box.n_dims)
    return 2 * (box.n_dims + 1) * n_rows * box.dtype.itemsize


def _block_size(engine: BaseFitEngine) -> int:
    """Returns how many fits take a step together, which is a power of two."""
    if engine.busy_bytes is not None:
        return floor_power_of_two(engine.busy_bytes // step_bytes(engine))
    size = floor_power_of_two(_CACHE_BYTES // step_bytes(engine))
    if size < _LEAST_CPU_BLOCK:
        return 1
    return min(size, _LARGEST_SEARCHING_BLOCK if engine.setup.searches else _LARGEST_CPU_BLOCK)


def start(engine: BaseFitEngine, indices: np.ndarray) -> FitRun:
    """Returns fits before their first iteration, in NumPy. An index of -1 only fills the tile."""
    setup = engine.setup
    count = numpy_full(0, dtype=np.int32)
    costs = numpy_full(0, engine.n_frames, dtype=setup.cost_dtype)
    counts = numpy_full(0, engine.n_frames, dtype=np.int32)
    violations = None if setup.n_constraints is None else costs.astype(setup.box.dtype)
    frames = Frames(costs, n_evals=counts, violation=violations) if engine.n_frames else None
    if engine.keeps_positions:
        points = numpy_full(0, engine.n_frames, 1, setup.box.n_dims, dtype=setup.box.dtype)
        frames = Frames(costs, points[:, 0], points, points, counts, violations)
    state = unstarted(setup)
    run = FitRun(state, Counters(count, count, count), frames, _unstarted_summary(setup, state))
    run = jax.tree.map(lambda one: np.repeat(np.asarray(one)[None], len(indices), 0), run)
    run.state.swarm_index[:] = indices.clip(0)
    run.counters.status[indices < 0] = Status.MAX_ITER
    return run


def _unstarted_summary(setup: FitSetup, state: FitState) -> Summary:
    """Returns what `summarize` would for one fit that has not started, and compiles nothing."""
    point = state.descent.point
    n_dims = setup.box.n_dims
    covariance = numpy_full(0, n_dims, n_dims, dtype=setup.box.dtype)
    return Summary(
        record=Record(point.position, _squared(setup, point.score)),
        steps=None,
        status=None,
        frames=None,
        n_evals=state.n_evals,
        norm=point.norm,
        n_points=state.n_points,
        errors=Errors(point.position, covariance) if setup.has_errors else None,
        has_converged=np.False_,
    )


@broadcasting
def advance(engine: BaseFitEngine, run: FitRun, stop: ArrayLike) -> FitRun:
    """Brings every running fit to iteration `stop`.

    The `Each` leaves of `engine` must have a row for each fit.
    """
    block_size = _block_size(engine)
    on_cpu = engine.busy_bytes is None
    # A history needs a frame after every iteration, so it rules out several at once.
    n_at_once = 1 if on_cpu or engine.n_frames or engine.setup.searches else _STEPS_BETWEEN_TESTS

    def sweep(run: FitRun) -> FitRun:
        fits = Fits(run.state, run.counters)
        if len(run.counters.steps) > block_size:
            fits = _in_blocks(engine, fits, stop, n_at_once, block_size)
        else:
            fits = to_rows(_iterations(engine.in_columns(), to_columns(fits), stop, n_at_once))
        return match_sharding(with_history(engine, run, fits), run)

    run = match_sharding(jax.tree.map(jnp.asarray, run._replace(summary=None)), engine)
    run = jax.lax.while_loop(lambda run: any_in_batch(_is_due(run, stop).any()), sweep, run)
    return run._replace(summary=summarize(engine, run))


def _in_blocks(
    engine: BaseFitEngine, tile: Fits, stop: ArrayLike, n_at_once: int, block_size: int
) -> Fits:
    """Gives each fit that is due at least one iteration, one block after another."""
    is_due = _is_due(tile, stop)
    order = _due_rows(is_due, tile.state.descent.has_ended)
    n_due = is_due.sum(dtype=jnp.int32)

    def one_block(carry: tuple[Fits, Array]) -> tuple[Fits, Array]:
        tile, first = carry
        places = first + jnp.arange(block_size, dtype=jnp.int32)
        # A block that is not full repeats its last row, and the repeats are then dropped.
        rows = at(order, jnp.clip(places, 0, jnp.maximum(n_due - 1, 0)))
        is_real = places < n_due
        block_engine = each.map_each(lambda leaf: Each(at(leaf.rows, rows)), engine).in_columns()
        block = to_columns(jax.tree.map(lambda leaf: at(leaf, rows), tile))
        block = to_rows(_while_busy(block_engine, block, is_real, stop, n_at_once))
        targets = jnp.where(is_real, rows, len(order))
        tile = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), tile, block)
        return tile, first + block_size

    def has_more(carry: tuple[Fits, Array]) -> Array:
        _, first = carry
        return any_in_batch(first < n_due)

    tile, _ = jax.lax.while_loop(has_more, one_block, (tile, jnp.int32(0)))
    return tile


def _while_busy(
    engine: BaseFitEngine, block: Fits, is_real: Array, stop: ArrayLike, n_at_once: int
) -> Fits:
    """Iterates once, and then for as long as most of the block is descending.

    `is_real` is false for the repeats that only fill up the block.
    """

    def is_busy(carry: tuple[Fits, Array]) -> Array:
        block, is_first = carry
        is_descending = is_real & _is_due(block, stop) & ~block.state.descent.has_ended
        is_full = is_descending.sum(dtype=jnp.int32) > _LEAST_BUSY_SHARE * is_real.sum()
        return is_first | any_in_batch(is_full & (engine.n_frames == 0))

    def again(carry: tuple[Fits, Array]) -> tuple[Fits, Array]:
        block, _ = carry
        return _iterations(engine, block, stop, n_at_once), jnp.bool_(False)

    block, _ = jax.lax.while_loop(is_busy, again, (block, jnp.bool_(True)))
    return block


def _iterations(engine: BaseFitEngine, block: Fits, stop: ArrayLike, count: int) -> Fits:
    """Makes `count` iterations of a block. A fit stands still once it is no longer due."""

    def scanned(engine: BaseFitEngine) -> Fits:
        def one(block: Fits, _: None) -> tuple[Fits, None]:
            return match_sharding(iterate(engine, block, _is_due(block, stop)), block), None

        return jax.lax.scan(one, block, length=count)[0]

    if engine.busy_bytes is None or not engine.setup.has_derivatives:
        return scanned(engine)
    # An accelerator cannot branch within a step. So it goes without the differences that repair
    # derivatives, and starts over with them if a descent then stands where it has none.
    after = scanned(dataclasses.replace(engine, repairs=False))
    needs_repair = _is_due(block, stop) & after.state.descent.point.lacks_derivatives
    return jax.lax.cond(any_in_batch(needs_repair.any()), lambda: scanned(engine), lambda: after)


def iterate(engine: BaseFitEngine, fits: Fits, wanted: Array) -> Fits:
    """Makes one iteration of the `wanted` fits of a block.

    A fit without a running descent first starts one: at its guesses, at `x0`, or at the lowest of
    new candidates. Then every descent takes `setup.n_steps` steps.
    """
    setup = engine.setup
    model = engine.model
    state = fits.state

    def from_lowest(points: Callable[[], Array], state: FitState, needed: Array) -> FitState:
        """Starts the `needed` fits at the lowest of `points()`, or skips all that if none is."""
        return jax.lax.cond(
            any_in_batch(needed.any()),
            lambda: match_sharding(search.start_at_lowest(state, model, points(), needed), state),
            lambda: state,
        )

    is_fresh = wanted & (fits.counters.steps == 0)
    if setup.guesses is not None:
        state = from_lowest(functools.partial(guesses, engine, len(wanted)), state, is_fresh)
    elif setup.box.x0 is not None:
        state = search.start_at(state, setup.box.x0, is_fresh)
    if setup.searches:
        candidates = functools.partial(search.candidates, setup, state, engine.key_words)
        needs_start = wanted & state.descent.has_ended
        state = from_lowest(lambda: model.points(candidates()), state, needs_start)

    def step(state: FitState, _: None) -> tuple[FitState, None]:
        return match_sharding(search.step(setup, state, model, wanted), state), None

    state, _ = jax.lax.scan(step, state, length=setup.n_steps)
    return end_iteration(engine, fits, state, wanted)


def guesses(engine: BaseFitEngine, n_fits: int) -> Array:
    """Returns the user's guesses in the shape (K, n, B). The engine must be `in_columns`."""
    assert engine.setup.guesses is not None
    points = engine.setup.guesses.swapaxes(0, 1)
    return jnp.broadcast_to(points, (*points.shape[:2], n_fits))


def end_iteration(engine: BaseFitEngine, before: Fits, state: FitState, wanted: Array) -> Fits:
    """Counts the iteration that led from `before` to `state`, and applies the stopping rules."""
    setup = engine.setup
    state, is_done = search.conclude(setup, state, wanted)
    old, new = (_squared(setup, fit.best(setup).score) for fit in (before.state, state))
    counters = engine.stopping.update(before.counters, old, new)
    # The budget must hold a whole iteration, so that a larger one repeats all that this one did.
    is_spent = setup.max_evals - state.n_evals < setup.step_size
    counters = counters.ended(is_done, Status.CONVERGED).ended(is_spent, Status.MAX_EVALS)
    return Fits(state, select(wanted, counters, before.counters))


def with_history(engine: BaseFitEngine, before: FitRun, fits: Fits) -> FitRun:
    """Returns the tile that holds `fits`, with a new frame for each that has made an iteration."""
    if before.frames is None:
        return FitRun(fits.state, fits.counters, None)
    setup = engine.in_columns().setup
    state = to_columns(fits.state)
    score = _squared(setup, state.best(setup).score)
    frame = Frames(score.cost, n_evals=state.n_evals, violation=score.violation)
    if engine.keeps_positions:
        position = state.descent.point.position
        moved = position - before.state.descent.point.position.T
        velocity = jnp.where(before.counters.steps > 0, moved, 0)
        points = setup.box.snap(state.best(setup).position), setup.box.snap(position)[None]
        frame = Frames(frame.cost, *points, velocity[None], frame.n_evals, frame.violation)
    steps = before.counters.steps
    # A fit that has made no iteration gets an index out of range, so that its frame is dropped.
    places = (
        jnp.arange(len(steps), dtype=jnp.int32),
        jnp.where(fits.counters.steps > steps, steps, engine.n_frames),
    )
    frames = jax.tree.map(
        lambda rows, row: rows.at[places].set(row, mode="drop"), before.frames, to_rows(frame)
    )
    return FitRun(fits.state, fits.counters, frames)


@broadcasting
def summarize(engine: BaseFitEngine, run: FitRun) -> Summary:
    """Returns the summary of a tile, without the fields that `full_summary` adds."""
    setup = engine.in_columns().setup
    state = to_columns(run.state)
    best = state.best(setup)
    errors = None
    if setup.has_errors:
        precision = float(jnp.finfo(setup.box.dtype).eps)
        most_gain = most_gain_of(setup.n_constraints is not None, engine.objective)
        observations = engine.objective.observations or Observations(state.n_points, False)
        errors = errors_at(best, observations, setup.box, precision, most_gain)
    summary = Summary(
        record=Record(setup.box.snap(setup.box.clip(best.position)), _squared(setup, best.score)),
        steps=None,
        status=None,
        frames=None,
        n_evals=state.n_evals,
        norm=best.norm,
        n_points=state.n_points,
        errors=errors,
        has_converged=state.has_converged,
    )
    return to_rows(summary)


def full_summary(run: FitRun) -> Summary:
    """Returns `run.summary` with the steps, the status and the history. It copies no array."""
    assert run.summary is not None
    counters = run.counters
    return run.summary._replace(steps=counters.steps, status=counters.status, frames=run.frames)


def to_columns(tree: T) -> T:
    """Moves the fits from the first axis of every leaf to the last."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def to_rows(tree: T) -> T:
    """Moves the fits from the last axis of every leaf to the first."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _is_due(fits: Fits | FitRun, stop: ArrayLike) -> Array:
    return fits.counters.running & (fits.counters.steps < stop)


def _due_rows(is_due: Array, needs_start: Array) -> Array:
    """Returns the indices of the rows that are due, padded with zeros.

    Those that need a start come first, so that as few blocks as possible evaluate candidates.
    """
    size = len(is_due)
    is_first = is_due & needs_start
    firsts = jnp.cumsum(is_first, dtype=jnp.int32)
    seconds = firsts[-1] + jnp.cumsum(is_due & ~needs_start, dtype=jnp.int32)
    places = jnp.where(is_due, jnp.where(is_first, firsts, seconds) - 1, size)
    rows = jnp.arange(size, dtype=jnp.int32)
    return jnp.zeros_like(rows).at[places].set(rows, mode="drop")


def _squared(setup: FitSetup, score: Score) -> Score:
    """Turns a score whose cost is the norm of the residuals into one of their sum of squares."""
    return score._replace(cost=score.cost.astype(setup.cost_dtype) ** 2)
