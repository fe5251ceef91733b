"""Stopping, batching and results."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Status
from jaxpso._placement import tiling
from jaxpso._run import driver
from tests.common import CENTRE, LOWER, PSO, UPPER, Spy, assert_same_bits, bowl, numpy_bowl, solve


@pytest.mark.parametrize(
    ("budget", "nit", "status"),
    [
        ({"max_iter": 0}, 0, Status.MAX_ITER),
        ({"max_iter": 1e1}, 10, Status.MAX_ITER),
        ({"max_iter": None}, 1000, Status.MAX_ITER),
        ({"max_iter": None, "max_evals": 95}, 4, Status.MAX_EVALS),
        ({"max_iter": 3, "max_evals": 1e4}, 3, Status.MAX_ITER),
        ({"max_evals": 16}, 0, Status.MAX_EVALS),
    ],
)
def test_budgets_are_spent_and_never_exceeded(budget, nit, status):
    result = solve(**budget)
    assert (result.nit, result.nfev, result.status) == (nit, 16 * (nit + 1), status)


def test_each_swarm_freezes_at_the_target_and_the_batch_then_stops():
    options = {"n_swarms": 7, "history": True}
    free, stopped = solve(**options), solve(target=1e-3, **options)
    first_hit = (free.history.fun <= 1e-3).argmax(1)
    np.testing.assert_array_equal(stopped.swarms.nit, first_hit)
    np.testing.assert_allclose(stopped.swarms.fun, free.history.fun[np.arange(7), first_hit], 1e-2)
    np.testing.assert_array_equal(stopped.history.fun[:, -1], stopped.swarms.fun)
    assert len(set(first_hit.tolist())) > 1 and (stopped.swarms.status == Status.TARGET).all()
    assert solve(target=1e-3, n_swarms=7, max_iter=2 * 10**9).nit == first_hit.max()


@pytest.mark.parametrize(("patience", "tol"), [(2, 0.0), (5, 0.0), (5, 0.1)])
def test_patience_counts_iterations_in_a_row(patience, tol):
    result = solve(patience=patience, tol=tol, history=True, max_iter=500)
    idle = -np.diff(result.history.fun[0]) <= tol
    runs = np.convolve(idle, np.ones(patience), "valid") == patience
    assert (result.nit, result.status) == (runs.argmax() + patience, Status.PATIENCE)


def test_a_swarm_does_not_depend_on_its_company(monkeypatch):
    few = solve(n_swarms=3, max_iter=10).swarms
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(driver, "_WAVE_BYTES_PER_CORE", 8000)
    many = solve(n_swarms=53, max_iter=10).swarms
    traced = jax.jit(lambda key: solve(n_swarms=53, max_iter=10, key=key).swarms)(jax.random.key(0))
    np.testing.assert_allclose(many.x[:3], few.x, atol=1e-4)
    np.testing.assert_allclose(many.x, traced.x, atol=1e-4)
    assert len(np.unique(many.fun)) == 53


def test_vmap_solves_a_different_problem_in_each_lane():
    centres = np.float32([[1, 1, 1], [np.nan] * 3, [-2, 0, 2]])
    results = jax.jit(jax.vmap(lambda centre: solve(args=(centre,), target=1e-7)))(centres)
    np.testing.assert_allclose(results.x[::2], centres[::2], atol=1e-3)
    assert results.success.tolist() == [True, False, True]
    assert "No finite cost" in results.message[1] and "target" in results.message[0]
    np.testing.assert_array_equal(results.nfev, 16 * (results.nit + 1))


def test_traced_bounds_and_guesses():
    search = jax.jit(lambda lower, x0: solve(lower=lower, x0=x0).x)
    np.testing.assert_allclose(search(np.array([2.0, -4, -3]), UPPER), [2, -2, 0.5], atol=1e-2)


def test_maximize_reports_everything_in_the_users_sign():
    options = {"method": PSO, "target": 6.99, "history": True, "n_swarms": 2}
    result = jaxpso.maximize(lambda x: 7 - bowl(x), LOWER, UPPER, **options)
    assert 6.99 <= result.swarms.fun.min() <= result.fun == result.swarms.fun.max() <= 7
    assert (np.diff(result.history.fun) >= 0).all() and result.status == Status.TARGET
    assert result.distinct(1)[0].fun == result.fun


def test_a_guess_is_evaluated_and_kept_if_it_is_best():
    result = solve(lambda x: jnp.where((x == CENTRE).all(), -1, jnp.abs(x).sum()), x0=CENTRE)
    assert result.fun == -1 and (result.x == CENTRE).all()


def test_an_unbounded_search_starts_within_spread_and_leaves_it():
    result = solve(bowl, None, None, x0=[9, 9, 9], spread=0.5, max_iter=300, history="positions")
    assert 0.4 < np.abs(result.history.positions[0, 0] - 9).max() <= 0.5
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


def test_pytree_candidates_keep_their_structure_and_dtypes():
    def fun(p):
        return jnp.sum((p["w"].astype(float) - 0.5) ** 2) + (p["b"] + 2) ** 2

    x0 = {"w": jnp.zeros((2, 2), jnp.bfloat16), "b": 0.0}
    result = solve(fun, {"w": -1, "b": -3}, 1, x0=x0, n_swarms=2)
    assert (result.x["w"].dtype, result.swarms.x["w"].shape) == (jnp.bfloat16, (2, 2, 2))
    np.testing.assert_allclose(result.fun, fun(result.x), rtol=1e-5)
    assert result.fun < 1e-3


def test_float64_reaches_float64_precision(float64):
    result = solve(max_iter=600)
    assert result.x.dtype == np.float64 and np.abs(result.x - CENTRE).max() < 1e-12


def test_a_changed_closure_is_noticed():
    settings = {"centre": CENTRE.copy()}

    def fun(x):
        return bowl(x, settings["centre"])

    solve(fun)
    settings["centre"][:] = 2
    np.testing.assert_allclose(solve(fun).x, 2, atol=1e-2)


def test_bounds_changed_in_place_are_noticed():
    lower = LOWER.copy()
    solve(lower=lower)
    lower[0] = 3
    assert solve(lower=lower).x[0] == pytest.approx(3, abs=1e-3)


def test_new_coefficients_compile_nothing(compilations):
    first = solve(method=jaxpso.PSO(16, inertia=(0.9, 0.4)))
    compilations.clear()
    second = solve(method=jaxpso.PSO(16, inertia=[1, 0.2], social=1), max_iter=50)
    assert not compilations and first.fun != second.fun


def test_nfev_is_right_beyond_int32():
    result = solve(n_swarms=3)
    steps = result.swarms._steps
    long = jax.tree.map(lambda leaf: leaf * 10**7 if leaf is steps else leaf, result)
    assert long.swarms.nfev.tolist() == [101 * 16 * 10**7] * 3 and long.nfev == 3 * 101 * 16 * 10**7


@pytest.mark.filterwarnings("ignore:.*does not depend on x")
def test_a_stochastic_objective_gets_fresh_keys_and_its_history_is_their_mean():
    noise = jaxpso.stochastic(lambda x, key: jax.random.uniform(key))
    means = solve(noise, n_swarms=200, history=True).history.fun[:, -1]
    assert means.mean() == pytest.approx(0.5, abs=0.04) and 0.03 < means.std() < 0.15


def test_ask_and_tell_equal_minimize():
    state = jaxpso.init(0, LOWER, UPPER, method=PSO)
    assert state.best_fun == np.inf
    for _ in range(11):
        state = jaxpso.tell(state, Spy()(np.asarray(jaxpso.ask(state))).tolist())
    np.testing.assert_allclose(state.best_x, solve(max_iter=10).x, atol=1e-4)
    with pytest.raises(ValueError, match="one number for each of 16 points"):
        jaxpso.tell(state, [1.0, 2.0])


def test_a_result_is_a_pytree_with_a_readable_repr():
    result = solve()
    assert_same_bits(jax.jit(lambda r: r)(result), result)
    assert "message='Ran all max_iter iterations.'" in repr(result) and "nfev=1616" in repr(result)


def test_distinct_finds_himmelblaus_four_minima_among_many_swarms():
    method, box = jaxpso.PSO(10), jaxpso.functions.himmelblau.box()
    result = solve(jaxpso.functions.himmelblau, *box, method=method, n_swarms=100_000, target=1e-4)
    optima = result.distinct(0.5)
    known = [(-3.779, -3.283), (-2.805, 3.131), (3, 2), (3.584, -1.848)]
    np.testing.assert_allclose(sorted(tuple(o.x) for o in optima[:4]), known, atol=2e-3)
    assert sum(o.count for o in optima[:4]) > 99_900 and sum(o.count for o in optima) == 100_000
    assert [o.fun for o in optima] == sorted(o.fun for o in optima)


def test_options_that_need_the_host_are_refused_while_traced():
    with pytest.raises(ValueError, match="max_time needs the host"):
        jax.jit(functools.partial(solve, max_time=1))()


@pytest.mark.parametrize("setting", ["disable_jit", "mesh"])
def test_the_callers_jax_settings_change_no_number(setting):
    mesh = jax.make_mesh((4,), ("batch",))
    with jax.disable_jit() if setting == "disable_jit" else jax.set_mesh(mesh):
        result = solve(args=jnp.asarray(CENTRE))
    assert_same_bits(result, solve(args=CENTRE))


def test_large_data_that_does_not_depend_on_x_takes_no_memory_for_each_particle():
    result = solve(
        lambda x, data: bowl(x, jnp.cos(data).mean()),
        args=jnp.zeros((3000, 3000)),
        method=jaxpso.PSO(4000),
        max_iter=3,
    )
    np.testing.assert_allclose(result.x, 1, atol=0.3)


def test_aux_is_that_of_the_best_point():
    def traced(x):
        return bowl(x), {"twice": 2 * x, "unit": "metres"}

    result = solve(traced, has_aux=True, n_swarms=3, polish=True)
    assert (result.aux["twice"] == 2 * result.x).all() and result.aux["unit"] == "metres"
    x, aux = jax.jit(lambda: (lambda r: (r.x, r.aux["twice"]))(solve(traced, has_aux=True)))()
    np.testing.assert_array_equal(aux, 2 * x)
    with pytest.raises(TypeError, match="must return a pair"):
        solve(has_aux=True)


@pytest.mark.parametrize("vectorized", [False, True])
def test_aux_of_plain_python_costs_no_call(vectorized):
    spy = Spy(lambda x: (np.floor(numpy_bowl(x)), {"x": x.copy()}))
    result = solve(
        jaxpso.on_host(spy, vectorized), has_aux=True, n_swarms=3, constraints=lambda x: 1.2 - x[0]
    )
    assert (result.aux["x"] == result.x).all() and len(spy.points) == result.nfev == 3 * 1616
