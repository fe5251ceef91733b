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

from jaxpso._core import update
from jaxpso._core.state import Clock, SwarmState
from jaxpso._core.stopping import Status
from jaxpso._inputs.each import Each
from jaxpso._jax import memo
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import array_module
from jaxpso._objective.host.caller import OutOfTimeError
from jaxpso._objective.host.table import OtherShapesError
from jaxpso._placement import memory
from jaxpso._placement.tiling import Tiling
from jaxpso._run import loop, rounds
from jaxpso._run.loop import Frames, Job, Run
from jaxpso._run.programs import (
    Signature,
    compile_with,
    cpu_options,
    footprint_of,
    leaves_for,
    start_tile,
)
from jaxpso._run.tiles import Batch, Pace, Tile

_MOST_BYTES_ON_ONE_THREAD = memory.MIB


class _Between(NamedTuple):
    """A tile between two evaluations. What Python reads each time comes first."""

    points: Array  # (swarms, candidates, dimensions + 1): the last is the traced violation
    status: Array
    clock: Clock
    run: Run  # as the last whole step left it, without its history
    state: SwarmState | None  # since then, if a step has several turns


class _Told(NamedTuple):
    """What Python hands back, with a row for each swarm."""

    tables: Any  # (swarms, candidates, columns)
    points: Any = None  # that were evaluated, if they may differ from those that were asked for
    is_exhausted: Any = None


class HostBackEnd:
    sorts_by_program = False
    needs_regrouping = True

    def __init__(self, job: Job, batch: Batch, wave_bytes: int, cut: Tiling | None) -> None:
        assert job.objective.host is not None
        self.host = job.objective.host
        self.batch = batch
        self.pace = Pace()
        # Without the functions in it, the compiled update serves every problem of this shape.
        objective = dataclasses.replace(job.objective, host=None, host_inputs=())
        self.job = dataclasses.replace(job, objective=objective)
        self.signature, leaves = Signature.of(self.job)
        self.leaves = [leaf if isinstance(leaf, Each) else jax.device_put(leaf) for leaf in leaves]
        self.footprint = footprint_of(self.signature)
        n_swarms = batch.n_together(job.setup.cooperates)
        n_waves = ceil_div(n_swarms, max(1, wave_bytes // self.footprint.state))
        self.tiling = cut or Tiling(ceil_div(n_swarms, n_waves), 1)
        needed = self.footprint.held(self.tiling.tile) + self.footprint.results(len(batch.swarms))
        memory.require(needed, "for its swarms")
        self.repeats = self.host.repeats if job.stopping.by_others else None  # not in a polish

    def start(self, rows: np.ndarray) -> Run:
        problems, indices = self.batch.padded(rows, self.tiling.tile)
        leaves = leaves_for(self.signature, self.leaves, problems)
        return _jitted(start_tile, self.signature)(leaves, indices.clip(0), indices >= 0)

    def place(self, run: Run) -> Run:
        return run

    def close(self) -> None:
        self.host.deadline = np.inf

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        rows, step, run, *_ = tiles[0]
        run = run or self.start(rows)
        objective = self.job.objective
        method = self.job.setup.method
        problems = self.batch.padded(rows, self.tiling.tile)[0] + self.host.problem
        leaves = jax.device_put(leaves_for(self.signature, self.leaves, problems))
        before_step = _jitted(_before_step, self.signature)
        first = objective.run(before_step, leaves, run._replace(frames=None), np.int32(step))
        now = whole = begun = _pack(first), run.frames
        of_state = Signature.of(first)[0]
        program = None
        n_turns = method.n_turns

        def take_turn(told: _Told) -> Any:
            nonlocal program
            if program is None:
                arguments = Signature.of((leaves, *now, told))[0]
                program = _turn_taker(self.signature, of_state, arguments)
                program = functools.partial(objective.run, program) if objective.terms else program
            return program(leaves, *now, told)

        def as_run(packed: list[Array], frames: Frames | None) -> tuple[int, Run]:
            between = _unpack(jax.device_get(packed), first)
            return int(between.clock.step), between.run._replace(frames=frames)

        cut_short = None
        self.host.deadline = deadline
        running = np.asarray(first.status) == 0
        may_end = self.job.stopping.is_on
        everything = np.ones(first.points.shape[:2], bool)
        is_full = running.all() and not may_end
        nothing = _Told(None)
        is_one_call = False
        try:
            for turn in range(step * n_turns, stop * n_turns):
                if may_end and not (running := np.asarray(now[0][1])[: len(running)] == 0).any():
                    break
                points = np.asarray(now[0][0])
                is_one_call = is_one_call or self.host.is_one_call
                if is_one_call and (is_full or running.all()):
                    told = nothing
                    asked = everything
                else:
                    told, asked, points = self._asked(points, running, rows, problems, leaves)
                try:
                    if told is nothing:
                        table = self.host.costs(points.reshape(asked.size, -1)[:, :-1])
                    else:
                        table = self._evaluated(points, asked, problems)
                except OtherShapesError:
                    raise
                except BaseException:
                    # The result gets what the step had found, but a checkpoint holds whole steps.
                    table = self.host.table
                    if turn % n_turns or table[:, -1].any():
                        for _ in range(turn % n_turns, n_turns):
                            now = take_turn(told._replace(tables=self._spread(table, asked)))
                            table = self.host.blank(len(table))
                        cut_short = as_run(*now)[1].findings(method)
                    raise
                now = take_turn(_Told(self._spread(table, asked), told.points, told.is_exhausted))
                if (turn + 1) % n_turns == 0:
                    whole = now
                    self.host.end_step()
                    if time.monotonic() > deadline:
                        break
        except OutOfTimeError:
            pass
        finally:
            if self.host.repeats:
                self.host.repeats.forget_step()
            step, run = (step, run) if whole is begun else as_run(*whole)
            tiles[0] = Tile(rows, step, run, None, cut_short)

    def _asked(
        self, points: np.ndarray, running: np.ndarray, rows: Any, problems: Any, leaves: list[Any]
    ) -> tuple[_Told, np.ndarray, np.ndarray]:
        """All of the answer but its tables; which candidates to evaluate; and the candidates."""
        asked = running[:, None].repeat(points.shape[1], 1)
        if self.repeats is None:
            return _Told(None), asked, points
        points = points.copy()
        is_exhausted = np.zeros(len(running), bool)
        for i in np.flatnonzero(running):
            swarm = self.batch.swarms[rows[i]]
            points[i, :, :-1], n_allowed, is_exhausted[i] = self.repeats.steered(
                points[i, :, :-1], swarm, problems[i]
            )
            asked[i, n_allowed:] = False
        if self.job.objective.terms:
            violations = _jitted(_violations, self.signature)
            points[..., -1] = self.job.objective.run(violations, leaves, points[..., :-1])
        return _Told(None, points[..., :-1], is_exhausted), asked, points

    def _evaluated(self, points: np.ndarray, asked: np.ndarray, problems: np.ndarray) -> np.ndarray:
        chosen = points.reshape(asked.size, -1)
        problems = problems.repeat(asked.shape[1])
        if not asked.all():
            chosen = chosen[asked.ravel()]
            problems = problems[asked.ravel()]
        return (
            self.host(chosen[:, :-1], chosen[:, -1], problems)
            if len(chosen)
            else self.host.blank(0)
        )

    def _spread(self, table: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """As (swarms, candidates, columns), with blanks for those that were not asked."""
        if len(table) == asked.size:
            return table.reshape(*asked.shape, -1)
        tables = self.host.blank(asked.size).reshape(*asked.shape, -1)
        tables[asked] = table
        return tables


@jax.jit
def _pack(between: _Between) -> list[Array]:
    """A call into XLA costs by the array, so all but the large ones share one float64 vector.

    That holds them exactly. Large ones would fuse with the packing, and then not be vectorized.
    """
    leaves = jax.tree.leaves(between)
    small = [jnp.asarray(leaf, np.float64).ravel() for leaf in leaves[1:] if not _is_large(leaf)]
    # One after another: with many kernels ready at once, XLA would wake other threads for them.
    flat = jnp.zeros(sum(map(len, small)), np.float64)
    for part, first in zip(small, np.cumsum([0, *map(len, small)]), strict=False):
        flat = jax.lax.dynamic_update_slice(flat, part, (first,))
    return [leaves[0], flat, *filter(_is_large, leaves[1:])]


def _unpack(packed: list[Any], like: _Between) -> _Between:
    (points, flat, *large) = packed
    (leaves, structure) = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves[1:] if not _is_large(leaf)])
    pieces = array_module(flat).split(flat, ends[:-1])
    rest = [
        large.pop(0) if _is_large(leaf) else pieces.pop(0).reshape(leaf.shape).astype(leaf.dtype)
        for leaf in leaves[1:]
    ]
    return structure.unflatten([points, *rest])


def _is_large(leaf: Any) -> bool:
    return leaf.ndim > 2


@functools.lru_cache(memo.MOST_REMEMBERED)
def _jitted(function: Callable[..., Any], signature: Signature) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, signature))


def _between(
    signature: Signature, leaves: Any, run: Run, state: SwarmState, clock: Clock
) -> _Between:
    def rows(job: Job, state: SwarmState) -> Array:
        points = update.candidates(job.setup, state, clock)
        keys = update.keys_for(job.objective, state, clock, points)
        return jnp.vstack([points, job.objective.traced_violation(points, keys)[None]]).T

    points = signature.over_tile(rows)(leaves, state)
    within = None if clock.turn is None else state
    return _Between(points, run.counters.status, clock, run._replace(frames=None), within)


def _before_step(signature: Signature, leaves: list[Any], run: Run, step: Array) -> _Between:
    clock = Clock.at(step, signature.structure.unflatten(leaves).setup)
    return _between(signature, leaves, run, run.state, clock)


def _violations(signature: Signature, leaves: list[Any], points: Array) -> Array:
    one = signature.over_tile(lambda job, rows: job.objective.traced_violation(rows.T, None))
    return one(leaves, points)


@functools.lru_cache(memo.MOST_REMEMBERED)
def _turn_taker(of_job: Signature, of_state: Signature, arguments: Signature) -> Callable[..., Any]:
    def take_turn(leaves: list[Any], packed: Any, frames: Frames | None, told: _Told) -> Any:
        *_, clock, run, within = _unpack(packed, of_state.structure.unflatten(of_state.stand_ins()))
        setup = of_job.structure.unflatten(leaves).setup
        run = run._replace(frames=frames)
        coming = clock.next(setup)

        def placed(job: Job, state: SwarmState, points: Array) -> SwarmState:
            turn = clock.particles(job.setup)
            swarm = state.swarm
            is_asked = jnp.equal(points.T, update.candidates(job.setup, state, clock)).all(
                0, keepdims=True
            )
            position = jnp.where(
                is_asked, turn.take(swarm.position), job.setup.box.unsnap(points.T)
            )
            return state._replace(swarm=swarm._replace(position=turn.put(swarm.position, position)))

        def one_swarm(job: Job, state: SwarmState, table: Array) -> SwarmState:
            objective = dataclasses.replace(job.objective, host_inputs=table.T)
            return update.take_turn(job.setup, state, clock, objective)

        def settled() -> Run:
            before = run if clock.turn is not None else run._replace(state=state)
            ended = of_job.over_tile(functools.partial(loop.settle, step=clock.step))(
                leaves, before, moved
            )
            if told.is_exhausted is not None:
                ended = ended._replace(
                    counters=ended.counters.ended(told.is_exhausted, Status.EXHAUSTED)
                )
            return rounds.ended_together(ended) if setup.cooperates else ended

        state = within or run.state
        if told.points is not None:
            state = of_job.over_tile(placed)(leaves, state, told.points)
        moved = of_job.over_tile(one_swarm)(leaves, state, told.tables)
        if coming.turn is None:
            after = settled()
        else:
            after = jax.lax.cond(coming.turn == 0, settled, lambda: run)
        return _pack(_between(of_job, leaves, after, moved, coming)), after.frames

    lowered = jax.jit(take_turn).lower(*arguments.structure.unflatten(arguments.stand_ins()))
    is_small = footprint_of(of_job).step * of_state.types[0][0][0] <= _MOST_BYTES_ON_ONE_THREAD
    options = cpu_options(busy=True, small=True, serial=is_small)
    return compile_with(lowered, options if jax.default_backend() == "cpu" else {})
