"""What a benchmark script needs: counts, a table, curves and sweeps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import plot
from tests.common import PSO, Spy, bowl, numpy_bowl, solve


@pytest.fixture(scope="module")
def results():
    sizes = {"$16$": PSO, "_seven": jaxpso.PSO(7)}
    options = {"n_swarms": 5, "max_iter": None, "max_evals": 3000, "history": True}
    return {n: solve(lambda x: bowl(x) - 0.1, method=m, **options) for n, m in sizes.items()}


def test_history_counts_the_calls_behind_each_cost():
    spy = Spy()
    limits = {"constraints": lambda x: -x[0], "keep_feasible": True}
    history = solve(jaxpso.on_host(spy), max_iter=20, history=True, **limits).history
    lowest = np.minimum.accumulate(numpy_bowl(spy.points))
    np.testing.assert_allclose(history.fun[0], lowest[history.nfev[0] - 1])
    assert history.nfev[0, -1] == len(spy.points) < 21 * 16


def test_the_count_of_an_ended_swarm_stays_also_under_jit_and_vmap():
    def run(target):
        result = solve(n_swarms=3, target=target, history=True)
        return result.history.nfev, result.swarms.nfev

    counts, totals = jax.jit(jax.vmap(run))(jnp.array([0.1, -1]))
    np.testing.assert_array_equal(counts, np.minimum(16 * np.arange(1, 102), totals[..., None]))
    assert totals[0].max() < totals[1].min()


def test_the_table_has_a_row_for_each_swarm_and_can_start_a_run(results):
    result = results["$16$"]
    table = result.to_pandas()
    assert list(table) == ["x[0]", "x[1]", "x[2]", "fun", "nfev"] and table.index.name == "swarm"
    expected = np.column_stack([result.swarms.x, result.swarms.fun, result.swarms.nfev])
    np.testing.assert_array_equal(table, expected)
    assert solve(lambda x: bowl(x) - 0.1, start=table, max_iter=0).fun == result.fun


def test_the_table_of_labelled_problems_and_of_infeasible_swarms():
    centres = jaxpso.each(pd.DataFrame([[1.0] * 3, [2.0] * 3], index=["one", "two"]))
    table = solve(args=(centres,), n_swarms=3, constraints=lambda x, c: 1.5 - c[0]).to_pandas()
    np.testing.assert_allclose(table.loc["two", "x[1]"], [2] * 3, atol=0.01)
    assert table["violation"].tolist() == [0.5] * 3 + [0] * 3


def test_the_table_of_a_space_and_of_a_model():
    space = {"nfev": jaxpso.Integer(1, 3), "kind": jaxpso.Choice(["=a", None]), "fixed": "text"}
    cost = jaxpso.on_host(lambda x: x["nfev"] + (x["kind"] is None))
    table = jaxpso.minimize(cost, space, method=PSO, max_iter=3).to_pandas()
    assert table.to_dict("records") == [{"kind": "=a", "x.nfev": 1, "fun": 1, "nfev": 6}]

    model = eqx.nn.MLP(1, "scalar", 1, 0, key=jax.random.key(0))
    result = solve(lambda model: model(jnp.ones(1)) ** 2, -1, 1, x0=model, max_iter=1)
    assert list(result.to_pandas())[:2] == ["layers.0.weight[0,0]", "layers.0.bias[0]"]


def test_results_are_compared_by_evaluations(results):
    ax = plot.convergence(results)
    for line, result in zip(ax.lines, results.values(), strict=True):
        np.testing.assert_array_equal(line.get_xdata(), result.history.nfev[0])
        np.testing.assert_array_equal(line.get_ydata(), np.median(result.history.fun, axis=0))
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$16\$", "_seven"]
    assert len(ax.collections) == 2


def test_many_curves_all_look_different(results):
    ax = plot.convergence(dict.fromkeys(range(5), results["_seven"]))
    plot.convergence(dict.fromkeys(range(5, 12), results["_seven"]), ax=ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 12


def test_an_error_that_rounding_takes_below_zero_stays_on_the_log_scale(results):
    assert float(results["$16$"].fun) < -0.1
    ax = plot.convergence(results, minimum=-0.1)
    errors = ax.lines[0].get_ydata()
    assert ax.get_yscale() == "log" and 1e-10 < errors[-1] < 1e-7 and (np.diff(errors) <= 0).all()
    with pytest.warns(UserWarning, match="passes minimum"):
        plot.convergence(results, minimum=1)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: jaxpso.PSO(inertia=jaxpso.each([0.4, 0.7])),
        lambda: jaxpso.PSO(jaxpso.each([10, 20])),
        lambda: jaxpso.PSO(inertia=(0.9, jaxpso.each([0.4, 0.7]))),
        lambda: jaxpso.PSO.constricted(jaxpso.each([2.1, 2.2])),
        lambda: jaxpso.CLPSO(inertia=[0.4, 0.5, 0.6]),
        lambda: solve(method=jaxpso.PSO(inertia=np.array([0.4, 0.7]))),
        lambda: solve(method=[PSO, jaxpso.CLPSO()]),
    ],
)
def test_a_wrong_sweep_says_how_to_write_it(attempt):
    with pytest.raises((TypeError, ValueError), match=r"jax\.vmap\(lambda|in a loop"):
        attempt()
