"""The loop over the iterations of a tile of fits. Fits that are done leave the batch.

A tile has a row for each fit. The loop gathers the rows that have work to do into blocks, which
fit the cache and have the fits on their last axis, advances each block, and puts it back.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.objective import Objective, Observations
from jaxpso._fit import search
from jaxpso._fit.local.errors import errors_at, most_gain_of
from jaxpso._fit.local.model import Model
from jaxpso._fit.setup import FitSetup
from jaxpso._fit.state import FitState, unstarted
from jaxpso._flat.score import Record, Score
from jaxpso._flat.stopping import Counters, Status, Stopping
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import power_of_two
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import at, broadcasting, select, static, struct
from jaxpso._placement.memory import MIB
from jaxpso._run.findings import Findings, Frames
from jaxpso._run.loop import Job

_CACHE_BYTES = MIB // 2  # half of what a core has to itself
_ACCELERATOR_BLOCK_BYTES = 64 * MIB
_LARGEST_CPU_BLOCK = 128
_LARGEST_SEARCHING_BLOCK = 64  # smaller, because the last few long searches leave one half empty
_LEAST_CPU_BLOCK = 16  # with fewer fits, it is faster to vectorize over the residuals of one
_LEAST_BUSY_SHARE = 0.7  # a block is gathered again once fewer of its fits are descending
_STEPS_BETWEEN_TESTS = 4  # on an accelerator, which waits for the host at each test of a `while`


@struct
class FitJob:
    """All that a fit needs besides its index. Where the problems differ, a leaf is an `Each`."""

    setup: FitSetup
    objective: Objective
    stopping: Stopping
    key_words: Array
    n_frames: int = static(default=0)  # of history
    keeps_positions: bool = static(default=False)  # in the history

    def in_columns(self) -> "FitJob":
        """With the fits on the last axis of all but the objective, which maps over them itself."""
        box = each.map_each(lambda column: column.rows[..., 0].T, self.setup.box)
        guesses, stopping, key_words = (
            jax.tree.map(_fits_last, tree)
            for tree in (self.setup.guesses, self.stopping, self.key_words)
        )
        setup = dataclasses.replace(self.setup, box=box, guesses=guesses)
        return dataclasses.replace(self, setup=setup, stopping=stopping, key_words=key_words)

    @property
    def model(self) -> Model:
        """Of a job `in_columns`."""
        return Model(self.objective, self.setup.box)


AnyJob = Job | FitJob


class Fits(NamedTuple):
    state: FitState
    counters: Counters


class FitRun(NamedTuple):
    """A tile of fits, with a row for each."""

    state: FitState
    counters: Counters
    frames: Frames | None
    found: Findings | None = None  # None until they have been advanced

    def findings(self, method: Any = None) -> Findings:
        assert self.found is not None
        return self.found._replace(
            steps=self.counters.steps, status=self.counters.status, frames=self.frames
        )


def step_bytes(job: FitJob) -> int:
    """What a step of one fit touches: two copies of its Jacobian and its residuals."""
    box = job.setup.box
    n_rows = max(job.objective.widest, 2 * box.n_dims)
    return 2 * (box.n_dims + 1) * n_rows * box.dtype.itemsize


def block_size(job: FitJob, on_cpu: bool) -> int:
    """How many fits take a step together: a power of two."""
    if not on_cpu:
        return power_of_two(_ACCELERATOR_BLOCK_BYTES // step_bytes(job))
    size = power_of_two(_CACHE_BYTES // step_bytes(job))
    if size < _LEAST_CPU_BLOCK:
        return 1
    return min(size, _LARGEST_SEARCHING_BLOCK if job.setup.searches else _LARGEST_CPU_BLOCK)


def start(job: FitJob, indices: np.ndarray) -> FitRun:
    """Fits before their first iteration, in NumPy. An index of -1 only fills up the tile."""
    setup = job.setup
    count: Any = np.int32(0)
    costs: Any = np.zeros(job.n_frames, setup.cost_dtype)
    frames = Frames(costs) if job.n_frames else None
    if job.keeps_positions:
        points: Any = np.zeros((job.n_frames, 1, setup.box.n_dims), setup.box.dtype)
        frames = Frames(costs, points[:, 0], points, points)
    run: Any = FitRun(unstarted(setup), Counters(count, count, count), frames)
    run = jax.tree.map(lambda one: np.repeat(np.asarray(one)[None], len(indices), 0), run)
    run.state.swarm_index[:] = indices.clip(0)
    run.counters.status[indices < 0] = Status.MAX_ITER
    return run


@broadcasting
def advance(job: FitJob, run: FitRun, stop: Array, block_size: int, on_cpu: bool) -> FitRun:
    """Brings every fit that goes on to iteration `stop`. `Each` leaves have a row for each."""
    # History is written after every iteration.
    n_at_once = 1 if on_cpu or job.n_frames or job.setup.searches else _STEPS_BETWEEN_TESTS

    def sweep(run: FitRun) -> FitRun:
        fits = Fits(run.state, run.counters)
        if len(run.counters.steps) > block_size:
            fits = _in_blocks(job, fits, stop, n_at_once, block_size)
        else:
            fits = to_rows(_iterations(job.in_columns(), to_columns(fits), stop, n_at_once))
        return match_sharding(with_history(job, run, fits), run)

    run = match_sharding(jax.tree.map(jnp.asarray, run._replace(found=None)), job)
    run = jax.lax.while_loop(lambda run: any_in_batch(_is_due(run, stop).any()), sweep, run)
    return run._replace(found=summary(job, run))


def _in_blocks(job: FitJob, tile: Fits, stop: Array, n_at_once: int, block_size: int) -> Fits:
    """Gives each fit that is due at least one iteration."""
    is_due = _is_due(tile, stop)
    order = _due_rows(is_due, tile.state.descent.has_ended)
    n_due = is_due.sum(dtype=jnp.int32)

    def one_block(carry: tuple[Fits, Array]) -> tuple[Fits, Array]:
        tile, first = carry
        places = first + jnp.arange(block_size, dtype=jnp.int32)
        # A block that is not full repeats its last row, and the repeats are then dropped.
        rows = at(order, jnp.clip(places, 0, jnp.maximum(n_due - 1, 0)))
        is_real = places < n_due
        own_job = each.map_each(lambda leaf: Each(at(leaf.rows, rows)), job).in_columns()
        block = to_columns(jax.tree.map(lambda leaf: at(leaf, rows), tile))
        block = to_rows(_while_busy(own_job, block, is_real, stop, n_at_once))
        targets = jnp.where(is_real, rows, len(order))
        tile = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), tile, block)
        return tile, first + block_size

    def has_more(carry: tuple[Fits, Array]) -> Array:
        _, first = carry
        return any_in_batch(first < n_due)

    tile, _ = jax.lax.while_loop(has_more, one_block, (tile, jnp.int32(0)))
    return tile


def _while_busy(job: FitJob, block: Fits, is_real: Array, stop: Array, n_at_once: int) -> Fits:
    """Iterates once, and then for as long as most of the block is descending."""

    def is_busy(carry: tuple[Fits, Array]) -> Array:
        block, is_first = carry
        is_descending = is_real & _is_due(block, stop) & ~block.state.descent.has_ended
        is_full = is_descending.sum(dtype=jnp.int32) > _LEAST_BUSY_SHARE * is_real.sum()
        return is_first | any_in_batch(is_full & (job.n_frames == 0))

    def again(carry: tuple[Fits, Array]) -> tuple[Fits, Array]:
        block, _ = carry
        return _iterations(job, block, stop, n_at_once), jnp.bool_(False)

    block, _ = jax.lax.while_loop(is_busy, again, (block, jnp.bool_(True)))
    return block


def _iterations(job: FitJob, block: Fits, stop: Array, count: int) -> Fits:
    def one(block: Fits, _: None) -> tuple[Fits, None]:
        return match_sharding(iterate(job, block, _is_due(block, stop)), block), None

    block, _ = jax.lax.scan(one, block, length=count)
    return block


def iterate(job: FitJob, fits: Fits, wanted: Array) -> Fits:
    """One iteration of the `wanted` fits of a block."""
    setup = job.setup
    model = job.model
    state = fits.state

    def from_lowest(points: Any, state: FitState, needed: Array) -> FitState:
        return jax.lax.cond(
            any_in_batch(needed.any()),
            lambda: match_sharding(search.start_at_lowest(state, model, points(), needed), state),
            lambda: state,
        )

    is_fresh = wanted & (fits.counters.steps == 0)
    if setup.guesses is not None:
        state = from_lowest(functools.partial(guesses, job, len(wanted)), state, is_fresh)
    elif setup.box.x0 is not None:
        state = search.start_at(state, setup.box.x0, is_fresh)
    if setup.searches:
        candidates = functools.partial(search.candidates, setup, state, job.key_words)
        needs_start = wanted & state.descent.has_ended
        state = from_lowest(lambda: model.points(candidates()), state, needs_start)

    def step(state: FitState, _: None) -> tuple[FitState, None]:
        return match_sharding(search.step(setup, state, model, wanted), state), None

    state, _ = jax.lax.scan(step, state, length=setup.n_steps)
    return end_iteration(job, fits, state, wanted)


def guesses(job: FitJob, n_fits: int) -> Array:
    """(K, n, B), of a job `in_columns`."""
    assert job.setup.guesses is not None
    points = job.setup.guesses.swapaxes(0, 1)
    return jnp.broadcast_to(points, (*points.shape[:2], n_fits))


def end_iteration(job: FitJob, before: Fits, state: FitState, wanted: Array) -> Fits:
    """Ends an iteration: counts it, and applies the stopping rules."""
    setup = job.setup
    state, is_done = search.conclude(setup, state, wanted)
    old, new = (_squared(setup, fit.best(setup).score) for fit in (before.state, state))
    counters = job.stopping.update(before.counters, old, new, new)
    # The budget must hold a whole iteration, so that a larger one repeats all that this one did.
    is_spent = setup.max_evals - state.n_evals < setup.step_size
    counters = counters.ended(is_done, Status.CONVERGED).ended(is_spent, Status.MAX_EVALS)
    return Fits(state, select(wanted, counters, before.counters))


def with_history(job: FitJob, before: FitRun, fits: Fits) -> FitRun:
    """The tile as `fits`, with a frame of history for each fit that has made an iteration."""
    if before.frames is None:
        return FitRun(fits.state, fits.counters, None)
    setup = job.in_columns().setup
    state = to_columns(fits.state)
    frame = Frames(_squared(setup, state.best(setup).score).cost)
    if job.keeps_positions:
        position = state.descent.point.position
        moved = position - before.state.descent.point.position.T
        velocity = jnp.where(before.counters.steps > 0, moved, 0)
        points = setup.box.snap(state.best(setup).position), setup.box.snap(position)[None]
        frame = Frames(frame.cost, *points, velocity[None])
    steps = before.counters.steps
    places = (
        jnp.arange(len(steps), dtype=jnp.int32),
        jnp.where(fits.counters.steps > steps, steps, job.n_frames),
    )
    frames = jax.tree.map(
        lambda rows, row: rows.at[places].set(row, mode="drop"), before.frames, to_rows(frame)
    )
    return FitRun(fits.state, fits.counters, frames)


@broadcasting
def summary(job: FitJob, run: FitRun) -> Findings:
    """The findings of a tile, without the fields that `FitRun.findings` adds."""
    setup = job.in_columns().setup
    state = to_columns(run.state)
    best = state.best(setup)
    errors = None
    if setup.has_errors:
        precision = float(jnp.finfo(setup.box.dtype).eps)
        most_gain = most_gain_of(setup.n_constraints is not None, job.objective)
        observations = job.objective.observations or Observations(state.n_points, False)
        errors = errors_at(best, observations, setup.box, precision, most_gain)
    found = Findings(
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
    return to_rows(found)


def to_columns(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def to_rows(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def _fits_last(leaf: Any) -> Array:
    if isinstance(leaf, Each):
        return jnp.moveaxis(leaf.rows, 0, -1)
    return jnp.asarray(leaf)[..., None]


def _is_due(fits: Fits | FitRun, stop: Array) -> Array:
    return fits.counters.running & (fits.counters.steps < stop)


def _due_rows(is_due: Array, needs_start: Array) -> Array:
    """The rows that are due, and then zeros.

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
    return score._replace(cost=score.cost.astype(setup.cost_dtype) ** 2)
