"""The default on costs that are sums over parts. Each test has a best that is known exactly."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxpso
from jaxpso import Choice, Integer, Real, minimize, on_host
from jaxpso._evaluate.host.whole_steps import by_whole_numbers
from jaxpso._flat.box import Box
from jaxpso._numerics.draws import Stream
from jaxpso._space.encoding import is_unordered
from jaxpso._swarm.methods.default.few_parts import items_of
from jaxpso._swarm.methods.default.trades import EqualityModel
from tests.common import Spy


@pytest.mark.parametrize(
    ("shapes", "items"),
    [
        (((3, 2),), [0, 0, 1, 1, 2, 2]),
        (((2, 3),), [0, 1, 2, 0, 1, 2]),
        (((2,), (), (2,), ()), [0, 1, 2, 0, 1, 5]),
        (((6, 6),), None),
        (((3,), (2,), (), ()), None),
    ],
)
def test_items_follow_the_shapes(shapes, items):
    found = items_of(shapes)
    assert (found if found is None else found[:, 0].tolist()) == items


@pytest.mark.parametrize(
    ("options", "has_order"),
    [
        (np.geomspace(1, 9, 8), True),
        (range(80, 0, -10), True),
        (range(1, 8), False),
        (range(30), False),
        ([0, 2, 1, 3, 4, 5, 6, 7], False),
        (list("abcdefgh"), False),
    ],
)
def test_only_many_numbers_in_order_are_a_catalogue(options, has_order):
    assert is_unordered(Choice(options)) != has_order


def test_a_catalogue_is_searched_exactly_as_its_index_is():
    sizes = np.arange(1, 31.0) ** 2

    def cost(chosen):
        return jnp.sum((jnp.stack(chosen) - 100 * jnp.arange(4)) ** 2)

    options = {"max_evals": 600, "history": True}
    by_choice = minimize(cost, [Choice(sizes)] * 4, **options)
    by_index = minimize(
        lambda i: cost(list(jnp.asarray(sizes)[jnp.stack(i)])), [Integer(0, 29)] * 4, **options
    )
    np.testing.assert_array_equal(by_choice.history.fun, by_index.history.fun)


def test_trades_close_a_rectangle_in_a_table_with_fixed_sums():
    lower = jnp.zeros((12, 1))
    box = Box(lower, lower + 10, lower, lower + 10)
    sums = np.vstack([np.kron(np.eye(3), np.ones(4)), np.tile(np.eye(4), 3)])
    balance = EqualityModel(jnp.zeros((7, 1)), jnp.asarray(10 * sums))
    x = lower + 5
    trials = x + jnp.eye(12)
    stream = Stream.from_words(jnp.zeros(2, jnp.uint32))
    offsets = np.asarray(balance.restored(x, trials, jnp.full((7, 1), 1e-4), box, stream) - x)
    has_traded = np.count_nonzero(offsets, axis=0) > 1  # a few stay alone, to measure the slopes
    assert has_traded.sum() >= 8 and (np.count_nonzero(offsets[:, has_traded], axis=0) == 4).all()
    np.testing.assert_allclose(sums @ offsets[:, has_traded], 0, atol=1e-5)


@pytest.mark.parametrize("is_plain", [False, True])
def test_a_rugged_balance(is_plain, float64):
    """Each unit is cheapest at multiples of its pitch, and the demand can be met there."""
    pitches = np.linspace(1, 2, 10)
    best = pitches * np.array([3, 1, 4, 2, 2, 3, 1, 3, 2, 1])

    def cost(power):
        return jnp.sum(jnp.abs(jnp.sin(np.pi * power / pitches)) + 0.1 * (power - best) ** 2)

    def balance(power):
        return power.sum(-1) - best.sum()

    equalities = on_host(balance, vectorized=True) if is_plain else balance
    result = minimize(cost, [(0, 7)] * 10, equalities=equalities, n_swarms=7)
    assert np.median(result.swarms.fun) < 0.01 and not np.any(result.swarms.violation)


def test_items_that_pay_only_as_a_whole():
    """No move of one coordinate leads from a shallow pit into a deep one."""

    def cost(places):
        deep, shallow = (jnp.sum((places - centre) ** 2, 1) for centre in (0.8, 0.3))
        return jnp.minimum(20 * deep, 0.5 + shallow).sum()

    result = minimize(cost, Real(0, 1, shape=(20, 2)), n_swarms=5)
    assert np.median(result.swarms.fun) < 0.01


def test_an_assignment_as_bits():
    costs = np.random.default_rng(1).integers(1, 100, (8, 8))
    result = minimize(
        lambda bits: jnp.sum(costs * bits),
        Integer(0, 1, shape=(8, 8)),
        equalities=[lambda bits: bits.sum(0) - 1, lambda bits: bits.sum(1) - 1],
        n_swarms=7,
    )
    assert np.median(result.swarms.fun) == costs[optimize.linear_sum_assignment(costs)].sum()


def test_bits_get_past_infeasible_points_where_no_swap_is_feasible():
    rng = np.random.default_rng(0)
    sizes, prices = rng.choice(np.arange(20, 90), 20, replace=False), rng.uniform(1, 2, 20)
    exact = optimize.milp(prices, constraints=(sizes, 400, 400), integrality=1, bounds=(0, 1))
    result = minimize(
        lambda bits: prices @ bits,
        Integer(0, 1, shape=(20,)),
        equalities=lambda bits: sizes @ bits - 400,
        n_swarms=7,
    )
    assert np.median(result.swarms.fun) == pytest.approx(exact.fun, rel=0.02)


def test_keep_feasible_calls_only_at_the_right_count_of_bits():
    gains = np.random.default_rng(0).random(16)
    spy = Spy(lambda bits: -gains @ bits)
    four = {"equalities": on_host(lambda bits: bits.sum() - 4), "keep_feasible": True}
    result = minimize(on_host(spy), Integer(0, 1, shape=(16,)), max_evals=100, **four)
    assert (spy.points.sum(1) == 4).all() and result.nfev == 100
    assert result.fun == pytest.approx(-np.sort(gains)[-4:].sum())


@settings(max_examples=200)
@given(st.lists(st.booleans(), min_size=16, max_size=16))
def test_any_table_of_bits_is_moved_onto_an_assignment(bits):
    def sums(rows):
        tables = rows.reshape(-1, 4, 4)
        return np.hstack([tables.sum(1), tables.sum(2)]) - 1, np.ones(8, bool)

    lower = np.full((16, 1), -0.5)
    box = Box(lower, lower + 2, lower, lower + 2, integral=np.ones((16, 1), bool))
    row = by_whole_numbers(np.array(bits, float), sums, 1e-4, box)
    assert not sums(row)[0].any() and set(row) == {0, 1}


def test_larger_populations_solve_a_rotated_rugged_bowl():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    result = minimize(
        lambda x: jaxpso.functions.rastrigin(rotation @ (x - 1)),
        [(-5, 5)] * 10,
        max_evals=50_000,
        n_swarms=32,
    )
    assert np.mean(result.swarms.fun < 0.5) > 0.4


def test_pareto_with_150_calls_is_far_ahead_of_random_points():
    """Its front is where all but the first coordinate are 0. No random point comes near that."""

    def costs(x):
        distance = 1 + 9 * x[1:].mean()
        return [x[0], distance * (1 - np.sqrt(x[0] / distance))]

    front = jaxpso.pareto(on_host(costs), [(0, 1)] * 6, max_evals=150)
    assert np.median(front.x[:, 1:].mean(1)) < 0.01 and np.ptp(front.x[:, 0]) > 0.8


def test_annealing_leaves_a_convex_balance_to_the_precise_stages():
    costs = np.random.default_rng(0).uniform(1, 10, (4, 5))
    sums = np.vstack([np.kron(np.eye(4), np.ones(5)), np.tile(np.eye(5), 4)])
    totals = np.array([20, 30, 25, 25, 10, 30, 20, 15, 25])
    result = minimize(
        lambda table: jnp.sum(costs * table),
        Real(0, 30, shape=(4, 5)),
        equalities=lambda table: sums @ table.ravel() - totals,
        n_swarms=7,
    )
    least = optimize.linprog(costs.ravel(), A_eq=sums, b_eq=totals).fun
    assert np.median(result.swarms.fun) < least + 0.02
