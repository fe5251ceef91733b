"""The arguments of `minima`, its result, and how it ends."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from tests.common import Spy

SQUARE = [(-2, 2)] * 2


def wells(x, tilt=0.0):
    """Four, which are at (±1, ±1) without a tilt."""
    return ((x**2 - 1) ** 2 + tilt * x).sum(-1)


def find(fun=wells, bounds=SQUARE, **options):
    return jaxpso.minima(fun, bounds, **{"max_evals": 20_000, **options})


def test_plain_python_gets_nfev_points_in_the_box_and_is_refined_in_float64():
    spy = Spy(wells)
    found = find(jaxpso.on_host(spy, vectorized=True))
    assert len(spy.points) == found.nfev <= 20_000 and np.abs(spy.points).max() <= 2
    np.testing.assert_allclose(np.abs(found.x), np.ones((4, 2)), atol=1e-12)


def test_plain_python_may_return_its_constraints():
    spy = Spy(lambda x: jaxpso.Outcome(wells(x), constraints=[x[0]]))
    found = find(jaxpso.on_host(spy), max_evals=8000)
    np.testing.assert_allclose(found.x[:2, 0], -1, atol=1e-6)
    assert (found.x[:, 0] <= 0).all() and len(spy.points) == found.nfev


def test_a_pytree_with_a_log_scale_a_fixed_entry_and_scales_far_apart():
    def fun(x):
        return wells(jnp.array([jnp.log10(x["rate"]) + 6, x["mass"] / 1e9])) + x["$a$"] - 3

    space = {"rate": jaxpso.Real(1e-8, 1e-4, log=True), "mass": jaxpso.Real(-2e9, 2e9)}
    found = find(fun, space | {"$a$": jaxpso.Real(3, 3)})
    np.testing.assert_allclose(np.sort(found.x["rate"]), [1e-7, 1e-7, 1e-5, 1e-5], rtol=2e-3)
    np.testing.assert_allclose(np.sort(found.x["mass"]), [-1e9, -1e9, 1e9, 1e9], rtol=2e-3)
    table = found.to_pandas()
    assert list(table) == ["$a$", "mass", "rate", "fun"] and (table["$a$"] == 3).all()
    assert str(found).splitlines()[1].split() == ["fun", "$a$", "mass", "rate"]

    ax = jaxpso.plot.minima(found, fun, dims=(2, 1))
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_ylabel()) == ("rate", "log", "mass")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), table[["rate", "mass"]])
    with pytest.raises(ValueError, match="fixed"):
        jaxpso.plot.minima(found, fun, dims=(0, 1))


def test_x0_only_gives_the_shape():
    found = jaxpso.minima(wells, -2, 2, x0=np.zeros(2), max_evals=20_000)
    np.testing.assert_allclose(np.abs(found.x), np.ones((4, 2)), atol=1e-5)


def test_a_box_far_wider_than_its_group_of_minima():
    found = find(bounds=[(-1e4, 1e4)] * 2, max_evals=50_000)
    np.testing.assert_allclose(np.abs(found.x), np.ones((4, 2)), atol=1e-5)


def test_a_box_that_float32_would_ruin():
    found = find(lambda x: wells(x - 1e9), [(1e9 - 2, 1e9 + 2)] * 2)
    np.testing.assert_allclose(np.abs(found.x - 1e9), np.ones((4, 2)), atol=1e-5)


def test_the_same_call_gives_the_same_bits_and_new_data_compiles_nothing(compilations):
    first = find(args=0.1)
    compilations.clear()
    np.testing.assert_array_equal(find(args=0.1).x, first.x)
    assert (find(args=-0.1, key=jax.random.key(1)).x[0] > 1).all() and (first.x[0] < -1).all()
    assert not [details for details in compilations if "advance" in details["fun_name"]]


def test_several_devices_and_the_bar(capsys):
    assert len(find(devices=2, progress=True)) == 4
    assert "minima=4" in capsys.readouterr().err


def test_max_time():
    found = find(max_time=0)
    assert found.status == jaxpso.Status.MAX_TIME and found.nfev < 1000


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_ctrl_c_or_an_exception_loses_no_minimum(error):
    def failing(x):
        if sum(map(len, spy.batches)) > 15_000:
            raise error
        return wells(x)

    spy = Spy(failing)
    try:
        found = find(jaxpso.on_host(spy, vectorized=True))
        assert (error, found.status) == (KeyboardInterrupt, jaxpso.Status.INTERRUPTED)
    except ZeroDivisionError as caught:
        found = caught.jaxpso_result
        assert found.status == jaxpso.Status.ERROR
    assert len(found) == 4 and found.nfev == len(spy.points) - len(spy.batches[-1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_swarms": 8}, "chooses the number"),
        ({"equalities": lambda x: x[0]}, "leaves them"),
        ({"fun": lambda x: jaxpso.Outcome(x[0], equalities=x[1])}, "leaves them"),
        ({"max_eval": 9}, "Did you mean 'max_evals'"),
        ({"max_evals": 999}, "at least 1000"),
        ({"within": -1}, "within"),
        ({"bounds": jaxpso.Integer(0, 3), "fun": abs}, "no Integer"),
        ({"bounds": [(0, 1), (0, np.inf)], "x0": [0.5, 1.0]}, "coordinate 1.*finite bounds"),
        ({"args": jaxpso.each([0.1, 0.2])}, "no each"),
        ({"fun": jaxpso.stochastic(lambda x, key: wells(x))}, "noise"),
        ({"fun": jaxpso.on_host(wells, noisy=True)}, "noise"),
    ],
)
def test_what_it_cannot_take_gets_its_reason(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        find(**options)


def test_every_option_of_minimize_is_taken_or_refused_with_a_reason():
    taken = inspect.signature(jaxpso.minima).parameters
    for name in inspect.signature(jaxpso.minimize).parameters.keys() - taken:
        with pytest.raises(TypeError, match=f"takes no {name}: "):
            find(**{name: None})


def test_it_is_refused_inside_jit():
    with pytest.raises(ValueError, match="number of minima is not known"):
        jax.jit(find)()
