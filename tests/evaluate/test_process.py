"""During and after a call, the user's JAX code works, in its precision, and stays compiled."""

import contextlib
import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso


@pytest.fixture
def table():
    return np.linspace(1, 2, 30) + 1e-9


def fitted(model, table, **options):
    return jaxpso.curve_fit(model, table, 2 * table * table, bounds=(0, 5), **options)


def assert_usable_in_float32(model, table):
    for values in (model(table, 2.0), jax.jit(lambda a: a * table * table)(2.0)):
        assert values.dtype == np.float32
        np.testing.assert_allclose(values, 2 * table * table, rtol=1e-6)


@pytest.mark.parametrize("was_called", [False, True])
def test_a_fit_of_a_jitted_model_is_float64_and_leaves_all_programs_compiled(
    table, was_called, compilations, monkeypatch
):
    monkeypatch.setattr(gc, "get_objects", pytest.fail)
    model = jax.jit(lambda t, a: a * table * t)
    other = jax.jit(lambda a: a + table)
    if was_called:
        model(table, 1.0)
    other(1.0)
    assert fitted(model, table).x == pytest.approx(2, rel=1e-13)
    compilations.clear()
    other(1.0)
    fitted(model, table)
    assert not compilations
    assert_usable_in_float32(model, table)


def test_the_users_code_works_during_a_fit_and_after_an_error(table):
    model = jax.jit(lambda t, a: a * table * t)

    def callback(_):
        assert_usable_in_float32(model, table)
        thread = threading.Thread(target=lambda: seen.append(jax.jit(lambda: table * 1)().dtype))
        thread.start()
        thread.join()
        raise ZeroDivisionError

    seen = []
    with pytest.raises(ZeroDivisionError):
        fitted(model, table, callback=callback)
    with contextlib.suppress(TypeError, ValueError):
        fitted(model, table[:9])
    assert seen == [np.float32]
    assert_usable_in_float32(model, table)


def test_the_users_code_works_after_a_fit_that_traces_only_in_float32(table):
    drive = jax.jit(lambda t, a: a * table * t)
    start = jnp.zeros(30)

    def model(t, a):
        return jax.lax.scan(lambda s, _: (s + drive(t, a), None), start, length=1)[0]

    assert fitted(model, table).x.dtype == np.float64
    assert_usable_in_float32(model, table)


def test_jitted_residuals_that_close_over_timestamps_are_fitted_in_float64():
    seconds = 1.7e9 + np.arange(30.0)
    y = 3 * np.exp(-0.1 * (seconds - 1.7e9))
    residuals = jax.jit(lambda p: p[0] * jnp.exp(-p[1] * (jnp.asarray(seconds) - 1.7e9)) - y)
    residuals(jnp.ones(2))
    assert jaxpso.least_squares(residuals, [0, 0], [10, 1]).x == pytest.approx([3, 0.1], rel=1e-9)
