"""Fits 10,000 damped oscillations, each to its own noisy data, in one call."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso

TIMES = np.linspace(0, 2, 24)
LOWER, UPPER = [0.5, 0.1, 2], [2, 1, 10]
NOISE = 0.02


def curve(parameters: Array) -> Array:
    amplitude, decay, frequency = parameters
    return amplitude * jnp.exp(-decay * TIMES) * jnp.cos(frequency * TIMES)


def residuals(parameters: Array, data: Array) -> Array:
    return curve(parameters) - data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=10_000)
    n_curves, rng = parser.parse_args().curves, np.random.default_rng(0)
    truth = jnp.array(rng.uniform(LOWER, UPPER, (n_curves, 3)))
    data = jax.vmap(curve)(truth) + rng.normal(0, NOISE, (n_curves, len(TIMES)))

    fitted = jaxpso.least_squares(residuals, LOWER, UPPER, args=(jaxpso.each(data),)).x
    recovered = (jnp.abs(fitted - truth) < 0.15).all(axis=1).mean()
    print(f"share of {n_curves:,} curves with every parameter within 0.15: {recovered:.3f}")


if __name__ == "__main__":
    main()
