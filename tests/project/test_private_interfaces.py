"""Each fails if a library changes an interface that `_jax/private_interfaces.py` lists.

The names in that module's table have their tests in `test_names_in_jax.py`.
"""

import ast
import importlib
import mmap
import multiprocessing.pool
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import loky
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from jax.experimental import multihost_utils
from jaxlib import xla_client

from jaxpso._evaluate.traced import fidelity, precision
from jaxpso._evaluate.traced.hoisting import Hoisted
from jaxpso._implicit import undefined
from jaxpso._inputs import stored
from jaxpso._jax import conversions, private_interfaces, trees
from jaxpso._jax.settings import Settings, tracing_context
from jaxpso._placement.tiling import n_cores
from tests.common import ROOT


@pytest.fixture(scope="module")
def nodes():
    """Every node of the syntax trees of the package."""
    paths = (ROOT / "jaxpso").rglob("*.py")
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def strings_like(pattern, nodes):
    strings = {node.value for node in nodes if isinstance(node, ast.Constant)}
    return {text for text in strings if isinstance(text, str) and re.fullmatch(pattern, text)}


def test_the_package_imports_no_private_module_that_is_not_listed(nodes):
    imported = set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {prefix + alias.name for alias in node.names}
        if isinstance(node, ast.Attribute) and node.attr in ("_src", "experimental"):
            imported.add(ast.unparse(node))
    is_unstable = re.compile(r"^jaxlib|\.(_|experimental|interpreters)").search
    others = {name for name in imported if not name.startswith("jaxpso")}
    assert set(filter(is_unstable, others)) == {
        "jax._src.dtypes",
        "jax.experimental.multihost_utils",
        "jax.interpreters.ad",
        "jax.interpreters.batching",
        "jax.interpreters.mlir",
        "jaxlib.xla_client",
    }


@pytest.mark.usefixtures("optimized")
def test_xla_knows_every_option(nodes):
    options = private_interfaces.cpu_options(
        single_threaded=True, compiles_quickly=True, vectorizes=False
    )
    # Only jaxlib 0.10 has the older emitters, and only it is given this option.
    assert strings_like(r"xla_\w+", nodes) == {*options, "xla_cpu_use_fusion_emitters"}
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


def test_an_executable_says_how_much_memory_it_works_in():
    executable = jax.jit(lambda x: (x @ x) @ x).lower(np.ones((64, 64), np.float32)).compile()
    assert executable.memory_analysis().temp_size_in_bytes > 0


def test_jaxlib_has_the_keys_of_an_accelerators_memory(nodes):
    # A CPU has no such statistics, so this looks for the keys in jaxlib's compiled code.
    keys = strings_like(r"bytes_(limit|in_\w+)", nodes)
    library = max(Path(xla_client.__file__).parent.glob("*.*"), key=lambda f: f.stat().st_size)
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as code:
        assert keys and all(code.find(key.encode() + b"\0") >= 0 for key in keys)


def test_jaxlib_reads_the_variable_that_turns_off_preallocation(nodes, monkeypatch):
    (variable,) = strings_like(r"XLA_\w+", nodes)
    monkeypatch.setenv(variable, "false")
    assert xla_client.generate_pjrt_gpu_plugin_options()["preallocate"] is False


def test_jax_has_every_option_that_the_package_names(nodes):
    assert set() < strings_like(r"jax_\w+", nodes) <= jax.config.values.keys()


def test_a_new_process_reads_the_options_of_a_worker_from_its_environment(nodes):
    wanted = {
        "jax_enable_x64": True,
        "jax_platforms": "cpu",
        "jax_default_matmul_precision": "highest",
        "jax_default_prng_impl": "rbg",
        "jax_threefry_partitionable": False,
    }
    assert strings_like(r"jax_\w+", nodes) == {*wanted, "jax_disable_most_optimizations"}
    environment = os.environ | {name.upper(): str(value) for name, value in wanted.items()}
    code = f"import jax; print({{name: jax.config.values[name] for name in {list(wanted)}}})"
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert ast.literal_eval(printed) == wanted


def test_the_tracing_context_changes_with_the_settings_and_only_with_them():
    before = tracing_context()
    with jax.default_matmul_precision("bfloat16"):
        assert tracing_context() != before
    with jax.enable_x64(True):
        assert tracing_context() != before
    assert tracing_context() == before


def test_the_state_of_tracing_tells_each_transform_from_eager_code():
    seen = []

    def fun(x):
        seen.append((trees.is_tracing(), trees.as_one_program(fun) is fun))
        return x

    fun(1.0)
    jax.grad(fun)(1.0)
    jax.vmap(fun)(np.ones(2))
    jax.make_jaxpr(fun)(1.0)
    jax.make_jaxpr(lambda: jax.core.eval_context()(fun)(1.0))()
    assert seen == [(False, False), (True, False), (True, False), (True, True), (False, False)]


def test_a_hoisted_jaxpr_runs_its_loops_and_branches_as_jax_does():
    def fun(x, a, b):
        # Each kind of input comes in another number, so that counts cannot be mixed up.
        def step(carry, row):
            return (carry[1] + a * row, carry[0] - b, carry[2] * 2), carry[0]

        carry, rows = jax.lax.scan(step, (a, b, a - b), x, reverse=True)
        y = jax.lax.while_loop(lambda y: y < 9 * a, lambda y: y * a + b, carry[0])
        z = jax.lax.switch(1, [lambda: a, lambda: b + 0.5, lambda: y])
        return carry, rows, y, z, jax.lax.platform_dependent(tpu=lambda: a, default=lambda: b)

    inputs = np.float32([1, 2, 3]), np.float32(2), np.float32(3)
    closed = jax.make_jaxpr(fun)(*inputs)
    hoisted = Hoisted(closed)
    values = jax.jit(hoisted.evaluate)(hoisted.data(), *inputs)
    expected = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)
    np.testing.assert_array_equal(np.hstack(values), np.hstack(expected))


def test_a_filter_can_ignore_the_warnings_of_jax_and_be_removed_again():
    def warn():
        jax.make_jaxpr(lambda x: x.at[0].set(np.float32(0.5)))(np.ones(2, np.float16))

    before = list(warnings.filters)
    with precision.jax_kept_quiet():
        warn()
        with pytest.raises(UserWarning):
            warnings.warn("This one is the user's.", stacklevel=1)
    assert warnings.filters == before
    with pytest.raises(Warning, match="scatter"):
        warn()


def test_a_reference_in_a_closure_is_a_constant_of_its_own_type():
    reference = jax.new_ref(np.ones(2, np.float32))
    (constant,) = jax.make_jaxpr(lambda x: x * reference[...])(1.0).consts
    assert isinstance(jax.typeof(constant), jax.ref.AbstractRef)


def test_jax_finds_each_rule_of_the_primitive_of_the_package():
    def fun(x):
        return undefined.nan_where(jnp.bool_(True), x)

    def under_every_transform(x):
        return jax.jvp(fun, (x,), (x,))[1], *jax.linear_transpose(fun, x)(x)

    assert np.isnan(jax.jit(jax.vmap(under_every_transform))(np.ones(2, np.float32))).all()


def test_gathering_from_all_processes_adds_a_leading_axis():
    assert multihost_utils.process_allgather(np.zeros(3, np.uint8)).shape == (1, 3)


def test_the_structure_of_a_pytree_can_be_built_node_by_node():
    structure = jax.tree.structure({"a": 0, "b": (0, 0)})
    built = jax.tree_util.PyTreeDef.from_node_data_and_children(
        jax.tree_util.default_registry, structure.node_data(), structure.children()
    )
    assert built == structure


@pytest.mark.parametrize(
    "labelled",
    [pd.Series([1.0, 2.0]), pd.DataFrame({"a": [1.0, 2.0]}), xr.DataArray([1.0, 2.0], dims="a")],
    ids=["series", "frame", "xarray"],
)
def test_what_is_computed_from_a_subclass_in_pandas_or_xarray_stays_readable_by_jax(labelled):
    readable = fidelity._readable_by_jax(labelled)
    computed = [readable + 1, np.float64(2) * readable]
    if isinstance(labelled, pd.DataFrame):
        computed.append(readable["a"])
    for value in computed:
        assert hasattr(value, "__jax_array__")
        assert jax.eval_shape(jnp.sin, value).shape == value.shape


def test_xarray_tells_the_chunks_of_a_file_that_it_reads_without_dask(tmp_path):
    data = xr.Dataset({"y": (("a", "b"), np.ones((4, 6)))})
    data.to_zarr(tmp_path / "y", encoding={"y": {"chunks": (2, 3)}}, consolidated=False)
    opened = xr.open_zarr(tmp_path / "y", chunks=None, consolidated=False)
    assert stored._chunk_shape(opened["y"]) == (2, 3)


def test_orbax_writes_an_unfinished_save_under_the_suffix_that_the_store_knows(nodes, tmp_path):
    atomicity = pytest.importorskip("orbax.checkpoint", exc_type=ImportError).path.atomicity
    epath = importlib.import_module("etils.epath")
    draft = atomicity.AtomicRenameTemporaryPath.from_final(epath.Path(tmp_path) / "save-1").get()
    (suffix,) = strings_like(r"\.orbax[\w-]+", nodes)
    assert draft.name.startswith(f"save-1{suffix}")


def test_matplotlib_labels_an_unnamed_line_as_a_child():
    (line,) = matplotlib.figure.Figure().add_subplot().plot([0, 1])
    assert line.get_label().startswith("_child")


def test_only_an_evosax_algorithm_that_keeps_its_population_has_a_fitness_in_its_state():
    algorithms = pytest.importorskip("evosax.algorithms", exc_type=ImportError)
    key = jax.random.key(0)
    keeping = algorithms.DifferentialEvolution(population_size=4, solution=jnp.zeros(2))
    sampling = algorithms.Sep_CMA_ES(population_size=4, solution=jnp.zeros(2))
    population = np.ones((4, 2), np.float32), np.ones(4, np.float32)
    kept = jax.eval_shape(lambda: keeping.init(key, *population, keeping.default_params))
    sampled = jax.eval_shape(lambda: sampling.init(key, jnp.ones(2), sampling.default_params))
    assert hasattr(kept, "fitness") and not hasattr(sampled, "fitness")


def test_numpy_writes_its_values_as_the_reader_of_tables_expects():
    values = [np.float32(0.5), np.array([1, 2], np.int8), np.array([0.5])]
    assert repr(values) == "[np.float32(0.5), array([1, 2], dtype=int8), array([0.5])]"


def test_each_file_that_the_list_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", private_interfaces.__doc__)
    paths = [path.as_posix() for top in ("jaxpso", "tests") for path in (ROOT / top).rglob("*.py")]
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in paths)] == []
