"""A direct call goes to 64 bits where it needs them, and leaves JAX as it found it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import on_host
from tests.common import CENTRE, LOWER, PSO, UPPER, bowl, numpy_bowl, solve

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


STAMPS = 1.7e9 + np.arange(60.0)
COUNTS = np.array([70_000, 90_000])


def since(x, stamps):
    return (x - jnp.mean(stamps - stamps[0]) / 10) ** 2


# The options of a search between -5 and 5, and its minimum.
RUINED = {
    "timestamps in args": ({"fun": since, "args": STAMPS}, 2.95),
    "a column": ({"fun": lambda x, t: since(x, t[:, 1]), "args": np.c_[STAMPS % 7, STAMPS]}, 2.95),
    "a closure": ({"fun": lambda x: since(x, jnp.asarray(STAMPS.view()))}, 2.95),
    "a box": (
        {"fun": lambda x: (x - 1.7e9 - 2) ** 2, "lower": 1.7e9, "upper": 1.7e9 + 9},
        1.7e9 + 2,
    ),
    "a tiny factor": ({"fun": lambda x: 1e-50 * (x - 2) ** 2}, 2),
    "tiny data": ({"fun": lambda x, a: (x - a[1] / a[0]) ** 2, "args": np.r_[1e-50, 2e-50]}, 2),
    "large integers": ({"fun": lambda x, n: (x - n[1] / n[0]) ** 2, "args": 2**40 * COUNTS}, 9 / 7),
    "a product": ({"fun": lambda x, n: (x - n[0] * n[1] / 7e9) ** 2, "args": COUNTS}, 0.9),
}


@pytest.mark.parametrize(("options", "best"), RUINED.values(), ids=RUINED)
def test_what_32_bits_ruin_is_solved_directly_and_refused_inside_jit(options, best):
    options = {"lower": -5, "upper": 5, **options}
    found = solve(**options)
    assert abs(found.x - best) < 1e-4 and found.x.dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.eval_shape(lambda: solve(**options))


def test_ordinary_data_stays_in_the_precision_of_jax():
    assert solve(args=CENTRE).x.dtype == np.float32


def test_a_function_that_needs_64_bits_and_cannot_have_them_is_refused():
    with pytest.raises(ValueError, match="cannot run in float64, since it computes in float32"):
        solve(lambda x, stamps: since(x.astype(jnp.float32), stamps), -5, 5, args=STAMPS)


def test_ask_and_tell_refuse_what_32_bits_ruin():
    state = jaxpso.init(0, LOWER, UPPER, method=PSO)
    for call in (
        lambda: jaxpso.init(0, 1.7e9, 1.7e9 + 9),
        lambda: jaxpso.tell(state, 1e9 + numpy_bowl(np.asarray(jaxpso.ask(state)))),
        lambda: jaxpso.step(state, lambda x, stamps: since(x[0], stamps), STAMPS),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()
