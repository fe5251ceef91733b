"""A function of the user's that JAX can trace: traced once, with its data kept apart."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxpso._base.trees import array_module, is_traced, static, struct
from jaxpso._problem import captured
from jaxpso._problem.layout import Layout, is_one_array
from jaxpso._problem.returns import Role

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_HINT = (
    "If it uses NumPy, `math` or a Python `if` on x or args, write it with jax.numpy, or wrap it "
    "in jaxpso.on_host to run it as plain Python."
)
_MOST_REMEMBERED = 64


@dataclasses.dataclass(frozen=True)
class Stochastic:
    fun: Callable[..., Any]

    def __call__(self, x: Any, key: Array, *args: Any) -> Any:
        return self.fun(x, key, *args)


def stochastic(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Marks `fun(x, key, *args)` as wanting a fresh JAX key for every evaluation.

    The keys follow from the run's own, so the run is repeatable. The best cost of a noisy
    function is a lucky one: evaluate `result.x` again for a fair figure.

    Examples:
        >>> noisy = lambda x, key: (x - 1) ** 2 + 1e-3 * jax.random.normal(key)
        >>> round(float(jaxpso.minimize(jaxpso.stochastic(noisy), -5, 5).x))
        1
    """
    if not callable(fun):
        raise TypeError(f"stochastic needs a function, got {fun!r}.")
    return Stochastic(fun)


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: Jaxpr
    role: Role
    wants_key: bool
    dtype: np.dtype
    widest: int  # elements in the largest array it makes


@struct
class Traced:
    """A traced function. What it closes over and its `args` are data, and compile nothing."""

    program: _Program = static()
    constants: list[Any]
    operands: list[Any]

    @property
    def role(self) -> Role:
        return self.program.role

    def at(self, point: Array, key: Array | None = None) -> Array:
        """The cost or violation at one flat point."""
        keys = [key] if self.program.wants_key else []
        inputs = *self.constants, point, *keys, *self.operands
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs)[0]

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Array:
        return jax.vmap(self.at, in_axes=(1, 0))(points, keys)


class _Entry(NamedTuple):
    program: _Program
    constants: list[Any]
    snapshot: captured.Snapshot
    own_changes: set[tuple[Any, ...]]  # what the function itself alters, such as a call counter


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def trace(fun: Callable[..., Any], role: Role, layout: Layout, args: tuple[Any, ...]) -> Traced:
    """Traces `fun(x, *args)`, unless it has been traced for such arguments and has not changed."""
    leaves, structure = jax.tree.flatten(args, is_leaf=_is_list_of_numbers)
    leaves = [_as_data(leaf) for leaf in leaves]
    operands = [leaf for leaf in leaves if _is_data(leaf)]
    others = [None if _is_data(leaf) else leaf for leaf in leaves]
    wants_key = isinstance(fun, Stochastic)

    def flat(point: Array, *inputs: Any) -> Array:
        keys, data = inputs[:wants_key], iter(inputs[wants_key:])
        filled = structure.unflatten(next(data) if leaf is None else leaf for leaf in others)
        return role.reduce(fun(layout.unflatten(point), *keys, *filled), jnp)

    signature = (
        *map(_hashable, [fun, *others]),
        *map(jax.typeof, operands),
        *(role, layout, structure, jax.config.read("jax_enable_x64")),
    )
    reads = dict(enumerate([fun, *others]))
    before = captured.snapshot(reads)
    with _lock:
        entry = _entries.pop(signature, None)
    if entry is None or captured.changes(entry.snapshot, before) - entry.own_changes:
        program, constants = _program(flat, role, layout, wants_key, operands)
        after = captured.snapshot(reads)
        entry = _Entry(program, constants, after, captured.changes(before, after))
    if not is_traced(entry.constants):
        with _lock:
            _entries[signature] = entry
            if len(_entries) > _MOST_REMEMBERED:
                _entries.popitem(last=False)
    return Traced(entry.program, entry.constants, operands)


def _program(
    flat: Callable[..., Array], role: Role, layout: Layout, wants_key: bool, operands: list[Any]
) -> tuple[_Program, list[Any]]:
    point = jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype)
    keys = [jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))] if wants_key else []
    try:
        closed = jax.make_jaxpr(flat)(point, *keys, *operands)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {role.name} ({type(error).__name__}). {_HINT}"
        ) from error
    except Exception as error:
        error.add_note(f"This happened while JAX traced {role.name}. {_HINT}")
        raise
    # JAX reuses its conversion of a NumPy array for as long as that lives, even after the array
    # or the precision has changed. So keep only copies, and a program that takes them as inputs.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    replay = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    jaxpr = jax.make_jaxpr(replay)(constants, point, *keys, *operands).jaxpr
    return _Program(jaxpr, role, wants_key, closed.out_avals[0].dtype, _widest(jaxpr)), constants


def _widest(jaxpr: Any) -> int:
    sizes = [getattr(var.aval, "size", 1) for eqn in jaxpr.eqns for var in eqn.outvars]
    inner = [value for eqn in jaxpr.eqns for value in eqn.params.values() if hasattr(value, "eqns")]
    return max([1, *sizes, *map(_widest, inner)])


def _is_list_of_numbers(value: Any) -> bool:
    return type(value) is list and bool(value) and is_one_array(value) and None not in value


def _as_data(leaf: Any) -> Any:
    if isinstance(leaf, list) or (hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)):
        array = array_module(leaf).asarray(leaf)
        return array if _is_data(array) else leaf
    return leaf


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex)


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return captured.Same(value)
    return value
