"""Data and JAX's settings reach the objective as the caller has them, or there is an error."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxpso import each, on_host
from tests.common import solve


def distance(x, data):
    return jnp.mean((x - data) ** 2)


def minimizer(cost, *args):
    return solve(cost, -5, 5, args=args).x


def test_an_array_that_is_filled_again_after_a_scan_has_read_it():
    data = np.ones(3000)

    def step(total, _):
        return total + jnp.mean(total * data), None

    minimizer(lambda x: jax.lax.scan(step, x, length=2)[0] ** 2)
    data[:] = 3
    assert minimizer(distance, data) == pytest.approx(3, abs=0.01)


def test_big_endian_data():
    assert minimizer(distance, np.array([1, 3], ">f4")) == pytest.approx(2, abs=0.01)


SERIES = pd.Series([1.0, 2, 4], index=[1, 2, 3])


@pytest.mark.parametrize(
    ("read", "data"),
    [
        (lambda series: series[1], SERIES),
        (lambda series: series.std(), SERIES),
        (lambda series: series.mean(), pd.Series([1, np.nan, 2])),
        (lambda frame: frame["b"].sum(), pd.DataFrame({"a": [0.0, 1], "b": [1.0, 2]})),
        (lambda array: array.sel(t=5).item(), xr.DataArray([1.0, 2], {"t": [0, 5]})),
    ],
)
def test_labelled_data_is_read_as_python_reads_it(read, data):
    found = minimizer(lambda x, data: (x - read(data)) ** 2, data)
    assert found == pytest.approx(read(data), abs=0.01)


def test_a_series_that_has_to_be_an_array_is_not_indexed_by_position():
    with pytest.raises(ValueError, match="drops the labels"):
        minimizer(lambda x, series: jnp.sum((x - series[1] - jnp.sin(series)) ** 2), SERIES)


def test_a_late_row_that_32_bits_ruin():
    counts = np.r_[np.full(69, 2**20), 2**33]
    found = minimizer(lambda x, count: (x - jnp.log2(count) / 10) ** 2, each(counts))
    np.testing.assert_allclose(found, [2] * 69 + [3.3], atol=0.01)


def test_a_late_row_with_its_labels_in_another_order():
    with pytest.raises(ValueError, match=r"row 69.*another order"):
        each([SERIES] * 69 + [SERIES[::-1]])


@pytest.mark.parametrize(("value", "n"), [(lambda n: 1e10 / n**2, 100_000), (lambda n: 10**-n, 1)])
def test_a_python_int_computes_as_in_python(value, n):
    assert minimizer(lambda x, n: (x - value(n)) ** 2, n) == pytest.approx(value(n), abs=0.01)


@pytest.mark.parametrize("is_partitionable", [True, False])
def test_a_setting_of_jax_counts(is_partitionable):
    def centre():
        return jax.random.normal(jax.random.key(0), (5,))[1]

    def cost(x):
        return (x - centre()) ** 2

    with jax.threefry_partitionable(not is_partitionable):
        minimizer(cost)
    with jax.threefry_partitionable(is_partitionable):
        assert minimizer(cost) == pytest.approx(float(centre()), abs=0.01)


def test_threads_of_an_executor_have_the_callers_precision():
    seen = set()

    def cost(x):
        seen.add(jnp.zeros(1).dtype.name)
        return x**2

    with jax.enable_x64(True), ThreadPoolExecutor(2) as pool:
        solve(on_host(cost, executor=pool), -5, 5, max_iter=2)
    assert seen == {"float64"}


def test_a_callback_has_the_callers_precision():
    def on_the_host(x):
        return (np.asarray(x) - 1) ** 2 + (1 + 1e-12)

    def cost(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(on_the_host, shape, x, vmap_method="expand_dims")

    with jax.enable_x64(True):
        result = solve(cost, -5, 5, max_iter=20)
        assert result.fun == pytest.approx(on_the_host(result.x), rel=1e-14, abs=0)
