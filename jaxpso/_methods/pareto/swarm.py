"""The swarm for several objectives: particles set out from an archive of trade-offs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import at, static
from jaxpso._methods.board import Board, Entries
from jaxpso._methods.default.repair import Repair
from jaxpso._methods.method import Method, Task, options, replace
from jaxpso._methods.operators import discrete
from jaxpso._methods.pareto import fronts
from jaxpso._methods.pareto.fronts import Archive
from jaxpso._methods.pareto.planes import Planes
from jaxpso._methods.rounds import News
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._numerics.draws import Stream

_LEAST_ARCHIVE = 50
_AT_THE_ENDS = 0.25  # of the particles under constraints, which leave a front narrow ends
_BETWEEN = 0.25  # shares of their flights
_SPARSE = 0.3
_N_MIGRANTS = 8
_SPREAD_INDEX = 20  # of crossing and mutation: the larger, the closer to the parent


class _Memory(NamedTuple):
    archive: Archive
    flew: Array  # which particles did, and did not cross
    survival: Array  # of flights and of crossings, on average
    planes: Planes | None
    repair: Any


@options
class ParetoSwarm(Method):
    """Each particle starts on a member of the archive and meets a leader, mostly a near one.

    It either flies, as in CMOPSO (Zhang et al., 2018), with the difference of two members for a
    velocity; or it crosses with the leader, coordinate by coordinate (Deb and Agrawal, 1995).
    Whichever has lately survived more is tried more. Polynomial mutation follows, as in SMPSO.
    It is then put on the constraints that are linear, and `repair` sees to other equalities.
    """

    n_points: int = static()
    n_objectives: int = static()
    n_particles: int = static(default=50)
    n_inequalities: int = static(default=0)
    n_equalities: int = static(default=0)
    repair: Repair | None = None

    moves_unordered = True  # `receive` takes several
    takes_migrants = False
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)

    def sized(self, task: Task) -> "ParetoSwarm":
        n_particles = min(max(task.budget(50) // 40, 4), max(50, self.n_points // 2))
        n_particles = task.n_particles or n_particles
        repair = Repair.within(n_particles // 4, task) if task.equalities else None
        return replace(self, n_particles=n_particles, repair=repair)

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        size = max(self.n_points, _LEAST_ARCHIVE)
        empty = jnp.full((self.n_objectives, size), jnp.inf, box.dtype)
        archive = Archive(
            box.snap(box.place(stream.fold(0).uniform((box.n_dims, size), box.dtype))),
            empty,
            empty[0],
        )
        n_constraints = self.n_inequalities + self.n_equalities
        memory = _Memory(
            archive,
            jnp.zeros(self.n_particles, bool),
            jnp.full(2, 0.2, box.dtype),
            Planes.unknown(n_constraints, box) if n_constraints else None,
            self.repair and self.repair.start(box, stream).memory,
        )
        return start._replace(memory=memory)

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """Any member of the archive, in a place on the list that is drawn by lot."""
        archive = swarm.memory.archive
        (luck, lot) = stream.uniform_pair((), box.dtype)
        member = (luck * len(archive.violation)).astype(jnp.int32)
        position = box.unsnap(archive.position[:, member, None])[:, 0]
        entry = Entries(position, Score(lot), radius=0.0, lasts=False)
        return usual._replace(elite=entry.where(archive.violation[member] == 0))

    def receive(self, swarm: Swarm, board: Board, news: News) -> Swarm:
        n = self.n_particles
        count = board.elite.count
        migrants = board.elite.position[news.stream.below((n,), jnp.maximum(count, 1))].T
        comes = (jnp.arange(n) < min(_N_MIGRANTS, n // 4))[None] & (count > 0)
        return swarm._replace(position=jnp.where(comes, migrants, swarm.position))

    def front(self, memory: _Memory) -> Archive:
        return memory.archive

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        (archive, flew, survival, planes, repair) = swarm.memory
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
        index, kept = fronts.best(everyone, size, n_passes, context.slack, planes is not None)
        archive = jax.tree.map(lambda rows: rows[..., index], everyone)

        kinds = jnp.stack([flew, ~flew])
        survived = (kinds & kept[None, -self.n_particles :]).sum(1).astype(box.dtype)
        survival += (survived - kinds.sum(1).astype(box.dtype) * survival) / (10 * self.n_particles)
        share = jnp.clip(survival[0] / survival.sum(), 0.15, 0.85)
        flies = prevent_fusion(context.stream.fold(0).uniform(flew.shape, box.dtype)) < share
        position = self._trials(archive, flies[None], context)
        if planes is not None:
            planes = planes.learned(
                box.unsnap(context.candidates), context.evaluation.constraints(), box
            )
            position = planes.projected(position, self.n_inequalities, box)
        if self.repair is not None:
            own_draws = context._replace(stream=context.stream.fold(-1))
            repaired, repair, _ = self.repair.repaired(swarm, repair, own_draws)
            repaired = jnp.hstack([position[:, : -self.repair.n_particles], repaired])
            position = jnp.where(planes.is_linear[self.n_inequalities :].all(), position, repaired)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_Memory(archive, flies, survival, planes, repair),
        )

    def _trials(self, archive: Archive, flies: Array, context: Context) -> Array:
        box = context.box
        stream = context.stream
        n = self.n_particles
        parents = prevent_fusion(at(archive.position.T, self._parents(archive, stream.fold(1))).mT)
        x, leader, a, b = map(box.unsnap, parents)
        r1, r2, wide, mutates = prevent_fusion(stream.fold(2).uniform((4, 1, n), box.dtype))
        luck, spread = stream.uniform_pair(x.shape, box.dtype)
        flown = x + (0.2 + 0.6 * r1) * (a - b) + r2 * (wide < 0.5).astype(box.dtype) * (leader - x)
        if self.n_inequalities + self.n_equalities:
            flown = _finer(flown, (x, leader, a - b), box, stream.fold(5))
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
        own = drawn[0]
        rivals = drawn[1:].reshape(6, 3, n)
        costs = fronts.normalized(archive.costs, valid)
        if self.n_inequalities + self.n_equalities:
            ends = Score(jnp.where(valid[:, None], costs.T, jnp.inf)).argbest()
            is_real = costs.max(1) > 0  # plain Python's costs are padded with zeros
            ends = ends[stream.fold(1).below((n,), jnp.maximum(is_real.sum(dtype=jnp.int32), 1))]
            own = jnp.where(jnp.arange(n) < _AT_THE_ENDS * n, ends, own)
        distance = ((costs[:, rivals] - costs[:, own][:, None, None]) ** 2).sum(0)
        nearest = Score(jnp.where(rivals == own[None, None], jnp.inf, distance)).argbest()
        nearest = jnp.where(stream.fold(0).uniform((1, n), costs.dtype) < 0.7, nearest, 0)
        return jnp.concatenate([own[None], jnp.take_along_axis(rivals, nearest[None], 0)[0]])


def _finer(flown: Array, parents: tuple[Array, Array, Array], box: Box, stream: Stream) -> Array:
    """Some flights go between two members instead, and some change a few coordinates, on any scale.

    Shares of a whole are small beside their box, and many are zero, which no difference changes.
    """
    x, leader, difference = parents
    kind, size, reach, density = prevent_fusion(stream.uniform((4, 1, x.shape[1]), box.dtype))
    between = x + (1.5 * reach - 0.25) * (leader - x) + jnp.exp(-4 * size) * density * difference
    changes = stream.fold(0).uniform(x.shape, box.dtype) < 0.05 + 0.1 * density
    steps = box.scale * jnp.exp(-2 - 5 * size) * stream.fold(1).bell(x.shape, box.dtype)
    sparse = jnp.where(changes, x + steps, x)
    return jnp.where(kind < _BETWEEN, between, jnp.where(kind > 1 - _SPARSE, sparse, flown))


def _near_one(values: Array) -> Array:
    # `**` calls the C library for every element on the CPU.
    return jnp.exp(jnp.log(values) / (_SPREAD_INDEX + 1))
