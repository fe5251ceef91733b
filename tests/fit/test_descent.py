"""`LevenbergMarquardt`: one descent from each guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxpso
from jaxpso import Status, each, least_squares, on_host
from tests.common import Spy
from tests.fit.common import (
    BOX,
    CURVE,
    CURVES,
    DESCENT,
    RATES,
    TIMES,
    assert_like_scipy,
    decay,
    numpy_decay,
)


def test_it_ends_in_the_nearest_minimum_where_the_search_finds_the_lowest():
    def residuals(x):
        return jnp.stack([x**2 - 4, (x - 2) / 10])

    fits = least_squares(residuals, -9, 9, x0=each([-1, 1]), method=DESCENT)
    np.testing.assert_allclose(fits.x, [-1.9975, 2], atol=1e-3)
    assert (fits.status == Status.CONVERGED).all() and "local minimum" in fits.message[0]
    assert least_squares(residuals, -9, 9, x0=-1).x == pytest.approx(2, abs=1e-3)


def test_each_fit_takes_its_own_steps_whatever_shares_its_batch():
    guesses = np.c_[np.full(300, 2), RATES * np.tile([1, 5], 150)]

    def fit(order):
        options = {"x0": each(guesses[order]), "args": (each(CURVES[order]),)}
        return jax.device_get(least_squares(decay, BOX, method=DESCENT, **options))

    order = np.random.default_rng(0).permutation(300)
    fits, shuffled = fit(np.arange(300)), fit(order)
    np.testing.assert_array_equal(fits.x[order], shuffled.x)
    np.testing.assert_array_equal(fits.nfev, fits.nit + 1)
    assert fits.nfev[::2].mean() < 5 < fits.nfev[1::2].mean()
    for row in (0, 151, 299):
        one = jax.tree.map(lambda leaf, row=row: leaf[row], fits)
        assert_like_scipy(one, lambda x, row=row: numpy_decay(x, CURVES[row]))


@given(seed=st.integers(0, 2**32 - 1))
def test_a_linear_model_in_a_box_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 5)) + rng.normal(size=(12, 1))
    data = matrix @ rng.normal(0, 1.5, 5) + rng.normal(size=12)
    options = {"x0": rng.uniform(-1, 1, 5), "args": (matrix, data), "method": DESCENT}
    fit = least_squares(lambda x, matrix, data: matrix @ x - data, -1, 1, **options)
    found = optimize.lsq_linear(matrix, data, (-1, 1), method="bvls")
    assert fit.fun == pytest.approx(2 * found.cost, rel=1e-4)
    np.testing.assert_array_equal(np.isnan(fit.stderr), found.active_mask != 0)


def test_no_bounds_a_budget_and_a_history_that_never_rises():
    def fit(**options):
        return least_squares(decay, x0=[0.1, 30], method=DESCENT, history=True, **options)

    whole, unmoved, short = fit(max_iter=50), fit(max_iter=0), fit(max_evals=3)
    assert_like_scipy(whole, numpy_decay)
    assert (np.diff(whole.history.fun) <= 0).all() and whole.history.fun[0, -1] == whole.fun
    np.testing.assert_allclose(unmoved.x, [0.1, 30])
    assert (short.nfev, short.status) == (3, Status.MAX_EVALS) and "not converged" in short.message


def test_plain_python_gets_the_guess_and_its_probes_and_nothing_outside_the_box():
    spy = Spy(numpy_decay)
    fit = least_squares(on_host(spy), BOX, x0=[10, 0], method=DESCENT)
    assert_like_scipy(fit, numpy_decay)
    assert len(spy.points) == fit.nfev == 3 * (fit.nit + 1) + 5
    assert (spy.points >= 0).all() and (spy.points <= [10, 50]).all()


def test_the_best_of_several_guesses_is_the_start():
    fit = least_squares(jnp.cos, 0, 9, start=[0.5, 4.5, 7], method=DESCENT)
    assert fit.x == pytest.approx(1.5 * np.pi, abs=1e-4)


def test_a_row_without_a_guess_fails_alone_and_a_search_does_without():
    guesses = each([[1, 1], [np.nan, np.nan]])
    fits = least_squares(decay, BOX, x0=guesses, method=DESCENT)
    assert fits.success.tolist() == [True, False] and np.isnan(fits.x[1]).all()
    for method in (None, jaxpso.PSO()):
        again = least_squares(decay, BOX, x0=each(fits.x), method=method)
        np.testing.assert_allclose(again.x, [fits.x[0]] * 2, rtol=1e-3)


def test_a_traced_function_never_sees_a_point_outside_the_box():
    seen = []

    def residuals(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return jnp.stack([x - 3, 0.1 * x])

    guesses = each([2, 2, 2, 2, 2, 2, np.nan])  # a prime number, so that a tile has to be filled up
    least_squares(residuals, 1, 9, x0=guesses, method=DESCENT)
    assert all(1 <= x <= 9 for x in seen) and len(seen) > 7


def test_a_million_points_in_float32_reach_the_minimum_within_their_errors():
    times = np.linspace(0, 1, 10**6)
    curve = 2 * np.exp(-3 * times) + np.random.default_rng(0).normal(0, 0.5, 10**6)
    fit = least_squares(decay, BOX, x0=[1, 1], args=(curve, times), method=DESCENT)
    assert_like_scipy(fit, lambda x: numpy_decay(x, curve, times))


def test_under_jit_and_vmap_with_a_gradient_of_the_cost():
    def cost(curve):
        return least_squares(decay, BOX, x0=[1, 1], args=(curve,), method=DESCENT).fun

    fit = least_squares(decay, BOX, x0=[1, 1], args=(CURVE,), method=DESCENT)
    costs, gradients = jax.jit(jax.vmap(jax.value_and_grad(cost)))(CURVES[74:77])
    assert costs[1] == pytest.approx(float(fit.fun), rel=1e-4)
    np.testing.assert_allclose(gradients[1], -2 * decay(fit.x), atol=2e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "pass x0"),
        ({"x0": [1, 1], "n_swarms": 2}, "n_swarms"),
        ({"x0": [1, 1], "equalities": lambda x: x[0] - 2}, "equalities"),
        ({"x0": [1, 1], "integrality": [True, False]}, "integers"),
        ({"start": np.ones((9, 2)), "max_evals": 5}, "at least 10"),
    ],
)
def test_what_it_cannot_do_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        least_squares(decay, BOX, method=DESCENT, **options)


def test_only_least_squares_takes_it():
    with pytest.raises(TypeError, match="least_squares"):
        jaxpso.minimize(lambda x: jnp.sum(x * TIMES), 0, 1, x0=0.5, method=DESCENT)
