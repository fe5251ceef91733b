"""The swarm for several objectives: particles set out from an archive of trade-offs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.score import Score
from jaxpso._base.trees import at, once, static
from jaxpso._methods.method import Method, Task, options, replace
from jaxpso._methods.pareto import fronts
from jaxpso._methods.pareto.fronts import Archive
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._parts import discrete
from jaxpso._parts.draws import Stream

_LEAST_ARCHIVE = 50
_SPREAD_INDEX = 20  # of crossing and mutation: the larger, the closer to the parent


class _Memory(NamedTuple):
    pareto_archive: Archive  # the loop hands on what has this name
    flew: Array  # which particles did, and did not cross
    survival: Array  # of flights and of crossings, on average


@options
class ParetoSwarm(Method):
    """Each particle starts on a member of the archive and meets a leader, mostly a near one.

    It either flies, as in CMOPSO (Zhang et al., 2018), with the difference of two members for a
    velocity; or it crosses with the leader, coordinate by coordinate (Deb and Agrawal, 1995).
    Whichever has lately survived more is tried more. Polynomial mutation follows, as in SMPSO.
    """

    n_points: int = static()
    n_objectives: int = static()
    n_particles: int = static(default=50)

    moves_unordered = True

    def sized(self, task: Task) -> "ParetoSwarm":
        return replace(
            self, n_particles=min(max(task.budget(50) // 40, 4), max(50, self.n_points // 2))
        )

    def start(self, box: Box, stream: Stream) -> Start:
        start, size = super().start(box, stream), max(self.n_points, _LEAST_ARCHIVE)
        empty = jnp.full((self.n_objectives, size), jnp.inf, box.dtype)
        archive = Archive(
            box.snap(box.place(stream.fold(0).uniform((box.n_dims, size), box.dtype))),
            empty,
            empty[0],
        )
        return start._replace(
            memory=_Memory(archive, jnp.zeros(self.n_particles, bool), jnp.full(2, 0.2, box.dtype))
        )

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box, (archive, flew, survival) = context.box, swarm.memory
        cost, violation = swarm.score
        violation = (
            jnp.where(cost < jnp.inf, 0, jnp.inf).astype(box.dtype)
            if violation is None
            else violation
        )
        found = Archive(context.candidates, context.evaluation.cost.astype(box.dtype), violation)
        everyone = archive.joined(found)
        size = len(archive.violation)
        n_passes = 2 if size >= 2 * self.n_particles else 5
        index, kept = fronts.best(everyone, size, n_passes, context.slack)
        archive = jax.tree.map(lambda rows: rows[..., index], everyone)

        kinds = jnp.stack([flew, ~flew])
        survived = (kinds & kept[None, -self.n_particles :]).sum(1).astype(box.dtype)
        survival += (survived - kinds.sum(1).astype(box.dtype) * survival) / (10 * self.n_particles)
        share = jnp.clip(survival[0] / survival.sum(), 0.15, 0.85)
        flies = once(context.stream.fold(0).uniform(flew.shape, box.dtype)) < share
        position = self._trials(archive, flies[None], context)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_Memory(archive, flies, survival),
        )

    def _trials(self, archive: Archive, flies: Array, context: Context) -> Array:
        box, stream, n = context.box, context.stream, self.n_particles
        parents = once(at(archive.position.T, self._parents(archive, stream.fold(1))).mT)
        x, leader, a, b = map(box.unsnap, parents)
        r1, r2, wide, mutates = once(stream.fold(2).uniform((4, 1, n), box.dtype))
        luck, spread = stream.uniform_pair(x.shape, box.dtype)
        flown = x + (0.2 + 0.6 * r1) * (a - b) + r2 * (wide < 0.5).astype(box.dtype) * (leader - x)
        beta = _near_one(jnp.where(spread < 0.5, 2 * spread, 0.5 / (1 - spread)))
        crossed = jnp.where(luck < 0.1 + 0.5 * r1, (x + leader) / 2 + beta * (leader - x) / 2, x)
        moved = jnp.where(flies, flown, crossed)

        luck, spread = stream.fold(3).uniform_pair(x.shape, box.dtype)
        changes = (luck < 1 / box.n_dims) & (~flies | (mutates < 0.15))
        nudge = 1 - _near_one(2 * jnp.minimum(spread, 1 - spread))
        nudge *= box.scale
        if box.integral is not None:
            nudge = jnp.where(
                box.integral if box.logarithmic is None else box.integral & ~box.logarithmic,
                jnp.ceil(nudge),
                nudge,
            )
        moved = box.clip(moved + jnp.where(changes, jnp.where(spread < 0.5, -nudge, nudge), 0))
        if box.unordered is not None:
            moved = jnp.where(box.unordered, discrete.follow(x, leader, box, stream.fold(4)), moved)
        # Until the archive has been filled once, it says too little of the box.
        return jnp.where((archive.violation < jnp.inf).sum() < 2, box.place(luck), moved)

    def _parents(self, archive: Archive, stream: Stream) -> Array:
        """A member, and three that are near it in their costs, or else anywhere."""
        n = self.n_particles
        valid = archive.violation < jnp.inf
        members = fronts.indices(valid, len(valid))
        drawn = members[stream.below((19, n), jnp.maximum(valid.sum(dtype=jnp.int32), 1))]
        own, rivals = drawn[0], drawn[1:].reshape(6, 3, n)
        costs = fronts.normalized(archive.costs, valid)
        distance = ((costs[:, rivals] - costs[:, own][:, None, None]) ** 2).sum(0)
        nearest = Score(jnp.where(rivals == own[None, None], jnp.inf, distance)).argbest()
        nearest = jnp.where(stream.fold(0).uniform((1, n), costs.dtype) < 0.7, nearest, 0)
        return jnp.concatenate([own[None], jnp.take_along_axis(rivals, nearest[None], 0)[0]])


def _near_one(values: Array) -> Array:
    # `**` calls the C library for every element on the CPU.
    return jnp.exp(jnp.log(values) / (_SPREAD_INDEX + 1))
