"""A noisy cost gets an honest answer."""

import jax
import numpy as np
import pytest

import jaxpso
from tests.common import PSO, Spy, bowl, numpy_bowl, solve

NOISY = jaxpso.stochastic(lambda x, key: bowl(x) + jax.random.normal(key))


@pytest.mark.parametrize(("method", "most"), [(None, 0.03), (PSO, 0.3)], ids=["Auto", "PSO"])
def test_fun_is_an_unbiased_mean_with_its_standard_error(method, most):
    result = solve(NOISY, method=method, max_iter=None, max_evals=20_000, n_swarms=64)
    truth = numpy_bowl(np.asarray(result.swarms.x))
    errors = (result.swarms.fun - truth) / result.standard_error
    assert abs(errors.mean()) < 0.6 and 0.6 < errors.std() < 1.5 and np.median(truth) < most
    assert 19_500 < result.swarms.nfev.min() <= result.swarms.nfev.max() <= 20_000
    assert numpy_bowl(np.asarray(result.x)) <= np.median(truth)


def test_a_lucky_draw_does_not_reach_the_target_inside_jit():
    result = jax.jit(lambda: solve(NOISY, target=-1.5, max_iter=300))()
    assert result.status == jaxpso.Status.MAX_ITER
    assert abs(result.fun - bowl(result.x)) < 5 * result.standard_error < 0.5


def test_noisy_plain_python_stays_within_its_budget():
    rng = np.random.default_rng(0)
    spy = Spy(lambda x: numpy_bowl(x) + rng.normal())
    result = solve(jaxpso.on_host(spy, noisy=True), max_evals=1500)
    assert len(spy.points) == result.nfev <= 1500 and (spy.points[-1] == result.x).all()
    assert abs(result.fun - numpy_bowl(result.x)) < 5 * result.standard_error < 1
