"""Runs swarms inside the caller's own `jit` or `vmap`, where no driver can step in.

The swarms of a problem run under `vmap`. If they are too many for the memory, a scan runs them in
waves, one after another.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import footprint_of
from jaxpso._engine.signature import Signature
from jaxpso._engine.summary import Summary
from jaxpso._flat.stopping import Status
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import over_rows
from jaxpso._placement import memory
from jaxpso._swarm import loop, move_kinds, rounds
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.loop import Run
from jaxpso._swarm.methods.board import Board

T = TypeVar("T")

# A traced program cannot ask for its device's memory, so this is a size that any accelerator has.
_MOST_BYTES_AT_ONCE = 4096 * memory.MIB


class _BetweenWaves(NamedTuple):
    """What one wave of cooperating swarms passes on to the next."""

    board: Board | None
    reached_target: Array


class _BetweenRounds(NamedTuple):
    """The cooperating swarms of a wave and their board, as one round passes them to the next."""

    runs: Run
    board: Board


def run_inside_jit(
    engine: BaseSwarmEngine, n_swarms: int, n_iter: int
) -> tuple[Summary, Board | None]:
    """Returns the summary of one problem's swarms, and their last board if they cooperate."""
    # The engine's own `n_iter` may have become a tracer, and scans need its value.
    engine = dataclasses.replace(
        engine, setup=dataclasses.replace(engine.setup, n_iter=np.int32(n_iter))
    )
    signature, _ = Signature.of(engine)
    footprint = footprint_of(signature)
    memory.require(footprint.held(1) + n_swarms * footprint.summary, "for its swarms")
    n_waves = ceil_div(n_swarms, max(1, _MOST_BYTES_AT_ONCE // footprint.working(1)))
    indices = jnp.arange(n_waves * ceil_div(n_swarms, n_waves), dtype=jnp.int32)

    board = rounds.empty_board(engine.setup) if engine.setup.cooperates else None
    shared = match_sharding(_BetweenWaves(board, jnp.bool_(False)), engine)
    wave = functools.partial(_wave, engine, n_swarms)
    if n_waves == 1:
        shared, summary = wave(shared, indices)
        return summary, shared.board
    shared, by_wave = jax.lax.scan(wave, shared, indices.reshape(n_waves, -1))
    summary = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_swarms], by_wave)
    return summary, shared.board


def _wave(
    engine: BaseSwarmEngine, n_swarms: int, shared: _BetweenWaves, indices: Array
) -> tuple[_BetweenWaves, Summary]:
    """Runs the swarms with these `indices` to their end. Those past `n_swarms` only fill it up."""
    runs = over_rows(functools.partial(loop.start, engine))(indices, indices < n_swarms)
    runs = match_sharding(runs, engine)
    if shared.board is None:
        runs = over_rows(functools.partial(_independent, engine))(runs)
    else:
        runs = runs._replace(counters=runs.counters.ended(shared.reached_target, Status.TARGET))
        runs, board = _in_rounds(
            engine,
            functools.partial(_cooperating_round, indices),
            _BetweenRounds(runs, shared.board),
            int(engine.setup.round_length),
            goes_on=lambda carry: loop.any_running(carry.runs),
        )
        shared = _BetweenWaves(board, (runs.counters.status == int(Status.TARGET)).any())
    return shared, engine.summary(runs)


def _independent(engine: BaseSwarmEngine, run: Run) -> Run:
    """Runs one swarm to its end. With one kind of move and no stopping rule, that is one scan."""
    if move_kinds.run_separately(engine):
        return _in_rounds(
            engine, _round_by_kind, run, int(engine.setup.round_length), loop.any_running
        )
    if engine.stopping.is_on:
        return _in_rounds(engine, loop.scan, run, loop.STEPS_BETWEEN_TESTS, loop.any_running)
    return loop.scan(engine, run, jnp.int32(0), int(engine.setup.n_iter) + 1)


def _in_rounds(
    engine: BaseSwarmEngine,
    one_round: Callable[[BaseSwarmEngine, T, Array, int], T],
    carry: T,
    length: int,
    goes_on: Callable[[T], Array],
) -> T:
    """Repeats `one_round` of `length` steps, until the budget or a stopping rule ends the run."""
    masking = dataclasses.replace(engine, masks_steps=True)  # The last round may pass the budget.
    carry, _ = loop.repeat(
        lambda carry, first: one_round(masking, carry, first, length),
        carry,
        first=jnp.int32(0),
        last=engine.setup.n_iter,
        stride=length,
        goes_on=goes_on if engine.stopping.is_on else None,
    )
    return carry


def _round_by_kind(engine: BaseSwarmEngine, run: Run, first: Array, length: int) -> Run:
    """Runs one round, once for each kind of move that any swarm of the batch is due for."""
    steps = functools.partial(loop.scan, first=first, length=length)
    for kind in range(engine.setup.method.n_move_kinds):
        advance = functools.partial(move_kinds.advance, engine, kind=kind, step=first, steps=steps)
        is_needed = any_in_batch(move_kinds.is_due(engine, run, kind, first))
        run = jax.lax.cond(is_needed, advance, lambda run: run, run)
    return run


def _cooperating_round(
    indices: Array, engine: BaseSwarmEngine, before: _BetweenRounds, first: Array, length: int
) -> _BetweenRounds:
    """Lets the swarms read the board, take `length` steps, and post to it."""
    receive = functools.partial(
        rounds.receive, engine.setup, before.board, step=first, indices=indices
    )
    runs = jax.lax.cond(first > 0, receive, lambda runs: runs, before.runs)
    runs = jax.vmap(lambda run: loop.scan(engine, run, first, length))(runs)
    board = rounds.post(engine.setup, before.board.for_next_round(), runs, first + length)
    return _BetweenRounds(rounds.ended_together(runs), board)
