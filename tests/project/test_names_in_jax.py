"""JAX still produces each name in the table of `_jax/private_interfaces.py`.

Each case traces a small function with JAX's public API. Nothing here compiles or runs a program.
"""

import ast
import functools
import re

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import Primitive, jaxprs_in_params

from jaxpso._jax.private_interfaces import (
    ONLY_IN_JAX_0_10,
    ONLY_IN_JAX_0_12,
    JaxNames,
    LoweredText,
    Params,
    Primitives,
)
from tests.common import ROOT

VECTOR = jax.ShapeDtypeStruct((3,), np.float32)
IS_JAX_0_12 = jax.__version_info__ >= (0, 12)


def with_vjp(x):
    function = jax.custom_vjp(lambda x: 2 * x)
    function.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))
    return function(x)


def scanned(x):
    return lax.scan(lambda total, row: (total * jnp.sin(x[0]) * row, total), 1.0, x)[0]


def of_matrix(function):
    return lambda x: function(jnp.diag(x))


# Each function takes `VECTOR`, and its jaxpr has the primitive under whose name it stands.
CASES = {
    "jit": jax.jit(lambda x: 2 * x),
    "remat2": jax.checkpoint(lambda x: 2 * x),
    "closed_call": jax.grad(jax.checkpoint(scanned)),
    "eval_jaxpr": lambda x: jax.jit(jnp.sin).trace(x)(x) if IS_JAX_0_12 else x,
    "random_gamma": lambda x: jax.random.gamma(jax.random.key(0), x),
    "random_poisson": lambda x: jax.random.poisson(jax.random.key(0), x),
    "custom_jvp_call": jax.nn.relu,
    "custom_vjp_call": with_vjp,
    "cond": lambda x: (
        lax.cond(x[0] > 0, jnp.exp, jnp.tanh, x),
        lax.platform_dependent(x, cpu=jnp.exp, default=jnp.tanh),
    ),
    "while": lambda x: lax.while_loop(lambda x: x[0] < 1, lambda x: x + 1, x),
    "scan": scanned,
    "pure_callback": lambda x: jax.pure_callback(np.sin, VECTOR, x, vmap_method="sequential"),
    "io_callback": lambda x: io_callback(np.sin, VECTOR, x),
    "debug_callback": lambda x: jax.debug.callback(print, x),
    "debug_print": lambda x: jax.debug.print("{}", x),
    "cholesky": of_matrix(jnp.linalg.cholesky),
    "cholesky_update": lambda x: lax.linalg.cholesky_update(jnp.diag(x), x),
    "eig": of_matrix(jnp.linalg.eig),
    "eigh": of_matrix(jnp.linalg.eigh),
    "geqp3": lambda x: jax.scipy.linalg.qr_multiply(jnp.diag(x), x, pivoting=True),
    "geqrf": of_matrix(functools.partial(jnp.linalg.qr, mode="raw")),
    "hessenberg": of_matrix(jax.scipy.linalg.hessenberg),
    "householder_product": lambda x: lax.linalg.householder_product(jnp.diag(x), x),
    "lu": lambda x: jnp.linalg.solve(jnp.diag(x), x),
    "ormqr": lambda x: lax.linalg.ormqr(jnp.diag(x), x, jnp.diag(x)),
    "qr": of_matrix(jnp.linalg.qr),
    "schur": of_matrix(jax.scipy.linalg.schur),
    "svd": of_matrix(jnp.linalg.svd),
    "triangular_solve": lambda x: jax.scipy.linalg.solve_triangular(jnp.diag(x), x),
    "tridiagonal": of_matrix(lax.linalg.tridiagonal),
    "tridiagonal_solve": lambda x: lax.linalg.tridiagonal_solve(x, x, x, x[:, None]),
    "random_bits": lambda x: jax.random.normal(jax.random.key(0)),
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "sign": jnp.sign,
    "rem": lambda x: x % 2,
    "stop_gradient": lax.stop_gradient,
    "mul": lambda x: x.astype(int) * x.astype(int),
    "pow": lambda x: x**0.5,
    "integer_pow": lambda x: x.astype(int) ** 3,
    "square": lambda x: jnp.square(x.astype(int)),
    "shift_left": lambda x: 1 << x.astype(int),
    "sin": jnp.sin,
    "cos": jnp.cos,
    "bitcast_convert_type": lambda x: x.view(np.int32),
    "nextafter": lambda x: jnp.nextafter(x, 2 * x),
    "ffi_call": lambda x: jax.ffi.ffi_call("never_run", VECTOR)(x),
    "convert_element_type": lambda x: x.astype(np.float16),
    "scatter-add": lambda x: x.at[jnp.arange(2)].add(1.0),
}

# These are the pairs of a primitive and a parameter that the package reads.
PARAMETER_CASES = sorted(
    {
        *Primitives.CALLS.items(),
        *((name, key) for name, keys in Primitives.CONTROL_FLOW.items() for key in keys),
        *((name, Params.CALL_JAXPR) for name in Primitives.CALLS_WITH_RULES),
        *((name, Params.CALLBACK) for name in Primitives.CALLBACKS),
        ("pure_callback", Params.RESULT_AVALS),
        ("io_callback", Params.RESULT_AVALS),
        ("scatter-add", Params.UPDATE_JAXPR),
    }
)

# The lowered text of each function matches the entry of `LoweredText` under whose name it stands.
TEXT_CASES = {
    "LAPACK": [CASES["cholesky"], CASES["eigh"], CASES["svd"], CASES["lu"]],
    # LAPACK has no half precision, so JAX leaves this solve to XLA.
    "TRIANGULAR_SOLVE": [
        of_matrix(lambda a: lax.linalg.triangular_solve(*[a.astype(np.float16)] * 2))
    ],
    "CALLBACK": [CASES[name] for name in CASES if name in Primitives.CALLS_BACK],
    "WHILE": [CASES["while"]],
    "ARCTANGENTS": [jnp.arctan, jnp.arcsin, jnp.arccos, lambda x: jnp.arctan2(x, 2 * x)],
}


def entries(namespace):
    return {name: value for name, value in vars(namespace).items() if not name.startswith("__")}


def names_in(namespace):
    """Returns the names in all its groups. Those of a dict are its keys."""
    groups = entries(namespace).values()
    return {name for group in groups for name in ([group] if isinstance(group, str) else group)}


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def equations_of(function):
    return list(equations(jax.make_jaxpr(function)(VECTOR).jaxpr))


def primitives_of(function):
    return {eqn.primitive.name for eqn in equations_of(function)}


def lowered_text(function):
    # The text holds the name of the jitted function, which must not be what matches.
    traced = jax.jit(lambda x: function(x)).trace(VECTOR)
    return traced.lower(lowering_platforms=("cpu",)).as_text()


def is_expected(*names):
    """Returns whether the table says that this release of JAX has all these names."""
    release = jax.__version_info__[:2]
    if release == (0, 11) and not (ONLY_IN_JAX_0_10 | ONLY_IN_JAX_0_12).isdisjoint(names):
        pytest.skip("The table does not say which names JAX 0.11 has.")
    return (ONLY_IN_JAX_0_12 if release == (0, 10) else ONLY_IN_JAX_0_10).isdisjoint(names)


def test_every_entry_of_the_table_has_a_case():
    assert names_in(Primitives) | {name for name, _ in PARAMETER_CASES} == CASES.keys()
    assert names_in(Params) == {key for _, key in PARAMETER_CASES}
    assert entries(LoweredText).keys() == TEXT_CASES.keys()
    # Each of these has a test of its own below.
    assert entries(JaxNames).keys() == {"IN_CUSTOM_PRIMITIVES", "FOLDER", "MODULE_PREFIX"}
    assert names_in(Primitives) | names_in(Params) >= ONLY_IN_JAX_0_10 | ONLY_IN_JAX_0_12


@pytest.mark.parametrize("name", sorted(names_in(Primitives)))
def test_jax_produces_each_primitive(name):
    assert (name in primitives_of(CASES[name])) == is_expected(name)


@pytest.mark.parametrize(("name", "key"), PARAMETER_CASES)
def test_jax_gives_each_parameter_to_its_primitive(name, key):
    matching = [eqn for eqn in equations_of(CASES[name]) if eqn.primitive.name == name]
    assert any(eqn.params.get(key) is not None for eqn in matching) == is_expected(name, key)


@pytest.mark.parametrize("name", Primitives.CONTROL_FLOW)
def test_a_branch_or_a_loop_has_no_parameter_that_the_table_lacks(name):
    matching = [eqn for eqn in equations_of(CASES[name]) if eqn.primitive.name == name]
    assert matching and all(eqn.params.keys() <= Primitives.CONTROL_FLOW[name] for eqn in matching)


@pytest.mark.parametrize("entry", TEXT_CASES)
def test_a_lowered_program_holds_each_text(entry):
    pattern = getattr(LoweredText, entry)
    assert all(re.search(pattern, lowered_text(function)) for function in TEXT_CASES[entry])
    assert not re.search(pattern, lowered_text(jnp.exp))


def test_each_primitive_of_linear_algebra_is_listed_or_calls_no_lapack():
    public = {value.name for value in vars(lax.linalg).values() if isinstance(value, Primitive)}
    without_lapack = {
        "lu_pivots_to_permutation": lambda x: lax.linalg.lu_pivots_to_permutation(x.astype(int), 3),
        "symmetric_product": of_matrix(lambda a: lax.linalg.symmetric_product(a, a)),
    }
    assert public - Primitives.LAPACK == without_lapack.keys()
    assert not any(LoweredText.LAPACK in lowered_text(f) for f in without_lapack.values())


@pytest.mark.parametrize(
    "sampler",
    [
        jax.random.uniform,
        jax.random.normal,
        jax.random.bernoulli,
        lambda key: jax.random.randint(key, (), 0, 5),
        lambda key: jax.random.permutation(key, 5),
        lambda key: jax.random.gamma(key, 2.0),
        lambda key: jax.random.poisson(key, 2.0),
    ],
)
def test_a_sampler_has_a_primitive_that_is_listed_as_a_draw(sampler):
    assert Primitives.DRAWS & primitives_of(lambda x: sampler(jax.random.key(0)))


@pytest.mark.parametrize(
    "function",
    [
        CASES["custom_jvp_call"],
        CASES["custom_vjp_call"],
        lambda x: lax.custom_linear_solve(lambda v: 2 * v, x, lambda _, b: b / 2),
        jax.custom_batching.sequential_vmap(lambda x: 2 * x),
    ],
)
def test_a_primitive_with_a_rule_of_its_own_says_so_in_its_name(function):
    assert any(JaxNames.IN_CUSTOM_PRIMITIVES in name for name in primitives_of(function))


def test_a_jitted_function_of_jax_has_its_source_in_the_folder_of_jax():
    def source_of(function):
        (call,) = [eqn for eqn in equations_of(function) if eqn.primitive.name == Primitives.JIT]
        return call.params[Params.JAXPR].jaxpr.debug_info.func_filename

    assert source_of(lambda x: jnp.where(x > 0, x, x)).startswith(JaxNames.FOLDER)
    assert source_of(CASES["jit"]) == __file__
    assert jax.grad.__code__.co_filename.startswith(JaxNames.FOLDER)


def test_a_function_of_jax_in_a_parameter_has_a_module_of_jax():
    reduction = equations_of(lambda x: lax.reduce(x, np.float32(0), lax.sub, (0,)))
    assert any(value is lax.sub for eqn in reduction for value in eqn.params.values())
    assert lax.sub.__module__.startswith(JaxNames.MODULE_PREFIX) and lax.sub.__closure__ is None


def strings_in(source):
    """Yields the string literals, but not the names of attributes nor of a key's `impl`."""
    tree = ast.parse(source)
    exempt = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            exempt.add(node.args[1])
        if isinstance(node, ast.keyword) and node.arg == "impl":
            exempt.add(node.value)
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in exempt:
            yield node.value


def test_code_that_reads_jaxprs_takes_its_names_from_the_table():
    public = vars(jax.extend.core.primitives).values()
    names = {value.name for value in public if isinstance(value, Primitive)}
    names |= {key for case in CASES.values() for eqn in equations_of(case) for key in eqn.params}
    names |= names_in(Primitives) | names_in(Params)
    sources = {path: path.read_text() for path in (ROOT / "jaxpso").rglob("*.py")}
    del sources[ROOT / "jaxpso/_jax/private_interfaces.py"]
    reads_jaxprs = re.compile(r"\.primitive\b|\.eqns\b|\bjaxprs\.\w+\(")
    readers = {path: source for path, source in sources.items() if reads_jaxprs.search(source)}
    assert readers
    assert not [(path.name, s) for path in readers for s in strings_in(readers[path]) if s in names]
