"""`as_optax` with the real optax and Flax."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import jaxpso
from tests.common import PSO, every_method

PARAMS = {"w": np.zeros(2, np.float32), "b": np.float32(0)}
INPUTS = np.linspace(-1, 1, 9, dtype=np.float32)[:, None]


def loss(params, batch=0.0):
    return jnp.sum((params["w"] - 0.5) ** 2) + (params["b"] + 1) ** 2 + batch


def train(optimizer, batches, params=PARAMS, **keywords):
    def step(carry, batch):
        updates, state = optimizer.update(None, carry[1], carry[0], batch=batch, **keywords)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), batches)[0])(params)


@every_method
def test_updates_move_the_parameters_to_the_best_point(method):
    optimizer = jaxpso.as_optax(method, max_iter=300)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    params, state = train(optimizer, np.zeros(300), value_fn=loss, value=1, grad=2, unknown=3)
    np.testing.assert_allclose([*params["w"], params["b"]], [0.5, 0.5, -1], atol=1e-2)
    np.testing.assert_allclose(state.best_fun, loss(params), atol=1e-7)


def test_a_lucky_batch_does_not_hold_the_lead():
    batches = np.random.default_rng(0).uniform(0, 1, 100)
    batches[0] = -100
    assert loss(train(jaxpso.as_optax(PSO, value_fn=loss), batches)[0]) < 1e-4
    assert loss(train(jaxpso.as_optax(PSO, value_fn=loss, reevaluate=False), batches)[0]) > 1e-2


def test_in_a_chain_with_injected_hyperparameters_and_bounds():
    def swarm(inertia):
        return jaxpso.as_optax(jaxpso.PSO(16, inertia), lower=-0.25, upper={"w": 1, "b": 2})

    injected = optax.inject_hyperparams(swarm)(optax.linear_schedule(0.9, 0.4, 100))
    params, state = train(optax.chain(injected, optax.clip(0.1)), np.zeros(150), value_fn=loss)
    np.testing.assert_allclose([*params["w"], params["b"]], [0.5, 0.5, -0.25], atol=1e-2)
    np.testing.assert_allclose(state[0].hyperparams["inertia"], 0.4)


def test_as_optax_itself_can_be_injected():
    optimizer = optax.inject_hyperparams(jaxpso.as_optax, static_args=("value_fn",))
    assert loss(train(optimizer(PSO, spread=2.0, value_fn=loss), np.zeros(100))[0]) < 1e-4


def test_flax_train_state():
    model = nn.Dense(1)

    def error(params):
        return jnp.mean((model.apply(params, INPUTS) - (2 * INPUTS + 1)) ** 2)

    params, tx = model.init(jax.random.key(0), INPUTS), jaxpso.as_optax(PSO, value_fn=error)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=tx)
    step = jax.jit(lambda state: state.apply_gradients(grads=state.params))
    for _ in range(100):
        state = step(state)
    assert error(state.params) < 1e-5


def test_flax_nnx_optimizer(nnx):
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxpso.as_optax(PSO), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, targets):
        graph, params = nnx.split(model)

        def error(params, targets):
            return jnp.mean((nnx.merge(graph, params)(INPUTS) - targets) ** 2)

        optimizer.update(model, params, value_fn=error, targets=targets)

    for _ in range(100):
        step(model, optimizer, 2 * INPUTS + 1)
    np.testing.assert_allclose(model(INPUTS), 2 * INPUTS + 1, atol=1e-2)


def test_a_missing_loss_is_named():
    optimizer = jaxpso.as_optax(PSO)
    with pytest.raises(ValueError, match="value_fn"):
        optimizer.update(None, optimizer.init(PARAMS), PARAMS)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_parameters_stay_in_the_box_after_apply_updates(dtype, compilations):
    optimizer = jaxpso.as_optax(jaxpso.PSO(16, boundary="clip"), lower=[1e-9, -9], upper=[3, -1e-7])
    params = jnp.array([2.7, -7.3], dtype)
    state = optimizer.init(params)
    for i in range(8):
        slopes = np.float32([1 + i, -1])
        updates, state = optimizer.update(None, state, params, value_fn=lambda p, s=slopes: p @ s)
        params = optax.apply_updates(params, updates)
        assert np.asarray(params, float)[0] >= 1e-9 and np.asarray(params, float)[1] <= -1e-7
        assert i < 2 or not compilations
        compilations.clear()
    assert np.abs(np.asarray(params, float)).max() < 1e-3


def test_inside_multi_steps():
    optimizer = optax.MultiSteps(jaxpso.as_optax(PSO, value_fn=loss), every_k_schedule=2)

    def step(carry, _):
        updates, state = optimizer.update(carry[0], carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    assert loss(jax.lax.scan(step, (PARAMS, optimizer.init(PARAMS)), length=200)[0][0]) < 1e-4


def test_a_loss_may_name_a_keyword_value():
    optimizer = jaxpso.as_optax(value_fn=lambda w, value: ((w - value) ** 2).sum())
    _, state = optimizer.update(None, optimizer.init(jnp.zeros(2)), jnp.zeros(2), value=0.0, grad=1)
    assert state.best_fun == 0


def test_under_partition_the_error_says_what_to_write_and_that_works():
    def loss(p):
        return (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2

    parts = {"swarm": jaxpso.as_optax(), "descent": optax.sgd(0.2)}
    optimizer = optax.partition(parts, {"a": "swarm", "b": "descent"})
    params = {"a": jnp.zeros(()), "b": jnp.zeros(())}
    state = optimizer.init(params)
    with pytest.raises(TypeError, match="Close over the others"):
        optimizer.update(params, state, params, value_fn=loss)

    @jax.jit
    def step(params, state):
        def of_own(own):
            return loss({**params, "a": own["a"]})

        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=of_own)
        return optax.apply_updates(params, updates), state

    for _ in range(60):
        params, state = step(params, state)
    assert loss(params) < 1e-3
