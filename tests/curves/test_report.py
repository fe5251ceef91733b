"""A fit in words, as a table and as a picture."""

import subprocess

import numpy as np
import pytest

import jaxpso
from jaxpso import curve_fit, each, on_host
from tests.common import python
from tests.curves.common import CURVE, CURVES, SIGMA, TIMES, decay, fit, numpy_decay


def test_a_report_has_each_value_to_the_digits_of_its_error():
    line = on_host(lambda x, slope, intercept: slope * x + intercept)
    found = curve_fit(line, [10, 11, 12, 13], [20.1, 21.9, 24.1, 25.9])
    assert str(found).splitlines()[1:] == [
        "  slope     = 1.960 ± 0.057",
        "  intercept = 0.46 ± 0.65",
        "  reduced chi-square: 0.016",
        "  slope and intercept are strongly correlated (-0.9953)",
    ]
    assert found.to_pandas().loc[0, "intercept_stderr"] == float(found.stderr[1])


def test_a_report_says_what_needs_attention():
    model = on_host(lambda t, a, b, rate, offset: numpy_decay(t, b, rate, offset))
    options = {"f": model, "p0": None, "bounds": ([0, 0, 0, 0], [5, 5, 2, 1])}
    lines = str(fit(**options)).splitlines()
    assert "not determined" in lines[1] and lines[3] == "  rate   = 2 (on a bound)"
    lines = str(fit(ydata=each(np.r_[CURVES[:3], [CURVE * np.nan]]), **options)).splitlines()
    assert lines[0] == "4 fits, of which 3 succeeded." and len(lines) == 7
    assert lines[1].endswith("3 not determined") and lines[3].endswith("3 on a bound")


def test_the_picture_has_the_data_the_curve_its_band_and_the_residuals():
    fits = fit(ydata=each(CURVES), sigma=SIGMA)
    ax = jaxpso.plot.fit(fits, decay, TIMES, each(CURVES), SIGMA, problem=4)
    (data, curve), residuals = ax.lines, ax.figure.axes[1].lines[0]
    size, rate, _ = x = np.asarray(fits.x[4], float)
    np.testing.assert_array_equal(data.get_ydata(), CURVES[4])
    np.testing.assert_allclose(residuals.get_ydata(), CURVES[4] - numpy_decay(TIMES, *x), atol=1e-5)
    grid, values = curve.get_data()
    assert len(grid) > 400 and values == pytest.approx(numpy_decay(grid, *x), abs=1e-5)
    t, y = ax.collections[-1].get_paths()[0].vertices.T
    jacobian = np.c_[np.exp(-rate * t), -size * t * np.exp(-rate * t), 1 + 0 * t]
    error = np.sqrt(np.einsum("ti,ij,tj->t", jacobian, np.asarray(fits.covariance[4]), jacobian))
    np.testing.assert_allclose(np.abs(y - numpy_decay(t, *x)), error, rtol=0.01)


def test_a_model_that_sums_over_its_points_is_drawn_at_those_alone():
    model, y = on_host(lambda t, size: size * np.cumsum(t)), np.cumsum(TIMES) + CURVE
    ax = jaxpso.plot.fit(curve_fit(model, TIMES, y), model, TIMES, y)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), TIMES)


def test_pandas_and_xarray_stay_optional():
    code = """import sys
sys.modules.update(pandas=None, xarray=None)
import jaxpso
fit = jaxpso.curve_fit(lambda x, a: a * x, [1, 2, 3], [2, None, 6.1])
print(fit)
fit.to_pandas()"""
    out, error = python("-c", code, stdout=subprocess.PIPE, stderr=subprocess.PIPE).communicate()
    assert "a = 2.030" in out and "pip install pandas" in error
