"""Fronts, against known ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from tests.common import Spy, assert_same_bits


def two_bowls(x, centre=1.0, unit=1.0, hole=-np.inf):
    """The front is the line from 0 to `centre`."""
    return jnp.stack([x @ x, unit * jnp.where(x[0] < hole, jnp.nan, jnp.sum((x - centre) ** 2))])


def search(fun=two_bowls, **options):
    return jaxpso.pareto(fun, [(-2, 2)] * 2, **{"max_evals": 4000, "n_points": 30, **options})


def assert_is_a_front(costs):
    no_worse = (costs[:, None] <= costs[None]).all(-1)
    assert not (no_worse & ~np.eye(len(costs), dtype=bool)).any()


@pytest.mark.usefixtures("optimized")
@given(
    centre=st.floats(0.25, 3),
    unit=st.sampled_from([1e-12, 1.0, 1e12]),
    hole=st.floats(-3, 0),
    key=st.integers(0, 999),
)
def test_the_points_are_feasible_distinct_and_undominated(centre, unit, hole, key):
    args = tuple(map(np.float32, (centre, unit, hole)))
    front = search(args=args, constraints=lambda x, *_: x[1] - 0.8, n_swarms=2, key=key)
    x, costs = np.asarray(front.x), np.asarray(front.fun)
    assert front.success and len(x) == 30 == len(np.unique(x, axis=0)) and front.nfev == 8000
    assert (x[:, 1] <= np.float32(0.8)).all() and (x[:, 0] >= args[2]).all()
    assert_is_a_front(costs)
    np.testing.assert_allclose(
        costs, np.c_[(x * x).sum(1), unit * ((x - args[0]) ** 2).sum(1)], rtol=1e-4
    )


def test_a_finished_front_of_plain_python_is_read_back_whole(tmp_path):
    fun = jaxpso.on_host(lambda x: (x[0], 1 - x[0], 0.0))
    first, again = (search(fun, checkpoint=tmp_path) for _ in range(2))
    assert first.fun.shape[1] == 3
    assert_same_bits(again, first)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "on_host"])
def test_a_straight_front_is_reached_evenly_with_its_ends(wrap):
    line = wrap(lambda x: [x[0] + x[1] ** 2, 1e6 * (x[1] ** 2 - x[0])])
    costs = np.asarray(search(line, n_points=50).fun) / [1, 1e6]
    gaps = np.diff(costs[:, 0])
    assert costs.sum(1).max() < 0.02 and costs.min(0).max() < -1.99
    assert gaps.std() < 0.4 * gaps.mean() and gaps.max() < 2.5 * gaps.mean()  # chance gives 1 and 4


@pytest.mark.parametrize("n_objectives", [3, 5])
def test_a_sphere_in_several_objectives(n_objectives):
    def sphere(x):
        direction = x[:n_objectives] + 1e-6
        return (1 + jnp.sum((x[n_objectives:] - 0.5) ** 2)) * direction / jnp.linalg.norm(direction)

    costs = np.asarray(jaxpso.pareto(sphere, [(0, 1)] * (n_objectives + 4), max_evals=15_000).fun)
    assert (
        len(costs) == 100
        and np.median(np.linalg.norm(costs, axis=1)) < 1.02
        and costs.max(0).min() > 0.9
    )
    assert_is_a_front(costs)


def test_many_fronts_under_vmap_are_padded_and_masked():
    def front(least):
        return search(constraints=lambda x: least - x[0], equalities=lambda x: x[0] - x[1])

    fronts = jax.jit(jax.vmap(front))(np.float32([0.5, 3]))
    assert fronts.fun.shape == (2, 30, 2) and fronts.success.tolist() == [True, False]
    assert fronts.mask[0].sum() > 10 and not fronts.mask[1].any() and np.isinf(fronts.fun[1]).all()
    x = np.asarray(fronts.x[0])[np.asarray(fronts.mask[0])]
    assert x[:, 0].min() >= 0.5 and np.abs(x[:, 0] - x[:, 1]).max() <= 1.01e-4
    assert "No feasible point" in fronts.message[1]


def test_with_nothing_feasible_the_front_is_empty():
    front = search(args=(1.0, 1.0, 9.0))
    assert not front.success and front.x.shape == (0, 2) == front.fun.shape


def test_a_space_on_the_host_with_aux_and_a_start():
    prices = {"steel": 1, "wood": 3, "lead": 9}

    def design(x):
        return [x["n"] * prices[x["stuff"]], 1 / x["n"]], x["stuff"].upper()

    space = {"stuff": jaxpso.Choice(list(prices)), "n": jaxpso.Integer(1, 4)}
    front = jaxpso.pareto(jaxpso.on_host(design), space, has_aux=True, max_evals=400)
    assert front.x["n"].tolist() == [1, 2, 3, 4] and front.aux == ["STEEL"] * 4 and front.nfev <= 16
    again = jaxpso.pareto(jaxpso.on_host(lambda x: design(x)[0]), space, start=front, max_iter=0)
    np.testing.assert_array_equal(again.fun, front.fun)


def test_checkpoints_callbacks_and_exceptions(tmp_path):
    cut = search(checkpoint=tmp_path, callback=lambda front: front.nit >= 20)
    assert cut.status == jaxpso.Status.CALLBACK and cut.success
    assert_same_bits(search(checkpoint=tmp_path), search())
    spy = Spy(lambda x: (x[0], 1 // (75 - len(spy.batches)) * 0 - x[0]))
    with pytest.raises(ZeroDivisionError) as caught:
        search(jaxpso.on_host(spy))
    assert caught.value.jaxpso_result.fun[0, 0] == spy.points[:74, 0].min()


@pytest.mark.parametrize("wrap", [lambda fun: fun, jaxpso.on_host], ids=["traced", "on_host"])
def test_the_wrong_entry_point_names_the_right_one(wrap):
    with pytest.raises(ValueError, match=r"jaxpso\.minimize"):
        search(wrap(lambda x: x @ x))
    with pytest.raises(ValueError, match=r"jaxpso\.pareto"):
        jaxpso.minimize(wrap(lambda x: x), [(0, 1)] * 2, method=jaxpso.PSO(16))


def test_a_few_points_are_spread_evenly_too():
    def line(x):
        return [x[0], -x[0]]

    for key in range(5):
        assert np.diff(search(line, n_points=5, key=key).fun[:, 0]).min() > 0.3  # 1 is perfect


@pytest.mark.parametrize("kind", ["equalities", "constraints"])
def test_shares_that_sum_to_one_reach_both_ends(kind):
    gains, risks = np.random.default_rng(0).uniform([[0.02], [0.05]], [[0.2], [0.4]], (2, 20))
    front = jaxpso.pareto(
        lambda w: jaxpso.Outcome([jnp.sum((w * risks) ** 2), -w @ gains], **{kind: w.sum() - 1}),
        [(0, 1)] * 20,
        max_evals=50_000,
    )
    least = 1 / np.sum(risks**-2.0)
    assert front.fun[:, 0].min() < (1.02 * least if kind == "equalities" else 0.01 * least)
    assert -front.fun[:, 1].min() > 0.98 * gains.max() and front.x.sum(1).max() <= 1.00011


def test_a_curved_equality_is_repaired():
    front = jaxpso.pareto(
        lambda x: x[:2], [(-1, 1)] * 4, equalities=lambda x: x @ x - 1, max_evals=20_000
    )
    assert np.median(np.linalg.norm(front.fun, axis=1)) > 0.98 and front.fun.min(0).max() < -0.97


@pytest.mark.parametrize("budget", [60, 200])
def test_few_calls_give_a_better_front_than_random_points(budget):
    def costs(x):
        return np.stack([((x - 0.2) ** 2).sum(-1), ((x - 0.5) ** 2).sum(-1)], -1)

    fun = jaxpso.on_host(costs, vectorized=True)
    fronts = [jaxpso.pareto(fun, [(0, 1)] * 5, max_evals=budget, key=key) for key in range(15)]
    blind = costs(np.random.default_rng(0).uniform(size=(200, budget, 5))).sum(-1).min(1)
    assert np.median([front.fun.sum(1).min() for front in fronts]) < np.median(blind)
