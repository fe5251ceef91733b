"""Methods side by side in one swarm: what `Auto` is, once it has been sized."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record
from jaxpso._jax.trees import PyTree
from jaxpso._methods.board import Board
from jaxpso._methods.default.repair import Repair
from jaxpso._methods.method import Method, options, replace
from jaxpso._methods.rounds import News
from jaxpso._methods.swarm import Context, Start, Swarm, columns
from jaxpso._numerics.draws import Stream


@options
class Subswarms(Method):
    """Each member moves its own share of the particles, and all share the record.

    The first member leads: it is offered the repaired points, and it alone knows of rounds.
    """

    members: tuple[Method, ...]
    repair: Repair | None = None

    moves_unordered = True
    n_particles = property(lambda self: sum(member.n_particles for member in self._everyone))
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)
    takes_migrants = property(lambda self: self.members[0].takes_migrants)
    n_programs = property(lambda self: self.members[0].n_programs)

    @property
    def _everyone(self) -> tuple[Method, ...]:
        return self.members if self.repair is None else (*self.members, self.repair)

    def start(self, box: Box, stream: Stream) -> Start:
        starts = [member.start(box, stream.fold(i)) for i, member in enumerate(self._everyone)]
        # Particle by particle, so that the first points stay the same when helpers are added.
        fractions = stream.uniform((self.n_particles, box.n_dims), box.dtype).T
        return _joined(starts)._replace(position=box.place(fractions))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        repairing = []
        if self.repair is not None:
            own_draws = context._replace(stream=context.stream.fold(-1))
            position, memory, finished = self.repair.repaired(swarm, swarm.memory[-1], own_draws)
            context = context._replace(immigrants=_padded(finished, self.members[0].n_particles))
            own = self._of_member(swarm, len(self.members))
            repairing = [
                own._replace(position=position, velocity=position - own.position, memory=memory)
            ]
        moved = []
        for i, member in enumerate(self.members):
            own = self._of_member(swarm, i)
            view = context._replace(stream=context.stream.fold(i))
            if member.n_particles < self.n_particles:
                scores = own.score.relaxed(view.slack)
                bests = own.best_score.relaxed(view.slack)
                leader = bests.argbest()
                leading = columns(own.best_position, leader)
                view = view._replace(
                    scores=scores, bests=bests, leader=leader, leader_position=leading
                )
            moved.append(member.move(own, view))
        return _joined(moved + repairing)

    def program(self, memory: PyTree) -> Any:
        return self.members[0].program(memory[0])

    def only(self, program: int) -> Self:
        return replace(self, members=(self.members[0].only(program), *self.members[1:]))

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        return self.members[0].report(self._of_member(swarm, 0), usual, box, stream)

    def receive(self, swarm: Swarm, board: Board, news: News) -> Swarm:
        parts = [self._of_member(swarm, i) for i in range(len(self._everyone))]
        return _joined([self.members[0].receive(parts[0], board, news), *parts[1:]])

    def _of_member(self, swarm: Swarm, index: int) -> Swarm:
        first = sum(member.n_particles for member in self._everyone[:index])
        share = slice(first, first + self._everyone[index].n_particles)
        particles = jax.tree.map(lambda array: array[..., share], swarm._replace(memory=None))
        return particles._replace(memory=swarm.memory[index])


def _joined(parts: list[PyTree]) -> PyTree:
    particles = [part._replace(memory=None) for part in parts]
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *particles)
    return joined._replace(memory=tuple(part.memory for part in parts))


def _padded(points: Record, count: int) -> Record:
    """With places that any trial beats."""

    def padded(array: jax.Array) -> jax.Array:
        widths = [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])]
        return jnp.pad(array, widths, constant_values=jnp.inf)

    return jax.tree.map(padded, points)
