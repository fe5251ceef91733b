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

from typing import NamedTuple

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

# The swarm has one particle for this many evaluations, so that a short run has many iterations.
_EVALS_FOR_A_PARTICLE = 40
_LEAST_PARTICLES = 4
# It has no more particles than this, unless the front is to be over twice as large.
_USUAL_PARTICLES = 50
# Of this many particles, about one repairs equalities. That leaves most of them to make trials.
_PARTICLES_FOR_A_REPAIRER = 4
# Of this many particles, at most one is replaced by a point from a cooperating swarm.
_PARTICLES_FOR_A_MIGRANT = 4
_MOST_MIGRANTS = 8

# The archive supplies the parents, so it has this many places even if fewer points are wanted.
_LEAST_ARCHIVE = 50
# Thinning the archive takes few passes if the new points are at most half as many as its places.
_FEW_PASSES = 2
_MANY_PASSES = 5
# A small swarm takes long to fill its archive with good points, so only the best are parents.
_LEAST_PARENTS = 5
# A swarm is small if the archive has more than this many places for each particle.
_PLACES_FOR_A_SMALL_SWARM = 4
# This share of the trials takes the nearest of a few random members for its leader, for a and for
# b. Near members refine the front, and the random ones of the other trials keep it diverse.
_SHARE_OF_NEAR_PARENTS = 0.7
_TOURNAMENT_SIZE = 6

# Both kinds of trial start with this rate of survival.
_FIRST_SURVIVAL = 0.2
# The rates are averaged over about this many iterations. Fewer adapt sooner, but more noisily.
_SURVIVAL_ITERATIONS = 10
# Neither kind's share falls so low that it could not recover.
_LEAST_SHARE_OF_FLIGHTS = 0.15
_MOST_SHARE_OF_FLIGHTS = 0.85

# Each trial draws its own value from these ranges, so that no one value has to suit every problem.
# They are for the factor on a - b in a flight, and for the share of coordinates that cross over.
_LEAST_VELOCITY_FACTOR = 0.2
_VELOCITY_FACTOR_RANGE = 0.6
_LEAST_CROSSOVER_RATE = 0.1
_CROSSOVER_RATE_RANGE = 0.5
# Every crossover may be mutated, but only this share of the flights.
_SHARE_OF_MUTATED_FLIGHTS = 0.15
# This is the distribution index. The larger it is, the closer a trial lies to its parent.
_ETA = 20

# Under constraints, this share of the particles starts at an end of the front, which is often
# narrow.
_SHARE_AT_THE_ENDS = 0.25
# This share of the flights is replaced by a point on the line from x to the leader. The line is 1.5
# times as long as their distance, so that it reaches beyond both. A part of a - b is added, whose
# size varies over some e-folds.
_SHARE_BETWEEN = 0.25
_LINE_LENGTH = 1.5
_LINE_OVERHANG = 0.25
_DIFFERENCE_E_FOLDS = 4
# This share is replaced by a step in a few coordinates. Its size is drawn from a range of e-folds
# below the width of the box.
_SHARE_SPARSE = 0.3
_LEAST_SPARSE_DENSITY = 0.05
_SPARSE_DENSITY_RANGE = 0.1
_LEAST_SPARSE_E_FOLDS = 2
_SPARSE_E_FOLDS_RANGE = 5

# With more calls than this, the swarm reaches the front without the help of a model.
_MOST_CALLS_FOR_SCREENING = 1000
# More trials give the model more to choose from, and take more time.
_TRIALS_FOR_A_PARTICLE = 48
# This share of the screened trials gets an extra step.
_SHARE_OF_WIDE_TRIALS = 0.6
# That step is at most this share of the box, and at random up to some e-folds shorter.
_WIDEST_STEP = 0.4
_WIDE_STEP_E_FOLDS = 2.5
# The uniform sample that the model starts from takes at most this share of the run.
_MOST_FOR_A_SAMPLE = 0.2


class _ParetoMemory(NamedTuple):
    """What a `ParetoSwarm` keeps between its moves. A part that the run does not need is None."""

    archive: Archive
    # (particles,): This is true where the last trial was a flight, and false for a crossover.
    flew: Array
    # (2,): These are the running shares of flights, and of crossovers, that entered the archive.
    survival: Array
    planes: Planes | None
    repair: object  # This is the memory of `Repair`, or None.
    history: RecentEvaluations | None


@options
class ParetoSwarm(Method):
    """The method that `pareto` runs.

    `n_points` is the size of the front that is wanted. `sized` chooses `n_particles`, whether some
    of them `repair` equalities, and whether a model `screens` the trials.
    """

    n_points: int = static()
    n_objectives: int = static()
    n_particles: int = static(default=_USUAL_PARTICLES)
    n_inequalities: int = static(default=0)
    n_equalities: int = static(default=0)
    repair: Repair | None = None
    screens: bool = static(default=False)

    moves_unordered = True
    takes_migrants = False  # `receive` takes several instead.
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)

    def sized(self, task: Task) -> "ParetoSwarm":
        n_affordable = task.budget(_USUAL_PARTICLES) // _EVALS_FOR_A_PARTICLE
        most = max(_USUAL_PARTICLES, self.n_points // 2)
        n_particles = min(max(n_affordable, _LEAST_PARTICLES), most)
        n_particles = task.n_particles or n_particles
        n_repairers = n_particles // _PARTICLES_FOR_A_REPAIRER
        repair = Repair.within(n_repairers, task) if task.equalities else None
        screens = task.budget(n_particles) <= _MOST_CALLS_FOR_SCREENING
        return replace(self, n_particles=n_particles, repair=repair, screens=screens)

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Leaves out the options that follow from the constraints and the budget."""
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
            jnp.full(2, _FIRST_SURVIVAL, box.dtype),
            Planes.unknown(n_constraints, box) if n_constraints else None,
            self.repair and self.repair.start(box, stream).memory,
            RecentEvaluations.empty(self.n_objectives + self.n_inequalities, box)
            if self.screens
            else None,
        )
        return start._replace(memory=memory)

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """Posts a random member of the archive, with a random score for its place on the board."""
        archive = swarm.memory.archive
        draw, priority = stream.uniform_pair((), box.dtype)
        member = (draw * len(archive.violation)).astype(jnp.int32)
        position = box.unsnap(archive.position[:, member, None])[:, 0]
        entry = Entries(position, Score(priority), radius=0.0, lasts=False)
        return usual._replace(elite=entry.where(archive.violation[member] == 0))

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        """Moves the first few particles to random points from the board."""
        n = self.n_particles
        count = board.elite.count
        migrants = board.elite.position[round_.stream.below((n,), jnp.maximum(count, 1))].T
        n_migrants = min(_MOST_MIGRANTS, n // _PARTICLES_FOR_A_MIGRANT)
        is_replaced = (jnp.arange(n) < n_migrants)[None] & (count > 0)
        return swarm._replace(position=jnp.where(is_replaced, migrants, swarm.position))

    def archive(self, memory: _ParetoMemory) -> Archive:
        return memory.archive

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        """Adds the evaluated points to the archive, and moves each particle to a new trial."""
        box = context.box
        memory = swarm.memory
        archive, has_survived = self._archived(swarm, context)

        kinds = jnp.stack([memory.flew, ~memory.flew])
        n_survived = (kinds & has_survived[None]).sum(1).astype(box.dtype)
        n_expected = kinds.sum(1).astype(box.dtype) * memory.survival
        n_averaged = _SURVIVAL_ITERATIONS * self.n_particles
        survival = memory.survival + (n_survived - n_expected) / n_averaged
        share_of_flights = jnp.clip(
            survival[0] / survival.sum(), _LEAST_SHARE_OF_FLIGHTS, _MOST_SHARE_OF_FLIGHTS
        )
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
            # The last particles repair only while the projection cannot meet all equalities.
            are_linear = planes.is_linear[self.n_inequalities :].all()
            position = jnp.where(are_linear, position, with_agents)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_ParetoMemory(archive, flies, survival, planes, agents, history),
        )

    def _archived(self, swarm: Swarm, context: Context) -> tuple[Archive, Array]:
        """Returns the archive with the new points, and a mask of the particles that entered it."""
        dtype = context.box.dtype
        archive = swarm.memory.archive
        violation = swarm.score.violation
        if violation is None:
            violation = jnp.where(swarm.score.cost < jnp.inf, 0, jnp.inf).astype(dtype)
        new = Archive(context.candidates, context.evaluation.cost.astype(dtype), violation)
        both = archive.joined(new)
        size = len(archive.violation)
        n_passes = _FEW_PASSES if size >= 2 * self.n_particles else _MANY_PASSES
        is_constrained = swarm.memory.planes is not None
        index, is_kept = fronts.best(both, size, n_passes, context.slack, roots=is_constrained)
        return jax.tree.map(lambda rows: rows[..., index], both), is_kept[-self.n_particles :]

    def _trials(self, archive: Archive, flies: Array, context: Context) -> Array:
        """Returns a mutated trial for each column of `flies`: a flight, or else a crossover."""
        box = context.box
        stream = context.stream
        n = flies.shape[1]
        members = self._parents(archive, n, stream.fold(1))
        parents = prevent_fusion(at(archive.position.T, members).mT)
        x, leader, a, b = map(box.unsnap, parents)
        if box.periodic is not None:  # Of all their periodic copies, take those nearest to x.
            leader, a, b = (x + box.shortest(other - x) for other in (leader, a, b))
        r1, r2, u_leader, u_mutation = prevent_fusion(stream.fold(2).uniform((4, 1, n), box.dtype))
        draw, u = stream.uniform_pair(x.shape, box.dtype)
        follows_leader = (u_leader < 0.5).astype(box.dtype)
        velocity_factor = _LEAST_VELOCITY_FACTOR + _VELOCITY_FACTOR_RANGE * r1
        flight = x + velocity_factor * (a - b) + r2 * follows_leader * (leader - x)
        if self.n_inequalities + self.n_equalities:
            flight = _constrained_flights(flight, (x, leader, a - b), box, stream.fold(5))
        beta = _spread_factor(jnp.where(u < 0.5, 2 * u, 0.5 / (1 - u)))
        crosses = draw < _LEAST_CROSSOVER_RATE + _CROSSOVER_RATE_RANGE * r1
        crossover = jnp.where(crosses, (x + leader) / 2 + beta * (leader - x) / 2, x)
        moved = jnp.where(flies, flight, crossover)

        draw, u = stream.fold(3).uniform_pair(x.shape, box.dtype)
        changes = (draw < 1 / box.n_dims) & (~flies | (u_mutation < _SHARE_OF_MUTATED_FLIGHTS))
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
        """Returns the indices in the archive of x, the leader, a and b, with the shape (4, n).

        The last three are each drawn by a tournament, which the member nearest to x usually wins.
        """
        is_filled = archive.violation < jnp.inf
        is_small = _PLACES_FOR_A_SMALL_SWARM * self.n_particles < len(is_filled)
        is_parent = is_filled & archive.is_among_the_best(_LEAST_PARENTS) if is_small else is_filled
        members = fronts.indices(is_parent, len(is_filled))
        drawn = members[
            stream.below(
                (1 + 3 * _TOURNAMENT_SIZE, n), jnp.maximum(is_parent.sum(dtype=jnp.int32), 1)
            )
        ]
        x = drawn[0]
        rivals = drawn[1:].reshape(_TOURNAMENT_SIZE, 3, n)
        costs = fronts.normalized(archive.costs, is_filled)
        if self.n_inequalities + self.n_equalities:
            ends = Score(jnp.where(is_filled[:, None], costs.T, jnp.inf)).argbest()
            is_real = costs.max(1) > 0  # The costs of plain Python are padded with zeros.
            ends = ends[stream.fold(1).below((n,), jnp.maximum(is_real.sum(dtype=jnp.int32), 1))]
            x = jnp.where(jnp.arange(n) < _SHARE_AT_THE_ENDS * n, ends, x)
        distance = ((costs[:, rivals] - costs[:, x][:, None, None]) ** 2).sum(0)
        nearest = Score(jnp.where(rivals == x[None, None], jnp.inf, distance)).argbest()
        takes_nearest = stream.fold(0).uniform((1, n), costs.dtype) < _SHARE_OF_NEAR_PARENTS
        nearest = jnp.where(takes_nearest, nearest, 0)
        return jnp.concatenate([x[None], jnp.take_along_axis(rivals, nearest[None], 0)[0]])


def _widened(trials: Array, box: Box, stream: Stream) -> Array:
    """Adds a long step to most trials. A model weeds out the poor ones, so they can risk more."""
    kind, size, density = stream.uniform((3, 1, trials.shape[1]), box.dtype)
    changes = (kind < _SHARE_OF_WIDE_TRIALS) & (
        stream.fold(0).uniform(trials.shape, box.dtype) < density
    )
    if box.unordered is not None:
        changes &= ~box.unordered
    lengths = box.scale * _WIDEST_STEP * jnp.exp(-_WIDE_STEP_E_FOLDS * size)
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
    on_the_line = x + (_LINE_LENGTH * reach - _LINE_OVERHANG) * (leader - x)
    between = on_the_line + jnp.exp(-_DIFFERENCE_E_FOLDS * size) * density * difference
    draw = stream.fold(0).uniform(x.shape, box.dtype)
    changes = draw < _LEAST_SPARSE_DENSITY + _SPARSE_DENSITY_RANGE * density
    lengths = box.scale * jnp.exp(-_LEAST_SPARSE_E_FOLDS - _SPARSE_E_FOLDS_RANGE * size)
    steps = lengths * stream.fold(1).bell(x.shape, box.dtype)
    sparse = jnp.where(changes, x + steps, x)
    return jnp.where(
        kind < _SHARE_BETWEEN, between, jnp.where(kind > 1 - _SHARE_SPARSE, sparse, flown)
    )


def _spread_factor(values: Array) -> Array:
    """Returns `values ** (1 / (eta + 1))`. On the CPU, `**` would call the C library for each."""
    return jnp.exp(jnp.log(values) / (_ETA + 1))
