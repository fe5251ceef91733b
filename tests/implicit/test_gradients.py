"""The derivative of a minimum is right, NaN or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import on_host
from tests.common import CENTRE, bowl, solve


def fit(data, **options):
    return solve(lambda x, data: bowl(x, data) + data @ data, args=(data,), **options)


def test_the_gradient_of_the_minimum_follows_the_envelope_theorem():
    data = np.float32([1, 2, 4])  # the last coordinate is beyond the wall at 3
    fixed = {"constraints": lambda x, data: x[0] - 4}
    gradient = jax.jit(jax.grad(lambda data: fit(data, max_iter=300, **fixed).fun))(data)
    np.testing.assert_allclose(gradient, [2, 4, 8 + 2], atol=1e-2)


COSTS = [
    (lambda x, t: jnp.abs(x[0] - t) + x[1] ** 2, np.nan),
    (lambda x, t: jnp.maximum(2 * (x[0] - t), t - x[0]) + jnp.abs(x[1]), np.nan),
    (lambda x, t: jnp.where(x[0] < t, jnp.inf, x[0]) + x[1] ** 2, np.nan),
    (lambda x, t: jnp.where(x[0] < t, 1e6, x[0]) + x[1] ** 2, np.nan),
    (lambda x, t: (x[0] - t) ** 2 + 9 * jnp.abs(x[0]) + x[1] ** 2, 2.6),  # its kink stays put
    (lambda x, t: jaxpso.functions.rastrigin(x - t) + t, 1),
    (lambda x, t: (x[0] - t) ** 4 + x[1] ** 2, 0),
    (lambda x, t: t * x[0] + x[1] ** 2, -5),
]


def test_at_a_kink_or_a_wall_the_slope_is_nan_and_elsewhere_right():
    def lowest(t, case):
        def cost(x, t):
            return jax.lax.switch(case, [cost for cost, _ in COSTS], x, t)

        return solve(cost, [-5, -5], 5, args=(t,), max_iter=300, n_swarms=8).fun

    slope = jax.jit(jax.grad(lowest))
    np.testing.assert_allclose(
        [slope(1.3, i) for i in range(len(COSTS))], [s for _, s in COSTS], atol=0.1
    )


@pytest.mark.parametrize(
    ("outer", "cause"),
    [
        (lambda d: solve(on_host(lambda x, d: 0.0), args=(d,)).fun, "on_host or stochastic"),
        (lambda d: solve(jaxpso.stochastic(lambda x, _: bowl(x, d))).x[0], "on_host or stochastic"),
        (lambda d: fit(d, constraints=on_host(lambda x, d: x[0])).x[0], "on_host or stochastic"),
        (lambda d: fit(d, history=True).history.fun.sum(), "history"),
        (lambda d: jaxpso.pareto(lambda x: [x, d[0] - x], 0, 1).fun[0, 1], "a front"),
    ],
)
def test_other_gradients_raise_unless_they_are_stopped(outer, cause):
    with pytest.raises(NotImplementedError, match=cause):
        jax.eval_shape(jax.grad(outer), np.float32(CENTRE))
    stopped = jax.grad(lambda d: d[0] * jax.lax.stop_gradient(outer(d)))
    assert jax.eval_shape(stopped, np.float32(CENTRE)).shape == (3,)
