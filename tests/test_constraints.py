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
        n_swarms=6,
    )
    x = np.asarray(result.x)
    assert result.success and result.violation == 0 and abs(x[0] + x[1] - 1) <= 1.01e-4
    np.testing.assert_allclose(x, [2, -1, 2], atol=0.1)
    np.testing.assert_allclose(result.fun, numpy_bowl(x), rtol=1e-5)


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
