"""The algorithms of evosax as methods, against the real library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax import algorithms
from scipy import stats

import jaxpso
from jaxpso import from_evosax
from tests.common import CENTRE, assert_same_bits, bowl, numpy_bowl, solve

CMA_ES = from_evosax(algorithms.CMA_ES, 16)
DIFFERENTIAL = from_evosax(algorithms.DifferentialEvolution, 16)
both_kinds = pytest.mark.parametrize("method", [CMA_ES, DIFFERENTIAL], ids=["mean", "population"])


def plain_loop(kind, cost, key, n_iter, **settings):
    """The library's own ask and tell, from a uniform sample of 16."""
    algorithm = kind(population_size=16, solution=jnp.zeros(5))
    params = algorithm.default_params.replace(**settings)
    keys = jax.random.split(key, n_iter + 2)
    sample = jax.random.uniform(keys[0], (16, 5), minval=-5, maxval=5)
    costs = jax.vmap(cost)(sample)
    if kind in algorithms.population_based_algorithms.values():
        state = algorithm.init(keys[1], sample, costs, params)
    else:
        state = algorithm.init(keys[1], sample[costs.argmin()], params)

    def generation(state, key):
        asking, telling = jax.random.split(key)
        x, state = algorithm.ask(asking, state, params)
        return algorithm.tell(telling, x, jax.vmap(cost)(x), state, params)[0], None

    return jnp.minimum(jax.lax.scan(generation, state, keys[2:])[0].best_fitness, costs.min())


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(algorithms.CMA_ES, {"std_init": 0.3}), (algorithms.DifferentialEvolution, {})],
)
def test_it_converges_like_a_plain_loop(kind, settings):
    def cost(x):
        return jnp.sum(jnp.arange(1, 6) * (x - 0.5) ** 2)

    keys = jax.random.split(jax.random.key(0), 64)
    theirs = jax.jit(jax.vmap(lambda key: plain_loop(kind, cost, key, 30, **settings)))(keys)
    method = from_evosax(kind, 16, **settings)
    ours = jaxpso.minimize(cost, [(-5, 5)] * 5, method=method, n_swarms=64, max_iter=30)
    assert stats.mannwhitneyu(ours.swarms.fun, theirs).pvalue > 1e-4
    assert ours.nfev == 64 * 31 * 16


@both_kinds
def test_it_keeps_the_promises_of_a_method(method):
    jaxpso.extend.check_method(method)


@both_kinds
def test_constraints_hold_where_the_feasible_costs_are_the_high_ones(method):
    result = solve(method=method, constraints=lambda x: 4.5 - x[0], max_iter=400, n_swarms=3)
    np.testing.assert_allclose(np.median(result.swarms.x, 0), [4.5, *CENTRE[1:]], atol=0.02)
    assert result.violation == 0


def test_a_kept_fitness_does_not_go_stale_while_equalities_tighten():
    options = {"method": from_evosax(algorithms.DifferentialEvolution, 40), "max_iter": 1000}
    on_a_plane = {"equalities": lambda x: x[0] + x[1] - 2, "equality_tol": 1e-2}
    swarms = solve(lambda x: x @ x, n_swarms=7, **options, **on_a_plane).swarms
    assert (swarms.violation == 0).all()
    assert np.median(swarms.fun) == pytest.approx(1.99**2 / 2, abs=1e-3)


def test_a_run_in_plain_python_resumes_with_the_same_bits(tmp_path):
    options = {
        "fun": jaxpso.on_host(numpy_bowl, vectorized=True),
        "method": CMA_ES,
        "history": True,
    }
    cut = solve(checkpoint=tmp_path, callback=lambda so_far: so_far.nit >= 10, **options)
    whole = solve(**options)
    assert cut.nit < whole.nit and whole.fun < 1e-12
    assert_same_bits(solve(checkpoint=tmp_path, **options), whole)
    with pytest.raises(ValueError, match="std_init"):
        solve(
            checkpoint=tmp_path, **options | {"method": from_evosax(algorithms.CMA_ES, std_init=2)}
        )


def test_it_runs_inside_jit_and_begins_again_after_a_restart():
    method = jaxpso.Restarting(CMA_ES, patience=5)
    run = jax.jit(
        lambda key: solve(bowl, method=method, max_iter=300, history="positions", key=key)
    )
    errors = np.abs(run(0).history.positions[0] - CENTRE).max((1, 2))
    n_descents = np.sum((errors[1:] < 1e-2) & (errors[:-1] >= 1e-2))
    assert n_descents >= 2 and (errors[100:] > 1).any()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: from_evosax(algorithms.CMA_ES(8, jnp.zeros(3))), "the class"),
        (lambda: from_evosax(algorithms.CMA_ES, std_init=jnp.ones(2)), "plain number"),
        (lambda: solve(method=from_evosax(algorithms.CMA_ES, std=2)), "std_init"),
        (lambda: solve(method=from_evosax(algorithms.Open_ES, 15)), "15 particles.*even"),
        (lambda: solve(method=from_evosax(algorithms.SV_CMA_ES)), "several populations"),
        (lambda: solve(method=from_evosax(algorithms.LM_MA_ES)), "not finite"),
        (lambda: solve(method=CMA_ES, n_swarms=4, cooperate=True), "cannot cooperate"),
        (
            lambda: solve(method=jaxpso.Restarting(CMA_ES), n_swarms=4, cooperate=True),
            "cannot cooperate",
        ),
    ],
)
def test_what_cannot_work_says_why(attempt, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        attempt()
