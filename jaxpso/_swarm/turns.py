"""The compiled part of a swarm's turn, for objectives that Python evaluates.

One call into XLA takes a table of answers, updates the swarms, and gives their next candidates.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import footprint_of
from jaxpso._engine.signature import Signature, TileArguments
from jaxpso._engine.summary import Frames
from jaxpso._flat.stopping import Status
from jaxpso._inputs import each
from jaxpso._jax import memo
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.packing import Packed, pack, unpack
from jaxpso._jax.private_interfaces import compile_with, cpu_options
from jaxpso._jax.trees import EitherArray, select
from jaxpso._placement.devices import Placement, read_placement
from jaxpso._placement.tiling import MOST_BYTES_ON_ONE_THREAD
from jaxpso._swarm import loop, rounds
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.core import noise, update
from jaxpso._swarm.core.state import Clock, SwarmState
from jaxpso._swarm.loop import Run
from jaxpso._swarm.noise.state import Activity


class _TileBetweenTurns(NamedTuple):
    """The swarms of a tile while they wait for the values of their candidates.

    Attributes:
        points: The candidates, shaped (swarms, candidates, dimensions + 1). The last entry of a
            point is its violation of the traced constraints. They are None in the packed copy.
        status: The status of each swarm.
        clock: The turn that the candidates belong to.
        run: The swarms as the last whole step left them, without their history.
        state: Their state after the turns since then, if a step has several.
    """

    points: Any
    status: Array
    clock: Clock
    run: Run
    state: SwarmState | None


class _TurnCarry(NamedTuple):
    """A `_TileBetweenTurns` in few arrays, since each argument of a call into XLA takes time."""

    points: Array
    # This holds the other fields in their order, so the status can be read without the rest.
    rest: Packed
    frames: Frames | None


class TurnAnswers(NamedTuple):
    """What Python hands back after a turn, with a row for each swarm.

    Attributes:
        tables: The values of the user's functions, shaped (swarms, candidates, columns).
        points: The points that were evaluated, if they may differ from those that were asked for.
        is_exhausted: Whether each swarm has seen its whole space. It is set along with `points`.
    """

    tables: EitherArray
    points: EitherArray | None = None
    is_exhausted: Any = None


class Turns:
    """The compiled update of one tile, and its state from turn to turn."""

    def __init__(self, engine: BaseSwarmEngine, problems: np.ndarray, run: Run, step: int) -> None:
        self.objective = engine.objective
        self.arguments = TileArguments.of(engine, problems)
        inputs = run._replace(frames=None), np.int32(step)
        self.first: _TileBetweenTurns = self.objective.run(
            self.arguments.call, _before_step, *inputs
        )
        self.n_candidates = self.first.points.shape[1]
        self.placement = read_placement(None, None, n_swarms=1).synchronous()
        packed = pack(self.arguments.leaves), _carry(self.first, run.frames)
        self.leaves, self.carry = jax.device_put(packed, self.placement.sharding(of_swarms=False))
        self._take_turn: Callable[..., _TurnCarry] | None = None

    def points(self) -> np.ndarray:
        return np.asarray(self.carry.points)

    def violations(self, points: np.ndarray) -> Array:
        """Returns the violation of the traced constraints at each of `points`.

        They have the shape (swarms, candidates, dimensions).
        """
        return self.objective.run(self.arguments.call, _violations, points)

    def is_wanted(self) -> np.ndarray | None:
        """Returns which (swarms, candidates) belong to a running swarm, or None if all do."""
        status = np.asarray(unpack(self.carry.rest, self.first.status))
        if not status.any():
            return None
        return (status[:, None] == int(Status.RUNNING)).repeat(self.n_candidates, 1)

    def take(self, told: TurnAnswers) -> None:
        """Takes in the answers of a turn, and moves the swarms. The first call compiles that."""
        if self._take_turn is None:
            signature, leaves = self.arguments
            of_state, _ = Signature.of((leaves, self.first))
            of_arguments, _ = Signature.of((self.leaves, self.carry, told))
            self._take_turn = _compiled_turn(signature, of_state, of_arguments, self.placement)
            if self.objective.terms:
                self._take_turn = functools.partial(self.objective.run, self._take_turn)
        self.carry = self._take_turn(self.leaves, self.carry, told)

    def unpacked(self, carry: _TurnCarry) -> tuple[int, Run]:
        """Returns the number of the next step and the run, from the `carry` at a step's end."""
        rest, frames = jax.device_get((carry.rest, carry.frames))
        between = unpack(rest, self.first._replace(points=None))
        return int(between.clock.step), between.run._replace(frames=frames)


def _carry(between: _TileBetweenTurns, frames: Frames | None) -> _TurnCarry:
    return _TurnCarry(between.points, pack(between._replace(points=None)), frames)


def _between(
    engine: BaseSwarmEngine, run: Run, state: SwarmState, clock: Clock
) -> _TileBetweenTurns:
    """Works out the candidates of the turn at `clock`, and puts them with the tile's state."""

    def rows(engine: BaseSwarmEngine, state: SwarmState) -> Array:
        points = update.candidates(engine.setup, state, clock)
        keys = update.keys_for(engine.setup, engine.objective, state, clock)
        return jnp.vstack([points, engine.objective.traced_violation(points, keys)[None]]).T

    points = each.over_tile(rows, engine)(state)
    within = None if clock.turn is None else state
    return _TileBetweenTurns(points, run.counters.status, clock, run._replace(frames=None), within)


def _before_step(engine: BaseSwarmEngine, run: Run, step: Array) -> _TileBetweenTurns:
    return _between(engine, run, run.state, Clock.at(step, engine.setup))


def _violations(engine: BaseSwarmEngine, points: Array) -> Array:
    return each.over_tile(
        lambda engine, rows: engine.objective.traced_violation(rows.T, None), engine
    )(points)


@memo.cached
def _compiled_turn(
    of_engine: Signature, of_state: Signature, of_arguments: Signature, placement: Placement
) -> Callable[..., _TurnCarry]:
    """Compiles `_take_turn` for packed arguments, whose unpacked shapes are in `of_state`."""
    like_leaves, like = of_state.abstract_tree()

    def take_turn(leaves: Packed, carry: _TurnCarry, told: TurnAnswers) -> _TurnCarry:
        return _take_turn(of_engine.with_rows(unpack(leaves, like_leaves)), like, carry, told)

    here = placement.sharding(of_swarms=False)
    jitted = jax.jit(take_turn, in_shardings=here, out_shardings=here)
    lowered = jitted.lower(*of_arguments.abstract_tree())
    if not placement.on_cpu:
        return lowered.compile()
    step_bytes = footprint_of(of_engine).step * like.status.size
    is_small = step_bytes <= MOST_BYTES_ON_ONE_THREAD
    return compile_with(lowered, cpu_options(single_threaded=is_small))


def _take_turn(
    engine: BaseSwarmEngine, like: _TileBetweenTurns, carry: _TurnCarry, told: TurnAnswers
) -> _TurnCarry:
    """Absorbs what was told, moves, and works out the next candidates."""
    between = unpack(carry.rest, like._replace(points=None))
    clock = between.clock
    run = between.run._replace(frames=carry.frames)
    setup = engine.setup

    def absorbed(engine: BaseSwarmEngine, state: SwarmState, table: Array) -> SwarmState:
        objective = dataclasses.replace(engine.objective, table=table.T)
        return update.take_turn(engine.setup, state, clock, objective)

    state = run.state if between.state is None else between.state
    if told.points is not None:
        state = each.over_tile(functools.partial(_placed, clock), engine)(state, told.points)
    moved = each.over_tile(absorbed, engine)(state, told.tables)
    # XLA would otherwise work out the move once more for the next candidates.
    swarm = moved.swarm._replace(position=prevent_fusion(moved.swarm.position))
    moved = moved._replace(swarm=swarm)

    def end_step() -> Run:
        before = run if clock.turn is not None else run._replace(state=state)
        end = each.over_tile(functools.partial(loop.end_step, step=clock.step), engine)
        ended = end(before, moved)
        if told.is_exhausted is not None:
            counters = ended.counters.ended(told.is_exhausted, Status.EXHAUSTED)
            ended = ended._replace(counters=counters)
        return rounds.ended_together(ended) if setup.cooperates else ended

    coming = clock.next(setup)
    if coming.turn is None:
        after = end_step()
    else:
        after = jax.lax.cond(coming.turn == 0, end_step, lambda: run)
    return _carry(_between(engine, after, moved, coming), after.frames)


def _placed(clock: Clock, engine: BaseSwarmEngine, state: SwarmState, rows: Array) -> SwarmState:
    """Moves each particle for which another point was evaluated to that point."""
    turn = clock.particles(engine.setup)
    swarm = state.swarm
    is_as_asked = jnp.equal(rows.T, update.candidates(engine.setup, state, clock)).all(
        0, keepdims=True
    )
    position = jnp.where(is_as_asked, turn.take(swarm.position), engine.setup.box.unsnap(rows.T))
    placed = state._replace(swarm=swarm._replace(position=turn.put(swarm.position, position)))
    if state.search is None:
        return placed
    explores = state.search.is_doing(Activity.EXPLORE)
    return select(explores, placed, noise.with_evaluated_points(engine.setup, state, clock, rows.T))
