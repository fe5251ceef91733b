"""Lets swarms that are in different stages share a batch, in a direct call and inside `jit`.

A swarm makes one kind of move for a whole round. For each kind that any swarm is in, the steps
run once with only that move compiled in, and the swarms in other kinds keep their state. So a
batch whose swarms are all in one stage pays for only that stage, on every device.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import AdvanceCall
from jaxpso._flat.stopping import Status
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import select
from jaxpso._swarm import loop
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.loop import Run

# An objective is light if its programs have at most this many operations in all, and no array of
# one point has more than this many elements. Beyond that, compiling and evaluating it once for each
# kind is likely to cost more than the simpler moves save.
_MOST_LIGHT_OPERATIONS = 400
_MOST_LIGHT_ELEMENTS = 4096


def run_separately(engine: BaseSwarmEngine) -> bool:
    """Returns whether each kind of move runs on its own, as the top of this file describes.

    That compiles and evaluates the objective once for each kind, so the objective must be light.
    Otherwise the method branches to the kinds that are due within each iteration.
    """
    objective = engine.objective
    if (
        engine.setup.method.n_move_kinds == 1
        or engine.setup.cooperates
        or engine.setup.noisy
        or objective.columns is not None
    ):
        return False
    programs = [term.staged.program for term in objective.terms]
    return (
        not any(objective.traits)
        and sum(program.n_operations for program in programs) <= _MOST_LIGHT_OPERATIONS
        and all(program.widest <= _MOST_LIGHT_ELEMENTS for program in programs)
    )


def kind_of(engine: BaseSwarmEngine, run: Run) -> Any:
    """Returns the kind of move that the swarm makes next, or that of each swarm of a tile."""
    return engine.setup.method.move_kind(run.state.swarm.memory)


def is_due(engine: BaseSwarmEngine, run: Run, kind: int, step: Array) -> Array:
    """Returns whether the swarm's next step is `step`, and is of this kind."""
    return run.counters.running & (run.counters.steps == step) & (kind_of(engine, run) == kind)


def advance(
    engine: BaseSwarmEngine,
    run: Run,
    kind: int,
    step: Array,
    steps: Callable[[BaseSwarmEngine, Run], Run],
) -> Run:
    """Takes `steps` from `step` with one kind of move, if the swarm is due for that."""
    due = is_due(engine, run, kind, step)
    setup = dataclasses.replace(engine.setup, method=engine.setup.method.restricted_to(kind))
    # A swarm that counts as ended writes no history, which is too large to select over.
    status = jnp.where(due, run.counters.status, int(Status.MAX_ITER))
    paused = run._replace(counters=run.counters._replace(status=status))
    after = steps(dataclasses.replace(engine, setup=setup, masks_steps=True), paused)
    state, counters = select(due, (after.state, after.counters), (run.state, run.counters))
    return Run(state, counters, after.frames)


def next_call(engine: BaseSwarmEngine, run: Run, stop: int) -> AdvanceCall | None:
    """Chooses the kind and the steps that a direct call runs next, or None if `stop` is reached.

    A direct call has a program for each kind. The swarms in the earliest stage run until one of
    them leaves it. The others then catch up, so that it can join them. That takes far fewer calls
    than one for each kind in each round.
    """
    is_running = np.asarray(run.counters.status) == Status.RUNNING
    steps = np.asarray(run.counters.steps)
    first = int(steps[is_running].min(initial=stop))
    if first >= stop:
        return None
    until = int(steps[is_running & (steps > first)].min(initial=stop))
    round_length = int(engine.setup.round_length)
    if first % round_length:  # An accelerator's scans must begin with a round.
        until = min(until, ceil_div(first, round_length) * round_length)

    behind = np.flatnonzero(is_running & (steps == first))
    stages = np.asarray(engine.setup.method.stage(run.state.swarm.memory))
    earliest = behind[stages[behind].argmin()]
    return AdvanceCall(int(kind_of(engine, run)[earliest]), first, until)


def steps_until(
    engine: BaseSwarmEngine, run: Run, first: Array, stop: Array, stride: int, kind: int | None
) -> Run:
    """Runs scans of `stride` steps, and then single steps, from `first` up to `stop`.

    It ends sooner if no swarm is running, or if one has left this `kind` of move.
    """

    def goes_on(run: Run) -> Array:
        if kind is None:
            return loop.any_running(run)
        has_left = run.counters.running & (kind_of(engine, run) != kind)
        return loop.any_running(run) & ~any_in_batch(has_left)

    for length in [stride, 1] if stride > 1 else [1]:
        run, first = loop.repeat(
            functools.partial(loop.scan, engine, length=length),
            run,
            first=first,
            last=stop - length,
            stride=length,
            goes_on=goes_on if engine.stopping.is_on or kind is not None else None,
        )
    return run
