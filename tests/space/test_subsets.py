"""`Subset` gives k distinct items in rising order, wherever a space can be used."""

import io
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Subset, minimize, on_host
from jaxpso._flat.box import distinct_items
from tests.common import Spy, assert_same_bits, every_method

PRICES = np.array([7.0, 1, 9, 4, 8, 2, 12, 6, 11, 3, 10, 5])
SPACE = Subset(12, 3)
CHEAPEST = [1, 5, 9]


def price(chosen):
    return jnp.asarray(PRICES)[chosen].sum()


def plain_price(chosen):
    return PRICES[chosen].sum()


def assert_are_subsets(rows, n=12):
    assert (np.diff(rows) > 0).all() and rows.min() >= 0 and rows.max() < n


@given(st.lists(st.floats(-0.5, 6.5, width=32), min_size=4, max_size=4))
def test_any_position_stands_for_a_subset_that_holds_its_items(numbers):
    items = np.asarray(distinct_items(jnp.array(numbers)[:, None], jnp.full((4, 1), 7.0)))[:, 0]
    assert_are_subsets(items, 7)
    assert set(np.clip(np.round(numbers), 0, 6)) <= set(items)


@every_method
def test_every_method_finds_the_cheapest(method):
    result = minimize(price, SPACE, method=method, max_iter=150, history="positions")
    assert result.x.tolist() == CHEAPEST and result.x.dtype == np.int32
    assert_are_subsets(np.asarray(result.history.positions))


@pytest.mark.parametrize("method", [jaxpso.Surrogate(), jaxpso.Auto(4)], ids=["model", "swarm"])
def test_a_budget_that_covers_the_space_calls_each_subset_once(method):
    spy = Spy(plain_price)
    result = minimize(on_host(spy), Subset(7, 3), method=method, max_evals=100)
    assert sorted(map(tuple, spy.points)) == list(itertools.combinations(range(7), 3))
    assert result.status == jaxpso.Status.EXHAUSTED and result.x.tolist() == [1, 3, 5]


def test_a_model_needs_few_calls():
    assert minimize(on_host(plain_price), SPACE, max_evals=40).x.tolist() == CHEAPEST


@pytest.mark.parametrize(("k", "expected"), [(1, [1]), (12, list(range(12)))])
def test_one_item_and_all(k, expected):
    assert minimize(price, Subset(12, k), max_evals=200).x.tolist() == expected


def test_inside_jit_and_vmap():
    def cheapest(prices):
        return minimize(lambda chosen: prices[chosen].sum(), SPACE, max_evals=1000).x

    found = jax.jit(jax.vmap(cheapest))(jnp.stack([PRICES, -PRICES]))
    assert found.tolist() == [CHEAPEST, [6, 8, 10]]


def test_under_noise():
    noisy = jaxpso.stochastic(lambda chosen, key: price(chosen) + jax.random.normal(key))
    assert minimize(noisy, SPACE, max_evals=5000).x.tolist() == CHEAPEST


def test_a_front_holds_every_best_trade_off():
    weights = (PRICES - 12) ** 2
    every = np.array(list(itertools.combinations(range(12), 2)))
    costs = np.stack([PRICES[every].sum(1), weights[every].sum(1)], 1)
    best = {tuple(own) for own in costs if not ((costs <= own).all(1) & (costs < own).any(1)).any()}
    front = jaxpso.pareto(
        lambda chosen: [price(chosen), jnp.asarray(weights)[chosen].sum()],
        Subset(12, 2),
        max_evals=2000,
    )
    assert set(map(tuple, np.asarray(front.fun))) == best


@pytest.mark.parametrize("x0", [[9, 1, 5], {9, 1, 5}, np.array([5.0, 9, 1])])
def test_a_guess_may_be_in_any_order(x0):
    spy = Spy(plain_price)
    minimize(on_host(spy), SPACE, x0=x0, max_evals=8)
    assert spy.points[0].tolist() == CHEAPEST


@pytest.mark.parametrize("guess", [[1, 1, 5], [1, 5, 12], [1, 5], [1, 2.5, 5]])
def test_a_guess_that_is_no_subset_is_refused(guess):
    with pytest.raises(ValueError, match="x0 is outside the space"):
        minimize(price, SPACE, x0=guess)
    with pytest.raises(ValueError, match="start"):
        minimize(price, SPACE, start=[guess])


@pytest.mark.parametrize(("n", "k"), [(3, 4), (3, 0), (0, 0)])
def test_impossible_sizes_are_refused(n, k):
    with pytest.raises(ValueError, match="Subset"):
        Subset(n, k)


def test_a_saved_table_is_known_to_the_next_run():
    options = {"max_evals": 20, "history": "evaluations"}
    first = minimize(on_host(plain_price), SPACE, **options).evaluations
    table = pd.read_csv(io.StringIO(first.to_pandas().to_csv(index=False)))
    spy = Spy(plain_price)
    minimize(on_host(spy), SPACE, known=table, **options)
    new = set(map(tuple, spy.points)) - set(map(tuple, first.x))
    assert len(new) == 20 and len(spy.points) == 21  # one call checks the table


def test_a_run_resumes_to_the_same_bits_and_no_other_size_resumes_it(tmp_path):
    options = {"max_evals": 800, "history": True}
    minimize(price, SPACE, checkpoint=tmp_path, callback=lambda r: r.nit >= 10, **options)
    resumed = minimize(price, SPACE, checkpoint=tmp_path, **options)
    assert_same_bits(resumed, minimize(price, SPACE, **options))
    with pytest.raises(ValueError, match="n=12"):
        minimize(price, Subset(11, 3), checkpoint=tmp_path, **options)


def test_a_guess_is_not_parted_from_its_weights():
    space = {"items": Subset(6, 2), "weights": jaxpso.Real(0, 1, shape=(2,))}
    with pytest.raises(ValueError, match=r"rising order, since x\['weights'\]"):
        minimize(
            lambda x: x["items"] @ x["weights"], space, x0={"items": [4, 1], "weights": [0, 1]}
        )


def test_a_single_item_may_have_a_plain_column():
    known = pd.DataFrame({"item": [1, 2], "fun": PRICES[[1, 2]]})
    cost = on_host(lambda x: plain_price(x["item"]))
    assert minimize(cost, {"item": Subset(12, 1)}, known=known, max_evals=1).x["item"] == [1]
