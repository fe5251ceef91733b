"""A bare-bones swarm: no velocities, only samples from a cloud that learns and restarts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._base.box import Box
from jaxpso._base.score import Score
from jaxpso._base.trees import once, select, static
from jaxpso._methods.default.matrix_adaptation import Cloud, Samples
from jaxpso._methods.method import Method, options
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._parts import boundaries, starts
from jaxpso._parts.draws import Stream

_LARGEST_POOL = 16


class _Shares(NamedTuple):
    """Shares out the iterations between wide and narrow clouds."""

    wide: Array  # whether the present cloud started wide
    n_wide: Array  # wide starts so far
    lead: Array  # how far wide clouds are beyond their share
    lowest: Array  # the lowest feasible cost that a wide cloud has ended on

    def after_restart(self, ended_on: Score, may_be_wide: Array) -> "_Shares":
        """Wide clouds go on for free for as long as each ends lower than those before it."""
        cost = ended_on.cost.astype(self.lowest.dtype)
        paid_off = self.wide & ended_on.feasible() & (cost < self.lowest)
        lead = jnp.where(paid_off, 0, self.lead)
        wide = may_be_wide & (lead <= 0)
        n_wide = self.n_wide + wide.astype(lead.dtype)
        return _Shares(wide, n_wide, lead, jnp.where(paid_off, cost, self.lowest))

    def after_iteration(self, wide_share: Array) -> "_Shares":
        return self._replace(lead=self.lead + self.wide.astype(self.lead.dtype) - wide_share)


class _Memory(NamedTuple):
    cloud: Cloud
    samples: Samples  # what the present positions were made from
    overshoot: Array  # how far beyond the walls that put each, as a fraction of the box
    shares: _Shares
    closing: Array  # the closing search around the record has begun
    anchor: Array | None  # its choices and orderings, which it holds; NaN for those of the record
    has_restarted: Array  # whether the present cloud has just replaced one that was spent


class _Costs(NamedTuple):
    lowest: Array
    spread: Array  # of the best three quarters; not finite unless they are all feasible

    @staticmethod
    def of(scores: Score, ranks: Array) -> "_Costs":
        costs = jnp.where(scores.feasible(), scores.cost, jnp.inf)
        highest = jnp.where(ranks <= 3 * len(ranks) // 4, costs, -jnp.inf).max()
        return _Costs(costs.min(), highest - costs.min())


@options
class Gaussian(Method):
    """Particles drawn afresh in every iteration, as in Kennedy's bare-bones swarm (2003).

    The first cloud starts on the best of a uniform sample. One that is spent starts again, wide
    or narrow, as in BIPOP-CMA-ES (Hansen, 2009). Each wide start pools more iterations than the
    last. A narrow one lands anywhere, or varies the record: it keeps some coordinates, and
    searches the others widely. Towards the end, one cloud refines the record, whoever found it.
    Under noise it `settles`: that cloud is never given up.
    """

    n_particles: int = static()
    wide_step: Any = 0.12  # the size of a wide start, as a fraction of the box
    wide_share: Any = 0.55  # of the iterations, once wide starts have stopped paying off
    narrowing: Any = 5.2  # a narrow start is smaller by up to this many e-folds
    varying: Any = 0.7  # the share of narrow starts that vary the record
    keeping: Any = 0.65  # the share of its coordinates that they keep
    pool_growth: Any = 1.6
    learning_rate: Any = 1.5  # on the learning rates of CMA-ES, for a cloud that does not pool
    patience: Any = 20.0  # updates without gain, plus as many for each 2 particles a dimension
    hopeless: Any = 0.01  # costs that differ by this share of their gap to the record
    wall_push: Any = 50.0  # an overshoot of one part in this many of the box ranks a sample last
    closing_from: Any = 0.9  # as a fraction of the run
    closing_step: Any = 0.002  # as a fraction of the box
    hasty: bool = static(default=False)  # the step leans to shrinking
    settles: bool = static(default=False)  # the closing cloud always comes, and is never given up
    stays: bool = static(default=False)  # all clouds start on x0 or on the record

    moves_unordered = True

    def start(self, box: Box, stream: Stream) -> Start:
        position = starts.uniform(box, self.n_particles, stream)
        if self.stays and box.x0 is not None:
            position = jnp.broadcast_to(box.x0, position.shape)
        zero, no = jnp.zeros((), box.dtype), jnp.bool_(False)
        cloud = Cloud.upright(position[:, :1], jnp.ones_like(box.scale), zero + 1)
        ones = jnp.ones_like(position[:, ::2])
        memory = _Memory(
            cloud,
            Samples(ones, ones),
            jnp.zeros_like(position[0]),
            _Shares(no, zero, zero, zero + jnp.inf),
            no,
            None if box.unordered is None else position[:, :1],
            no,
        )
        return Start(position, jnp.zeros_like(position), memory)

    def move(self, swarm: Swarm, context: Context, refines: Any = False) -> Swarm:
        """Where `refines` holds, a small cloud starts on the record."""
        box, memory = context.box, swarm.memory
        ranks = context.scores.ranks()
        # Beyond a wall lies a mirror image, whose valleys would confuse the cloud: it is kept out.
        places = ranks.astype(box.dtype) + self.wall_push * self.n_particles * memory.overshoot
        cloud = memory.cloud.learn(
            memory.samples, Score(places).ranks(), box.scale, self.learning_rate, self.hasty
        )

        own_best, costs = context.bests.at(context.leader), _Costs.of(context.scores, ranks)
        # A cloud that holds the record is already refining it, and is left to finish.
        overtaken, closing = (
            context.record.score.beats(own_best),
            context.progress >= self.closing_from,
        )
        refines |= (overtaken | self.settles) & closing & ~memory.closing
        on_record = refines | (context.iteration <= 0) | (memory.shares.n_wide == 0)
        widths = box.scale * cloud.step * jnp.sqrt(memory.cloud.variances())
        spent = self._is_spent(cloud, widths, swarm, costs, context, closing & self.settles)
        futile = overtaken & ~closing & self._is_futile(widths, swarm, costs, context)
        restarts = once(on_record | spent | futile)
        shares = memory.shares.after_restart(own_best, may_be_wide=~refines)
        fresh, anchor = self._next_cloud(
            shares, on_record | self.stays | (closing & self.settles), context
        )
        cloud, shares = select(restarts, (fresh, shares), (cloud, memory.shares))
        cloud = cloud._replace(mean=once(cloud.mean), step=once(cloud.step))

        samples = cloud.samples(context.stream.bell(memory.samples.noise.shape, box.dtype))
        free = cloud.mean + box.scale * cloud.step * samples.mirrored(self.n_particles)
        position, overshoot = once(boundaries.fold(free, box)), boundaries.overshoot(free, box)
        if box.unordered is not None:
            assert anchor is not None and memory.anchor is not None
            anchor = jnp.where(restarts, anchor, memory.anchor)
            held = jnp.where(jnp.isnan(anchor), context.record.position[:, None], anchor)
            position = jnp.where(box.unordered, held, position)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=_Memory(
                cloud,
                samples,
                overshoot,
                shares.after_iteration(self.wide_share),
                closing,
                anchor,
                restarts & ~on_record,
            ),
            best_position=jnp.where(restarts, position, swarm.best_position),
            best_score=select(restarts, swarm.best_score.unknown(), swarm.best_score),
            best_age=jnp.where(restarts, 0, swarm.best_age),
        )

    def _is_spent(
        self,
        cloud: Cloud,
        widths: Array,
        swarm: Swarm,
        costs: _Costs,
        context: Context,
        patient: Array,
    ) -> Array:
        """Whether the cloud has nothing more to find. Every test here and below is relative."""
        box, eps = context.box, float(jnp.finfo(context.box.dtype).eps)
        resolution = eps * jnp.maximum(jnp.abs(cloud.mean), eps * box.scale)
        shrunk = ~(widths > resolution / 4).any()  # NaN counts as shrunk

        idle = swarm.best_age[context.leader].astype(box.dtype)
        stalled = idle > self.patience * (1 + 2 * box.n_dims / self.n_particles) * cloud.pool_size
        flat = (costs.spread <= eps * jnp.abs(costs.lowest)) & (idle > 10)
        return shrunk | flat | (stalled & ~patient)

    def _is_futile(self, widths: Array, swarm: Swarm, costs: _Costs, context: Context) -> Array:
        """Whether a cloud that is behind the record will stay there."""
        box, record = context.box, context.record
        outgrown = (widths > box.upper - box.lower).any()
        # A small cloud on a slope has similar costs too, but gains in every iteration.
        settled = swarm.best_age[context.leader] >= 2
        hopeless = settled & (costs.spread < self.hopeless * (costs.lowest - record.score.cost))
        return outgrown | hopeless

    def _next_cloud(
        self, shares: _Shares, on_record: Array, context: Context
    ) -> tuple[Cloud, Array | None]:
        box, stream, wide = context.box, context.stream, shares.wide
        size, kind = stream.fold(0).uniform_pair((), box.dtype)
        luck, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
        varies = ~wide & (kind < self.varying)
        kept = varies & (luck < self.keeping) & (luck < luck.max())
        narrow = kept | ~(wide | varies)
        widths = self.wide_step * jnp.where(narrow, jnp.exp(-size * self.narrowing), 1)

        centre = jnp.where(on_record | kept, context.record.position[:, None], box.place(fraction))
        pool_size = jnp.minimum(jnp.round(self.pool_growth ** (shares.n_wide - 1)), _LARGEST_POOL)
        anchor = None if box.unordered is None else jnp.where(on_record | varies, jnp.nan, centre)
        return Cloud.upright(
            boundaries.unfold(centre, box),
            jnp.where(on_record & ~wide, self.closing_step, widths),
            jnp.where(wide, pool_size, 1),
        ), anchor
