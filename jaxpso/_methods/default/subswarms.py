"""Methods side by side in one swarm: what `Auto` is, once it has been sized."""

import jax
import jax.numpy as jnp

from jaxpso._base.box import Box
from jaxpso._base.score import Record
from jaxpso._base.trees import PyTree
from jaxpso._methods.default.repair import Repair
from jaxpso._methods.method import Method, options
from jaxpso._methods.swarm import Context, Start, Swarm, columns
from jaxpso._parts.draws import Stream


@options
class Team(Method):
    """Each member moves its own share of the particles. They share the record, and the first
    member is offered the points that have been repaired."""

    members: tuple[Method, ...]
    repair: Repair | None = None

    moves_unordered = True
    n_particles = property(lambda self: sum(member.n_particles for member in self._everyone))
    needs_jacobian = property(lambda self: self.repair is not None and self.repair.needs_jacobian)

    @property
    def _everyone(self) -> tuple[Method, ...]:
        return self.members if self.repair is None else (*self.members, self.repair)

    def start(self, box: Box, stream: Stream) -> Start:
        return _joined(
            [member.start(box, stream.fold(i)) for i, member in enumerate(self._everyone)]
        )

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        moved, first = [], 0
        if self.repair is not None:
            own_draws = context._replace(stream=context.stream.fold(-1))
            position, memory, finished = self.repair.repaired(swarm, swarm.memory[-1], own_draws)
            context = context._replace(immigrants=_padded(finished, self.members[0].n_particles))
        for i, member in enumerate(self.members):
            share = slice(first, first + member.n_particles)
            own, scores, bests = _share(
                (swarm._replace(memory=None), context.scores, context.bests), share
            )
            view = context._replace(stream=context.stream.fold(i))
            if member.n_particles < self.n_particles:
                leader = bests.argbest()
                view = view._replace(
                    scores=scores,
                    bests=bests,
                    leader=leader,
                    leader_position=columns(own.best_position, leader),
                )
            moved.append(member.move(own._replace(memory=swarm.memory[i]), view))
            first = share.stop
        if self.repair is not None:
            own = _share(swarm._replace(memory=None), slice(first, None))
            moved.append(
                own._replace(position=position, velocity=position - own.position, memory=memory)
            )
        return _joined(moved)


def _share(particles: PyTree, share: slice) -> PyTree:
    return jax.tree.map(lambda array: array[..., share], particles)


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
