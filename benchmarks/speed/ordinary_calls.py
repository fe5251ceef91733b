"""The calls that `regressions.py` times. It runs this file with the jaxpso of either commit.

The process reads a name from each line of its input, makes that call once, and prints the seconds.
It uses only the public interface, and nothing else of the benchmarks.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso

BOX = [(-5, 5)] * 10
TIMES = np.linspace(0, 2, 100)
CURVE = np.random.default_rng(0).normal(2 * np.exp(-3 * TIMES) + 0.5, 0.03)
CURVES = np.random.default_rng(0).normal(CURVE, 0.03, (1000, 100)).astype(np.float32)
PSO = jaxpso.PSO()


def rastrigin(x: jax.Array, shift: Any = 0.5) -> jax.Array:
    return jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - shift)))


def decay(t: Any, size: Any, rate: Any, offset: Any) -> jax.Array:
    return size * jnp.exp(-rate * t) + offset


def misfit(x: jax.Array, t: Any, y: Any) -> jax.Array:
    return jnp.sum((decay(t, *x) - y) ** 2)


@jax.jit
def residuals_with_args(x: jax.Array, t: Any, y: Any) -> jax.Array:
    return decay(t, *x) - y


@jax.jit
def residuals_with_closure(x: jax.Array) -> jax.Array:
    return decay(TIMES, *x) - CURVE


@jax.jit
def inside_jit(key: int) -> jax.Array:
    return jaxpso.minimize(rastrigin, BOX, method=PSO, max_iter=200, key=key).fun


def noisy_rastrigin(x: jax.Array, key: jax.Array) -> jax.Array:
    return rastrigin(x) + jax.random.normal(key)


def the_default(key: int, n_swarms: int = 1) -> Any:
    return jaxpso.minimize(rastrigin, [(-5, 5)] * 12, max_evals=20_000, n_swarms=n_swarms, key=key)


def steps(key: int) -> Any:
    state = jaxpso.init(key, BOX, method=PSO)
    for goal in np.linspace(0, 1, 20):
        state = jaxpso.step(state, rastrigin, np.full(10, goal))
    return state


CALLS: dict[str, Callable[[int], Any]] = {
    "PSO, 10 iterations": lambda key: jaxpso.minimize(
        rastrigin, BOX, method=PSO, max_iter=10, key=key
    ),
    "PSO": lambda key: jaxpso.minimize(rastrigin, BOX, method=PSO, key=key),
    "PSO, with data in args": lambda key: jaxpso.minimize(
        misfit, [0] * 3, 5, args=(TIMES, CURVE + key / 1000), method=PSO, max_iter=200
    ),
    "PSO, with data in a closure": lambda key: jaxpso.minimize(
        lambda x: misfit(x, TIMES, CURVE + key / 1000), [0] * 3, 5, method=PSO, max_iter=200
    ),
    "PSO, 100 problems": lambda key: jaxpso.minimize(
        rastrigin, BOX, args=jaxpso.each(np.linspace(0, 1, 100)), method=PSO, max_iter=200, key=key
    ),
    "PSO, inside jit": inside_jit,
    "PSO, 20 steps": steps,
    "PSO, on a NumPy cost": lambda key: jaxpso.minimize(
        jaxpso.on_host(lambda x: (x * x).sum(1), vectorized=True), BOX, method=PSO, key=key
    ),
    "the default": the_default,
    **{
        f"the default, {count} swarms": functools.partial(the_default, n_swarms=count)
        for count in (2, 8, 25, 64)
    },
    "the default, inside jit": jax.jit(lambda key: the_default(key).fun),
    "the default, with all its stages": lambda key: jaxpso.minimize(rastrigin, BOX, key=key),
    "the default, under noise": lambda key: jaxpso.minimize(
        jaxpso.stochastic(noisy_rastrigin), BOX, key=key
    ),
    "the default, with an equality": lambda key: jaxpso.minimize(
        rastrigin, BOX, equalities=lambda x: x.sum() - 1, max_evals=20_000, key=key
    ),
    "1,000 fits in float32": lambda key: jaxpso.curve_fit(
        decay, np.float32(TIMES), jaxpso.each(CURVES), bounds=(0, 5), key=key
    ),
    "a jitted fit, with data in args": lambda key: jaxpso.least_squares(
        residuals_with_args, [0] * 3, 5, args=(TIMES, CURVE), key=key
    ),
    "a jitted fit, with data in a closure": lambda key: jaxpso.least_squares(
        residuals_with_closure, [0] * 3, 5, key=key
    ),
}


def main() -> None:
    jnp.zeros(1).block_until_ready()  # starts JAX's back end
    for key, line in enumerate(sys.stdin):
        began = time.perf_counter()
        jax.block_until_ready(CALLS[line.strip()](key))
        print(time.perf_counter() - began, flush=True)


if __name__ == "__main__":
    main()
