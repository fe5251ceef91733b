"""Runs swarms or fits inside the caller's own `jit` or `vmap`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.stopping import Status
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import over_rows
from jaxpso._placement import memory
from jaxpso._run import fit_loop, loop, move_kinds, rounds
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import FitJob
from jaxpso._run.footprints import footprint_of
from jaxpso._run.loop import Job, Run
from jaxpso._run.signature import Signature
from jaxpso._swarm.methods.board import Board

T = TypeVar("T")

# A traced program cannot ask for its device's memory, so this is a size that any accelerator has.
_MOST_BYTES_AT_ONCE = 4096 * memory.MIB


class _Shared(NamedTuple):
    """What one wave of cooperating swarms passes on to the next."""

    board: Board | None
    reached_target: Array


class _Cooperating(NamedTuple):
    runs: Run
    board: Board


def run_inside_jit(job: Job, n_swarms: int, n_iter: int) -> tuple[Findings, Board | None]:
    """The findings of the swarms of one problem, and their last board if they cooperate."""
    # The job's own `n_iter` may have become a tracer, and scans need its value.
    known: Any = np.int32(n_iter)
    job = dataclasses.replace(job, setup=dataclasses.replace(job.setup, n_iter=known))
    signature, _ = Signature.of(job)
    footprint = footprint_of(signature)
    memory.require(footprint.held(1) + n_swarms * footprint.findings, "for its swarms")
    n_waves = ceil_div(n_swarms, max(1, _MOST_BYTES_AT_ONCE // footprint.working(1)))
    indices = jnp.arange(n_waves * ceil_div(n_swarms, n_waves), dtype=jnp.int32)

    board = rounds.empty_board(job) if job.setup.cooperates else None
    shared = match_sharding(_Shared(board, jnp.bool_(False)), job)
    wave = functools.partial(_wave, job, n_swarms)
    if n_waves == 1:
        shared, findings = wave(shared, indices)
        return findings, shared.board
    shared, by_wave = jax.lax.scan(wave, shared, indices.reshape(n_waves, -1))
    findings = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_swarms], by_wave)
    return findings, shared.board


def fit_inside_jit(job: FitJob, n_problems: int, n_swarms: int) -> Findings:
    """The findings, with a row for each fit of all problems."""
    indices = np.tile(np.arange(n_swarms, dtype=np.int32), n_problems)
    on_cpu = jax.default_backend() == "cpu"  # this only sets sizes, so a wrong guess is harmless
    run = fit_loop.start(job, indices)
    job = each.map_each(lambda leaf: Each(jnp.repeat(jnp.asarray(leaf.rows), n_swarms, 0)), job)
    size = fit_loop.block_size(job, on_cpu)
    return fit_loop.advance(job, run, job.setup.n_iter + 1, size, on_cpu).findings()


def _wave(job: Job, n_swarms: int, shared: _Shared, indices: Array) -> tuple[_Shared, Findings]:
    runs = over_rows(functools.partial(loop.start, job))(indices, indices < n_swarms)
    runs = match_sharding(runs, job)
    if shared.board is None:
        runs = over_rows(functools.partial(_independent, job))(runs)
    else:
        runs = runs._replace(counters=runs.counters.ended(shared.reached_target, Status.TARGET))
        runs, board = _in_rounds(
            job,
            functools.partial(_cooperating_round, indices),
            _Cooperating(runs, shared.board),
            int(job.setup.round_length),
            goes_on=lambda carry: loop.any_running(carry.runs),
        )
        shared = _Shared(board, (runs.counters.status == int(Status.TARGET)).any())
    return shared, runs.findings(job.setup.method)


def _independent(job: Job, run: Run) -> Run:
    """With one kind of move and no stopping rule, this is one scan."""
    if move_kinds.run_separately(job):
        return _in_rounds(job, _round_by_kind, run, int(job.setup.round_length), loop.any_running)
    if job.stopping.is_on:
        return _in_rounds(job, loop.scan, run, loop.STEPS_BETWEEN_TESTS, loop.any_running)
    return loop.scan(job, run, jnp.int32(0), int(job.setup.n_iter) + 1)


def _in_rounds(
    job: Job,
    one_round: Callable[[Job, T, Array, int], T],
    carry: T,
    length: int,
    goes_on: Callable[[T], Array],
) -> T:
    masking = dataclasses.replace(job, masks_steps=True)  # the last round may pass the budget
    carry, _ = loop.repeat(
        lambda carry, first: one_round(masking, carry, first, length),
        carry,
        first=jnp.int32(0),
        last=job.setup.n_iter,
        stride=length,
        goes_on=goes_on if job.stopping.is_on else None,
    )
    return carry


def _round_by_kind(job: Job, run: Run, first: Array, length: int) -> Run:
    steps = functools.partial(loop.scan, first=first, length=length)
    for kind in range(job.setup.method.n_move_kinds):
        advance = functools.partial(move_kinds.advance, job, kind=kind, step=first, steps=steps)
        is_needed = any_in_batch(move_kinds.is_due(job, run, kind, first))
        run = jax.lax.cond(is_needed, advance, lambda run: run, run)
    return run


def _cooperating_round(
    indices: Array, job: Job, before: _Cooperating, first: Array, length: int
) -> _Cooperating:
    receive = functools.partial(rounds.receive, job, before.board, step=first, indices=indices)
    runs = jax.lax.cond(first > 0, receive, lambda runs: runs, before.runs)
    runs = jax.vmap(lambda run: loop.scan(job, run, first, length))(runs)
    board = rounds.post(job, before.board.for_next_round(), runs, first + length)
    return _Cooperating(rounds.ended_together(runs), board)
