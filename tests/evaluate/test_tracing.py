"""The objective is whatever it is at the moment of the call, and tracing never hides a change."""

import contextlib
import gc
import math
import random
import re
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpso
from jaxpso._evaluate.traced import staging
from jaxpso._jax import memo
from tests.common import CENTRE, LOWER, PSO, UPPER, bowl, numpy_bowl, python, solve


def in_jit(centre):
    return lambda x: jax.jit(lambda y: bowl(y, centre))(x)


def in_control_flow(centre):
    def fun(x):
        term = jax.jit(lambda i: (x - centre)[i] ** 2)
        total = jax.lax.fori_loop(0, 2, lambda i, total: total + term(i), 0.0)
        total = jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + term(c[0])), (2, total)
        )[1]
        return jax.lax.cond(x[0] > 0, lambda: total, lambda: total + 0 * centre[0])

    return fun


def in_callback(centre):
    def fun(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(
            lambda y: np.float32(((y - centre) ** 2).sum(-1)), shape, x, vmap_method="expand_dims"
        )

    return fun


def in_custom_rule(centre):
    fun = jax.custom_vjp(lambda x: bowl(x, centre))
    fun.defvjp(lambda x: (fun(x), x), lambda x, weight: (2 * weight * (x - centre),))
    return fun


def as_python_numbers(centre):
    return lambda x: sum((x[i] - float(value)) ** 2 for i, value in enumerate(centre))


CLOSURES = [in_jit, in_control_flow, in_callback, in_custom_rule, as_python_numbers]


@pytest.mark.parametrize("closure", CLOSURES)
def test_new_data_is_solved_compiles_nothing_and_is_not_kept(closure, compilations):
    first, second = CENTRE.copy(), CENTRE + 1
    np.testing.assert_allclose(solve(closure(first)).x, first, atol=1e-2)
    compilations.clear()
    np.testing.assert_allclose(solve(closure(second)).x, second, atol=1e-2)
    assert not compilations
    watched = weakref.ref(first), weakref.ref(second)
    del first, second
    gc.collect()
    assert [reference() for reference in watched] == [None, None]


def test_a_derivative_rule_is_todays():
    method = jaxpso.Memetic(1, n_steps=8)
    for centre in (CENTRE, CENTRE + 1):
        assert solve(in_custom_rule(centre), method=method, max_iter=1).fun < 1e-8


def test_settings_are_read_anew_by_objectives_constraints_and_step():
    config = types.ModuleType("config")

    def fun(x):
        return jnp.sum(jnp.abs(x - config.table["centre"].to_numpy()) ** config.power)

    state = jaxpso.init(0, LOWER, UPPER, x0=[0, 0, 0], spread=1e-3, method=PSO)
    for config.power, config.least, centre in ((2, 0.0, 1.0), (1, 2.5, 2.0)):
        config.table = pd.DataFrame({"centre": [centre] * 3})
        result = solve(fun, constraints=lambda x: config.least - x[0], max_iter=200)
        np.testing.assert_allclose(result.x, [max(centre, config.least), centre, centre], atol=1e-2)
        assert jaxpso.step(state, fun).best_fun == pytest.approx(3 * centre, rel=1e-2)


def test_the_cache_of_programs_is_bounded():
    def program(power):
        return staging.stage(jax.make_jaxpr(lambda x: x**power)(1.0), [], []).program

    first = program(2)
    assert program(2) is first
    for power in range(3, 3 + memo.MOST_REMEMBERED):
        program(power)
    assert program(2) is not first


def swallowing(x):
    with contextlib.suppress(Exception):
        return float(numpy_bowl(np.asarray(x)))
    return 1e9


def with_a_small_swallowed_term(x):
    with contextlib.suppress(Exception):
        return bowl(x) - 0.01 * math.exp(-(x[0] ** 2))
    return bowl(x)


def into_float32(x):
    """JAX warns of this under float64."""
    return jnp.zeros(2, jnp.float32).at[0].set(x[0]).sum()


RNG = np.random.default_rng(0)
HOLDER = types.SimpleNamespace(rng=random.Random(0))
LABELLED = pd.Series({"a": 1.0, "b": 2.0})
SQUARE = xr.DataArray([[1.0, 2], [3, 4]], dims=("u", "v"))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"fun": swallowing}, "on_host"),
        ({"constraints": swallowing}, "on_host"),
        ({"fun": with_a_small_swallowed_term}, "on_host"),
        ({"fun": jaxpso.stochastic(lambda x, key: with_a_small_swallowed_term(x))}, "on_host"),
        ({"fun": lambda x: bowl(x) + (RNG.random() < 0.02)}, "stochastic"),
        ({"fun": lambda x: bowl(x) + (HOLDER.rng.random() < 0.05)}, "stochastic"),
        ({"fun": lambda x: bowl(x) + (np.random.default_rng().random() < 0.1)}, "stochastic"),
        ({"fun": lambda x: bowl(x) if RNG.random() < 0.9 else -bowl(x)}, "stochastic"),
        ({"fun": lambda x: bowl(x, RNG.normal(size=3))}, "stochastic"),
        ({"fun": lambda x: bowl(x) * random.random()}, "stochastic"),
        ({"fun": lambda x: x[int(RNG.integers(3))] + int(RNG.integers(10**6))}, "stochastic"),
        (
            {"fun": lambda x, c: ((x - c) ** 2).sum(), "args": np.ma.masked_less(CENTRE, 0)},
            "mask.*on_host",
        ),
        (
            {"fun": lambda x, a, b: jnp.sum(x[0] * a / b), "args": (LABELLED, LABELLED[::-1])},
            "labels.*on_host",
        ),
        (
            {"fun": lambda x, a, b: jnp.sum(x[0] * a * b), "args": (SQUARE, SQUARE.T)},
            "labels.*on_host",
        ),
    ],
)
def test_what_tracing_would_hide_is_refused_on_every_call(options, remedy):
    for call in (lambda: solve(**options), lambda: jax.eval_shape(lambda: solve(**options))) * 2:
        with pytest.raises((TypeError, ValueError), match=remedy):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: bowl(x) * random.choice([1.0, 1.0])},
        {"fun": lambda x: 0.0, "constraints": lambda x: bowl(x) - 1e-4},
        {"args": np.ma.array(CENTRE)},
        {"args": pd.Series(CENTRE, list("abc"))},
    ],
    ids=["a draw that changes nothing", "a constant cost", "no masked value", "labels not used"],
)
def test_what_tracing_does_not_change_is_solved(options):
    np.testing.assert_allclose(solve(**options).x, CENTRE, atol=2e-2)


def test_an_array_that_is_filled_again_after_the_users_jit_has_read_it():
    centre = CENTRE.copy()
    held = jax.jit(lambda x: bowl(x, centre))
    held(jnp.zeros(3))
    centre += 1
    np.testing.assert_allclose(solve(lambda x: bowl(x, centre)).x, centre, atol=1e-2)


@pytest.mark.parametrize(("users", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_a_gpu_multiplies_in_the_highest_precision_unless_the_user_has_set_one(users, expected):
    def searches(matrix):
        found = solve(lambda x: bowl(matrix @ x), n_swarms=2, polish=True)
        return found.x, jaxpso.least_squares(lambda x: matrix @ x - 1, LOWER, UPPER).x

    with jax.default_matmul_precision(users):
        lowered = jax.jit(searches).trace(jnp.eye(3)).lower(lowering_platforms=("cuda",))
    found = re.findall(r"dot_general.*?precision = \[(\w+)", lowered.as_text())
    assert expected in found and "DEFAULT" not in found


@pytest.mark.parametrize(
    ("seed", "shape", "scale", "offset"), [(0, (3,), 1e-20, 1e3), (1, (200, 4), 1e20, 0)]
)
def test_ordinary_data_is_quiet(seed, shape, scale, offset):
    normal = np.random.default_rng(seed).normal(size=shape)
    tails, ramp = np.exp(-300 * normal**2 * (normal != normal.min())), np.linspace(0, scale, 1000)
    saturated = np.tanh(20 * (normal - normal.mean(0)))
    arrays = [scale * (normal + offset), tails, saturated, ramp, np.arange(1900, 2030)]
    for data in arrays:
        weights = np.abs(data) / np.abs(data).max()
        found = solve(lambda x, w: jnp.mean(w * bowl(x)), args=(weights,))
        assert found.x.dtype == np.float32 and found.x == pytest.approx(CENTRE, abs=0.01)


def through_a_ref(x):
    total = jax.new_ref(0.0)
    total[...] += bowl(x)
    return total[...]


@pytest.mark.parametrize(
    "fun",
    [
        through_a_ref,
        into_float32,
        lambda x: jnp.nan_to_num(bowl(x)),
        lambda x: jnp.spacing(x[0]) + bowl(x),
        lambda x: jnp.hypot(x[0], x[1]) + jax.scipy.special.betaln(x[1] ** 2, x[2] ** 2),
        lambda x: jnp.log(bowl(x) + jnp.finfo(x.dtype).tiny),
    ],
)
def test_what_only_looks_like_a_hazard_is_quiet(fun, recwarn):
    jax.eval_shape(lambda: solve(fun))
    assert not recwarn


def test_a_ref_from_outside_is_refused():
    centre = jax.new_ref(jnp.zeros(3))
    with pytest.raises(TypeError, match=r"jax\.Ref"):
        solve(lambda x: bowl(x, centre[...]))


def test_a_new_process_finds_its_programs_in_the_persistent_cache(tmp_path):
    program = f"""
import jax, sys
from tests.common import CENTRE, bowl, solve
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
shift = float(sys.argv[1])
assert solve(lambda x: bowl(x, CENTRE + shift), key=int(shift)).fun < 1e-4
"""
    assert python("-c", program, "0").wait() == 0
    first = set(tmp_path.iterdir())
    assert python("-c", program, "1").wait() == 0
    assert set(tmp_path.iterdir()) == first and any("advance" in path.name for path in first)


def test_an_array_that_changes_in_place_while_an_earlier_error_is_held():
    centre = CENTRE.copy()

    def fun(x):
        return bowl(x, centre)

    with pytest.raises(ZeroDivisionError) as held:
        solve(fun, callback=lambda _: 1 / 0)
    centre += 1
    np.testing.assert_allclose(solve(fun).x, centre, atol=1e-2)
    np.testing.assert_allclose(held.value.jaxpso_result.x, CENTRE, atol=0.9)


def test_a_jitted_objective_follows_its_args_and_its_cache():
    centre = {"offset": 0.0}
    fun = jax.jit(lambda x, data: bowl(x, data + centre["offset"]))
    data = np.zeros(3, np.float32)
    solve(fun, args=(data,))
    data += 1
    np.testing.assert_allclose(solve(fun, args=(data,)).x, 1, atol=0.01)
    centre["offset"] = 1.0
    fun.clear_cache()
    np.testing.assert_allclose(solve(fun, args=(data,)).x, 2, atol=0.01)
    np.testing.assert_allclose(solve(fun, args=(data[:1] - 2,)).x, 0, atol=0.01)
    kept = weakref.ref(fun)
    del fun
    gc.collect()
    assert kept() is None
