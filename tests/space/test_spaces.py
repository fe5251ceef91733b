"""Spaces, and going on from what is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpso
from jaxpso import Choice, Integer, Permutation, Real
from tests.common import CENTRE, LOWER, METHODS, PSO, UPPER, Spy, bowl, numpy_bowl, solve

SPACE = {
    "rate": Real(1e-6, 1, log=True),
    "n": [Integer(1, 999, log=True), Integer(-3, 3, shape=2)],
    "gain": Choice([4.0, 0.5, 2.0]),
    "order": Permutation(4),
}
BEST = {"rate": 1e-3, "n": [20, [2, 2]], "gain": 0.5, "order": [3, 2, 1, 0]}


def mixed(x):
    numbers = (
        jnp.log10(x["rate"] / 1e-3) ** 2
        + jnp.log(x["n"][0] / 20) ** 2
        + jnp.abs(x["n"][1] - 2).sum()
    )
    return numbers + x["gain"] + x["order"] @ np.arange(4)


@pytest.mark.parametrize(
    "method", [PSO, METHODS["sequential"], None], ids=["PSO", "sequential", "Auto"]
)
def test_every_candidate_is_in_the_space_and_the_best_is_found(method):
    result = solve(mixed, SPACE, None, method=method, max_iter=300, n_swarms=4, history="positions")
    x, seen = result.x, jax.device_get(result.history.positions)
    assert (
        x["rate"] == pytest.approx(1e-3, rel=0.05)
        and x["n"][0].dtype == x["order"].dtype == np.int32
    )
    assert (x["n"][0], x["n"][1].tolist(), x["gain"], x["order"].tolist()) == (
        20,
        [2, 2],
        0.5,
        [3, 2, 1, 0],
    )
    assert result.fun == pytest.approx(mixed(x))
    assert 1e-6 <= seen["rate"].astype(float).min() < 1e-5 and seen["rate"].max() <= 1
    assert (np.sort(seen["order"]) == np.arange(4)).all() and set(seen["gain"].flat) == {4, 0.5, 2}
    assert (
        set(seen["n"][1].flat) == set(range(-3, 4))
        and 1 <= seen["n"][0].min() < seen["n"][0].max() <= 999
    )


def test_a_log_scale_gives_every_decade_the_same_share():
    state = jaxpso.init(0, Real(1e-9, 1e3, log=True), method=jaxpso.PSO(2000))
    assert stats.kstest(np.log10(jaxpso.ask(state)), "uniform", (-9, 12)).pvalue > 1e-4


def test_spaces_under_jit_and_vmap_with_traced_bounds():
    def search(high):
        space = Real(1e-3, high, log=True), Integer(0, 9), Choice(np.eye(2))
        return jaxpso.maximize(
            lambda x: x[0] - (x[1] - 4) ** 2 + x[2][1], space, method=PSO, max_iter=100
        ).x

    rate, count, row = jax.jit(jax.vmap(search))(np.float32([2, 30]))
    np.testing.assert_allclose(rate, [2, 30], rtol=1e-3)
    assert count.tolist() == [4, 4] and row.tolist() == [[0, 1], [0, 1]]


def test_plain_python_gets_the_users_objects_and_never_pays_twice():
    options, seen = [None, "two", (3, 4), len], []

    def cost(x):
        seen.append((options.index(x[0]), x[1]))
        return (x[0] is not None) + range(9)[x[1]]

    space = Choice(options), Integer(1, 3)
    result = jaxpso.minimize(jaxpso.on_host(cost), space, n_swarms=2, max_iter=50)
    assert result.x == (None, 1) and len(seen) == len(set(seen)) == result.nfev == 12
    assert result.swarms.x[0].tolist() == [None, None] and len(result.distinct(0.5)) == 1
    assert jaxpso.minimize(jaxpso.on_host(cost), space, start=result, max_iter=0).x == (None, 1)
    seen.clear()
    assert (
        jaxpso.minimize(jaxpso.on_host(cost, noisy=True), space, method=PSO, max_iter=5).nfev
        == len(seen)
        > 96
    )


def test_the_memory_of_points_is_bounded(monkeypatch):
    monkeypatch.setattr(jaxpso._evaluate.host.repeats, "_MOST_REMEMBERED_BYTES", 2000)
    spy = Spy()
    result = solve(jaxpso.on_host(spy), integrality=True, max_iter=30)
    assert len(np.unique(spy.points, axis=0)) < len(spy.points) == result.nfev < 31 * 16


@pytest.mark.usefixtures("optimized")
def test_a_tour_of_towns_on_a_circle():
    angles = np.random.default_rng(0).permutation(30) * 2 * np.pi / 30
    towns = jnp.asarray(np.exp(1j * angles))
    result = jaxpso.minimize(
        lambda order: jnp.abs(towns[order] - towns[jnp.roll(order, 1)]).sum(),
        Permutation(30),
        max_evals=20_000,
        n_swarms=8,
    )
    assert np.median(result.swarms.fun) == pytest.approx(60 * np.sin(np.pi / 30), rel=1e-5)


@pytest.mark.parametrize(
    "space", [{"lower": Integer(0, 1, shape=150)}, {"lower": [(0, 1)] * 150, "integrality": True}]
)
def test_weighted_bits(space):
    rng = np.random.default_rng(1)
    weights, right = rng.lognormal(size=150), rng.integers(0, 2, 150)
    result = jaxpso.minimize(
        lambda x: jnp.abs(x - right) @ weights, max_evals=15_000, n_swarms=8, **space
    )
    assert (result.swarms.fun == 0).mean() > 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Real(0, 1, log=True), "above 0"),
        (lambda: Integer(3, 2), "low <= high"),
        (lambda: Real([0, 0], 1, shape=3), "broadcast to shape"),
        (lambda: Choice([]), "empty"),
        (lambda: Choice("abc"), "a list of options"),
        (lambda: Permutation(0), "at least 1"),
        (lambda: solve(len, Choice(["a", "b"]), None), "on_host"),
        (lambda: solve(mixed, SPACE, 1), "upper cannot be given"),
        (lambda: solve(mixed, SPACE, None, integrality=True), "integrality cannot be given"),
        (lambda: solve(mixed, {"a": Real(0, 1, step=0)}, None), r"x\['a'\] must be positive"),
        (lambda: solve(mixed, [Real(0, 1), Integer(0, 3, step=4)], None), r"x\[1\] is wider"),
        (lambda: solve(mixed, {"a": Integer(0, 9, step=1.5)}, None), "whole number"),
        (lambda: solve(mixed, {"a": Real(1, 9, log=True, step=1)}, None), r"x\['a'\] cannot go"),
        (
            lambda: solve(mixed, {"m": Choice([{"a": Real(0, 1, step=-1)}])}, None),
            r"option 0\)\['a'\]",
        ),
        (
            lambda: solve(mixed, {"m": Choice([Real(0, 1), 2])}, None),
            r"Choice at x\['m'\].*on_host",
        ),
        (lambda: solve(mixed, Real(0, 1, step=0.25), None, x0=0.3), "no step of"),
        (lambda: solve(start=[[0, 0, 9]]), r"start\[0\] is outside the box in coordinate 2"),
        (lambda: solve(start=[0, 0, 0]), r"start must have shape \(n, 3\)"),
        (lambda: solve(start=np.zeros((50, 3)), max_evals=40), "each guess"),
        (lambda: solve(mixed, SPACE, None, start=[BEST | {"gain": 1}]), "outside the space"),
        (
            lambda: solve(mixed, SPACE, None, start=[BEST | {"order": [0, 0, 1, 2]}]),
            "outside the space",
        ),
        (
            lambda: solve(mixed, SPACE, None, start=[BEST | {"n": [2.5, [0, 0]]}]),
            "outside the space",
        ),
    ],
)
def test_bad_spaces_and_guesses_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "method", [PSO, METHODS["sequential"], METHODS["Auto"]], ids=["PSO", "sequential", "Auto"]
)
def test_guesses_are_evaluated_first_and_all_of_them(method):
    guesses, spy = np.linspace(LOWER, CENTRE, 40), Spy()
    result = solve(
        jaxpso.on_host(spy),
        method=method,
        x0=[0, 0, 0],
        start=guesses.tolist(),
        target=99,
        max_iter=0,
    )
    np.testing.assert_array_equal(spy.points[:41], [[0, 0, 0], *guesses])
    assert result.fun == 0 and result.nfev == len(spy.points) == 48


@given(seed=st.integers(0, 999))
def test_the_result_is_never_worse_than_the_best_guess(seed):
    guesses = np.float32(CENTRE + np.random.default_rng(seed).normal(scale=0.1, size=(21, 3)))
    assert solve(start=guesses, max_iter=1).fun <= numpy_bowl(guesses).min() * (1 + 1e-5)


def test_guesses_in_a_space_and_from_a_result():
    first = solve(mixed, SPACE, None, start=[BEST], max_iter=0)
    assert first.x["rate"] == np.float32(1e-3) and first.fun == 4.5
    assert solve(mixed, SPACE, None, start=first, max_iter=0).fun == 4.5
    assert solve(mixed, SPACE, None, x0=BEST, max_iter=0).fun == pytest.approx(4.5)
    assert solve(bowl, None, None, start=[CENTRE], max_iter=0).fun == 0


@pytest.mark.parametrize("guess", [{"x0": [4, 0, 0]}, {"start": [[4, 0, 0]]}])
def test_spread_narrows_the_start_inside_a_box(guess):
    result = solve(spread=0.5, history="positions", **guess)
    assert 0.3 < np.abs(result.history.positions[0, 0] - np.array([4, 0, 0])).max() <= 0.5
    assert np.abs(result.x - CENTRE).max() < 1e-2 and (result.history.positions <= UPPER).all()
