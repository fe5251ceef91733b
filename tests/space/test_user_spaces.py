"""Choices that hold spaces, steps, constants, and budgets that repeats do not eat."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Choice, Integer, Permutation, Real, Status, on_host
from jaxpso._space.points import SpacePoints
from jaxpso._space.reading import read_space
from jaxpso._space.spellings import Bounds
from tests.common import PSO, assert_same_bits, solve

KERNELS = Choice([{"name": "poly", "degree": Integer(2, 4)}, "rbf"])
MODELS = {
    "model": Choice(
        [{"kind": "tree", "depth": Integer(1, 5)}, {"kind": "svm", "kernel": KERNELS}, None]
    ),
    "dropout": Real(0, 0.2, step=0.05),
    "solver": "exact",
}
BEST = {
    "model": {"kind": "svm", "kernel": {"name": "poly", "degree": 3}},
    "dropout": 0.15,
    "solver": "exact",
}


def logging(seen):
    def error(x):
        seen.append(json.dumps(x, sort_keys=True))
        return float(x != BEST) + len(seen[-1]) % 7 * (x != BEST)

    return on_host(error)


@pytest.mark.parametrize("method", [None, PSO], ids=["Auto", "PSO"])
@pytest.mark.parametrize("budget", [2, 37, 50, 999])
def test_a_budget_is_spent_on_new_points_until_the_space_is_exhausted(budget, method):
    seen = []
    result = jaxpso.minimize(logging(seen), MODELS, max_evals=budget, method=method)
    assert len(set(seen)) == len(seen) == result.nfev == min(budget, 50)
    assert result.status == (Status.MAX_EVALS if budget < 50 else Status.EXHAUSTED)
    if budget >= 50:
        assert json.loads(json.dumps(result.x)) == BEST and result.fun == 0


def test_a_resumed_run_sees_the_points_of_an_unbroken_one(tmp_path):
    whole, parts, options = [], [], {"max_evals": 45, "method": PSO}
    unbroken = jaxpso.minimize(logging(whole), MODELS, **options)
    jaxpso.minimize(
        logging(parts),
        MODELS,
        checkpoint=tmp_path,
        callback=lambda _: True,
        callback_every=1,
        **options,
    )
    resumed = jaxpso.minimize(logging(parts), MODELS, checkpoint=tmp_path, **options)
    assert set(parts) == set(whole) and parts[-13:] == whole[-13:]
    assert (resumed.x, resumed.nfev) == (unbroken.x, 45)


def test_settings_of_an_option_that_was_not_chosen_cause_no_call():
    seen, space = [], Choice([{"rate": Real(1e-3, 1, log=True)}, "none"])
    result = solve(
        on_host(lambda x: seen.append(x) or float(x != "none")), space, None, max_iter=20
    )
    assert result.x == "none" and seen.count("none") == 1 and result.nfev == len(seen)


@pytest.mark.parametrize("way", ["x0", "list", "frame"])
def test_guesses_in_a_nested_space(way):
    guess = {"x0": BEST} if way == "x0" else {"start": [BEST]}
    if way == "frame":
        guess = {"start": pd.DataFrame([BEST | {"score": 1.0}]).iloc[:, ::-1]}
    assert solve(logging([]), MODELS, None, max_iter=0, **guess).x == BEST


def test_a_frame_without_a_column_names_it():
    with pytest.raises(ValueError, match="no column 'dropout'"):
        solve(logging([]), MODELS, None, start=pd.DataFrame({"model": [None]}))


@given(
    low=st.integers(-99, 99),
    step=st.integers(1, 30),
    count=st.integers(1, 9),
    beyond=st.floats(0, 0.9),
)
def test_a_step_gives_the_decimals_that_were_written(low, step, count, beyond):
    space = Real(low / 100, (low + step * (count + beyond)) / 100, step=step / 100)
    layout, box = read_space(Bounds(space), "float64")
    values = [layout.unflatten(row) for row in SpacePoints(layout, box)]
    assert values == [(low + k * step) / 100 for k in range(count + 1)]


def test_steps_and_constants_when_traced():
    space = {"batch": Integer(16, 250, step=16), "share": Real(0, 0.5, step=0.05), "gain": 2.0}

    def search():
        return solve(lambda x: -x["batch"] + x["gain"] * abs(x["share"] - 0.16), space, None).x

    for x in search(), jax.jit(search)():
        assert (x["batch"], x["share"], x["gain"]) == (240, np.float32(0.15), 2)


def test_the_points_of_a_space_are_counted_and_listed_once_each():
    layout, box = read_space(Bounds((Permutation(3), Integer(0, 1, shape=2), KERNELS)), "float64")
    points = SpacePoints(layout, box)
    listed = {repr(layout.unflatten(row)) for row in itertools.islice(points, 999)}
    assert points.size == len(listed) == 6 * 4 * 4


def test_a_whole_number_in_a_result_is_still_at_home_in_numpy():
    first, again = (solve(on_host(lambda n: abs(n - 3)), Integer(0, 9), None) for _ in range(2))
    assert (json.dumps(first.x), first.x.item(), first.x.dtype) == ("3", 3, np.int64)
    assert_same_bits(first, again)
