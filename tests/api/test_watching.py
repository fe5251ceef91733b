"""Progress, callbacks, time limits and Ctrl-C."""

import os
import signal
import sys
import threading

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import Status
from tests.common import METHODS, PSO, Spy, assert_same_bits, numpy_bowl, solve

FOR_EVER = 2 * 10**9


def test_watching_changes_no_number(capsys):
    seen = []
    watched = solve(n_swarms=7, history=True, progress=True, callback=seen.append, max_time=1e3)
    assert_same_bits(watched, solve(n_swarms=7, history=True))
    assert [int(result.nit) for result in seen] == list(range(10, 101, 10))
    assert seen[2].fun == watched.history.fun[:, 30].min() and seen[2].status == Status.RUNNING
    bar = capsys.readouterr().err
    assert "100%" in bar and "evals/s" in bar and f"best={float(watched.fun):.7g}" in bar


def test_a_callback_stops_the_run():
    result = solve(callback=lambda so_far: so_far.nit >= 6, callback_every=3)
    assert (result.nit, result.status) == (6, Status.CALLBACK)
    assert result.fun == solve(max_iter=6).fun


def test_max_time_ends_a_run_that_would_not_end():
    result = solve(max_iter=FOR_EVER, max_time=0.3)
    assert result.success and result.status == Status.MAX_TIME and result.nit < FOR_EVER


@pytest.mark.parametrize("n_swarms", [1, 7])
def test_ctrl_c_returns_the_best_so_far(n_swarms, interruptible):
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))

    def start_timer(so_far):
        if timer.ident is None:
            timer.start()

    result = solve(n_swarms=n_swarms, max_iter=FOR_EVER, callback=start_timer, max_time=60)
    assert result.success and result.status == Status.INTERRUPTED and result.nit >= 10
    np.testing.assert_allclose(numpy_bowl(np.asarray(result.x)), result.fun, atol=1e-6)


def test_ctrl_c_inside_plain_python_returns_the_best_so_far():
    def impatient(x):
        if len(spy.batches) > 5:
            raise KeyboardInterrupt
        return numpy_bowl(x)

    spy = Spy(impatient)
    result = solve(jaxpso.on_host(spy, vectorized=True))
    assert result.status == Status.INTERRUPTED
    assert result.fun == numpy_bowl(spy.points[: result.nfev]).min()


@pytest.mark.parametrize(
    ("module", "options", "package"),
    [
        ("tqdm.auto", {"progress": True}, "tqdm"),
        ("orbax.checkpoint", {"checkpoint": "unused"}, "orbax-checkpoint"),
    ],
)
def test_a_missing_extra_says_what_to_install(module, options, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        solve(**options)


@pytest.mark.parametrize("kind", [RuntimeError, StopIteration, SystemExit])
@pytest.mark.parametrize("method", [PSO, METHODS["sequential"]], ids=["together", "sequential"])
def test_an_exception_carries_everything_found_so_far(kind, method):
    def fragile(x):
        if len(spy.batches) > 75:
            raise kind("diverged")
        return -len(spy.batches)  # so that the best is in the iteration that does not end

    spy = Spy(fragile)
    with pytest.raises(kind, match="diverged") as caught:
        solve(jaxpso.on_host(spy), method=method)
    result = caught.value.jaxpso_result
    assert (result.fun, result.nfev, result.status) == (-75, 75, Status.ERROR)
    np.testing.assert_array_equal(result.x, spy.points[74])


def test_an_exception_of_the_callback_saves_first(tmp_path):
    with pytest.raises(ZeroDivisionError) as caught:
        solve(callback=lambda so_far: 0 / (30 - int(so_far.nit)), checkpoint=tmp_path)
    assert caught.value.jaxpso_result.fun == solve(max_iter=30).fun
    assert solve(checkpoint=tmp_path, callback=lambda _: True).nit == 40


def test_an_exception_in_the_polish_or_in_a_jax_callback_carries_the_result():
    spy = Spy(lambda x: numpy_bowl(x) * (1 + 0 // (300 - len(spy.batches))))
    with pytest.raises(ZeroDivisionError) as caught:
        solve(jaxpso.on_host(spy), max_iter=5, polish=True)
    assert caught.value.jaxpso_result.fun == numpy_bowl(spy.points[:-1]).min()

    def through_jax(x):
        return jax.pure_callback(
            spy, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential"
        )

    spy = Spy(lambda x: np.float32(numpy_bowl(x) * (1 + 0 // (300 - len(spy.batches)))))
    with pytest.raises(ZeroDivisionError) as caught:
        solve(through_jax)
    assert caught.value.jaxpso_result.nfev >= 32 and caught.value.jaxpso_result.success


def test_max_time_is_looked_at_between_calls_of_plain_python():
    spy = Spy()
    result = solve(jaxpso.on_host(spy), max_time=0)
    assert (result.status, result.nfev, result.fun) == (
        Status.MAX_TIME,
        1,
        numpy_bowl(spy.points[0]),
    )


def test_every_call_measures_its_own_pace():
    solve(max_iter=100_000)
    assert solve(max_iter=100_000, max_time=0).nit == 0
