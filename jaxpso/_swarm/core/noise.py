"""What the update does otherwise under noise, where the method is `InTheMean`.

The lowest draw says little. So after the opening, the record is the method's answer, with the mean
of its recent costs. If the answer is infeasible, the record is the nearest point that was not. The
finalists then lie between the two, and `reassess` looks among them for the best feasible one.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._flat.stopping import Counters, Stopping
from jaxpso._jax.trees import select
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import EVALUATIONS, N_FINALISTS, Clock, SwarmState
from jaxpso._swarm.methods.noisy.in_the_mean import InTheMean
from jaxpso._swarm.methods.swarm import columns


def shared_keys(setup: Setup, state: SwarmState, clock: Clock) -> Array:
    """One for each candidate. All of the opening has one key, since any two may be compared."""
    method = cast(InTheMean, setup.method)
    is_opening = _is_opening(setup, clock)
    numbers = method.key_numbers(state.swarm.memory, setup.box.n_dims)
    numbers = clock.particles(setup).take(jnp.where(is_opening, 0, numbers))
    stream = state.stream.fold(EVALUATIONS).fold(jnp.where(is_opening, 0, clock.step))
    return stream.keys(method.n_own)[numbers]


def estimated(
    setup: Setup,
    before: SwarmState,
    after: SwarmState,
    clock: Clock,
    points: Array,
    evaluation: Evaluation,
) -> SwarmState:
    """`after` a turn, with its record and its finalists."""
    box = setup.box
    last = cast(InTheMean, setup.method).n_own - 1
    answer = box.snap(before.swarm.position[:, last : last + 1])

    # The old record comes last, so that it loses a tie.
    known = jnp.hstack([points, before.record.position[:, None]])
    scores = jax.tree.map(jnp.append, evaluation.score(setup.cost_dtype), before.record.score)
    distances = jnp.abs(box.in_units(box.unsnap(known) - box.unsnap(answer))).sum(0)
    index = Score(jnp.where(scores.cost < jnp.inf, distances, jnp.inf), scores.violation).argbest()
    score = scores.at(index)

    tally = after.swarm.memory.search.answer.tally
    has_mean = (tally.n_costs > 0) & score.feasible()
    score = score._replace(cost=jnp.where(has_mean, tally.mean, score.cost))
    is_opening = _is_opening(setup, clock)
    record = select(is_opening, after.record, Record(columns(known, index)[:, 0], score))

    end = box.unsnap(record.position[:, None])
    way = jnp.where(is_opening, 0, box.unsnap(answer) - end)
    if box.unordered is not None:
        way = jnp.where(box.unordered, 0, way)
    shares = np.linspace(1, 0, N_FINALISTS, endpoint=False, dtype=box.dtype)[None]
    return after._replace(record=record, finalists=end + shares * way)


def counted(
    setup: Setup,
    stopping: Stopping,
    counters: Counters,
    before: SwarmState,
    after: SwarmState,
    step: Array,
) -> Counters:
    """The stopping rules, on a cost that the record's mean is surely below.

    `patience` waits for the descent by costs, which may find much to gain where ranks found none.
    """

    def bounded(state: SwarmState) -> Score:
        bound = state.swarm.memory.search.answer.bound
        return state.record.score._replace(cost=bound.astype(setup.cost_dtype))

    by_costs = cast(InTheMean, setup.method).timetable.at(setup.since_guesses(step)).by_costs
    counters = counters._replace(idle=jnp.where(by_costs, counters.idle, -1))
    return stopping.update(counters, bounded(before), bounded(after))


def _is_opening(setup: Setup, clock: Clock) -> Array:
    return setup.since_guesses(clock.step) <= cast(InTheMean, setup.method).timetable.opening
