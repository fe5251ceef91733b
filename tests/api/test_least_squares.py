"""Global fits, against SciPy's local ones from the true parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Status, each, least_squares, on_host
from tests.common import PSO, Spy

TIMES, BOX = np.linspace(0, 1, 40), [(0, 3), (0, 8), (1, 80)]
RNG = np.random.default_rng(0)
TRUTHS = RNG.uniform([0.5, 0.5, 10], [2, 3, 70], (60, 3))


def wave(x, xp=jnp):
    return x[0] * xp.exp(-x[1] * TIMES) * xp.cos(x[2] * TIMES)


CURVES = np.array([wave(truth, np) for truth in TRUTHS]) + RNG.normal(0, 0.03, (60, 40))


def local_fit(row):
    return optimize.curve_fit(lambda _, *x: wave(x, np), TIMES, CURVES[row], TRUTHS[row])


def test_many_curves_agree_with_curve_fit_and_a_row_of_nan_fails_alone():
    curves = np.vstack([CURVES, np.full(40, np.nan)])
    fit = jax.device_get(least_squares(lambda x, y: wave(x) - y, BOX, args=(each(curves),)))
    x, covariance = map(np.array, zip(*map(local_fit, range(60)), strict=True))
    stderr = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    agree = (np.abs(fit.x[:60] - x) < 0.1 * stderr).all(1)
    assert agree.mean() > 0.95 and fit.success.tolist() == [True] * 60 + [False]
    np.testing.assert_allclose(fit.stderr[:60][agree], stderr[agree], rtol=0.02)
    np.testing.assert_allclose(fit.covariance[:60, 0, 1][agree], covariance[agree, 0, 1], rtol=0.03)
    np.testing.assert_allclose(fit.fun[0], np.sum((wave(fit.x[0], np) - CURVES[0]) ** 2), rtol=1e-4)
    assert (
        (fit.status == Status.CONVERGED).all()
        and fit.nit.max() < 1000
        and np.isnan(fit.stderr[60]).all()
    )


def test_an_easy_curve_stops_sooner_than_a_hard_one():
    def residuals(x, frequency):
        return (
            jnp.cos(x * frequency * TIMES)
            - np.cos(0.7 * 60 * TIMES) * (frequency > 1)
            - CURVES[0] / 99
        )

    fit = least_squares(residuals, 0.01, 1, args=(each([1.0, 60.0]),))
    assert fit.nit[0] < fit.nit[1] and fit.x[1] == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("vectorized", [False, True])
def test_plain_python_by_differences_within_its_budget(vectorized):
    spy = Spy(lambda x: wave(x.T[..., None], np) - CURVES[0])
    fit, (x, covariance) = (
        least_squares(on_host(spy, vectorized), BOX, max_evals=9000),
        local_fit(0),
    )
    np.testing.assert_allclose(fit.x, x, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-2)
    assert len(spy.points) == fit.nfev <= 9000 and (spy.points >= [0, 0, 1]).all()


def test_a_log_scaled_space_a_pytree_of_residuals_and_another_method():
    space = {
        "size": jaxpso.Real(1e-3, 1e3, log=True),
        "rate": jaxpso.Real(0, 8),
        "pitch": TRUTHS[0, 2],
    }

    def residuals(x):
        misses = wave([x["size"], x["rate"], x["pitch"]]) - CURVES[0]
        return {"early": misses[:9], "late": misses[9:]}

    _, covariance = optimize.curve_fit(
        lambda _, *x: wave([*x, TRUTHS[0, 2]], np), TIMES, CURVES[0], TRUTHS[0, :2]
    )
    for method in (None, PSO):
        fit = least_squares(residuals, space, method=method)
        assert [fit.stderr["size"], fit.stderr["rate"]] == pytest.approx(
            np.sqrt(np.diag(covariance)), rel=0.02
        )
        assert fit.stderr["pitch"] is None


def test_errors_say_when_a_parameter_is_undetermined_or_on_a_bound():
    data = 2 * TIMES + 1 + TIMES**2 + RNG.normal(0, 0.01, 40)

    def residuals(x):  # a product of two, one that does nothing, one on its bound, and a good one
        return x[0] * x[1] * TIMES + 0 * x[2] + x[3] * TIMES**2 + x[4] - data

    stderr = jax.jit(
        lambda: least_squares(residuals, [0.1, 0.1, 0, 0, 0], [9, 9, 1, 0.5, 3]).stderr
    )()
    assert np.isinf(stderr[:3]).all() and np.isnan(stderr[3]) and 1e-3 < stderr[4] < 0.1


def test_a_guess_in_a_needle_is_followed_and_an_active_constraint_has_no_errors():
    def needle(x):
        return jnp.stack([1 - jnp.exp(-(((x - 3) / 1e-4) ** 2)), 0.1 + 0 * x])

    assert least_squares(needle, 0, 9, x0=3.0001).fun == pytest.approx(0.01, abs=1e-4)
    fit = least_squares(
        lambda x: x - CURVES[0], -5, 5, constraints=lambda x: 2 - x, method=PSO, max_iter=99
    )
    assert fit.x == pytest.approx(2, abs=1e-3) and np.isnan(fit.stderr)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_single_residual_has_the_same_answer_with_either_sign(sign):
    on_a_wall = jaxpso.least_squares(jaxpso.on_host(lambda v: sign * (np.exp(v) - 0.5)), 0, 3)
    assert on_a_wall.x == pytest.approx(0, abs=1e-6)
    rosenbrock = jaxpso.functions.rosenbrock
    found = jaxpso.least_squares(
        lambda x: sign * (1 + rosenbrock(x)), [-5] * 4, 5, max_evals=60_000
    )
    assert found.x == pytest.approx([1] * 4, abs=1e-4) and found.nfev <= 60_000
