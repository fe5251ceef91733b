"""Calibrates a model by gradient descent through a batch of global fits.

An instrument records damped oscillations after an unknown delay. A fit that assumes the wrong delay
gives wrong frequencies. The delay is learned from samples whose frequencies are known.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxpso

TIMES = np.linspace(0, 2, 32)
LOWER, UPPER = [0.1, 4], [1, 20]  # the decay and the frequency; the cost has many minima in it
TRUE_DELAY = 0.05
NOISE = 0.02


def curve(parameters: Array, delay: Array | float) -> Array:
    decay, frequency = parameters
    return jnp.exp(-decay * TIMES) * jnp.cos(frequency * (TIMES + delay))


def residuals(parameters: Array, data: Array, delay: Array) -> Array:
    return curve(parameters, delay) - data


def error(delay: Array, data: Array, frequencies: Array) -> Array:
    """The mean squared relative error of the fitted frequencies."""
    fits = jaxpso.least_squares(residuals, LOWER, UPPER, args=(jaxpso.each(data), delay))
    return jnp.mean((fits.x[:, 1] / frequencies - 1) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=64)
    n_curves, rng = parser.parse_args().curves, np.random.default_rng(0)
    truth = jnp.array(rng.uniform([0.2, 6], [0.8, 16], (n_curves, 2)))
    data = jax.vmap(curve, (0, None))(truth, TRUE_DELAY)
    data += rng.normal(0, NOISE, data.shape)

    error_and_slope = jax.jit(jax.value_and_grad(error))
    optimizer, delay = optax.sgd(0.3), jnp.zeros(())
    state, errors = optimizer.init(delay), []
    for _ in range(20):
        value, slope = error_and_slope(delay, data, truth[:, 1])
        updates, state = optimizer.update(slope, state)
        delay = optax.apply_updates(delay, updates)
        errors.append(value**0.5)
    print(f"learned delay {delay:.4f}, true delay {TRUE_DELAY:.4f}")
    print(f"relative error of the frequencies: {errors[0]:.4f} before, {errors[-1]:.4f} after")


if __name__ == "__main__":
    main()
