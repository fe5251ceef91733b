"""A folder never answers for another problem, and never serves two runs at once."""

import dataclasses
import errno
import types
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxpso
from jaxpso import each, on_host
from jaxpso._checkpoint.store import Store
from jaxpso._problem.problem import Problem
from tests.common import CENTRE, PSO, assert_same_bits, numpy_bowl, python, solve
from tests.curves.common import CURVES, decay, fit, numpy_decay


def with_lifetime(t, size, lifetime, offset):
    return size * (np if isinstance(t, np.ndarray) else jnp).exp(-t / lifetime) + offset


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("change", ["model", "loss"])
def test_another_fit_is_refused_although_the_first_curves_are_masked(change, plain, tmp_path):
    curves = each(np.where(np.arange(6)[:, None] < 4, np.nan, CURVES))
    same, other = map(on_host, (numpy_decay, with_lifetime)) if plain else (decay, with_lifetime)
    options = {"ydata": curves, "checkpoint": tmp_path, "f": same, "f_scale": 0.01, "loss": "huber"}
    first = fit(**options)
    assert_same_bits(fit(**options), first)
    with pytest.raises(ValueError, match="another"):
        fit(**options | ({"f": other} if change == "model" else {"loss": "cauchy"}))


@pytest.mark.parametrize(("scatter", "noisy"), [(1e-14, False), (1e-8, False), (0.01, True)])
def test_a_function_that_does_not_repeat_itself_is_still_recognized(scatter, noisy, tmp_path):
    rng = np.random.default_rng(0)

    def run(shift):
        fun = on_host(lambda x: rng.normal(1 + numpy_bowl(x - shift), scatter), noisy=noisy)
        return solve(fun, max_iter=30, checkpoint=tmp_path)

    for _ in range(5):
        np.testing.assert_allclose(run(0).x, CENTRE, atol=0.5)
    with pytest.raises(ValueError, match="another problem"):
        run(2)


def test_a_second_run_is_refused_while_the_first_lasts(tmp_path):
    def second(_):
        with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="in use by another"):
            pool.submit(solve, checkpoint=tmp_path).result()
        program = (
            "import sys, tests.common as c; sys.stderr = None; c.solve(checkpoint=sys.argv[1])"
        )
        assert python("-c", program, str(tmp_path)).wait() == 1
        return True

    assert solve(checkpoint=tmp_path, callback=second).status == jaxpso.Status.CALLBACK
    assert_same_bits(solve(checkpoint=tmp_path), solve())


def test_a_folder_that_cannot_be_written_is_refused_before_the_first_call(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(type(Store(str(tmp_path)).folder), "write_text", full)
    with pytest.raises(OSError, match="cannot be written to"):
        solve(on_host(pytest.fail), checkpoint=tmp_path)


@dataclasses.dataclass
class Rules:
    limit: float
    penalty: object = abs


@pytest.mark.parametrize("penalty", [abs, lambda excess: excess], ids=["pickled", "with a lambda"])
def test_an_object_in_args_counts_by_its_contents(penalty, tmp_path):
    fun = on_host(lambda x, rules: numpy_bowl(x) + rules.penalty(max(x[0] - rules.limit, 0)))

    def run(limit):
        return solve(fun, args=(Rules(limit, penalty),), max_iter=3, checkpoint=tmp_path)

    assert_same_bits(run(9.0), run(9.0))
    with pytest.raises(ValueError, match="an object in args has other contents"):
        run(8.0)


def test_a_distribution_counts_by_its_parameters_and_not_by_numpys_generator(tmp_path):
    def run(mean, seed):
        density = scipy.stats.norm(mean, 1)
        density.random_state = seed
        fun = on_host(lambda x, density: -density.logpdf(x).sum())
        return solve(fun, args=(density,), max_iter=3, checkpoint=tmp_path)

    assert_same_bits(run(1.0, seed=0), run(1.0, seed=1))
    with pytest.raises(ValueError, match="an object in args has other contents"):
        run(2.0, seed=0)


def test_the_order_within_a_frozenset_does_not_count(tmp_path):
    def run(*members):
        rules = types.SimpleNamespace(members=frozenset(members))
        fun = on_host(lambda x, _: numpy_bowl(x))
        return solve(fun, args=(rules,), max_iter=3, checkpoint=tmp_path)

    assert list(frozenset([0, 8])) != list(frozenset([8, 0]))
    assert_same_bits(run(0, 8), run(8, 0))


def test_an_object_that_the_run_itself_changes_is_still_the_same(tmp_path):
    def fun(x, counter):
        counter.n += 1
        return numpy_bowl(x)

    used = types.SimpleNamespace(n=0)
    for counter in (used, used, types.SimpleNamespace(n=0)):
        assert solve(on_host(fun), args=(counter,), max_iter=3, checkpoint=tmp_path).nit == 3


@pytest.mark.parametrize("method", [PSO, jaxpso.Surrogate()], ids=["PSO", "Surrogate"])
def test_a_stored_best_that_is_now_forbidden_is_refused(method, tmp_path):
    options = {"method": method, "max_iter": 4, "checkpoint": tmp_path}
    best = solve(on_host(numpy_bowl), **options).x
    with pytest.raises(ValueError, match="another problem"):
        solve(on_host(lambda x: np.inf if (x == best).all() else numpy_bowl(x)), **options)


def test_an_empty_vector_of_constraints_is_saved(tmp_path):
    options = {"constraints": lambda x: x[:0]}
    solve(checkpoint=tmp_path, callback=lambda _: True, **options)
    seen = []
    assert_same_bits(solve(checkpoint=tmp_path, callback=seen.append, **options), solve(**options))
    assert seen[0].nit == 20


def test_a_file_system_without_locks_is_used_all_the_same(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    solve(checkpoint=tmp_path)
    assert_same_bits(solve(checkpoint=tmp_path, callback=pytest.fail), solve())


@pytest.mark.parametrize(("before", "after"), [(4, 1), (1, 4)])
def test_a_run_goes_on_with_another_number_of_devices(before, after, tmp_path):
    solve(n_swarms=6, devices=before, checkpoint=tmp_path, callback=lambda _: True)
    seen = []
    found = solve(n_swarms=6, devices=after, checkpoint=tmp_path, callback=seen.append)
    assert seen[0].nit == 20
    np.testing.assert_allclose(found.swarms.x, [CENTRE] * 6, atol=1e-2)


def test_a_run_that_was_not_moved_onto_its_equalities_is_searched_again(tmp_path, monkeypatch):
    def run(centre):
        return solve(
            lambda x: ((x - centre) ** 2).sum(),
            equalities=lambda x: x.sum() - 1,
            keep_feasible=True,
            x0=np.array([1.0, 0.0, 0.0]),
            checkpoint=tmp_path,
        )

    with monkeypatch.context() as as_in_release_2_0:
        as_in_release_2_0.setattr(Problem, "stays_on_equalities", False)
        assert run(1.0).x.dtype == np.float32
    with pytest.raises(ValueError, match="another problem"):
        run(2.0)
    np.testing.assert_allclose(run(1.0).x, 1 / 3, atol=1e-2)
