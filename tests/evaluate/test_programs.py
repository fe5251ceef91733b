"""Whatever `jit(vmap(fun))` can run is an objective, with the same values."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxpso
from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.returns import Role
from jaxpso._jax.private_interfaces import Primitives
from jaxpso._space.layout import Layout
from tests.common import CENTRE, PSO, bowl, solve


def with_custom_jvp(inner, a):
    fun = jax.custom_jvp(inner)
    fun.defjvp(lambda x, dx: (inner(*x), a * dx[0]))
    return fun


def with_custom_vjp(inner, a):
    fun = jax.custom_vjp(inner)
    fun.defvjp(lambda x: (inner(x), None), lambda _, weight: (a * weight,))
    return fun


def with_custom_vmap(inner, a):
    fun = jax.custom_batching.custom_vmap(lambda x: x + a)
    fun.def_vmap(lambda size, batched, x: (x + a, batched[0]))
    return lambda x: fun(inner(x))


def in_a_callback(inner, a):
    shape = jax.ShapeDtypeStruct((3,), np.float32)
    return lambda x: jax.pure_callback(
        lambda y: np.float32(y + a), shape, inner(x), vmap_method="sequential"
    )


def as_a_root(inner, a):
    def root(x):
        return lax.custom_root(
            lambda y: y - inner(x) - a, x, lambda *_: inner(x) + a, lambda g, y: y
        )

    return root


WRAPPERS = [
    lambda inner, a: jax.jit(lambda x: inner(x) * a),
    lambda inner, a: jax.checkpoint(lambda x: jnp.sin(inner(x)) + a),
    lambda inner, a: (
        lambda x: lax.scan(lambda y, t: (inner(y) * t + a, y), x, jnp.array([0.5, 0.2]))[0]
    ),
    lambda inner, a: (
        lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, inner(c[1]) * a), (0, x))[
            1
        ]
    ),
    lambda inner, a: lambda x: lax.cond(x[0] > 0, inner, lambda y: y - a, x),
    lambda inner, a: lambda x: lax.switch((x[1] > 0) + 1, [jnp.cos, inner, lambda y: a * y], x),
    lambda inner, a: lambda x: jnp.linalg.solve(jnp.eye(3) * (3 + a * a) + 0.1, inner(x)),
    lambda inner, a: lambda x: jax.scipy.sparse.linalg.cg(lambda v: (2 + a * a) * v, inner(x))[0],
    lambda inner, a: lambda x: lax.associative_scan(jnp.maximum, inner(x) + a),
    *(with_custom_jvp, with_custom_vjp, with_custom_vmap, in_a_callback, as_a_root),
]
POINTS = np.float32(np.random.default_rng(0).normal(size=(4, 3)))


def assert_staged_like_plain(wrappers, constant):
    fun = jnp.tanh
    for wrapper in wrappers:
        fun = wrapper(fun, constant)
    functions = Functions(
        with_role(lambda x: fun(x).sum(), Role("fun")), Layout.of(POINTS[0]), None, ()
    )
    staged = jax.jit(lambda objective: objective(POINTS.T, None, True).cost)(functions.objective())
    np.testing.assert_allclose(staged, jax.jit(jax.vmap(fun))(POINTS).sum(1), rtol=1e-4, atol=1e-5)


@settings(max_examples=20)
@given(wrappers=st.lists(st.sampled_from(WRAPPERS), min_size=1, max_size=3), as_array=st.booleans())
@example(wrappers=WRAPPERS[1:3], as_array=True)
def test_drawn_programs_give_the_values_of_plain_jax_before_and_after_a_change(wrappers, as_array):
    for value in (0.25, -0.75):
        assert_staged_like_plain(wrappers, np.full(3, value, np.float32) if as_array else value)


@pytest.mark.parametrize("change", ["parameter", "failure"])
def test_a_jax_that_hoisting_does_not_know_takes_the_plain_way(change, monkeypatch):
    if change == "parameter":
        monkeypatch.setitem(Primitives.CONTROL_FLOW, "scan", {"jaxpr"})
    else:
        monkeypatch.setitem(Primitives.CALLS, "jit", "renamed")
    for value in (0.25, -0.75):
        assert_staged_like_plain([WRAPPERS[0], WRAPPERS[2], in_a_callback], value)
        assert_staged_like_plain([WRAPPERS[2], WRAPPERS[0]], value)


def test_a_count_or_a_flag_in_args_keeps_its_value_and_other_ints_stay_data(compilations):
    def cost(x, count, shift, is_halved, mask):
        total = lax.scan(lambda y, _: (y + x[mask].sum(), None), 0.0, length=count)[0]
        return ((total / 2 if is_halved is True else total) - shift) ** 2

    def found(*args):
        return float(solve(cost, args=(*args, np.array([True, False, False]))).x[0])

    assert found(4, 8, True) == pytest.approx(4, abs=1e-2)
    compilations.clear()
    assert found(4, 2, True) == pytest.approx(1, abs=1e-2) and not compilations
    assert found(2, 2, False) == pytest.approx(1, abs=1e-2)


def test_a_float64_arctangent_is_right_at_any_vector_width(float64):
    data = np.linspace(0.1, 3, 25)
    result = solve(
        lambda x: jnp.sum((jnp.arctan(x * data) - np.arctan(data)) ** 2),
        0,
        5,
        method=jaxpso.PSO(32),
    )
    assert result.x == pytest.approx(1, abs=1e-4)


def near(c):
    return lambda x: bowl(x, c)


WAYS_IN = {
    "PSO": lambda c: solve(near(c), max_iter=60).x[0],
    "Auto": lambda c: solve(
        near(c), method=None, max_iter=999, polish=True, equalities=lambda x: x[0] - x[1]
    ).x[0],
    "pareto": lambda c: jaxpso.pareto(lambda x: [x - c, -x], 0, 1, max_iter=2).fun[0, 0],
    "least_squares": lambda c: jaxpso.least_squares(lambda x: x - c, -5, 5).x,
    "step": lambda c: jaxpso.step(jaxpso.init(0, [0] * 3, 1, method=PSO), near(c)).best_fun,
    "gradient": jax.grad(lambda c: solve(lambda x: bowl(x, c) + c * c / 2).fun),
}


@pytest.mark.parametrize("name", WAYS_IN)
def test_inside_shard_map_and_over_an_explicitly_sharded_batch(name):
    mesh, batched = (
        jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,)),
        jax.vmap(WAYS_IN[name]),
    )
    with jax.set_mesh(mesh):
        centres = jax.device_put(np.float32([0, 1, 2, -1]), NamedSharding(mesh, P("rows")))
        for run in jax.shard_map(batched, in_specs=P("rows"), out_specs=P("rows")), batched:
            assert jax.eval_shape(run, centres).shape == (4,)
            if name == "PSO":  # the others take long to compile, and go the same way
                np.testing.assert_allclose(jax.jit(run)(centres), [0, 1, 2, -1], atol=0.05)


def test_jaxs_switches_for_debugging_blame_no_clean_call(tmp_path):
    centre, seen = jnp.asarray(CENTRE), []
    with jax.debug_nans(True), jax.debug_infs(True), jax.transfer_guard("disallow"):
        result = solve(
            args=(centre,),
            n_swarms=7,
            checkpoint=tmp_path,
            history=True,
            callback=lambda _: seen.append(jax.debug_nans.value),
        )
        state = jaxpso.step(jaxpso.init(0, [0] * 3, 1, method=PSO), bowl, centre)
    assert result.fun < 1e-4 and np.isfinite(state.best_fun) and seen == [True] * 10


def test_threads_that_share_a_jitted_host_solve_share_nothing_else():
    fun, goal = jaxpso.on_host(lambda x, centre: abs(x - centre - goal[0])), [0]
    search = jax.jit(lambda c: solve(fun, jaxpso.Integer(-30, 30), None, args=(c,), max_iter=20).x)
    centres = [-20.0, 20.0, -5.0, 5.0] * 2
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda c: int(search(c)), centres)) == centres
    goal[0] = 3
    assert search(5.0) == 8


def test_a_filter_that_another_thread_sets_during_a_trace_stays():
    def cost(x):
        if x.dtype == np.float64:  # the trace that looks for narrowed data
            thread = threading.Thread(target=warnings.filterwarnings, args=("ignore", "mine"))
            thread.start()
            thread.join()
        return bowl(x)

    before = list(warnings.filters)
    jax.eval_shape(lambda: solve(cost))
    assert warnings.filters[0][1].pattern == "mine" and warnings.filters[1:] == before


@pytest.mark.parametrize(
    "equality",
    [
        lambda x: x[0] / (x[1] - 1) - 3e9,
        lambda x: 1e9 * jnp.abs(x[0] - 1) + 5,
        lambda x: 9 * jnp.tanh(1e7 * (x[0] - 1)) + 10,
    ],
    ids=["pole", "kink", "wall"],
)
def test_rounding_forgives_no_equality_that_is_plainly_false(equality):
    beside_one = np.nextafter(np.float32(1), np.float32([0, 1, 2]))
    result = solve(equalities=equality, start=[[a, a, 0] for a in beside_one], max_iter=0)
    assert not result.success
