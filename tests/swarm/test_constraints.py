"""Constraints, integers and the polish, on problems with known optima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpso
from jaxpso.functions import rosenbrock
from tests.common import Spy, bowl, every_method, numpy_bowl, solve


def test_the_pressure_vessel(float64):
    def cost(x):
        shell, head, radius, length = 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]
        plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return plates + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(x):
        volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [0.0193 * x[2] - 0.0625 * x[0], 0.00954 * x[2] - 0.0625 * x[1], 1296000 - volume]

    box, whole = [(1, 99), (1, 99), (10, 200), (10, 200)], [True, True, False, False]
    result = jaxpso.minimize(cost, box, constraints=limits, integrality=whole, n_swarms=16)
    assert result.success and float(result.fun) == pytest.approx(6059.714, abs=1e-3)
    assert result.x[:2].tolist() == [13, 7]


def test_the_welded_beam(float64):
    def cost(x):
        weld, length, height, width = x
        return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)

    def limits(x):
        weld, length, height, width = x
        reach = jnp.hypot(length, weld + height) / 2
        polar = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
        direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * reach / polar
        shear = jnp.sqrt(direct**2 + direct * twist * length / reach + twist**2)
        buckling = 4.013 * 30e6 * height * width**3 / (6 * 14**2) * (1 - height / 28 * 0.625**0.5)
        bending = 504000 / (width * height**2)
        sag = 2.1952 / (height**3 * width)
        return shear - 13600, bending - 30000, weld - width, sag - 0.25, 6000 - buckling

    result = jaxpso.minimize(cost, [0.125, 0.1, 0.1, 0.1], [2, 10, 10, 2], constraints=limits)
    assert result.success and float(result.fun) == pytest.approx(1.724852, abs=2e-6)


def test_a_knapsack():
    values, weights = np.random.default_rng(0).integers(10, 99, (2, 14))
    every = np.array(list(itertools.product([0, 1], repeat=14)))
    exact = (every @ values)[every @ weights <= 300].max()
    options = {"constraints": lambda x: x @ weights - 300, "integrality": True}
    result = jaxpso.maximize(lambda x: x @ values, [(0, 1)] * 14, **options)
    assert result.fun == exact == np.asarray(result.x) @ values


@every_method
def test_every_method_meets_an_equality_an_inequality_and_an_integer(method):
    result = solve(
        constraints=lambda x: 1.5 - x[2],
        equalities=lambda x: x[0] + x[1] - 1,
        integrality=[0, 0, 1],
        method=method,
        max_iter=1000,
        n_swarms=64,
    )
    x, swarms = np.asarray(result.x), result.swarms
    assert result.success and result.violation == 0 and abs(x[0] + x[1] - 1) <= 1.01e-4
    np.testing.assert_allclose(x, [2, -1, 2], atol=0.1)
    np.testing.assert_allclose(result.fun, numpy_bowl(x), rtol=1e-5)
    # The docs say which methods are unreliable with integers or with equalities.
    shares = {jaxpso.SPSO2011: 0.03, jaxpso.EigenPSO: 0.03, jaxpso.Restarting: 0.2}
    least = shares.get(type(method), 0.5)
    assert ((swarms.violation == 0) & (np.abs(swarms.x - x).max(1) < 0.2)).mean() > least


def test_without_a_feasible_point_the_least_violation_wins():
    result = solve(constraints=lambda x: 7 - x[0])
    assert not result.success and "No feasible point" in result.message
    assert float(result.violation) == pytest.approx(2, abs=1e-4)


def test_integers_are_whole_inside_the_box_and_equally_likely():
    spy = Spy()
    options = {"integrality": True, "n_swarms": 200, "max_iter": 5}
    solve(jaxpso.on_host(spy, vectorized=True), [-1.5, 0, 0], [2.9, 1, 3], **options)
    for column, allowed in enumerate([[-1, 0, 1, 2], [0, 1], [0, 1, 2, 3]]):
        assert np.unique(spy.points[:, column]).tolist() == allowed
        assert stats.chisquare(np.unique_counts(spy.batches[0][:, column]).counts).pvalue > 1e-3


def kinked(x):
    return jnp.abs(x - 0.3).max()


def terraced(x):
    return jnp.floor(1e3 * bowl(x)) / 1e3


@pytest.mark.parametrize("fun", [rosenbrock, kinked, terraced])
def test_polish_refines_within_the_budget(fun):
    plain, polished = (solve(fun, max_iter=8, polish=flag) for flag in (False, True))
    assert polished.fun < 1e-5 < plain.fun
    np.testing.assert_allclose(fun(polished.x), polished.fun, atol=1e-9)
    assert plain.nfev < polished.nfev
    assert solve(fun, max_iter=None, max_evals=500, polish=True).nfev <= 500


def test_polish_keeps_the_box_integers_and_feasibility_while_traced():
    def search(lower):
        limits = {"constraints": lambda x: x[1] + 3, "integrality": [0, 0, 1]}
        return solve(bowl, lower, [5, 4, 0.4], max_iter=10, polish=True, **limits)

    result = jax.jit(search)(np.array([2.0, -4, -3]))
    assert result.success and result.x[0] >= 2 and result.x[1] <= -3 and result.x[2] == 0
    assert float(result.fun) == pytest.approx(2.25, abs=1e-3)


def test_polish_of_plain_python_counts_every_call():
    spy = Spy()
    result = solve(jaxpso.on_host(spy), max_iter=5, polish=True)
    assert len(spy.points) == result.nfev and result.fun == numpy_bowl(spy.points).min() < 1e-12


def test_polish_all_makes_every_optimum_sharp():
    himmelblau = jaxpso.functions.himmelblau
    rough, sharp = (
        solve(himmelblau, *himmelblau.box(), n_swarms=200, max_iter=5, polish=flag)
        for flag in (False, "all")
    )
    assert len(rough.distinct(1e-3)) > 100 and len(sharp.distinct(1e-3)) == 4
    assert sharp.swarms.fun.max() < 1e-8 and (sharp.swarms.nfev > rough.swarms.nfev).all()


@pytest.mark.parametrize("total", [1e5, 1e7])
def test_a_float32_equality_gets_a_tolerance_that_it_can_meet(total):
    shares = jaxpso.minimize(
        lambda x: jnp.array([1.0, 3, 6]) @ (x / total) ** 2,
        [0] * 3,
        total,
        equalities=lambda x: x.sum() - total,
        n_swarms=16,
    ).swarms
    assert (shares.violation == 0).all() and np.abs(shares.x.sum(1) / total - 1).max() < 1e-6
    np.testing.assert_allclose(shares.fun, 2 / 3, rtol=1e-2)


def test_the_units_of_a_constraint_change_nothing_but_the_violation():
    def search(unit, lowest):
        def limits(x, unit, lowest):
            return [unit * (lowest - x[0]), x[0] + x[1] + 2]

        return solve(
            lambda x, *_: bowl(x), constraints=limits, args=(unit, lowest), history="positions"
        )

    metres, pascals = search(1.0, 1.9), search(2.0**20, 1.9)
    np.testing.assert_array_equal(metres.history.positions, pascals.history.positions)
    never = search(1000.0, 7.0)
    assert never.violation == pytest.approx(1000 * (7 - never.x[0]) + never.x[:2].sum() + 2)


def curved_equalities(x, xp=jnp):
    """Those of CEC 2006's g13, whose lowest cost is 0.0539415."""
    return [
        xp.sum(x * x, -1) - 10,
        x[..., 1] * x[..., 2] - 5 * x[..., 3] * x[..., 4],
        x[..., 0] ** 3 + x[..., 1] ** 3 + 1,
    ]


@pytest.mark.parametrize("plain", [False, True], ids=["Jacobians", "differences"])
def test_repair_meets_curved_equalities(plain, float64):
    spy = Spy(lambda x: np.stack(curved_equalities(x, np), -1))
    equalities = jaxpso.on_host(spy, vectorized=True) if plain else curved_equalities
    box = [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3
    result = jaxpso.minimize(
        lambda x: jnp.exp(x.prod()), box, equalities=equalities, max_evals=30_000, n_swarms=6
    )
    assert (result.swarms.violation == 0).all() and result.fun == pytest.approx(0.0539415, abs=1e-3)
    n_for_the_tolerance = 8
    most_for_the_answers = 6 * (len(box) + 2)  # to find the size of the terms at each
    n_in_the_search = sum(map(len, spy.batches)) - n_for_the_tolerance - most_for_the_answers
    assert n_in_the_search <= result.nfev <= 6 * 30_000


@pytest.mark.parametrize("plain_limit", [False, True])
def test_keep_feasible_spares_plain_python(plain_limit):
    spy, limit = Spy(), lambda x: 4 - x[0]
    result = solve(
        jaxpso.on_host(spy),
        constraints=jaxpso.on_host(limit) if plain_limit else limit,
        keep_feasible=True,
        polish=True,
    )
    assert spy.points[:, 0].min() >= 4 and len(spy.points) == result.nfev
    np.testing.assert_allclose(result.x, [4, -2, 0.5], atol=1e-2)


def test_keep_feasible_spares_a_callback_and_says_when_nothing_was_feasible():
    seen = []

    def watched(x, least):
        jax.debug.callback(lambda first: seen.append(float(first)), x[0])
        return bowl(x)

    def search(least):
        return solve(
            watched,
            constraints=lambda x, least: least - x[0],
            args=(least,),
            keep_feasible=True,
            n_swarms=4,
            max_iter=9,
        )

    assert search(4.0).nfev == len(seen) < 4 * 160 and min(seen) >= 4
    never = search(6.0)
    assert (never.nfev, never.fun, never.success) == (
        0,
        np.inf,
        False,
    ) and "No feasible" in never.message


def test_tell_takes_constraints():
    state = jaxpso.init(0, [-5, -4, -3], [5, 4, 3], method=jaxpso.PSO(16), max_iter=200)
    for _ in range(200):
        x = np.asarray(jaxpso.ask(state))
        state = jaxpso.tell(
            state, numpy_bowl(x), constraints=(2 - x[:, 0]).tolist(), equalities=x[:, 2:]
        )
    np.testing.assert_allclose(state.best_x, [2, -2, 0], atol=0.1)
    assert state.best_violation == 0
    with pytest.raises(ValueError, match="as many constraint values as its first: 2"):
        jaxpso.tell(state, numpy_bowl(x))


@pytest.mark.parametrize("way", ["traced", "on_host", "Outcome"])
def test_the_default_tolerance_follows_a_small_equality_and_a_given_one_does_not(way):
    def cost(x):
        return ((1e6 * x) ** 2).sum()

    def total(x):
        return x.sum() - 6e-6

    functions = {
        "traced": {"fun": cost, "equalities": total},
        "on_host": {"fun": cost, "equalities": jaxpso.on_host(total)},
        "Outcome": {"fun": lambda x: jaxpso.Outcome(cost(x), equalities=total(x))},
    }[way]
    options = {"lower": [0, 0], "upper": 1e-5, "max_evals": 4000, **functions}
    np.testing.assert_allclose(jaxpso.minimize(**options).x, 3e-6, rtol=0.02)
    assert jaxpso.minimize(**options, equality_tol=1e-4).fun < 0.01


def test_each_problem_has_a_tolerance_of_its_own():
    sizes = np.array([1, 1e-6])
    found = jaxpso.minimize(
        lambda x, size: jnp.sum(x**2),
        [(0, 10)] * 2,
        args=(jaxpso.each(sizes),),
        equalities=lambda x, size: size * (x.sum() - 6),
        max_evals=4000,
    )
    np.testing.assert_allclose(found.x, 3, rtol=0.02)


def test_told_equalities_that_are_small():
    state = jaxpso.init(0, [0, 0], 10, method=jaxpso.PSO(), max_iter=300)

    def iteration(state, _):
        x = jaxpso.ask(state)
        return jaxpso.tell(state, (x**2).sum(1), equalities=1e-6 * (x.sum(1) - 6)), None

    state, _ = jax.lax.scan(iteration, iteration(state, None)[0], length=300)
    assert state.best_x.sum() == pytest.approx(6, abs=0.02)


def test_a_small_equality_in_the_outcome_of_a_simulator_asks_for_its_tolerance():
    fun = jaxpso.on_host(lambda x: jaxpso.Outcome(x @ x, equalities=1e-6 * x.sum()))
    with pytest.raises(ValueError, match="Pass equality_tol"):
        solve(fun)


@pytest.mark.parametrize("method", [None, jaxpso.PSO(10)], ids=["default", "PSO"])
def test_keep_feasible_spends_its_calls_on_an_equality(method):
    shares = np.array([0.5, 0.2, 0.2, 0.1])
    spy = Spy(lambda x: ((x - shares) ** 2).sum())
    found = jaxpso.minimize(
        jaxpso.on_host(spy),
        [(0, 1)] * 4,
        equalities=lambda x: x.sum() - 1,
        keep_feasible=True,
        max_evals=150,
        method=method,
    )
    assert np.abs(spy.points.sum(1) - 1).max() <= 1e-4
    assert 135 <= len(spy.points) == found.nfev <= 150 and found.fun < 0.01


def test_a_square_list_of_told_constraints_is_refused():
    state = jaxpso.init(0, [0, 0], 1, method=jaxpso.PSO(2))
    with pytest.raises(ValueError, match="for each candidate or for each constraint"):
        jaxpso.tell(state, np.zeros(2), list(np.eye(2)))
