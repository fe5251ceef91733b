"""Methods side by side in one swarm: what `Auto` is, once it has been sized."""

from typing import Self, TypeVar

import jax
import jax.numpy as jnp

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record
from jaxpso._jax.trees import EitherArray, PyTree
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.board import Board
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.method import Method, options, replace
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

T = TypeVar("T")
Particles = TypeVar("Particles", Start, Swarm)


@options
class Subswarms(Method):
    """A method whose `members` each move their own share of the particles, and share the record.

    Only the first member gets the repaired points, has kinds of move, and cooperates. The particles
    of `repair` come last. The memory is a tuple with an entry for each member, and then for
    `repair`.
    """

    members: tuple[Method, ...]
    repair: Repair | None = None

    moves_unordered = True
    compiles_slowly = True
    n_particles = property(lambda self: sum(member.n_particles for member in self._parts))
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)
    takes_migrants = property(lambda self: self.members[0].takes_migrants)
    n_stages = property(lambda self: self.members[0].n_stages)
    n_move_kinds = property(lambda self: self.members[0].n_move_kinds)

    @property
    def _parts(self) -> tuple[Method, ...]:
        return self.members if self.repair is None else (*self.members, self.repair)

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Returns only the name "Auto" and the size, since the parts may change with a release."""
        return "Auto", {"n_particles": self.n_particles}

    def start(self, box: Box, stream: Stream) -> Start:
        starts = [member.start(box, stream.fold(i)) for i, member in enumerate(self._parts)]
        # The draws go particle by particle, so that adding a member leaves the first points alone.
        fractions = stream.uniform((self.n_particles, box.n_dims), box.dtype).T
        return _joined(starts)._replace(position=box.place(fractions))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        repairing = []
        if self.repair is not None:
            repair_context = context._replace(stream=context.stream.fold(-1).stored())
            repaired = self.repair.repaired(swarm, swarm.memory[-1], repair_context)
            immigrants = _padded(repaired.finished, self.members[0].n_particles)
            context = context._replace(immigrants=immigrants)
            part = self._of_member(swarm, len(self.members))
            velocity = repaired.position - part.position
            part = part._replace(position=repaired.position, velocity=velocity)
            repairing = [part._replace(memory=repaired.memory)]
        moved = []
        for i, member in enumerate(self.members):
            part = self._of_member(swarm, i)
            part_context = context._replace(stream=context.stream.fold(i))
            # A member sees only the scores and the leader of its own particles.
            if member.n_particles < self.n_particles:
                scores = part.score.relaxed(part_context.slack)
                bests = part.best_score.relaxed(part_context.slack)
                leader = bests.argbest()
                leader_position = columns(part.best_position, leader)
                candidates, evaluation = self._share((context.candidates, context.evaluation), i)
                part_context = part_context._replace(
                    scores=scores,
                    bests=bests,
                    leader=leader,
                    leader_position=leader_position,
                    candidates=candidates,
                    evaluation=evaluation,
                )
            moved.append(member.move(part, part_context))
        return _joined(moved + repairing)

    def move_kind(self, memory: PyTree) -> int | EitherArray:
        return self.members[0].move_kind(memory[0])

    def stage(self, memory: PyTree) -> int | EitherArray:
        return self.members[0].stage(memory[0])

    def restricted_to(self, move_kind: int) -> Self:
        return replace(self, members=(self.members[0].restricted_to(move_kind), *self.members[1:]))

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        return self.members[0].report(self._of_member(swarm, 0), usual, box, stream)

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        parts = [self._of_member(swarm, i) for i in range(len(self._parts))]
        return _joined([self.members[0].receive(parts[0], board, round_), *parts[1:]])

    def _of_member(self, swarm: Swarm, index: int) -> Swarm:
        """Returns one member's particles and memory, as a swarm of their own."""
        return self._share(swarm._replace(memory=None), index)._replace(memory=swarm.memory[index])

    def _share(self, particles: T, index: int) -> T:
        """Returns one member's columns of every array."""
        first = sum(member.n_particles for member in self._parts[:index])
        share = slice(first, first + self._parts[index].n_particles)
        return jax.tree.map(lambda array: array[..., share], particles)


def _joined(parts: list[Particles]) -> Particles:
    """Concatenates the members' particles, and makes a tuple of their memories."""
    particles = [part._replace(memory=None) for part in parts]
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *particles)
    return joined._replace(memory=tuple(part.memory for part in parts))


def _padded(points: Record, count: int) -> Record:
    """Fills `points` up to `count` columns, with infinite scores."""

    def padded(array: jax.Array) -> jax.Array:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])]
        return jnp.pad(array, widths, constant_values=jnp.inf)

    return jax.tree.map(padded, points)
