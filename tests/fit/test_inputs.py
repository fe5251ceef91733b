"""Residuals as people write them: padded, in any unit, complex, or with a broken derivative."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import each, least_squares, on_host
from tests.common import PSO
from tests.fit.common import (
    BOX,
    CURVE,
    DESCENT,
    NOISE,
    TIMES,
    assert_like_scipy,
    decay,
    numpy_decay,
)

WAYS = {"search": {}, "descent": {"method": DESCENT, "x0": [1, 1]}, "swarm": {"method": PSO}}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


@every_way
@pytest.mark.parametrize("plain", [False, True])
def test_residuals_of_no_weight_are_no_degrees_of_freedom(way, plain):
    weights = np.arange(40) % 5 == 0
    fun = on_host(lambda x: weights * numpy_decay(x)) if plain else lambda x: weights * decay(x)
    fit = least_squares(fun, BOX, max_iter=200, **way)
    assert_like_scipy(fit, lambda x: numpy_decay(x)[weights])


def test_residuals_that_are_zero_only_near_the_minimum_are_degrees_of_freedom():
    data = np.where(TIMES > 0.5, 3 * (TIMES - 0.5) + NOISE[0], 0)

    def hinge(x, xp=jnp):
        return x[0] * xp.maximum(TIMES - x[1], 0) - data

    assert_like_scipy(least_squares(hinge, [(0, 9), (-1, 1)]), lambda x: hinge(x, np))


@given(exponent=st.floats(-28, 28))
def test_the_unit_of_the_data_does_not_matter(exponent):
    def fit(unit):
        return least_squares(decay, [0, 0], [10 * unit, 50], args=(unit * CURVE,), n_swarms=2)

    scaled, usual, units = fit(10**exponent), fit(1.0), np.array([10**exponent, 1])
    assert scaled.success
    np.testing.assert_allclose(scaled.x / units, usual.x, rtol=1e-3)
    np.testing.assert_allclose(scaled.stderr / units, usual.stderr, rtol=1e-2)


@every_way
def test_a_derivative_that_is_nan_at_one_point(way):
    data = 2 * np.exp(-((TIMES / 0.3) ** 0.6)) + NOISE[0]

    def stretched(x, xp=jnp):
        return x[0] * xp.exp(-((TIMES / x[1]) ** 0.6)) - data

    assert np.isnan(jax.jacfwd(stretched)(jnp.ones(2))[0]).all()
    fit = least_squares(stretched, [0, 0.01], 10, **way)
    assert_like_scipy(fit, lambda x: stretched(x, np))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_swarm_fits_data_whose_squares_are_below_float32(dtype):
    data = dtype(1e-24 * CURVE), dtype(TIMES)
    fit = least_squares(decay, [0, 0], [1e-23, 50], args=data, method=PSO, max_iter=200)
    assert_like_scipy(fit, lambda x: numpy_decay(x, *data), gtol=None)


def test_a_swarm_refuses_data_whose_squares_are_below_float64():
    with pytest.raises(ValueError, match="underflow"):
        least_squares(decay, [0, 0], [1e-169, 50], args=(1e-170 * CURVE,), method=PSO, max_iter=9)


def test_a_parameter_that_is_tiny_beside_its_box_is_not_on_a_bound():
    assert_like_scipy(least_squares(decay, [0, 0], [1e9, 1e4]), numpy_decay)


def test_no_problems_inside_jit():
    fits = jax.jit(lambda curves: least_squares(decay, BOX, args=(each(curves),)))(NOISE[:0])
    assert fits.stderr.shape == (0, 2)


def test_a_row_that_cannot_be_fitted_has_no_parameters_and_costs_little():
    by_swarm = least_squares(decay, BOX, args=(np.nan * CURVE,), method=PSO, max_iter=9)
    assert np.isnan(by_swarm.x).all()
    fits = least_squares(decay, BOX, args=(each([CURVE, np.nan * CURVE]),))
    assert np.isfinite(fits.x[0]).all() and np.isnan(fits.x[1]).all()
    assert fits.message[1] == "No finite cost was found." and fits.nfev[1] < fits.nfev[0]


def test_a_model_that_is_finite_in_a_hundredth_of_the_box():
    fit = least_squares(lambda x: jnp.where(jnp.abs(x[1] - 3.1) < 0.25, decay(x), jnp.nan), BOX)
    assert_like_scipy(fit, numpy_decay)


@pytest.mark.parametrize("plain", [False, True])
def test_complex_residuals_count_with_both_parts(plain):
    s = 1j * np.logspace(-2, 1, 40)
    data = 2 / (1 + 3 * s) + NOISE[0] + 1j * NOISE[1]

    def relaxation(x):
        return x[0] / (1 + x[1] * s) - data

    fit = least_squares(on_host(relaxation) if plain else relaxation, BOX)
    assert_like_scipy(fit, lambda x: relaxation(x).view(float))


@pytest.mark.parametrize("n_dims", [1, 2])
@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
def test_a_sum_in_place_of_the_residuals_has_their_minimum(n_dims, wrap):
    result = least_squares(wrap(lambda x: ((x.sum() - CURVE) ** 2).sum()), [0] * n_dims, 9)
    np.testing.assert_allclose(result.x.sum(), CURVE.mean(), rtol=1e-2)


@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host])
def test_one_equation_in_one_unknown_is_solved_in_silence(wrap):
    assert least_squares(wrap(lambda x: x**2 - 2), 0, 9).x == pytest.approx(2**0.5)


def test_a_fixed_parameter_and_strict_rules_of_promotion():
    times, curve = jnp.asarray(TIMES), jnp.asarray(CURVE)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = least_squares(decay, [(2, 2), (0, 50)], args=(curve, times))
    one = least_squares(lambda rate: decay([2, rate]), 0, 50)
    assert fit.x[1] == pytest.approx(float(one.x), rel=1e-3) and np.isnan(fit.stderr[0])
    assert fit.stderr[1] == pytest.approx(float(one.stderr), rel=1e-3)


@pytest.mark.parametrize("function", [least_squares, jaxpso.maximize])
def test_the_signature_lists_the_options_and_a_misspelling_names_the_function(function):
    shared = list(inspect.signature(jaxpso.minimize).parameters)[1:]
    assert list(inspect.signature(function).parameters)[1:] == shared
    with pytest.raises(TypeError, match=f"{function.__name__} has no option 'n_swarm'.*n_swarms"):
        function(decay, BOX, n_swarm=2)


def test_a_custom_rule_is_followed_where_the_same_values_were_fitted_without_it():
    @jax.custom_jvp
    def steep(x):
        return x

    steep.defjvp(lambda x, tangent: (x[0], 2 * tangent[0]))
    plain, custom = least_squares(decay, BOX), least_squares(lambda x: decay(steep(x)), BOX)
    np.testing.assert_allclose(custom.stderr, plain.stderr / 2, rtol=0.01)


def test_what_is_past_a_limit_is_refused_before_any_data_is_read():
    rows = np.broadcast_to(np.float32(0), (3 * 10**9, 40))
    with pytest.raises(ValueError, match="number of problems in each must be at most"):
        each(rows)
    with pytest.raises(MemoryError, match="100,000 parameters"):
        least_squares(pytest.fail, np.zeros(10**5), 1)
