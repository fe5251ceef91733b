"""The swarm for several objectives. Its particles start from an archive of trade-offs.

Each particle takes a member x of the archive, and a leader and two members a and b that are
usually near x in their costs. With r1, r2 and u uniform in (0, 1), it makes one of two trials:

    flight, after CMOPSO (Zhang et al., 2018), with a - b for the velocity:
        x + (0.2 + 0.6 r1) (a - b) + r2 (leader - x)      half the flights leave out the last term
    simulated binary crossover (Deb and Agrawal, 1995), in some of the coordinates:
        (x + leader) / 2 + beta (leader - x) / 2,    beta = (2u or 1 / (2 - 2u)) ** (1 / (eta + 1))

The kind whose trials have lately entered the archive more often is chosen more often. Polynomial
mutation follows, as in SMPSO. `planes` then projects the trial onto the linear constraints, and
`Repair` handles the other equalities. With few calls, `screening` picks among many such trials.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import at, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.board import Board, Entries
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.method import Method, Task, options, replace
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.methods.pareto import fronts
from jaxpso._swarm.methods.pareto.fronts import Archive
from jaxpso._swarm.methods.pareto.planes import Planes
from jaxpso._swarm.methods.pareto.screening import RecentEvaluations
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_LEAST_ARCHIVE = 50
# A small swarm takes long to fill its archive with good points, so only the best are parents.
_LEAST_PARENTS = 5
# Under constraints: the share of the particles that start at an end of the front, which is often
# narrow, and the shares of the flights that `_constrained_flights` replaces.
_AT_THE_ENDS = 0.25
_BETWEEN = 0.25
_SPARSE = 0.3
_N_MIGRANTS = 8
_ETA = 20  # the distribution index: the larger, the closer a trial is to its parent

_MOST_CALLS_FOR_SCREENING = 1000  # with more, the swarm gets there by itself
_TRIALS_FOR_A_PARTICLE = 48
_SHARE_OF_WIDE_TRIALS = 0.6
_WIDEST_STEP = 0.4  # of the box
_STEP_RANGE = 2.5  # in e-folds
_MOST_FOR_A_SAMPLE = 0.2  # of the run


class _ParetoMemory(NamedTuple):
    archive: Archive
    flew: Array  # (particles,): true after a flight, and false after a crossover
    survival: Array  # (2,): the running share of flights, and of crossovers, that survived
    planes: Planes | None
    repair: Any
    history: RecentEvaluations | None


@options
class ParetoSwarm(Method):
    """The method of `pareto`. `n_points` is the size of the front that is wanted."""

    n_points: int = static()
    n_objectives: int = static()
    n_particles: int = static(default=50)
    n_inequalities: int = static(default=0)
    n_equalities: int = static(default=0)
    repair: Repair | None = None
    screens: bool = static(default=False)

    moves_unordered = True
    takes_migrants = False  # `receive` takes several instead
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)

    def sized(self, task: Task) -> "ParetoSwarm":
        n_particles = min(max(task.budget(50) // 40, 4), max(50, self.n_points // 2))
        n_particles = task.n_particles or n_particles
        repair = Repair.within(n_particles // 4, task) if task.equalities else None
        screens = task.budget(n_particles) <= _MOST_CALLS_FOR_SCREENING
        return replace(self, n_particles=n_particles, repair=repair, screens=screens)

    def stored_settings(self) -> tuple[str, dict[str, Any]]:
        """The other options follow from the constraints and the budget."""
        names = "n_points", "n_objectives", "n_particles"
        return "ParetoSwarm", {name: getattr(self, name) for name in names}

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
        memory = _ParetoMemory(
            archive,
            jnp.zeros(self.n_particles, bool),
            jnp.full(2, 0.2, box.dtype),
            Planes.unknown(n_constraints, box) if n_constraints else None,
            self.repair and self.repair.start(box, stream).memory,
            RecentEvaluations.empty(self.n_objectives + self.n_inequalities, box)
            if self.screens
            else None,
        )
        return start._replace(memory=memory)

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """A random member of the archive, with a random score for its place on the board."""
        archive = swarm.memory.archive
        draw, priority = stream.uniform_pair((), box.dtype)
        member = (draw * len(archive.violation)).astype(jnp.int32)
        position = box.unsnap(archive.position[:, member, None])[:, 0]
        entry = Entries(position, Score(priority), radius=0.0, lasts=False)
        return usual._replace(elite=entry.where(archive.violation[member] == 0))

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        n = self.n_particles
        count = board.elite.count
        migrants = board.elite.position[round_.stream.below((n,), jnp.maximum(count, 1))].T
        comes = (jnp.arange(n) < min(_N_MIGRANTS, n // 4))[None] & (count > 0)
        return swarm._replace(position=jnp.where(comes, migrants, swarm.position))

    def archive(self, memory: _ParetoMemory) -> Archive:
        return memory.archive

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        memory = swarm.memory
        archive, has_survived = self._archived(swarm, context)

        kinds = jnp.stack([memory.flew, ~memory.flew])
        n_survived = (kinds & has_survived[None]).sum(1).astype(box.dtype)
        n_expected = kinds.sum(1).astype(box.dtype) * memory.survival
        survival = memory.survival + (n_survived - n_expected) / (10 * self.n_particles)
        share_of_flights = jnp.clip(survival[0] / survival.sum(), 0.15, 0.85)
        n_trials = self.n_particles * (_TRIALS_FOR_A_PARTICLE if self.screens else 1)
        u = prevent_fusion(context.stream.fold(0).uniform((n_trials,), box.dtype))
        flies = u < share_of_flights
        position = self._trials(archive, flies[None], context)

        evaluated = box.unsnap(context.candidates)
        history = memory.history
        if history is not None:
            history = history.extended(evaluated, context.evaluation)
            position = _widened(position, box, context.stream.fold(6))
            picks = history.most_promising(position, archive, self.n_particles, box)
            # The model needs about two points for each dimension, and first gets a uniform sample.
            is_ready = history.is_known.sum() > 2 * box.n_dims + 2
            is_ready |= context.progress > _MOST_FOR_A_SAMPLE
            sample = starts.uniform(box, self.n_particles, context.stream.fold(7))
            position = jnp.where(is_ready, columns(position, picks), sample)
            flies = flies[picks]
        planes = memory.planes
        if planes is not None:
            planes = planes.learned(evaluated, context.evaluation.constraints(), box)
            position = planes.projected(position, self.n_inequalities, box)
        agents = memory.repair
        if self.repair is not None:
            repair_context = context._replace(stream=context.stream.fold(-1))
            repaired = self.repair.repaired(swarm, agents, repair_context)
            agents = repaired.memory
            with_agents = jnp.hstack([position[:, : -self.repair.n_particles], repaired.position])
            are_linear = planes.is_linear[self.n_inequalities :].all()
            position = jnp.where(are_linear, position, with_agents)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_ParetoMemory(archive, flies, survival, planes, agents, history),
        )

    def _archived(self, swarm: Swarm, context: Context) -> tuple[Archive, Array]:
        """The archive with the new evaluations, and which of the particles have entered it."""
        dtype = context.box.dtype
        archive = swarm.memory.archive
        violation = swarm.score.violation
        if violation is None:
            violation = jnp.where(swarm.score.cost < jnp.inf, 0, jnp.inf).astype(dtype)
        found = Archive(context.candidates, context.evaluation.cost.astype(dtype), violation)
        both = archive.joined(found)
        size = len(archive.violation)
        n_passes = 2 if size >= 2 * self.n_particles else 5
        is_constrained = swarm.memory.planes is not None
        index, is_kept = fronts.best(both, size, n_passes, context.slack, roots=is_constrained)
        return jax.tree.map(lambda rows: rows[..., index], both), is_kept[-self.n_particles :]

    def _trials(self, archive: Archive, flies: Array, context: Context) -> Array:
        box = context.box
        stream = context.stream
        n = flies.shape[1]
        members = self._parents(archive, n, stream.fold(1))
        parents = prevent_fusion(at(archive.position.T, members).mT)
        x, leader, a, b = map(box.unsnap, parents)
        if box.periodic is not None:  # of all their copies, take those nearest to x
            leader, a, b = (x + box.shortest(other - x) for other in (leader, a, b))
        r1, r2, u_leader, u_mutation = prevent_fusion(stream.fold(2).uniform((4, 1, n), box.dtype))
        draw, u = stream.uniform_pair(x.shape, box.dtype)
        follows_leader = (u_leader < 0.5).astype(box.dtype)
        flight = x + (0.2 + 0.6 * r1) * (a - b) + r2 * follows_leader * (leader - x)
        if self.n_inequalities + self.n_equalities:
            flight = _constrained_flights(flight, (x, leader, a - b), box, stream.fold(5))
        beta = _spread_factor(jnp.where(u < 0.5, 2 * u, 0.5 / (1 - u)))
        crossover = jnp.where(draw < 0.1 + 0.5 * r1, (x + leader) / 2 + beta * (leader - x) / 2, x)
        moved = jnp.where(flies, flight, crossover)

        draw, u = stream.fold(3).uniform_pair(x.shape, box.dtype)
        changes = (draw < 1 / box.n_dims) & (~flies | (u_mutation < 0.15))
        mutation = 1 - _spread_factor(2 * jnp.minimum(u, 1 - u))
        mutation *= box.scale
        if box.counting is not None:
            mutation = jnp.where(box.counting, jnp.ceil(mutation), mutation)
        moved = box.clip(moved + jnp.where(changes, jnp.where(u < 0.5, -mutation, mutation), 0))
        if box.unordered is not None:
            moved = jnp.where(box.unordered, discrete.follow(x, leader, box, stream.fold(4)), moved)
        # With fewer than two members there are no differences, so sample the box.
        return jnp.where((archive.violation < jnp.inf).sum() < 2, box.place(draw), moved)

    def _parents(self, archive: Archive, n: int, stream: Stream) -> Array:
        """The indices of x, the leader, a and b: (4, n). Tournaments favour near ones."""
        valid = archive.violation < jnp.inf
        is_small = 4 * self.n_particles < len(valid)
        is_parent = valid & archive.is_among_the_best(_LEAST_PARENTS) if is_small else valid
        members = fronts.indices(is_parent, len(valid))
        drawn = members[stream.below((19, n), jnp.maximum(is_parent.sum(dtype=jnp.int32), 1))]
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


def _widened(trials: Array, box: Box, stream: Stream) -> Array:
    """Adds a long step to most trials. A model weeds out the poor ones, so they can risk more."""
    kind, size, density = stream.uniform((3, 1, trials.shape[1]), box.dtype)
    changes = (kind < _SHARE_OF_WIDE_TRIALS) & (
        stream.fold(0).uniform(trials.shape, box.dtype) < density
    )
    if box.unordered is not None:
        changes &= ~box.unordered
    lengths = box.scale * _WIDEST_STEP * jnp.exp(-_STEP_RANGE * size)
    steps = lengths * stream.fold(1).bell(trials.shape, box.dtype)
    return box.clip(jnp.where(changes, trials + steps, trials))


def _constrained_flights(
    flown: Array, parents: tuple[Array, Array, Array], box: Box, stream: Stream
) -> Array:
    """Replaces some flights by a point between two members, and some by a sparse step.

    That suits fractions that sum to one: they are small beside their box, and many are zero in all
    members, so no difference changes them.
    """
    x, leader, difference = parents
    kind, size, reach, density = prevent_fusion(stream.uniform((4, 1, x.shape[1]), box.dtype))
    between = x + (1.5 * reach - 0.25) * (leader - x) + jnp.exp(-4 * size) * density * difference
    changes = stream.fold(0).uniform(x.shape, box.dtype) < 0.05 + 0.1 * density
    steps = box.scale * jnp.exp(-2 - 5 * size) * stream.fold(1).bell(x.shape, box.dtype)
    sparse = jnp.where(changes, x + steps, x)
    return jnp.where(kind < _BETWEEN, between, jnp.where(kind > 1 - _SPARSE, sparse, flown))


def _spread_factor(values: Array) -> Array:
    # `**` calls the C library for every element on the CPU.
    return jnp.exp(jnp.log(values) / (_ETA + 1))
