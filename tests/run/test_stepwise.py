"""A short run of the default is one program, or two of which only one knows the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxpso
from jaxpso._jax.packing import pack, unpack
from jaxpso._run import stepwise
from tests.common import assert_same_bits, bowl, solve

SHORT = {"method": jaxpso.Auto(8), "n_swarms": 32, "max_iter": 200, "history": True}
SERIES = {"method": jaxpso.Auto(9), "n_swarms": 30, "max_iter": 200}  # no other test has this
SHAPES = array_shapes(min_dims=0, max_dims=3, max_side=3) | st.just((5000,))
DTYPES = [np.float32, np.float16, np.complex64, np.int32, np.uint32, np.int8, np.bool_]
LEAVES = arrays(st.sampled_from(DTYPES), SHAPES)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0].astype(np.float32)
rastrigin = jaxpso.functions.rastrigin


@pytest.fixture
def each_way(monkeypatch):
    """Gives the results of one call as a single program, and then step by step."""

    def run(*args, **options):
        results = []
        asked = []
        for is_stepwise in (False, True):
            monkeypatch.setattr(
                stepwise, "saves_time", lambda *_, way=is_stepwise: asked.append(way) or way
            )
            results.append(jaxpso.minimize(*args, **options))
        assert set(asked) == {False, True}
        return results

    return run


WALLS = (-2.3, 3.1)  # products with round walls would round alike in any order
CALLS = {
    "no rounding in the cost": (
        lambda x: jnp.abs(x).max(),
        [WALLS] * 10,
        {"max_evals": 2000, "n_swarms": 25},
    ),
    "all stages": (rastrigin, [WALLS] * 3, {"max_evals": 12_000, "n_swarms": 16, "history": True}),
    "a product": (
        lambda x: rastrigin(x @ ROTATION),
        [WALLS] * 40,
        {"max_evals": 2000, "n_swarms": 12},
    ),
    "a key": (
        lambda x, key: rastrigin(x - jax.random.normal(key, (4,))),
        [WALLS] * 4,
        {"args": (jax.random.key(1),), "max_evals": 1000, "n_swarms": 26, "history": "positions"},
    ),
    "a mixed space, and a target": (
        lambda x, goal: (jnp.log(x["rate"]) + goal) ** 2 + (x["count"] - 3) ** 2,
        {"rate": jaxpso.Real(1e-4, 10, log=True), "count": jaxpso.Integer(0, 9)},
        {"args": (jaxpso.each(np.linspace(0, 1, 30)),), "max_evals": 2000, "target": 1e-6},
    ),
}


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("name", CALLS)
def test_both_ways_give_the_same_bits(name, each_way):
    fun, bounds, options = CALLS[name]
    assert_same_bits(*each_way(fun, bounds, **options))


def test_a_series_of_costs_shares_its_search_until_one_is_used_again(compilations):
    def compiled_for(power):
        compilations.clear()
        result = solve(lambda x: jnp.sum(jax.lax.integer_pow(jnp.abs(x - 2), power)), **SERIES)
        np.testing.assert_allclose(result.x, 2, atol=0.05)
        names = {details["fun_name"] for details in compilations}
        return names & {"jit(_advance)", "jit(take_step)", "jit(evaluate)"}

    assert compiled_for(2) == {"jit(_advance)"}
    assert compiled_for(2) == set()
    assert compiled_for(3) == {"jit(_advance)"}  # the cost before it was used again
    assert compiled_for(4) == {"jit(take_step)", "jit(evaluate)"}
    assert compiled_for(5) == {"jit(evaluate)"}
    assert compiled_for(5) == {"jit(_advance)"}
    assert compiled_for(5) == set()


def test_a_run_that_is_cut_one_way_resumes_the_other_way(tmp_path, monkeypatch):
    monkeypatch.setattr(stepwise, "saves_time", lambda *_: True)
    cut = solve(checkpoint=tmp_path, callback=lambda so_far: so_far.nit >= 30, **SHORT)
    assert cut.nit < 200
    monkeypatch.setattr(stepwise, "saves_time", lambda *_: False)
    assert_same_bits(solve(checkpoint=tmp_path, **SHORT), solve(**SHORT))


def test_each_swarm_stops_at_the_step_that_reaches_the_target(monkeypatch):
    monkeypatch.setattr(stepwise, "saves_time", lambda *_: True)
    result = solve(target=1e-2, **SHORT)
    np.testing.assert_array_equal(result.swarms.nit, (result.history.fun <= 1e-2).argmax(1))
    np.testing.assert_allclose(jax.vmap(bowl)(result.swarms.x), result.swarms.fun, rtol=1e-4)


def test_plain_python_runs_beside_data_that_cannot_be_packed():
    args = jnp.array([1, 0], jnp.int4), jax.random.key(0), np.complex64(1j), np.ones(5000)
    result = solve(
        jaxpso.on_host(lambda x, *_: x @ x),
        args=args,
        constraints=lambda x, small, key, unit, ones: small[0].astype(x.dtype) * ones.max() - x[0],
    )
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=0.02)


@given(st.lists(LEAVES, max_size=4))
def test_packing_keeps_every_value(leaves):
    tree = {"step": np.int32(-3), "leaves": leaves}
    assert_same_bits(unpack(pack(tree), tree), tree)
