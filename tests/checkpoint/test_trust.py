"""A folder never answers for another problem, and never serves two runs at once."""

import errno
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import each, on_host
from jaxpso._checkpoint.store import Store
from tests.common import CENTRE, assert_same_bits, numpy_bowl, python, solve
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
