"""The back end for swarms in lockstep with plain Python functions.

Python runs the loop: it calls the functions, and then one compiled turn of the update. Calling
them from here, not through a callback, lets their exceptions pass unchanged.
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
from jaxpso._jax.private_interfaces import compile_with, cpu_options
from jaxpso._objective.host.caller import OutOfTimeError
from jaxpso._objective.host.columns import OtherShapesError
from jaxpso._objective.host.table import HostTable
from jaxpso._placement import memory
from jaxpso._placement.tiling import MOST_BYTES_ON_ONE_THREAD, Tiling
from jaxpso._run import loop, rounds
from jaxpso._run.findings import Findings, Frames
from jaxpso._run.footprints import footprint_of, start_tile
from jaxpso._run.loop import Job, Run
from jaxpso._run.signature import Signature, leaves_for
from jaxpso._run.tiles import Batch, Pace, Tile


class _Between(NamedTuple):
    """A tile between two evaluations."""

    points: Array  # (swarms, candidates, dimensions + 1): the last is the traced violation
    status: Array
    clock: Clock
    run: Run  # as the last whole step left it, without its history
    state: SwarmState | None  # since then, if a step has several turns


class _Packed(NamedTuple):
    """A `_Between` in few arrays, because each argument of a call into XLA takes time."""

    points: Any
    small: Any  # all small arrays as one float64 vector, which starts with the status
    large: list[Any]


class _TurnCarry(NamedTuple):
    packed: _Packed
    frames: Frames | None


class _Asked(NamedTuple):
    """The candidates of one turn."""

    points: np.ndarray  # as in `_Between`
    is_wanted: np.ndarray | None  # (swarms, candidates): which to evaluate; None for all
    is_exhausted: np.ndarray | None = None  # (swarms,), if repeated points are replaced


class _Told(NamedTuple):
    """What Python hands back, with a row for each swarm."""

    tables: Any  # (swarms, candidates, columns)
    points: Any = None  # that were evaluated, if they may differ from those that were asked for
    is_exhausted: Any = None


class HostBackEnd:
    regroups = False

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
        self.repeats = self.host.repeats if job.stopping.when_exhausted else None  # not in a polish

    def start(self, rows: np.ndarray) -> Run:
        members = self.batch.padded(rows, self.tiling.tile)
        leaves = leaves_for(self.signature, self.leaves, members.problems)
        return _jitted(start_tile, self.signature)(leaves, members.indices)

    def place(self, run: Run) -> Run:
        return run

    def close(self) -> None:
        self.host.deadline = np.inf

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        (tile,) = tiles
        run = tile.run or self.start(tile.rows)
        n_turns = self.job.setup.method.n_turns
        problems = self.batch.padded(tile.rows, self.tiling.tile).problems + self.host.problem
        leaves = jax.device_put(leaves_for(self.signature, self.leaves, problems))
        turns = _Turns(self.job, self.signature, leaves, run, tile.step)
        may_end = self.job.stopping.is_on
        is_wanted = turns.is_wanted()
        last_whole_step = None
        cut_short = None
        self.host.deadline = deadline
        try:
            for turn in range(tile.step * n_turns, stop * n_turns):
                if may_end:
                    is_wanted = turns.is_wanted()
                    if is_wanted is not None and not is_wanted.any():
                        break
                asked = _Asked(turns.points(), is_wanted)
                if self.repeats is not None:
                    asked = self._without_repeats(asked, tile.rows, problems, leaves)
                try:
                    table = self._evaluated(asked, problems)
                except OtherShapesError:
                    raise
                except BaseException:
                    cut_short = self._rest_of_step(turns, asked, turn % n_turns)
                    raise
                turns.take(_told(asked, table, self.host))
                if (turn + 1) % n_turns == 0:
                    last_whole_step = turns.carry
                    self.host.end_step()
                    if time.monotonic() > deadline:
                        break
        except OutOfTimeError:
            pass
        finally:
            if self.host.repeats:
                self.host.repeats.forget_step()
            step = tile.step
            if last_whole_step is not None:
                step, run = turns.unpacked(last_whole_step)
            tiles[0] = Tile(tile.rows, step, run, cut_short)

    def _rest_of_step(self, turns: "_Turns", asked: _Asked, turn: int) -> Findings | None:
        """What an interrupted step has found. That goes into the result, but not into a save."""
        method = self.job.setup.method
        table = self.host.last_table
        was_called = table[:, -1]
        if turn == 0 and not was_called.any():
            return None
        for _ in range(turn, method.n_turns):
            turns.take(_told(asked, table, self.host))
            table = self.host.blank(len(table))
        _, run = turns.unpacked(turns.carry)
        return run.findings(method)

    def _without_repeats(
        self, asked: _Asked, rows: Any, problems: Any, leaves: list[Any]
    ) -> _Asked:
        """Replaces the points that a swarm has seen by new ones."""
        assert self.repeats is not None
        points = asked.points.copy()
        is_wanted = (
            np.ones(points.shape[:2], bool) if asked.is_wanted is None else asked.is_wanted.copy()
        )
        is_exhausted = np.zeros(len(points), bool)
        for i in np.flatnonzero(is_wanted.any(1)):
            swarm = self.batch.swarms[rows[i]]
            new = self.repeats.without_repeats(points[i, :, :-1], swarm, problems[i])
            points[i, :, :-1] = new.rows
            is_wanted[i, new.n_allowed :] = False
            is_exhausted[i] = new.is_exhausted
        if self.job.objective.terms:
            violations = _jitted(_violations, self.signature)
            points[..., -1] = self.job.objective.run(violations, leaves, points[..., :-1])
        return _Asked(points, is_wanted, is_exhausted)

    def _evaluated(self, asked: _Asked, problems: np.ndarray) -> np.ndarray:
        """The table of the wanted candidates."""
        _, n_candidates, width = asked.points.shape
        points = asked.points.reshape(-1, width)
        if asked.is_wanted is None and self.host.is_one_call:
            return self.host.costs(points[:, :-1])
        problems = problems.repeat(n_candidates)
        if asked.is_wanted is not None:
            points = points[asked.is_wanted.ravel()]
            problems = problems[asked.is_wanted.ravel()]
        if not len(points):
            return self.host.blank(0)
        return self.host(points[:, :-1], points[:, -1], problems)


class _Turns:
    """The compiled update of one tile, and its state from turn to turn."""

    def __init__(
        self, job: Job, signature: Signature, leaves: list[Any], run: Run, step: int
    ) -> None:
        self.objective = job.objective
        self.signature = signature
        self.leaves = leaves
        before_step = _jitted(_before_step, signature)
        bare = run._replace(frames=None)
        self.first: _Between = self.objective.run(before_step, leaves, bare, np.int32(step))
        self.carry = _TurnCarry(_pack(self.first), run.frames)
        self._take_turn: Callable[..., _TurnCarry] | None = None

    def points(self) -> np.ndarray:
        return np.asarray(self.carry.packed.points)

    def is_wanted(self) -> np.ndarray | None:
        """As in `_Asked`: true for the swarms that are running."""
        n_swarms, n_candidates, _ = self.first.points.shape
        status = np.asarray(self.carry.packed.small)[:n_swarms, None]
        if not status.any():
            return None
        return (status == int(Status.RUNNING)).repeat(n_candidates, 1)

    def take(self, told: _Told) -> None:
        if self._take_turn is None:
            of_state, _ = Signature.of(self.first)
            of_arguments, _ = Signature.of((self.leaves, self.carry, told))
            self._take_turn = _compiled_turn(self.signature, of_state, of_arguments)
            if self.objective.terms:
                self._take_turn = functools.partial(self.objective.run, self._take_turn)
        self.carry = self._take_turn(self.leaves, self.carry, told)

    def unpacked(self, carry: _TurnCarry) -> tuple[int, Run]:
        """The step and the run, at the end of a step."""
        between = _unpack(jax.device_get(carry.packed), self.first)
        return int(between.clock.step), between.run._replace(frames=carry.frames)


def _told(asked: _Asked, table: np.ndarray, host: HostTable) -> _Told:
    """The candidates that were not wanted get blank rows."""
    n_swarms, n_candidates, _ = asked.points.shape
    if asked.is_wanted is None:
        tables = table.reshape(n_swarms, n_candidates, -1)
    else:
        tables = host.blank(n_swarms * n_candidates).reshape(n_swarms, n_candidates, -1)
        tables[asked.is_wanted] = table
    if asked.is_exhausted is None:
        return _Told(tables)
    return _Told(tables, asked.points[..., :-1], asked.is_exhausted)


@jax.jit
def _pack(between: _Between) -> _Packed:
    """A float64 holds every small value exactly. Packing the large arrays would slow the move."""
    points, *leaves = jax.tree.leaves(between)
    parts = [jnp.asarray(leaf, np.float64).ravel() for leaf in leaves if not _is_large(leaf)]
    return _Packed(points, jnp.concatenate(parts), [leaf for leaf in leaves if _is_large(leaf)])


def _unpack(packed: _Packed, like: _Between) -> _Between:
    (_, *shapes), structure = jax.tree.flatten(like)
    large = iter(packed.large)
    leaves = [packed.points]
    first = 0
    for shape in shapes:
        if _is_large(shape):
            leaves.append(next(large))
        else:
            part = packed.small[first : first + shape.size]
            leaves.append(part.reshape(shape.shape).astype(shape.dtype))
            first += shape.size
    return structure.unflatten(leaves)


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
def _compiled_turn(of_job: Signature, of_state: Signature, of_arguments: Signature) -> Any:
    like = of_state.abstract_tree()
    take_turn = functools.partial(_take_turn, of_job, like)
    lowered = jax.jit(take_turn).lower(*of_arguments.abstract_tree())
    if jax.default_backend() != "cpu":
        return lowered.compile()
    step_bytes = footprint_of(of_job).step * like.status.size
    is_small = step_bytes <= MOST_BYTES_ON_ONE_THREAD
    return compile_with(lowered, cpu_options(single_threaded=is_small))


def _take_turn(
    signature: Signature, like: _Between, leaves: list[Any], carry: _TurnCarry, told: _Told
) -> _TurnCarry:
    """Absorbs what was told, moves, and works out the next candidates."""
    between = _unpack(carry.packed, like)
    clock = between.clock
    run = between.run._replace(frames=carry.frames)
    setup = signature.structure.unflatten(leaves).setup

    def absorbed(job: Job, state: SwarmState, table: Array) -> SwarmState:
        objective = dataclasses.replace(job.objective, host_inputs=table.T)
        return update.take_turn(job.setup, state, clock, objective)

    state = run.state if between.state is None else between.state
    if told.points is not None:
        state = signature.over_tile(functools.partial(_placed, clock))(leaves, state, told.points)
    moved = signature.over_tile(absorbed)(leaves, state, told.tables)

    def end_step() -> Run:
        before = run if clock.turn is not None else run._replace(state=state)
        end = signature.over_tile(functools.partial(loop.end_step, step=clock.step))
        ended = end(leaves, before, moved)
        if told.is_exhausted is not None:
            counters = ended.counters.ended(told.is_exhausted, Status.EXHAUSTED)
            ended = ended._replace(counters=counters)
        return rounds.ended_together(ended) if setup.cooperates else ended

    coming = clock.next(setup)
    if coming.turn is None:
        after = end_step()
    else:
        after = jax.lax.cond(coming.turn == 0, end_step, lambda: run)
    return _TurnCarry(_pack(_between(signature, leaves, after, moved, coming)), after.frames)


def _placed(clock: Clock, job: Job, state: SwarmState, rows: Array) -> SwarmState:
    """Moves each particle for which another point was evaluated to that point."""
    turn = clock.particles(job.setup)
    swarm = state.swarm
    is_own = jnp.equal(rows.T, update.candidates(job.setup, state, clock)).all(0, keepdims=True)
    position = jnp.where(is_own, turn.take(swarm.position), job.setup.box.unsnap(rows.T))
    return state._replace(swarm=swarm._replace(position=turn.put(swarm.position, position)))
