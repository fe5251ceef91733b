"""The derivative of the solution itself: against closed forms, Optimistix and differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxpso
from jaxpso import Integer, Real, each
from tests.common import solve
from tests.curves.common import BOUNDS, CURVES, TIMES, decay

A = np.float32([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])


def quadratic(x, b):
    return x @ A @ x / 2 - b @ x


def test_both_modes_second_derivatives_and_aux():
    def answers(b):
        result = solve(lambda x: (quadratic(x, b), x * b), has_aux=True, max_iter=200, n_swarms=2)
        return result.x, result.aux, result.fun

    def derivatives(b):
        hessian = jax.hessian(lambda b: answers(b)[2])(b)
        return jax.jacfwd(answers)(b), jax.jacrev(lambda b: answers(b)[0])(b), hessian

    b, inverse = np.float32([1, -1, 0.5]), np.linalg.inv(A)
    (of_x, of_aux, of_fun), in_reverse, hessian = jax.jit(derivatives)(b)
    np.testing.assert_allclose([of_x, in_reverse, -hessian], [inverse] * 3, atol=1e-4)
    np.testing.assert_allclose(of_fun, -inverse @ b, atol=5e-3)
    np.testing.assert_allclose(of_aux, b[:, None] * inverse + np.diag(inverse @ b), atol=5e-3)


def test_walls_are_followed_and_whole_numbers_stay():
    def answers(t):
        space = [Real(-5, t[0]), Real(1e-3, 10, log=True), Integer(0, 9), Real(t[2], t[2])]

        def profit(x):
            return -((x[0] - 3) ** 2) - (x[1] - x[0] * t[1] - x[3]) ** 2 - (x[2] - 8 * t[1]) ** 2

        result = jaxpso.maximize(profit, space, method=jaxpso.PSO(), max_iter=200)
        return jnp.stack([*result.x[:2], result.x[3], result.fun])

    expected = [[1, 0, 0], [0.5, 2, 1], [0, 0, 1], [2, 0, 0]]
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(answers))(jnp.array([2, 0.5, 1])), expected, atol=0.01
    )


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_active_constraints_enter_through_their_multipliers(kind):
    def answers(t):
        circle = {kind: lambda x: jnp.stack([x @ x - t[2] ** 2])}
        if kind == "constraints":
            circle[kind] = [circle[kind], lambda x: x[0] - 9 * t[2]]
        result = solve(lambda x: t[:2] @ x, [-3, -3], 3, max_iter=600, method=None, **circle)
        return jnp.append(result.x, result.fun)

    def exact(t):
        return -t[2] * jnp.append(t[:2], t[:2] @ t[:2]) / jnp.linalg.norm(t[:2])

    t = jnp.array([1.0, 2, 1.5])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(answers))(t), jax.jacfwd(exact)(t), atol=0.02)


COSTS = [
    (lambda x, t: jaxpso.functions.rastrigin(x - t), 1),
    (lambda x, t: (x[0] - t * 3.846) ** 2 + x[1] ** 2, 3.846),  # beside a wall, and not on it
    (lambda x, t: t * x[0] + x[1] ** 2, 0),
    (lambda x, t: (x[0] + x[1] - t) ** 2, np.nan),
    (lambda x, t: (x @ x - t) ** 2, np.nan),
    (lambda x, t: (x[0] - t) ** 2, np.nan),
    (lambda x, t: jnp.abs(x[0] - t) + (x @ x) / 9, np.nan),
    (lambda x, t: jnp.where(x[0] < t, jnp.inf, x @ x), np.nan),
    (lambda x, t: jnp.nan * (x @ x - t), np.nan),
]


def test_in_a_flat_valley_at_a_kink_or_after_a_failure_it_is_nan():
    def first(t, case):
        def cost(x, t):
            return jax.lax.switch(case, [cost for cost, _ in COSTS], x, t)

        return solve(cost, [-5, -5], 5, args=(t,), max_iter=300, n_swarms=8).x[0]

    slope = jax.jit(jax.grad(first))
    found = [slope(1.3, i) for i in range(len(COSTS))]
    np.testing.assert_allclose(found, [expected for _, expected in COSTS], atol=1e-3)


def test_a_fit_agrees_with_optimistix_and_a_failed_one_spoils_no_other(float64):
    times = jnp.array(TIMES.tolist())

    def rates(scale, curves):
        model = lambda t, *p: decay(scale * t, *p)  # noqa: E731
        fits = jaxpso.curve_fit(
            model, times, each(curves), bounds=BOUNDS, loss="soft_l1", f_scale=0.05
        )
        return jnp.where(fits.success, fits.x[:, 1], 0).sum()

    def theirs(scale, curve):
        def cost(p, args):
            z = ((decay(args[0] * times, *p) - args[1]) / 0.05) ** 2
            return jnp.sqrt(1 + z)[1:].sum()

        return optimistix.minimise(
            cost, optimistix.BFGS(1e-12, 1e-12), jnp.array([2.0, 3, 0.5]), (scale, curve)
        ).value[1]

    curves = np.stack([CURVES[0], np.nan * TIMES])
    curves[0, 0] = np.nan
    of_scale, of_data = jax.jit(jax.grad(rates, (0, 1)))(1.0, curves)
    expected = jax.grad(theirs, (0, 1))(1.0, jnp.array(CURVES[0]))
    assert of_scale == pytest.approx(float(expected[0]), rel=1e-4) and not of_data[1].any()
    np.testing.assert_allclose(of_data[0], expected[1], atol=1e-4)


def test_of_many_minima_it_is_that_of_the_lowest_under_vmap():
    def pitch(t):
        curve = jnp.sin(t**2 * TIMES) + 0.1 * jnp.cos(5 * TIMES)
        return jaxpso.least_squares(lambda w: jnp.sin(w * TIMES) - curve, 0, 40).x

    t, both = jnp.array([2.0, 3, 5]), jax.jit(jax.vmap(jax.value_and_grad(pitch)))
    differences = (both(t + 0.01)[0] - both(t - 0.01)[0]) / 0.02
    np.testing.assert_allclose(both(t)[1], differences, rtol=0.02)


def solved(rate, solver, **options):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, solver, 0, 1, 0.2, 1.0, rate, max_steps=8, **options).ys[0]


def looped(rate):
    def step(state):
        return state[0] + 1, state[1] * (1 - rate / 5)

    return jax.lax.while_loop(lambda state: state[0] < 5, step, (0, 1.0))[1]


def in_forward_mode(rate):
    return solved(rate, diffrax.Euler(), adjoint=diffrax.ForwardMode())


@pytest.mark.parametrize("model", [in_forward_mode, looped])
def test_through_diffrax_and_a_while_loop(model):
    """Both models are (1 - rate / 5) ** 5."""

    def rate(final):
        return solve(lambda r: (model(r) - final) ** 2, 0, 3).x

    assert jax.jit(jax.jacfwd(rate))(0.5) == pytest.approx(-(0.5**-0.8), rel=1e-2)


def test_a_cost_with_no_hessian_has_a_derivative_of_fun_alone():
    def fit(final):
        return solve(lambda r: (solved(r, diffrax.Tsit5()) - final) ** 2 + final**2, 0, 3)

    assert jax.jit(jax.grad(lambda final: fit(final).fun))(0.5) == pytest.approx(1, rel=1e-2)
    with pytest.raises(NotImplementedError, match="no Hessian"):
        jax.eval_shape(jax.grad(lambda final: fit(final).x), 0.5)


def test_a_gradient_outside_jit_is_not_compiled_one_operation_at_a_time(compilations):
    b = np.float32([1, -1, 0.5])
    slopes = jax.grad(lambda b: solve(quadratic, args=(b,), max_iter=200).fun)(b)
    np.testing.assert_allclose(slopes, -np.linalg.solve(A, b), atol=5e-3)
    assert len(compilations) < 150  # there are over 400 operations


def test_a_call_that_takes_no_derivative_traces_none(monkeypatch):
    monkeypatch.setattr("jaxpso._implicit.minimum.with_active_set", pytest.fail)
    assert jax.eval_shape(lambda b: solve(quadratic, args=(b,)).x, A[0]).shape == (3,)


def test_at_a_kink_of_a_constraint_the_slope_is_nan_and_beside_it_right():
    def lowest(size, centre):
        cost = lambda x: ((x - centre) ** 2).sum()  # noqa: E731
        within = lambda x: jnp.abs(x).sum() - size  # noqa: E731
        return jaxpso.minimize(cost, [(-5, 5)] * 2, constraints=within, max_evals=3900).fun

    centres = jnp.array([[3, 0.5], [3, 1.8], [3, 3]])
    slopes = jax.vmap(jax.grad(lowest), (None, 0))(1.0, centres)
    np.testing.assert_allclose(slopes, [np.nan, np.nan, -5], rtol=0.02)


def test_the_walls_of_a_wide_box_are_not_active():
    def best(budget):
        cost = lambda x: -jnp.log(x[0]) - 2 * jnp.log(x[1])  # noqa: E731
        found = jaxpso.minimize(
            cost, jnp.zeros(2), 1000.0, constraints=lambda x: x.sum() - budget, max_evals=3900
        )
        return jnp.append(found.x, found.fun)

    np.testing.assert_allclose(jax.jacfwd(best)(3.0), [1 / 3, 2 / 3, -1], atol=0.05)
