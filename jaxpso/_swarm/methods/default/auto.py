"""The default method: which plan it follows for the task at hand, and with how many particles."""

import math
from typing import ClassVar

from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._swarm.methods.default import constants as c
from jaxpso._swarm.methods.default.annealing import Annealing
from jaxpso._swarm.methods.default.cooperative import Cooperative
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.default.few_parts import NEAR_JUMPS, RECALLS
from jaxpso._swarm.methods.default.plan import Recipe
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

    is_default: ClassVar[bool] = True  # so an engine other than a swarm may take the call

    def __post_init__(self) -> None:
        if type(self).move is not Method.move or type(self).start is not Method.start:
            raise TypeError(
                f"{type(self).__name__} would never move, since Auto only chooses other methods. "
                "Subclass one that moves, such as PSO or Differential."
            )
        if self.n_particles is not None:
            check_options(self, checks.count, "n_particles", minimum=c.LEAST_PARTICLES)

    def sized(self, task: Task) -> Method:
        total = (
            self.n_particles or task.n_particles or (None if task.max_evals else c.USUAL_PARTICLES)
        )
        if task.noisy:
            total = total or _size_under_noise(task)
        if task.n_switches == task.n_dims:
            n_chains = total or min(8, max(task.budget(8), c.LEAST_PARTICLES))
            return Subswarms((_annealing(task, n_chains),))
        n_particles = total or _swarm_size(task)
        n_annealing, repair = _helpers(task, n_particles, is_size_fixed=total is not None)
        budget = task.budget(total or n_particles)
        if total is not None:
            n_particles -= n_annealing + (repair.n_particles if repair else 0)
        helpers: list[Method] = [_annealing(task, n_annealing)] if n_annealing else []
        if task.n_partners > 1 and _has_only_a_box(task):
            strategy = EvolutionStrategy(n_particles, gap_tolerance=c.GAP_AMONG_PARTNERS)
            return Subswarms((Cooperative(strategy), *helpers))
        make_first = _plan if _has_stages(task, budget) else _lone_strategy
        return Subswarms((make_first(task, n_particles, budget), *helpers), repair)


def _plan(task: Task, n_particles: int, budget: int) -> Recipe:
    n_dims = task.n_dims
    strategy = EvolutionStrategy(n_particles)
    annealing = _annealing(task, n_particles, n_cycles=1)
    first_cycle = max(c.CYCLE_NEEDS * n_dims / budget, c.WINDOW)
    if n_dims > c.MOST_DIMS_FOR_DIFFERENTIAL:
        # The penalty sums over the coordinates, so its weight falls with their number.
        strategy = replace(strategy, bound_penalty=5000 / n_dims)
        # So many coordinates could not win back a loss, and no other stage is waiting for its turn.
        # Near jumps take the place of the recalls, which are of no use on the way down.
        annealing = replace(annealing, patience=math.inf, near_jumps=NEAR_JUMPS + RECALLS)
        downhill = WhileCyclesPay(annealing, first_cycle, c.MOST_ANNEALING_IN_MANY_DIMS)
        return Recipe((UntilStagnation(strategy, least_share=1), downhill, Stage(strategy)))
    descent = c.MOST_DESCENT_WITH_EQUALITIES if task.equalities else c.MOST_DESCENT
    least_descent = min(c.DESCENT_NEEDS * n_dims**2 / budget, c.LEAST_DESCENT)
    stages: list[Stage] = [UntilStagnation(strategy, descent, least_share=least_descent)]

    first_search = c.POPULATION_NEEDS * n_dims / budget
    if _has_only_a_box(task) and c.POPULATION_GROWTH * first_search <= 1:
        wide = replace(strategy, opening_population=c.FIRST_POPULATION / n_particles)
        stages.append(WhilePopulationsPay(wide, first_search))
    all_cycles = min(c.ANNEALING_NEEDS * n_dims / budget, 1)
    stages.append(WhileCyclesPay(replace(annealing, surveys=True), first_cycle, all_cycles))

    share = max(c.DIFFERENTIAL_NEEDS * n_dims**2 / budget, c.LEAST_DIFFERENTIAL)
    share = min(share, 1) if _has_only_a_box(task) else 1
    differential_task = task._replace(max_evals=int(budget * share), max_iter=None)
    stages.append(UntilCollapse(Differential(n_particles).sized(differential_task), share))
    return Recipe((*stages, Stage(strategy)))


def _annealing(task: Task, n_particles: int, n_cycles: float = 2) -> Annealing:
    return Annealing(n_particles, task.shapes, task.n_equalities, n_cycles)


def _lone_strategy(task: Task, n_particles: int, budget: int) -> EvolutionStrategy:
    strategy = EvolutionStrategy(n_particles, large_step=0.2, small_range=2.5)
    if _has_growing_populations(task, budget):
        return replace(strategy, population_growth=2.0, large_share=0.8, patience=40.0)
    return replace(strategy.for_short_runs(), population_growth=1.0, gap_tolerance=0.1)


def smallest_useful_swarm(n_dims: int) -> int:
    """The default population of CMA-ES."""
    return 4 + int(3 * math.log(n_dims))


def _has_growing_populations(task: Task, budget: int) -> bool:
    has_dims = task.n_dims >= c.LEAST_DIMS_FOR_GROWING_POPULATIONS
    return has_dims and budget >= c.BUDGET_FOR_GROWING_POPULATIONS * task.n_dims


def _has_stages(task: Task, budget: int) -> bool:
    enough = min(c.BUDGET_FOR_STAGES * task.n_dims, c.EVALUATIONS_FOR_STAGES)
    return budget >= enough and not task.n_unordered


def _has_only_a_box(task: Task) -> bool:
    """No constraints, and no choices or orders."""
    return not (task.inequalities or task.equalities or task.n_unordered)


def _swarm_size(task: Task) -> int:
    smallest = smallest_useful_swarm(task.n_dims)
    budget = task.max_evals
    assert budget is not None
    if budget < c.BUDGET_FOR_ONE_DESCENT * task.n_dims:
        return max(min(2 * max(round(0.35 * smallest), 3), budget), c.LEAST_PARTICLES)
    if task.n_dims > c.MOST_DIMS_FOR_DIFFERENTIAL:
        return 2 * c.VECTOR
    if _has_stages(task, budget) or _has_growing_populations(task, budget):
        return c.VECTOR
    return min(2 * max(round(0.65 * smallest), 5), c.VECTOR)


def _size_under_noise(task: Task) -> int:
    """For about 400 iterations. In few dimensions, more of them gain more than more particles."""
    budget = task.max_evals
    assert budget is not None
    most = min(max(8 * task.n_dims, c.VECTOR), 4 * c.VECTOR)
    least = 12 if task.equalities else 8  # with room for the particles that repair
    return max(min(budget // 400, most), min(budget, least), c.LEAST_PARTICLES)


def _helpers(task: Task, n_particles: int, is_size_fixed: bool) -> tuple[int, Repair | None]:
    """The particles that anneal, and those that repair constraints.

    They are taken out of `n_particles` if the swarm's size is fixed, and otherwise added to it.
    """
    spare = n_particles - c.LEAST_PARTICLES if is_size_fixed else task.budget(n_particles) // 10
    n_annealing = 0
    if task.n_integers:
        n_annealing = min(n_particles // (2 if task.n_switches else 4), spare)
    n_repairing = n_particles // 4
    if task.equalities:
        n_repairing = n_particles // (3 if is_size_fixed else 2)
    n_repairing = min(n_repairing, spare - n_annealing)
    return n_annealing, Repair.within(n_repairing, task, may_exceed=not is_size_fixed)
