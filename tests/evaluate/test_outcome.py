"""One simulation gives the cost and the constraints, and runs once for each point."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest

import jaxpso
from jaxpso import Outcome, on_host
from tests.common import CENTRE, Spy, assert_same_bits, bowl, numpy_bowl, solve

BEST = [2, -2, 0]


def simulate(x):
    return Outcome(numpy_bowl(x), constraints=2 - x[..., 0], equalities=x[..., 2])


@pytest.mark.parametrize("vectorized", [False, True])
def test_on_the_host_with_repair_aux_and_a_checkpoint(vectorized, tmp_path):
    def search(spy, **options):
        fun = on_host(spy, vectorized)
        return solve(
            fun, method=None, max_iter=None, max_evals=3000, has_aux=True, n_swarms=2, **options
        )

    spy = Spy(lambda x: (simulate(x), {"x": x.copy()}))
    result = search(spy)
    assert len(spy.points) == result.nfev <= 6000 and (result.aux["x"] == result.x).all()
    assert result.success and result.x == pytest.approx(BEST, abs=0.02)
    search(spy, checkpoint=tmp_path, callback=lambda so_far: so_far.nit >= 20)
    assert_same_bits(search(spy, checkpoint=tmp_path).swarms, result.swarms)


def test_it_equals_separate_functions_here_and_in_workers():
    separate = solve(on_host(numpy_bowl), constraints=on_host(lambda x: 2 - x[0]), max_iter=4)
    centre = CENTRE
    for options in ({}, {"workers": 1}):
        fun = on_host(lambda x: Outcome(((x - centre) ** 2).sum(), [2 - x[0]]), **options)
        assert_same_bits(solve(fun, max_iter=4), separate)


def test_traced_it_runs_once_for_each_point():
    calls = []

    def watched(x):
        jax.debug.callback(calls.append, x)
        return Outcome(bowl(x), 2 - x[0], x[2])

    result = solve(watched, max_iter=300, equality_tol=1e-4)
    assert len(calls) == result.nfev and result.success and abs(result.x[2]) <= 1e-4
    calls.clear()
    assert solve(watched, max_iter=300).nfev + 8 == len(calls)  # for the size of the equality


def test_an_error_in_the_first_batch_loses_none_of_its_outcomes():
    spy = Spy(lambda x: Outcome(1 // (6 - len(spy.batches)) * 0 + numpy_bowl(x), [x[0] - 9]))
    with pytest.raises(ZeroDivisionError) as caught:
        solve(on_host(spy))
    result = caught.value.jaxpso_result
    assert (len(spy.points), result.nfev, result.fun) == (6, 5, numpy_bowl(spy.points[:5]).min())


def test_nine_objectives_and_a_constraint_on_the_host():
    spy = Spy(lambda x: Outcome([(x - i) ** 2 for i in range(9)], constraints=x - 4))
    front = jaxpso.pareto(on_host(spy), 0, 8, max_evals=600, n_points=20)
    assert front.fun.shape == (20, 9) and 3.9 < front.x.max() <= 4 and len(spy.points) == front.nfev


@pytest.mark.parametrize("wrap", [lambda fun: fun, on_host], ids=["traced", "on_host"])
def test_where_it_cannot_be_honoured_it_is_refused(wrap):
    fun = wrap(lambda x: Outcome(x[0], x[1]))
    with pytest.raises(ValueError, match="keep_feasible cannot"):
        solve(fun, keep_feasible=True)
    with pytest.raises(ValueError, match="Outcome"):
        jaxpso.step(jaxpso.init(0, [0, 0], 1, method=jaxpso.PSO(16)), fun)
    with pytest.raises(TypeError, match="Only the objective"):
        solve(constraints=fun)


@pytest.mark.parametrize("n_particles", [3, 4])
def test_a_vectorized_answer_is_read_alike_at_every_batch_size(n_particles):
    def search(limits):
        fun, method = on_host(numpy_bowl, True), jaxpso.PSO(n_particles)
        return solve(fun, constraints=on_host(limits, True), method=method, max_iter=9)

    plain = search(lambda xs: xs + 1)
    assert_same_bits(search(lambda xs: [xs[:, i] + 1 for i in range(3)]), plain)
    assert_same_bits(search(lambda xs: [x + 1 for x in xs]), plain)
    with pytest.raises(ValueError, match="one row for each"):
        search(lambda xs: xs.T + 1)


def test_sys_exit_in_another_thread_is_a_failed_call():
    def leaving(x):
        return sys.exit(3) if x[0] < 0 else numpy_bowl(x)

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(RuntimeError, match=r"sys\.exit\(3\)"):
            solve(on_host(leaving, executor=pool))
        with pytest.warns(UserWarning, match="SystemExit"):
            assert solve(on_host(leaving, executor=pool, on_error="skip"), max_iter=3).n_failed > 0


def test_a_worker_that_leaks_is_replaced_and_one_that_exits_is_a_failed_call():
    def leaky(x):
        import os
        import sys

        vars(sys).setdefault("kept", []).append(b"x" * 2**26)
        return sys.exit(1) if x[0] == 3 else float(os.getpid())

    with pytest.warns(UserWarning, match="1 calls failed"):
        fun = on_host(leaky, workers=1, on_error="skip")
        result = solve(
            fun, start=[[3, 0, 0]], max_iter=0, n_swarms=1, method=jaxpso.PSO(9), history=True
        )
    assert (result.n_failed, result.nfev, result.success) == (1, 9, True)


@pytest.mark.filterwarnings("ignore:.*calls failed")
def test_a_checkpoint_in_whose_run_the_first_call_failed(tmp_path):
    spy = Spy(lambda x: numpy_bowl(x) + 0 // (len(spy.batches) - 1))
    short, long = (
        solve(on_host(spy, on_error="skip"), max_iter=n, checkpoint=tmp_path) for n in (3, 9)
    )
    assert short.n_failed == 1 and long.nfev == 160 and long.fun < short.fun + jnp.finfo(float).tiny
