"""The default method: a Gaussian swarm with comprehensive-learning scouts, sized to the task."""

import math

from jaxpso._base import checks
from jaxpso._base.trees import static
from jaxpso._methods.clpso import CLPSO
from jaxpso._methods.gaussian import Gaussian
from jaxpso._methods.method import Method, Mover, Task, options
from jaxpso._methods.team import Team

LEAST_PARTICLES = 4
_SHARE_OF_SCOUTS, _LEAST_SCOUTS = 3 / 8, 4
_VECTOR = 16  # numbers in the widest registers of a CPU
# Budgets, in evaluations for each dimension.
_BUDGET_FOR_ONE_DESCENT = 200  # with less, more iterations are worth more than more particles
_BUDGET_FOR_SCOUTS = 2000  # with less, scouts cannot finish, and only slow the others down


@options
class Auto(Method):
    """The best general choice, and what `method=None` means.

    Most particles are samples from a Gaussian that learns the shape of the valley it is in, and
    starts again when it is done. With enough budget, about a third are `CLPSO` scouts, which solve
    rugged problems one coordinate at a time. Above 100 dimensions the Gaussian learns only a
    scale for each coordinate, so that work and memory stay linear in the dimension.

    Attributes:
        n_particles: At least 4. None sizes the swarm from the dimension and `max_evals`, and
            is 48 without `max_evals`.

    Examples:
        >>> result = jaxpso.minimize(jaxpso.functions.rosenbrock, [(-5, 5)] * 5)
        >>> result.x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    n_particles: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.n_particles is not None:
            self._check(checks.count, "n_particles", minimum=LEAST_PARTICLES)

    def _sized(self, task: Task) -> Mover:
        n_particles = self.n_particles or _swarm_size(task)
        sweeps = math.inf if task.max_iter is None else task.max_iter + 1
        budget = min(task.max_evals or math.inf, sweeps * n_particles)
        n_scouts = int(_SHARE_OF_SCOUTS * n_particles)
        n_scouts = n_scouts // _VECTOR * _VECTOR or n_scouts
        if budget < _BUDGET_FOR_SCOUTS * task.n_dims:  # too short for pools too: many quick starts
            return Gaussian(n_particles, pool_growth=1.0, narrowing=2.5, hopeless=0.1)
        if n_scouts < _LEAST_SCOUTS:
            return Gaussian(n_particles)
        return Team.of(Gaussian(n_particles - n_scouts), scouts(n_scouts))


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


def _swarm_size(task: Task) -> int:
    smallest = smallest_useful_swarm(task.n_dims)
    if task.max_evals is None:  # particles cost no iterations, and whole vectors the least time
        return 3 * _VECTOR
    if task.max_evals < _BUDGET_FOR_ONE_DESCENT * task.n_dims:
        return max(min(max(round(0.6 * smallest), 6), task.max_evals), LEAST_PARTICLES)
    if task.max_evals < _BUDGET_FOR_SCOUTS * task.n_dims:
        return max(smallest, 10)
    return 8 * max(2, round(0.4 * smallest))
