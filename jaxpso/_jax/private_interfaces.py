"""All that the package assumes of a library beyond its stable, public interface.

The table in this module holds the names that the package looks for in what a library produces. If
the library changed one, a comparison would just turn false: a lock would be skipped, or a jump
missed, without any error. So `tests/project/test_names_in_jax.py` makes JAX produce each name, and
fails for an entry that has no such case, and for a primitive's name that stands anywhere else.

The other private or unstable interfaces are listed here. Each has a test in
`tests/project/test_private_interfaces.py`, which fails if it changes.

    interface                               used by                      if it changes
    -- XLA and jaxlib
    options for the CPU                     `cpu_options`                they are dropped: slower
    the error that names an unknown option  `compile_with`               compiling raises
    the pass that splits kernels            `PARALLEL_PASS`              small swarms run slower
    `make_cpu_client`                       `synchronous_cpu`            plain Python raises
    `memory_analysis`                       `_run/compiler.py`           memory is not measured
    the keys of `memory_stats`              `_placement/memory.py`       a card's size is guessed
    the variable for preallocation          `_evaluate/host/workers.py`  a worker takes the GPU
    -- JAX
    `jax._src.dtypes.canonicalize_value`    `_jax/conversions.py`        precisions get mixed
    the `value` of a setting                `_jax/settings.py`           every call raises
    `jax.config.values`, and `jit`'s cache  `tracing_context`            a stale program is reused
    the names of options in `jax.config`    several folders              a call raises
    options as environment variables        `_evaluate/host/workers.py`  a worker ignores them
    the state of tracing                    `_jax/trees.py`              a trace is overlooked
    `jax.core`, and the parts of a jaxpr    `_evaluate/traced/`          new data compiles again,
                                                                         or stays in float32
    the order of a loop's inputs            `traced/replaying.py`        values are wrong
    the source file of a jitted function    `traced/jaxprs.py`           its tables count as data
    the modules of JAX's functions          `traced/hoisting.py`         new data compiles again
    the modules of JAX's warnings           `traced/precision.py`        users see false warnings
    the type of a `jax.Ref`                 `traced/trace.py`            candidates share one
    `jax.interpreters`                      `_implicit/undefined.py`     some derivatives raise
    `process_allgather`                     `_run/`, `_swarm/`           several hosts raise
    building a `PyTreeDef` node by node     `_space/held.py`             reading x0 raises
    -- other libraries
    loky's limit on a worker's growth       `LOKY_MEMORY_LIMIT`          loky warns of a leak
    the size of an executor                 `size_of_executor`           users must pass `workers`
    the list `warnings.filters`             `traced/precision.py`        filters pile up
    subclasses in pandas and xarray         `traced/fidelity.py`         lost labels go unnoticed
    xarray's `preferred_chunks`             `_inputs/stored.py`          a file is read slowly
    the suffix of Orbax's unfinished saves  `_checkpoint/store.py`       a folder is refused
    matplotlib's label of an unnamed line   `_plot/cost_curves.py`       a legend lists it
    the `fitness` in an evosax state        `_swarm/methods/evosax.py`   equalities are missed
    the `repr` of NumPy's values            `_space/cells.py`            a table's cell is misread
"""

import functools
import os
import re
from typing import Any, Final

import jax
from jax.stages import Compiled, Lowered
from jaxlib import xla_client

# The table of names. It is made of the four classes that follow, which are only namespaces.


class Params:
    """The keys that `_evaluate/traced/` reads from the `params` of an equation in a jaxpr."""

    # The function that a call runs, or the body of a scan. `Primitives.CALLS` says which has which.
    JAXPR: Final = "jaxpr"
    CALL_JAXPR: Final = "call_jaxpr"

    # A cond has its branches. One from `platform_dependent` also has the platforms of each.
    BRANCHES: Final = "branches"
    BRANCHES_PLATFORMS: Final = "branches_platforms"

    # A while loop has a condition and a body. Its inputs are the constants of each, then the carry.
    COND_JAXPR: Final = "cond_jaxpr"
    COND_NCONSTS: Final = "cond_nconsts"
    BODY_JAXPR: Final = "body_jaxpr"
    BODY_NCONSTS: Final = "body_nconsts"

    # These parameters of a scan are also keywords of `lax.scan`.
    SCAN_OPTIONS: Final = ("length", "reverse", "unroll")
    # The inputs of a scan are its constants, its carry and the arrays that it runs over. JAX 0.10
    # counts the first two. JAX 0.12 has trees of the inputs and of the outputs in their place.
    NUM_CONSTS: Final = "num_consts"
    NUM_CARRY: Final = "num_carry"
    FT_IN: Final = "ft_in"
    FT_OUT: Final = "ft_out"

    # A callback has its Python function and, unless it is for debugging, the types of its results.
    CALLBACK: Final = "callback"
    RESULT_AVALS: Final = "result_avals"

    # A scatter, as in `x.at[i].add(y)`, has the function that combines the old and the new value.
    UPDATE_JAXPR: Final = "update_jaxpr"


class Primitives:
    """The names of JAX's primitives, in groups by what `_evaluate/traced/` concludes from them."""

    JIT: Final = "jit"
    COND: Final = "cond"
    SCAN: Final = "scan"
    WHILE: Final = "while"  # This is the only loop that may never end.
    LOOPS: Final = frozenset({SCAN, WHILE})

    # These calls have a derivative rule that the user or a library wrote.
    CALLS_WITH_RULES: Final = frozenset({"custom_jvp_call", "custom_vjp_call"})
    # These only call a jaxpr. Each maps to the parameter that holds it.
    CALLS: Final = {
        JIT: Params.JAXPR,
        "remat2": Params.JAXPR,
        "closed_call": Params.CALL_JAXPR,
        "eval_jaxpr": Params.CALL_JAXPR,
        "custom_jvp_call": Params.CALL_JAXPR,
        "custom_vjp_call": Params.CALL_JAXPR,
    }
    # Each branch or loop maps to the parameters that `replaying` understands. An equation that has
    # any other one is not entered, since running it again would drop that parameter.
    CONTROL_FLOW: Final = {
        COND: {Params.BRANCHES, Params.BRANCHES_PLATFORMS},
        WHILE: {Params.COND_JAXPR, Params.COND_NCONSTS, Params.BODY_JAXPR, Params.BODY_NCONSTS},
        SCAN: {
            Params.JAXPR,
            *Params.SCAN_OPTIONS,
            *(Params.NUM_CONSTS, Params.NUM_CARRY, Params.FT_IN, Params.FT_OUT),
        },
    }

    # This callback computes values, so its precision limits that of the function.
    PURE_CALLBACK: Final = "pure_callback"
    # The user can notice each further call of a function that has one of these.
    CALLBACKS_WITH_EFFECTS: Final = frozenset({"io_callback", "debug_callback"})
    # These hold a Python function, which `hoisting` takes out of the program.
    CALLBACKS: Final = CALLBACKS_WITH_EFFECTS | {PURE_CALLBACK}
    # These run Python while the program runs, so its caller has to wait for it.
    CALLS_BACK: Final = CALLBACKS | {"debug_print"}

    # On a CPU these call LAPACK, and two such programs at once can deadlock. So they take a lock.
    LAPACK: Final = frozenset(
        {
            *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg"),
            *("householder_product", "lu", "ormqr", "qr", "schur", "svd", "triangular_solve"),
            *("tridiagonal", "tridiagonal_solve"),
        }
    )
    # These draw random numbers, which are other ones in float64 than in float32.
    DRAWS: Final = frozenset({"random_bits", "random_gamma", "random_poisson"})
    # These turn floats into floats, and can jump or hide a change from the derivative. A fit whose
    # model has one also looks for jumps. Comparisons are not listed: their dtype gives them away.
    JUMPS: Final = frozenset({"floor", "ceil", "round", "sign", "rem", "stop_gradient"})
    # With these, JAX's integers can overflow where Python's would not.
    PRODUCTS: Final = frozenset({"mul", "pow", "integer_pow", "square", "shift_left"})
    # XLA turns a power with a known exponent into products and roots, so its numbers stay constant.
    POWER: Final = "pow"
    # XLA takes these for cheap, and would compute them again for each column of a Jacobian.
    SINES: Final = frozenset({"sin", "cos"})
    # These depend on the bits of their inputs, draw numbers, or run code that was written for one
    # dtype. So they stay in float32 when the rest of a function is rewritten in float64.
    TIED_TO_A_DTYPE: Final = CALLBACKS | DRAWS | {"bitcast_convert_type", "nextafter", "ffi_call"}
    # Staging may drop these without changing a derivative: it inlines a jit, and a cast may be to
    # the dtype that a value has already.
    HARMLESS_TO_DROP: Final = frozenset({JIT, "convert_element_type"})


class LoweredText:
    """What the text of a lowered program holds, for code that cannot read the program's jaxpr."""

    LAPACK: Final = "lapack"
    # A triangular solve that JAX leaves to XLA does not name LAPACK.
    TRIANGULAR_SOLVE: Final = "triangular"
    CALLBACK: Final = "callback"
    WHILE: Final = "while"
    # This is a regular expression. XLA may compute an arcsine or an arccosine from an arctangent.
    ARCTANGENTS: Final = r"hlo\.a(tan|sin|cos)"


class JaxNames:
    """The other names by which the package recognizes something of JAX's."""

    # This is part of the name of each primitive that carries a rule of its own for a transform.
    IN_CUSTOM_PRIMITIVES: Final = "custom"
    # The source file of each of JAX's functions starts with this, and its module with the next.
    FOLDER: Final = os.path.dirname(jax.__file__) + os.sep
    MODULE_PREFIX: Final = "jax."


# These names in the table exist in only one of the releases that the tests run on.
ONLY_IN_JAX_0_10 = frozenset({"closed_call", Params.NUM_CONSTS, Params.NUM_CARRY})
ONLY_IN_JAX_0_12 = frozenset({"eval_jaxpr", "random_poisson", Params.FT_IN, Params.FT_OUT})

# These are the module and the name of the growth in bytes at which loky replaces a worker.
LOKY_MEMORY_LIMIT = "loky.process_executor", "_MAX_MEMORY_LEAK_SIZE"

# This pass of XLA splits one kernel among threads.
PARALLEL_PASS = "cpu-parallel-task-assigner"

_VECTOR_WIDTH = "xla_cpu_prefer_vector_width"
_WIDEST_VECTOR_BITS = 512  # AVX-512 has the widest vectors, and XLA does not prefer them by itself.


def cpu_options(
    *,
    single_threaded: bool,
    splits_kernels: bool = False,
    uses_library: bool = False,
    compiles_quickly: bool = False,
    vectorizes: bool = True,
) -> dict[str, Any]:
    """Returns XLA's options for one program on a CPU.

    Args:
        single_threaded: Keeps the program on one thread. That is for kernels that take less time
            than waking a thread does, or for when every core already runs a program.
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
        options[_VECTOR_WIDTH] = _WIDEST_VECTOR_BITS
    return options


def quickest_compilation() -> dict[str, Any]:
    """Returns XLA's options for a program that evaluates only a few points, on any device."""
    older_emitters = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
    return {"xla_backend_optimization_level": 0, **older_emitters}


def compile_with(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Compiles with `options`, but without those that this jaxlib does not know or gets wrong."""
    # With the widest vectors, jaxlib 0.10 fills some lanes of an arctangent from stray memory.
    if jax.__version_info__ < (0, 12) and re.search(LoweredText.ARCTANGENTS, lowered.as_text()):
        options = {name: value for name, value in options.items() if name != _VECTOR_WIDTH}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return compile_with(lowered, known)


@functools.cache
def synchronous_cpu() -> jax.Device:
    """Returns a device of the package's own, whose programs run in the thread that calls them.

    JAX's CPU device hands each program to another thread. Waking that thread, and being woken by
    it, takes longer than the step of a small swarm. JAX has a switch for this, but it holds for the
    whole process.
    """
    return xla_client.make_cpu_client(asynchronous=False, num_devices=1).devices()[0]


def size_of_executor(executor: object) -> int | None:
    """Returns how many calls an executor runs at once, or None. There is no public way to ask."""
    dask_client: Any = getattr(executor, "_client", None)
    if hasattr(dask_client, "nthreads"):
        return sum(dask_client.nthreads().values()) or None
    # The first name is that of concurrent.futures and loky, then come multiprocessing and mpi4py.
    for name in ("_max_workers", "_processes", "num_workers"):
        size = getattr(executor, name, None)
        if type(size) is int:
            return size
    return None
