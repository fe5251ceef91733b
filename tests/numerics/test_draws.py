"""The counter hash must be as good as a real generator, for all that a swarm can tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpso
from jaxpso._numerics.draws import Stream, key_words

AXES = {"r1 and r2": 0, "swarms": 1, "iterations": 2, "coordinates": 3, "particles": 4}


@pytest.fixture(scope="module")
def draws():
    @jax.jit
    def table(words):
        def one(swarm, iteration):
            stream = Stream.from_words(words).fold(swarm).fold(1).fold(iteration)
            return stream.uniform_pair((30, 32), jnp.float32)

        return jnp.stack(jax.vmap(jax.vmap(one))(*jnp.mgrid[:48, :48]))

    return np.asarray(table(key_words(0)), float)


def test_draws_are_uniform_on_the_open_interval(draws):
    assert 0 < draws.min() < 1e-4 and 1 - 1e-4 < draws.max() < 1
    for half in draws:
        assert stats.chisquare(np.histogram(half, 1024, (0, 1))[0]).pvalue > 1e-3


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
def test_draws_are_independent_along(axis, draws):
    along = np.moveaxis(draws, axis, 0).reshape(draws.shape[axis], -1)
    correlations = np.corrcoef(along)[np.triu_indices(len(along), 1)]
    assert np.abs(correlations).max() < 5.5 / np.sqrt(along.shape[1])
    pairs = np.histogram2d(along[:-1:2].ravel(), along[1::2].ravel(), 32, [(0, 1)] * 2)[0]
    assert stats.chisquare(pairs.ravel()).pvalue > 1e-3


def test_neighbouring_keys_are_independent():
    first_draw = jax.jit(jax.vmap(lambda k: Stream.from_words(key_words(k)).uniform((), float)))
    values = np.asarray(first_draw(np.arange(100_000)))
    assert stats.kstest(values, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(values[:-1], values[1:])[0, 1]) < 4 / np.sqrt(len(values))


@pytest.mark.parametrize(("draw", "tolerance"), [(Stream.normal, 0.005), (Stream.bell, 0.015)])
def test_normal_draws_are_normal(draw, tolerance):
    values = jax.jit(lambda words: draw(Stream.from_words(words), (200_000,), float))(key_words(1))
    assert stats.kstest(values, "norm").statistic < tolerance
    np.testing.assert_allclose([values.mean(), values.std()], [0, 1], atol=0.007)


@pytest.mark.parametrize("seed", [0, 7, 2**31 - 1, -3])
def test_every_spelling_of_a_key_is_the_same(seed):
    for key in (jax.random.key(seed), jax.random.PRNGKey(seed), np.int64(seed), float(seed)):
        np.testing.assert_array_equal(key_words(key), key_words(seed))


def numpy_pso(fun, n_runs, n_particles, n_dims, n_iter):
    """Textbook PSO with NumPy's generator, sharing no code with the package."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-5, 5, (n_runs, n_particles, n_dims))
    v, best_x, best_cost = np.zeros_like(x), x.copy(), fun(x)
    for _ in range(n_iter):
        leader = best_x[np.arange(n_runs), best_cost.argmin(1)][:, None]
        r1, r2 = rng.random((2, *x.shape))
        v = np.clip(0.729 * v + 1.49445 * (r1 * (best_x - x) + r2 * (leader - x)), -10, 10)
        x = np.clip(x + v, -5, 5)
        cost = fun(x)
        best_x[cost < best_cost] = x[cost < best_cost]
        best_cost = np.minimum(cost, best_cost)
    return best_cost.min(1)


@pytest.mark.parametrize("ripple", [0.0, 10.0], ids=["sphere", "rastrigin"])
def test_final_costs_match_an_independent_numpy_pso(ripple):
    def fun(x, xp=jnp):
        return (x * x + ripple * (1 - xp.cos(2 * np.pi * x))).sum(-1)

    method = jaxpso.PSO(n_particles=20, boundary="clip")
    ours = jaxpso.minimize(fun, [-5] * 8, 5, method=method, n_swarms=2000, max_iter=80)
    theirs = numpy_pso(lambda x: fun(x, np), 2000, 20, 8, 80)
    assert stats.ks_2samp(ours.swarms.fun, theirs).pvalue > 1e-4
