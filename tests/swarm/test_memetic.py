"""Hopping between minima with the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import functions
from tests.common import CENTRE, LOWER, UPPER, assert_same_bits, bowl, numpy_bowl, solve

MEMETIC = jaxpso.Memetic()


def test_it_keeps_the_contract():
    jaxpso.extend.check_method(MEMETIC, max_iter=10, tolerance=1e-3)


def test_every_swarm_finds_the_lowest_cluster_of_13_atoms():
    result = jaxpso.minimize(
        functions.lennard_jones, [(-1.8, 1.8)] * 39, method=MEMETIC, target=-44.326, n_swarms=8
    )
    assert (result.swarms.fun <= -44.326).all()


@pytest.mark.usefixtures("optimized")
def test_rastrigin_in_a_pytree_inside_jit():
    def cost(x):
        return functions.rastrigin(jnp.append(x["a"], x["b"]) - 1)

    swarms = jax.jit(
        lambda: (
            solve(
                cost, {"a": [-5] * 9, "b": -5}, 5, method=MEMETIC, max_iter=300, n_swarms=4
            ).swarms
        )
    )()
    assert np.median(swarms.fun) < 1e-3


def test_a_fit_of_three_exponentials(float64):
    times = np.linspace(0, 10, 60)

    def curve(p):
        return p[0] @ jnp.exp(-p[1][:, None] * times)

    data = curve(np.array([[1, 2, 3], [0.2, 1, 4]]))
    space = jaxpso.Real(0, 10, shape=3), jaxpso.Real(0.01, 100, log=True, shape=3)
    result = jaxpso.minimize(
        lambda p: jnp.sum((curve(p) - data) ** 2), space, method=MEMETIC, max_iter=200
    )
    np.testing.assert_allclose(np.sort(result.x[1]), [0.2, 1, 4], rtol=1e-2)


@pytest.mark.parametrize("max_evals", [16, 1000, 20_001])
def test_nfev_counts_every_evaluation_and_keeps_the_budget(max_evals):
    seen = []

    def counted(x):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(x))
        return bowl(x)

    result = solve(counted, method=MEMETIC, max_evals=max_evals)
    assert len(seen) == result.nfev and max_evals - 320 < result.nfev <= max_evals


def test_a_nan_gradient_costs_only_that_step():
    def cost(x):
        return bowl(x) + jnp.where(x[0] > 0, 0 * jnp.sqrt(x[0]), 0)

    result = solve(cost, method=MEMETIC, max_iter=5, history="positions")
    assert result.fun < 1e-8 and np.isfinite(result.history.positions).all()


def test_checkpoints_and_single_steps(tmp_path):
    options = {"method": MEMETIC, "max_iter": 20}
    solve(checkpoint=tmp_path, callback=lambda _: True, **options)
    assert_same_bits(solve(checkpoint=tmp_path, **options), solve(**options))
    state = jaxpso.step(jaxpso.init(0, LOWER, UPPER, method=MEMETIC), bowl)
    np.testing.assert_allclose(state.best_x, CENTRE, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solve(jaxpso.on_host(numpy_bowl), method=MEMETIC), "on_host"),
        (
            lambda: solve(
                lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: y + 9, x[0]), method=MEMETIC
            ),
            "while loop",
        ),
        (lambda: solve(constraints=lambda x: x[0], method=MEMETIC), "no constraints"),
        (
            lambda: jaxpso.tell(jaxpso.init(0, LOWER, UPPER, method=MEMETIC), np.zeros(16)),
            "tell cannot",
        ),
    ],
)
def test_without_a_gradient_the_error_names_the_cause_and_a_method(call, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Auto"):
        call()


@pytest.mark.parametrize("options", [{"method": MEMETIC}, {"method": None, "polish": True}])
def test_a_few_hundred_evaluations_are_enough_with_a_gradient(options):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]

    def valley(x):
        return jnp.sum(np.geomspace(1, 20, 7) * (rotation @ (x - 1)) ** 2)

    result = jaxpso.minimize(valley, [-5] * 7, 5, max_evals=200, key=1, **options)
    assert result.fun < 1e-6 and result.nfev <= 200
