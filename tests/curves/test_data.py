"""Data as people bring it: the result of clean data, or a message that names the cause."""

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpso
from jaxpso import curve_fit, each, on_host
from tests.common import assert_same_bits
from tests.curves.common import (
    BOUNDS,
    CURVE,
    CURVES,
    P0,
    SIGMA,
    TIMES,
    assert_like_scipy,
    decay,
    fit,
    numpy_decay,
    row,
)

IS_GAP = np.random.default_rng(1).uniform(size=CURVES.shape) < 0.2
GAPPY = np.where(IS_GAP, np.nan, CURVES)


def test_one_curve_in_any_form(compilations):
    clean = fit(ydata=GAPPY[0])
    fit(np.where(TIMES > 1, TIMES, np.nan))  # any gap in xdata needs a look at the model
    compilations.clear()
    index = np.arange(100, 130)
    for xdata, ydata in (
        (TIMES.tolist(), [None if np.isnan(y) else y for y in GAPPY[0]]),
        (tuple(TIMES), np.ma.array(CURVE, mask=IS_GAP[0])),
        (pd.Series(TIMES, index), pd.Series(GAPPY[0], index, "Float64")),
        (xr.DataArray(TIMES), pd.Series(GAPPY[0], dtype="Float64").astype(object)),
        (TIMES.astype(">f8"), da.from_array(GAPPY[0])),
        (np.ma.array(TIMES, mask=IS_GAP[0]), CURVE),
    ):
        assert_same_bits(fit(xdata, ydata), clean)
    assert not compilations
    assert_same_bits(fit(np.float32(TIMES)), fit(np.float32(TIMES).astype(float)))
    for xdata, ydata in ((TIMES[:, None], GAPPY[0]), (TIMES, pd.DataFrame({"y": GAPPY[0]}))):
        np.testing.assert_allclose(fit(xdata, ydata).stderr, clean.stderr, rtol=1e-3)
    by_name = {"offset": 0, "size": 1, "rate": 1}
    for p0 in (by_name, pd.Series(by_name), np.int8(P0), jnp.array(P0)):
        assert_same_bits(fit(ydata=GAPPY[0], p0=p0), clean)


def test_many_curves_in_any_form():
    clean = fit(ydata=each(GAPPY))
    for i, is_gap in enumerate(IS_GAP):
        assert_like_scipy(row(clean, i), TIMES[~is_gap], CURVES[i, ~is_gap])
    frame = pd.DataFrame(GAPPY.T, columns=list("abcdef"), dtype="Float64")
    masked = np.ma.array(CURVES, mask=IS_GAP)
    cube = xr.DataArray(GAPPY.T.reshape(30, 2, 3), {"x": [5, 6, 7]}, ("time", "y", "x"))
    for ydata in (each(masked), each(list(masked)), each(da.from_array(masked, 4))):
        assert_same_bits(fit(ydata=ydata), clean)
    table = fit(ydata=each(frame, axes="columns")).to_pandas()
    assert (
        table.loc["c", "rate"] == clean.x[2, 1]
        and table.loc["f", "size_stderr"] == clean.stderr[5, 0]
    )
    maps = fit(ydata=each(cube.chunk(time=1), axes=("y", "x")))
    np.testing.assert_array_equal(maps.stderr, clean.stderr.reshape(2, 3, 3))
    np.testing.assert_array_equal(maps.n_points, (~IS_GAP).sum(1).reshape(2, 3))
    table = maps.to_pandas()
    assert table.index.names == ["y", "x"] and table.loc[(1, 6), "offset"] == clean.x[4, 2]


@pytest.mark.parametrize("f", [decay, on_host(numpy_decay)], ids=["traced", "plain"])
def test_curves_of_different_lengths_with_their_own_guesses_and_bounds(f):
    xs, ys, sigmas = ([a[::2], a, a[:20]] for a in (TIMES, CURVE, SIGMA))
    options = {"p0": {"rate": each([1, 2, 3])}, "bounds": {"size": (0, each([5, 6, 7]))}}
    fits = fit(each(xs), each(ys), f, sigma=each(sigmas), nan_policy="raise", **options)
    assert fits.n_points.tolist() == [15, 30, 20]
    for i in range(3):
        assert_like_scipy(row(fits, i), xs[i], ys[i], sigma=sigmas[i])


def test_several_predictors_an_image_and_a_table():
    u, v = np.meshgrid(np.arange(6.0), np.arange(5.0))
    image = 2 * u - v**2 + (CURVES[0] - CURVES[1]).reshape(5, 6)
    pair = np.stack([u.ravel(), v.ravel()])[:, 1:]
    model = lambda x, a, b: a * x[0] + b * x[1] ** 2  # noqa: E731
    u[0, 0] = np.nan
    frame = pd.DataFrame({"u": u.ravel(), "v": v.ravel().astype(int), "who": "me"})
    for found in (
        curve_fit(model, (u, v), image),
        curve_fit(lambda x, a, b: model(x.T, a, b), frame[["u", "v"]].to_numpy(), image.ravel()),
        curve_fit(lambda x, a, b: a * x["u"] + b * x.v**2, frame, image.ravel()),
    ):
        assert_like_scipy(found, pair, image.ravel()[1:], model, None)


def test_complex_values_count_twice():
    z = 2 / (1 + 3j * TIMES) + (CURVES[0] - CURVES[1]) + 1j * (CURVES[2] - CURVES[3])
    model = lambda w, size, time: size / (1 + 1j * w * time)  # noqa: E731
    found = curve_fit(model, TIMES, np.r_[z[:-1], np.nan], sigma=SIGMA)

    def parts(values):
        return np.r_[values.real[:-1], values.imag[:-1]]

    assert found.n_points == 58
    in_parts = lambda w, *p: parts(model(w, *p))  # noqa: E731
    assert_like_scipy(found, TIMES, parts(z), in_parts, [1, 1], sigma=np.tile(SIGMA[:-1], 2))


def test_a_nan_from_the_model_is_a_failure_and_no_gap():
    root = lambda t, size, start: size * jnp.sqrt(t - start)  # noqa: E731
    ydata = np.r_[np.nan, np.sqrt(np.maximum(TIMES[1:] - 1, 0))]
    found = curve_fit(root, TIMES, ydata, bounds=([0, 0], [5, 1.9]))
    assert found.success and found.x[1] <= TIMES[1] and found.n_points == 29
    failed = curve_fit(root, TIMES, ydata, bounds=([0, 1], [5, 1.9]))
    assert np.isnan(failed.x).all()
    with pytest.raises(RuntimeError, match="not found: No finite cost"):
        _popt, _pcov = failed


def test_a_bad_curve_fails_alone_and_says_why():
    curves, sigmas = np.abs(CURVES), np.tile(SIGMA, (6, 1))
    curves[1, 3], curves[2, 2:], curves[3], sigmas[4, 7], sigmas[5, 7] = (
        np.inf,
        np.nan,
        np.nan,
        0,
        -1,
    )
    fits = fit(ydata=each(curves), sigma=each(sigmas))
    assert fits.success.tolist() == [True, *[False] * 5] and np.isnan(fits.x[1:]).all()
    causes = ["infinite", "fewer points", "fewer points", "sigma must be", "sigma must be"]
    assert all(cause in text for cause, text in zip(causes, fits.message[1:], strict=True))
    assert_like_scipy(row(fits, 0), sigma=SIGMA)
    assert fits.nfev[1:].max() < 50 and "2: sigma must be positive" in str(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ydata": CURVES}, r"returned the shape \(30,\), but ydata has \(6, 30\).*each"),
        ({"ydata": each(CURVES.T)}, "axes of any jaxpso.each"),
        ({"ydata": [CURVE, CURVE[1:]]}, r"differ in length.*each\(ydata\)"),
        ({"xdata": each([TIMES, TIMES[1:]]), "ydata": each([CURVE, CURVE[2:]])}, "Row 1 has 28"),
        ({"ydata": []}, "empty"),
        ({"ydata": CURVE.astype(str)}, "ydata must hold numbers"),
        ({"ydata": CURVE + 0j}, "both must be complex"),
        ({"xdata": pd.date_range("2020", periods=30)}, "dates.*timedelta64"),
        ({"xdata": list(pd.date_range("2020", periods=30).date)}, "dates.*timedelta64"),
        ({"xdata": np.r_[TIMES, np.nan]}, "xdata has gaps"),
        ({"xdata": TIMES[:2], "ydata": CURVE[:2]}, "fewer points.*it has 2"),
        ({"ydata": np.r_[CURVE[1:], np.inf]}, "infinite"),
        ({"ydata": each(GAPPY), "nan_policy": "raise"}, "contains NaN.*row 0"),
        ({"ydata": GAPPY[0], "check_finite": True}, "contains NaN"),
        ({"sigma": SIGMA - 0.02}, "sigma must be positive"),
        ({"sigma": -1, "ydata": each(CURVES)}, "sigma must be positive"),
        ({"sigma": np.ones((6, 30)), "ydata": each(CURVES)}, "sigma has the shape.*each"),
        ({"sigma": np.ones((30, 30))}, "not symmetric and positive definite"),
        ({"loss": "poisson", "ydata": CURVE - 1}, "negative"),
        ({"loss": "poisson", "sigma": 1}, "own sigma"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale must be positive"),
        ({"bounds": {"rat": (0, 1)}}, "bounds names 'rat'.*Did you mean 'rate'"),
        ({"bounds": {"rate": jaxpso.Integer(0, 1)}}, "integrality"),
        ({"bounds": [(0, 1)] * 3}, "bounds must have two entries"),
        ({"bounds": ([0, 0], 5)}, "one for each of"),
        ({"bounds": BOUNDS[::-1]}, "above the upper for size"),
        ({"bounds": {"rate": (2, 3)}}, "p0 is outside the bounds of rate"),
        ({"p0": [1, 1]}, "p0 is for 2 parameters"),
        ({"p0": np.ones((6, 3))}, "mark it with jaxpso.each"),
        ({"p0": each(np.ones((5, 3))), "ydata": each(CURVES)}, "ydata has 6 and p0 has 5"),
        ({"f": lambda t, *p: t, "p0": None}, "pass p0"),
        ({"f": numpy_decay}, "jaxpso.on_host"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_labels_in_another_order_are_refused():
    along = xr.DataArray(CURVE, {"t": TIMES})
    image = xr.DataArray(np.outer(CURVE, TIMES), dims=("u", "v"))
    for xdata, ydata, options in (
        (pd.Series(TIMES), pd.Series(CURVE)[::-1], {}),
        (along.t, along[::-1], {}),
        (TIMES, along, {"sigma": 0 * along[::-1] + 1}),
        (along.t, each(along[::-1].expand_dims(run=2), axes="run"), {}),
        (image, image.T, {}),
    ):
        with pytest.raises(ValueError, match="align them first"):
            fit(xdata, ydata, **options)


def centred(t, slope, level):
    return slope * (t - t.mean()) + level


def from_the_start(t, slope, level):
    return slope * (t - t[0]) + level


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
@pytest.mark.parametrize("f", [centred, from_the_start])
def test_a_gap_in_ydata_never_changes_what_the_model_sees(f, wrap):
    exact = f(TIMES, 2.0, 1.0)
    late = np.where(TIMES > 0.5, exact, np.nan)
    np.testing.assert_allclose(fit(TIMES, late, wrap(f), p0=None).x, [2, 1], rtol=1e-6)
    np.testing.assert_allclose(
        fit(TIMES, each([exact, late]), wrap(f), p0=None).x, [[2, 1]] * 2, rtol=1e-6
    )


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
@pytest.mark.parametrize("f", [centred, from_the_start])
def test_a_model_never_sees_a_point_that_is_dropped(f, wrap):
    late = np.where(TIMES > 0.5, CURVE, np.nan)
    options = {"f": wrap(f), "p0": None}
    for found in (
        fit(TIMES, late, nan_policy="omit", **options),
        fit(np.where(TIMES > 0.5, TIMES, np.nan), CURVE, **options),
    ):
        assert_like_scipy(found, TIMES[8:], CURVE[8:], f, None)
    for xdata, ydata in ((TIMES, [CURVE, late]), (each([TIMES[8:], TIMES]), [CURVE[8:], CURVE])):
        if f is centred or xdata is TIMES:  # the filling of a short curve comes after its start
            with pytest.raises(ValueError, match="reads its points together"):
                fit(xdata, each(ydata), nan_policy="omit", **options)


def test_inside_jit_a_model_never_sees_what_fills_a_gap_in_xdata():
    late = np.where(TIMES > 0.5, TIMES, np.nan)
    known = jax.jit(lambda y: fit(late, y, centred, p0=None))(CURVE)
    assert_like_scipy(known, TIMES[8:], CURVE[8:], centred, None)

    traced = jax.jit(jax.vmap(lambda x: fit(x, CURVE, centred, p0=None)))(np.stack([TIMES, late]))
    assert traced.success.tolist() == [True, False] and "points together" in traced.message[1]
    blind = jax.jit(lambda x: fit(each(x), CURVE))(np.stack([TIMES, late]))
    assert blind.success.all() and blind.n_points.tolist() == [30, 22]


def test_no_curve_and_strict_settings():
    assert fit(ydata=each(CURVES[:0])).covariance.shape == (0, 3, 3)
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        found = fit(ydata=GAPPY[0], sigma=0.1)
    assert_like_scipy(found, TIMES[~IS_GAP[0]], CURVE[~IS_GAP[0]])


def test_a_plain_model_inside_jit_is_refused_for_the_true_cause():
    line = jaxpso.on_host(lambda x, slope: slope * np.asarray(x))
    fit = jax.jit(lambda x: jaxpso.curve_fit(line, x, np.arange(5.0), p0=[1]).x)
    with pytest.raises(ValueError, match="outside jit"):
        fit(jnp.arange(5.0))


def test_a_model_that_counts_its_points_does_not_count_the_dropped_ones():
    def ramp(t, offset, slope):
        return offset + slope * t / len(t)

    times = np.where(np.arange(30) < 20, TIMES, np.nan)
    assert curve_fit(ramp, times, 1 + 2 * TIMES).x == pytest.approx([1, 40])
    with pytest.raises(ValueError, match="reads its points together"):
        curve_fit(ramp, each([TIMES[:20], TIMES]), each([CURVE[:20], CURVE]))
    assert not jax.jit(lambda times: curve_fit(ramp, times, CURVE).success)(times)
