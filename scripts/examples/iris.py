"""Trains a small Flax network on its error rate, which has no gradient. Needs scikit-learn."""

import argparse
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split

import jaxpso

network = nn.Sequential([nn.Dense(4), nn.tanh, nn.Dense(3)])


def error_rate(params: Any, features: Array, labels: Array) -> Array:
    return jnp.mean(jnp.argmax(jnp.asarray(network.apply(params, features)), -1) != labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    n_steps = parser.parse_args().steps
    features, labels = load_iris(return_X_y=True)
    train_x, test_x, train_y, test_y = train_test_split(
        features, labels, test_size=1 / 3, stratify=labels, random_state=0
    )
    train_x, test_x = ((x - train_x.mean(0)) / train_x.std(0) for x in (train_x, test_x))

    optimizer = jaxpso.as_optax(value_fn=error_rate, max_iter=n_steps)
    params = network.init(jax.random.key(0), train_x)
    state = optimizer.init(params)

    @jax.jit
    def step(params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update({}, state, params, features=train_x, labels=train_y)
        return optax.apply_updates(params, updates), state

    for _ in range(n_steps):
        params, state = step(params, state)
    print(f"accuracy in training: {1 - error_rate(params, train_x, train_y):.2f}")
    print(f"accuracy on held-out rows: {1 - error_rate(params, test_x, test_y):.2f}")


if __name__ == "__main__":
    main()
