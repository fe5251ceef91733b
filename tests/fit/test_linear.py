"""The batched linear algebra, against NumPy's in float64."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._fit.local import linear

solve = jax.jit(linear.solve_least_squares)


@pytest.mark.parametrize(
    ("n", "m", "batch"), [(1, 1, 2), (4, 37, 1), (4, 37, 3), (40, 999, 1), (70, 90, 2)]
)
@given(seed=st.integers(0, 2**32 - 1), log_condition=st.floats(0, 4))
def test_the_error_grows_with_the_condition_number_and_not_its_square(
    n, m, batch, seed, log_condition
):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(batch, rows, n)))[0] for rows in (m, n))
    matrices = left * np.logspace(0, -log_condition, n) @ right
    x = rng.normal(size=(batch, n, 1))
    columns = np.concatenate([matrices, matrices @ x], -1).T.astype(np.float32)
    error = np.linalg.norm(solve(columns).T - x[..., 0], axis=1) / np.linalg.norm(x, axis=(1, 2))
    assert error.max() < 30 * np.finfo(np.float32).eps * 10**log_condition


@pytest.mark.parametrize("batch", [1, 2])
def test_fewer_rows_than_columns(batch):
    columns = np.random.default_rng(0).normal(size=(5, 2, batch)).astype(np.float32)
    factor, matrix = np.asarray(linear.triangularize(columns))[..., 0], columns[..., 0].T
    np.testing.assert_allclose(factor.T @ factor, matrix.T @ matrix, atol=1e-5)


@given(st.floats(-30, 30))
def test_a_length_whose_square_is_out_of_range(exponent):
    vector = np.float32(10.0**exponent * np.array([[3], [4]]))
    np.testing.assert_allclose(linear.length(vector), 5 * 10.0**exponent, rtol=1e-6)


def test_the_reciprocal_of_a_subnormal_is_zero():
    values = np.array([0, 1e-40, -1e-45, 4], np.float32)  # NumPy keeps subnormals, as a GPU does
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(linear.reciprocal(values), [0, 0, 0, 0.25])
