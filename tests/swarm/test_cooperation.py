"""Swarms that work together."""

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import Status, functions
from jaxpso._placement import tiling
from jaxpso._run import driver
from tests.common import METHODS, PSO, Spy, assert_same_bits, bowl, solve


def together(fun=bowl, **options):
    return solve(fun, **{"n_swarms": 7, "cooperate": True, **options})


@pytest.mark.usefixtures("optimized")
def test_the_default_solves_a_rotated_rastrigin_that_independent_swarms_do_not():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]

    def fun(x):
        return functions.rastrigin(rotation @ (x - 1))

    def search(**options):
        return jaxpso.minimize(fun, [(-5, 5)] * 20, n_swarms=32, max_iter=400, **options)

    result = search(cooperate=True)
    assert result.fun < 1.5 < search().fun and (result.swarms.nfev == 48 * 401).all()


def test_distinct_lists_the_optima_that_were_met():
    result = jaxpso.minimize(
        functions.himmelblau, [(-5, 5)] * 2, n_swarms=64, cooperate=True, max_iter=500
    )
    optima = [optimum for optimum in result.distinct(0.1) if optimum.fun < 1e-3]
    known = [(-3.779, -3.283), (-2.805, 3.131), (3, 2), (3.584, -1.848)]
    np.testing.assert_allclose(sorted(tuple(o.x) for o in optima), known, atol=5e-3)


@pytest.mark.parametrize(
    "method",
    [PSO, METHODS["sequential"], jaxpso.Memetic(2, 2)],
    ids=["PSO", "sequential", "Memetic"],
)
def test_any_method_passes_on_its_best_points(method):
    def valleys(x):
        return functions.rastrigin(3 * x)

    alone, shared = (
        together(valleys, method=method, max_iter=400, cooperate=flag) for flag in (False, True)
    )
    assert np.median(shared.swarms.fun) <= shared.fun + 1e-3 < alone.swarms.fun.max()


def test_one_swarm_at_the_target_ends_all_in_later_waves_too(monkeypatch):
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(driver, "_WATCHED_WAVE_BYTES", 8000)
    result = together(n_swarms=53, target=1e-2, max_iter=1000)
    assert result.fun <= 1e-2 and (result.swarms.status == Status.TARGET).all()
    assert result.nit < 60 and result.swarms.nfev[-1] == 0
    assert (together(n_swarms=53).swarms.nit == 100).all()


@pytest.mark.parametrize("method", [PSO, METHODS["Auto"]], ids=["PSO", "Auto"])
def test_watching_and_resuming_change_no_number(method, tmp_path):
    options = {"method": method, "history": True}
    assert (
        together(
            checkpoint=tmp_path, callback=lambda r: r.nit >= 27, callback_every=9, **options
        ).nit
        == 27
    )
    assert_same_bits(together(checkpoint=tmp_path, **options), together(**options))
    with pytest.raises(ValueError, match="cooperate was True"):
        together(checkpoint=tmp_path, cooperate=False, **options)


def test_inside_jit_and_on_devices_the_same_exchanges_are_made():
    options = {"max_iter": 23, "constraints": lambda x: x[0]}
    direct, alone = together(**options).swarms, together(cooperate=False, **options).swarms
    traced = jax.jit(jax.vmap(lambda key: together(key=key, **options).swarms.fun))(np.arange(2))
    np.testing.assert_allclose(traced[0], direct.fun, rtol=1e-3)
    np.testing.assert_allclose(together(devices=3, **options).swarms.fun, direct.fun, rtol=1e-3)
    assert (direct.fun != alone.fun).any() and (direct.nit == 23).all()


def test_on_the_host_no_call_is_made_after_the_target():
    spy = Spy()
    result = together(jaxpso.on_host(spy, vectorized=True), target=1e-3)
    assert len(spy.points) == result.nfev and len(set(result.swarms.nit.tolist())) == 1
    assert min(spy.fun(batch).min() for batch in spy.batches[:-1]) > 1e-3 >= result.fun


def test_problems_cooperate_only_among_their_own_swarms():
    centres = np.float32([[1, 1, 1], [-2, 0, 2]])
    result = together(args=(jaxpso.each(centres),), target=jaxpso.each([9, -1]))
    assert result.status.tolist() == [Status.TARGET, Status.MAX_ITER] and result.nit[1] == 100
    np.testing.assert_allclose(result.swarms.x[1], [centres[1]] * 7, atol=1e-2)


def test_noise_and_fronts():
    noisy = together(jaxpso.stochastic(lambda x, key: bowl(x) + 0.1 * jax.random.normal(key)))
    assert bowl(noisy.x) < 0.1 and noisy.standard_error < 0.05
    front = jaxpso.pareto(
        lambda x: [x**2, (x - 2) ** 2],
        -5,
        5,
        n_swarms=3,
        cooperate=True,
        max_evals=2000,
        n_points=9,
    )
    assert front.fun.min(0).max() < 1e-3 and front.nfev == 6000
