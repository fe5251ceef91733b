"""A periodic real has no walls, and the objective gets only values within its range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpso
from jaxpso import Real, minimize, on_host
from jaxpso._flat.box import wrapped
from tests.common import METHODS, Spy

TURN = 2 * np.pi
ANGLE = Real(0, TURN, periodic=True)
ANGLES = Real(0, TURN, shape=(4,), periodic=True)
BEST = np.array([0.02, 6.26, 0.0, 3.0])  # beside each end of the range, on it, and far from it


def misalignment(angles):
    return jnp.sum(jnp.sin((angles - BEST) / 2) ** 2)


def plain_misalignment(angles):
    return np.sum(np.sin((angles - BEST) / 2) ** 2)


def gaps(angles, others=BEST):
    return np.abs(np.angle(np.exp(1j * (np.asarray(angles, float) - others))))


def assert_in_range(angles):
    assert np.min(angles) >= 0 and np.max(angles) <= TURN


@given(st.floats(-1e4, 1e4), st.floats(-100, 100), st.floats(0.01, 100))
def test_wrapping_moves_by_whole_periods_into_the_range(value, low, period):
    found = wrapped(np.array(value), low, low + period)
    n_turns = (value - found) / period
    assert low <= found <= low + period and n_turns == pytest.approx(round(n_turns), abs=1e-4)


@pytest.mark.parametrize("method", [*METHODS.values(), jaxpso.Memetic()], ids=[*METHODS, "Memetic"])
def test_every_method_crosses_the_ends(method):
    result = minimize(misalignment, ANGLES, method=method, max_iter=400, history="positions")
    assert gaps(result.x).max() < 0.01
    assert_in_range(result.history.positions)


def test_a_swarm_that_wanders_is_not_caught_whole_periods_away():
    swarms = minimize(
        misalignment, ANGLES, method=METHODS["CSO"], max_iter=400, n_swarms=200
    ).swarms
    assert np.mean([gaps(x).max() > 0.01 for x in np.asarray(swarms.x)]) < 0.05


def test_a_model_and_a_polish_cross_them_from_the_wrong_side():
    spy, x0 = Spy(plain_misalignment), [6.0, 0.3, 6.0, 3.0]
    assert gaps(minimize(on_host(spy), ANGLES, x0=x0, spread=0.1, max_evals=100).x).max() < 0.01
    assert_in_range(spy.points)
    options = {"method": jaxpso.PSO(4), "max_iter": 1, "polish": True}
    assert gaps(minimize(misalignment, ANGLES, x0=x0, spread=0.1, **options).x).max() < 0.01


def test_under_noise():
    noisy = jaxpso.stochastic(lambda x, key: misalignment(x) + 0.1 * jax.random.normal(key))
    assert gaps(minimize(noisy, ANGLES, max_evals=10_000).x).max() < 0.1
    rng = np.random.default_rng(0)
    plain = on_host(lambda a: 0.02 * rng.normal() - np.cos(a), noisy=True)
    assert gaps(minimize(plain, ANGLE, max_evals=60).x, 0) < 0.2


def test_minima_lists_a_mode_on_the_seam_once_and_no_end_of_the_range():
    def waves(a):
        return -jnp.cos(3 * a[0]) - jnp.cos(a[1] - 1)

    found = jaxpso.minima(waves, Real(0, TURN, shape=(2,), periodic=True), max_evals=20_000)
    assert len(found) == 3 and gaps(found.x[:, 1], 1).max() < 0.01
    assert gaps(found.x[:, :1], np.arange(3) * TURN / 3).min(0).max() < 0.01


def test_swarms_that_end_on_both_sides_of_the_seam_found_one_optimum():
    result = minimize(lambda a: -jnp.cos(a), ANGLE, method=jaxpso.PSO(), n_swarms=40, max_iter=60)
    assert np.ptp(result.swarms.x) > 6
    assert [optimum.count for optimum in result.distinct(0.1)] == [40]


def test_fits_of_any_phase_have_the_same_error():
    times = np.arange(40) * TURN / 40
    phases = np.linspace(-0.05, 0.05, 21)
    curves = np.sin(times + phases[:, None])
    fits = jaxpso.curve_fit(
        lambda t, size, phase: size * jnp.sin(t + phase),
        times,
        jaxpso.each(curves),
        p0=[1, -7],
        bounds={"size": (0, 5), "phase": ANGLE},
        sigma=0.1,
        absolute_sigma=True,
    )
    assert_in_range(fits.x[:, 1])
    assert gaps(fits.x[:, 1], phases).max() < 1e-6
    np.testing.assert_allclose(fits.stderr[:, 1], 0.1 / np.sqrt(20), rtol=1e-3)


@pytest.mark.parametrize("centre", [0.0, -1e-4, 2.0])
def test_the_answer_has_a_derivative_on_the_seam(centre):
    def best(centre):
        return minimize(lambda a: -jnp.cos(a - 2 * centre), ANGLE, max_evals=1000).x

    assert jax.jit(jax.grad(best))(centre) == pytest.approx(2, rel=1e-2)


@pytest.mark.parametrize("calls", [150, 3000])
def test_a_front_may_straddle_the_seam(calls):
    front = jaxpso.pareto(lambda a: [-jnp.cos(a - 0.5), -jnp.cos(a + 0.5)], ANGLE, max_evals=calls)
    assert gaps(front.x, 0).max() < 0.52 and 0.3 < np.mean(front.x < 1) < 0.7


def test_guesses_are_brought_into_the_range():
    spy, degrees = Spy(np.cos), Real(-180, 180, periodic=True)
    minimize(on_host(spy), degrees, x0=270, start=[-900 + 10.0], max_evals=8)
    assert spy.points[:2, 0].tolist() == [-90, -170]


def test_steps_go_round_without_repeating_the_first_value():
    spy = Spy(lambda degrees: np.cos(np.radians(degrees)))
    result = minimize(on_host(spy), Real(0, 360, step=45, periodic=True), x0=360, max_evals=50)
    assert sorted(spy.points[:, 0]) == list(range(0, 360, 45)) and result.x == 180


def test_a_checkpoint_knows_that_it_is_periodic(tmp_path):
    options = {"method": jaxpso.PSO(4), "max_iter": 2, "checkpoint": tmp_path}
    minimize(jnp.cos, ANGLE, **options)
    with pytest.raises(ValueError, match="periodic"):
        minimize(jnp.cos, Real(0, TURN), **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"low": 1, "log": True}, "log=True"), ({"high": np.inf}, "finite"), ({"step": 4}, "divide")],
)
def test_what_has_no_period_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(jnp.cos, Real(**{"low": 0, "high": 9, "periodic": True} | options))
