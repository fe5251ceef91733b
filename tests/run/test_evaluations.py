"""`history="evaluations"`, `known`, and the calls that a checkpoint keeps."""

import io
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import Choice, Integer, Outcome, Real, Status, on_host
from jaxpso._engine import pointwise_ask_tell
from jaxpso._surrogate.search import SurrogateSearch
from tests.common import CENTRE, LOWER, PSO, UPPER, Spy, assert_same_bits, bowl, python
from tests.surrogate.common import search, valley

either_method = pytest.mark.parametrize("method", [None, PSO], ids=["Surrogate", "PSO"])
SPACE = {"rate": Real(1e-3, 9, log=True), "w": Integer(0, 9, shape=2), "kind": Choice(["a", None])}


def tuning(x):
    return np.log(x["rate"]) ** 2 + np.sum((x["w"] - 3) ** 2) + (x["kind"] is None)


def simulate(x):
    if x[0] > 2.5:
        raise RuntimeError("no mesh")
    return Outcome(valley(x), [x[1] + 1, -x[2]]), {"first": x[0], "both": x[:2]}


@either_method
def test_every_call_is_there_with_its_constraints_and_aux(method):
    spy, options = Spy(simulate), {"has_aux": True, "method": method, "host": {"on_error": "skip"}}
    with pytest.warns(UserWarning, match="calls failed"):
        result = search(spy, x0=[3, 0, 0], max_evals=64, history="evaluations", **options)
    log, failed = result.evaluations, spy.points[:, 0] > 2.5
    np.testing.assert_array_equal(log.x, spy.points)
    np.testing.assert_array_equal(log.failed, failed)
    np.testing.assert_array_equal(log.fun[~failed], list(map(valley, spy.points[~failed])))
    np.testing.assert_array_equal(log.constraints[~failed, 0], spy.points[~failed, 1] + 1)
    assert len(log) == result.nfev == 64 and result.fun == log.fun[log.violation == 0].min()
    table = log.to_pandas()
    assert list(table)[:6] == ["x[0]", "x[1]", "x[2]", "fun", "violation", "constraints[0]"]
    assert table["aux.first"].equals(table["x[0]"].where(~failed)) and log.aux[0] is None
    axes = jaxpso.plot.evaluations(result)
    assert len(axes[0].lines[0].get_xdata()) == failed.sum()
    assert sum(len(dots.get_offsets()) for dots in axes[2].collections) == (~failed).sum()


def test_of_traced_functions_of_maximize_and_of_pareto():
    options = {"method": PSO, "max_iter": 3, "n_swarms": 2, "history": "evaluations"}
    highest = jaxpso.maximize(bowl, LOWER, UPPER, constraints=lambda x: x[0], **options)
    log = highest.evaluations
    np.testing.assert_allclose(log.fun, ((log.x - CENTRE) ** 2).sum(1), rtol=1e-5)
    np.testing.assert_allclose(log.violation, np.maximum(log.x[:, 0], 0), rtol=1e-6)
    assert len(log) == highest.nfev and highest.fun == log.fun[log.violation == 0].max()
    front = jaxpso.pareto(
        lambda x: jnp.stack([x, 1 - x]), 0, 1, max_evals=80, history="evaluations"
    )
    table = front.evaluations.to_pandas()
    assert len(table) == front.nfev and np.allclose(table["fun[1]"], 1 - table["x"])


def test_an_interrupted_result_has_them_and_too_many_are_refused():
    spy = Spy(lambda x: valley(x) if len(spy.batches) < 21 else signal.default_int_handler(2, None))
    result = search(spy, history="evaluations")
    assert result.status == Status.INTERRUPTED and result.nfev == 20
    np.testing.assert_array_equal(result.evaluations.x, spy.points[:20])
    with pytest.raises(MemoryError, match="evaluations"):
        search(pytest.fail, history="evaluations", max_evals=10**9, n_swarms=50)


@either_method
def test_known_results_are_used_and_not_evaluated_again(method):
    earlier = search(tuning, SPACE, None, 40, history="evaluations")
    text = earlier.evaluations.to_pandas().to_csv(index=False) + ",,,,\n"
    spreadsheet = pd.read_csv(io.StringIO(text)).assign(who="me")
    results = []
    for known in (earlier, [earlier.evaluations], spreadsheet.iloc[:, ::-1].assign(who=None)):
        options = {"known": known, "method": method, "history": "evaluations"}
        results.append(later := search(tuning, SPACE, None, 48, **options))
        table = pd.concat([earlier.evaluations.to_pandas(), later.evaluations.to_pandas()])
        assert later.fun <= earlier.fun + 1e-12 and len(table) == 40 + later.nfev > 80
        assert not table.iloc[:40].merge(table.iloc[40:]).size
    assert results[0].fun == results[1].fun


def test_known_results_teach_the_model_and_keep_their_sign_and_constraints():
    rows = np.random.default_rng(0).uniform(LOWER, UPPER, (30, 3))
    table = pd.DataFrame(rows, columns=["a", "b", "c"]).assign(fun=[-valley(x) for x in rows])
    highest = jaxpso.maximize(on_host(lambda x: -valley(x)), LOWER, UPPER, known=table, max_evals=6)
    assert highest.nfev == 6 and highest.fun > -0.01
    known = {"x": [0.0, 1.5], "fun": [-5, 1], "constraints[0]": [1, -1]}
    result = search(lambda x: Outcome(1 + (x != 1.5), 1 - x), 0, 2, 5, known=known)
    assert (result.x, result.fun, result.violation) == (1.5, 1, 0)
    with pytest.raises(ValueError, match=r"known has no column 'constraints\[0\]'"):
        search(lambda x: Outcome(9, 1 - x), 0, 2, 5, known={"x": [0.0], "fun": [-5]})


GOOD = {"rate": [1], "w[0]": [2], "w[1]": [3], "kind": ["a"], "fun": [1]}


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({**GOOD, "fun": ["1,5"]}, "row 0 has '1,5'"),
        ({**GOOD, "kind": ["b"]}, "'b' is none of"),
        ({name: 2 * cells for name, cells in GOOD.items()} | {"problem": [0, 1]}, "several"),
        ({**GOOD, "kind": ["a", "a"]}, "differ in length"),
        (pd.DataFrame(GOOD).drop(columns="w[1]"), r"no column 'w\[1\]'"),
        (pd.DataFrame(GOOD).drop(columns="fun"), "no column 'fun'"),
        ("results.csv", "pandas"),
    ],
)
def test_a_bad_table_is_named(known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(pytest.fail, SPACE, None, known=known)


def test_known_rows_outside_the_space_are_left_out_and_counted():
    table = pd.DataFrame([[1, 3, 3, "a", 0], [10, 3, 3, "a", -1], [1, 2.5, 3, "a", -1]], None, GOOD)
    found = search(tuning, SPACE, None, 3, known=table)
    assert (found.fun, found.x["rate"]) == (0, 1) and "left out: 2." in found.message


@either_method
@pytest.mark.parametrize("change", ["cost", "constraint"])
def test_a_known_point_of_another_problem_does_not_become_the_answer(change, method):
    def run(least, shift=0.0, **options):
        cost, limit = (lambda x: x + shift), on_host(lambda x: least - x)
        return search(cost, 0, 1, 32, constraints=limit, method=method, **options)

    least, shift = (0.1, 5) if change == "cost" else (0.7, 0)
    found = run(least, shift, known=run(0.1, history="evaluations"))
    assert found.x >= least and found.fun == found.x + shift and "proved false" in found.message


def test_known_headers_and_choices_as_a_spreadsheet_has_them():
    table = {" Rate": [1], "W[0] ": [3], "w[1]": [3], "KIND": [" A "], "Fun": [0]}
    assert search(tuning, SPACE, None, 3, known=table).fun == 0


@pytest.mark.parametrize(
    "options",
    [
        ["none", "None", None, "NA"],
        ["1", 1, "auto", 0.25],
        [True, "True", False],
        [(8,), (8, 8), ()],
        [{"size": Integer(1, 2)}, {"kind": Choice(["x", None])}, "off"],
    ],
    ids=str,
)
def test_every_choice_comes_back_from_a_csv_file(options):
    space = {"r": Real(0, 1), "c": Choice(options)}
    spy = []
    first = search(lambda x: spy.append(x) or x["r"], space, None, 16, history="evaluations")
    table = pd.read_csv(io.StringIO(first.evaluations.to_pandas().to_csv(index=False)))
    for row, point in enumerate(spy):
        known = table.iloc[[row]].assign(fun=-1)
        found = search(
            lambda x, r=point["r"]: -np.isclose(x["r"], r).astype(float),
            space,
            None,
            2,
            known=known,
        )
        assert repr(found.x["c"]) == repr(point["c"]) and found.fun == -1


VICTIM = """
import os, sys
from tests.run.test_evaluations import OPTIONS, PSO, search, simulate
calls = []
def deadly(x):
    calls.append(x)
    return os._exit(9) if len(calls) == 24 else simulate(x / 3)
search(deadly, checkpoint=sys.argv[1], method=PSO if sys.argv[2] == "PSO" else None, **OPTIONS)
"""
OPTIONS = {"has_aux": True, "history": "evaluations", "max_evals": 48}


@either_method
def test_a_kill_loses_only_the_running_call(method, tmp_path):
    assert python("-c", VICTIM, str(tmp_path), type(method).__name__).wait() == 9
    with (tmp_path / "calls.log").open("a") as log:
        log.write('12345678 {"torn')
    options = OPTIONS | {"method": method}
    with pytest.raises(ValueError, match="now gives other values"):
        search(lambda x: simulate(x / 4), checkpoint=tmp_path, **options)
    spy = Spy(lambda x: simulate(x / 3))
    resumed, unbroken = search(spy, checkpoint=tmp_path, **options), search(spy.fun, **options)
    assert len(spy.points) == 48 - 23 + 2  # two more tell whether the function is the same
    assert_same_bits(resumed, unbroken)
    assert_same_bits(search(spy, checkpoint=tmp_path, **options), unbroken)
    assert len(spy.points) <= 31


def test_a_resumed_surrogate_takes_more_budget_and_other_workers(tmp_path):
    short = search(checkpoint=tmp_path, max_evals=20, history="evaluations")
    spy = Spy(valley)
    options = {"checkpoint": tmp_path, "history": "evaluations"}
    long = search(spy, max_evals=70, method=jaxpso.Surrogate(5), **options)
    np.testing.assert_array_equal(long.evaluations.x[:20], short.evaluations.x)
    assert len(spy.points) == 52 and long.nfev == len(long.evaluations) == 70 and long.fun < 1e-3
    with pytest.raises(ValueError, match="may only grow"):
        search(max_evals=20, **options)


@either_method
def test_a_damaged_line_costs_only_its_call(method, tmp_path):
    options = {"checkpoint": tmp_path, "history": "evaluations", "method": method, "max_evals": 48}
    whole = search(**options)
    lines = (tmp_path / "calls.log").read_bytes().split(b"\n")
    lines[20] = lines[20][:30] + bytes(9)
    (tmp_path / "calls.log").write_bytes(b"\n".join(lines))
    spy = Spy(valley)
    assert_same_bits(search(spy, **options), whole)
    assert len(spy.points) <= 3  # the others tell whether the function is the same


def test_a_swarm_keeps_only_the_calls_since_its_last_save(tmp_path):
    search(method=PSO, max_evals=160, checkpoint=tmp_path)
    assert len((tmp_path / "calls.log").read_text().splitlines()) == 1


def test_a_rounded_table_with_an_active_constraint_is_used():
    problem = jaxpso.on_host(lambda x: x[0] + x[1]), [0, 0], 2
    rule = jaxpso.on_host(lambda x: 1 - 3 * x[0] * x[1])
    first = jaxpso.minimize(*problem, constraints=rule, max_evals=80, history="evaluations")
    known = first.evaluations.to_pandas().round(4)
    found = jaxpso.minimize(*problem, constraints=rule, max_evals=5, known=known)
    assert found.fun < first.fun + 0.01 and rule(found.x) <= 0 and "not used" not in found.message


@pytest.mark.parametrize("name", ["known", "start"])
def test_an_empty_cell_is_named(name):
    table = pd.DataFrame({"a": [0.1, 0.2, 0.3], "b": [0.1, 0.2, None], "fun": [1, 2, 3]})
    with pytest.raises(ValueError, match=f"{name} has an empty cell .* row 2, column 'b'"):
        jaxpso.minimize(jaxpso.on_host(pytest.fail), {"a": 0, "b": 0}, 1, **{name: table})


def test_a_surrogate_learns_from_a_bounded_part_of_a_large_table(monkeypatch):
    monkeypatch.setattr(pointwise_ask_tell, "_MOST_KNOWN", 50)
    told = []
    tell = SurrogateSearch.tell
    monkeypatch.setattr(SurrogateSearch, "tell", lambda *both: told.append(tell(*both)))
    x = np.linspace(-5, 5, 1000)
    found = jaxpso.minimize(
        jaxpso.on_host(np.square), -5, 5, known={"x": x, "fun": x**2}, max_evals=5
    )
    assert 55 <= len(told) < 100 and found.fun <= np.min(x**2)


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_table_that_is_out_of_date_is_found_out_at_any_offset(offset):
    points = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    costs = offset + ((points + 0.3) ** 2).sum(1)
    table = pd.DataFrame({"a": points[:, 0], "b": points[:, 1], "fun": costs})
    fun = jaxpso.on_host(lambda x: offset + ((x - 0.3) ** 2).sum())
    found = jaxpso.minimize(fun, [-1, -1], 1, known=table, max_evals=25)
    assert "not used" in found.message
    np.testing.assert_allclose(found.x, 0.3, atol=0.02)


def noisy_bowl(x, key):
    return bowl(x) + jax.random.normal(key)


@either_method
def test_a_stochastic_function_gets_a_new_key_in_every_call(method):
    options = {"method": method, "max_evals": 600 if method else 150, "history": "evaluations"}
    result = jaxpso.minimize(jaxpso.stochastic(noisy_bowl), LOWER, UPPER, **options)
    log = result.evaluations
    draws = log.fun - ((log.x - CENTRE) ** 2).sum(1)
    assert len(np.unique(draws.round(9))) == len(draws) > 100
    assert abs(draws.mean()) < 0.4 and abs(draws.std() - 1) < 0.3
    assert abs(result.fun - bowl(result.x)) < 5 * result.standard_error


def test_a_resumed_stochastic_function_gets_the_keys_of_an_unbroken_run(tmp_path):
    def run(**options):
        options |= {
            "method": PSO,
            "max_iter": 40,
            "known": pd.DataFrame([[0, 0, 0, 5.0]], columns=[*"abc", "fun"]),
        }
        return jaxpso.minimize(jaxpso.stochastic(noisy_bowl), LOWER, UPPER, **options)

    run(checkpoint=tmp_path, callback=lambda _: True)
    assert_same_bits(run(checkpoint=tmp_path).swarms, run().swarms)


def test_a_smaller_budget_of_a_surrogate_is_refused_in_evaluations(tmp_path):
    search(max_evals=18, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="gave 18 evaluations"):
        search(max_evals=12, checkpoint=tmp_path)


def test_the_picture_of_a_table_shows_one_problem():
    fun, shifts = on_host(lambda x, shift: x**2 + shift), jaxpso.each([0.0, 100.0])
    result = jaxpso.minimize(fun, -1, 1, args=(shifts,), max_evals=9, history="evaluations")
    (ax,) = jaxpso.plot.evaluations(result.evaluations, problem=1)
    costs = ax.collections[0].get_offsets()[:, 1]
    assert len(costs) == 9 and costs.min() >= 100


@pytest.mark.parametrize("obstacle", ["a failure", "a limit"])
def test_known_whole_numbers_that_were_ruled_out_get_another_chance(obstacle):
    def simulator(limit):
        def run(i):
            cost = np.nan if obstacle == "a failure" and i > limit else (i - 4) ** 2
            return Outcome(cost, constraints=max(i - limit, 0) * (obstacle == "a limit"))

        return on_host(run)

    options = {"lower": Integer(0, 5), "max_evals": 20}
    first = jaxpso.minimize(simulator(2), history="evaluations", **options)
    assert jaxpso.minimize(simulator(2), known=first, **options).nfev == 0
    assert jaxpso.minimize(simulator(5), known=first, **options).x == 4


def test_a_short_front_spends_no_call_on_aux_and_keeps_that_of_each_draw():
    rng = np.random.default_rng(0)

    def costs(x):
        first = x @ x + rng.normal(0, 0.01)
        return [first, (x - 1) @ (x - 1)], first

    spy = Spy(costs)
    front = jaxpso.pareto(on_host(spy), [(-2, 2)] * 2, max_evals=100, has_aux=True)
    assert len(spy.points) == front.nfev > 90 and len(front.fun) > 20
    np.testing.assert_array_equal(front.aux, front.fun[:, 0])
