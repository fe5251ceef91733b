"""A bare-bones swarm: no velocities, only samples from a cloud that learns and restarts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.score import Score
from jaxpso._base.trees import select, static
from jaxpso._methods.cloud import Cloud
from jaxpso._methods.method import Mover, options
from jaxpso._methods.swarm import Moment, Motion, Swarm
from jaxpso._parts import boundaries, starts
from jaxpso._parts.draws import Stream

MOST_DIMS_FOR_MATRIX = 100  # beyond this, a full matrix takes too long to learn and to multiply


class _Search(NamedTuple):
    cloud: Cloud
    noise: Array  # what the present positions were made from
    n_starts: Array
    closing: Array  # the closing search around the record has begun


@options
class Gaussian(Mover):
    """Particles drawn afresh in every iteration, as in Kennedy's bare-bones swarm (2003).

    The first cloud starts on the best of a uniform sample. One that has converged, stalled or
    settled for less than the record starts again. Wide starts, each pooling more iterations than
    the last, alternate with narrow ones, as in BIPOP-CMA-ES (Hansen, 2009). Towards the end of
    the run, one narrow cloud refines the record, whoever found it.
    """

    n_particles: int = static()
    wide_step: Any = 0.2  # the size of a wide start, as a fraction of the box
    narrowing: Any = 4.6  # a narrow start is smaller by up to this many e-folds
    closing_step: Any = 0.002
    closing_from: Any = 0.9  # as a fraction of the run
    pool_growth: Any = 2.0
    largest_pool: Any = 16.0
    haste: Any = 1.0  # on the learning rates of CMA-ES
    patience: Any = 30.0  # updates without gain, plus as many for each 2 particles a dimension
    hopeless: Any = 1e-3  # costs that differ by this share of their gap to the record

    def _start(self, box: Box, stream: Stream) -> Motion:
        position = starts.uniform(box, self.n_particles, stream)
        one = jnp.ones((), box.dtype)
        cloud = Cloud.round(position[:, :1], one, one, box.n_dims > MOST_DIMS_FOR_MATRIX)
        search = _Search(cloud, jnp.ones_like(position), jnp.int32(0), jnp.bool_(False))
        return Motion(position, jnp.zeros_like(position), search)

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        box, search = moment.box, swarm.memory
        ranks = moment.scores.ranks()
        cloud = search.cloud.learn(search.noise, ranks, box.scale, self.haste)

        closes = (moment.progress >= self.closing_from) & ~search.closing
        # A cloud that holds the record is already refining it.
        overtaken = moment.record.score.beats(moment.bests.at(moment.leader))
        refines = closes & overtaken
        restarts = (search.n_starts == 0) | refines | self._is_spent(cloud, swarm, ranks, moment)
        cloud = select(restarts, self._next_cloud(search, refines, moment), cloud)

        noise = moment.stream.normal(swarm.position.shape, box.dtype)
        position = boundaries.fold(cloud.mean + box.scale * cloud.offsets(noise), box)
        n_starts = search.n_starts + restarts.astype(jnp.int32)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_Search(cloud, noise, n_starts, search.closing | closes),
            best_position=jnp.where(restarts, position, swarm.best_position),
            best_score=select(restarts, swarm.best_score.unknown(), swarm.best_score),
            best_age=jnp.where(restarts, 0, swarm.best_age),
        )

    def _is_spent(self, cloud: Cloud, swarm: Swarm, ranks: Array, moment: Moment) -> Array:
        """Whether the cloud has nothing more to find. Every test is relative."""
        box, record = moment.box, moment.record.score
        eps = jnp.finfo(box.dtype).eps
        resolution = eps * jnp.maximum(jnp.abs(cloud.mean), eps * box.scale)
        shrunk = ~(box.scale * cloud.widths() > resolution / 4).any()  # NaN counts as shrunk

        idle = swarm.best_age[moment.leader].astype(box.dtype)
        updates = self.patience * (1 + 2 * box.n_dims / self.n_particles)
        stalled = idle > updates * cloud.pool_size

        best, typical = (_ranked(moment.scores, ranks, at) for at in (0, 3 * len(ranks) // 4))
        spread = typical.cost - best.cost
        flat = (spread <= eps * jnp.abs(best.cost)) & (idle > 10)
        hopeless = spread < self.hopeless * (best.cost - record.cost)
        comparable = best.feasible() & typical.feasible() & record.feasible()
        return shrunk | stalled | (comparable & (flat | hopeless))

    def _next_cloud(self, search: _Search, refines: Array, moment: Moment) -> Cloud:
        box, n_starts = moment.box, search.n_starts
        narrow = n_starts % 2 == 1
        smallness = moment.stream.fold(0).uniform((), box.dtype) * self.narrowing
        step = self.wide_step * jnp.exp(jnp.where(narrow, -smallness, 0))
        pool_size = jnp.round(self.pool_growth ** (n_starts // 2).astype(box.dtype))

        on_record = refines | (n_starts == 0)
        anywhere = starts.uniform(box, 1, moment.stream.fold(1))
        return Cloud.round(
            boundaries.unfold(jnp.where(on_record, moment.record.position[:, None], anywhere), box),
            jnp.where(refines, self.closing_step, step),
            jnp.where(narrow | refines, 1, jnp.minimum(pool_size, self.largest_pool)),
            search.cloud.diagonal,
        )


def _ranked(scores: Score, ranks: Array, place: int) -> Score:
    return scores.at(jnp.where(ranks == place, jnp.arange(len(ranks), dtype=jnp.int32), 0).max())
