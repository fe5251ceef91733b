"""The back end for plain Python functions: the update is compiled, and Python runs the loop.

Calling the functions from here, not through a callback, lets their exceptions pass as they are.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._base import memo
from jaxpso._base.trees import array_module, ceil_div
from jaxpso._core import update
from jaxpso._core.update import Clock, SwarmState
from jaxpso._objective.host.on_host import OutOfTimeError
from jaxpso._placement import memory
from jaxpso._placement.tiling import Tiling
from jaxpso._run import loop
from jaxpso._run.loop import Frames, Job, Run
from jaxpso._run.programs import SMALL_CPU_OPTIONS, Signature, compile_with, footprint_of
from jaxpso._run.tiles import Tile


class _Between(NamedTuple):
    """A tile between two evaluations. What Python reads each time comes first."""

    points: Array  # (swarms, candidates, dimensions + 1): the last is the traced violation
    status: Array
    clock: Clock
    run: Run  # as the last whole step left it, without its history
    state: SwarmState | None  # since then, if a step has several turns


class PythonLoop:
    def __init__(self, job: Job, n_swarms: int, wave_bytes: int, cut: Tiling | None) -> None:
        assert job.objective.hosted is not None
        self.hosted = job.objective.hosted
        # Without the functions in it, the compiled update serves every problem of this shape.
        objective = dataclasses.replace(job.objective, hosted=None)
        self.job = jax.device_put(dataclasses.replace(job, objective=objective))
        self.signature, self.leaves = Signature.of(self.job)
        self.footprint = footprint_of(self.signature)
        n_waves = ceil_div(n_swarms, max(1, wave_bytes // self.footprint.state))
        self.tiling = cut or Tiling(ceil_div(n_swarms, n_waves), 1)
        needed = self.footprint.held(self.tiling.tile) + self.footprint.results(n_swarms)
        memory.require(needed, "for its swarms")

    def start(self, swarms: range) -> Run:
        indices = swarms.start + np.arange(self.tiling.tile, dtype=np.int32)
        return _start(self.job, indices, np.int32(swarms.stop))

    def place(self, run: Run) -> Run:
        return jax.device_put(run)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        swarms, step, run, _ = tiles[0]
        run, objective = run or self.start(swarms), self.job.objective
        first = objective.run(_before_step, self.job, run._replace(frames=None), np.int32(step))
        now = whole = begun = _pack(first), run.frames
        tables = np.empty((*first.points.shape[:2], self.hosted.columns.width))
        arguments = Signature.of((self.leaves, *now, tables))[0]
        take_turn = _turn_taker(self.signature, Signature.of(first)[0], arguments)
        if objective.terms:
            take_turn = functools.partial(objective.run, take_turn)
        shape, n_turns = first.points.shape, self.job.setup.method.n_turns

        def as_run(packed: list[Array], frames: Frames | None) -> tuple[int, Run]:
            between = _unpack(jax.device_get(packed), first)
            return int(between.clock.step), between.run._replace(frames=frames)

        cut_short, self.hosted.deadline = None, deadline
        running = np.asarray(first.status) == 0
        try:
            for turn in range(step * n_turns, stop * n_turns):
                rows = np.asarray(now[0][0])
                if self.job.stopping.is_on:
                    running = np.asarray(now[0][1])[: shape[0]] == 0
                    if not running.any():
                        break
                rows = (rows if shape[0] == 1 else rows[running]).reshape(-1, shape[2])
                try:
                    table = self.hosted(rows[:, :-1], rows[:, -1])
                except BaseException:
                    # The result gets what the step had found, but a checkpoint holds whole steps.
                    table = self.hosted.table
                    if turn % n_turns or table[:, -1].any():
                        for _ in range(turn % n_turns, n_turns):
                            now = take_turn(self.leaves, *now, _spread(table, running))
                            table = self.hosted.blank(len(rows))
                        cut_short = as_run(*now)[1].outcome()
                    raise
                now = take_turn(self.leaves, *now, _spread(table, running))
                if (turn + 1) % n_turns == 0:
                    whole = now
                    if time.monotonic() > deadline:
                        break
        except OutOfTimeError:
            pass
        finally:
            self.hosted.deadline = np.inf
            step, run = (step, run) if whole is begun else as_run(*whole)
            tiles[0] = Tile(swarms, step, run, cut_short)


def _spread(table: np.ndarray, running: np.ndarray) -> np.ndarray:
    """The rows of the running swarms, as (swarms, candidates, columns)."""
    rows = table.reshape(np.count_nonzero(running), -1, table.shape[1])
    if len(rows) == len(running):
        return rows
    tables = np.full((len(running), *rows.shape[1:]), np.nan)
    tables[running] = rows
    return tables


@jax.jit
def _pack(between: _Between) -> list[Array]:
    """A call into XLA costs by the array, so all but the large ones share one float64 vector.

    That holds them exactly. Large ones would fuse with the packing, and then not be vectorized.
    """
    leaves = jax.tree.leaves(between)
    small = [jnp.asarray(leaf, np.float64).ravel() for leaf in leaves[1:] if not _is_large(leaf)]
    return [leaves[0], jnp.concatenate(small), *filter(_is_large, leaves[1:])]


def _unpack(packed: list[Any], like: _Between) -> _Between:
    (points, flat, *large), (leaves, structure) = packed, jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves[1:] if not _is_large(leaf)])
    pieces = array_module(flat).split(flat, ends[:-1])
    rest = [
        large.pop(0) if _is_large(leaf) else pieces.pop(0).reshape(leaf.shape).astype(leaf.dtype)
        for leaf in leaves[1:]
    ]
    return structure.unflatten([points, *rest])


def _is_large(leaf: Any) -> bool:
    return leaf.ndim > 2


def _between(job: Job, run: Run, state: SwarmState, clock: Clock) -> _Between:
    def rows(state: SwarmState) -> Array:
        points = update.candidates(job.setup, state, clock)
        keys = update.keys_for(job.objective, state, clock, points)
        return jnp.vstack([points, job.objective.traced_violation(points, keys)[None]]).T

    within = None if clock.turn is None else state
    return _Between(
        jax.vmap(rows)(state), run.counters.status, clock, run._replace(frames=None), within
    )


@memo.jit
def _start(job: Job, indices: Array, end: Array) -> Run:
    return jax.vmap(lambda index: loop.start(job, index, end))(indices)


@memo.jit
def _before_step(job: Job, run: Run, step: Array) -> _Between:
    return _between(job, run, run.state, Clock.at(step, job.setup))


@functools.lru_cache(memo.MOST_REMEMBERED)
def _turn_taker(of_job: Signature, of_state: Signature, arguments: Signature) -> Callable[..., Any]:
    def take_turn(leaves: list[Any], packed: Any, frames: Frames | None, tables: Array) -> Any:
        job = of_job.structure.unflatten(leaves)
        *_, clock, run, state = _unpack(packed, of_state.structure.unflatten(of_state.stand_ins()))
        run, coming = run._replace(frames=frames), clock.next(job.setup)

        def one_swarm(state: SwarmState, table: Array) -> SwarmState:
            objective = dataclasses.replace(job.objective, host_inputs=table.T)
            return update.take_turn(job.setup, state, clock, objective)

        def settled() -> Run:
            return jax.vmap(lambda old, new: loop.settle(job, old, new, clock.step))(run, moved)

        moved = jax.vmap(one_swarm)(state or run.state, tables)
        after = (
            settled()
            if coming.turn is None
            else jax.lax.cond(coming.turn == 0, settled, lambda: run)
        )
        return _pack(_between(job, after, moved, coming)), after.frames

    lowered = jax.jit(take_turn).lower(*arguments.structure.unflatten(arguments.stand_ins()))
    return compile_with(lowered, SMALL_CPU_OPTIONS if jax.default_backend() == "cpu" else {})
