"""`curve_fit` gives SciPy's parameters and errors, and the maximum likelihood for counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import jaxpso
from jaxpso import curve_fit, each, on_host
from jaxpso._curves import losses
from jaxpso._curves import sigma as sigma_module
from tests.curves.common import (
    BOUNDS,
    CURVE,
    CURVES,
    SIGMA,
    TIMES,
    assert_like_scipy,
    decay,
    fit,
    numpy_decay,
    row,
)

COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
SIGMAS = {"none": None, "one": 0.04, "each point": SIGMA, "matrix": COVARIANCE}
WITH_OUTLIERS = CURVE + np.isin(np.arange(30), [4, 17, 25]) * 0.8
MODELS = {"traced": decay, "plain": on_host(numpy_decay)}
either_model = pytest.mark.parametrize("f", MODELS.values(), ids=MODELS)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", SIGMAS.values(), ids=SIGMAS)
def test_each_kind_of_sigma(sigma, absolute):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    assert_like_scipy(fit(f=on_host(numpy_decay), **options), **options)
    if absolute or sigma is SIGMA:
        assert_like_scipy(fit(**options), **options)


@either_model
@pytest.mark.parametrize("loss", losses.ROBUST)
def test_each_robust_loss(loss, f):
    options = {"ydata": WITH_OUTLIERS, "loss": loss, "f_scale": 2.5, "sigma": SIGMA}
    assert_like_scipy(fit(f=f, **options), **options)


def test_a_robust_batch_with_gaps_and_a_matrix():
    curves = np.stack([WITH_OUTLIERS, np.where(np.arange(30) % 7 == 2, np.nan, WITH_OUTLIERS)])
    options = {"loss": "soft_l1", "absolute_sigma": True}
    fits = fit(ydata=each(curves), sigma=COVARIANCE, **options)
    for i, kept in enumerate(~np.isnan(curves)):
        sigma = COVARIANCE[kept][:, kept]
        assert_like_scipy(row(fits, i), TIMES[kept], curves[i, kept], sigma=sigma, **options)


def test_curves_with_the_same_gaps_share_a_factorization(monkeypatch):
    patterns, whitening = [], sigma_module._whitening

    def recorded(covariance, gaps):
        patterns.append(gaps.tobytes())
        return whitening(covariance, gaps)

    monkeypatch.setattr(sigma_module, "_whitening", recorded)
    curves = CURVES.copy()
    curves[::2, 4] = np.nan
    fit(ydata=each(curves), sigma=COVARIANCE)
    assert len(patterns) == len(set(patterns)) == 2


@given(st.lists(st.sampled_from(["x", "y", "sigma", *"......"]), min_size=24, max_size=24))
def test_gaps_are_left_out_with_their_degrees_of_freedom(places):
    places = np.array([places[0], *"......", *places[1:]])
    x, y, sigma = (
        np.where(places == name, np.nan, values)
        for name, values in (("x", TIMES), ("y", CURVE), ("sigma", SIGMA))
    )
    found, kept = fit(x, y, sigma=sigma), places == "."
    assert found.n_points == kept.sum()
    assert found.reduced_chi_square == pytest.approx(found.fun / (kept.sum() - 3))
    assert_like_scipy(found, TIMES[kept], CURVE[kept], sigma=SIGMA[kept])


@given(st.permutations(range(30)))
def test_the_order_of_the_points_does_not_matter(order):
    assert_like_scipy(fit(TIMES[order], CURVE[order], sigma=SIGMA[order]), sigma=SIGMA)


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_nor_do_the_units(x_power, y_power):
    x_unit, y_unit = 10.0**x_power, 10.0**y_power
    units = np.array([y_unit, 1 / x_unit, y_unit])
    found = fit(TIMES * x_unit, CURVE * y_unit, sigma=SIGMA * y_unit, p0=units * [1, 1, 0.1])
    assert_like_scipy((found.x / units, found.covariance / np.outer(units, units)), sigma=SIGMA)


@pytest.mark.parametrize(("unit", "p0"), [(1, [1, 1, 1e-12]), (1e12, [1, 1, 1]), (1e-9, [0, 0, 0])])
def test_a_guess_may_be_off_by_many_decades(unit, p0):
    found, units = fit(ydata=unit * (CURVE + 3), p0=p0), np.array([unit, 1, unit])
    assert_like_scipy((found.x / units, found.covariance / np.outer(units, units)), ydata=CURVE + 3)


def test_a_point_at_the_origin_is_a_degree_of_freedom():
    x, y, line = [0, 0, 1, 2], [0, 0, 1.1, 1.9], lambda x, slope: slope * x
    assert_like_scipy(curve_fit(line, x, y), x, y, line, None)


def test_bounds_need_no_guess_and_a_guess_is_searched_around():
    wave = lambda t, pitch, size: size * jnp.sin(pitch * t)  # noqa: E731
    y = wave(TIMES, 17, 1) + CURVES[0] - CURVES[1]
    for found in (curve_fit(wave, TIMES, y, bounds=(0, 40)), curve_fit(wave, TIMES, y, [10, 1])):
        assert abs(found.x[0]) == pytest.approx(17, abs=0.1)


def test_keywords_of_scipy_work_or_say_what_to_write():
    options = {"method": "trf", "maxfev": 5000, "jac": "3-point", "check_finite": True}
    assert_like_scipy(fit(bounds=optimize.Bounds(*BOUNDS), full_output=False, **options))
    for name, advice in {"ftol": "Leave it out", "full_output": "fit.nfev", "x0": "p0"}.items():
        with pytest.raises(TypeError, match=advice):
            fit(**{name: 1})
    with pytest.raises(TypeError, match=r"curve_fit has no option 'bound'. Did you mean 'bounds'"):
        fit(bound=1)


def peak(x, height, centre, width, background, xp=jnp):
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + background


def assert_most_likely(x, counts, found, stderr=None):
    def deviance(p):
        return 2 * special.kl_div(counts, peak(x, *p, np)).sum()

    start = np.asarray(found, float)
    best = optimize.minimize(deviance, start, method="Nelder-Mead", bounds=[(0, None)] * 4)
    assert deviance(start) < best.fun + 0.02
    if stderr is not None:
        jacobian = optimize.approx_fprime(start, lambda p: peak(x, *p, np))
        fisher = jacobian.T @ (jacobian / peak(x, *start, np)[:, None])
        np.testing.assert_allclose(stderr, np.sqrt(np.diag(np.linalg.inv(fisher))), rtol=0.01)
    return deviance(start)


@pytest.mark.parametrize("f", [peak, on_host(lambda x, *p: peak(x, *p, np))], ids=MODELS)
def test_counts_with_gaps_have_the_most_likely_parameters_and_fisher_errors(f):
    x = np.arange(40.0)
    counts = np.random.default_rng(0).poisson(peak(x, np.c_[[8, 5e4]], 20, 3, 0.7, np)).astype("u4")
    kept = x % 9 != 4
    ydata = each(np.ma.array(counts, mask=[~kept, ~kept]))
    bounds = ([0, 0, 0.5, 0], [1e5, 40, 10, 100])
    fits = curve_fit(f, x, ydata, bounds=bounds, loss="poisson")
    for i in range(2):
        deviance = assert_most_likely(x[kept], counts[i, kept], fits.x[i], fits.stderr[i])
        assert fits.fun[i] == pytest.approx(deviance, rel=1e-3)


@pytest.mark.parametrize("least", [0, -np.inf])
def test_sparse_counts_whose_background_is_often_zero(least):
    x = np.arange(40.0)
    counts = np.random.default_rng(0).poisson(peak(x, 10, 20, 3, 0.03, np), (40, 40))
    method, bounds = jaxpso.LevenbergMarquardt(), {"background": (least, None)}
    fits = curve_fit(
        lambda x, height, centre, width, background: peak(x, height, centre, width, background),
        x,
        each(counts),
        [7, 19, 4, 1],
        bounds=bounds,
        loss="poisson",
        method=method,
    )
    assert (fits.x[:, 3] < 1e-3).sum() > 5
    for own, found in zip(counts, np.maximum(fits.x, 0), strict=True):
        assert_most_likely(x, own, found)


@given(st.floats(1e-3, 1e6), st.floats(-3, 3))
def test_the_deviance_keeps_its_digits_in_float32(count, shift):
    count, expected = np.float32([count]), np.float32([count * np.exp(shift**5 / 30)])
    found = losses.poisson(expected, count, np).residuals
    u = (expected.astype(float) - count) / count
    exact = 2 * count * np.where(abs(u) < 1e-4, u**2 / 2 - u**3 / 3, u - np.log1p(u))
    assert found.dtype == np.float32 and found**2 == pytest.approx(exact, rel=2e-5, abs=1e-30)


def test_inside_jit_and_vmap_gaps_and_faults_are_found_too():
    curves = CURVES[:3].copy()
    curves[1, 5], curves[2, 5] = np.nan, np.inf
    fits = jax.jit(jax.vmap(lambda x, y, s: fit(x, y, sigma=s), (None, 0, None)))(
        TIMES, curves, COVARIANCE
    )
    assert fits.n_points.tolist() == [30, 29, 30] and "infinite" in fits.message[2]
    assert fits.success.tolist() == [True, True, False]
    sigma = np.delete(np.delete(COVARIANCE, 5, 0), 5, 1)
    assert_like_scipy(row(fits, 1), np.delete(TIMES, 5), np.delete(curves[1], 5), sigma=sigma)


def test_the_options_of_least_squares():
    seen, model = [], lambda t, a, b, c, unit: (unit * decay(t, a, b, c), a / b)
    found = fit(
        f=model,
        p0=None,
        bounds={"a": jaxpso.Real(1e-3, 1e3, log=True), "b": (0, 20), "c": (0.25, 0.25)},
        args=(2,),
        has_aux=True,
        constraints=lambda p, unit: unit + 2 - p[1],
        callback=lambda so_far: seen.append(so_far.n_points),
    )
    (size,), _ = optimize.curve_fit(lambda t, a: 2 * numpy_decay(t, a, 4, 0.25), TIMES, CURVE)
    assert found.x.tolist() == pytest.approx([size, 4, 0.25], abs=1e-3) and seen[-1] == 30
    assert found.aux == pytest.approx(size / 4, rel=1e-3)


def test_a_swarm_has_the_same_cost_and_errors():
    options = {"ydata": WITH_OUTLIERS, "loss": "cauchy", "f_scale": 0.1, "bounds": BOUNDS}
    assert_like_scipy(fit(method=jaxpso.PSO(), **options), **options)


def test_a_vectorized_plain_model_on_a_batch():
    options = {"loss": "huber", "f_scale": 0.05}
    fits = fit(ydata=each(CURVES[:2]), f=on_host(numpy_decay, vectorized=True), **options)
    assert_like_scipy(row(fits, 1), ydata=CURVES[1], **options)


def test_a_checkpoint_resumes_and_refuses_another_loss(tmp_path):
    cut = fit(checkpoint=tmp_path, callback=lambda _: True, callback_every=1)
    assert cut.status == jaxpso.Status.CALLBACK
    np.testing.assert_array_equal(fit(checkpoint=tmp_path).covariance, fit().covariance)
    for other in ({"loss": "huber", "f_scale": 0.01}, {"loss": "huber"}, {"absolute_sigma": True}):
        with pytest.raises(ValueError, match="checkpoint"):
            fit(checkpoint=tmp_path, **other)
