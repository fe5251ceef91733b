"""Simulators that fail, hang or die, in worker processes and on a cluster."""

import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import jaxpso
from jaxpso import Status
from tests.common import CENTRE, assert_same_bits, numpy_bowl, solve


def plain_bowl():
    """A closure, which travels without this module and its imports."""
    centre = CENTRE
    return lambda x: ((x - centre) ** 2).sum(-1)


@pytest.fixture
def no_process_is_left():
    before = set(psutil.Process().children(recursive=True))
    yield
    left = set(psutil.Process().children(recursive=True)) - before
    assert [p for p in left if "resource_tracker" not in " ".join(p.cmdline())] == []


@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_change_no_number(vectorized, no_process_is_left):
    shared = solve(jaxpso.on_host(plain_bowl(), vectorized, workers=2), max_iter=5)
    assert_same_bits(shared, solve(jaxpso.on_host(numpy_bowl), max_iter=5))


def test_calls_that_hang_die_or_raise_are_skipped_and_counted(no_process_is_left):
    bowl = plain_bowl()

    def fragile(x):
        if x[0] == 1:
            raise FloatingPointError("diverged")
        if x[0] == 2:
            os._exit(1)
        time.sleep(999 * (x[0] == 3))
        return bowl(x)

    fun = jaxpso.on_host(fragile, workers=1, timeout=1, on_error="skip")
    with pytest.warns(
        UserWarning, match=r"(?s)3 calls failed.*array\(\[1\., 0\., 0\.\]\).*diverged"
    ) as warned:
        result = solve(fun, start=[[1, 0, 0], [2, 0, 0], [3, 0, 0]], max_iter=3)
    assert (len(warned), result.n_failed, result.nfev, result.success) == (1, 3, 64, True)


def test_a_late_call_is_an_error_but_a_slow_start_is_not(no_process_is_left):
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.5,)

    fun = jaxpso.on_host(lambda x, _: time.sleep(999 * (x[0] == 3)) or x[0], timeout=1)
    with pytest.raises(TimeoutError, match="timeout=1") as caught:
        solve(fun, args=(SlowToLoad(),), start=[[-4, 0, 0], [3, 0, 0]])
    assert caught.value.jaxpso_result.fun == -4


def test_ctrl_c_ends_workers_in_mid_call(no_process_is_left):
    parent, before = os.getpid(), signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupting(x):
        if x[0] == 3:
            time.sleep(0.5)
            os.kill(parent, signal.SIGINT)
            time.sleep(999)
        return x[0]

    try:
        result = solve(jaxpso.on_host(interrupting, workers=1), start=[[-4, 0, 0], [3, 0, 0]])
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.fun) == (Status.INTERRUPTED, -4)


def test_if_every_call_fails_there_is_no_success():
    with pytest.warns(UserWarning, match="(?s)32 calls failed.*ZeroDivisionError"):
        assert not solve(jaxpso.on_host(lambda x: 1 // 0, on_error="skip"), max_iter=1).success


def test_bad_options_and_functions_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to a worker"):
        solve(jaxpso.on_host(lambda x: lock.locked(), workers=2, on_error="skip"))
    for options in ({"workers": 0}, {"timeout": 0}, {"on_error": "ignore"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            jaxpso.on_host(sum, **options)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    bowl, marker = plain_bowl(), tmp_path / "died"

    def deadly(x):
        if x[0] == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return bowl(x)

    options = {"start": np.array([[3, 0, 0]]), "max_iter": 3}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        result = solve(jaxpso.on_host(deadly, executor=client.get_executor()), **options)
    assert marker.exists()
    assert_same_bits(result, solve(jaxpso.on_host(numpy_bowl), **options))


def test_a_broken_pool_raises_and_blames_no_point(tmp_path):
    def search(pool):
        fun = jaxpso.on_host(numpy_bowl, executor=pool, on_error="skip")
        return solve(fun, max_iter=3, checkpoint=tmp_path)

    with ThreadPoolExecutor(2, initializer=lambda: 1 / 0) as pool, pytest.raises(BrokenExecutor):
        search(pool)
    with ThreadPoolExecutor(2) as pool:
        assert not search(pool).n_failed


@pytest.mark.parametrize("method", [jaxpso.PSO(4), jaxpso.Surrogate()], ids=["PSO", "Surrogate"])
def test_max_time_ends_a_run_whose_calls_all_hang(method):
    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        fun = jaxpso.on_host(lambda x: release.wait(120), executor=pool)
        result = solve(fun, method=method, max_time=0.1, max_iter=None, max_evals=40)
        release.set()
    assert (result.status, result.nfev, result.success) == (Status.MAX_TIME, 0, False)


def test_a_worker_gets_the_settings_of_jax_and_reserves_no_gpu():
    def settings(x):
        import os

        import jax

        reserves = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
        return x**2, (jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision, reserves)

    fun = jaxpso.on_host(settings, workers=1)
    with jax.enable_x64(True), jax.default_matmul_precision("float32"):
        result = solve(fun, 0, 1, max_iter=0, has_aux=True)
    assert result.aux == (True, "float32", "false")
