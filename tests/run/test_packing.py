"""The state of a swarm goes to XLA and back in few arrays, in each turn of plain Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxpso
from jaxpso._jax.packing import pack, unpack
from tests.common import assert_same_bits, solve

SHAPES = array_shapes(min_dims=0, max_dims=3, max_side=3) | st.just((5000,))
DTYPES = [np.float32, np.float16, np.complex64, np.int32, np.uint32, np.int8, np.bool_]
LEAVES = arrays(st.sampled_from(DTYPES), SHAPES)


@pytest.mark.parametrize("size", [2, 5000])
def test_plain_python_runs_beside_data_that_cannot_be_packed(size):
    args = jnp.ones(size, jnp.int4), jax.random.key(0), np.complex64(1j), np.ones(5000)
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
