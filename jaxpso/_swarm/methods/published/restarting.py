"""Restarts within one swarm's budget, for any method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import PyTree, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import (
    Method,
    Task,
    check_options,
    checked_method,
    options,
    replace,
)
from jaxpso._swarm.methods.swarm import Context, Start, Swarm


class _RestartMemory(NamedTuple):
    """The memory of `Restarting`.

    Attributes:
        inner: The memory of the method that is restarted.
        started_at: The progress of the run at the last restart.
        unseen: Whether some particles have yet to be evaluated since then. Those of a sequential
            method wait at their new start until all have been.
    """

    inner: PyTree
    started_at: Array
    unseen: Array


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
        check_options(self, checked_method, "method")
        check_options(self, checks.count, "patience")
        check_options(self, checks.number, "min_spread", minimum=0)

    def sized(self, task: Task) -> Method:
        # The swarms are islands, since a restart would cut into any closer cooperation.
        method = self.method.sized(task._replace(n_partners=0))
        if task.n_partners > 1 and not method.takes_migrants:
            raise ValueError(
                "The method inside Restarting cannot cooperate: it has no place for the points of "
                "other swarms. Leave out cooperate."
            )
        return replace(self, method=method)

    n_particles = property(lambda self: self.method.n_particles)
    n_turns = property(lambda self: self.method.n_turns)
    sequential = property(lambda self: self.method.sequential)
    needs_gradient = property(lambda self: self.method.needs_gradient)
    needs_jacobian = property(lambda self: self.method.needs_jacobian)
    moves_unordered = property(lambda self: self.method.moves_unordered)

    def start(self, box: Box, stream: Stream) -> Start:
        start = self.method.start(box, stream)
        memory = _RestartMemory(
            start.memory, started_at=jnp.zeros((), box.dtype), unseen=jnp.bool_(False)
        )
        return start._replace(memory=memory)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        memory = swarm.memory
        turn = context.turn
        all_seen = jnp.bool_(True) if turn.particle is None else turn.particle == 0
        unseen = memory.unseen & ~all_seen
        time_left = jnp.maximum(1 - memory.started_at, jnp.finfo(context.box.dtype).eps)
        inner_context = context._replace(
            progress=(context.progress - memory.started_at) / time_left,
            turn=turn._replace(waits=turn.waits | unseen),
        )
        moved = self.method.move(swarm._replace(memory=memory.inner), inner_context)
        moved = moved._replace(memory=_RestartMemory(moved.memory, memory.started_at, unseen))

        def restarted() -> Swarm:
            start = self.method.start(context.box, context.stream.fold(-2))
            fresh = _RestartMemory(start.memory, context.progress, jnp.bool_(True))
            return Swarm.fresh(start._replace(memory=fresh), swarm.score)

        offsets = swarm.best_position - context.leader_position
        collapsed = jnp.abs(context.box.in_units(offsets)).max() < self.min_spread
        moves_in_iteration = 1 if self.sequential else self.n_turns
        stalled = swarm.best_age[context.leader] // moves_in_iteration >= self.patience
        return context.only_if(all_seen & (stalled | collapsed), restarted, moved)
