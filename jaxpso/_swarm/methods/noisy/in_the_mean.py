"""The method that every noisy search runs. `timetable` says what it does when."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import spared_cost
from jaxpso._jax.trees import PyTree, select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.method import Method, Task, moved, options
from jaxpso._swarm.methods.noisy import ladder
from jaxpso._swarm.methods.noisy.descent import Descent
from jaxpso._swarm.methods.noisy.lagrangian import Lagrangian
from jaxpso._swarm.methods.noisy.pairs import Pairs
from jaxpso._swarm.methods.noisy.sizes import Tally
from jaxpso._swarm.methods.noisy.timetable import Phase, Timetable
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, Turn, columns

LEAST_PARTICLES = 4  # a pair, the mean and the answer

# The first steps of a descent, as fractions of the box.
_WIDE = 0.2  # it sees the funnel of a rugged cost
_NARROW = 0.05  # it stays near a guess, or near a sample's best point
_FINE = 0.002  # it stays in the basin that a search has found


class Answer(NamedTuple):
    """The estimate of the minimum. One particle evaluates it in every iteration."""

    gaussian: Gaussian  # around it, as wide as the descent that found it
    tally: Tally
    bound: Array  # the lowest that the tally has given

    @staticmethod
    def of(gaussian: Gaussian) -> "Answer":
        step = gaussian.step
        return Answer(gaussian, Tally.empty(step.dtype), jnp.full_like(step, jnp.inf))

    def tallied(self, cost: Array) -> "Answer":
        tally = select(cost < spared_cost(cost.dtype), self.tally.added(cost), self.tally)
        return self._replace(tally=tally, bound=jnp.minimum(self.bound, tally.bound()))


class Search(NamedTuple):
    phase: Array  # that the present positions were made for
    descent: Descent
    anchor: Array  # where it began, and where its choices and orders stay
    lead: Array  # of the descent's average over the answer, in the present duel
    answer: Answer
    lagrangian: Lagrangian | None = None


class Memory(NamedTuple):
    search: Search
    explorer: PyTree
    repair: PyTree


@options
class InTheMean(Method):
    """Minimizes the mean of a noisy cost.

    Attributes:
        explorer: The method that moves the particles in the opening, if that is a search.
        repair: The last particles, which move infeasible points onto the constraints.
        is_auto: Whether the default has made it, so that the explorer is not the user's.
    """

    n_particles: int = static()
    timetable: Timetable
    explorer: Method | None = None
    repair: Repair | None = None
    is_auto: bool = static(default=False)

    moves_unordered = True
    takes_migrants = False  # its costs cannot be compared with those of another swarm
    sequential = property(lambda self: getattr(self.explorer, "sequential", False))
    n_turns = property(lambda self: getattr(self.explorer, "n_turns", 1))
    needs_gradient = property(lambda self: getattr(self.explorer, "needs_gradient", False))
    needs_jacobian = property(
        lambda self: any(part and part.needs_jacobian for part in (self.explorer, self.repair))
    )

    @staticmethod
    def for_task(task: Task, n_particles: int, explorer: Method | None = None) -> "InTheMean":
        if n_particles < LEAST_PARTICLES:
            raise ValueError(
                f"A noisy cost needs at least {LEAST_PARTICLES} particles, got {n_particles}."
            )
        repair = None
        if explorer is None or not explorer.sequential:
            room = n_particles // (3 if task.equalities else 5)
            repair = Repair.within(min(room, n_particles - LEAST_PARTICLES), task)
        n_pairs = Pairs.of(n_particles - (repair.n_particles if repair else 0), task.n_dims).n_pairs
        n_iter = task.budget(n_particles) // n_particles
        timetable = Timetable.of(task, n_iter, n_pairs, explores=explorer is not None)
        return InTheMean(n_particles, timetable, explorer, repair)

    @property
    def n_own(self) -> int:
        """The particles of `Pairs`. The last of them evaluates the answer."""
        return self.n_particles - (self.repair.n_particles if self.repair else 0)

    def stored_settings(self) -> tuple[str, dict[str, Any]]:
        if self.is_auto or self.explorer is None:
            return "Auto", {"n_particles": self.n_particles}
        return self.explorer.stored_settings()

    def key_numbers(self, memory: Memory, n_dims: int) -> Array:
        """Particles with the same number are compared with each other, and share a key."""
        pairs = Pairs.of(self.n_own, n_dims)
        phase = memory.search.phase
        numbers = jnp.select(
            [phase == int(Phase.DESCENT), phase == int(Phase.DUEL)],
            [pairs.groups(pairs.n_groups), pairs.groups(pairs.n_pairs)],
        )
        return jnp.pad(numbers, (0, self.n_particles - self.n_own))

    def constrained(self, memory: Memory, n_constraints: int) -> Memory:
        lagrangian = Lagrangian.unknown(n_constraints, self.n_own, memory.search.anchor.dtype)
        return memory._replace(search=memory.search._replace(lagrangian=lagrangian))

    def start(self, box: Box, stream: Stream) -> Start:
        start = self.explorer.start(box, stream) if self.explorer else super().start(box, stream)
        if self.explorer is None and box.x0 is not None:
            start = start._replace(position=box.clip(ladder.drawn_in(start.position, box)))
        gaussian = _around(start.position[:, :1], _WIDE, box)
        search = Search(
            phase=jnp.int32(Phase.OPENING),
            descent=Descent.of(gaussian, Pairs.of(self.n_own, box.n_dims)),
            anchor=gaussian.mean,
            lead=jnp.zeros((), box.dtype),
            answer=Answer.of(gaussian),
        )
        of_repair = self.repair.start(box, stream).memory if self.repair else None
        return start._replace(memory=Memory(search, start.memory, of_repair))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        swarm = swarm._replace(memory=self._with_constraint_values(swarm.memory, context))
        after = self._searched(swarm, context)
        if context.turn.particle is not None:  # all move once the last has been evaluated
            after = select(jnp.equal(context.turn.particle, 0), after, swarm)
        if self.explorer is None:
            return after
        explorer = self.explorer

        def explored() -> Swarm:
            progress = context.iteration.astype(context.box.dtype) / max(self.timetable.opening, 1)
            own = swarm._replace(memory=swarm.memory.explorer)
            own = moved(explorer, own, context._replace(progress=jnp.clip(progress, 0, 1)))
            return own._replace(memory=swarm.memory._replace(explorer=own.memory))

        return context.only_if(context.iteration < self.timetable.opening, explored, after)

    def _with_constraint_values(self, memory: Memory, context: Context) -> Memory:
        lagrangian = memory.search.lagrangian
        if lagrangian is None:
            return memory
        coming = context.turn.particle
        turn = Turn(None if coming is None else (coming - 1) % self.n_particles)
        values = turn.put(lagrangian.values, context.evaluation.constraints()[:, : self.n_own])
        lagrangian = lagrangian._replace(values=values)
        return memory._replace(search=memory.search._replace(lagrangian=lagrangian))

    def _searched(self, swarm: Swarm, context: Context) -> Swarm:
        memory = swarm.memory
        pairs = Pairs.of(self.n_own, context.box.n_dims)
        search = self._advanced(memory.search, swarm, context, pairs)
        search = search._replace(descent=search.descent.sampled(context.stream))
        position = _positions(search, context, pairs)
        if self.repair is not None:
            own_context = context._replace(stream=context.stream.fold(-1))
            repaired = self.repair.repaired(swarm, memory.repair, own_context)
            position = jnp.hstack([position, repaired.position])
            memory = memory._replace(repair=repaired.memory)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=memory._replace(search=search),
        )

    def _advanced(self, search: Search, swarm: Swarm, context: Context, pairs: Pairs) -> Search:
        """Learns from the present costs, and goes on to the phase of the next iteration."""
        box = context.box
        now = self.timetable.at(context.iteration)
        coming = self.timetable.at(context.iteration + 1)
        phase = jnp.where(now.phase == int(Phase.OPENING), now.phase, search.phase)
        opened, sampled, descended, duelled = (phase == int(each) for each in Phase)

        costs = swarm.score.cost[: self.n_own].astype(box.dtype)
        merits, lagrangian = _merits(costs, search, context, pairs, descended)
        descent = search.descent.learned(merits, pairs, box, now)
        descent = select(descended, descent, search.descent)
        lead = jnp.where(duelled, search.lead - pairs.odd(merits).mean(), 0)

        found = descent.gaussian._replace(mean=_anchored(descent.average, search.anchor, box))
        answer = search.answer.tallied(costs[-1])
        answer = select(descended & ~now.is_contest, answer._replace(gaussian=found), answer)
        has_won = duelled & (coming.phase != int(Phase.DUEL)) & (lead > 0)
        first = self._first_gaussian(swarm, context)
        answer = select(opened | has_won, Answer.of(select(opened, first, found)), answer)

        best = columns(swarm.position, context.scores.at(np.s_[: self.n_own - 1]).argbest())
        gaussian = select(sampled, _around(best, _NARROW, box), answer.gaussian)
        begins = opened | sampled | (now.is_contest & ~coming.is_contest)
        fresh = Descent.of(gaussian, pairs), gaussian.mean
        descent, anchor = select(begins, fresh, (descent, search.anchor))
        return Search(coming.phase, descent, anchor, lead, answer, lagrangian)

    def _first_gaussian(self, swarm: Swarm, context: Context) -> Gaussian:
        """Around the best point of the opening; or x0, if most of the start region says nothing."""
        box = context.box
        record = context.record.position[:, None]
        if self.explorer is not None:
            return _around(record, _FINE, box)
        if box.x0 is None:
            return _around(record, _WIDE, box)
        best = _around(record, _NARROW, box)
        useful = ladder.useful_width(swarm.position, swarm.score.cost.astype(box.dtype), box)
        return select(5 * useful < _NARROW, _around(swarm.position[:, :1], useful, box), best)


def _around(centre: Array, width: Any, box: Box) -> Gaussian:
    """Its samples are clipped to the box, and not folded as those of the strategy are."""
    return Gaussian.around(centre, width, box)._replace(mean=centre)


def _merits(
    costs: Array, search: Search, context: Context, pairs: Pairs, learns: Array
) -> tuple[Array, Lagrangian | None]:
    """One finite number for each particle, which includes the constraints."""
    is_spared = costs == spared_cost(costs.dtype)
    costs = pairs.without_failures(pairs.without_spared(costs, is_spared))
    if search.lagrangian is None:
        return costs, None
    inequalities = context.evaluation.inequalities
    n_inequalities = 0 if inequalities is None else len(inequalities)
    lagrangian = select(learns, search.lagrangian.sized(costs, is_spared, pairs), search.lagrangian)
    merits = pairs.without_failures(costs + lagrangian.penalties(n_inequalities))
    # The multipliers must move more slowly than the mean does.
    rate = 0.2 * search.descent.gain * pairs.n_pairs / (pairs.n_pairs + context.box.n_dims)
    return merits, select(learns, lagrangian.raised(pairs, n_inequalities, rate), lagrangian)


def _anchored(position: Array, anchor: Array, box: Box) -> Array:
    position = box.clip(position)
    return position if box.unordered is None else jnp.where(box.unordered, anchor, position)


def _positions(search: Search, context: Context, pairs: Pairs) -> Array:
    """For the phase of `search`, in the order of `Pairs`."""
    box = context.box
    stream = context.stream
    answer = search.answer.gaussian.mean
    gaussian = search.descent.gaussian
    mirrored = gaussian.points(search.descent.samples, 2 * pairs.n_pairs, box)
    descent = jnp.hstack([mirrored, jnp.tile(gaussian.mean, (1, pairs.n_groups))])
    descent = _anchored(descent, search.anchor, box)

    column = np.arange(descent.shape[1])[None]
    rival = _anchored(search.descent.average, search.anchor, box)
    duel = jnp.where(column < pairs.n_pairs, rival, answer)

    sample = starts.uniform(box, descent.shape[1], stream.fold(0))
    if box.unordered is not None:  # most of the sample varies the answer's choices and orders
        copies = jnp.broadcast_to(answer, sample.shape)
        varied = _anchored(copies, discrete.follow(copies, answer, box, stream.fold(1)), box)
        sample = jnp.where(column % 4 == 0, sample, varied)

    phases = [search.phase == int(Phase.SAMPLE), search.phase == int(Phase.DUEL)]
    return jnp.hstack([jnp.select(phases, [sample, duel], descent), answer])
