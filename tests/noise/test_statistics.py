"""The statistics of draws agree with NumPy's, at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._jax.trees import broadcasting
from jaxpso._swarm.noise.shortlist import Shortlist
from jaxpso._swarm.noise.statistics import SampleStatistics


@jax.jit
@broadcasting
def in_two_parts(draws, is_first):
    return SampleStatistics.of(draws, is_first).merged(SampleStatistics.of(draws, ~is_first))


@given(st.integers(0, 2**32 - 1), st.integers(0, 12), st.sampled_from([1e-25, 1.0, 1e25]))
def test_merged_samples_have_the_mean_and_the_error_of_all_draws(seed, n_first, unit):
    draws = np.random.default_rng(seed).normal(3, 1, 12)
    sample = in_two_parts(np.float32(unit * draws), np.arange(12) < n_first)
    assert sample.n_draws == 12
    assert float(sample.mean) / unit == pytest.approx(draws.mean(), rel=1e-5)
    assert float(sample.error) / unit == pytest.approx(draws.std(ddof=1) / 12**0.5, rel=1e-4)


@given(st.floats(-1e6, 1e6, width=32, allow_subnormal=False), st.integers(0, 12))
def test_equal_draws_have_no_error(value, n_first):
    sample = in_two_parts(np.full(12, value, np.float32), np.arange(12) < n_first)
    assert (sample.mean, sample.error) == (value, 0)


def test_a_rival_from_the_board_inherits_no_draws():
    shortlist = Shortlist.of(jnp.zeros((2, 1)), jnp.zeros((2, 0)), jnp.float32)
    shortlist = shortlist._replace(
        gaps=jax.tree.map(jnp.ones_like, shortlist.gaps), is_safer=~shortlist.is_safer
    )
    changed = shortlist.with_rival(jnp.ones((2, 1)), jnp.bool_(True))
    assert changed.gaps.n_draws[:3].tolist() == [1, 0, 1]
    assert changed.is_safer[:3].tolist() == [True, False, True]
