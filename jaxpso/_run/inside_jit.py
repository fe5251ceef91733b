"""Runs all swarms of one problem inside the caller's own `jit` or `vmap`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core.stopping import Status
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select
from jaxpso._methods.board import Board
from jaxpso._placement import memory
from jaxpso._run import loop, rounds
from jaxpso._run.loop import Findings, Job, Run
from jaxpso._run.programs import Signature, footprint_of

# A traced program cannot ask its device, so this is a size that any accelerator has.
_MOST_BYTES_AT_ONCE = 4096 * memory.MIB
_SHARED_CACHE_BYTES = 8 * memory.MIB  # of a CPU, whose cores XLA gives a part of each operation
_LEAST_DIMS_FOR_CACHE = 8  # with fewer, it is not memory that a batch waits for


def run_inside_jit(job: Job, n_swarms: int, n_iter: int) -> tuple[Findings, Board | None]:
    """The findings, and the last board if the swarms cooperate."""
    known: Any = np.int32(n_iter)  # the job may have come through a transformation
    job = dataclasses.replace(job, setup=dataclasses.replace(job.setup, n_iter=known))
    footprint = footprint_of(Signature.of(job)[0])
    memory.require(footprint.held(1) + n_swarms * footprint.findings, "for its swarms")
    n_waves = ceil_div(n_swarms, max(1, _MOST_BYTES_AT_ONCE // footprint.working(1)))
    n_in_cache = ceil_div(n_swarms, max(1, _SHARED_CACHE_BYTES // footprint.step))
    anywhere_else = functools.partial(_in_waves, job, n_swarms, n_waves)
    waits_for_memory = n_in_cache > n_waves and job.setup.box.n_dims >= _LEAST_DIMS_FOR_CACHE
    if not waits_for_memory or job.setup.cooperates or jax.default_backend() != "cpu":
        return anywhere_else()
    on_cpu = functools.partial(_in_waves, job, n_swarms, n_in_cache)
    return jax.lax.platform_dependent(cpu=on_cpu, default=anywhere_else)


def _in_waves(job: Job, n_swarms: int, n_waves: int) -> tuple[Findings, Board | None]:
    indices = jnp.arange(n_waves * ceil_div(n_swarms, n_waves), dtype=jnp.int32)

    def wave(before: tuple[Any, Array], indices: Array) -> tuple[Any, Findings]:
        board, reached = before
        runs = jax.vmap(functools.partial(loop.start, job))(indices, indices < n_swarms)
        runs = match_sharding(runs, job)
        if job.setup.cooperates:
            runs = runs._replace(counters=runs.counters.ended(reached, Status.TARGET))
            runs, board = _together(job, runs, board, indices)
            reached = (runs.counters.status == int(Status.TARGET)).any()
        else:
            runs = jax.vmap(functools.partial(_alone, job))(runs)
        return (board, reached), runs.findings(job.setup.method)

    before = rounds.empty_board(job) if job.setup.cooperates else None, jnp.bool_(False)
    before = match_sharding(before, job)
    if n_waves == 1:
        (board, _), findings = wave(before, indices)
        return findings, board
    (board, _), waves = jax.lax.scan(wave, before, indices.reshape(n_waves, -1))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_swarms], waves), board


def _alone(job: Job, run: Run) -> Run:
    """With one kind of move and no stopping rule, this is one scan."""
    if rounds.sorts_by_program(job) and not job.n_frames:
        return _in_rounds(job, run, _round_by_program, int(job.setup.round_length))
    if job.stopping.is_on:
        return _in_rounds(job, run, loop.scan, loop.STEPS_BETWEEN_TESTS)
    return loop.scan(job, run, jnp.int32(0), int(job.setup.n_iter) + 1)


def _in_rounds(job: Job, carry: Any, one_round: Any, length: int, runs_of: Any = None) -> Any:
    """The last round may reach beyond the budget, and so every step has to check that it counts."""
    checking = dataclasses.replace(job, stopping=dataclasses.replace(job.stopping, by_others=True))

    def goes_on(carry: Any) -> Array:
        return (runs_of(carry) if runs_of else carry).counters.running.any()

    return loop.repeat(
        lambda carry, first: one_round(checking, carry, first, length),
        carry,
        (jnp.int32(0), job.setup.n_iter, length),
        goes_on if job.stopping.is_on else None,
    )[0]


def _round_by_program(job: Job, run: Run, first: Array, length: int) -> Run:
    """Each kind of move that any swarm makes runs the whole round, and those swarms keep that."""
    own = job.setup.method.move_kind(run.state.swarm.memory)
    for program in range(job.setup.method.n_move_kinds):
        is_own = (own == program) & run.counters.running

        def advanced(run: Run, program: int = program, is_own: Array = is_own) -> Run:
            return select(is_own, loop.scan(job.only(program), run, first, length), run)

        run = jax.lax.cond(any_in_batch(is_own), advanced, lambda run: run, run)
    return run


def _together(job: Job, runs: Run, board: Board, indices: Array) -> tuple[Run, Board]:
    def one_round(job: Job, carry: tuple[Run, Board], first: Array, length: int) -> Any:
        runs, board = carry
        runs = jax.lax.cond(
            first > 0, lambda: rounds.receive(job, board, runs, first, indices), lambda: runs
        )
        runs = jax.vmap(lambda run: loop.scan(job, run, first, length))(runs)
        board = rounds.post(job, board.for_next_round(), runs, first + length)
        return rounds.ended_together(runs), board

    return _in_rounds(job, (runs, board), one_round, int(job.setup.round_length), lambda c: c[0])
