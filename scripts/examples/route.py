"""Finds a short round trip through towns scattered over a square."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso


def length(order: jax.Array, distances: jax.Array) -> jax.Array:
    return distances[order, jnp.roll(order, 1)].sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--towns", type=int, default=40)
    n_towns = parser.parse_args().towns
    towns = np.random.default_rng(0).uniform(size=(n_towns, 2))
    distances = np.linalg.norm(towns[:, None] - towns, axis=-1)
    result = jaxpso.minimize(
        length, jaxpso.Permutation(n_towns), args=distances, max_evals=100_000, n_swarms=2
    )
    print(f"length: {result.fun:.4f}")
    print("order:", *result.x.tolist())


if __name__ == "__main__":
    main()
