"""A run is a sequence of rounds. Within one, swarms are independent and make one kind of move.

Between rounds the batch is looked at as a whole. Swarms that cooperate exchange what they have
found, through the pure functions here. The others are only sorted by their kind of move, and the
finished ones are left out, which changes no number: `inside_jit` and `wave` each have their way.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._core import cooperation
from jaxpso._core.stopping import Status
from jaxpso._methods.board import Board
from jaxpso._run import loop
from jaxpso._run.loop import Job, Run

_MOST_LIGHT_OPERATIONS = 400
_MOST_LIGHT_ELEMENTS = 4096


def sorts_by_program(job: Job) -> bool:
    """Whether each kind of move gets a compiled program of its own.

    The objective is then compiled once for each, and tiles have gaps, so it has to be light. Beside
    a heavy one the moves take no time anyway.
    """
    objective = job.objective
    if job.setup.method.n_move_kinds == 1 or job.setup.cooperates or objective.columns is not None:
        return False
    programs = [term.staged.program for term in objective.terms]
    return (
        not any(objective.traits)
        and sum(program.n_operations for program in programs) <= _MOST_LIGHT_OPERATIONS
        and all(program.widest <= _MOST_LIGHT_ELEMENTS for program in programs)
    )


def empty_board(job: Job) -> Board:
    def report(job: Job) -> Board:
        return cooperation.report(job.setup, loop.start(job, jnp.int32(0)).state, jnp.int32(0))

    return jax.eval_shape(report, job).emptied()


def post(job: Job, board: Board, runs: Run, step: Array) -> Board:
    """Adds the reports of the swarms along the leading axis of `runs` that ran this round."""

    def report(run: Run) -> Board:
        is_real = run.counters.running & (run.counters.steps > 0)
        found = cooperation.report(job.setup, run.state, step)
        return found.each_list(lambda entry: entry.where(is_real))

    return board.merged(jax.vmap(report)(runs), job.setup.box)


def receive(job: Job, board: Board, runs: Run, step: Array, indices: Array) -> Run:
    def one(run: Run, index: Array) -> Run:
        return run._replace(state=cooperation.receive(job.setup, run.state, board, step, index))

    return jax.vmap(one)(runs, indices)


def ended_together(runs: Run) -> Run:
    """One cooperating swarm at the target ends them all."""
    reached = (runs.counters.status == int(Status.TARGET)).any()
    return runs._replace(counters=runs.counters.ended(reached, Status.TARGET))
