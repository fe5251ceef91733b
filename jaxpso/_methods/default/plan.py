"""Three kinds of move that take turns with the same particles, each while it pays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, select
from jaxpso._methods.default.coordinate_search import Coordinates, Line
from jaxpso._methods.default.evolution_strategy import Gaussian
from jaxpso._methods.method import Method, options
from jaxpso._methods.published.differential import Differential, Pool
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._parts.draws import Stream

_DESCENT, _AXES, _POOL, _RESTARTS = range(4)
_WINDOW = 0.02  # of the run: the first descent is judged this often
_LATEST_POOL, _POOL_ENDS = 0.7, 0.97  # as shares of the run


class _Schedule(NamedTuple):
    """Times are shares of the run."""

    leg: Array
    began: Array  # the present leg, or in the first its present window
    cost_then: Array


class _Memory(NamedTuple):
    schedule: _Schedule
    cloud: PyTree
    line: Line
    pool: Pool | None


@options
class Relay(Method):
    """One descent of a cloud, a search along the axes, a differential pool, and clouds again.

    The descent goes on while it gains more than its costs differ, and the search along the axes
    while gains add up. The pool hands over early once it has collapsed. The clouds that follow
    begin by refining the record, whoever found it. All times are shares of the run.
    """

    cloud: Gaussian
    axes: Coordinates
    pool: Differential | None
    least_descent: Any
    most_descent: Any
    axes_share: Any
    pool_share: Any

    n_particles = property(lambda self: self.cloud.n_particles)

    def start(self, box: Box, stream: Stream) -> Start:
        start, zero = self.cloud.start(box, stream), jnp.zeros((), box.dtype)
        schedule = _Schedule(jnp.int32(_DESCENT), zero, zero + jnp.inf)
        pool = None if self.pool is None else self.pool.start(box, stream).memory
        line = self.axes.start(box, stream).memory
        return start._replace(memory=_Memory(schedule, start.memory, line, pool))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        memory = swarm.memory
        schedule = self._scheduled(swarm, context)
        leg, is_new = schedule.leg, schedule.leg != memory.schedule.leg

        def by(
            member: Any, own: PyTree, turn: int, context: Context, position: Array, flag: Array
        ) -> tuple[Array, PyTree]:
            def moved() -> tuple[Array, PyTree]:
                view = context._replace(stream=context.stream.fold(-1 - turn))
                after = member.move(swarm._replace(memory=own), view, flag)
                return jnp.where(leg == turn, after.position, position), after.memory

            return context.if_any(leg == turn, moved, (position, own))

        position, line = by(self.axes, memory.line, _AXES, context, swarm.position, is_new)
        pool = memory.pool
        if self.pool is not None:
            progress = jnp.clip(
                (context.progress - schedule.began) / self._pool_time(schedule), 0, 1
            )
            position, pool = by(
                self.pool,
                pool,
                _POOL,
                context._replace(progress=progress),
                position,
                (leg == _POOL) & ~is_new,
            )
        moved = context.only_if(
            (leg == _DESCENT) | (leg == _RESTARTS),
            lambda: self.cloud.move(swarm._replace(memory=memory.cloud), context, is_new),
            swarm._replace(
                position=position, velocity=position - swarm.position, memory=memory.cloud
            ),
        )
        return moved._replace(memory=_Memory(schedule, moved.memory, line, pool))

    def _scheduled(self, swarm: Swarm, context: Context) -> _Schedule:
        memory, box, t = swarm.memory, context.box, context.progress
        schedule, cost = memory.schedule, context.record.score.cost.astype(box.dtype)
        elapsed, is_descent = t - schedule.began, schedule.leg == _DESCENT
        costs = context.scores.cost.astype(box.dtype)
        valid = costs < jnp.inf
        spread = jnp.where(valid, costs - costs.min(), 0).sum() / valid.sum().astype(box.dtype)

        judged = is_descent & (elapsed >= _WINDOW)
        slow = judged & (t >= self.least_descent) & ~(schedule.cost_then - cost > spread)
        ended = [
            memory.cloud.has_restarted | slow | (t >= self.most_descent),
            elapsed
            >= self.axes_share * jnp.where(memory.line.additivity > 0.7, 3, 1).astype(box.dtype),
            jnp.bool_(True),
            jnp.bool_(False),
        ]
        if self.pool is not None:
            ended[_POOL] = (
                memory.pool.has_collapsed
                | (elapsed >= self._pool_time(schedule))
                | (schedule.began > _LATEST_POOL)
            )
        # What is left after the pool's end is for refining the record.
        moves_on = jax.lax.select_n(schedule.leg, *ended) & (context.iteration > 0)
        moves_on = jnp.where(
            is_descent,
            moves_on & (t < _POOL_ENDS),
            moves_on | ((t >= _POOL_ENDS) & (schedule.leg < _RESTARTS)),
        )
        leg = schedule.leg + moves_on.astype(jnp.int32)
        if self.pool is None:
            leg = jnp.where(leg == _POOL, _RESTARTS, leg)
        return select(moves_on | judged, _Schedule(leg, t, cost), schedule)

    def _pool_time(self, schedule: _Schedule) -> Array:
        return jnp.clip(_POOL_ENDS - schedule.began, 1e-3, self.pool_share)
