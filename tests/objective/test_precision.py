"""A traced function in the float64 search that a plain Python one brings about."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso import on_host
from tests.common import CENTRE, bowl, solve

AT_LEAST_TWO = on_host(lambda x, *_: 2 - x[0])


def scanned(cost):
    def step(total, x):
        return total + cost(x), None

    return lambda x: jax.lax.scan(step, jnp.zeros((), x.dtype), x[None])[0]


@pytest.mark.parametrize("wrap", [lambda cost: cost, jax.jit, scanned])
@pytest.mark.parametrize("was_jitted", [False, True])
def test_a_numpy_array_stays_usable_in_both_precisions(wrap, was_jitted):
    centre = CENTRE.copy()
    cost = wrap(lambda x: bowl(x, centre))
    jitted = jax.jit(cost)
    if was_jitted:
        jitted(jnp.zeros(3))
    assert solve(cost, constraints=AT_LEAST_TWO).fun == pytest.approx(1, abs=0.02)
    for function in (cost, jitted):
        value = function(jnp.zeros(3))
        assert value == 5.25 and value.dtype == np.float32


def test_args_that_a_jit_has_read_are_float64():
    centre = CENTRE + 1e-9
    jitted = jax.jit(lambda x: bowl(x, centre))
    jitted(jnp.zeros(3))
    result = solve(bowl, args=(centre,), constraints=AT_LEAST_TWO)
    assert result.fun == pytest.approx(np.sum((result.x - centre) ** 2), rel=1e-13)


def test_a_float32_trace_that_is_garbage_does_not_cost_the_precision():
    centre = CENTRE + 1e-9
    gc.disable()
    try:
        cycle = [jax.make_jaxpr(lambda x: bowl(x, centre))(jnp.zeros(3))]
        cycle.append(cycle)
        del cycle
        result = solve(lambda x: bowl(x, centre), constraints=AT_LEAST_TWO)
    finally:
        gc.enable()
    assert result.fun == pytest.approx(np.sum((result.x - centre) ** 2), rel=1e-13)
