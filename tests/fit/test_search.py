"""The search for the lowest minimum, and how it runs: budgets, devices, checkpoints, the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxpso
from benchmarks.quality import measured
from jaxpso import Status, each, least_squares, on_host
from tests.common import Spy, assert_same_bits
from tests.fit.common import BOX, CURVES, NOISE, RATES, TIMES, assert_like_scipy, decay, numpy_decay


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(("kind", "count"), [("peaks", 9), ("tones", 4)])
def test_a_spectrum_of_many_parts(kind, count):
    problem = measured.simulated(kind, count, seed=0)
    fit = least_squares(problem.residuals, problem.box, args=problem.data, n_swarms=5)
    assert (fit.swarms.fun <= 1.002 * problem.lowest).sum() >= 4 and np.isfinite(fit.stderr).all()


def test_of_equal_minima_the_one_from_the_guess_is_kept():
    peak = lambda x, curve: x[0] ** 2 * jnp.exp(-((TIMES / x[1]) ** 2)) - curve  # noqa: E731
    fits = jaxpso.least_squares(peak, [(-5, 5)] * 2, x0=[-1, 0.3], args=(jaxpso.each(CURVES[60:]),))
    assert (np.sign(fits.x) == np.array([-1, 1])).mean() > 0.99


def test_hundreds_of_parameters():
    def residuals(x):
        return x[1:, None] * jnp.exp(-x[0] * TIMES) - sizes * np.exp(-3 * TIMES) - NOISE[:120]

    sizes = np.linspace(1, 5, 120)[:, None]
    fit = least_squares(residuals, [0] * 121, 20)
    deviations = (fit.x - np.r_[3, sizes[:, 0]]) / fit.stderr
    assert fit.status == Status.CONVERGED and 0.8 < deviations.std() < 1.2


def test_the_message_tells_evidence_from_a_spent_budget():
    assert "no lower minimum" in least_squares(decay, BOX).message
    for budget in ({"max_iter": 0}, {"max_evals": 9}, {"max_time": 0}):
        short = least_squares(decay, BOX, **budget)
        assert not short.success and "had not converged" in short.message
        assert short.nfev <= budget.get("max_evals", np.inf) and short.fun < np.inf
    unconfirmed = least_squares(lambda x: decay(x) + TIMES, BOX, max_iter=12)
    assert unconfirmed.success and "ran out of budget" in unconfirmed.message


def test_a_target_and_patience_end_it():
    curves = each(CURVES[:2])
    fits = least_squares(decay, BOX, args=(curves,), target=each([9.0, 0.0]), patience=1)
    assert fits.status[0] == Status.TARGET and fits.status[1] != Status.TARGET and fits.nit[0] == 0
    assert least_squares(lambda x: decay(x) + TIMES, BOX, patience=2).status == Status.PATIENCE


def test_history_holds_the_best_point_and_that_of_the_descent():
    fits = least_squares(decay, BOX, args=(each(CURVES[:150]),), history="positions", max_iter=30)
    history = jax.device_get(fits.history)
    assert history.positions.shape == (150, 1, 31, 1, 2) and (np.diff(history.fun) <= 0).all()
    np.testing.assert_array_equal(history.x[:, 0, -1], fits.x)
    costs = (numpy_decay(history.x[7, 0].T[..., None], CURVES[7]) ** 2).sum(1)
    np.testing.assert_allclose(history.fun[7, 0], costs, rtol=1e-4)


def in_shards(fit):
    mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
    rows = PartitionSpec("rows")
    return jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=rows, out_specs=rows))


def over_an_explicit_axis(fit):
    def run(curves):
        with jax.set_mesh(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,))):
            return jax.jit(fit)(jax.device_put(curves, PartitionSpec("rows")))

    return run


def marked(curves, **options):
    return least_squares(decay, BOX, args=(each(curves),), **options).x


mapped = jax.vmap(lambda curve: least_squares(decay, BOX, args=(curve,)).x)
PLACES = {
    "devices": lambda curves: marked(curves, devices=3, n_swarms=2, progress=True),
    "one fit on devices": lambda curves: marked(curves, devices=2, split="particles"),
    "jit": jax.jit(lambda curves: marked(curves, n_swarms=2)),
    "vmap": jax.jit(mapped),
    "vmap of each": lambda curves: jax.vmap(marked)(curves.reshape(2, 150, -1)).reshape(-1, 2),
    "shard_map": in_shards(mapped),
    "explicit axis": over_an_explicit_axis(mapped),
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_the_answers_are_the_same_wherever_it_runs(place):
    expected = marked(CURVES)
    np.testing.assert_allclose(expected[:, 1], RATES, rtol=0.06)
    np.testing.assert_allclose(place(CURVES), expected, rtol=1e-3)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("cut", [{"callback": lambda _: True}, {"max_evals": 720}])
def test_a_resumed_search_equals_an_unbroken_one(plain, cut, tmp_path):
    def fit(**options):
        fun = on_host(numpy_decay) if plain else decay
        curves = each(CURVES[:3] + np.sin(9 * TIMES) / 5)  # a pattern, so the search is long
        options = {"max_evals": 5000, "callback_every": 2, "start": np.ones((300, 2)), **options}
        return least_squares(fun, BOX, args=(curves,), **options)

    first = fit(checkpoint=tmp_path, **cut)
    resumed, unbroken = fit(checkpoint=tmp_path), fit()
    assert (first.nit < unbroken.nit).any()
    assert_same_bits(resumed, unbroken)
    assert_same_bits(fit(checkpoint=tmp_path, callback=pytest.fail), unbroken)


def test_plain_python_with_many_problems_guesses_and_aux():
    spy = Spy(lambda x: x)
    fun = on_host(lambda x, curve: (numpy_decay(spy(x), curve), {"x": x}))
    options = {"args": (each(CURVES[:3]),), "start": [[9, 9], [2, 1]], "has_aux": True}
    fits = least_squares(fun, BOX, n_swarms=2, **options)
    assert len(spy.points) == fits.nfev.sum() and spy.points[:2].tolist() == [[9, 9], [2, 1]]
    np.testing.assert_array_equal([aux["x"] for aux in fits.aux], fits.x)
    last = jax.tree.map(lambda leaf: leaf[2], jaxpso.Result(**vars(fits) | {"aux": None}))
    assert_like_scipy(last, lambda x: numpy_decay(x, CURVES[2]))


@pytest.mark.parametrize("n_calls", [9, 40])
def test_an_exception_from_plain_python_carries_the_best_point_so_far(n_calls):
    def fragile(x):
        if len(spy.batches) > n_calls:
            raise ZeroDivisionError
        return numpy_decay(x)

    spy = Spy(fragile)
    with pytest.raises(ZeroDivisionError) as caught:
        least_squares(on_host(spy), BOX)
    result = caught.value.jaxpso_result
    costs = (numpy_decay(spy.points[:-1].T[..., None]) ** 2).sum(1)
    assert (result.nfev, result.status) == (n_calls, Status.ERROR)
    assert result.fun == pytest.approx(costs.min(), rel=1e-6)
