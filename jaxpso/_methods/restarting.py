"""Restarts within one swarm's budget, for any method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._base import checks
from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, only_if, static
from jaxpso._methods.method import Method, Mover, Task, checked_method, options
from jaxpso._methods.swarm import Moment, Motion, Swarm, columns
from jaxpso._parts.draws import Stream


class _Life(NamedTuple):
    memory: PyTree  # the inner method's
    born: Array  # the run's progress at the last restart
    unseen: Array  # no sweep has ended since


@options
class Restarting(Method):
    """Starts `method` again whenever it stalls or collapses. The best point is kept aside.

    Both tests are relative, so scaling the cost or the box changes nothing. After a restart,
    a `(start, end)` coefficient runs again over what is left of the run.

    Attributes:
        method: Any method.
        patience: Restart after this many iterations in a row without any gain.
        min_spread: Restart when every personal best is this close to the leader, as a fraction
            of the box's width.

    Examples:
        >>> method = jaxpso.Restarting(jaxpso.PSO(n_particles=10), patience=30)
        >>> box = [(-5.12, 5.12)] * 2
        >>> result = jaxpso.minimize(jaxpso.functions.rastrigin, box, method=method, max_iter=3000)
        >>> bool(result.fun < 1e-4)
        True
    """

    method: Method
    patience: int = static(default=100)
    min_spread: ArrayLike = 1e-12

    def __post_init__(self) -> None:
        self._check(checked_method, "method")
        self._check(checks.count, "patience")
        self._check(checks.number, "min_spread", minimum=0)

    def _sized(self, task: Task) -> Mover:
        inner = self.method._sized(task)
        return Restarter(inner, inner.n_particles, self.patience, self.min_spread)


@options
class Restarter(Mover):
    """`Restarting`, around a method that has been sized."""

    method: Mover
    n_particles: int = static()
    patience: int = static()
    min_spread: ArrayLike

    @property
    def _one_at_a_time(self) -> bool:
        return self.method._one_at_a_time

    def _start(self, box: Box, stream: Stream) -> Motion:
        motion = self.method._start(box, stream)
        return motion._replace(
            memory=_Life(motion.memory, jnp.zeros((), box.dtype), jnp.bool_(False))
        )

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        life, turn = swarm.memory, moment.turn
        sweep_ended = jnp.bool_(True) if turn.particle is None else turn.particle == 0
        unseen = life.unseen & ~sweep_ended
        left = jnp.maximum(1 - life.born, jnp.finfo(life.born.dtype).eps)
        inner = moment._replace(
            progress=(moment.progress - life.born) / left,
            turn=turn._replace(waits=turn.waits | unseen),
        )
        moved = self.method._move(swarm._replace(memory=life.memory), inner)
        moved = moved._replace(memory=_Life(moved.memory, life.born, unseen))

        def again() -> Swarm:
            motion = self.method._start(moment.box, moment.stream.fold(-2))
            reborn = _Life(motion.memory, moment.progress, jnp.bool_(True))
            return Swarm.fresh(motion._replace(memory=reborn), swarm.score)

        offsets = swarm.best_position - columns(swarm.best_position, moment.leader)
        collapsed = jnp.abs(moment.box.in_units(offsets)).max() < self.min_spread
        stalled = swarm.best_age[moment.leader] >= self.patience
        return only_if(sweep_ended & (stalled | collapsed), again, moved)
