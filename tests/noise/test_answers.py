"""The race gives the answer where a descent or a method alone would be misled.

Each test judges many swarms, so that none rests on a lucky key.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import stochastic
from jaxpso.functions import rosenbrock, schwefel


def own_key(key, x):
    """Gives every point its own noise, as plain Python has."""
    return jax.random.fold_in(key, jax.lax.bitcast_convert_type(jnp.sum(x), jnp.uint32))


def slightly_noisy(fun):
    return stochastic(lambda x, key: fun(x) + 1e-3 * jax.random.normal(own_key(key, x)))


def test_a_named_method_runs_to_the_end_unless_it_is_polished():
    options = {"method": jaxpso.CLPSO(), "max_evals": 40_000, "n_swarms": 9}

    def median_cost(fun, **more):
        result = jaxpso.minimize(fun, *rosenbrock.box(6), **options, **more)
        return np.median(jax.vmap(rosenbrock)(result.swarms.x))

    noisy = stochastic(lambda x, key: rosenbrock(x) + jax.random.normal(key))
    without_noise = median_cost(rosenbrock)
    assert without_noise / 10 < median_cost(noisy) < 10 * without_noise
    assert median_cost(noisy, polish=True) < without_noise / 10


def test_slight_noise_does_not_end_the_search_for_the_best_basin():
    result = jaxpso.minimize(
        slightly_noisy(schwefel), *schwefel.box(5), max_evals=50_000, n_swarms=15
    )
    assert np.median(jax.vmap(schwefel)(result.swarms.x)) < 1


def test_a_rare_loss_behind_a_choice_counts():
    def cost(x, key):
        loss = 500.0 * jax.random.bernoulli(key, 0.02)
        return x["r"] ** 2 + jnp.where(x["c"] == 0, 1.0, loss)

    space = {"c": jaxpso.Choice([0, 1]), "r": jaxpso.Real(-1, 1)}
    result = jaxpso.minimize(stochastic(cost), space, max_evals=20_000, n_swarms=32)
    assert np.mean(np.asarray(result.swarms.x["c"]) == 0) > 0.8 and result.x["c"] == 0


def test_the_answer_lies_at_the_edge_of_a_cliff():
    def cost(x, key):
        return jnp.where(x < 7, 100, x - 7) + jax.random.normal(own_key(key, x))

    x = jaxpso.minimize(stochastic(cost), 0, 20, max_evals=2000, n_swarms=33).swarms.x
    assert x.min() >= 7 and np.median(x) < 8.2


def test_failures_rule_out_a_region_but_not_a_flaky_machine():
    def cost(x, key, slope, everywhere):
        chance = everywhere + slope * jnp.clip(x - 1, 0, 1)
        return jnp.where(jax.random.uniform(key) < chance, jnp.nan, -x)

    def search(slope, everywhere):
        args = jnp.float32(slope), jnp.float32(everywhere)
        return jaxpso.minimize(stochastic(cost), 0, 3, args=args, max_evals=5000, n_swarms=33)

    assert np.median(search(0.5, 0).swarms.x) == pytest.approx(1, abs=0.08)
    flaky = search(0, 0.1)
    assert np.median(flaky.swarms.x) > 2.99
    assert flaky.n_failed / flaky.nfev == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize(("method", "least"), [(None, 4.65), (jaxpso.PSO(16), 4.2)])
def test_a_noisy_limit_holds_in_the_mean_beside_a_clean_cost(method, least):
    limit = stochastic(lambda x, key: x - 5 + jax.random.normal(key))
    options = {"constraints": limit, "max_evals": 5000, "n_swarms": 65, "method": method}
    swarms = jaxpso.maximize(lambda x: x, 0, 10, **options).swarms
    succeeds = np.asarray(swarms.violation) == 0
    assert succeeds.mean() > 0.75 and np.median(swarms.x) > least
    assert np.mean(swarms.x[succeeds] <= 5) > 0.9


def test_a_noisy_equality_is_met():
    total = stochastic(lambda x, key: x.sum() - 2 + 0.3 * jax.random.normal(key))
    options = {"equalities": total, "max_evals": 3000, "n_swarms": 33}
    swarms = jaxpso.minimize(lambda x: x @ x, [-5, -5], 5, **options).swarms
    assert np.mean(swarms.violation == 0) > 0.75
    np.testing.assert_allclose(np.median(swarms.x, axis=0), 1, atol=0.03)


def test_a_guess_in_a_narrow_well_is_kept():
    def cost(x, key):
        well = 20 * (jnp.abs(x - 4).max() < 1e-3)
        return x @ x / 10 - well + 5 * jax.random.normal(own_key(key, x))

    start = np.array([[-3, 1], [4, 4]])
    result = jaxpso.minimize(stochastic(cost), [-5, -5], 5, start=start, max_evals=3000, n_swarms=9)
    np.testing.assert_allclose(result.swarms.x, 4, atol=1e-3)


@pytest.mark.parametrize("method", [None, jaxpso.PSO(16)], ids=["Auto", "PSO"])
def test_best_fun_is_no_lucky_draw_at_any_time(method):
    def step(state, key):
        x = jaxpso.ask(state)
        state = jaxpso.tell(state, (x - jax.random.exponential(key, x.shape)) ** 2)
        return state, state.best_fun - ((state.best_x - 1) ** 2 + 1)

    def errors(key):
        state = jaxpso.init(key, -5, 5, method=method, noisy=True)
        return jax.lax.scan(step, state, jax.random.split(key, 100))[1]

    # The luckiest draw would be too low by at least 1.
    found = jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 200))
    assert np.abs(found[:, 10:].mean(0)).max() < 0.5


def test_a_run_that_is_resumed_twice_keeps_its_budget(tmp_path):
    rng = np.random.default_rng(0)
    calls = []

    def cost(x):
        calls.append(x)
        return x**2 + rng.normal()

    def search(last):
        options = {"method": jaxpso.PSO(8), "max_evals": 400, "checkpoint": tmp_path}
        fun = jaxpso.on_host(cost, noisy=True)
        return jaxpso.minimize(fun, -5, 5, callback=lambda r: r.nit == last, **options)

    assert [search(last).nfev for last in (10, 20, None)] == [88, 168, 400]
    assert len(calls) <= 400 + 2 * 12  # a checkpoint checks the function by a few calls


def test_the_answer_moves_to_the_edge_of_a_region_with_losses():
    def cost(x, key):
        return jnp.sum((x - 1) ** 2) + 6 * (x[0] > 0) * jax.random.bernoulli(key)

    result = jaxpso.minimize(stochastic(cost), [-5, -5], 5, max_evals=100_000, n_swarms=21)
    assert -0.3 < np.median(result.swarms.x[:, 0]) <= 0


def test_a_short_race_does_not_overrule_all_earlier_draws_of_a_choice():
    rng = np.random.default_rng(0)

    def cost(options):
        return 0.1 * (options != 1) + rng.normal(0, 0.3, options.shape)

    noisy = jaxpso.on_host(cost, noisy=True, vectorized=True)
    result = jaxpso.minimize(noisy, jaxpso.Choice(range(3)), max_evals=3000, n_swarms=200)
    assert (np.asarray(result.swarms.x) != 1).sum() <= 10
