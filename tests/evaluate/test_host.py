"""Plain Python objectives, directly and through SciPy."""

import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from tests.common import (
    CENTRE,
    LOWER,
    PSO,
    UPPER,
    Spy,
    assert_same_bits,
    every_method,
    numpy_bowl,
    solve,
)

BOUNDS = list(zip(LOWER, UPPER, strict=True))


def scipy_solve(fun=numpy_bowl, swarm=PSO, **keywords):
    keywords = {"bounds": BOUNDS, "options": {"method": swarm, "maxiter": 300}, **keywords}
    return optimize.minimize(fun, np.zeros(3), method=jaxpso.scipy_method, **keywords)


@every_method
def test_every_method_calls_python_exactly_nfev_times_with_float64(method):
    spy = Spy()
    result = solve(jaxpso.on_host(spy), method=method, x0=np.zeros(3), max_iter=150)
    assert len(spy.batches) == result.nfev and spy.points.dtype == np.float64
    assert result.fun == numpy_bowl(spy.points).min() == numpy_bowl(result.x) < 1e-2
    assert not jax.config.read("jax_enable_x64")

    found = scipy_solve(swarm=method, options={"method": method, "maxiter": 150})
    assert isinstance(found, optimize.OptimizeResult) and found.success and found.status == 0
    assert (found.fun, found.nfev, found.nit) == (result.fun, result.nfev, 150)


def test_finished_swarms_are_not_evaluated():
    spy = Spy()
    result = solve(jaxpso.on_host(spy, vectorized=True), n_swarms=3, target=1e-4)
    assert len(set(result.swarms.nit.tolist())) > 1 and len(spy.points) == result.nfev


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_executor_changes_no_number(vectorized):
    with ThreadPoolExecutor(2) as pool:
        pooled = solve(jaxpso.on_host(numpy_bowl, vectorized, pool))
    assert_same_bits(pooled, solve(jaxpso.on_host(numpy_bowl)))


def test_an_objective_may_overwrite_its_argument():
    def careless(x):
        x -= CENTRE
        return x @ x

    np.testing.assert_allclose(solve(jaxpso.on_host(careless)).x, CENTRE, atol=1e-3)


def test_exceptions_reach_the_caller_as_they_are():
    error = ZeroDivisionError("the simulator broke")

    def broken(x):
        raise error

    with pytest.raises(ZeroDivisionError) as caught:
        solve(jaxpso.on_host(broken))
    assert caught.value is error


def test_a_host_constraint_beside_a_traced_objective():
    result = solve(constraints=jaxpso.on_host(lambda x: 2 - x[0]), max_iter=300)
    np.testing.assert_allclose(result.x, [2, -2, 0.5], atol=1e-3)


def test_a_host_objective_inside_jit_gets_the_traced_args():
    fun = jaxpso.on_host(lambda x, shift: numpy_bowl(x - shift), vectorized=True)
    x = jax.jit(lambda shift: solve(fun, args=(shift,)).x)(1.0)
    np.testing.assert_allclose(x, CENTRE + 1, atol=1e-2)


@pytest.mark.parametrize("bounds", [BOUNDS, optimize.Bounds(LOWER, UPPER), [(None, 9)] * 3, None])
def test_scipy_bounds_and_args(bounds):
    found = scipy_solve(lambda x, shift: numpy_bowl(x - shift), args=(0.5,), bounds=bounds)
    np.testing.assert_allclose(found.x, CENTRE + 0.5, atol=1e-5)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x, least: x[0] + x[1] - least, "args": (1,)},
        [{"type": "eq", "fun": lambda x: x[0] + x[1] - 1}],
        optimize.LinearConstraint([[1, 1, 0], [0, 0, 1]], [1, -9], [1, 9]),
        optimize.NonlinearConstraint(lambda x: (x[0] + x[1]) ** 3, 1, np.inf),
    ],
    ids=["ineq", "eq", "linear", "nonlinear"],
)
def test_scipy_constraints(constraints):
    found = scipy_solve(swarm=jaxpso.Auto(16), constraints=constraints)
    assert found.success and found.constr_violation == 0
    np.testing.assert_allclose(found.x, [2, -1, 0.5], atol=2e-2)


def test_scipy_tol_ends_the_run_early():
    assert 100 < scipy_solve(tol=1e-3).nit < 160


def test_scipy_callbacks_in_both_forms():
    points, costs = [], []

    def modern(intermediate_result):
        costs.append(intermediate_result.fun)
        if len(costs) == 5:
            raise StopIteration

    stopped = scipy_solve(callback=modern)
    assert (stopped.nit, stopped.status, stopped.success, stopped.fun) == (5, 99, False, costs[-1])
    assert scipy_solve(callback=points.append).nit == len(points) == 300
    assert numpy_bowl(np.array(points[:5])).tolist() == costs


def test_scipy_names_a_misspelt_option():
    with pytest.warns(optimize.OptimizeWarning, match="Did you mean 'maxiter'"):
        assert scipy_solve(options={"method": PSO, "maxitr": 3, "maxfev": 160}).nit == 9


def test_scipy_hears_of_ctrl_c():
    spy = Spy(
        lambda x: numpy_bowl(x) if len(spy.batches) < 40 else signal.default_int_handler(2, None)
    )
    found = scipy_solve(spy)
    assert (found.success, found.nfev, found.fun) == (False, 39, numpy_bowl(spy.points[:39]).min())


@pytest.mark.parametrize("bounds", [[(2, None)] * 3, optimize.Bounds(2, 9)])
def test_scipy_moves_x0_into_the_bounds(bounds):
    spy = Spy()
    np.testing.assert_allclose(scipy_solve(spy, bounds=bounds).x, 2, atol=1e-4)
    assert spy.points[0].tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    "where", [{"bounds": (0, 9)}, {"bracket": (1, 2)}, {"bracket": (0, 2, 9)}, {}]
)
def test_scipy_minimize_scalar(where):
    options = {"method": PSO, "maxiter": 200, "seed": np.random.default_rng(0)}
    found = optimize.minimize_scalar(
        lambda x, a: abs(x - a), args=(3,), method=jaxpso.scipy_method, options=options, **where
    )
    assert isinstance(found.x, float) and found.x == pytest.approx(3, abs=1e-4) and found.success


def test_scipy_keep_feasible():
    spy = Spy()
    scipy_solve(spy, constraints=optimize.LinearConstraint([1, 0, 0], 2, keep_feasible=True))
    assert 2 <= spy.points[:, 0].min() < 2.001


def test_plain_python_and_callbacks_keep_the_users_precision():
    seen = set()

    def note(x):
        seen.add(jnp.zeros(()).dtype.name)

    solve(jaxpso.on_host(lambda x: note(x) or numpy_bowl(x)), callback=note, max_iter=10)
    assert seen == {"float32"}


def test_a_failure_of_the_call_that_tells_rows_from_columns_is_skipped():
    sizes = []

    def fun(x):
        sizes.append(len(x))
        if sizes == [4, 1]:
            raise RuntimeError("no licence")
        return jaxpso.Outcome(numpy_bowl(x), constraints=[x[:, 0], *(x[:, 1] - [[7], [8], [9]])])

    plain = jaxpso.on_host(fun, vectorized=True, on_error="skip")
    with pytest.warns(UserWarning, match="4 calls failed"):
        result = solve(plain, method=jaxpso.PSO(4), max_iter=30)
    assert result.success and result.x[0] <= 0


def test_a_space_of_more_points_than_a_float_can_count():
    space = [jaxpso.Permutation(30)] * 10, jaxpso.Integer(0, 9)
    result = jaxpso.minimize(jaxpso.on_host(lambda x: x[1]), space, method=PSO, max_iter=10)
    assert result.fun == 0
