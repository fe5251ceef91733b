"""Personal bests, the leader among them, and the record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._core.setup import Setup
from jaxpso._core.state import Clock
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import on_cpu
from jaxpso._jax.trees import select
from jaxpso._methods.swarm import Swarm, Turn, columns


class Leader(NamedTuple):
    """The best personal best."""

    particle: Array
    position: Array  # as a column
    score: Score


def renewed(swarm: Swarm, turn: Turn, slack: Array | None, clock: Clock) -> tuple[Swarm, Leader]:
    """A particle whose position beats its personal best keeps that position."""
    before = swarm.best_position, swarm.best_score, swarm.best_age
    position, score = turn.take((swarm.position, swarm.score))
    best_position, best_score, best_age = turn.take(before)
    gains = score.relaxed(slack).beats(best_score.relaxed(slack))
    after = (
        jnp.where(gains[None], position, _without_masked_store(best_position, clock)),
        select(gains, score, best_score),
        jnp.where(gains, 0, best_age + 1),
    )
    best_position, best_score, best_age = turn.put(before, after)
    particle = best_score.relaxed(slack).argbest()
    leader = columns(best_position, particle)
    if turn.particle is None:
        leader = jnp.where(on_cpu(), leader, _in_the_kernel_of_the_move(swarm, gains, particle))
    swarm = swarm._replace(best_position=best_position, best_score=best_score, best_age=best_age)
    return swarm, Leader(particle, leader, best_score.at(particle))


def record(
    setup: Setup, before: Record, leader: Leader, points: Array, evaluation: Evaluation
) -> Record:
    """The best point ever evaluated, by the plain violation, and just as the objective got it."""
    if setup.n_constraints is None and setup.box.logarithmic is None:
        # The cheapest way, where snapping again gives the very point that was evaluated.
        return better(before, Record(setup.box.snap(leader.position)[:, 0], leader.score))
    return better(before, best_of(points, evaluation.score(setup.cost_dtype)))


def best_of(points: Array, scores: Score) -> Record:
    index = scores.argbest()
    return Record(columns(points, index)[:, 0], scores.at(index))


def better(record: Record, rival: Record) -> Record:
    return select(rival.score.beats(record.score), rival, record)


def _without_masked_store(array: Array, clock: Clock) -> Array:
    """Times one, or LLVM makes a select a masked store, which is four times slower on AMD CPUs."""
    return array * ((clock.step >= 0) | ~on_cpu()).astype(array.dtype)


def _in_the_kernel_of_the_move(before: Swarm, gains: Array, particle: Array) -> Array:
    """The leader, read before the bests are renewed: one GPU kernel can then renew and move."""
    has_gained = columns(jnp.broadcast_to(gains, before.position.shape), particle)
    new = columns(before.position, particle)
    old = columns(before.best_position, particle)
    return jnp.where(has_gained, new, old)
