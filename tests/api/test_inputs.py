"""Input as people write it gives the same result; bad input gives an error that names the cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, minimize

import jaxpso
from jaxpso._placement import memory
from tests.common import CENTRE, LOWER, PSO, UPPER, assert_same_bits, bowl, numpy_bowl, solve

PAIRS = [(-5, 5), (-4, 4), (-3, 3)]


@pytest.mark.parametrize(
    "box",
    [
        ([-5, -4, -3], (5, 4, 3)),
        (LOWER.astype(int), jnp.array([5, 4, 3])),
        (range(-5, -2), UPPER.astype(np.float32)),
        (PAIRS, None),
        (np.array(PAIRS), None),
        (tuple(map(list, PAIRS)), None),
        (Bounds(LOWER, UPPER), None),
    ],
)
def test_every_spelling_of_a_box_gives_the_same_bits(box):
    assert_same_bits(solve(bowl, *box), solve())


def test_scalars_and_none_broadcast_against_a_guess():
    clean = solve(bowl, np.full(3, -5.0), np.full(3, np.inf), x0=np.ones(3))
    assert_same_bits(solve(bowl, -5, None, x0=[1, 1, 1]), clean)
    assert_same_bits(solve(bowl, [(-5, None)] * 3, None, x0=(1, 1, 1)), clean)
    assert_same_bits(solve(bowl, Bounds(-5), None, x0=np.ones(3, int)), clean)


def test_args_may_be_a_list_or_a_bare_array():
    assert_same_bits(solve(args=(CENTRE.tolist(),)), solve(args=CENTRE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [-5, 9, -3]}, r"lower is above upper in coordinate 1 \(x\[1\]\)"),
        ({"upper": [5, 4, np.nan]}, "upper is NaN .* coordinate 2"),
        ({"lower": [0, 0]}, r"lower has shape \(2,\), upper has shape \(3,\)"),
        ({"x0": [0, 0, 9]}, "x0 is outside the box in coordinate 2"),
        ({"x0": [0, np.nan, 0]}, "x0 is NaN"),
        ({"lower": {"a": [0, 2]}, "upper": {"a": 1}}, r"x\['a'\]\[1\]"),
        ({"lower": {"a": 0}, "upper": {"b": 1}}, "structure"),
        (
            {"lower": (np.array([-3, -2]), np.array([3, 2])), "upper": None},
            r"lower, upper\).*low, h",
        ),
        ({"upper": np.inf}, "x0 is needed"),
        ({"lower": -1e308, "upper": [1e308] * 3}, "too wide for float64"),
        ({"lower": None, "upper": None}, "give lower and upper, or x0"),
        ({"lower": [], "upper": []}, "x is empty"),
        ({"lower": "low"}, "lower must hold real numbers"),
        ({"upper": None, "lower": None, "x0": [1, 1, 1], "spread": 0}, "spread must be positive"),
        ({"lower": 0.2, "upper": [0.8] * 3, "integrality": True}, "holds no integer"),
        ({"n_swarms": 0}, "n_swarms must be a whole number of at least 1"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"max_evals": 15}, "max_evals must be at least 16"),
        ({"patience": -1}, "patience must be"),
        ({"fun": jaxpso.on_host(numpy_bowl), "devices": 2}, "runs on one device"),
        ({"fun": jaxpso.on_host(numpy_bowl), "split": "particles"}, "runs on one device"),
        ({"target": np.nan}, "target must be a number"),
        ({"history": "position"}, "Did you mean 'positions'"),
        ({"maxiter": 5}, "Did you mean 'max_iter'"),
        ({"method": "pso"}, "method must be a method such as"),
        ({"method": jaxpso.PSO(inertia=np.ones(3))}, "write jax.vmap"),
        ({"key": "seven"}, "key must be an int"),
        ({"devices": 99}, "devices must be at most 4"),
        ({"constraints": {"type": "ineq"}}, "scipy_method"),
        ({"fun": lambda x: x}, r"returned shape \(3,\)"),
        ({"fun": lambda x: None}, "returned None"),
        ({"fun": lambda x: (x[0], x[1])}, "a tuple of 2"),
        ({"fun": lambda x: x[0] * 1j}, "complex64"),
        ({"fun": lambda x: np.linalg.norm(x)}, "on_host"),
        ({"fun": lambda x: math.sin(x[0])}, "on_host"),
        ({"fun": lambda x: 1.0 if x[0] > 0 else 0.0}, "on_host"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options)
    assert not any("advance" in str(program) for program in compilations)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "rings"}, "'global'.*Did you mean 'ring'"),
        ({"boundary": "bounce"}, "'clip', 'midpoint'"),
        ({"w": 0.7}, "Valid options: n_particles, inertia"),
        ({"n_particles": 0}, "at least 1"),
        ({"inertia": (1, 2, 3)}, r"\(start, end\) pair"),
        ({"social": np.nan}, "social must be a finite number"),
        ({"max_velocity": 0}, "None means no limit"),
        ({"n_particles": 2, "topology": [[1], [2]]}, "row 1 must list particles from 0 to 1"),
        ({"start_velocity": "normal"}, r"\('normal', scale\)"),
    ],
)
def test_bad_method_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpso.PSO(**options)


def test_integer_costs_of_shape_one_are_accepted():
    result = solve(lambda x: jnp.abs(x).sum(keepdims=True).astype(int))
    assert result.fun == 0 and result.fun.shape == ()


@pytest.mark.parametrize(
    "options",
    [
        {"n_swarms": 10**6, "max_iter": 10**6, "history": True},
        {"method": jaxpso.PSO(2 * 10**9), "lower": np.zeros(1000), "upper": 1, "fun": jnp.sum},
    ],
)
def test_a_run_too_large_for_memory_is_refused_with_its_size(options):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB"):
        solve(**options)


@pytest.mark.parametrize(("max_iter", "is_met"), [(2, False), (2000, True)])
def test_scipy_hears_whether_tol_was_met(max_iter, is_met):
    found = minimize(
        numpy_bowl,
        [0, 0, 0],
        method=jaxpso.scipy_method,
        bounds=[(-5, 5)] * 3,
        tol=1e-6,
        options={"maxiter": max_iter, "method": PSO},
    )
    assert found.success == is_met


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxpso.init(0, [-1] * 999, 1, method=jaxpso.PSO(10**9)),
        lambda: jaxpso.as_optax(jaxpso.PSO(10**9)).init(np.zeros(999)),
        lambda: jaxpso.minimize(np.sum, jaxpso.Real(0, 1, shape=(10**6, 10**6))),
        lambda: jaxpso.pareto(lambda x: [x, -x], 0, 1, n_points=1e7),
        lambda: jaxpso.minima(lambda x: x @ x, np.zeros(10**6), 1, max_evals=10**7),
    ],
)
def test_a_size_that_cannot_fit_gets_the_packages_own_error(call, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 2**32)
    with pytest.raises(MemoryError, match="This run needs about"):
        call()


def test_tol_alone_has_a_patience_of_its_own():
    found = jaxpso.minimize(lambda x: x**2, -1, 1, method=jaxpso.PSO(), tol=1.0)
    assert found.status == jaxpso.Status.PATIENCE and found.nit == 100
