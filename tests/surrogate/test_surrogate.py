"""`Surrogate` finds much with few calls, in any space, and `Auto` picks it for a small budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxpso
from jaxpso import Choice, Integer, Outcome, Real, Status, Surrogate, on_host
from jaxpso._surrogate import steps
from jaxpso._surrogate.model import Hyperparameters, SurrogateModel
from tests.common import CENTRE, LOWER, UPPER, Spy, assert_same_bits, bowl
from tests.surrogate.common import search, valley


def test_the_default_solves_a_tilted_valley_in_twenty_calls_a_dimension():
    spy = Spy(valley)
    result = search(spy, x0=[4, 3, 2], history=True)
    assert result.fun == valley(result.x) == min(map(valley, spy.points)) < 1e-6
    assert result.nfev == len(np.unique(spy.points, axis=0)) == 60 == len(spy.points)
    assert spy.points[0].tolist() == [4, 3, 2] and result.status == Status.MAX_EVALS
    assert ((spy.points >= LOWER) & (spy.points <= UPPER)).all()
    assert result.history.fun.shape == (1, 10) and result.history.fun[0, -1] == result.fun
    assert_same_bits(result, search(x0=[4, 3, 2], history=True, method=Surrogate()))


def test_a_curved_valley_and_many_minima_in_most_runs():
    valleys = search(optimize.rosen, [-2, -2], 3, max_evals=100, n_swarms=5)
    assert np.median(valleys.swarms.fun) < 1e-5 and len(set(valleys.swarms.fun)) == 5
    wells = search(lambda x: np.sin(3 * x) + (x - 2) ** 2 / 20, -9, 9, max_evals=60, n_swarms=5)
    assert np.median(wells.swarms.fun) < -0.99


@settings(max_examples=12)
@given(st.integers(-30, 30), st.integers(-9, 9), st.integers(0, 99))
def test_units_do_not_matter(cost_power, x_power, key):
    cost, units = 10.0**cost_power, 10.0 ** np.array([x_power, 0, -x_power])
    result = search(lambda x: cost * valley(x / units), LOWER * units, UPPER * units, key=key)
    assert result.fun < 1e-3 * cost


def test_walls_a_fixed_coordinate_and_no_bounds():
    on_a_wall = search(lambda x: x[0] + (x[1] - 1) ** 2 + x[2], [0, -5, 2], [1, 5, 2], 30)
    np.testing.assert_allclose(on_a_wall.x, [0, 1, 2], atol=1e-3)
    assert search(lower=None, upper=None, x0=[0, 0, 0.0], spread=0.05, max_evals=100).fun < 1e-3


def test_log_scales_integers_and_nested_choices():
    space = {
        "rate": Real(1e-8, 1, log=True),
        "depth": Integer(1, 20),
        "kind": Choice(["plain", {"momentum": Real(0, 1)}, None]),
    }

    def cost(x):
        of_kind = (x["kind"]["momentum"] - 0.9) ** 2 if isinstance(x["kind"], dict) else 2
        return np.log10(x["rate"] / 1e-3) ** 2 + (x["depth"] - 7) ** 2 / 10 + of_kind

    assert np.median(search(cost, space, None, 80, n_swarms=5).swarms.fun) < 1e-3


@pytest.mark.parametrize("space", [Integer(0, 5, shape=2), jaxpso.Permutation(3)])
def test_a_small_space_is_seen_once_and_whole(space):
    spy = Spy(lambda x: float(np.sum((x - np.arange(len(x))) ** 2)))
    result = search(spy, space, None, 50, method=Surrogate(4))
    assert result.nfev == len(np.unique(spy.points, axis=0)) == len(spy.points) in (36, 6)
    assert result.fun == 0 and result.status == Status.EXHAUSTED


def test_constraints_from_an_outcome_from_python_and_from_jax():
    disc, tilt = lambda x: x @ x - 2, lambda x: x[0] + x[1]
    for fun, options in (
        (lambda x: Outcome(tilt(x), disc(x)), {}),
        (tilt, {"constraints": on_host(disc)}),
        (tilt, {"equalities": disc}),
    ):
        result = search(fun, [-3, -3], 3, 50, **options)
        assert result.success and result.fun == pytest.approx(-2, abs=1e-3)
    spy = Spy(tilt)
    options = {"constraints": disc, "keep_feasible": True, "method": Surrogate()}
    assert search(spy, [-3, -3], 3, 40, **options).fun < -1.9
    assert max(map(disc, spy.points)) <= 0 and len(spy.points) == 40
    hopeless = search(lambda x: Outcome(tilt(x), disc(x) + 3), [-3, -3], 3, 30)
    assert not hopeless.success and hopeless.violation == pytest.approx(1, abs=0.01)


def test_calls_that_fail_on_part_or_all_of_the_box():
    def fragile(x):
        if x[1] > -1:
            raise RuntimeError("no mesh")
        return np.inf if x[0] > 2 else valley(x)

    with pytest.warns(UserWarning, match="calls failed"):
        result = search(fragile, max_evals=90, host={"on_error": "skip"}, n_swarms=3)
    assert np.median(result.swarms.fun) < 1e-3 and 0 < result.n_failed < 135
    nothing = search(lambda x: np.nan, max_evals=20)
    assert not nothing.success and nothing.nfev == 20 and "No finite cost" in nothing.message
    assert search(lambda x: 3.0, max_evals=40).fun == 3


def test_target_patience_callback_and_an_exception():
    reached = search(target=1e-2, max_evals=300)
    assert reached.status == Status.TARGET and reached.fun <= 1e-2 and reached.nfev < 150
    assert search(lambda x: 1.0, patience=3).nfev == 24
    stopped = search(callback=lambda so_far: so_far.nit >= 4, callback_every=2)
    assert (stopped.status, stopped.nfev) == (Status.CALLBACK, 30)
    spy = Spy(lambda x: valley(x) if len(spy.batches) < 5 else 1 // 0)
    with pytest.raises(ZeroDivisionError) as caught:
        search(spy)
    so_far = caught.value.jaxpso_result
    assert (so_far.nfev, so_far.fun) == (4, min(map(valley, spy.points[:4])))


def test_a_traced_function_each_aux_and_maximize():
    centres = jaxpso.each([CENTRE, -CENTRE])
    fun = lambda x, centre: (1 - bowl(x, centre), {"shift": x - centre})  # noqa: E731
    options = {"has_aux": True, "method": Surrogate(4), "max_evals": 60}
    result = jaxpso.maximize(fun, LOWER, UPPER, args=(centres,), **options)
    np.testing.assert_allclose(result.x, [CENTRE, -CENTRE], atol=0.01)
    np.testing.assert_allclose(result.aux[1]["shift"], result.x[1] + CENTRE, atol=1e-6)
    assert result.nfev.tolist() == [60, 60] and (result.fun > 0.999).all()


def test_ask_and_tell_are_pure_and_ask_what_minimize_does():
    spy, method = Spy(valley), Surrogate(3)
    result = search(spy, method=method)
    first = state = jaxpso.init(0, LOWER, UPPER, method=method, max_evals=60)
    for rows in spy.points.reshape(20, 3, 3):
        np.testing.assert_array_equal(jaxpso.ask(state), rows)
        state = jaxpso.tell(state, [valley(x) for x in rows])
    assert (state.best_fun, state.iteration) == (result.fun, 20)
    stepped = jaxpso.step(first, on_host(valley))
    np.testing.assert_array_equal(jaxpso.ask(stepped), spy.points[3:6])
    for _ in range(15):
        x = jaxpso.ask(first)
        first = jaxpso.tell(first, (x**2).sum(1), constraints=1 - x[:, 0])
    assert first.best_violation == 0 and first.best_fun == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jax.jit(lambda: jaxpso.minimize(bowl, LOWER, UPPER, method=m))(), "inside jit"),
        (lambda m: jax.jit(lambda: jaxpso.init(0, LOWER, UPPER, method=m))(), "no swarm"),
        (lambda m: search(method=m, cooperate=True), "cooperate"),
        (lambda m: jaxpso.least_squares(jnp.sin, 0, 1, method=m), "a fit"),
    ],
)
def test_what_it_cannot_do_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Surrogate())


def test_the_model_has_the_derivatives_of_its_own_mean():
    rng = np.random.default_rng(0)
    offsets, metric = rng.normal(size=(25, 3)), np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    values = np.c_[np.sin(3 * offsets).sum(1), offsets.prod(1)]
    model = SurrogateModel(offsets, values, metric, Hyperparameters(), n_updates=1)
    gradient, hessian = model.quadratic(is_smoothed=False)
    step = 1e-3 * rng.normal(size=3)
    below, centre, above = model.predict(model.features(np.outer([-1, 0, 1], step))).means
    np.testing.assert_allclose((above - below) / 2, gradient @ step, rtol=1e-3)
    np.testing.assert_allclose(above + below - 2 * centre, hessian @ step @ step, rtol=1e-2)


@given(st.integers(0, 999), st.floats(0.1, 3))
def test_a_step_is_as_low_as_any_in_its_region(seed, radius):
    rng = np.random.default_rng(seed)
    gradient, root, half = (
        rng.normal(size=3),
        np.eye(3) + rng.normal(0, 0.2, (3, 3)),
        rng.normal(size=(3, 3)),
    )
    hessian, walls = half + half.T, np.full(3, 99.0)
    step = steps.boxed_step(
        gradient, hessian, steps.StepRegion(-walls, walls, root @ root.T, radius)
    )
    length, others = np.linalg.norm(step @ root), rng.normal(size=(200, 3))
    others *= length / np.linalg.norm(others @ root, axis=1, keepdims=True)
    costs = others @ gradient + ((others @ hessian) * others).sum(1) / 2
    assert length <= radius and step @ gradient + step @ hessian @ step / 2 <= min(costs.min(), 0)


def test_too_many_points_at_a_time_are_refused():
    with pytest.raises(ValueError, match=r"at most 4,?096"):
        jaxpso.Surrogate(10**7)


def test_the_model_uses_one_thread_and_the_function_as_many_as_it_had(monkeypatch):
    def n_threads():
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    in_model, in_function = set(), set()
    cholesky = np.linalg.cholesky
    monkeypatch.setattr(np.linalg, "cholesky", lambda a: in_model.add(n_threads()) or cholesky(a))
    with threadpoolctl.threadpool_limits(2):
        search(lambda x: in_function.add(n_threads()) or valley(x), max_evals=14)
    assert (in_model, in_function) == ({1}, {2})
