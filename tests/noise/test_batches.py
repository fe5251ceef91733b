"""`as_optax` minimizes the mean over batches, and still follows a goal that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso


def trained(loss, batch_at, method=None):
    """The weights of nine runs, after 800 updates."""
    optimizer = jaxpso.as_optax(method, value_fn=loss)

    def run(key):
        def update(carry, step):
            weights, state = carry
            batch = batch_at(jax.random.fold_in(key, step), step)
            change, state = optimizer.update(None, state, weights, batch=batch)
            return (weights + change, state), None

        start = jnp.zeros(3), optimizer.init(jnp.zeros(3))
        return jax.lax.scan(update, start, jnp.arange(800))[0][0]

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 9))


@pytest.mark.parametrize("method", [None, jaxpso.PSO(16)], ids=["Auto", "PSO"])
def test_a_logistic_loss_does_not_run_off_on_batches_that_can_be_separated(method):
    def batch_at(key, _):
        inputs = jax.random.normal(key, (8, 3))
        return inputs, jnp.sign(
            inputs.sum(1) + jax.random.logistic(jax.random.fold_in(key, 1), (8,))
        )

    def loss(weights, batch):
        return jnp.logaddexp(0, -batch[1] * (batch[0] @ weights)).mean()

    np.testing.assert_allclose(np.median(trained(loss, batch_at, method), axis=0), 1, atol=0.25)


def test_neither_a_jump_nor_one_wild_batch_keeps_it_from_the_mean():
    def batch_at(key, step):
        goal = jnp.select([step < 200, step == 400], [2, 1e6], -4)
        return goal + jax.random.exponential(key, (3,))

    weights = trained(lambda weights, batch: jnp.sum((weights - batch) ** 2), batch_at)
    np.testing.assert_allclose(np.median(weights, axis=0), -3, atol=0.15)
