"""`step` and `as_optax` follow an objective that changes."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import jaxpso
from jaxpso._evaluate.checksum import checksum
from tests.common import METHODS, PSO, bowl

STEPS = np.arange(500)[:, None]
GOALS = {
    "a jump": np.where(STEPS < 200, 1, -3),
    "a drift, after it has converged": 1 + 0.005 * np.maximum(STEPS - 200, 0),
    "a small jump every ten steps": 0.02 * (STEPS // 10),
}
PATHS = np.float32(np.broadcast_to(list(GOALS.values()), (len(GOALS), len(STEPS), 3)))


def followed(state, fun, goals):
    def move(state, goal):
        state = jaxpso.step(state, fun, goal)
        return state, (state.best_fun, fun(state.best_x, goal))

    return jax.lax.scan(move, state, goals)


@pytest.mark.parametrize("name", ["Auto", "PSO", "sequential"])
def test_step_follows_and_best_fun_is_for_the_present_arguments(name):
    state = jaxpso.init(0, [-5] * 3, 5, method=METHODS[name], max_iter=500)
    last, (claimed, true) = jax.jit(jax.vmap(lambda goals: followed(state, bowl, goals)))(PATHS)
    np.testing.assert_allclose(claimed, true, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(last.best_x, PATHS[:, -1], atol=0.1)
    np.testing.assert_array_equal(last.iteration, 500)


@pytest.mark.parametrize("method", [*METHODS.values(), jaxpso.Memetic()], ids=[*METHODS, "Memetic"])
def test_optax_follows(method):
    optimizer = jaxpso.as_optax(method, max_iter=500)

    def move(carry, goal):
        change, state = optimizer.update(None, carry[1], carry[0], value_fn=bowl, centre=goal)
        return (carry[0] + change, state), None

    start = jnp.zeros(3), optimizer.init(jnp.zeros(3))
    x = jax.jit(jax.vmap(lambda goals: jax.lax.scan(move, start, goals)[0][0]))(PATHS)
    np.testing.assert_allclose(x, PATHS[:, -1], atol=0.15)


def test_another_well_that_becomes_the_lowest_is_found():
    def wells(x, tilt):
        return jnp.minimum(bowl(x, 3.0) + tilt, bowl(x, -3.0) - tilt)

    def run(key):
        state = jaxpso.init(key, [-5] * 2, 5, method=jaxpso.Auto(16), max_iter=600)
        return followed(state, wells, np.repeat(np.float32([-3, 3]), 300))[0].best_x

    x = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 9))
    np.testing.assert_allclose(np.median(x, axis=0), -3, atol=0.01)


def test_a_noisy_swarm_follows_a_jump():
    cost = jaxpso.stochastic(lambda x, key, goal: bowl(x, goal) + jax.random.normal(key))
    state = jaxpso.init(0, [-5] * 3, 5, max_evals=3000, noisy=True)
    state, _ = jax.lax.scan(lambda s, goal: (jaxpso.step(s, cost, goal), None), state, PATHS[0])
    np.testing.assert_allclose(state.best_x, -3, atol=0.1)


@pytest.mark.parametrize("kind", ["plain Python", "an object", "a callback"])
def test_only_a_change_costs_evaluations(kind):
    calls = []

    def plain(x, goal):
        calls.append(x)
        return np.float32(np.sum((x - getattr(goal, "place", goal)) ** 2))

    def calling_back(x, goal):
        return jax.pure_callback(plain, jnp.float32(0), x, goal, vmap_method="sequential")

    fun = calling_back if kind == "a callback" else jaxpso.on_host(plain)
    state = jaxpso.init(0, [-5] * 3, 5, method=PSO)
    counts = []
    for place in (1.0, 1.0, 1.0, -3.0, -3.0):
        calls.clear()
        goal = types.SimpleNamespace(place=place) if kind == "an object" else place
        state = jaxpso.step(state, fun, goal)
        np.testing.assert_allclose(state.best_fun, bowl(state.best_x, place), rtol=1e-5)
        counts.append(len(calls))
    # The swarm has 16 particles, and its best point is looked at again.
    assert counts[1] == counts[2] == counts[4] == 17 < counts[3]


def test_the_surrogate_forgets_the_costs_of_other_arguments():
    state = jaxpso.init(0, -5, 5, method=jaxpso.Surrogate(2), max_evals=30)
    for goal in [1.0] * 6 + [-3.0] * 8:
        state = pickle.loads(pickle.dumps(jaxpso.step(state, bowl, goal)))
        assert state.best_fun == pytest.approx((state.best_x - goal) ** 2, abs=1e-9)
    assert state.best_x == pytest.approx(-3, abs=0.1)


def test_optax_compares_points_under_one_key():
    loss = jaxpso.stochastic(lambda x, key: bowl(x, 1.0) + 100 * jax.random.normal(key))
    optimizer = jaxpso.as_optax(PSO, value_fn=loss)

    def move(carry, _):
        change, state = optimizer.update(None, carry[1], carry[0])
        return (carry[0] + change, state), None

    x = jax.lax.scan(move, (jnp.zeros(3), optimizer.init(jnp.zeros(3))), length=150)[0][0]
    np.testing.assert_allclose(x, 1, atol=0.05)


def test_another_function_or_closure_is_a_change_too():
    state = jaxpso.init(0, [-5] * 3, 5, method=PSO)
    for fun in (lambda x: bowl(x, 1.0), lambda x: 100 + bowl(x, 2.0), lambda x: 200 + bowl(x, 2.0)):
        state = jaxpso.step(state, fun)
        np.testing.assert_allclose(state.best_fun, fun(state.best_x), rtol=1e-6)


@given(st.lists(st.integers(0, 2**32 - 1), min_size=8, max_size=8), st.integers(0, 255))
def test_every_bit_counts_in_the_checksum(words, bit):
    before = np.array(words, np.uint32)
    after = before.copy()
    after[bit // 32] ^= np.uint32(1 << bit % 32)
    assert jax.jit(checksum)([before]) != jax.jit(checksum)([after])


@pytest.mark.parametrize("method", [PSO, jaxpso.Surrogate(4)], ids=["PSO", "Surrogate"])
@pytest.mark.parametrize("through", ["closure", "args"])
def test_step_follows_plain_python_whatever_has_changed(through, method):
    def cost(x, curve):
        return float((x - curve(0.5)) ** 2)

    state = jaxpso.init(0, -10, 10, method=method, max_evals=400)
    for goal in [1.0] * 15 + [-7.0] * 40:
        curve = interpolate.CubicSpline([0, 1, 2], [goal] * 3)
        if through == "args":
            state = jaxpso.step(state, jaxpso.on_host(cost), curve)
        else:
            state = jaxpso.step(state, jaxpso.on_host(functools.partial(cost, curve=curve)))
        assert state.best_fun == pytest.approx(cost(state.best_x, curve), rel=1e-3, abs=1e-9)
    assert state.best_x == pytest.approx(-7, abs=0.1)


def test_a_compiled_step_follows_what_plain_python_closes_over():
    goal = [1.0]
    cost = jaxpso.on_host(lambda x: (x - goal[0]) ** 2)
    step = jax.jit(lambda state: jaxpso.step(state, cost))
    state = jaxpso.init(0, -10, 10, method=PSO)
    for goal[0] in [1.0] * 60 + [-7.0] * 60:
        state = jax.block_until_ready(step(state))
    assert state.best_x == pytest.approx(-7, abs=0.05)
