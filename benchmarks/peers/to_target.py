"""Searches that stop at a target, for timing, and the shifted costs that they are timed on.

Each takes a `Cost` and returns `attempt(shift, seed)`, which gives the lowest cost that it found.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks.peers import same_budget
from benchmarks.peers.same_work import BOUND, formula

TARGET, BUDGET = 1e-4, 100_000

Attempt = Callable[[Any, Any], Any]


class Cost(NamedTuple):
    n_dims: int
    written_in: Callable[[Any], Callable[[Any], Any]]  # NumPy or `jax.numpy`; along the last axis

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.n_dims, -BOUND), np.full(self.n_dims, BOUND)

    def shifts(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(-3, 3, (count, self.n_dims)).astype(np.float32)


def _tilted(curvatures: np.ndarray) -> Cost:
    """A quadratic bowl whose axes are not the coordinates."""
    n_dims = len(curvatures)
    rotation = np.linalg.qr(np.random.default_rng(n_dims).normal(size=(n_dims, n_dims)))[0]
    root = (rotation * np.sqrt(curvatures)).astype(np.float32)
    return Cost(n_dims, lambda xp: lambda x: ((x @ root) ** 2).sum(-1))


TILTED = {
    "ellipsoid 10": _tilted(np.logspace(0, 6, 10)),
    "cigar 20": _tilted(np.array([1] + [1e6] * 19)),
    "discus 20": _tilted(np.array([1e4] + [1] * 19)),
    "ellipsoid 30": _tilted(np.logspace(0, 4, 30)),
}
COSTS = {
    f"{name} 10": Cost(10, functools.partial(formula, name))
    for name in ("sphere", "rosenbrock", "rastrigin")
} | TILTED


def ours(cost: Cost) -> Attempt:
    """A `shift` with a row for each run may be marked with `jaxpso.each`."""

    def fun(x: Array, shift: Array) -> Array:
        return cost.written_in(jnp)(x - shift)

    search = functools.partial(jaxpso.minimize, target=TARGET, max_evals=BUDGET)
    return lambda shift, seed: search(fun, *cost.box, args=(shift,), key=seed).fun


def _looped(cost: Cost, algorithm: Any, params: Any, begin: Any, clips: bool) -> Attempt:
    """An algorithm of evosax in a jitted loop."""

    def attempt(shift: Array, seed: Array) -> Array:
        def fun(x: Array) -> Array:
            return cost.written_in(jnp)(x - shift)

        def step(state: Any) -> Any:
            key = jax.random.fold_in(keys[1], state.generation_counter)
            x, state = algorithm.ask(key, state, params)
            x = jnp.clip(x, -BOUND, BOUND) if clips else x
            return algorithm.tell(key, x, fun(x), state, params)[0]

        def goes_on(state: Any) -> Array:
            spent = (state.generation_counter + 1) * algorithm.population_size
            return (state.best_fitness > TARGET) & (spent < BUDGET)

        keys = jax.random.split(jax.random.key(seed))
        return jax.lax.while_loop(goes_on, step, begin(keys[0], fun)).best_fitness

    return jax.jit(attempt)


def evosax_pso(cost: Cost) -> Attempt:
    pso, params = same_budget.evosax_optimizer(same_budget.N_PARTICLES, cost.n_dims)

    def begin(key: Array, fun: Any) -> Any:
        x = jax.random.uniform(key, (pso.population_size, cost.n_dims), float, -BOUND, BOUND)
        return pso.init(key, x, fun(x), params)

    return _looped(cost, pso, params, begin, clips=True)


def evosax_cma_es(cost: Cost) -> Attempt:
    """With 16 points, from the middle of the box. It is not held to the box."""
    from evosax.algorithms import CMA_ES

    middle = np.zeros(cost.n_dims, np.float32)
    strategy = CMA_ES(population_size=16, solution=middle)
    params = strategy.default_params.replace(std_init=0.4 * BOUND)
    return _looped(cost, strategy, params, lambda key, _: strategy.init(key, middle, params), False)


def fcmaes(cost: Cost) -> Attempt:
    """Its compiled CMA-ES, which calls NumPy for each point."""
    from fcmaes import cmaescpp
    from scipy.optimize import Bounds

    fun = cost.written_in(np)
    return lambda shift, seed: (
        cmaescpp.minimize(
            lambda x: fun(x - shift),
            Bounds(*cost.box),
            popsize=16,
            max_evaluations=BUDGET,
            stop_fitness=TARGET,
            rg=np.random.default_rng(seed),
        ).fun
    )


def _in_numpy(solver: same_budget.Solver, cost: Cost) -> Attempt:
    fun = cost.written_in(np)

    def attempt(shift: np.ndarray, seed: int) -> float:
        def costs(points: np.ndarray) -> np.ndarray:
            values = fun(points - shift)
            if values.min() <= TARGET:
                raise same_budget.Finished
            return values

        with contextlib.suppress(same_budget.Finished):
            solver(costs, *cost.box, BUDGET, seed)
            return np.inf
        return TARGET

    return attempt


LIBRARIES: dict[str, Callable[[Cost], Attempt]] = {
    "jaxpso": ours,
    "evosax CMA-ES": evosax_cma_es,
    "fcmaes": fcmaes,
    "evosax PSO": evosax_pso,
    **{
        name: functools.partial(_in_numpy, same_budget.PEERS[name])
        for name in ("pyswarms", "pygmo", "scipy")
    },
}
