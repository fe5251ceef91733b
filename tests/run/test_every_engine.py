"""Every engine meets every option: it takes effect, is refused, or is known to add nothing."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Status, each, on_host

CENTRE = np.float32([1, -2])
LEAST = 0.25  # the last residual cannot be fitted


class Engine(NamedTuple):
    method: Any
    max_evals: int
    is_fit: bool = False
    is_plain: bool = False
    is_asynchronous: bool = False
    is_pointwise: bool = False


PSO = jaxpso.PSO(8)
ENGINES = {
    "swarm": Engine(PSO, 800),
    "plain swarm": Engine(PSO, 800, is_plain=True),
    "fit": Engine(None, 2000, is_fit=True),
    "plain fit": Engine(None, 2000, is_fit=True, is_plain=True),
    "surrogate": Engine(jaxpso.Surrogate(), 30, is_plain=True, is_pointwise=True),
    "asynchronous surrogate": Engine(None, 30, False, True, True, True),
    "asynchronous swarm": Engine(PSO, 800, False, True, True, True),
}


class Call:
    """The bowl around `centre`, for one engine. `watch` sees each point of plain Python."""

    def __init__(self, engine, pool):
        self.engine, self.pool, self.points = engine, pool, []
        self.watch = lambda: None

    def __call__(self, centre=CENTRE, has_aux=False, **options):
        engine = self.engine
        xp = np if engine.is_plain else jnp

        def fun(x, centre):
            if engine.is_plain:
                self.watch()
                self.points.append(tuple(x))
            residuals = xp.append(x - centre, LEAST**0.5)
            value = residuals if engine.is_fit else (residuals**2).sum()
            return (value, x[0]) if has_aux else value

        if engine.is_asynchronous:
            fun = on_host(fun, executor=self.pool, asynchronous=True)
        elif engine.is_plain:
            fun = on_host(fun)
        options = {"method": engine.method, "max_evals": engine.max_evals, **options}
        solve = jaxpso.least_squares if engine.is_fit else jaxpso.minimize
        return solve(fun, [-5, -5], [5, 5], args=(centre,), has_aux=has_aux, **options)


@pytest.fixture(params=ENGINES.values(), ids=ENGINES)
def call(request):
    with ThreadPoolExecutor(1) as pool:  # one worker keeps the order of the calls
        yield Call(request.param, pool)


def assert_solved(result, centre=CENTRE):
    np.testing.assert_allclose(result.x, centre, atol=0.1)
    assert np.all(result.success)


def assert_is_a_real_point(result):
    np.testing.assert_allclose(result.fun, ((result.x - CENTRE) ** 2).sum() + LEAST, rtol=1e-5)


def test_each_and_several_searches(call):
    centres = np.stack([CENTRE, -CENTRE])
    result = call(each(centres), n_swarms=2)
    assert_solved(result, centres)
    assert result.swarms.x.shape == (2, 2, 2)
    assert (result.swarms.nfev <= call.engine.max_evals).all()
    if call.engine.is_plain:
        assert result.nfev.sum() == len(call.points)


def test_each_with_no_problems(call):
    assert call(each(np.zeros((0, 2), np.float32))).x.shape == (0, 2)


def test_constraints(call):
    result = call(constraints=lambda x, _: x[0] - 0.5)
    assert result.violation == 0 and result.x[0] <= 0.5
    np.testing.assert_allclose(result.x, [0.5, -2], atol=0.25)


def test_keep_feasible(call):
    result = call(constraints=lambda x, _: x[0] - 2, keep_feasible=True, max_evals=None, max_iter=9)
    assert result.success and all(x[0] <= 2 for x in call.points)
    assert_is_a_real_point(result)


def test_aux_is_that_of_the_answer(call):
    result = call(has_aux=True)
    assert result.aux == result.x[0]


def test_a_target(call):
    result = call(target=LEAST + 0.1)
    assert result.status == Status.TARGET and result.fun <= LEAST + 0.1


def test_history(call):
    result = call(history=True)
    (costs,) = result.history.fun
    assert (np.diff(costs) <= 0).all() and costs[-1] == pytest.approx(float(result.fun))
    (counts,) = result.history.nfev
    assert counts.shape == costs.shape and counts[0] > 0
    for_errors = 5 if call.engine.is_fit and call.engine.is_plain else 0
    assert (np.diff(counts) >= 0).all() and counts[0] < counts[-1] == result.nfev - for_errors


def test_history_of_positions(call):
    if call.engine.is_pointwise:
        with pytest.raises(ValueError, match='use history="evaluations"'):
            call(history="positions")
        return
    result = call(history="positions")
    np.testing.assert_allclose(result.history.x[0, -1], result.x, rtol=1e-6)


def test_history_of_evaluations(call):
    if call.engine.is_fit and not call.engine.is_plain:
        with pytest.raises(ValueError, match="gives no derivatives"):
            call(history="evaluations")
        return
    result = call(history="evaluations")
    assert len(result.evaluations.fun) == result.nfev
    assert result.evaluations.fun.min() == pytest.approx(result.fun)


def test_a_callback_sees_the_run_and_ends_it(call):
    seen = []
    result = call(callback=lambda so_far: not seen.append(so_far), callback_every=1)
    (so_far,) = seen
    assert so_far.nit == 1 and result.status == Status.CALLBACK and result.fun <= so_far.fun
    assert_is_a_real_point(so_far)


def test_max_time(call):
    result = call(max_time=0)
    assert result.status == Status.MAX_TIME and 0 < result.nfev < call.engine.max_evals
    assert_is_a_real_point(result)


def test_max_time_within_a_slow_batch(call):
    call.watch = lambda: time.sleep(0.05)
    result = call(max_time=0, n_swarms=20)
    assert result.status == Status.MAX_TIME and len(call.points) < 20


def ends_with(call, interrupt, **options):
    """Plain Python is interrupted within a batch, and compiled code between two steps."""
    if call.engine.is_plain:
        call.watch = lambda: len(call.points) == 13 and interrupt()
        return call(**options)
    return call(callback=lambda _: interrupt(), callback_every=1, **options)


def test_ctrl_c(call, interruptible):
    def press():
        if call.engine.is_asynchronous:  # whose function runs in a thread
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGINT)

    result = ends_with(call, press)
    assert result.status == Status.INTERRUPTED and (result.nfev == 13 or not call.engine.is_plain)
    assert_is_a_real_point(result)


def test_an_exception_has_the_result_so_far_and_a_checkpoint_loses_nothing(call, tmp_path):
    with pytest.raises(ZeroDivisionError) as raised:
        ends_with(call, lambda: 1 / 0, checkpoint=tmp_path)
    assert raised.value.jaxpso_result.status == Status.ERROR
    assert_is_a_real_point(raised.value.jaxpso_result)

    before, call.points, call.watch = set(call.points), [], lambda: None
    resumed = call(checkpoint=tmp_path)
    assert_solved(resumed)
    assert len(before & set(call.points)) <= 2  # by which the function is recognized
    if not call.engine.is_asynchronous:
        whole = call()
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert resumed.nfev == whole.nfev


def test_a_checkpoint_of_another_problem_is_refused(call, tmp_path):
    call(checkpoint=tmp_path, max_evals=None, max_iter=1)
    with pytest.raises(ValueError, match="belongs to another"):
        call(-CENTRE, checkpoint=tmp_path, max_evals=None, max_iter=1)


def test_devices(call):
    if call.engine.is_plain:
        with pytest.raises(ValueError, match="runs on one device"):
            call(n_swarms=4, devices=2)
        return
    result = call(n_swarms=4, devices=2)
    np.testing.assert_allclose(result.swarms.x, [CENTRE] * 4, atol=0.1)


def test_cooperation(call):
    if call.engine.is_pointwise:
        with pytest.raises(ValueError, match="cooperate=True"):
            call(n_swarms=2, cooperate=True)
        return
    together, apart = (call(n_swarms=2, cooperate=flag).swarms.x for flag in (True, False))
    assert np.array_equal(together, apart) == call.engine.is_fit  # to which it adds nothing


def test_polish(call):
    engine = call.engine
    if engine.is_asynchronous and engine.method is PSO:
        with pytest.raises(ValueError, match="polish"):
            call(polish=True)
        return
    polished, plain = (call(polish=flag, max_evals=None, max_iter=2) for flag in (True, False))
    adds_nothing = engine.is_fit or engine.is_pointwise
    assert polished.fun == plain.fun if adds_nothing else polished.fun < plain.fun


def test_progress(call, capsys):
    call(progress=True)
    assert "best=0.25" in capsys.readouterr().err


def test_jit(call):
    engine = call.engine
    if engine.is_pointwise or (engine.is_fit and engine.is_plain):
        with pytest.raises(ValueError, match="jit"):
            jax.jit(call)(CENTRE)
        return
    assert_solved(jax.jit(call)(CENTRE))
