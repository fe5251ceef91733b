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


@pytest.fixture(scope="module")
def instances():
    """One run on each of three problems, whose minima are 0, 10 and 20."""
    args = (jaxpso.each(np.float32([0, 10, 20])),)
    return solve(lambda x, offset: bowl(x) + offset, args=args, max_iter=30, history=True)


def test_the_problems_of_each_are_pooled_unless_one_is_picked(instances):
    named = {"PSO": instances}
    np.testing.assert_array_equal(
        plot.convergence(named).lines[0].get_ydata()[-1], instances.fun[1]
    )
    assert plot.convergence(named, problem=2).lines[0].get_ydata()[-1] == instances.fun[2]
    errors = np.asarray(instances.fun, float) - [0, 10, 20]
    pooled = plot.convergence(named, minimum=[0, 10, 20]).lines[0].get_ydata()[-1]
    assert pooled == np.median(errors)
    assert sum(bar.get_height() for bar in plot.final_costs(instances).patches) == 3


@pytest.mark.parametrize("sign", [1, -1])
def test_the_ecdf_counts_each_pair_of_a_run_and_a_target(sign):
    search = jaxpso.minimize if sign > 0 else jaxpso.maximize
    options = {"method": PSO, "n_swarms": 7, "max_iter": 30, "history": True}
    result = search(lambda x: sign * (bowl(x) + 2), [(-5, 5)] * 3, **options)
    targets = np.array([3, 0.1, 1e-3, 1e-6])
    (line,) = plot.ecdf({"PSO": result}, minimum=2 * sign, targets=targets).lines
    errors = sign * np.asarray(result.history.fun, float) - 2
    for n_evals, share in line.get_xydata():
        assert share == np.mean(errors[:, int(n_evals) // 16 - 1, None] <= targets)
    assert line.get_xdata()[[0, -1]].tolist() == [16, 31 * 16] and 0.25 < share < 1


def test_without_a_minimum_the_best_run_on_each_problem_reaches_every_target(instances, results):
    (line,) = plot.ecdf({"both": [instances, instances]}).lines
    assert line.get_ydata()[-1] == 1
    with pytest.raises(ValueError, match="same problems"):
        plot.ecdf({"three": instances, "one": results["_seven"]})


def test_a_list_of_results_has_a_minimum_for_each(instances, results):
    pooled = {"all": [instances, results["$16$"]]}
    ax = plot.ecdf(pooled, minimum=[[0, 10, 20], -0.1], targets=1)
    assert ax.lines[0].get_ydata()[-1] == 1
    assert plot.ecdf(pooled, minimum=-0.1, targets=1).lines[0].get_ydata()[-1] == 6 / 8


@pytest.mark.parametrize("method", [PSO, jaxpso.Surrogate()], ids=["swarm", "Surrogate"])
def test_an_infeasible_cost_reaches_no_target(method):
    """Every infeasible point is cheaper than the minimum, and the first points are all so."""
    options = {"method": method, "max_iter": None, "max_evals": 96, "history": True}
    fun = jaxpso.on_host(lambda x: x[0])
    result = solve(fun, constraints=lambda x: 4.99 - x[0], x0=[0, 0, 0], spread=1, **options)
    violations = np.asarray(result.history.violation[0])
    np.testing.assert_allclose(violations, np.maximum(4.99 - result.history.fun[0], 0), atol=1e-9)
    (line,) = plot.ecdf(result, minimum=4.99, targets=1).lines
    assert line.get_ydata()[0] == 0 and line.get_ydata()[-1] == (violations[-1] == 0)


def test_the_curves_end_with_the_polish():
    result = solve(max_iter=3, n_swarms=3, polish="all", history=True)
    assert result.swarms.fun.max() < 1e-8 < result.history.fun.min()
    (curve,) = plot.convergence({"polished": result}).lines
    assert curve.get_xydata()[-1].tolist() == [
        result.swarms.nfev.max(),
        np.median(result.swarms.fun),
    ]
    assert plot.ecdf(result, minimum=0).lines[0].get_ydata()[-1] == 1


def test_a_target_below_the_rounding_of_the_costs_is_not_counted(instances):
    minima = [0, 10, 20]
    coarse = np.logspace(2, -8, 51)[:40]  # half the spacing of float32 at 20 is about 1.2e-6
    usual, chosen = (plot.ecdf(instances, minimum=minima, targets=own) for own in (None, coarse))
    np.testing.assert_array_equal(usual.lines[0].get_xydata(), chosen.lines[0].get_xydata())
    with pytest.raises(ValueError, match="rounding"):
        plot.ecdf(instances, minimum=minima, targets=1e-8)


def test_named_final_costs_share_their_bins(results):
    first, second = plot.final_costs(results, minimum=-0.1, bins=5).lines
    np.testing.assert_array_equal(first.get_xdata(), second.get_xdata())
    assert first.get_ydata().sum() == second.get_ydata().sum() == 2 * 5  # each bin has two corners
