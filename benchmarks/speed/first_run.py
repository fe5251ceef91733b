"""The first run of a script that tries eight costs, each with 25 swarms and 20,000 evaluations.

Each script runs in a new process, and is timed from when its imports are done and JAX has started.
"""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES
from jax import Array

import jaxpso
from benchmarks.report import hardware, print_table, timed

N_DIMS, N_SWARMS, N_EVALS, BOUND = 12, 25, 20_000, 5.0
POPULATION = 16
PEER = "evosax's CMA-ES"
INDEX = np.arange(1, N_DIMS + 1, dtype=np.float32)

Cost = Callable[[Array], Array]
COSTS: list[Cost] = [
    lambda x: jnp.sum((x - 1) ** 2),
    jaxpso.functions.rosenbrock,
    jaxpso.functions.rastrigin,
    jaxpso.functions.ackley,
    lambda x: 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / np.sqrt(INDEX))),
    lambda x: jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2,
    lambda x: jnp.sum(jnp.cumsum(x - 1) ** 2),
    lambda x: jnp.sum(jnp.abs(x * jnp.sin(x) + 0.1 * x)),
]


def ours(cost: Cost, method: Any = None) -> Any:
    box = [(-BOUND, BOUND)] * N_DIMS
    return jaxpso.minimize(cost, box, method=method, n_swarms=N_SWARMS, max_evals=N_EVALS).fun


def cma_es(cost: Cost) -> Any:
    middle = np.zeros(N_DIMS, np.float32)
    strategy = CMA_ES(population_size=POPULATION, solution=middle)
    params = strategy.default_params.replace(std_init=0.4 * BOUND)

    def step(state: Any, key: Array) -> tuple[Any, None]:
        x, state = strategy.ask(key, state, params)
        return strategy.tell(key, x, jax.vmap(cost)(x), state, params)[0], None

    def run(key: Array) -> Array:
        keys = jax.random.split(key, N_EVALS // POPULATION + 1)
        return jax.lax.scan(step, strategy.init(keys[0], middle, params), keys[1:])[0].best_fitness

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), N_SWARMS)).min()


SCRIPTS: dict[str, Callable[[Cost], Any]] = {
    "the default": ours,
    "PSO": lambda cost: ours(cost, jaxpso.PSO()),
    PEER: cma_es,
}


def script(name: str) -> list[float]:
    """The seconds for each cost."""
    jnp.zeros(1).block_until_ready()
    return [timed(SCRIPTS[name], cost)[0] for cost in COSTS]


def rows(n_rounds: int) -> Iterator[list[Any]]:
    def in_a_new_process(name: str) -> list[float]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            return fresh.submit(script, name).result()

    rounds = [{name: in_a_new_process(name) for name in SCRIPTS} for _ in range(n_rounds)]
    for name in SCRIPTS:
        own, peer = (np.array([row[key] for row in rounds]) for key in (name, PEER))
        columns = own.sum(1), own[:, 0], own[:, 1:].mean(1), own.sum(1) / peer.sum(1)
        yield [name, *(float(np.median(column)) for column in columns)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    n_rounds = parser.parse_args().rounds
    print(hardware())
    header = [f"{'script':15}", "in all, s", "first cost, s", "each other, s", "of evosax's time"]
    print_table(header, rows(n_rounds))


if __name__ == "__main__":
    main()
