"""Every private or unstable interface of a library that the package depends on.

Each has a test in `tests/project/test_private_interfaces.py`, which fails if it changes.

    interface                            used by                  if it changes
    XLA's options for the CPU            `cpu_options`            they are dropped: slower
    jaxlib's `make_cpu_client`           `synchronous_cpu`        calls of plain Python raise
    loky's limit on a worker's growth    `LOKY_MEMORY_LIMIT`      loky warns of a leaking worker
    the size of an executor              `size_of_executor`       users must pass `workers`
    the parameters of JAX's primitives   `_evaluate/traced/`      new data may compile again;
                                                                  a function may stay in float32
    the `value` of JAX's settings        `_jax/settings.py`       every call raises
    JAX's `canonicalize_value`           `_jax/conversions.py`    two precisions get mixed
"""

import functools
import re
from typing import Any

import jax
from jaxlib import xla_client

# The module and the name of the growth in bytes at which loky replaces a worker.
LOKY_MEMORY_LIMIT = "loky.process_executor", "_MAX_MEMORY_LEAK_SIZE"

# The pass that splits one kernel among threads.
PARALLEL_PASS = "cpu-parallel-task-assigner"

_VECTOR_WIDTH = "xla_cpu_prefer_vector_width"
_ARCTANGENTS = re.compile(r"hlo\.a(tan|sin|cos)")  # XLA may make the other two of the first


def cpu_options(
    *,
    single_threaded: bool,
    splits_kernels: bool = False,
    uses_library: bool = False,
    compiles_quickly: bool = False,
    vectorizes: bool = True,
) -> dict[str, Any]:
    """XLA's options for one program on a CPU.

    Args:
        single_threaded: For kernels that take less time than waking a thread does, or when every
            core already runs a program.
        splits_kernels: Lets XLA split kernels among threads even so.
        uses_library: Lets YNNPACK take reductions. That cuts them out of their fusions, which
            gains only for a very large swarm, and slows an objective with large arrays.
        compiles_quickly: Uses the older code emitters of jaxlib 0.10, where `PSO` runs slower.
        vectorizes: If false, it compiles sooner and runs slower.
    """
    options: dict[str, Any] = {}
    if single_threaded:
        options["xla_cpu_multi_thread_eigen"] = False
    if single_threaded and not splits_kernels:
        options["xla_disable_hlo_passes"] = PARALLEL_PASS
    if not uses_library:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if compiles_quickly and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if not vectorizes and not jax.config.read("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    # With the widest vectors, jaxlib 0.10 gets the arctangent of a float64 wrong.
    if not jax.config.read("jax_enable_x64") or jax.__version_info__ >= (0, 12):
        options[_VECTOR_WIDTH] = 512
    return options


def quickest_compilation() -> dict[str, Any]:
    """XLA's options for a program that evaluates only a few points, on any device."""
    older_emitters = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
    return {"xla_backend_optimization_level": 0, **older_emitters}


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compiles with those of `options` that this jaxlib knows, and computes rightly."""
    # With the widest vectors, jaxlib 0.10 fills some lanes of an arctangent from stray memory.
    if jax.__version_info__ < (0, 12) and _ARCTANGENTS.search(lowered.as_text()):
        options = {name: value for name, value in options.items() if name != _VECTOR_WIDTH}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)


@functools.cache
def synchronous_cpu() -> Any:
    """A device of the package's own, whose programs run in the thread that calls them.

    JAX's hands each program to another thread. Waking that thread, and being woken by it, takes
    longer than the step of a small swarm. JAX's switch for this holds for the whole process.
    """
    return xla_client.make_cpu_client(asynchronous=False, num_devices=1).devices()[0]


def size_of_executor(executor: Any) -> int | None:
    """How many calls it runs at once, or None. No executor has a public way to ask."""
    dask_client: Any = getattr(executor, "_client", None)
    if hasattr(dask_client, "nthreads"):
        return sum(dask_client.nthreads().values()) or None
    # Those of concurrent.futures and loky; multiprocessing's pools; mpi4py's.
    for name in ("_max_workers", "_processes", "num_workers"):
        size = getattr(executor, name, None)
        if type(size) is int:
            return size
    return None
