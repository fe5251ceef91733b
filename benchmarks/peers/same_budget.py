"""The other libraries, behind one signature, for comparisons of answer quality.

Each solver minimizes `costs`, which maps a (points, dimensions) array to one cost a point.
It runs until its budget is spent or `costs` raises `Finished`.
"""

import contextlib
import logging
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

Costs = Callable[[np.ndarray], np.ndarray]
Solver = Callable[[Costs, np.ndarray, np.ndarray, int, int], None]

N_PARTICLES = 40
INERTIA = 0.729
ACCELERATION = 1.49445


class Finished(Exception):
    """Raised by an objective to end a run from the inside."""


def pyswarms_optimizer(
    n_particles: int, lower: np.ndarray, upper: np.ndarray, **options: Any
) -> Any:
    """Builds a global-best swarm, keeping the log file that pyswarms opens out of the way."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        from pyswarms.single import GlobalBestPSO

        coefficients = {"w": INERTIA, "c1": ACCELERATION, "c2": ACCELERATION}
        swarm = GlobalBestPSO(n_particles, len(lower), coefficients, (lower, upper), **options)
    logging.getLogger().setLevel(logging.WARNING)
    return swarm


def evosax_optimizer(n_particles: int, n_dims: int) -> tuple[Any, Any]:
    """evosax's PSO, and its parameters."""
    from evosax.algorithms import PSO

    pso = PSO(population_size=n_particles, solution=np.zeros(n_dims, np.float32))
    return pso, pso.default_params.replace(
        inertia_coeff=INERTIA, cognitive_coeff=ACCELERATION, social_coeff=ACCELERATION
    )


def pyswarms(costs: Costs, lower: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> None:
    """Global-best PSO with the library's default boundary rule."""
    np.random.seed(seed)
    swarm = pyswarms_optimizer(N_PARTICLES, lower, upper)
    swarm.optimize(costs, budget // N_PARTICLES, verbose=False)


def pygmo(costs: Costs, lower: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> None:
    """pygmo's `pso` with its defaults: constriction on a ring."""
    import pygmo as pg

    class Problem:
        def fitness(self, x: np.ndarray) -> np.ndarray:
            return costs(x[None])

        def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
            return lower, upper

    population = pg.population(Problem(), N_PARTICLES, seed=seed)
    pg.algorithm(pg.pso(gen=budget // N_PARTICLES - 1, seed=seed)).evolve(population)


def scipy(costs: Costs, lower: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> None:
    """Differential evolution without polish, restarted if its population collapses."""
    from scipy.optimize import Bounds, differential_evolution

    rng = np.random.default_rng(seed)
    while budget > 0:
        budget -= differential_evolution(
            lambda x: costs(x[None])[0],
            Bounds(lower, upper),
            maxiter=budget // (15 * len(lower)),
            tol=0,  # the default gives up far short of the last targets
            polish=False,
            rng=rng,
        ).nfev


def cma(costs: Costs, lower: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> None:
    """CMA-ES, restarted with a doubling population."""
    from cma import CMAEvolutionStrategy

    rng = np.random.default_rng(seed)
    width = upper - lower
    population = 4 + int(3 * np.log(len(lower)))
    while budget > 0:
        options = {
            "bounds": [0, 1],
            "popsize": population,
            "seed": int(rng.integers(1, 2**31)),
            "tolx": 1e-12,
            "verbose": -9,
        }
        strategy = CMAEvolutionStrategy(rng.uniform(0.1, 0.9, len(lower)), 0.2, options)
        while budget > 0 and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, costs(lower + width * np.array(points)).tolist())
            budget -= population
        population *= 2


PEERS: dict[str, Solver] = {"pyswarms": pyswarms, "pygmo": pygmo, "scipy": scipy, "cma": cma}
