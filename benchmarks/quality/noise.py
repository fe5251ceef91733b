"""How near the default comes to the minimum of a noisy cost's mean, where that is known.

With "shared" keys the cost is `stochastic`. With "own" keys it goes through ask and tell, and every
candidate draws its own noise, as plain Python does.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats
from jax import Array

import jaxpso
from benchmarks.report import hardware, print_table

N_STATES = 6
N_CONTROLS = 3
N_STEPS = 40
GUST = 0.3


class Problem(NamedTuple):
    cost: Callable[[Array, Array], Array]
    box: dict[str, Any]
    n_evals: int
    error: Callable[[np.ndarray], float]  # relative


def linear_control(spread: float) -> Problem:
    """An unstable plant, from a random start and under gusts. The error is in the mean cost."""
    rng = np.random.default_rng(0)
    plant = rng.normal(size=(N_STATES, N_STATES))
    plant *= 1.05 / np.abs(np.linalg.eigvals(plant)).max()
    levers = 0.5 * rng.normal(size=(N_STATES, N_CONTROLS))

    def episode(gains: Array, key: Array) -> Array:
        def step(state: Array, gust: Array) -> tuple[Any, Array]:
            control = -gains @ state
            return plant @ state + levers @ control + GUST * gust, state @ state + control @ control

        draws = jax.random.normal(key, (N_STEPS + 1, N_STATES))
        return jax.lax.scan(step, draws[0], draws[1:])[1].mean()

    def mean_cost(gains: np.ndarray) -> float:
        closed = plant - levers @ gains
        covariance = np.eye(N_STATES)
        total = 0.0
        for _ in range(N_STEPS):
            total += np.trace(covariance @ (np.eye(N_STATES) + gains.T @ gains))
            covariance = closed @ covariance @ closed.T + GUST**2 * np.eye(N_STATES)
        return total / N_STEPS

    value = scipy.linalg.solve_discrete_are(plant, levers, np.eye(N_STATES), np.eye(N_CONTROLS))
    riccati = np.linalg.solve(
        np.eye(N_CONTROLS) + levers.T @ value @ levers, levers.T @ value @ plant
    )
    box = {"x0": np.zeros_like(riccati, np.float32), "spread": spread}
    return Problem(episode, box, 20_000, lambda gains: mean_cost(gains) / mean_cost(riccati) - 1)


def with_minimum(cost: Callable[..., Array], low: float, high: float, truth: float) -> Problem:
    """In two dimensions. The error is that of the worse coordinate."""
    box = {"lower": np.full(2, low, np.float32), "upper": high}
    return Problem(cost, box, 100_000, lambda x: float(np.abs(x / truth - 1).max()))


def exponential_shift(x: Array, key: Array) -> Array:
    return jnp.sum((x - jax.random.exponential(key, x.shape)) ** 2)


def stock(x: Array, key: Array) -> Array:
    """Each item costs 1 and sells for 4, so the best stock meets three demands in four."""
    demand = jnp.exp(3 + 0.8 * jax.random.normal(key, x.shape))
    return jnp.sum(x - 4 * jnp.minimum(x, demand))


def rare_loss(x: Array, key: Array) -> Array:
    """Without the loss, which one draw in a hundred has, the minimum would be at 2."""
    return jnp.sum((x - 2) ** 2 + 200 * x * jax.random.bernoulli(key, 0.01, x.shape))


PROBLEMS = {
    "linear control": linear_control(1),
    "linear control, spread 0.0001": linear_control(1e-4),
    "linear control, spread 1000": linear_control(1000),
    "exponential shift": with_minimum(exponential_shift, -3, 5, 1),
    "the same, near a wall": with_minimum(exponential_shift, 0, 50, 1),
    "log-normal demand": with_minimum(stock, 0, 200, np.exp(3 + 0.8 * scipy.stats.norm.ppf(0.75))),
    "rare loss": with_minimum(rare_loss, -3, 5, 1),
}


def with_shared_keys(problem: Problem, n_keys: int) -> Array:
    cost = jaxpso.stochastic(problem.cost)
    return jaxpso.minimize(cost, **problem.box, max_evals=problem.n_evals, n_swarms=n_keys).swarms.x


def with_own_keys(problem: Problem, n_keys: int) -> Array:
    def step(state: jaxpso.State, key: Array) -> tuple[jaxpso.State, None]:
        x = jaxpso.ask(state)
        return jaxpso.tell(state, jax.vmap(problem.cost)(x, jax.random.split(key, len(x)))), None

    def run(key: Array) -> Array:
        state = jaxpso.init(key, **problem.box, max_evals=problem.n_evals, noisy=True)
        keys = jax.random.split(key, problem.n_evals // len(jaxpso.ask(state)))
        return jax.lax.scan(step, state, keys)[0].best_x

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), n_keys))


def rows(n_keys: int) -> Iterator[list[str]]:
    for name, problem in PROBLEMS.items():
        row = [name, f"{problem.n_evals:,}"]
        for search in (with_shared_keys, with_own_keys):
            errors = [problem.error(np.asarray(x, float)) for x in search(problem, n_keys)]
            row += [f"{np.median(errors):.2%}", f"{max(errors):.2%}"]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=20)
    print(hardware())
    header = ["problem", "evaluations", "shared: median", "worst", "own: median", "worst"]
    print_table(header, rows(parser.parse_args().keys))


if __name__ == "__main__":
    main()
