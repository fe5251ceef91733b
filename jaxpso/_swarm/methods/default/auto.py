"""The default method: which plan it follows for the task at hand, and with how many particles."""

import math
from typing import ClassVar

from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._swarm.methods.default import constants as c
from jaxpso._swarm.methods.default.annealing import Annealing
from jaxpso._swarm.methods.default.cooperative import Cooperative
from jaxpso._swarm.methods.default.coordinate_search import CoordinateSearch
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.default.plan import (
    Recipe,
    Stage,
    UntilCollapse,
    UntilStagnation,
    WhileSeparable,
)
from jaxpso._swarm.methods.default.repair import Repair
from jaxpso._swarm.methods.default.subswarms import Subswarms
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.published.clpso import CLPSO
from jaxpso._swarm.methods.published.differential import Differential


@options
class Auto(Method):
    """The best general choice, and what `method=None` means.

    It makes a plan from the problem and the budget:

    - Given 2,000 evaluations a dimension or 30,000 in all, the particles go through four stages:
      one descent of an evolution strategy, a coordinate search, `Differential` evolution, and
      restarts of the strategy. Above 250 dimensions there is no differential evolution.
    - With less, the strategy runs alone. With far more, `CLPSO` particles join in.
    - Once noise changes the ranking of its best points, pairs of particles descend on the mean.
    - Swarms that cooperate pool their strategies, or restart from the best points of all.
    - Some particles anneal integers, choices and orders, and some repair violated constraints.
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
            return Subswarms((Annealing(n_chains),))
        n_particles = total or _swarm_size(task)
        n_annealing, repair = _helpers(task, n_particles, is_size_fixed=total is not None)
        budget = task.budget(total or n_particles)
        if total is not None:
            n_particles -= n_annealing + (repair.n_particles if repair else 0)
        helpers: list[Method] = [Annealing(n_annealing)] if n_annealing else []
        if task.n_partners > 1 and _has_only_a_box(task):
            strategy = EvolutionStrategy(n_particles, gap_tolerance=c.GAP_AMONG_PARTNERS)
            return Subswarms((Cooperative(strategy), *helpers))
        has_room = task.n_dims >= c.LEAST_DIMS_FOR_CLPSO and n_particles >= c.VECTOR
        if has_room and _is_ample(task, budget):
            n_clpso = c.VECTOR if total is None else min(c.VECTOR, n_particles // 2)
            n_particles -= 0 if total is None else n_clpso
            helpers.append(_clpso(n_clpso))
        make_first = _plan if _has_stages(task, budget) else _lone_strategy
        return Subswarms((make_first(task, n_particles, budget), *helpers), repair)


def _plan(task: Task, n_particles: int, budget: int) -> Recipe:
    strategy = EvolutionStrategy(n_particles)
    n_dims = task.n_dims
    if n_dims > c.MOST_DIMS_FOR_DIFFERENTIAL:
        # The penalty sums over the coordinates, so its weight falls with their number.
        strategy = replace(strategy, bound_penalty=5000 / n_dims)
        from_record = CoordinateSearch(n_particles, starts_anywhere=False)
        return Recipe(
            (
                UntilStagnation(strategy, share=1.0, least_share=1.0),
                WhileSeparable(
                    from_record, c.COORDINATE_SEARCH_IN_MANY_DIMS, c.EXTENSION_IN_MANY_DIMS
                ),
                Stage(strategy),
            )
        )
    if _is_ample(task, budget):
        # Many short restarts, mostly with small steps, which give up early in a poor basin.
        strategy = replace(
            strategy.for_short_runs(),
            large_share=0.2,
            small_range=3.0,
            gap_tolerance=0.3,
            patience=12.0,
        )
    descent = c.MOST_DESCENT_WITH_EQUALITIES if task.equalities else c.MOST_DESCENT
    least_descent = min(c.DESCENT_NEEDS * n_dims**2 / budget, c.LEAST_DESCENT)
    coordinate_share = min(c.COORDINATE_SEARCH_NEEDS * n_dims / budget, c.COORDINATE_SEARCH)
    differential_share = max(c.DIFFERENTIAL_NEEDS * n_dims**2 / budget, c.LEAST_DIFFERENTIAL)
    if differential_share >= 1 or task.inequalities or task.equalities:
        differential_share = 1
    differential_task = task._replace(max_evals=int(budget * differential_share), max_iter=None)
    stages = [
        UntilStagnation(strategy, descent, least_share=least_descent),
        WhileSeparable(CoordinateSearch(n_particles), coordinate_share),
        UntilCollapse(Differential(n_particles).sized(differential_task), differential_share),
        Stage(strategy),
    ]
    if task.equalities:  # a step along one axis would break them
        del stages[1]
    return Recipe(tuple(stages))


def _lone_strategy(task: Task, n_particles: int, budget: int) -> EvolutionStrategy:
    strategy = EvolutionStrategy(n_particles, large_step=0.2, small_range=2.5)
    if _has_growing_populations(task, budget):
        return replace(strategy, population_growth=2.0, large_share=0.8, patience=40.0)
    return replace(strategy.for_short_runs(), population_growth=1.0, gap_tolerance=0.1)


def _clpso(n_particles: int) -> CLPSO:
    """CLPSO with its authors' settings, but a lower learning probability for so few particles."""
    return CLPSO(
        n_particles,
        inertia=(0.9, 0.2),
        refresh_gap=5,
        reset_on_gain=False,
        min_learning=0,
        max_learning=0.25,
        steepness=5,
        max_velocity=0.5,
    )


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


def _is_ample(task: Task, budget: int) -> bool:
    return _has_only_a_box(task) and budget >= c.AMPLE * task.n_dims**2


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
