"""A model and its data, and SciPy's answer for them."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso

TRUTH, P0, BOUNDS = [2.0, 3.0, 0.5], [1, 1, 0], ([0, 0, -2], [10, 20, 2])
TIMES = np.linspace(0, 2, 30)
SIGMA = np.linspace(0.02, 0.06, 30)


def decay(t, size, rate, offset):
    return size * jnp.exp(-rate * t) + offset


def numpy_decay(t, size, rate, offset):
    return size * np.exp(-rate * t) + offset


CURVES = numpy_decay(TIMES, *TRUTH) + np.random.default_rng(0).normal(0, SIGMA, (6, 30))
CURVE = CURVES[0]


def fit(xdata=TIMES, ydata=CURVE, f=decay, **options):
    return jaxpso.curve_fit(f, xdata, ydata, **{"p0": P0, **options})


def assert_like_scipy(found, xdata=TIMES, ydata=CURVE, f=numpy_decay, p0=TRUTH, **options):
    """The parameters to a twentieth of their errors, and the covariance to 2% of its scale."""
    exact = {"method": "trf", "ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13, "x_scale": "jac"}
    popt, pcov = optimize.curve_fit(f, xdata, ydata, p0, **exact, **options)
    errors = np.sqrt(np.diag(pcov))
    x, covariance = map(np.asarray, found)
    np.testing.assert_allclose((x - popt) / errors, 0, atol=0.05)
    np.testing.assert_allclose((covariance - pcov) / np.outer(errors, errors), 0, atol=0.02)


def row(fits, index):
    return fits.x[index], fits.covariance[index]
