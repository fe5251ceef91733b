"""Curves that the tests of fits share, and SciPy's answers for them."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso

DESCENT = jaxpso.LevenbergMarquardt()
TIMES, BOX = np.linspace(0, 1, 40), [(0, 10), (0, 50)]
NOISE = np.random.default_rng(0).normal(0, 0.02, (300, 40))
RATES = np.linspace(1, 9, 300)
CURVES = 2 * np.exp(-RATES[:, None] * TIMES) + NOISE
CURVE = CURVES[75]


def decay(x, curve=CURVE, times=TIMES, xp=jnp):
    return x[0] * xp.exp(-x[1] * times) - curve


def numpy_decay(x, curve=CURVE, times=TIMES):
    return decay(x, curve, times, np)


def assert_like_scipy(fit, residuals, **options):
    """`residuals` are in NumPy. SciPy goes on from the fit, so it must stay where it is."""
    found = optimize.least_squares(residuals, np.asarray(fit.x, float), x_scale="jac", **options)
    variance = 2 * found.cost / (len(found.fun) - len(found.x))
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    assert (np.abs(np.asarray(fit.x) - found.x) < 0.05 * stderr).all()
    np.testing.assert_allclose(fit.fun, 2 * found.cost, rtol=1e-3)
    np.testing.assert_allclose(fit.stderr, stderr, rtol=0.01)
