"""The default method: which plan it follows for the task at hand, and with how many particles.

`Auto` makes no move itself. Its `sized` returns `Subswarms`, whose first member does the main
search. Helpers beside it may anneal the whole numbers and repair violated constraints. The numbers
behind these choices are in `constants.py`.
"""

import math
from typing import ClassVar

from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._swarm.methods.default import constants as c
from jaxpso._swarm.methods.default.annealing import Annealing
from jaxpso._swarm.methods.default.cooperative import Cooperative
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.default.few_parts import NEAR_JUMPS, RECALLS
from jaxpso._swarm.methods.default.plan import StagedMethod
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.default.stages import (
    Stage,
    UntilCollapse,
    UntilStagnation,
    WhileCyclesPay,
    WhilePopulationsPay,
)
from jaxpso._swarm.methods.default.subswarms import Subswarms
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.published.differential import Differential


@options
class Auto(Method):
    """The best general choice, and what `method=None` means.

    It makes a plan from the problem and the budget:

    - Given 2,000 evaluations a dimension or 30,000 in all, the particles go through up to five
      stages: one descent of an evolution strategy, searches with larger populations, annealing of
      a few parts at a time, `Differential` evolution, and restarts of the strategy. The second and
      the third last for as long as they pay.
    - With less, the strategy runs alone.
    - Once noise changes the ranking of its best points, pairs of particles descend on the mean.
    - Swarms that cooperate pool their strategies, or restart from the best points of all.
    - Some particles anneal whole numbers of any kind, and some repair violated constraints.
    - For an `on_host` function with a small `max_evals`, a direct call runs `Surrogate` instead.

    Attributes:
        n_particles: At least 4. None sizes the swarm from the problem and `max_evals`, and
            is 48 without `max_evals`. With workers it is a multiple of their number.

    Examples:
        >>> result = jaxpso.minimize(jaxpso.functions.rosenbrock, [(-5, 5)] * 5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    n_particles: int | None = static(default=None)

    is_default: ClassVar[bool] = True  # This lets an engine other than a swarm take the call.

    def __post_init__(self) -> None:
        if type(self).move is not Method.move or type(self).start is not Method.start:
            raise TypeError(
                f"{type(self).__name__} would never move, since Auto only chooses other methods. "
                "Subclass one that moves, such as PSO or Differential."
            )
        if self.n_particles is not None:
            check_options(self, checks.count, "n_particles", minimum=c.LEAST_PARTICLES)

    def sized(self, task: Task) -> Method:
        # `total` is the size of the whole swarm, or None if that is free to choose.
        total = (
            self.n_particles or task.n_particles or (None if task.max_evals else c.USUAL_PARTICLES)
        )
        if task.noisy:
            total = total or _size_under_noise(task)
        if task.n_switches == task.n_dims:
            n_trials = total or _size_for_annealing(task)
            return Subswarms((_annealing(task, n_trials),))
        n_particles = total or _swarm_size(task)
        n_annealing, repair = _helpers(task, n_particles, is_size_fixed=total is not None)
        budget = task.budget(total or n_particles)
        if total is not None:
            n_particles -= n_annealing + (repair.n_particles if repair else 0)
        helpers: list[Method] = [_annealing(task, n_annealing)] if n_annealing else []
        if task.n_partners > 1 and _has_only_a_box(task):
            strategy = EvolutionStrategy(n_particles, gap_tolerance=c.GAP_AMONG_PARTNERS)
            return Subswarms((Cooperative(strategy), *helpers))
        make_main_search = _plan if _has_stages(task, budget) else _lone_strategy
        return Subswarms((make_main_search(task, n_particles, budget), *helpers), repair)


def _plan(task: Task, n_particles: int, budget: int) -> StagedMethod:
    """Returns the stages of the main search, for a `budget` that is large enough for stages."""
    n_dims = task.n_dims
    strategy = EvolutionStrategy(n_particles)
    annealing = _annealing(task, n_particles, n_cycles=1)
    first_cycle = max(c.BUDGET_FOR_FIRST_CYCLE * n_dims / budget, c.WINDOW)
    if n_dims > c.MOST_DIMS_FOR_DIFFERENTIAL:
        # The penalty sums over the coordinates, so its weight falls with their number.
        strategy = replace(strategy, bound_penalty=c.TOTAL_BOUND_PENALTY / n_dims)
        # So many coordinates could not win back a loss, and no other stage is waiting for its turn.
        # Near jumps take the place of the recalls, which are of no use on the way down.
        annealing = replace(annealing, patience=math.inf, near_jumps=NEAR_JUMPS + RECALLS)
        downhill = WhileCyclesPay(annealing, first_cycle, c.MOST_ANNEALING_IN_MANY_DIMS)
        return StagedMethod((UntilStagnation(strategy, least_share=1), downhill, Stage(strategy)))
    most_descent = c.MOST_DESCENT_WITH_EQUALITIES if task.equalities else c.MOST_DESCENT
    least_descent = min(c.BUDGET_FOR_COVARIANCE * n_dims**2 / budget, c.LEAST_DESCENT)
    stages: list[Stage] = [UntilStagnation(strategy, most_descent, least_share=least_descent)]

    first_search = c.BUDGET_FOR_FIRST_POPULATION * n_dims / budget
    if _has_only_a_box(task) and c.POPULATION_GROWTH * first_search <= 1:
        large_strategy = replace(strategy, opening_population=c.FIRST_POPULATION / n_particles)
        stages.append(WhilePopulationsPay(large_strategy, first_search))
    all_cycles = min(c.MOST_BUDGET_FOR_ANNEALING * n_dims / budget, 1)
    stages.append(WhileCyclesPay(replace(annealing, surveys=True), first_cycle, all_cycles))

    share = max(c.BUDGET_FOR_DIFFERENTIAL * n_dims**2 / budget, c.LEAST_DIFFERENTIAL)
    share = min(share, 1) if _has_only_a_box(task) else 1
    differential_task = task._replace(max_evals=int(budget * share), max_iter=None)
    stages.append(UntilCollapse(Differential(n_particles).sized(differential_task), share))
    return StagedMethod((*stages, Stage(strategy)))


def _annealing(
    task: Task, n_particles: int, n_cycles: float = c.CYCLES_WITHOUT_STAGES
) -> Annealing:
    return Annealing(n_particles, task.shapes, task.n_equalities, n_cycles)


def _lone_strategy(task: Task, n_particles: int, budget: int) -> EvolutionStrategy:
    """Returns the main search for a task without stages: the strategy and its restarts."""
    strategy = EvolutionStrategy(
        n_particles, large_step=c.LONE_LARGE_STEP, small_range=c.LONE_SMALL_RANGE
    )
    if _has_growing_populations(task, budget):
        return replace(
            strategy,
            population_growth=c.LONE_POPULATION_GROWTH,
            large_share=c.LONE_LARGE_SHARE,
            patience=c.LONE_PATIENCE,
        )
    return replace(
        strategy.for_short_runs(), population_growth=1.0, gap_tolerance=c.GAP_IN_SHORT_RUNS
    )


def smallest_useful_swarm(n_dims: int) -> int:
    """Returns the default population of CMA-ES (Hansen, 2016)."""
    return 4 + int(3 * math.log(n_dims))


def _has_growing_populations(task: Task, budget: int) -> bool:
    has_dims = task.n_dims >= c.LEAST_DIMS_FOR_GROWING_POPULATIONS
    return has_dims and budget >= c.BUDGET_FOR_GROWING_POPULATIONS * task.n_dims


def _has_stages(task: Task, budget: int) -> bool:
    enough = min(c.BUDGET_FOR_STAGES * task.n_dims, c.EVALUATIONS_FOR_STAGES)
    return budget >= enough and not task.n_unordered


def _has_only_a_box(task: Task) -> bool:
    """Returns whether the task has no constraints, and no choices or orders."""
    return not (task.inequalities or task.equalities or task.n_unordered)


def _swarm_size(task: Task) -> int:
    """Returns the number of particles for the main search, from the dimensions and `max_evals`.

    The sizes are even where the budget allows, since the strategy samples in mirrored pairs.
    """
    smallest = smallest_useful_swarm(task.n_dims)
    budget = task.max_evals
    assert budget is not None
    if budget < c.BUDGET_FOR_ONE_DESCENT * task.n_dims:
        n_pairs = max(round(c.PAIRS_FOR_ONE_DESCENT * smallest), c.LEAST_PAIRS_FOR_ONE_DESCENT)
        return max(min(2 * n_pairs, budget), c.LEAST_PARTICLES)
    if task.n_dims > c.MOST_DIMS_FOR_DIFFERENTIAL:
        return c.PARTICLES_IN_MANY_DIMS
    if _has_stages(task, budget) or _has_growing_populations(task, budget):
        return c.VECTOR_LANES
    n_pairs = max(round(c.PAIRS_FOR_RESTARTS * smallest), c.LEAST_PAIRS_FOR_RESTARTS)
    return min(2 * n_pairs, c.VECTOR_LANES)


def _size_for_annealing(task: Task) -> int:
    """Returns the number of particles for a task that annealing solves alone."""
    budget = task.budget(c.ANNEALING_PARTICLES)
    return min(c.ANNEALING_PARTICLES, max(budget, c.LEAST_PARTICLES))


def _size_under_noise(task: Task) -> int:
    """Returns the number of particles that gives a noisy search its wanted iterations."""
    budget = task.max_evals
    assert budget is not None
    most = min(max(c.NOISY_PARTICLES_PER_DIM * task.n_dims, c.VECTOR_LANES), c.MOST_NOISY_PARTICLES)
    least = c.LEAST_NOISY_PARTICLES_WITH_EQUALITIES if task.equalities else c.LEAST_NOISY_PARTICLES
    return max(min(budget // c.NOISY_ITERATIONS, most), min(budget, least), c.LEAST_PARTICLES)


def _helpers(task: Task, n_particles: int, is_size_fixed: bool) -> tuple[int, Repair | None]:
    """Returns how many particles anneal, and the method of those that repair constraints.

    They are taken out of `n_particles` if the swarm's size is fixed, and otherwise added to it.
    """
    if is_size_fixed:
        spare = n_particles - c.LEAST_PARTICLES
    else:
        spare = task.budget(n_particles) // c.BUDGET_PER_HELPER
    n_annealing = 0
    if task.n_integers:
        one_in = c.ONE_IN_FOR_SWITCHES if task.n_switches else c.ONE_IN_FOR_INTEGERS
        n_annealing = min(n_particles // one_in, spare)
    n_repairing = n_particles // c.ONE_IN_FOR_INEQUALITIES
    if task.equalities:
        one_in = c.ONE_IN_FOR_EQUALITIES_IF_FIXED if is_size_fixed else c.ONE_IN_FOR_EQUALITIES
        n_repairing = n_particles // one_in
    n_repairing = min(n_repairing, spare - n_annealing)
    return n_annealing, Repair.within(n_repairing, task, may_exceed=not is_size_fixed)
