"""Problems for runs of few evaluations: BBOB, some with constraints, and some of mixed kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ioh
import numpy as np

N_LEVELS, N_OPTIONS = 11, 4


class Problem(NamedTuple):
    """A whole coordinate runs from 0 to `upper`. The last `n_choices` of them have no order."""

    name: str
    values: Callable[[np.ndarray], np.ndarray]  # the error, and then any constraints
    lower: np.ndarray
    upper: np.ndarray
    is_whole: np.ndarray
    n_choices: int = 0
    n_constraints: int = 0


def bbob(function: int, instance: int, n_dims: int) -> Problem:
    problem, wall = ioh.get_problem(function, instance, n_dims), np.full(n_dims, 5.0)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array([problem(list(x)) - problem.optimum.y])

    return Problem(f"f{function}-{instance}-{n_dims}d", values, -wall, wall, wall < 0)


def mixed(function: int, instance: int, n_dims: int = 8) -> Problem:
    """After bbob-mixint: a quarter of the coordinates are integers, and a quarter are choices
    among a few values in no order. One value of each is that of the optimum."""
    plain, rng = bbob(function, instance, n_dims), np.random.default_rng([function, instance])
    best, count = np.array(ioh.get_problem(function, instance, n_dims).optimum.x), n_dims // 4
    grids = [np.linspace(-5, 5, size) for size in [N_LEVELS] * count + [N_OPTIONS] * count]
    for grid, value in zip(grids, best[-2 * count :], strict=True):
        grid[np.abs(grid - value).argmin()] = value
    grids[count:] = map(rng.permutation, grids[count:])
    is_whole = np.arange(n_dims) >= n_dims - len(grids)

    def values(x: np.ndarray) -> np.ndarray:
        chosen = [grid[round(i)] for grid, i in zip(grids, x[is_whole], strict=True)]
        return plain.values(np.r_[x[~is_whole], chosen])

    upper = np.r_[plain.upper[~is_whole], [len(grid) - 1 for grid in grids]]
    return Problem(
        f"mixed-{plain.name}", values, np.where(is_whole, 0, -5.0), upper, is_whole, count
    )


def constrained(number: int) -> Problem:
    """One of CEC 2006 that has only inequalities."""
    import pygmo

    suite: Any = pygmo.cec2006(number)
    problem = pygmo.problem(suite)
    best_known, (lower, upper) = problem.fitness(suite.best_known())[0], problem.get_bounds()

    def values(x: np.ndarray) -> np.ndarray:
        cost, *constraints = problem.fitness(x)
        return np.array([cost - best_known, *constraints])

    return Problem(f"g{number:02}", values, lower, upper, lower > upper, 0, problem.get_nic())
