"""An evolution strategy with restarts: no velocities, only samples of a Gaussian that learns."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import select, static
from jaxpso._methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._methods.method import Method, options, replace
from jaxpso._methods.operators import boundaries, starts
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._numerics.draws import Stream

_LARGEST_POPULATION = 16  # times the swarm


class _Regimes(NamedTuple):
    """Shares out the iterations between large and small restarts."""

    is_large: Array  # of the present one
    n_large: Array
    lead: Array  # how far the large ones are beyond their share
    lowest: Array  # the lowest feasible cost that a large one has ended on

    def after_restart(self, ended_on: Score, may_be_large: Array) -> "_Regimes":
        """Large restarts go on for free for as long as each ends lower than those before it."""
        cost = ended_on.cost.astype(self.lowest.dtype)
        paid_off = self.is_large & ended_on.feasible() & (cost < self.lowest)
        lead = jnp.where(paid_off, 0, self.lead)
        is_large = may_be_large & (lead <= 0)
        n_large = self.n_large + is_large.astype(lead.dtype)
        return _Regimes(is_large, n_large, lead, jnp.where(paid_off, cost, self.lowest))

    def after_iteration(self, large_share: Array) -> "_Regimes":
        return self._replace(lead=self.lead + self.is_large.astype(self.lead.dtype) - large_share)


class Memory(NamedTuple):
    gaussian: Gaussian
    samples: Samples  # what the present positions were made from
    overshoot: Array  # how far beyond the walls that put each, as a fraction of the box
    regimes: _Regimes
    closing: Array  # the closing search around the record has begun
    anchor: Array | None  # the choices and orderings that it holds; infinite for the record's
    has_restarted: Array  # ever, because a search had come to its end


class _Costs(NamedTuple):
    lowest: Array
    spread: Array  # of the best three quarters; not finite unless they are all feasible

    @staticmethod
    def of(scores: Score, ranks: Array) -> "_Costs":
        costs = jnp.where(scores.feasible(), scores.cost, jnp.inf)
        highest = jnp.where(ranks <= 3 * len(ranks) // 4, costs, -jnp.inf).max()
        return _Costs(costs.min(), highest - costs.min())


@options
class EvolutionStrategy(Method):
    """Particles drawn afresh in every iteration, as in Kennedy's bare-bones swarm (2003).

    The first search starts on the best of a uniform sample. One that has ended restarts, large or
    small, as in BIPOP-CMA-ES (Hansen, 2009). Each large restart has a larger population than the
    last. A small one lands anywhere, or varies the record: it keeps some coordinates, and searches
    the others widely. Towards the end, one search refines the record, whoever found it.
    """

    n_particles: int = static()
    large_step: Any = 0.12  # the step size of a large restart, as a fraction of the box
    large_share: Any = 0.55  # of the iterations, once large restarts have stopped paying off
    small_range: Any = 5.2  # a small restart has a step that is less by up to this many e-folds
    varying: Any = 0.7  # the share of small restarts that vary the record
    keeping: Any = 0.65  # the share of its coordinates that they keep
    population_growth: Any = 1.6
    learning_rate: Any = 1.5  # on the learning rates of CMA-ES, for a population of one swarm
    patience: Any = 20.0  # generations without gain, plus as many for each 2 particles a dimension
    gap_tolerance: Any = (
        0.01  # it ends once its costs differ by this share of the gap to the record
    )
    bound_penalty: Any = (
        50.0  # an overshoot of one part in this many of the box ranks a sample last
    )
    closing_from: Any = 0.9  # as a fraction of the run
    closing_step: Any = 0.002  # as a fraction of the box
    unbiased: bool = static(default=True)  # or else mirroring makes the step lean to shrinking
    settles: bool = static(default=False)  # the closing search always comes, and is never given up
    stays: bool = static(default=False)  # all searches start on x0 or on the record

    moves_unordered = True

    def for_short_runs(self) -> Self:
        """A bound penalty pays only in a long descent, and delays an optimum that lies on one."""
        return replace(self, bound_penalty=0.0, unbiased=False)

    def start(self, box: Box, stream: Stream) -> Start:
        position = starts.uniform(box, self.n_particles, stream)
        if self.stays and box.x0 is not None:
            position = jnp.broadcast_to(box.x0, position.shape)
        zero = jnp.zeros((), box.dtype)
        no = jnp.bool_(False)
        ones = jnp.ones_like(position[:, ::2])
        memory = Memory(
            Gaussian.around(position[:, :1], 1.0, box),
            Samples(ones, ones),
            jnp.zeros_like(position[0]),
            _Regimes(no, zero, zero, zero + jnp.inf),
            no,
            None if box.unordered is None else position[:, :1],
            no,
        )
        return Start(position, jnp.zeros_like(position), memory)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """One that takes over begins with a small search around the record."""
        memory = swarm.memory
        ranks = context.scores.ranks()
        gaussian = self.learned(memory, ranks, context.box)

        # A search that holds the record is already refining it, and is left to finish.
        own_best = context.bests.at(context.leader)
        overtaken = context.record.score.beats(own_best)
        closing = context.progress >= self.closing_from
        refines = takes_over | ((overtaken | self.settles) & closing & ~memory.closing)
        on_record = refines | (context.iteration <= 0) | (memory.regimes.n_large == 0)
        patient = closing & self.settles
        ended = self.has_ended(gaussian, swarm, ranks, context, overtaken & ~closing, patient)
        restarts = prevent_fusion(on_record | ended)

        def restarted() -> tuple[Any, ...]:
            regimes = memory.regimes.after_restart(own_best, may_be_large=~refines)
            return regimes, *self._restarted(regimes, on_record | self.stays | patient, context)

        going_on = memory.regimes, gaussian, memory.anchor
        regimes, gaussian, anchor = context.only_if(restarts, restarted, going_on)
        memory = memory._replace(
            gaussian=gaussian,
            regimes=regimes.after_iteration(self.large_share),
            closing=closing,
            anchor=anchor,
            has_restarted=memory.has_restarted | (restarts & ~on_record),
        )
        moved = self.sampled(swarm._replace(memory=memory), context.box, context.stream, restarts)
        if context.box.unordered is None:
            return moved
        held = jnp.where(anchor == jnp.inf, context.record.position[:, None], anchor)
        position = jnp.where(context.box.unordered, held, moved.position)
        best_position = jnp.where(restarts, position, swarm.best_position)
        return moved._replace(position=position, best_position=best_position)

    def learned(self, memory: Memory, ranks: Array, box: Box) -> Gaussian:
        """Beyond a wall lies a mirror image, whose valleys would confuse it: that is kept out."""
        places = ranks.astype(box.dtype) + self.bound_penalty * self.n_particles * memory.overshoot
        return memory.gaussian.learn(
            memory.samples, Score(places).ranks(), box.scale, self.learning_rate, self.unbiased
        )

    def sampled(self, swarm: Swarm, box: Box, stream: Stream, forgets: Array) -> Swarm:
        """New particles from the Gaussian in its memory. A restart `forgets` the personal bests."""
        memory = swarm.memory
        gaussian = memory.gaussian._replace(
            mean=prevent_fusion(memory.gaussian.mean), step=prevent_fusion(memory.gaussian.step)
        )
        samples = gaussian.samples(stream.bell(memory.samples.noise.shape, box.dtype))
        free = gaussian.mean + box.scale * gaussian.step * samples.mirrored(self.n_particles)
        position = prevent_fusion(boundaries.fold(free, box))
        overshoot = boundaries.overshoot(free, box)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=memory._replace(gaussian=gaussian, samples=samples, overshoot=overshoot),
            best_position=jnp.where(forgets, position, swarm.best_position),
            best_score=select(forgets, swarm.best_score.unknown(), swarm.best_score),
            best_age=jnp.where(forgets, 0, swarm.best_age),
        )

    def has_ended(
        self,
        gaussian: Gaussian,
        swarm: Swarm,
        ranks: Array,
        context: Context,
        is_behind: Array,
        is_patient: Array,
    ) -> Array:
        """Whether it has nothing more to find, or will stay behind. Every test is relative."""
        box = context.box
        eps = float(jnp.finfo(context.box.dtype).eps)
        costs = _Costs.of(context.scores, ranks)
        idle = swarm.best_age[context.leader]
        widths = box.scale * gaussian.step * jnp.sqrt(swarm.memory.gaussian.variances())
        resolution = eps * jnp.maximum(jnp.abs(gaussian.mean), eps * box.scale)
        shrunk = ~(widths > resolution / 4).any()  # NaN counts as shrunk
        flat = (costs.spread <= eps * jnp.abs(costs.lowest)) & (idle > 10)
        patience = self.patience * (1 + 2 * box.n_dims / self.n_particles) * gaussian.population
        stagnates = idle.astype(box.dtype) > patience

        diverged = (widths > box.upper - box.lower).any()
        # A small step on a slope gives similar costs too, but gains in every iteration.
        gap = costs.lowest - context.record.score.cost
        is_local = (idle >= 2) & (costs.spread < self.gap_tolerance * gap)
        return shrunk | flat | (stagnates & ~is_patient) | (is_behind & (diverged | is_local))

    def _restarted(
        self, regimes: _Regimes, on_record: Array, context: Context
    ) -> tuple[Gaussian, Array | None]:
        box = context.box
        stream = context.stream
        is_large = regimes.is_large
        size, kind = stream.fold(0).uniform_pair((), box.dtype)
        luck, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
        varies = ~is_large & (kind < self.varying)
        kept = varies & (luck < self.keeping) & (luck < luck.max())
        is_small = kept | ~(is_large | varies)
        widths = self.large_step * jnp.where(is_small, jnp.exp(-size * self.small_range), 1)

        centre = jnp.where(on_record | kept, context.record.position[:, None], box.place(fraction))
        population = jnp.round(self.population_growth ** (regimes.n_large - 1))
        anchor = None if box.unordered is None else jnp.where(on_record | varies, jnp.inf, centre)
        gaussian = Gaussian.around(
            centre, jnp.where(on_record & ~is_large, self.closing_step, widths), box
        )
        population = jnp.where(is_large, jnp.minimum(population, _LARGEST_POPULATION), 1)
        return gaussian._replace(population=population), anchor
