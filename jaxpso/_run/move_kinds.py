"""How swarms that are in different stages share a batch, in a direct call and inside `jit`.

A swarm makes one kind of move for a whole round. For each kind that any swarm is in, the steps
run once with only that move compiled in, and the swarms in other kinds keep their state. So a
batch whose swarms are all in one stage pays for only that stage, on every device.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.stopping import Status
from jaxpso._jax.trees import select
from jaxpso._run.loop import Job, Run

_MOST_LIGHT_OPERATIONS = 400
_MOST_LIGHT_ELEMENTS = 4096


def run_separately(job: Job) -> bool:
    """Whether the job's kinds of move run as above.

    That compiles and evaluates the objective once for each kind, so the objective must be light.
    Otherwise the method branches to the kinds that are due within each iteration.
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


def kind_of(job: Job, run: Run) -> Any:
    return job.setup.method.move_kind(run.state.swarm.memory)


def is_due(job: Job, run: Run, kind: int, step: Array) -> Array:
    """Whether the swarm's next step is `step`, and is of this kind."""
    return run.counters.running & (run.counters.steps == step) & (kind_of(job, run) == kind)


def advance(job: Job, run: Run, kind: int, step: Array, steps: Callable[[Job, Run], Run]) -> Run:
    """Takes `steps` from `step` with one kind of move, if the swarm is due for that."""
    due = is_due(job, run, kind, step)
    setup = dataclasses.replace(job.setup, method=job.setup.method.restricted_to(kind))
    # A swarm that counts as ended writes no history, which is too large to select over.
    status = jnp.where(due, run.counters.status, int(Status.MAX_ITER))
    paused = run._replace(counters=run.counters._replace(status=status))
    after = steps(dataclasses.replace(job, setup=setup, masks_steps=True), paused)
    state, counters = select(due, (after.state, after.counters), (run.state, run.counters))
    return Run(state, counters, after.frames)
