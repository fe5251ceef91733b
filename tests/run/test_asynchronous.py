"""Every worker has a point: in batches of their number, or one by one."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxpso
from jaxpso import Outcome, Status, on_host
from tests.common import CENTRE, PSO, Spy, assert_same_bits
from tests.surrogate.common import search, valley

either_method = pytest.mark.parametrize("method", [None, PSO], ids=["Surrogate", "PSO"])


@pytest.fixture
def threads():
    with ThreadPoolExecutor(5) as pool:
        yield {"executor": pool, "asynchronous": True}


@pytest.mark.parametrize("max_evals", [56, 1400], ids=["Surrogate", "a swarm"])
def test_the_default_asks_for_a_point_for_each_worker_and_repeats_its_bits(max_evals):
    everyone, results = threading.Barrier(14, timeout=20), []

    def together(x):
        everyone.wait()
        return valley(x)

    for size, workers in ((14, None), (20, 14)):
        with ThreadPoolExecutor(size) as pool:
            host = {"executor": pool, "workers": workers}
            results.append(search(together, max_evals=max_evals, host=host, history="evaluations"))
    assert results[0].nfev == max_evals and results[0].fun < 30
    assert_same_bits(*results)


@either_method
def test_a_slow_call_holds_up_no_other(method, threads):
    spy, lock, released = Spy(valley), threading.Lock(), threading.Event()

    def uneven(x):
        with lock:
            cost, number = spy(x), len(spy.batches)
        if number == 150:
            released.set()
        assert number > 1 or released.wait(30)
        return cost

    result = search(uneven, max_evals=150, method=method, host=threads, history="evaluations")
    assert result.nfev == len(spy.points) == len(result.evaluations) == 150
    assert result.fun == min(map(valley, spy.points)) and result.status == Status.MAX_EVALS


@pytest.mark.parametrize(("method", "budget"), [(None, 150), (PSO, 3000)], ids=["Surrogate", "PSO"])
def test_it_converges_under_constraints_with_failures_and_to_a_target(method, budget, threads):
    def simulate(x):
        return np.nan if x[2] > 2 else Outcome(np.sum((x - CENTRE) ** 2), 2 - x[0])

    spy = Spy(simulate)
    result = search(spy, max_evals=budget, method=method, host=threads, target=1.01)
    assert result.status == Status.TARGET and result.success and 1 <= result.fun <= 1.01
    assert result.nfev == len(spy.points) < budget


@either_method
def test_max_time_ctrl_c_and_an_error_keep_what_has_ended(method, threads, tmp_path):
    released, calls = threading.Event(), iter(range(10**6))

    def hangs_later(x):
        if next(calls) >= 20:
            released.wait(60)
        return valley(x)

    search(method=method, host=threads)  # it compiles
    options = {"method": method, "host": threads, "history": "evaluations", "checkpoint": tmp_path}
    late = search(hangs_later, max_time=3, **options)
    released.set()
    assert (late.status, late.nfev, late.fun) == (Status.MAX_TIME, 20, late.evaluations.fun.min())

    spy = Spy(lambda x: valley(x) if len(spy.batches) < 12 else signal.default_int_handler(2, None))
    interrupted = search(spy, **options)
    assert interrupted.status == Status.INTERRUPTED and 20 < interrupted.nfev <= 30
    spy = Spy(valley)
    whole = search(spy, **options)
    assert whole.nfev == len(whole.evaluations) == 60 and len(spy.points) == 62 - interrupted.nfev


def test_own_workers_with_timeouts_and_skipped_failures():
    def fragile(x):
        import time

        time.sleep(999 * (x[0] == 3))
        return float(((x - 1) ** 2).sum()) / int(x[0] != 2)

    host = {"workers": 2, "asynchronous": True, "timeout": 2, "on_error": "skip"}
    with pytest.warns(UserWarning, match="2 calls failed"):
        result = search(fragile, start=[[3, 0, 0], [2, 0, 0]], host=host, max_evals=40)
    assert (result.nfev, result.n_failed) == (40, 2) and result.fun < 0.01


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        assert on_host(sum, executor=client.get_executor()).n_at_once == 4
        host = {"executor": client, "asynchronous": True}
        result = search(lambda x: float(((x - 1) ** 2).sum()), host=host, max_evals=40)
    assert result.nfev == 40 and result.fun < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda host: search(method=jaxpso.CLPSO(), host=host), "CLPSO moves all"),
        (lambda host: jaxpso.pareto(on_host(time.sleep, **host), 0, 1), "several objectives"),
        (lambda host: search(method=jaxpso.PSO(), host=host | {"noisy": True}), "noisy"),
        (lambda host: on_host(sum, asynchronous=True), "needs workers"),
    ],
)
def test_what_cannot_be_asynchronous_says_so(call, message, threads):
    with pytest.raises(ValueError, match=message):
        call(threads)
