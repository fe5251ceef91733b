"""What sets each method apart, on problems where plain PSO falls short."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from jaxpso._placement.memory import n_bytes
from tests.common import LOWER, PSO, UPPER, solve

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]


def tilted_valley(x):
    return jnp.sum(np.logspace(0, 6, 8) * (ROTATION @ (x - 1)) ** 2)


def median_cost(fun, box, method, **options):
    return np.median(jaxpso.minimize(fun, box, method=method, n_swarms=10, **options).swarms.fun)


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [(jaxpso.PSO(), 1, np.inf), (jaxpso.EigenPSO(), 0, 1e-5), (None, 0, 1e-5)],
    ids=["PSO", "EigenPSO", "Auto"],
)
def test_only_methods_that_learn_axes_solve_a_tilted_valley(method, low, high):
    assert low <= median_cost(tilted_valley, [(-5, 5)] * 8, method, max_evals=40_000) < high


@pytest.mark.parametrize("method", [jaxpso.CLPSO(10), None], ids=["CLPSO", "Auto"])
def test_comprehensive_learning_solves_rastrigin(method):
    assert median_cost(functions.rastrigin, [(-5.12, 5.12)] * 10, method, max_evals=10**5) < 1e-3


def rugged(x, box_scale, cost_scale):
    return cost_scale * functions.rastrigin(x / box_scale)


def test_restarts_escape_local_minima():
    small, options = jaxpso.PSO(6), {"args": (1.0, 1.0), "n_swarms": 50, "max_iter": 6000}
    plain = solve(rugged, method=small, **options)
    restarted = solve(rugged, method=jaxpso.Restarting(small, patience=30), **options)
    assert (plain.swarms.fun < 0.5).mean() < 0.5 < 0.9 < (restarted.swarms.fun < 0.5).mean()


@pytest.mark.parametrize("method", [jaxpso.Restarting(PSO, 10), None], ids=["Restarting", "Auto"])
def test_scaling_the_cost_or_the_box_changes_nothing(method):
    def positions(box_scale, cost_scale):
        box = (LOWER + 1) * box_scale, UPPER * box_scale
        options = {"args": (box_scale, cost_scale), "max_iter": 600, "history": "positions"}
        return solve(rugged, *box, method=method, **options).history.positions[0] / box_scale

    plain = positions(1.0, 1.0)
    spread = plain[:, :8].std(1).max(1)
    assert (spread[1:] > 20 * spread[:-1]).any(), "the run should hold a restart"
    np.testing.assert_array_equal(positions(2.0**-12, 2.0**20), plain)


def test_auto_is_linear_in_many_dimensions_and_still_converges():
    sizes = [n_bytes(jaxpso.init(0, np.zeros(n), 1, method=jaxpso.Auto(16))) for n in (500, 2000)]
    assert sizes[1] < 4.1 * sizes[0]
    assert jaxpso.minimize(functions.sphere, [(-5, 8)] * 300, max_iter=1500).fun < 1e-3


def test_auto_spends_a_short_budget_well():
    result = jaxpso.minimize(functions.sphere, [(-5, 8)] * 10, max_evals=1000, n_swarms=10)
    assert np.median(result.swarms.fun) < 1e-3 and (result.swarms.nfev <= 1000).all()


@pytest.mark.parametrize(
    ("method", "least"),
    [(jaxpso.CLPSO, 2), (jaxpso.FIPS, 2), (jaxpso.EigenPSO, 4), (jaxpso.Auto, 4)],
)
def test_too_few_particles_names_the_minimum(method, least):
    with pytest.raises(ValueError, match=f"n_particles must be .* at least {least}"):
        method(n_particles=least - 1)


@pytest.mark.parametrize(
    "method",
    [jaxpso.PSO(1, topology="ring"), jaxpso.SPSO2011(1), jaxpso.CLPSO(2), jaxpso.FIPS(2)],
    ids=lambda method: type(method).__name__,
)
def test_the_smallest_swarms_run_on_a_scalar(method):
    result = jaxpso.minimize(jnp.abs, -1, 2, method=method, max_iter=5)
    assert result.x.shape == () and result.fun == abs(result.x)


@pytest.mark.parametrize("name", sorted(set(functions.__all__) - {"Function", "lennard_jones"}))
def test_each_function_is_lowest_at_its_minimizer(name):
    function = getattr(functions, name)
    assert function(function.minimizer()) == pytest.approx(function.minimum, abs=1e-4)
    points = np.random.default_rng(0).uniform(*function.box(), (20, 2))
    assert min(map(function, points)) > function.minimum + 1e-3


def test_differential_evolution_does_not_repeat_its_start_in_a_short_run():
    result = solve(method=jaxpso.Differential(), max_iter=20, history="positions")
    start, first_trials = result.history.positions[0, :2]
    assert (start != first_trials).any(1).all()
