"""`Surrogate` learns the size of the noise, and the default picks it for few noisy calls."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import Outcome, on_host
from jaxpso._surrogate.noisy.draws import Means
from jaxpso._surrogate.noisy.process import Process, _polynomial_terms

SPACE = {"x": jaxpso.Real(-3, 3), "n": jaxpso.Integer(0, 20), "c": jaxpso.Choice([2, 0, 1])}


def mean_cost(point):
    return (point["x"] - 1) ** 2 + ((point["n"] - 6) / 4) ** 2 + point["c"]


def noisy(seed, unit=1.0, **options):
    rng = np.random.default_rng(seed)
    return on_host(lambda point: unit * rng.normal(mean_cost(point), 0.5), noisy=True, **options)


@pytest.mark.parametrize("unit", [1e-200, 1e120])
def test_the_answer_is_near_the_minimum_and_its_cost_is_honest(unit):
    results = [jaxpso.minimize(noisy(key, unit), SPACE, max_evals=70, key=key) for key in range(5)]
    truths = np.array([mean_cost(result.x) for result in results])
    errors = [
        (r.fun - unit * truth) / r.standard_error for r, truth in zip(results, truths, strict=True)
    ]
    assert np.median(truths) < 0.3 and np.median(np.abs(errors)) < 1.8
    assert all(result.nfev == 70 for result in results)


def test_a_noisy_limit_holds_in_the_mean():
    def search(key):
        rng = np.random.default_rng(key)
        cost = on_host(lambda x: Outcome(rng.normal(x, 0.1), rng.normal(1 - x, 0.1)), noisy=True)
        return jaxpso.minimize(cost, 0, 5, max_evals=60, key=key)

    results = [search(key) for key in range(5)]
    assert sum(result.success and 1 <= result.x < 1.25 for result in results) >= 3


def test_an_exact_equality_is_met_beside_a_noisy_cost():
    rng = np.random.default_rng(0)
    cost = on_host(lambda x: rng.normal(x @ x, 0.1), noisy=True)
    result = jaxpso.minimize(cost, [-3, -3], 3, equalities=lambda x: x.sum() - 2, max_evals=80)
    assert result.success and result.x.sum() == pytest.approx(2, abs=1e-3)
    np.testing.assert_allclose(result.x, 1, atol=0.3)


def test_known_draws_are_data_and_never_stand_for_new_ones():
    first = jaxpso.minimize(noisy(0), SPACE, max_evals=70, history="evaluations")
    table = first.evaluations.to_pandas()
    result = jaxpso.minimize(noisy(1), SPACE, max_evals=20, known=table)
    assert result.nfev == 20 and mean_cost(result.x) < 0.8
    assert abs(result.fun - mean_cost(result.x)) < 5 * result.standard_error < 3


@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers(asynchronous):
    with ThreadPoolExecutor(4) as threads:
        cost = noisy(0, executor=threads, asynchronous=asynchronous)
        result = jaxpso.minimize(cost, SPACE, max_evals=90)
    assert result.nfev == 90 and mean_cost(result.x) < 1.3
    assert abs(result.fun - mean_cost(result.x)) < 6 * result.standard_error


def test_a_resumed_run_makes_the_calls_of_an_unbroken_one(tmp_path):
    def search(folder, last):
        options = {"max_evals": 50, "history": "evaluations", "callback_every": 1}
        return jaxpso.minimize(
            cost, SPACE, checkpoint=folder, callback=lambda r: r.nit == last, **options
        )

    cost = noisy(0)
    cut = search(tmp_path, 3).evaluations.to_pandas()
    result = search(tmp_path, None)
    assert result.nfev == 50 and result.evaluations.to_pandas()[: len(cut)].equals(cut)
    again = search(tmp_path, None)
    assert (again.x, again.fun) == (result.x, result.fun)


def test_ask_and_tell_give_a_mean_and_no_lucky_draw():
    rng = np.random.default_rng(0)
    state = jaxpso.init(0, [-3, -3], 3, method=jaxpso.Surrogate(3), max_evals=300, noisy=True)
    for _ in range(40):
        x = jaxpso.ask(state)
        state = jaxpso.tell(state, rng.normal((x**2).sum(1), 1))
    truth = state.best_x @ state.best_x
    assert truth < 0.8 and state.best_fun == pytest.approx(truth, abs=0.9)


def test_the_process_finds_the_noise_by_the_true_gradient():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(60, 2))
    sites = np.append(np.arange(60), [0] * 10)
    means = Means.of(sites, np.sin(offsets[sites, 0]) + rng.normal(0, 0.2, 70))
    process = Process(offsets, means, None)
    terms = _polynomial_terms(process.x, process.x)
    differences = optimize.approx_fprime(
        process.usual, lambda p: process._misfit(p, terms)[0], 1e-6
    )
    np.testing.assert_allclose(process._misfit(process.usual, terms)[1], differences, atol=1e-2)
    process.fit()
    assert process.noise == pytest.approx(0.2, rel=0.35)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_points_that_nearly_coincide_do_not_break_the_model(noise):
    rng = np.random.default_rng(0)
    cost = on_host(lambda x: rng.normal((x - 1) ** 2, noise), noisy=True)
    assert jaxpso.minimize(cost, -5, 5, max_evals=200).x == pytest.approx(1, abs=5e-3)


def test_the_answer_leaves_a_region_in_which_calls_fail_at_times():
    def search(key):
        rng = np.random.default_rng(key)

        def cost(x):
            return (
                np.nan if x[0] > 0 and rng.random() < 0.5 else rng.normal(np.sum((x - 1) ** 2), 0.3)
            )

        return jaxpso.minimize(on_host(cost, noisy=True), [-5, -5], 5, max_evals=120, key=key)

    assert -0.5 < np.median([search(key).x[0] for key in range(3)]) <= 0.02


def test_failures_are_counted_even_if_every_call_fails():
    result = jaxpso.minimize(on_host(lambda x: np.nan, noisy=True), 0, 1, max_evals=30)
    assert (result.n_failed, result.success) == (30, False)
