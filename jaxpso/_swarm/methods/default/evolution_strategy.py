"""An evolution strategy with restarts. Its particles are samples of a Gaussian.

`matrix_adaptation` has the equations of the Gaussian. A sample is mapped into the box by
`boundaries.fold`, and is ranked by

    rank of its cost + bound_penalty * λ * (its distance beyond the walls, in units of the box)

The restarts follow BIPOP-CMA-ES (Hansen, 2009), in which two regimes share the iterations:

    large:  width = large_step,                         population = population_growth ** k
    small:  width = large_step * exp(-small_range * u), population = 1

Here k counts the earlier large restarts, and u is uniform in (0, 1).
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._swarm.methods.method import Method, options, replace
from jaxpso._swarm.methods.operators import boundaries, starts
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

_LARGEST_POPULATION = 16  # times the swarm


class _Regimes(NamedTuple):
    """Shares out the iterations between large and small restarts."""

    is_large: Array  # the regime of the present search
    n_large: Array
    lead: Array  # the iterations that large restarts have had beyond their share
    lowest: Array  # the lowest feasible cost that a large one has ended on

    def after_restart(self, ended_on: Score, may_be_large: Array) -> "_Regimes":
        """A large restart that ends lower than all before it is not charged to its share."""
        cost = ended_on.cost.astype(self.lowest.dtype)
        paid_off = self.is_large & ended_on.feasible() & (cost < self.lowest)
        lead = jnp.where(paid_off, 0, self.lead)
        is_large = may_be_large & (lead <= 0)
        n_large = self.n_large + is_large.astype(lead.dtype)
        return _Regimes(is_large, n_large, lead, jnp.where(paid_off, cost, self.lowest))

    def after_iteration(self, large_share: Array) -> "_Regimes":
        return self._replace(lead=self.lead + self.is_large.astype(self.lead.dtype) - large_share)


class StrategyMemory(NamedTuple):
    gaussian: Gaussian
    samples: Samples  # what the present positions were made from
    overshoot: Array  # (particles,): the distance beyond the walls, in units of the box
    regimes: _Regimes
    closing: Array  # the closing search around the record has begun
    anchor: Array | None  # fixed choices and orderings; inf stands for the record's
    has_restarted: Array  # a search has ended since the strategy took over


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

    The first search starts at the best of a uniform sample. A small restart starts at a random
    point, or varies the record: it keeps some coordinates and searches the others widely. Near the
    end of the run, a closing search refines the record. Steps are fractions of the box.

    Attributes:
        n_particles: λ.
        large_step: The step size of a large restart.
        large_share: The share of the iterations for large restarts that no longer improve.
        small_range: How much smaller the step of a small restart may be, in e-folds.
        varying: The share of the small restarts that vary the record.
        keeping: The share of the record's coordinates that those keep.
        population_growth: The factor from one large restart to the next.
        learning_rate: A factor on the learning rates of CMA-ES.
        patience: Generations without gain that end a search, times 1 + 2 n / λ.
        gap_tolerance: A search ends if its costs differ by this share of its gap to the record.
        bound_penalty: See the equations above.
        closing_from: The progress of the run at which the closing search begins.
        closing_step: Its step size.
        opening_population: If not 0, it takes over with a large search of this population.
        unbiased: Whether to correct the step size for mirrored sampling.
        stays: Whether every search starts at x0 or at the record, as in a polish.
    """

    n_particles: int = static()
    large_step: Any = 0.12
    large_share: Any = 0.55
    small_range: Any = 5.2
    varying: Any = 0.7
    keeping: Any = 0.65
    population_growth: Any = 1.6
    learning_rate: Any = 1.5
    patience: Any = 20.0
    gap_tolerance: Any = 0.01
    bound_penalty: Any = 50.0
    closing_from: Any = 0.9
    closing_step: Any = 0.002
    opening_population: Any = 0.0
    unbiased: bool = static(default=True)
    stays: bool = static(default=False)
    moves_unordered = True

    def for_short_runs(self) -> Self:
        """The bound penalty helps only a long descent, and delays an optimum on a wall."""
        return replace(self, bound_penalty=0.0, unbiased=False)

    def start(self, box: Box, stream: Stream) -> Start:
        position = starts.uniform(box, self.n_particles, stream)
        if self.stays and box.x0 is not None:
            position = jnp.broadcast_to(box.x0, position.shape)
        zero = jnp.zeros((), box.dtype)
        ones = jnp.ones_like(position[:, ::2])
        memory = StrategyMemory(
            gaussian=Gaussian.around(position[:, :1], 1.0, box),
            samples=Samples(ones, ones),
            overshoot=jnp.zeros_like(position[0]),
            regimes=_Regimes(jnp.bool_(False), n_large=zero, lead=zero, lowest=zero + jnp.inf),
            closing=jnp.bool_(False),
            anchor=None if box.unordered is None else position[:, :1],
            has_restarted=jnp.bool_(False),
        )
        return Start(position, jnp.zeros_like(position), memory)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """With `takes_over`, it begins a new search around the record."""
        memory = swarm.memory
        ranks = context.scores.ranks()
        gaussian = self.learned(memory, ranks, context.box)

        # A search that holds the record is already refining it, and is left to finish.
        own_best = context.bests.at(context.leader)
        overtaken = context.record.score.beats(own_best)
        closing = context.progress >= self.closing_from
        opens = takes_over & (self.opening_population > 0)
        refines = ~opens & (takes_over | (overtaken & closing & ~memory.closing))
        on_record = opens | refines | (context.iteration <= 0) | (memory.regimes.n_large == 0)
        ended = self.has_ended(gaussian, swarm, ranks, context, overtaken & ~closing)
        restarts = prevent_fusion(on_record | ended)

        def restarted() -> tuple[Any, ...]:
            regimes = memory.regimes.after_restart(own_best, may_be_large=~refines)
            regimes = regimes._replace(is_large=regimes.is_large | opens)
            new, anchor = self._restarted(regimes, on_record | self.stays, context)
            population = jnp.where(opens, self.opening_population, new.population)
            return regimes, new._replace(population=population), anchor

        going_on = memory.regimes, gaussian, memory.anchor
        regimes, gaussian, anchor = context.only_if(restarts, restarted, going_on)
        memory = memory._replace(
            gaussian=gaussian,
            regimes=regimes.after_iteration(self.large_share),
            closing=closing,
            anchor=anchor,
            has_restarted=(memory.has_restarted & ~jnp.asarray(takes_over))
            | (restarts & ~on_record),
        )
        moved = self.sampled(swarm._replace(memory=memory), context.box, context.stream, restarts)
        if context.box.unordered is None:
            return moved
        held = jnp.where(anchor == jnp.inf, context.record.position[:, None], anchor)
        position = jnp.where(context.box.unordered, held, moved.position)
        best_position = jnp.where(restarts, position, swarm.best_position)
        return moved._replace(position=position, best_position=best_position)

    def learned(self, memory: StrategyMemory, ranks: Array, box: Box) -> Gaussian:
        """The updated Gaussian. The penalty keeps it out of the mirror image beyond a wall."""
        penalties = self.bound_penalty * self.n_particles * memory.overshoot
        penalized_ranks = ranks.astype(box.dtype) + penalties
        return memory.gaussian.learn(
            memory.samples,
            Score(penalized_ranks).ranks(),
            box.scale,
            self.learning_rate,
            self.unbiased,
        )

    def sampled(self, swarm: Swarm, box: Box, stream: Stream, is_restart: Array) -> Swarm:
        """Draws new particles. With `is_restart`, the personal bests are reset too."""
        memory = swarm.memory
        gaussian = memory.gaussian._replace(
            mean=prevent_fusion(memory.gaussian.mean), step=prevent_fusion(memory.gaussian.step)
        )
        samples = gaussian.samples(stream.bell(memory.samples.noise.shape, box.dtype))
        unbounded = gaussian.points(samples, self.n_particles, box)
        position = prevent_fusion(boundaries.fold(unbounded, box))
        overshoot = boundaries.overshoot(unbounded, box)
        return swarm._replace(
            position=position,
            velocity=position - swarm.position,
            memory=memory._replace(gaussian=gaussian, samples=samples, overshoot=overshoot),
            best_position=jnp.where(is_restart, position, swarm.best_position),
            best_score=select(is_restart, swarm.best_score.unknown(), swarm.best_score),
            best_age=jnp.where(is_restart, 0, swarm.best_age),
        )

    def has_ended(
        self,
        gaussian: Gaussian,
        swarm: Swarm,
        ranks: Array,
        context: Context,
        is_behind: Array,
    ) -> Array:
        """Whether the search has converged, or cannot reach the record. No test has a unit."""
        box = context.box
        eps = float(jnp.finfo(context.box.dtype).eps)
        costs = _Costs.of(context.scores, ranks)
        idle = swarm.best_age[context.leader]
        widths = box.scale * gaussian.step * jnp.sqrt(swarm.memory.gaussian.variances())
        resolution = gaussian.resolution(box)
        shrunk = ~(widths > resolution / 4).any()  # NaN counts as shrunk
        flat = (costs.spread <= eps * jnp.abs(costs.lowest)) & (idle > 10)
        patience = self.patience * (1 + 2 * box.n_dims / self.n_particles) * gaussian.population
        stagnates = idle.astype(box.dtype) > patience

        diverged = (widths > box.widths).any()
        # A small step on a slope gives similar costs too, but gains in every iteration.
        gap = costs.lowest - context.record.score.cost
        is_local = (idle >= 2) & (costs.spread < self.gap_tolerance * gap)
        return shrunk | flat | stagnates | (is_behind & (diverged | is_local))

    def _restarted(
        self, regimes: _Regimes, on_record: Array, context: Context
    ) -> tuple[Gaussian, Array | None]:
        """The Gaussian of a new search, and its `anchor`."""
        box = context.box
        stream = context.stream
        is_large = regimes.is_large
        size, kind = stream.fold(0).uniform_pair((), box.dtype)
        draw, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
        varies = ~is_large & (kind < self.varying)
        kept = varies & (draw < self.keeping) & (draw < draw.max())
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
