"""Short batches of the default run as two programs, of which only one knows the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxpso
from jaxpso._jax.packing import pack, unpack
from tests.common import CENTRE, assert_same_bits, bowl, solve

SHORT = {"method": jaxpso.Auto(8), "n_swarms": 5, "max_iter": 200, "history": True}
SHAPES = array_shapes(min_dims=0, max_dims=3, max_side=3)
LEAVES = arrays(st.sampled_from([np.float32, np.int32, np.uint32, np.int8, np.bool_]), SHAPES)


def test_another_cost_compiles_only_itself_and_gets_its_own_answer(compilations):
    np.testing.assert_allclose(solve(**SHORT).x, CENTRE, atol=1e-3)
    compilations.clear()
    other = solve(lambda x: jnp.sum(jnp.abs(x - 2) ** 1.5), **SHORT)
    np.testing.assert_allclose(other.x, 2, atol=1e-3)
    names = sorted(details["fun_name"] for details in compilations)
    assert names == ["jit(at)", "jit(at)", "jit(evaluate)"]  # the first two check float32


def test_a_run_that_is_cut_and_resumed_gives_the_same_bits(tmp_path):
    cut = solve(checkpoint=tmp_path, callback=lambda so_far: so_far.nit >= 30, **SHORT)
    assert cut.nit < 200
    assert_same_bits(solve(checkpoint=tmp_path, **SHORT), solve(**SHORT))


def test_each_swarm_stops_at_the_step_that_reaches_the_target():
    result = solve(target=1e-2, **SHORT)
    np.testing.assert_array_equal(result.swarms.nit, (result.history.fun <= 1e-2).argmax(1))
    np.testing.assert_allclose(jax.vmap(bowl)(result.swarms.x), result.swarms.fun, rtol=1e-4)


@given(st.lists(LEAVES, max_size=4))
def test_packing_keeps_every_value(leaves):
    tree = {"step": np.int32(-3), "leaves": leaves}
    assert_same_bits(unpack(pack(tree), tree), tree)
