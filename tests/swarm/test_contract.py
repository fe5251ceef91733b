"""What every method promises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxpso
from tests.common import CENTRE, LOWER, UPPER, assert_same_bits, every_method

N_ITER = 400


def landscape(x, centre, scale, hole):
    """A bowl that fails where x[0] < hole. Its shape is data, so one program serves each method."""
    offsets = (x - centre) / scale
    return jnp.where(x[0] < hole, jnp.nan, jnp.sum(offsets**2))


def data(centre=CENTRE, scale=(1, 1, 1), hole=-np.inf):
    return np.float32(centre), np.float32(scale), np.float32(hole)


def run(method, lower=LOWER, upper=UPPER, key=0, **shape):
    options = {"max_iter": N_ITER, "history": "positions", "key": key}
    result = jaxpso.minimize(landscape, lower, upper, args=data(**shape), method=method, **options)
    return jax.device_get(result)


@every_method
def test_finds_the_minimum_and_reports_the_best_point_it_evaluated(method):
    result = run(method)
    np.testing.assert_allclose(result.x, CENTRE, atol=2e-3)
    costs = ((result.history.positions[0] - np.float32(CENTRE)) ** 2).sum(-1)
    best_so_far = np.minimum.accumulate(costs.min(1))
    np.testing.assert_allclose(result.history.fun[0], best_so_far, rtol=1e-5)
    assert (np.diff(result.history.fun) <= 0).all()
    np.testing.assert_allclose(result.fun, ((result.x - np.float32(CENTRE)) ** 2).sum(), rtol=1e-5)
    assert result.nfev == costs.size == 16 * (N_ITER + 1)
    assert result.x.dtype == result.fun.dtype == result.history.velocities.dtype == np.float32


@every_method
@pytest.mark.filterwarnings("ignore:.*float32 cannot hold the values")
@given(
    lower=st.tuples(*[st.floats(-1e6, 1e6, allow_subnormal=False)] * 3),
    width=st.tuples(*[st.floats(1, 1e6)] * 3),
    centre=st.tuples(*[st.floats(-2e6, 2e6)] * 3),
    key=st.integers(0, 2**40),
)
@example(lower=(0, 0, 4e-44), width=(1, 1, 1), centre=(0, 0, -1), key=0)
def test_every_candidate_is_inside_the_box_as_written(method, lower, width, centre, key):
    upper = np.add(lower, width)
    positions = run(method, lower, upper, key, centre=centre).history.positions.astype(float)
    assert ((positions >= lower) & (positions <= upper)).all()


@every_method
def test_a_corner_is_found_and_a_fixed_coordinate_is_held(method):
    result = run(method, [0.1, 2.5, -1], [0.7, 2.5, 1], centre=[-9, 0, 9])
    assert (result.history.positions[..., 1] == 2.5).all()
    assert result.history.positions[..., 0].astype(float).min() >= 0.1
    np.testing.assert_allclose(result.x, [0.1, 2.5, 1], atol=1e-3)


@every_method
def test_failed_evaluations_lose_and_never_reach_a_position(method):
    result = run(method, hole=0.5)
    assert np.isfinite(result.history.positions).all()
    np.testing.assert_allclose(result.x, CENTRE, atol=2e-3)

    nowhere = run(method, hole=np.inf)
    assert not nowhere.success and "No finite cost" in nowhere.message
    assert nowhere.x.shape == (3,) and np.isfinite(nowhere.history.positions).all()


@every_method
def test_coordinates_of_very_different_scales(method):
    scale = np.array([1e-9, 1, 1e9])
    result = run(method, LOWER * scale, UPPER * scale, centre=CENTRE * scale, scale=scale)
    np.testing.assert_allclose(result.x / scale, CENTRE, atol=2e-3)


@every_method
def test_a_second_call_repeats_the_bits_and_new_data_compiles_nothing(method, compilations):
    first = run(method)
    compilations.clear()
    other = run(method, LOWER - 1, UPPER + 1, key=5, centre=CENTRE + 1)
    assert_same_bits(run(method), first)
    np.testing.assert_allclose(other.x, CENTRE + 1, atol=2e-3)
    assert not compilations


@every_method
def test_single_steps_equal_one_run_with_one_compilation(method, compilations):
    state = first = jaxpso.init(0, LOWER, UPPER, method=method, max_iter=N_ITER)
    state = jaxpso.step(state, landscape, *data())
    compilations.clear()
    for _ in range(12):
        state = jaxpso.step(state, lambda x, *args: landscape(x, *args), *data())
    assert not compilations
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
    # Two programs may round differently in the last bit.
    np.testing.assert_allclose(state.best_x, run(method).history.x[0, 12], atol=1e-3)


@every_method
def test_lowers_for_accelerators_without_callbacks_and_at_full_precision(method):
    search = functools.partial(jaxpso.minimize, landscape, LOWER, UPPER, method=method, n_swarms=3)
    program = jax.jit(lambda args: search(args=args, target=0.0).fun)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(data()).mlir_module()
    calls = [line for line in text.splitlines() if "stablehlo.custom_call" in line]
    assert "stablehlo.while" in text and not any("callback" in line for line in calls)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dtypes_follow_the_inputs_under_strict_promotion(method, dtype, float64):
    def search(lower):
        return jaxpso.minimize(jnp.sum, lower, -lower, method=method, patience=5, history=True)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(search, LOWER.astype(dtype))
    assert result.x.dtype == result.fun.dtype == result.history.fun.dtype == dtype


def loops(jaxpr):
    """Every loop in a program, as its kind and length."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("scan", "while"):
            yield eqn.primitive.name, eqn.params.get("length")
        for inner in jax.tree.leaves(list(eqn.params.values())):
            yield from loops(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize(
    ("method", "expected"),
    [(jaxpso.PSO(), [("scan", 1001)]), (jaxpso.Auto(), [("while", None), *[("scan", 10)] * 3])],
    ids=["PSO", "Auto"],
)
def test_inside_jit_a_run_is_one_scan_or_rounds_of_one_for_each_move(method, expected):
    program = jax.make_jaxpr(
        lambda: jaxpso.minimize(jnp.sum, LOWER, UPPER, method=method, n_swarms=20_000)
    )
    assert list(loops(program())) == expected
