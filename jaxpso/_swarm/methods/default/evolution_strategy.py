"""An evolution strategy with restarts. Its particles are samples of a Gaussian.

`matrix_adaptation` has the equations of the Gaussian. A sample is mapped into the box by
`boundaries.fold`, and is ranked by

    rank of its cost + bound_penalty * λ * (its distance beyond the walls, in units of the box)

The restarts follow BIPOP-CMA-ES (Hansen, 2009), in which two regimes share the iterations:

    large:  width = large_step,                         population = population_growth ** k
    small:  width = large_step * exp(-small_range * u), population = 1

Here k counts the earlier large restarts, and u is uniform in (0, 1).
"""

from typing import NamedTuple, Self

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

# A generation of a large restart pools at most this many iterations. More would average over more
# local minima, and leave fewer generations.
_LARGEST_POPULATION = 16

# A search has shrunk to a point once its widths are this many times below the mean's resolution.
_BELOW_RESOLUTION = 4
# Similar costs end a search only after iterations without gain: more than the first number if they
# are equal to rounding, and at least the second if they are far above the record. Longer waits
# waste evaluations, and shorter ones end searches that would still gain.
_IDLE_WHEN_FLAT = 10
_IDLE_WHEN_BEHIND = 2


class _Regimes(NamedTuple):
    """The account by which the strategy shares its iterations between large and small restarts.

    Attributes:
        is_large: Whether the present search is a large one.
        n_large: How many large searches have begun.
        lead: The iterations that large searches have had beyond their share.
        lowest: The lowest feasible cost that a large search has ended on.
    """

    is_large: Array
    n_large: Array
    lead: Array
    lowest: Array

    def after_restart(self, ended_on: Score, may_be_large: Array) -> "_Regimes":
        """Chooses the regime of the next search, which is large unless those are ahead.

        A large search that ends lower than all before it is not charged to their share.
        """
        cost = ended_on.cost.astype(self.lowest.dtype)
        has_improved = self.is_large & ended_on.feasible() & (cost < self.lowest)
        lead = jnp.where(has_improved, 0, self.lead)
        is_large = may_be_large & (lead <= 0)
        n_large = self.n_large + is_large.astype(lead.dtype)
        return _Regimes(is_large, n_large, lead, jnp.where(has_improved, cost, self.lowest))

    def after_iteration(self, large_share: Array | float) -> "_Regimes":
        return self._replace(lead=self.lead + self.is_large.astype(self.lead.dtype) - large_share)


class StrategyMemory(NamedTuple):
    """The memory of `EvolutionStrategy`.

    Attributes:
        gaussian: The distribution of the present search.
        samples: The draws that the present positions were made from.
        overshoot: Each sample's distance beyond the walls, in units of the box.
        regimes: The account of large and small restarts.
        closing: Whether the time of the closing search around the record has come.
        anchor: The choices and orderings that this search holds fixed, or None if the space has
            none. Infinity stands for those of the record.
        has_restarted: Whether a search has ended since the strategy took over.
    """

    gaussian: Gaussian
    samples: Samples
    overshoot: Array  # (particles,)
    regimes: _Regimes
    closing: Array
    anchor: Array | None
    has_restarted: Array


class _Costs(NamedTuple):
    """The lowest feasible cost of an iteration, and the spread that `has_ended` tests."""

    lowest: Array
    # This is the range of the best three quarters. It is not finite unless they are all feasible.
    spread: Array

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
        n_particles: The number of samples in an iteration, λ.
        large_step: The step size of a large restart.
        large_share: The share of the iterations for large restarts that no longer improve.
        small_range: How much smaller the step of a small restart may be, in e-folds.
        varying: The share of the small restarts that vary the record.
        keeping: The share of the record's coordinates that those keep.
        population_growth: The factor from one large restart to the next.
        learning_rate: A factor on the learning rates of CMA-ES.
        patience: Generations without gain that end a search, times 1 + 2 n / λ.
        gap_tolerance: A search ends if its costs differ by this share of its gap to the record.
        bound_penalty: The weight in a sample's rank of its distance beyond the walls.
        closing_from: The progress of the run at which the closing search begins.
        closing_step: The step size of a search that refines the record.
        opening_population: If this is not 0, the strategy takes over from another stage with a
            large search, whose generations pool this many iterations.
        unbiased: Whether to correct the step size for mirrored sampling.
        stays: Whether every search starts at x0 or at the record, as in a polish.
    """

    n_particles: int = static()
    large_step: Array | float = 0.12
    large_share: Array | float = 0.55
    small_range: Array | float = 5.2
    varying: Array | float = 0.7
    keeping: Array | float = 0.65
    population_growth: Array | float = 1.6
    learning_rate: Array | float = 1.5
    patience: Array | float = 20.0
    gap_tolerance: Array | float = 0.01
    bound_penalty: Array | float = 50.0
    closing_from: Array | float = 0.9
    closing_step: Array | float = 0.002
    opening_population: Array | float = 0.0
    unbiased: bool = static(default=True)
    stays: bool = static(default=False)
    moves_unordered = True

    def for_short_runs(self) -> Self:
        """Returns the strategy without the bound penalty and the correction for mirroring.

        The bound penalty helps only a long descent, and delays an optimum on a wall.
        """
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

    def move(self, swarm: Swarm, context: Context, takes_over: Array | bool = False) -> Swarm:
        """Updates the Gaussian, restarts it if its search has ended, and draws new particles.

        `takes_over` says that the particles come from another stage or window of the plan. A new
        search then begins around the record.
        """
        memory = swarm.memory
        ranks = context.scores.ranks()
        gaussian = self.learned(memory, ranks, context.box)

        # A search that holds the record is already refining it, and is left to finish.
        search_best = context.bests.at(context.leader)
        overtaken = context.record.score.beats(search_best)
        closing = context.progress >= self.closing_from
        opens_large = takes_over & (self.opening_population > 0)
        refines = ~opens_large & (takes_over | (overtaken & closing & ~memory.closing))
        starts_at_record = (
            opens_large | refines | (context.iteration <= 0) | (memory.regimes.n_large == 0)
        )
        ended = self.has_ended(gaussian, swarm, ranks, context, overtaken & ~closing)
        restarts = prevent_fusion(starts_at_record | ended)

        def restarted() -> tuple[_Regimes, Gaussian, Array | None]:
            regimes = memory.regimes.after_restart(search_best, may_be_large=~refines)
            regimes = regimes._replace(is_large=regimes.is_large | opens_large)
            new, anchor = self._restarted(regimes, starts_at_record | self.stays, context)
            population = jnp.where(opens_large, self.opening_population, new.population)
            return regimes, new._replace(population=population), anchor

        going_on = memory.regimes, gaussian, memory.anchor
        regimes, gaussian, anchor = context.only_if(restarts, restarted, going_on)
        memory = memory._replace(
            gaussian=gaussian,
            regimes=regimes.after_iteration(self.large_share),
            closing=closing,
            anchor=anchor,
            has_restarted=(memory.has_restarted & ~jnp.asarray(takes_over))
            | (restarts & ~starts_at_record),
        )
        moved = self.sampled(swarm._replace(memory=memory), context.box, context.stream, restarts)
        if context.box.unordered is None:
            return moved
        # A Gaussian cannot search choices and orders, so they stay at the anchor.
        held = jnp.where(anchor == jnp.inf, context.record.position[:, None], anchor)
        position = jnp.where(context.box.unordered, held, moved.position)
        best_position = jnp.where(restarts, position, swarm.best_position)
        return moved._replace(position=position, best_position=best_position)

    def learned(self, memory: StrategyMemory, ranks: Array, box: Box) -> Gaussian:
        """Returns the Gaussian after it has learned from the `ranks` of the particles.

        The bound penalty keeps it out of the mirror image of the box beyond a wall.
        """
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
        """Returns whether the search has converged, or cannot reach the record.

        `gaussian` is the updated one, and `is_behind` says that another search holds a better
        point. No test depends on the unit of the cost or of the box.
        """
        box = context.box
        eps = float(jnp.finfo(context.box.dtype).eps)
        costs = _Costs.of(context.scores, ranks)
        idle = swarm.best_age[context.leader]
        widths = box.scale * gaussian.step * jnp.sqrt(swarm.memory.gaussian.variances())
        resolution = gaussian.resolution(box)
        shrunk = ~(widths > resolution / _BELOW_RESOLUTION).any()  # NaN counts as shrunk.
        flat = (costs.spread <= eps * jnp.abs(costs.lowest)) & (idle > _IDLE_WHEN_FLAT)
        patience = self.patience * (1 + 2 * box.n_dims / self.n_particles) * gaussian.population
        stagnates = idle.astype(box.dtype) > patience

        diverged = (widths > box.widths).any()
        # A small step on a slope gives similar costs too, but gains in every iteration.
        gap = costs.lowest - context.record.score.cost
        is_in_worse_basin = (idle >= _IDLE_WHEN_BEHIND) & (costs.spread < self.gap_tolerance * gap)
        return shrunk | flat | stagnates | (is_behind & (diverged | is_in_worse_basin))

    def _restarted(
        self, regimes: _Regimes, starts_at_record: Array, context: Context
    ) -> tuple[Gaussian, Array | None]:
        """Returns the Gaussian of a new search, and its `anchor`."""
        box = context.box
        stream = context.stream
        is_large = regimes.is_large
        u_size, u_kind = stream.fold(0).uniform_pair((), box.dtype)
        draw, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
        varies = ~is_large & (u_kind < self.varying)
        # The coordinate with the largest draw is never kept, so that something always varies.
        kept = varies & (draw < self.keeping) & (draw < draw.max())
        is_small = kept | ~(is_large | varies)
        widths = self.large_step * jnp.where(is_small, jnp.exp(-u_size * self.small_range), 1)

        centre = jnp.where(
            starts_at_record | kept, context.record.position[:, None], box.place(fraction)
        )
        population = jnp.round(self.population_growth ** (regimes.n_large - 1))
        anchor = (
            None if box.unordered is None else jnp.where(starts_at_record | varies, jnp.inf, centre)
        )
        gaussian = Gaussian.around(
            centre, jnp.where(starts_at_record & ~is_large, self.closing_step, widths), box
        )
        population = jnp.where(is_large, jnp.minimum(population, _LARGEST_POPULATION), 1)
        return gaussian._replace(population=population), anchor
