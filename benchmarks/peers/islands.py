"""Other libraries' ways of letting many searches cooperate, on a problem of the CEC suites.

Each gives the lowest cost among the first `problem.budget` evaluations.
"""

import math
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np


class _Counted:
    """The cost of one point. Copies of it, as pygmo makes them, share the count."""

    def __init__(self, problem: Any) -> None:
        self.costs, self.bounds = problem.load()
        self.left, self.lowest, self.lock = problem.budget, math.inf, threading.Lock()

    def __deepcopy__(self, memo: Any) -> "_Counted":
        return self

    def __call__(self, x: Any) -> float:
        with self.lock:
            cost = self.costs([np.asarray(x).tolist()])[0]
            self.left -= 1
            self.lowest = min(self.lowest, cost) if self.left >= 0 else self.lowest
            return cost


def archipelago(problem: Any, seed: int, n_islands: int = 64, size: int = 16) -> float:
    """pygmo's self-adaptive differential evolution on a ring of islands, which trade every round.

    Its C++ copy of the CEC suites lacks 2017, so the islands call Python, and share one process.
    """
    import pygmo

    counted, n_generations = _Counted(problem), 20

    class Problem:
        def fitness(self, x: np.ndarray) -> list[float]:
            return [counted(x)]

        def get_bounds(self) -> tuple[Any, ...]:
            return tuple(counted.bounds.T)

    class Island:
        def run_evolve(self, algorithm: Any, population: Any) -> tuple[Any, Any]:
            return algorithm, algorithm.evolve(population)

    islands = pygmo.archipelago(t=pygmo.ring())
    for i in range(n_islands):
        evolution = pygmo.sade(gen=n_generations, memory=True, ftol=0, xtol=0, seed=1000 * seed + i)
        population = pygmo.population(Problem(), size, seed=1000 * seed + i)
        islands.push_back(udi=Island(), algo=evolution, pop=population)
    while counted.left > 0:
        islands.evolve()
        islands.wait_check()
    return counted.lowest


def coordinated_retry(problem: Any, seed: int) -> float:
    """fcmaes' `advretry` at its defaults, with one worker. It takes no seed."""
    # It forks, which is not safe where JAX runs.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_retried, problem).result()


def _retried(problem: Any) -> float:
    from fcmaes import advretry
    from loguru import logger
    from scipy.optimize import Bounds

    logger.disable("fcmaes")
    multiprocessing.set_start_method("fork", force=True)
    counted, lowest = _Counted(problem), multiprocessing.RawValue("d", math.inf)

    def cost(x: np.ndarray) -> float:
        if counted.left <= 0:  # it has no limit on evaluations, so its worker ends here
            lowest.value = counted.lowest
            os._exit(0)
        return counted(x)

    advretry.minimize(cost, Bounds(*counted.bounds.T), workers=1)
    return lowest.value
