"""Two methods side by side in one swarm."""

import jax
import jax.numpy as jnp

from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, static
from jaxpso._methods.method import Mover, options
from jaxpso._methods.swarm import Moment, Motion, Swarm
from jaxpso._parts.draws import Stream


@options
class Team(Mover):
    """Each member moves its own share of the particles. They share only the record."""

    members: tuple[Mover, ...]
    n_particles: int = static()

    @staticmethod
    def of(*members: Mover) -> "Team":
        return Team(members, sum(member.n_particles for member in members))

    def _start(self, box: Box, stream: Stream) -> Motion:
        return _join([member._start(box, stream.fold(i)) for i, member in enumerate(self.members)])

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        moved, first = [], 0
        for i, member in enumerate(self.members):
            share = slice(first, first + member.n_particles)
            own, scores, bests = _share(
                (swarm._replace(memory=None), moment.scores, moment.bests), share
            )
            view = moment._replace(
                stream=moment.stream.fold(i), scores=scores, bests=bests, leader=bests.argbest()
            )
            moved.append(member._move(own._replace(memory=swarm.memory[i]), view))
            first = share.stop
        return _join(moved)


def _share(particles: PyTree, share: slice) -> PyTree:
    return jax.tree.map(lambda array: array[..., share], particles)


def _join(parts: list[PyTree]) -> PyTree:
    particles = [part._replace(memory=None) for part in parts]
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *particles)
    return joined._replace(memory=tuple(part.memory for part in parts))
