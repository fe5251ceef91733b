"""A direct call goes to 64 bits where it needs them, and leaves JAX as it found it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import on_host
from tests.common import CENTRE, LOWER, PSO, UPPER, assert_same_bits, bowl, numpy_bowl, solve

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
    "a fixed cost": ({"fun": lambda x, c: c + abs(x - 1), "args": 1e9}, 1),
    "a Julian date": ({"fun": lambda x, jd: (x - (jd - 2459000)) ** 2, "args": 2459000.37}, 0.37),
    "a NumPy scalar": ({"fun": lambda x: (x + 1.7e9 - np.float64(1.7e9 + 2)) ** 2}, 2),
    "densities": ({"fun": lambda x: -jnp.prod(jnp.exp(-((x - jnp.ones(30)) ** 2)) / 99)}, 1),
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


def test_a_cast_to_float32_does_not_keep_a_function_there():
    result = solve(lambda x, stamps: since(x.astype(jnp.float32), stamps), -5, 5, args=STAMPS)
    np.testing.assert_allclose(result.x, 2.95, atol=1e-3)


def test_ask_and_tell_refuse_what_32_bits_ruin():
    state = jaxpso.init(0, LOWER, UPPER, method=PSO)
    for call in (
        lambda: jaxpso.init(0, 1.7e9, 1.7e9 + 9),
        lambda: jaxpso.tell(state, 1e9 + numpy_bowl(np.asarray(jaxpso.ask(state)))),
        lambda: jaxpso.tell(state, 1e7 + numpy_bowl(np.asarray(jaxpso.ask(state)))),
        lambda: jaxpso.step(state, lambda x, stamps: since(x[0], stamps), STAMPS),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


def test_a_refusal_names_the_array():
    def in_jit(fun, data):
        return jax.eval_shape(lambda y: solve(fun, -5, 5, args=(y, data)), 1.0)

    with pytest.raises(ValueError, match=r"rounding of args\[1\]\['times'\]"):
        in_jit(
            lambda x, y, data: y * since(x, data["times"]), {"ones": np.ones(3), "times": STAMPS}
        )
    with pytest.raises(ValueError, match=r"values \[1\.7.*closes over"):
        in_jit(lambda x, y, _: y * since(x, jnp.asarray(STAMPS)), None)


def ring(x):
    return (x @ x - 1) ** 2 + 0.001 * x[0]


# Float32 is right across these boxes, and too coarse at the minimum.
ONLY_AT_THE_ANSWER = {
    "a wide box": (lambda x: 1e6 + ((x - 1) ** 2).sum(), 1e5, [1, 1]),
    "a weak coordinate": (lambda x: 1 + x[0] ** 2 + 1e-7 * (x[1] - 2) ** 2, 5, [0, 2]),
    "a bent valley": (lambda x: 10 + ring(x), 5, [-1, 0]),
}


@pytest.mark.parametrize(
    ("fun", "bound", "best"), ONLY_AT_THE_ANSWER.values(), ids=ONLY_AT_THE_ANSWER
)
def test_an_answer_that_float32_cannot_place_is_searched_again(fun, bound, best, tmp_path):
    options = {"max_evals": 20_000, "checkpoint": tmp_path}
    found = jaxpso.minimize(fun, [-bound] * 2, bound, **options)
    assert found.x.dtype == np.float64 and found.x == pytest.approx(best, abs=2e-3)
    again = jaxpso.minimize(fun, [-bound] * 2, bound, callback=pytest.fail, **options)
    assert_same_bits(again, found)


def test_one_problem_of_many_that_needs_float64_gets_it():
    offsets = jaxpso.each(np.where(np.arange(100) == 41, 1e9, 0))
    found = solve(lambda x, c: c + (x - 1) ** 2, -5, 5, args=offsets)
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


def test_a_float64_guess_is_never_made_worse():
    guess = np.float64(1.7e9 + 3.3)
    assert solve(lambda x: (x - 1.7e9 - 3.3) ** 2, None, None, x0=guess).x == guess


def test_a_product_of_whole_parameters_does_not_wrap():
    space = jaxpso.Integer(1, 1000, shape=(4,))
    found = solve(lambda n: jnp.abs(jnp.prod(n) / 1e10 - 1), space, None)
    assert found.fun == pytest.approx(abs(np.prod(found.x, dtype=float) / 1e10 - 1), abs=1e-6)


def test_a_noisy_cost_with_an_offset_goes_to_float64():
    noisy = jaxpso.stochastic(lambda x, key: 1e9 + (x - 1) ** 2 + 0.01 * jax.random.normal(key))
    assert solve(noisy, -5, 5).x == pytest.approx(1, abs=0.05)


def in_a_float32_loop(fun):
    """Its carry is a float32 array, so that it cannot be traced in float64."""
    start = jnp.zeros(())
    return lambda *a: jax.lax.scan(lambda total, _: (total + fun(*a), None), start, length=1)[0]


def with_a_float32_buffer(change):
    buffer = jnp.zeros(2)
    return lambda x: 1e9 + jax.nn.relu(change(buffer, (x - 2.95) ** 2)).sum()


def with_a_fixed_key(sampler=jax.random.normal):
    draw = float(sampler(jax.random.key(1)))
    return lambda x: 1e9 + (x - 2.95 - draw + sampler(jax.random.key(1))) ** 2


TIED_TO_FLOAT32 = {
    "an offset": lambda: in_a_float32_loop(lambda x: 1e9 + (x - 2.95) ** 2),
    "an array": lambda: in_a_float32_loop(lambda x: since(x, jnp.asarray(STAMPS))),
    "numbers": lambda: in_a_float32_loop(lambda x: (x + 1700000000.0 - 1700000002.95) ** 2),
    "set": lambda: with_a_float32_buffer(lambda buffer, y: buffer.at[0].set(y)),
    "add": lambda: with_a_float32_buffer(lambda buffer, y: buffer.at[np.array([1, 1])].add(y)),
    "a fixed key": with_a_fixed_key,
    "a gamma draw": lambda: with_a_fixed_key(lambda key: jax.random.gamma(key, 2.0)),
    "a Poisson draw": lambda: with_a_fixed_key(lambda key: jax.random.poisson(key, 3.0) / 9),
}


@pytest.mark.parametrize("name", TIED_TO_FLOAT32)
def test_a_function_that_is_tied_to_float32_gets_more_digits_too(name):
    np.testing.assert_allclose(solve(TIED_TO_FLOAT32[name](), -5, 5).x, 2.95, atol=1e-3)


def test_a_widened_fit_keeps_the_users_derivative_rule():
    rounded = jax.custom_jvp(lambda a: jnp.round(a, 6))
    rounded.defjvp(lambda primals, tangents: (rounded(*primals), *tangents))
    times = np.arange(1.0, 10)
    model = jax.vmap(in_a_float32_loop(lambda t, a: rounded(a) * t), (0, None))
    fit = jaxpso.curve_fit(lambda t, a: model(t, a), times, 2 * times, sigma=1, bounds=(0, 5))
    np.testing.assert_allclose(fit.x, 2, rtol=1e-5)
    assert fit.x.dtype == np.float64 and np.isfinite(fit.covariance).all()


def test_lost_data_is_refused_where_a_callback_must_have_it_in_float32():
    def calling_back(x, stamps):
        later = jax.pure_callback(np.negative, x, -x, vmap_method="sequential")
        return since(later, stamps)

    with pytest.raises(ValueError, match="hands that to a callback"):
        solve(in_a_float32_loop(calling_back), -5, 5, args=STAMPS + 0.5)


def test_a_penalty_does_not_hide_an_offset_from_tell():
    state = jaxpso.init(0, [-1, -1], 1, method=jaxpso.PSO())
    costs = 1e8 + (np.asarray(jaxpso.ask(state), float) ** 2).sum(1)
    jaxpso.tell(state, 300 + (costs - 1e8) / 10)  # float32 keeps enough of these
    costs[0] = 1e12
    with pytest.raises(ValueError, match="lose their differences"):
        jaxpso.tell(state, costs)


def logistic_map(x):
    return jax.lax.fori_loop(0, 200, lambda _, y: 3.9 * y * (1 - y), jax.nn.sigmoid(x))


EVEN_STEPS = np.diff(np.linspace(1000, 1001, 101))
SATURATING = 1 - np.exp(-np.linspace(1, 3, 10)[:, None] * np.linspace(0, 20, 50))
HARMLESS = {
    "even time steps": lambda x: (EVEN_STEPS * (x - 1) ** 2).sum(),
    "a table that saturates": lambda x: (SATURATING * (x - 1) ** 2).sum(),
    "a tiny guard": lambda x: (x - 1) ** 2 / (1 + x**2 + 1e-300) + 1e-300 * x,
    "a narrow well": lambda x: -jnp.exp(-100 * (x - 1) ** 2),
    "a plateau": lambda x: 1 - jax.nn.sigmoid(20 * x),
    "an overflow far away": lambda x: jnp.cosh(30 * x),
    "chaos": logistic_map,
}


@pytest.mark.parametrize("fun", HARMLESS.values(), ids=HARMLESS)
def test_what_does_no_harm_runs_inside_jit(fun):
    assert jax.eval_shape(lambda: solve(fun, -5, 5)).x.dtype == np.float32


def test_step_follows_a_goal_that_settles_beside_a_column_that_is_never_read():
    state = jaxpso.init(0, LOWER, UPPER, method=PSO)
    data = {"goal": np.array([0.0, 2, 3]), "id": 10**12 + np.arange(9)}
    for _ in range(200):
        data["goal"] = data["goal"] + 0.1 * (1 - data["goal"])
        state = jaxpso.step(state, lambda x, data: bowl(x, data["goal"]), data)
    np.testing.assert_allclose(state.best_x, 1, atol=0.02)


def test_a_fit_passes_complex_numbers_through_a_callback():
    def model(t, phase):
        z = (1 + 1j * t) * phase
        like = jax.ShapeDtypeStruct(z.shape, z.dtype)
        return jax.pure_callback(
            lambda z: np.exp(np.asarray(z)), like, z, vmap_method="expand_dims"
        ).imag

    t = np.linspace(0, 1, 20)
    assert jaxpso.curve_fit(
        model, t, np.exp(0.7 + 0.7j * t).imag, bounds=(0, 1)
    ).x == pytest.approx(0.7, rel=1e-9)


def squares_of_shares(x):
    return jnp.sum((x / 1e7) ** 2)


@pytest.mark.parametrize("options", [{"equality_tol": 0.01}, {"integrality": [True] * 3}], ids=str)
def test_rounding_does_not_widen_a_given_tolerance_or_that_of_whole_numbers(options):
    def total(x):
        return x.sum() - 1e7

    box = [(0, 1e7)] * 3
    result = jaxpso.minimize(squares_of_shares, box, equalities=total, max_evals=3000, **options)
    assert result.success and abs(total(np.asarray(result.x, float))) <= 0.011


def test_a_knapsack_is_not_overweight_by_a_rounding_error():
    weights = np.array([30000001.0, 40000003.0, 10000020.0])
    result = jaxpso.maximize(
        lambda bits: bits @ np.array([5, 7, 4]),
        jaxpso.Integer(0, 1, shape=(3,)),
        constraints=lambda bits: bits @ weights - (weights.sum() - 1),
        max_evals=200,
    )
    assert result.x.tolist() == [1, 1, 0]


def test_a_log_scale_reaches_below_the_range_of_float32():
    space = jaxpso.Real(1e-60, 1, log=True)
    result = solve(lambda x: (jnp.log10(x) + 45) ** 2, space, None)
    assert result.x == pytest.approx(1e-45, rel=1e-3, abs=0)
