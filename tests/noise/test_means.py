"""A noisy cost gets an honest answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from tests.common import CENTRE, METHODS, PSO, Spy, bowl, numpy_bowl, solve

NOISY = jaxpso.stochastic(lambda x, key: bowl(x) + jax.random.normal(key))


def skewed(x, key):
    """The mean is lowest at 1. A typical draw is lowest at 0.7, and the luckiest nearer to 0."""
    return jnp.sum((x - jax.random.exponential(key, x.shape)) ** 2)


def median_of_swarms(cost, lower=(-3, -3), upper=5, **options):
    options = {"max_evals": 30_000, "n_swarms": 15, **options}
    result = jaxpso.minimize(jaxpso.stochastic(cost), list(lower), upper, **options)
    assert not np.any(result.swarms.violation)
    return np.median(result.swarms.x, axis=0)


@pytest.mark.parametrize("method", [None, PSO], ids=["Auto", "PSO"])
def test_fun_is_an_unbiased_mean_with_its_standard_error(method):
    result = solve(NOISY, method=method, max_iter=None, max_evals=20_000, n_swarms=64)
    truth = numpy_bowl(np.asarray(result.swarms.x))
    errors = (result.swarms.fun - truth) / result.standard_error
    assert abs(errors.mean()) < 0.6 and 0.6 < errors.std() < 1.5 and np.median(truth) < 1e-4
    assert 19_500 < result.swarms.nfev.min() <= result.swarms.nfev.max() <= 20_000


def test_a_lucky_draw_does_not_reach_the_target_inside_jit():
    result = jax.jit(lambda: solve(NOISY, target=-1.5, max_iter=300))()
    assert result.status == jaxpso.Status.MAX_ITER
    assert abs(result.fun - bowl(result.x)) < 5 * result.standard_error < 0.5


def test_noisy_plain_python_stays_within_its_budget():
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: numpy_bowl(x) + rng.normal())
    result = solve(jaxpso.on_host(spy, noisy=True), max_evals=1500)
    assert len(spy.points) == result.nfev <= 1500 and (spy.points[-1] == result.x).all()
    assert abs(result.fun - numpy_bowl(result.x)) < 5 * result.standard_error < 1


@pytest.mark.parametrize("name", ["Auto", "sequential"])
def test_the_mean_of_skewed_noise_is_minimized_by_the_default_or_a_polish(name):
    x = median_of_swarms(skewed, method=METHODS[name], polish=name != "Auto")
    np.testing.assert_allclose(x, 1, atol=0.08)


def test_a_rare_loss_counts():
    def cost(x, key):
        return jnp.sum((x - 2) ** 2 + 100 * x * jax.random.bernoulli(key, 0.02, x.shape))

    np.testing.assert_allclose(median_of_swarms(cost), 1, atol=0.3)


def test_compared_candidates_share_a_key_so_a_common_draw_hides_nothing():
    def cost(x, key):
        return jnp.sum((x - 2) ** 2) + 1000 * jax.random.normal(key)

    np.testing.assert_allclose(median_of_swarms(cost, max_evals=5000), 2, atol=0.02)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"constraints": lambda x: x[0] + x[1] - 1}, [0.5, 0.5, 1]),
        ({"equalities": lambda x: jnp.array([x @ x - 12, x[0] - x[1]])}, [2, 2, 2]),
        ({"lower": [2, -3, 0.25], "upper": [5, 0.5, 0.25]}, [2, 0.5, 0.25]),
    ],
    ids=["inequality", "equalities", "walls"],
)
def test_the_mean_is_minimized_within_limits(limits, expected):
    options = {"lower": [-3] * 3, "max_evals": 3500, "n_swarms": 101, **limits}
    np.testing.assert_allclose(median_of_swarms(skewed, **options), expected, atol=0.1)


@pytest.mark.parametrize(
    "space", [jaxpso.Real(0, 50), jaxpso.Real(1e-4, 100, log=True)], ids=["near a wall", "log"]
)
def test_the_width_of_a_step_does_not_move_the_minimum(space):
    result = jaxpso.minimize(jaxpso.stochastic(skewed), space, max_evals=3500, n_swarms=41)
    assert np.median(result.swarms.x) == pytest.approx(1, abs=0.15)


def test_strict_rules_of_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(lambda: solve(NOISY, constraints=lambda x: x[0]).x)
    assert shapes.dtype == np.float32


def test_a_choice_is_judged_by_its_mean_and_not_by_its_luck():
    means, deviations = jnp.array([1, 0, 1.5, 1]), jnp.array([1, 0.3, 3, 2])

    def cost(x, key):
        return means[x] + deviations[x] * jax.random.normal(jax.random.fold_in(key, x))

    space = jaxpso.Choice([0, 1, 2, 3])
    result = jaxpso.minimize(jaxpso.stochastic(cost), space, max_evals=20_000, n_swarms=32)
    assert np.mean(np.asarray(result.swarms.x) == 1) > 0.7


@pytest.mark.parametrize("spread", [1e-5, 1e4])
def test_ask_and_tell_recover_from_a_spread_that_is_far_off(spread):
    def step(state, key):
        x = jaxpso.ask(state)
        return jaxpso.tell(state, jax.vmap(skewed)(x, jax.random.split(key, len(x)))), None

    def run(key):
        state = jaxpso.init(key, x0=jnp.full(2, 3.0), spread=spread, max_iter=1500, noisy=True)
        return jax.lax.scan(step, state, jax.random.split(key, 1500))[0]

    states = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 15))
    np.testing.assert_allclose(np.median(states.best_x, axis=0), 1, atol=0.08)
    np.testing.assert_allclose(np.median(states.best_fun), 2, atol=0.4)


def test_the_target_is_reached_by_the_mean():
    result = solve(NOISY, target=1.0, max_iter=300)
    assert result.status == jaxpso.Status.TARGET
    np.testing.assert_allclose(result.x, CENTRE, atol=1)


def test_what_cannot_find_a_mean_says_so():
    with pytest.raises(ValueError, match="noisy=True"):
        jaxpso.step(jaxpso.init(0, [-5] * 3, 5, method=PSO), NOISY)
    with pytest.raises(ValueError, match="at least 4 particles"):
        solve(NOISY, method=jaxpso.PSO(3))
    with pytest.raises(ValueError, match="noisy=True"):
        jaxpso.step(jaxpso.init(0, [-5] * 3, 5, method=jaxpso.Surrogate()), NOISY)
