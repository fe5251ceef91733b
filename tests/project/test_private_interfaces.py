"""Each fails if a library changes an interface that `_jax/private_interfaces.py` lists."""

import importlib
import multiprocessing.pool
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest
from distributed import Client

from jaxpso._evaluate.traced.hoisting import Hoisted
from jaxpso._jax import conversions, private_interfaces
from jaxpso._jax.settings import Settings
from jaxpso._placement.tiling import n_cores


@pytest.mark.usefixtures("optimized")
def test_xla_knows_every_option():
    options = private_interfaces.cpu_options(
        single_threaded=True, compiles_quickly=True, vectorizes=False
    )
    lowered = jax.jit(jnp.sum).lower(np.ones(3, np.float32))
    assert lowered.compile(options)(np.ones(3, np.float32)) == 3
    assert lowered.compile(private_interfaces.quickest_compilation())(np.ones(3, np.float32)) == 3
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_no_such_option"):
        lowered.compile({"xla_no_such_option": 1})
    compiled = private_interfaces.compile_with(lowered, {"xla_no_such_option": 1})
    assert compiled(np.ones(3, np.float32)) == 3


@pytest.mark.skipif(n_cores() == 1, reason="XLA splits no kernel on one core")
def test_the_pass_that_is_switched_off_is_the_one_that_splits_kernels():
    lowered = jax.jit(lambda x: jnp.exp(x) * x).lower(
        jax.ShapeDtypeStruct((4096, 1024), np.float32)
    )

    def is_split(single_threaded):
        options = private_interfaces.cpu_options(single_threaded=single_threaded)
        return 'outer_dimension_partitions":["' in lowered.compile(options).as_text()

    assert is_split(single_threaded=False) and not is_split(single_threaded=True)


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("size", [32, 64, 160])
def test_an_arctangent_is_right_with_the_options_for_a_cpu(size):
    x = np.linspace(0.01, 0.9, size, dtype=np.float32)
    lowered = jax.jit(lambda x: jnp.arctan(x * 0.99) + 1).lower(x)
    options = private_interfaces.cpu_options(single_threaded=True) | {
        # These are XLA's defaults, which the test suite turns off to compile sooner.
        "xla_backend_optimization_level": 3,
        "xla_llvm_disable_expensive_passes": False,
        "xla_cpu_use_fusion_emitters": True,
    }
    values = private_interfaces.compile_with(lowered, options)(x)
    np.testing.assert_allclose(values, np.arctan(x * 0.99) + 1, atol=1e-5)


def test_a_program_on_the_synchronous_device_has_ended_when_its_call_returns():
    matrix = jax.device_put(np.eye(500, dtype=np.float32), private_interfaces.synchronous_cpu())
    sines = jax.jit(
        lambda x: jax.lax.fori_loop(0, 20, lambda _, x: jnp.sin(x), x),
        compiler_options=private_interfaces.cpu_options(single_threaded=True),
    )
    assert sines(matrix.block_until_ready()).is_ready()
    assert matrix.device not in jax.devices()


def test_loky_has_its_memory_limit():
    module, name = private_interfaces.LOKY_MEMORY_LIMIT
    assert getattr(importlib.import_module(module), name) > 0


@pytest.mark.parametrize(
    "kind",
    [
        ThreadPoolExecutor,
        ProcessPoolExecutor,
        loky.ProcessPoolExecutor,
        multiprocessing.pool.ThreadPool,
    ],
)
def test_the_size_of_an_executor_can_be_read(kind):
    with kind(3) as executor:
        assert private_interfaces.size_of_executor(executor) == 3


def test_the_size_of_a_dask_cluster_can_be_read():
    with Client(
        processes=False, n_workers=1, threads_per_worker=3, dashboard_address=None
    ) as client:
        assert private_interfaces.size_of_executor(client.get_executor()) == 3


def test_hoisting_enters_every_call_and_loop_that_it_lists():
    def key(value):
        data = np.full(3, value, np.float32)

        def fun(x):
            x = jax.jit(lambda x: x * data)(x)
            x = jax.checkpoint(lambda x: x + value)(x)
            x = jax.nn.relu(x)
            x, _ = jax.lax.scan(lambda x, _: (x * value, None), x, length=2)
            x = jax.lax.while_loop(lambda x: x[0] < value, lambda x: x + data, x)
            return jax.lax.cond(x[0] > 0, lambda: x * value, lambda: x - data)

        return Hoisted(jax.make_jaxpr(fun)(data)).key

    assert key(2.0) == key(3.0)


def test_the_settings_of_jax_can_be_read():
    before = Settings.current()
    with jax.enable_x64(True), jax.debug_nans(True), jax.disable_jit(), jax.transfer_guard("log"):
        inside = Settings.current()
    assert not (before.x64 or before.debug_nans or before.disable_jit)
    assert inside.x64 and inside.debug_nans and inside.disable_jit and set(inside.guards) == {"log"}


def test_jax_converts_every_numpy_array_through_the_function_that_is_replaced():
    arrays = [np.arange(3.0) for _ in range(4)]

    def fun(x):
        total, _ = jax.lax.scan(lambda total, row: (total + row, None), x, arrays[0])
        return total * arrays[1] + jnp.asarray(arrays[2]) + arrays[1], arrays[3]

    before = jax._src.dtypes.canonicalize_value
    with conversions.kept_apart(keeps_sources=True) as scope:
        closed = jax.make_jaxpr(fun)(jnp.ones(3))
    assert jax._src.dtypes.canonicalize_value is before
    assert [id(source) for source, _ in scope.arrays] == list(map(id, arrays))
    assert {id(conversion) for _, conversion in scope.arrays} == set(map(id, closed.consts))
