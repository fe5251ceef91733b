"""Moves the data that JAX leaves inside a jaxpr into its inputs, for `staging`.

Python floats, the arrays inside a nested `jit`, and callbacks become inputs. So new ones compile
nothing, and no cache holds them. Only the calls and the control flow that `replaying` lists are
entered. Any other equation is kept. Its key is its parameters if those are plain values, and
otherwise its lowered text. Custom derivative rules are dropped, so a derivative is staged apart.
"""

import collections
import dataclasses
import enum
import functools
import itertools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpso._evaluate import callback_precision
from jaxpso._evaluate.traced import jaxprs, replaying
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._inputs.digest import digest

_LAPACK = {
    *("cholesky", "cholesky_update", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "lu", "ormqr"),
    *("householder_product", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
    "tridiagonal_solve",
}
_PLAIN = (
    *(types.NoneType, int, float, complex, str, bytes, frozenset, enum.Enum, np.dtype, np.generic),
    *(jax.core.ShapedArray, jax.sharding.Sharding, jax.sharding.PartitionSpec),
    jax.tree_util.PyTreeDef,
)
_MOST_SCALARS = 256  # an unrolled loop has thousands, which are slow to compile as data


class Callbacks:
    """The callbacks of one trace. A program finds them by a number, for as long as this lives."""

    live: ClassVar["weakref.WeakValueDictionary[int, Callbacks]"] = weakref.WeakValueDictionary()
    numbers = itertools.count()

    def __init__(self, functions: list[Callable[..., Any]]) -> None:
        self.functions = functions
        self.error: BaseException | None = None  # JAX would only pass on its text
        self.number = next(self.numbers) % 2**31
        self.live[self.number] = self


@dataclasses.dataclass(frozen=True)
class _Forward:
    index: int
    input_dtypes: tuple[Any, ...]
    output_dtypes: tuple[Any, ...]

    def __call__(self, number: Any, *args: Any) -> Any:
        callbacks = Callbacks.live[int(np.ravel(number)[0])]
        try:
            function = callbacks.functions[self.index]
            return callback_precision.call(
                lambda *a: function(*a) or (), args, self.input_dtypes, self.output_dtypes
            )
        except BaseException as error:
            callbacks.error = error
            raise


class _Slot(NamedTuple):
    """Where a constant is in the data: among the arrays, or in the scalars of `dtype`."""

    dtype: np.dtype | None
    place: int


class _NotPlainError(Exception):
    """A parameter that cannot be compared by value, such as a function."""


class Hoisted:
    """One pass over a jaxpr, which finds its data and a key for everything else."""

    def __init__(self, closed: Any) -> None:
        self.closed = closed
        self.traits = Traits()
        self.arrays: list[Any] = []
        self.scalars: dict[np.dtype, list[Any]] = collections.defaultdict(list)
        self.callbacks: list[Callable[..., Any]] = []
        self.slots: dict[int, Any] = {}  # by the id of a variable, a literal or an equation
        self.key = self._jaxpr(closed, hoists=True)

    def data(self) -> list[Any]:
        return [*self.arrays, *(np.array(values, dtype) for dtype, values in self.scalars.items())]

    def _jaxpr(self, closed: Any, hoists: bool) -> Hashable:
        jaxpr, consts = jaxprs.opened(closed)
        if len(consts) != len(jaxpr.constvars):
            raise _NotPlainError
        names: dict[Any, Hashable] = {var: i for i, var in enumerate(jaxpr.invars)}
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            names[var] = self._constant(var, value, hoists)

        def read(atom: Any, hoists: bool) -> Hashable:
            return self._constant(atom, atom.val, hoists) if type(atom) is Literal else names[atom]

        lines = []
        for eqn in jaxpr.eqns:
            # XLA turns a known power into products and roots.
            inputs = tuple(read(a, hoists and eqn.primitive.name != "pow") for a in eqn.invars)
            lines.append((eqn.primitive, inputs, self._equation(eqn, hoists)))
            for var in eqn.outvars:
                names[var] = len(names)
        types = tuple(var.aval for var in jaxpr.invars)
        return types, tuple(lines), tuple(read(atom, hoists) for atom in jaxpr.outvars)

    def _equation(self, eqn: Any, hoists: bool) -> Hashable:
        name = eqn.primitive.name
        params = eqn.params
        calls_back = name in replaying.CALLBACKS or name == "debug_print"
        if name in _LAPACK or calls_back or name == "while":
            self.traits = self.traits.joined(
                Traits(
                    uses_lapack=name in _LAPACK, calls_back=calls_back, may_not_end=name == "while"
                )
            )
        if name in replaying.CALLS:
            return self._jaxpr(params[replaying.CALLS[name]], hoists)
        if name in replaying.CALLBACKS and hoists:
            self.slots[id(eqn)] = len(self.callbacks)
            self.callbacks.append(params["callback"])
            return self.slots[id(eqn)], tuple(p for p in params.items() if p[0] != "callback")
        if hoists and replaying.is_control_flow(eqn):
            return tuple(
                self._value(value, True) if _holds_jaxprs(value) else value
                for value in params.values()
            )
        try:
            return tuple((key, self._value(value, False)) for key, value in params.items())
        except _NotPlainError:
            if not hoists:
                raise
        key, traits = jaxprs.fingerprint(
            functools.partial(replaying.bound, eqn, params), [atom.aval for atom in eqn.invars], eqn
        )
        self.traits = self.traits.joined(traits)
        return key

    def _value(self, value: Any, hoists: bool) -> Hashable:
        if isinstance(value, _PLAIN):
            return cast(Hashable, (type(value), value))
        if hasattr(value, "eqns"):
            return self._jaxpr(value, hoists)
        if isinstance(value, tuple | list):
            return tuple(self._value(item, hoists) for item in value)
        if isinstance(value, np.ndarray):
            return _value_key(value)
        is_jax_function = isinstance(value, types.FunctionType) and value.__closure__ is None
        if is_jax_function and value.__module__.startswith("jax."):
            return value
        raise _NotPlainError

    def _constant(self, atom: Any, value: Any, hoists: bool) -> Hashable:
        aval = atom.aval
        if hoists and id(atom) not in self.slots:
            if aval.shape or isinstance(value, jax.Array):
                self.slots[id(atom)] = _Slot(None, len(self.arrays))
                array = value if isinstance(value, jax.Array) else np.array(value, aval.dtype)
                self.arrays.append(array)
            elif aval.dtype.kind == "f" and len(self.scalars[aval.dtype]) < _MOST_SCALARS:
                self.slots[id(atom)] = _Slot(aval.dtype, len(self.scalars[aval.dtype]))
                self.scalars[aval.dtype].append(float(value))
        if hoists and id(atom) in self.slots:
            return aval, self.slots[id(atom)]
        if isinstance(value, jax.core.Tracer):
            raise _NotPlainError
        return aval, _value_key(value)

    def evaluate(self, data: list[Any], *inputs: Any) -> list[Any]:
        """The function, with `data` in the place of what was found in it."""
        vectors = dict(zip(self.scalars, data[len(self.arrays) :], strict=False))
        hoisted = {
            slot: data[slot.place] if slot.dtype is None else vectors[slot.dtype][slot.place]
            for slot in self.slots.values()
            if isinstance(slot, _Slot)
        }

        def replay(closed: Any, *inputs: Any) -> list[Any]:
            jaxpr, consts = jaxprs.opened(closed)
            values = dict(zip((*jaxpr.invars, *jaxpr.constvars), (*inputs, *consts), strict=True))

            def read(atom: Any, hoists: bool = True) -> Any:
                if hoists and id(atom) in self.slots:
                    return hoisted[self.slots[id(atom)]]
                return atom.val if type(atom) is Literal else values[atom]

            for eqn in jaxpr.eqns:
                name = eqn.primitive.name
                params = eqn.params
                args = [read(a, name != "pow" or type(a) is not Literal) for a in eqn.invars]
                if name in replaying.CALLS:
                    outputs = replay(params[replaying.CALLS[name]], *args)
                elif replaying.is_control_flow(eqn):
                    outputs = replaying.control_flow(name, params, args, replay)
                elif name in replaying.CALLBACKS:
                    outputs = _forwarded(eqn, self.slots[id(eqn)], data[-1], args)
                else:
                    outputs = replaying.bound(eqn, params, *args)
                values.update(zip(eqn.outvars, outputs, strict=True))
            return list(map(read, jaxpr.outvars))

        return replay(self.closed, *inputs)


def _forwarded(eqn: Any, index: int, number: Any, args: list[Any]) -> list[Any]:
    """A callback that finds its function by `index`, among the `Callbacks` of this `number`."""
    inputs, outputs = (tuple(atom.aval.dtype for atom in own) for own in (eqn.invars, eqn.outvars))
    params = {**eqn.params, "callback": _Forward(index, inputs, outputs)}
    if "result_avals" in params:
        shapes = map(callback_precision.packed_shape, params["result_avals"])
        params["result_avals"] = tuple(jax.core.ShapedArray(*shape) for shape in shapes)
    packed = replaying.bound(eqn, params, number, *map(callback_precision.packed, args))
    return list(map(callback_precision.unpacked, packed, outputs))


def _holds_jaxprs(value: Any) -> bool:
    return hasattr(value[0] if type(value) is tuple and value else value, "eqns")


def _value_key(value: Any) -> Hashable:
    if np.size(value) > 4 or isinstance(value, jax.Array):
        return digest(value)
    return np.shape(value), np.asarray(value).tobytes()
