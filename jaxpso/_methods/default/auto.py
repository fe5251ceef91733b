"""The default method: which moves it is made of, for the task at hand."""

import math

from jaxpso._base import checks
from jaxpso._base.trees import static
from jaxpso._methods.default.annealing import Annealing
from jaxpso._methods.default.coordinate_search import Coordinates
from jaxpso._methods.default.evolution_strategy import Gaussian
from jaxpso._methods.default.plan import Relay
from jaxpso._methods.default.repair import Repair
from jaxpso._methods.default.subswarms import Team
from jaxpso._methods.method import Method, Task, check_options, options, replace
from jaxpso._methods.published.clpso import CLPSO
from jaxpso._methods.published.differential import Differential

LEAST_PARTICLES = 4
_MOST_DIMS_FOR_A_POOL = 250
_VECTOR = 16  # numbers in the widest registers of a CPU
# Budgets, in evaluations for each dimension.
_BUDGET_FOR_ONE_DESCENT = 200  # with less, more iterations are worth more than more particles
_BUDGET_FOR_GROWING_CLOUDS = 700
_BUDGET_FOR_A_POOL = 2000
_EVALUATIONS_FOR_A_POOL = 30_000  # in all: enough in any dimension
_POOL_NEEDS = 800  # evaluations for each dimension squared


@options
class Auto(Method):
    """The best general choice, and what `method=None` means.

    It picks its moves from the problem and the budget:

    - Given 2,000 evaluations a dimension or 30,000 in all, the particles take turns as a Gaussian
      cloud that learns its shape, a search along the axes, a `Differential` pool, and clouds that
      refine the record and restart. Above 250 dimensions there is no pool.
    - With less, or under noise, they are clouds throughout. With far more, some are `CLPSO` scouts.
    - Some particles anneal integers, choices and orders, and some repair violated constraints.

    Attributes:
        n_particles: At least 4. None sizes the swarm from the problem and `max_evals`, and
            is 48 without `max_evals`.

    Examples:
        >>> result = jaxpso.minimize(jaxpso.functions.rosenbrock, [(-5, 5)] * 5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    n_particles: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.n_particles is not None:
            check_options(self, checks.count, "n_particles", minimum=LEAST_PARTICLES)

    def sized(self, task: Task) -> Team:
        # Without max_evals, particles cost no iterations, and whole vectors the least time.
        total = self.n_particles or task.n_particles or (None if task.max_evals else 3 * _VECTOR)
        if task.n_switches == task.n_dims and not task.noisy:
            return Team((Annealing(total or min(8, max(task.budget(8), LEAST_PARTICLES))),))
        n_particles = total or _swarm_size(task)
        n_annealing, repair = _helpers(task, n_particles, fits_in=total is not None)
        budget = task.budget(total or n_particles)
        if total is not None:
            n_particles -= n_annealing + (repair.n_particles if repair else 0)
        helpers: list[Method] = [Annealing(n_annealing)] if n_annealing else []
        if _affords_scouts(task, n_particles, budget):
            n_scouts = _VECTOR if total is None else min(_VECTOR, n_particles // 2)
            n_particles -= 0 if total is None else n_scouts
            helpers.append(scouts(n_scouts))
        return Team((_leading_method(task, n_particles, budget), *helpers), repair)


def scouts(n_particles: int) -> CLPSO:
    """CLPSO as its authors' program runs it, but slower to copy, since few particles soon agree."""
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


def _leading_method(task: Task, n_particles: int, budget: int) -> Method:
    if task.noisy:
        return Gaussian(n_particles, closing_from=0.4, closing_step=0.05, settles=True)
    if not _affords_a_pool(task, budget):
        short = Gaussian(n_particles, wide_step=0.2, narrowing=2.5)
        if _affords_growing_clouds(task, budget):
            return replace(short, pool_growth=2.0, wide_share=0.8, patience=40.0)
        return replace(_in_a_hurry(short), pool_growth=1.0, hopeless=0.1)
    cloud, n_dims = Gaussian(n_particles), task.n_dims
    if n_dims > _MOST_DIMS_FOR_A_POOL:
        cloud = replace(cloud, wall_push=5000 / n_dims)  # overshoots add up over the coordinates
        return Relay(cloud, Coordinates(n_particles, anywhere=False), None, 1, 1, 0.2, 0)
    constrained = task.inequalities or task.equalities
    pool_share = 1 if constrained else min(max(0.1, _POOL_NEEDS * n_dims**2 / budget), 1)
    if _has_budget_to_spare(task, budget):
        cloud = replace(
            _in_a_hurry(cloud), wide_share=0.2, narrowing=3.0, hopeless=0.3, patience=12.0
        )
    for_pool = task._replace(max_evals=int(budget * pool_share), max_iter=None)
    # Equalities are loose only early on, and the pool needs that time.
    return Relay(
        cloud,
        Coordinates(n_particles),
        Differential(n_particles).sized(for_pool),
        least_descent=min(50 * n_dims**2 / budget, 0.04),
        most_descent=0.03 if task.equalities else 0.6,
        axes_share=0 if task.equalities else min(300 * n_dims / budget, 0.03),
        pool_share=pool_share,
    )


def _in_a_hurry(cloud: Gaussian) -> Gaussian:
    """A push off the walls pays only in a long descent, and delays an optimum that lies on one."""
    return replace(cloud, wall_push=0.0, hasty=True)


def _affords_growing_clouds(task: Task, budget: int) -> bool:
    """If not, many quick starts do better."""
    return task.n_dims >= 8 and budget >= _BUDGET_FOR_GROWING_CLOUDS * task.n_dims


def _affords_a_pool(task: Task, budget: int) -> bool:
    enough = min(_BUDGET_FOR_A_POOL * task.n_dims, _EVALUATIONS_FOR_A_POOL)
    return budget >= enough and not task.n_unordered


def _has_budget_to_spare(task: Task, budget: int) -> bool:
    """If so, what the pool does not need goes to many quick starts, and to scouts."""
    is_plain = not (task.inequalities or task.equalities or task.noisy or task.n_unordered)
    return is_plain and budget >= 3 * _POOL_NEEDS * task.n_dims**2


def _affords_scouts(task: Task, n_particles: int, budget: int) -> bool:
    """They combine coordinates from different basins. In a few dimensions, restarts do as well."""
    return task.n_dims >= 5 and n_particles >= _VECTOR and _has_budget_to_spare(task, budget)


def _swarm_size(task: Task) -> int:
    smallest, budget = smallest_useful_swarm(task.n_dims), task.max_evals
    assert budget is not None
    if task.noisy:
        return max(min(budget // 300, 4 * _VECTOR), min(budget, 8), LEAST_PARTICLES)
    if budget < _BUDGET_FOR_ONE_DESCENT * task.n_dims:
        return max(min(2 * max(round(0.35 * smallest), 3), budget), LEAST_PARTICLES)
    if task.n_dims > _MOST_DIMS_FOR_A_POOL:
        return 2 * _VECTOR
    return (
        _VECTOR
        if _affords_a_pool(task, budget) or _affords_growing_clouds(task, budget)
        else min(2 * max(round(0.65 * smallest), 5), _VECTOR)
    )


def _helpers(task: Task, n_particles: int, fits_in: bool) -> tuple[int, Repair | None]:
    """How many particles anneal, and those that repair: out of `n_particles`, or beside them."""
    spare = n_particles - LEAST_PARTICLES if fits_in else task.budget(n_particles) // 10
    n_annealing = 0
    if task.n_integers and not task.noisy:
        n_annealing = min(n_particles // (2 if task.n_switches else 4), spare)
    room = min(
        n_particles // (3 if fits_in else 2) if task.equalities else n_particles // 4,
        spare - n_annealing,
    )
    if not (task.inequalities or task.equalities) or task.n_integers == task.n_dims or room < 2:
        return n_annealing, None
    if task.jacobians:
        return n_annealing, Repair(room // 2, 0)
    n_probes = min(task.n_dims, room - 1 if fits_in else 2 * room)
    return n_annealing, Repair(max(room // (n_probes + 1), 1), n_probes)
