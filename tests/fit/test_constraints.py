"""Inequality constraints inside the descent, against SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxpso
from jaxpso import each, least_squares, on_host
from tests.fit.common import BOX, DESCENT, NOISE, TIMES, decay, numpy_decay


def lowest_cost(residuals, constraints, box, start):
    found = optimize.minimize(
        lambda x: np.sum(residuals(x) ** 2),
        start,
        bounds=box,
        constraints={"type": "ineq", "fun": lambda x: -constraints(x)},
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 500},
    )
    return found.fun


@pytest.mark.parametrize("curved", [False, True])
@given(seed=st.integers(0, 2**32 - 1))
def test_a_convex_problem_from_any_start_ends_feasible_and_lowest(curved, seed):
    rng = np.random.default_rng(seed)
    matrix, normals = rng.normal(size=(12, 4)), rng.normal(size=(3, 4))
    data = matrix @ rng.normal(0, 1, 4) + rng.normal(size=12)

    def residuals(x, matrix=matrix, data=data, _=None):
        return matrix @ x - data

    def constraints(x, _=None, __=None, normals=normals):
        return normals @ x - 0.5 + curved * (x @ x)

    options = {"x0": rng.uniform(-1, 1, 4), "args": (matrix, data, normals), "method": DESCENT}
    fit = least_squares(residuals, -1, 1, constraints=constraints, **options)
    expected = lowest_cost(residuals, constraints, [(-1, 1)] * 4, np.zeros(4))
    assert fit.success and fit.fun == pytest.approx(expected, rel=1e-3)


def test_an_order_of_two_rates_keeps_them_apart_at_little_cost():
    def residuals(x, curve):
        return decay(x[:2], curve) + decay(x[2:], 0)

    curves = each(np.exp(-2 * TIMES) + 2 * np.exp(-15 * TIMES) + NOISE[:100] / 4)
    free = least_squares(residuals, [0] * 4, 50, args=(curves,))
    ordered = least_squares(
        residuals, [0] * 4, 50, args=(curves,), constraints=lambda x, _: x[1] - x[3]
    )
    assert np.mean(ordered.fun <= 1.002 * free.fun) > 0.97 and (ordered.violation == 0).all()
    assert np.mean(free.x[:, 1] > free.x[:, 3]) > 0.1 and ordered.nfev.sum() < 3 * free.nfev.sum()
    errors = (np.median(np.sort(fits.stderr), 0) for fits in (ordered, free))
    np.testing.assert_allclose(*errors, rtol=0.02)


def disc(x):
    return x[0] ** 2 + x[1] ** 2 - 9


@pytest.mark.parametrize(
    "way", ["traced", "outcome", "plain constraint", "plain outcome", "plain constraint in jit"]
)
def test_an_active_constraint_however_it_is_given(way):
    fun, constraints = {
        "traced": (decay, disc),
        "outcome": (lambda x: jaxpso.Outcome(decay(x), disc(x)), None),
        "plain outcome": (on_host(lambda x: jaxpso.Outcome(numpy_decay(x), disc(x))), None),
    }.get(way, (decay, on_host(disc)))

    def run():
        return least_squares(fun, BOX, constraints=constraints)

    fit = jax.jit(run)() if way.endswith("jit") else run()
    assert fit.success and np.isnan(fit.stderr).all()
    assert fit.fun == pytest.approx(lowest_cost(numpy_decay, disc, BOX, [1, 1]), rel=1e-3)


def test_no_feasible_point():
    fit = least_squares(decay, BOX, constraints=lambda x: 1 + jnp.abs(x[0] - 5))
    assert not fit.success and fit.message.startswith("No feasible point")
    assert fit.violation == pytest.approx(1, abs=0.01) and np.isnan(fit.stderr).all()
