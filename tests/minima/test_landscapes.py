"""`minima` lists every minimum once, and nothing else."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpso
from benchmarks.quality import landscapes

SQUARE = [(-2, 2)] * 2


def assert_same_points(found, expected, atol):
    assert len(found) == len(expected)
    distances = np.linalg.norm(np.asarray(found)[:, None] - np.asarray(expected), axis=-1)
    assert distances.min(0).max() < atol


def tilted(x):
    return jnp.sum(x**2 * (x**2 - 1) ** 2 + 0.03 * x)


def test_all_27_minima_of_a_polynomial_lowest_first():
    slope = np.polynomial.Polynomial([0, 0.03, 1, 0, -2, 0, 1]).deriv()
    wells = [root for root in slope.roots().real if slope.deriv()(root) > 0]
    found = jaxpso.minima(tilted, [(-1.5, 1.5)] * 3, max_evals=100_000)
    assert_same_points(found.x, list(itertools.product(wells, repeat=3)), 1e-3)
    assert (np.diff(found.fun) >= 0).all() and "found no new one" in found.message
    np.testing.assert_allclose([tilted(x) for x in found.x], found.fun, atol=1e-7)


def test_within_lists_only_the_lowest():
    """One coordinate in its middle well adds 0.03."""
    assert len(jaxpso.minima(tilted, [(-1.5, 1.5)] * 3, max_evals=100_000, within=0.04)) == 4


def test_within_0_lists_all_that_differ_only_by_rounding():
    def lattice(x):
        return 100 + jnp.sum(jnp.cos(3 * x + 1) + jnp.cos(6 * x + 2) / 9)

    assert len(jaxpso.minima(lattice, SQUARE, max_evals=20_000, within=0)) == 4


def test_within_spends_nothing_on_refining_the_others():
    def n_close_to_the_higher(within):
        seen = []
        wells = lambda x: seen.append(x.copy()) or np.minimum((x - 1) ** 2, 1 + (x + 1) ** 2)  # noqa: E731
        jaxpso.minima(jaxpso.on_host(wells, True), -2, 2, max_evals=2000, within=within)
        return np.count_nonzero(np.abs(np.concatenate(seen) + 1) < 1e-7)

    assert n_close_to_the_higher(0.1) == 0 < n_close_to_the_higher(None)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_drawn_landscapes_have_their_minima_listed_and_no_other(seed):
    own = landscapes.bent_wells(2, 12, seed)
    found = jaxpso.minima(own.fun, [(0, 1)] * 2, args=own.args, max_evals=30_000, key=seed)
    assert own.score(found.x) == (1, 0)


def test_a_budget_that_is_too_small_says_so_and_lists_only_true_minima():
    found = jaxpso.minima(lambda x: jnp.sum(jnp.sin(10 * np.pi * x) ** 2), SQUARE, max_evals=20_000)
    assert "still turning up" in found.message and len(found) > 10
    np.testing.assert_allclose(found.x, found.x.round(1), atol=1e-5)
    assert len(np.unique(found.x.round(1) + 0.0, axis=0)) == len(found)


def test_minima_in_corners():
    found = jaxpso.minima(lambda x: -jnp.sum((x - 0.1) ** 2), SQUARE, max_evals=20_000)
    assert_same_points(found.x, list(itertools.product([-2, 2], repeat=2)), 1e-5)


def test_a_narrow_bent_valley_has_one():
    found = jaxpso.minima(jaxpso.functions.rosenbrock, SQUARE, max_evals=20_000)
    assert_same_points(found.x, [[1, 1]], 1e-4)


@pytest.mark.parametrize(
    "fun",
    [lambda x: (x @ x - 1) ** 2 + 1, lambda x: (x[0] - x[1]) ** 2 + 1, lambda x: 1 + 0 * x[0]],
    ids=["ring", "line", "constant"],
)
def test_a_flat_valley_has_a_few_entries(fun):
    found = jaxpso.minima(fun, SQUARE, max_evals=50_000)
    assert 1 <= len(found) <= 5 and "flat region" in found.message
    np.testing.assert_allclose(found.fun, 1, atol=1e-6)


def test_a_plateau_between_wells_is_no_minimum():
    def wells(x):
        return 1 - jnp.exp(-30 * jnp.sum((x - 1) ** 2)) - jnp.exp(-30 * jnp.sum((x + 1) ** 2)) / 2

    assert_same_points(jaxpso.minima(wells, SQUARE, max_evals=20_000).x, [[1, 1], [-1, -1]], 1e-3)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_minima_on_a_curved_constraint(keep_feasible):
    options = {"constraints": lambda x: 1 - x @ x, "keep_feasible": keep_feasible}
    found = jaxpso.minima(lambda x: x[0] ** 2 + 3 * x[1] ** 2, SQUARE, max_evals=20_000, **options)
    assert_same_points(found.x, [[1, 0], [-1, 0]], 5e-3)
    np.testing.assert_allclose(found.fun, 1, atol=1e-5)


def test_each_feasible_island_has_its_minimum():
    def islands(x):
        return jnp.sum((x - jnp.round(x)) ** 2) - 0.01

    found = jaxpso.minima(lambda x: x[0], [(-1.4, 1.4)] * 2, constraints=islands, max_evals=50_000)
    assert_same_points(found.x, list(itertools.product([-1.1, -0.1, 0.9], [-1, 0, 1])), 2e-3)


def test_costs_that_are_not_finite():
    def fun(x, radius):
        return jnp.where(x @ x < radius**2, jnp.sum((x**2 - 0.25) ** 2), jnp.nan)

    assert len(jaxpso.minima(fun, SQUARE, args=1.0, max_evals=20_000)) == 4
    nothing = jaxpso.minima(fun, SQUARE, args=0.0, max_evals=20_000)
    assert nothing.x.shape == (0, 2) and "No feasible point" in str(nothing)


# Each has one minimum in the box from -5 to 5.
WITH_ONE_MINIMUM = {
    "a region that fails": (lambda x: jnp.where(x.sum() < 1, jnp.nan, x @ x), [0.5, 0.5]),
    "a round hole": (lambda x: jnp.where(((x - 0.5) ** 2).sum() < 4, jnp.inf, x @ x), [-0.914] * 2),
    "a bent crease": (lambda x: 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [1, 1]),
    "a tilted ring with an offset": (lambda x: (x @ x - 1) ** 2 + 0.01 * x[0] + 100, [-1, 0]),
}


@pytest.mark.parametrize(("cost", "best"), WITH_ONE_MINIMUM.values(), ids=WITH_ONE_MINIMUM)
def test_one_minimum_is_one_entry(cost, best):
    found = jaxpso.minima(cost, [(-5, 5)] * 2, max_evals=100_000)
    np.testing.assert_allclose(found.x, [best], atol=0.01)


def test_wells_that_float32_rounds_away_are_found():
    def fun(x):
        wells = jnp.exp(-((x - 4) ** 2)) + jnp.exp(-((x + 4) ** 2))
        return 1e6 - 5e5 * jnp.exp(-4 * x**2) - 0.02 * wells

    found = jaxpso.minima(fun, -6, 6, max_evals=10_000)
    np.testing.assert_allclose(np.sort(found.x), [-4, 0, 4], atol=1e-2)


@pytest.mark.parametrize("key", range(3))
def test_the_bottom_of_a_curved_crease_is_listed_without_a_long_run(key):
    found = jaxpso.minima(
        lambda x: 10 * abs(x @ x - 1) + x[0], [(-2, 2)] * 2, max_evals=50_000, key=key
    )
    np.testing.assert_allclose(found.x, [[-1, 0]], atol=2e-2)
