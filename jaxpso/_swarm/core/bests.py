"""Updates the personal bests, the leader among them, and the swarm's record."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import on_cpu
from jaxpso._jax.trees import select
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import Clock
from jaxpso._swarm.methods.swarm import Swarm, Turn, columns


class Leader(NamedTuple):
    """The particle with the best personal best, which methods move towards."""

    particle: Array
    # The position is a column.
    position: Array
    score: Score


class _Bests(NamedTuple):
    """The fields of a `Swarm` that describe the personal bests, so that they change together."""

    position: Array
    score: Score
    age: Array


def updated(swarm: Swarm, turn: Turn, slack: Array | None, clock: Clock) -> tuple[Swarm, Leader]:
    """Replaces each personal best that the particle's position beats, and finds the leader."""
    bests = _Bests(swarm.best_position, swarm.best_score, swarm.best_age)
    old = turn.take(bests)
    position, score = turn.take((swarm.position, swarm.score))
    improves = score.relaxed(slack).beats(old.score.relaxed(slack))
    new = _Bests(
        position=jnp.where(improves[None], position, _without_masked_store(old.position, clock)),
        score=select(improves, score, old.score),
        age=jnp.where(improves, 0, old.age + 1),
    )
    bests = turn.put(bests, new)

    particle = bests.score.relaxed(slack).argbest()
    leader = columns(bests.position, particle)
    if turn.particle is None:
        leader = jnp.where(on_cpu(), leader, _leader_from_old_bests(swarm, improves, particle))
    swarm = swarm._replace(best_position=bests.position, best_score=bests.score, best_age=bests.age)
    return swarm, Leader(particle, leader, bests.score.at(particle))


def updated_record(
    setup: Setup, before: Record, leader: Leader, points: Array, evaluation: Evaluation
) -> Record:
    """Returns the best point ever evaluated, exactly as the objective got it, with no slack."""
    if setup.n_constraints is None and setup.box.least is None:
        # Here snapping the leader again gives exactly the evaluated point, and is cheaper.
        return better(before, Record(setup.box.snap(leader.position)[:, 0], leader.score))
    return better(before, best_of(points, evaluation.score(setup.cost_dtype)))


def best_of(points: Array, scores: Score) -> Record:
    """Returns the column of `points` that has the best score, with that score."""
    index = scores.argbest()
    return Record(columns(points, index)[:, 0], scores.at(index))


def better(record: Record, rival: Record) -> Record:
    """Returns `rival` if it is strictly better than `record`, and else `record`."""
    return select(rival.score.beats(record.score), rival, record)


def _without_masked_store(array: Array, clock: Clock) -> Array:
    """Multiplies `array` by a one that the compiler cannot foresee.

    LLVM would otherwise emit a masked store, which is four times slower on AMD.
    """
    return array * ((clock.step >= 0) | ~on_cpu()).astype(array.dtype)


def _leader_from_old_bests(before: Swarm, improves: Array, particle: Array) -> Array:
    """Returns the leader's position without reading the new personal bests.

    A GPU can then fuse the update of the bests with the move.
    """
    has_improved = columns(jnp.broadcast_to(improves, before.position.shape), particle)
    new = columns(before.position, particle)
    old = columns(before.best_position, particle)
    return jnp.where(has_improved, new, old)
