"""Data in its own units and order gives SciPy's result, with no option."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxpso
from jaxpso import curve_fit, each, least_squares, on_host
from tests.curves.common import (
    BOUNDS,
    CURVE,
    CURVES,
    TIMES,
    assert_like_scipy,
    decay,
    fit,
    numpy_decay,
)

STEPS = np.linspace(-4, 4, 60)


def line(x, height, centre, width, level):
    xp = np if isinstance(x, np.ndarray) else jnp
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + level


def decades(least, most):
    return st.floats(least, most).map(lambda power: 10.0**power)


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
@given(
    x_unit=decades(-12, 12),
    y_unit=decades(-30, 30),
    x_offset=decades(-1, 7),
    y_offset=decades(-1, 6),
    noise=decades(-5, -1),
    seed=st.integers(0, 999),
    order=st.sampled_from(["rising", "falling", "shuffled", "by value"]),
)
def test_any_offset_scale_noise_and_order(
    wrap, x_unit, y_unit, x_offset, y_offset, noise, seed, order
):
    rng = np.random.default_rng(seed)
    plain = rng.normal(line(STEPS, 1, 0.3, 0.8, 0), noise)
    places = {
        "rising": np.arange(60),
        "falling": np.arange(60)[::-1],
        "shuffled": rng.permutation(60),
        "by value": plain.argsort(),
    }[order]
    # SciPy's own differences suffer from offsets, so it gets the data without them.
    popt, pcov = optimize.curve_fit(line, STEPS, plain, [1, 0.3, 0.8, 0.1], ftol=1e-14, xtol=1e-14)
    units, offsets = (
        np.array([y_unit, x_unit, x_unit, y_unit]),
        np.array([0, x_offset, 0, y_offset]),
    )
    guess = units * (offsets + np.array([0.8, 0, 1, 0.1]))

    xdata, ydata = x_unit * (STEPS + x_offset), y_unit * (plain + y_offset)
    found = curve_fit(wrap(line), xdata[places], ydata[places], guess)
    errors = np.sqrt(np.diag(pcov))
    assert found.success
    np.testing.assert_allclose((found.x / units - offsets - popt) / errors, 0, atol=0.1)
    np.testing.assert_allclose(found.stderr / units, errors, rtol=0.05)


@pytest.mark.parametrize(
    ("xdata", "ydata", "sigma", "dtype"),
    [
        (np.float32(TIMES), np.float32(CURVE), 0.1, np.float32),
        (jnp.asarray(TIMES), np.uint8(100 * CURVE), None, np.float32),
        (pd.Series(TIMES, dtype="f4"), np.float16(CURVE), None, np.float32),
        (TIMES, np.float32(CURVE), None, np.float64),
        (np.float32(TIMES), CURVE.tolist(), None, np.float64),
        (np.float32(TIMES), each(CURVES), None, np.float64),
        (np.float32(TIMES), np.float32(CURVE), np.ones(30), np.float64),
    ],
)
def test_a_fit_has_the_precision_of_its_data(xdata, ydata, sigma, dtype):
    found = fit(xdata, ydata, sigma=sigma)
    assert found.x.dtype == found.covariance.dtype == dtype and np.all(found.success)
    assert not jax.config.jax_enable_x64


def test_a_late_curve_on_a_high_baseline():
    curves = np.tile(CURVE, (70, 1))
    curves[-1] += 1e7
    fits = fit(ydata=each(curves), p0=each([[1, 1, curve[-1]] for curve in curves]))
    np.testing.assert_allclose(fits.x[-1] - [0, 0, 1e7], fits.x[0], atol=1e-4)
    np.testing.assert_allclose(fits.stderr[-1], fits.stderr[0], rtol=1e-3)


def test_a_cubic_in_years():
    years = np.arange(1990, 2020)
    values = 1e-4 * (years - 2000) ** 3 + CURVES[0] - CURVES[1]
    found = curve_fit(lambda x, *p: jnp.polyval(jnp.array(p), x), years, values, [0, 0, 0, 1])
    best, covariance = np.polyfit(years - 2000, values, 3, cov=True)
    assert found.x[0] == pytest.approx(best[0], abs=0.1 * covariance[0, 0] ** 0.5)
    assert found.stderr[0] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.05)


def scanned(t, *parameters):
    return jax.lax.map(lambda time: decay(time, *parameters), t)


@pytest.mark.parametrize("model", [decay, jax.jit(decay), scanned], ids=["bare", "jit", "scan"])
@pytest.mark.parametrize("was_jitted", [False, True])
def test_data_in_a_closure_keeps_its_digits_and_stays_usable(model, was_jitted):
    times, curve = TIMES.copy(), CURVE + 1e7

    def residuals(x):
        return model(times, *x) - curve

    jitted = jax.jit(residuals)
    if was_jitted:
        jitted(jnp.ones(3))
    found = least_squares(residuals, x0=[1, 1, 1e7])
    assert_like_scipy((found.x - [0, 0, 1e7], found.covariance))
    assert jitted(jnp.ones(3)).dtype == residuals(jnp.ones(3)).dtype == np.float32


@pytest.mark.parametrize("loss", ["soft_l1", "huber"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_robust_loss_far_above_its_scale_is_the_sum_of_distances(loss, dtype):
    values = dtype(1e13 * CURVE[:29])
    found = curve_fit(lambda t, level: level + 0 * t, dtype(TIMES[:29]), values, [1e13], loss=loss)
    assert found.x[0] == pytest.approx(np.median(values), rel=1e-3)


def test_a_point_that_a_tiny_sigma_pins():
    found = fit(sigma=np.r_[1e-9, np.full(29, 0.03)])
    through = lambda t, size, rate: size * (np.exp(-rate * t) - 1) + CURVE[0]  # noqa: E731
    assert_like_scipy(
        (found.x[:2], found.covariance[:2, :2]), TIMES[1:], CURVE[1:], through, [2, 3]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stray_count_where_float32_underflows(dtype):
    times = np.arange(0, 150, 0.5)
    counts = np.round(500 * np.exp(-times)) + (times == 140)
    model = lambda t, size, rate: size * jnp.exp(-rate * t)  # noqa: E731
    found = curve_fit(model, dtype(times), dtype(counts), bounds=(0, [5e3, 9]), loss="poisson")
    # The likelihood is highest where the model has the mean time of the counts.
    assert found.x[1] == pytest.approx(2 * np.log1p(counts.sum() / (2 * counts @ times)), rel=1e-3)


def test_a_stray_count_where_float64_underflows_is_no_success():
    times = np.arange(0, 1000, 0.5)
    counts = np.round(1e4 * np.exp(-times)) + (times == 990)
    model = lambda t, size, rate: size * jnp.exp(-rate * t)  # noqa: E731
    found = curve_fit(model, times, counts, bounds=(0, [1e5, 9]), loss="poisson")
    assert not found.success and "underflows" in found.message


def test_the_errors_of_plain_python_do_not_follow_the_box():
    numpy_decay = on_host(lambda t, size, rate, offset: size * np.exp(-rate * t) + offset)
    for upper in (BOUNDS[1], 1e10):
        assert_like_scipy(fit(f=numpy_decay, bounds=(0, upper)))


def test_a_count_of_zero_has_its_derivative():
    def level(counts):
        return curve_fit(lambda t, a: a + 0 * t, np.arange(4), counts, [1], loss="poisson").x[0]

    np.testing.assert_allclose(jax.grad(level)(jnp.array([0.0, 5, 0, 2])), 1 / 4, atol=0.01)


def test_a_fit_that_its_budget_cuts_short_does_not_unpack():
    short = fit(maxfev=2)
    assert not short.success
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        _popt, _pcov = short


@pytest.mark.parametrize("lifetime", [5e-7, 5e-10, 5e-13])
def test_plain_python_has_errors_for_a_tiny_parameter_above_a_bound_of_zero(lifetime):
    def model(t, size, life):
        with np.errstate(all="ignore"):
            return size * np.exp(-t / life)

    t = np.linspace(0, 4 * lifetime, 50)
    y = np.random.default_rng(0).normal(model(t, 3, lifetime), 0.01)
    _, covariance = optimize.curve_fit(model, t, y, [3, lifetime])
    found = jaxpso.curve_fit(jaxpso.on_host(model), t, y, [3, lifetime], bounds=(0, [10, 1]))
    np.testing.assert_allclose(found.stderr, np.sqrt(np.diag(covariance)), rtol=0.05)


@pytest.mark.parametrize("unit", [1e7, 1e13, 1e25])
@pytest.mark.parametrize("method", [None, jaxpso.LevenbergMarquardt()], ids=["default", "descent"])
def test_plain_python_moves_a_guess_that_is_far_below_the_size_of_the_data(unit, method):
    units = np.array([unit, 1, unit])
    model = jaxpso.on_host(numpy_decay)
    found = fit(ydata=CURVE * unit, f=model, p0=[unit, 1, 0], method=method)
    assert_like_scipy((found.x / units, found.covariance / np.outer(units, units)))


def test_a_plain_line_over_nanoseconds_needs_no_guess():
    line = jaxpso.on_host(lambda t, slope, offset: slope * t + offset)
    found = fit(TIMES * 1e-9, f=line, p0=None, method=jaxpso.LevenbergMarquardt())
    np.testing.assert_allclose(found.x * [1e-9, 1], np.polyfit(TIMES, CURVE, 1), rtol=1e-3)


def test_a_simulator_that_prints_five_decimals_has_errors():
    rounded = jaxpso.on_host(lambda *inputs: numpy_decay(*inputs).round(5))
    np.testing.assert_allclose(fit(f=rounded, bounds=BOUNDS).stderr, fit().stderr, rtol=0.03)


def test_a_float32_fit_that_cannot_tell_its_parameters_apart_goes_to_float64():
    years = np.arange(1990, 2030, dtype=np.float32)
    values = np.float32(np.random.default_rng(0).normal(0.01 * (years - 2000) ** 2, 0.1))
    found = jaxpso.curve_fit(lambda t, a, b, c, d: a * t**3 + b * t**2 + c * t + d, years, values)
    t, y = np.float64(years), np.float64(values)
    centred, pcov = np.polyfit(t - 2010, y, 3, cov=True)
    assert found.fun == pytest.approx(((np.polyval(centred, t - 2010) - y) ** 2).sum(), rel=1e-4)
    assert found.stderr[0] == pytest.approx(pcov[0, 0] ** 0.5, rel=1e-2)


@pytest.mark.parametrize("noise", [1e-5, 1e-2])
def test_the_errors_of_a_noisy_model_are_right_or_unknown(noise):
    rng = np.random.default_rng(0)
    model = jaxpso.on_host(lambda *inputs: numpy_decay(*inputs) + rng.normal(0, noise, 30))
    expected = fit().stderr if noise < 1e-3 else np.nan
    np.testing.assert_allclose(fit(f=model, bounds=BOUNDS).stderr, expected, rtol=0.05)


def test_a_plain_model_may_write_to_its_x():
    def in_place(t, size, rate, offset):
        t *= -rate
        return size * np.exp(t) + offset

    assert_like_scipy(fit(TIMES.copy(), f=jaxpso.on_host(in_place)))


def test_the_errors_of_a_noisy_model_stay_within_the_budget():
    rng = np.random.default_rng(0)
    model = jaxpso.on_host(lambda *x: numpy_decay(*x) + rng.normal(0, 0.01, 30), noisy=True)
    assert fit(f=model, bounds=BOUNDS, method=jaxpso.PSO(8), max_evals=400).nfev <= 400
