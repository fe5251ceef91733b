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

_CLOSING_FROM = 0.9  # as a fraction of the run
_CLOSING_STEP = 0.002  # as a fraction of the box
_LARGEST_POOL = 16


class _Ledger(NamedTuple):
    """Shares out the iterations between wide and narrow clouds."""

    wide: Array  # whether the present cloud started wide
    n_wide: Array  # wide starts so far
    lead: Array  # how far wide clouds are beyond their share
    lowest: Array  # the lowest feasible cost that a wide cloud has ended on

    def after_restart(self, ended_on: Score, may_be_wide: Array) -> "_Ledger":
        """Wide clouds go on for free for as long as each ends lower than those before it."""
        cost = ended_on.cost.astype(self.lowest.dtype)
        paid_off = self.wide & ended_on.feasible() & (cost < self.lowest)
        lead = jnp.where(paid_off, 0, self.lead)
        wide = may_be_wide & (lead <= 0)
        n_wide = self.n_wide + wide.astype(lead.dtype)
        return _Ledger(wide, n_wide, lead, jnp.where(paid_off, cost, self.lowest))

    def after_iteration(self, wide_share: Array) -> "_Ledger":
        return self._replace(lead=self.lead + self.wide.astype(self.lead.dtype) - wide_share)


class _Search(NamedTuple):
    cloud: Cloud
    noise: Array  # what the present positions were made from
    ledger: _Ledger
    closing: Array  # the closing search around the record has begun


class _Costs(NamedTuple):
    lowest: Array
    spread: Array  # of the best three quarters; not finite unless they are all feasible

    @staticmethod
    def of(scores: Score, ranks: Array) -> "_Costs":
        costs = jnp.where(scores.feasible(), scores.cost, jnp.inf)
        highest = jnp.where(ranks <= 3 * len(ranks) // 4, costs, -jnp.inf).max()
        return _Costs(costs.min(), highest - costs.min())


@options
class Gaussian(Mover):
    """Particles drawn afresh in every iteration, as in Kennedy's bare-bones swarm (2003).

    The first cloud starts on the best of a uniform sample. One that is spent starts again, wide
    or narrow, as in BIPOP-CMA-ES (Hansen, 2009). Each wide start pools more iterations than the
    last. A narrow one lands anywhere, or varies the record: it keeps some coordinates, and
    searches the others widely. Towards the end, one cloud refines the record, whoever found it.
    """

    n_particles: int = static()
    wide_step: Any = 0.12  # the size of a wide start, as a fraction of the box
    wide_share: Any = 0.55  # of the iterations, once wide starts have stopped paying off
    narrowing: Any = 5.2  # a narrow start is smaller by up to this many e-folds
    varying: Any = 0.7  # the share of narrow starts that vary the record
    keeping: Any = 0.65  # the share of its coordinates that they keep
    pool_growth: Any = 1.6
    haste: Any = 1.5  # on the learning rates of CMA-ES, for a cloud that does not pool
    patience: Any = 20.0  # updates without gain, plus as many for each 2 particles a dimension
    hopeless: Any = 0.01  # costs that differ by this share of their gap to the record

    def _start(self, box: Box, stream: Stream) -> Motion:
        position = starts.uniform(box, self.n_particles, stream)
        zero, no = jnp.zeros((), box.dtype), jnp.bool_(False)
        cloud = Cloud.upright(position[:, :1], jnp.ones_like(box.scale), zero + 1)
        search = _Search(
            cloud, jnp.ones_like(position), _Ledger(no, zero, zero, zero + jnp.inf), no
        )
        return Motion(position, jnp.zeros_like(position), search)

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        box, search = moment.box, swarm.memory
        ranks = moment.scores.ranks()
        cloud = search.cloud.learn(search.noise, ranks, box.scale, self.haste)

        own_best, costs = moment.bests.at(moment.leader), _Costs.of(moment.scores, ranks)
        # A cloud that holds the record is already refining it, and is left to finish.
        overtaken, closing = moment.record.score.beats(own_best), moment.progress >= _CLOSING_FROM
        refines = overtaken & closing & ~search.closing
        on_record = refines | (search.ledger.n_wide == 0)
        restarts = on_record | self._is_spent(cloud, swarm, costs, moment)
        restarts |= overtaken & ~closing & self._is_futile(cloud, swarm, costs, moment)
        ledger = search.ledger.after_restart(own_best, may_be_wide=~refines)
        fresh = self._next_cloud(ledger, on_record, moment)
        cloud, ledger = select(restarts, (fresh, ledger), (cloud, search.ledger))

        noise = moment.stream.bell(swarm.position.shape, box.dtype)
        position = boundaries.fold(cloud.mean + box.scale * cloud.offsets(noise), box)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_Search(cloud, noise, ledger.after_iteration(self.wide_share), closing),
            best_position=jnp.where(restarts, position, swarm.best_position),
            best_score=select(restarts, swarm.best_score.unknown(), swarm.best_score),
            best_age=jnp.where(restarts, 0, swarm.best_age),
        )

    def _is_spent(self, cloud: Cloud, swarm: Swarm, costs: _Costs, moment: Moment) -> Array:
        """Whether the cloud has nothing more to find. Every test here and below is relative."""
        box, eps = moment.box, float(jnp.finfo(moment.box.dtype).eps)
        resolution = eps * jnp.maximum(jnp.abs(cloud.mean), eps * box.scale)
        shrunk = ~(box.scale * cloud.widths() > resolution / 4).any()  # NaN counts as shrunk

        idle = swarm.best_age[moment.leader].astype(box.dtype)
        stalled = idle > self.patience * (1 + 2 * box.n_dims / self.n_particles) * cloud.pool_size
        flat = (costs.spread <= eps * jnp.abs(costs.lowest)) & (idle > 10)
        return shrunk | stalled | flat

    def _is_futile(self, cloud: Cloud, swarm: Swarm, costs: _Costs, moment: Moment) -> Array:
        """Whether a cloud that is behind the record will stay there."""
        box, record = moment.box, moment.record
        outgrown = (cloud.widths() * box.scale > box.upper - box.lower).any()
        # A small cloud on a slope has similar costs too, but gains in every iteration.
        settled = swarm.best_age[moment.leader] >= 2
        hopeless = settled & (costs.spread < self.hopeless * (costs.lowest - record.score.cost))
        return outgrown | hopeless

    def _next_cloud(self, ledger: _Ledger, on_record: Array, moment: Moment) -> Cloud:
        box, stream, wide = moment.box, moment.stream, ledger.wide
        size, kind = stream.fold(0).uniform_pair((), box.dtype)
        luck, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
        varies = ~wide & (kind < self.varying)
        kept = varies & (luck < self.keeping) & (luck < luck.max())
        narrow = kept | ~(wide | varies)
        widths = self.wide_step * jnp.where(narrow, jnp.exp(-size * self.narrowing), 1)

        centre = jnp.where(on_record | kept, moment.record.position[:, None], box.place(fraction))
        pool_size = jnp.minimum(jnp.round(self.pool_growth ** (ledger.n_wide - 1)), _LARGEST_POOL)
        return Cloud.upright(
            boundaries.unfold(centre, box),
            jnp.where(on_record & ~wide, _CLOSING_STEP, widths),
            jnp.where(wide, pool_size, 1),
        )
