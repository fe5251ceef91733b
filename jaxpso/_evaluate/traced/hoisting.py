"""Moves the data that JAX leaves inside a jaxpr into its inputs, for `staging`.

Python floats, the arrays inside a nested `jit`, and callbacks become inputs. So new ones compile
nothing, and no cache holds them. Only the calls and the control flow that `replaying` knows are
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
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from jaxpso._evaluate import callback_precision
from jaxpso._evaluate.traced import jaxprs, replaying
from jaxpso._evaluate.traced.jaxprs import Atom, OpenOrClosed, Traits, array_type
from jaxpso._inputs.digest import digest
from jaxpso._jax.private_interfaces import JaxNames, Params, Primitives
from jaxpso._jax.trees import EitherArray

# A parameter of one of these types can be compared by its value.
_PLAIN = (
    *(types.NoneType, int, float, complex, str, bytes, frozenset, enum.Enum, np.dtype, np.generic),
    *(jax.core.ShapedArray, jax.sharding.Sharding, jax.sharding.PartitionSpec),
    jax.tree_util.PyTreeDef,
)
# At most this many floats of each dtype become data. An unrolled loop has thousands, which are slow
# to compile as data.
_MOST_SCALARS = 256
_MOST_VALUES_IN_A_KEY = 4  # A larger constant goes into a key as its checksum, not as its bytes.
_N_NUMBERS = 2**31  # A program takes the number of its `Callbacks` as an int32.

# This is a callback as JAX holds it: it takes flat arrays, and returns a list of them or nothing.
_CallbackFunction = Callable[..., Sequence[EitherArray] | None]


class Callbacks:
    """The callbacks of one trace. A program finds them by a number, for as long as this lives."""

    live: ClassVar["weakref.WeakValueDictionary[int, Callbacks]"] = weakref.WeakValueDictionary()
    numbers = itertools.count()

    def __init__(self, functions: list[_CallbackFunction]) -> None:
        self.functions = functions
        # The exception of a callback is kept here, since JAX would pass on only its text.
        self.error: BaseException | None = None
        self.number = next(self.numbers) % _N_NUMBERS
        self.live[self.number] = self


@dataclasses.dataclass(frozen=True)
class _Forward:
    """What a program calls in the place of a user's callback, so that it does not hold that.

    It calls the function at `index` in the `Callbacks` whose number is its first argument.
    """

    index: int
    input_dtypes: tuple[np.dtype, ...]
    output_dtypes: tuple[np.dtype, ...]

    def __call__(self, number: EitherArray, *args: EitherArray) -> Sequence[EitherArray]:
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
    """Where a constant is in the data: in the scalars of `dtype`, or with None among the arrays."""

    dtype: np.dtype | None
    place: int


class _NotPlainError(Exception):
    """Says that a parameter cannot be compared by value, as with a user's function."""


class Hoisted:
    """A jaxpr split into its data and a key for everything else, for `staging`.

    The constructor walks the jaxpr once. Two jaxprs with equal keys differ only in their data, so
    the `evaluate` of one serves both. In the methods of that walk, `hoists` is false inside an
    equation that is kept whole, whose constants then go into the key and not into the data.
    """

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.closed = closed
        self.traits = Traits()
        self.arrays: list[EitherArray] = []
        self.scalars: dict[np.dtype, list[float]] = collections.defaultdict(list)
        self.callbacks: list[_CallbackFunction] = []
        # The id of a variable or a literal maps to its `_Slot`, and the id of an equation to the
        # index of its callback.
        self.slots: dict[int, Any] = {}
        self.key = self._key_of_jaxpr(closed, hoists=True)

    def data(self) -> list[ArrayLike]:
        """Returns the arrays, and then one vector of scalars for each dtype."""
        return [*self.arrays, *(np.array(values, dtype) for dtype, values in self.scalars.items())]

    def _key_of_jaxpr(self, closed: OpenOrClosed, hoists: bool) -> Hashable:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        if len(consts) != len(jaxpr.constvars):
            raise _NotPlainError
        # In the key, a variable goes by its number, and a constant by its slot or its value.
        names: dict[Atom, Hashable] = {var: i for i, var in enumerate(jaxpr.invars)}
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            names[var] = self._key_of_constant(var, value, hoists)

        def read(atom: Atom, hoists: bool) -> Hashable:
            if type(atom) is Literal:
                return self._key_of_constant(atom, atom.val, hoists)
            return names[atom]

        lines = []
        for eqn in jaxpr.eqns:
            # XLA turns a known power into products and roots.
            hoists_inputs = hoists and eqn.primitive.name != Primitives.POWER
            inputs = tuple(read(atom, hoists_inputs) for atom in eqn.invars)
            lines.append((eqn.primitive, inputs, self._key_of_equation(eqn, hoists)))
            for var in eqn.outvars:
                names[var] = len(names)
        types = tuple(var.aval for var in jaxpr.invars)
        return types, tuple(lines), tuple(read(atom, hoists) for atom in jaxpr.outvars)

    def _key_of_equation(self, eqn: JaxprEqn, hoists: bool) -> Hashable:
        """Returns a key for the equation's parameters, and notes its traits and its callback."""
        name = eqn.primitive.name
        params = eqn.params
        uses_lapack = name in Primitives.LAPACK
        calls_back = name in Primitives.CALLS_BACK
        may_not_end = name == Primitives.WHILE
        if uses_lapack or calls_back or may_not_end:
            self.traits = self.traits.joined(Traits(uses_lapack, calls_back, may_not_end))

        if replaying.is_call(eqn):
            return self._key_of_jaxpr(replaying.called_jaxpr(eqn), hoists)
        if name in Primitives.CALLBACKS and hoists:
            self.slots[id(eqn)] = len(self.callbacks)
            self.callbacks.append(params[Params.CALLBACK])
            return self.slots[id(eqn)], tuple(p for p in params.items() if p[0] != Params.CALLBACK)
        if hoists and replaying.is_control_flow(eqn):
            return tuple(
                self._key_of_parameter(value, True) if _holds_jaxprs(value) else value
                for value in params.values()
            )
        try:
            return tuple(
                (key, self._key_of_parameter(value, False)) for key, value in params.items()
            )
        except _NotPlainError:
            if not hoists:  # The equation around this one is lowered as a whole.
                raise
        key, traits = jaxprs.fingerprint(
            functools.partial(replaying.bind, eqn, params), [atom.aval for atom in eqn.invars], eqn
        )
        self.traits = self.traits.joined(traits)
        return key

    def _key_of_parameter(self, value: Any, hoists: bool) -> Hashable:
        """Returns a key for the value of a parameter, or raises `_NotPlainError`."""
        if isinstance(value, _PLAIN):
            return cast(Hashable, (type(value), value))
        if hasattr(value, "eqns"):
            return self._key_of_jaxpr(value, hoists)
        if isinstance(value, tuple | list):
            return tuple(self._key_of_parameter(item, hoists) for item in value)
        if isinstance(value, np.ndarray):
            return _key_of_array(value)
        is_jax_function = isinstance(value, types.FunctionType) and value.__closure__ is None
        if is_jax_function and value.__module__.startswith(JaxNames.MODULE_PREFIX):
            return value
        raise _NotPlainError

    def _key_of_constant(self, atom: Atom, value: Any, hoists: bool) -> Hashable:
        """Moves an array or a float into the data, and returns its slot. Others go by value."""
        aval = array_type(atom)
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
        return aval, _key_of_array(value)

    def evaluate(self, data: list[Array], *inputs: Array) -> list[Array]:
        """Runs the jaxpr, with `data` in the place of the constants that were moved out of it.

        If the jaxpr has callbacks, `data` ends with the number of their `Callbacks`.
        """
        vectors = dict(zip(self.scalars, data[len(self.arrays) :], strict=False))
        hoisted = {
            slot: data[slot.place] if slot.dtype is None else vectors[slot.dtype][slot.place]
            for slot in self.slots.values()
            if isinstance(slot, _Slot)
        }

        def replay(closed: OpenOrClosed, *inputs: Array) -> list[Array]:
            jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
            values: dict[Atom, Array]
            values = dict(zip((*jaxpr.invars, *jaxpr.constvars), (*inputs, *consts), strict=True))

            def read(atom: Atom, hoists: bool = True) -> Array:
                if hoists and id(atom) in self.slots:
                    return hoisted[self.slots[id(atom)]]
                return atom.val if type(atom) is Literal else values[atom]

            for eqn in jaxpr.eqns:
                name = eqn.primitive.name
                params = eqn.params
                is_power = name == Primitives.POWER
                args = [read(a, not is_power or type(a) is not Literal) for a in eqn.invars]
                if replaying.is_call(eqn):
                    outputs = replay(replaying.called_jaxpr(eqn), *args)
                elif replaying.is_control_flow(eqn):
                    outputs = replaying.control_flow(name, params, args, replay)
                elif name in Primitives.CALLBACKS:
                    outputs = _forwarded(eqn, self.slots[id(eqn)], data[-1], args)
                else:
                    outputs = replaying.bind(eqn, params, *args)
                values.update(zip(eqn.outvars, outputs, strict=True))
            return list(map(read, jaxpr.outvars))

        return replay(self.closed, *inputs)


def _forwarded(eqn: JaxprEqn, index: int, number: Array, args: list[Array]) -> list[Array]:
    """Runs a callback's equation through a `_Forward`, and with its 64-bit arrays packed."""
    input_dtypes = tuple(array_type(atom).dtype for atom in eqn.invars)
    output_dtypes = tuple(array_type(var).dtype for var in eqn.outvars)
    params = {**eqn.params, Params.CALLBACK: _Forward(index, input_dtypes, output_dtypes)}
    if Params.RESULT_AVALS in params:
        shapes = map(callback_precision.packed_shape, params[Params.RESULT_AVALS])
        params[Params.RESULT_AVALS] = tuple(jax.core.ShapedArray(*shape) for shape in shapes)
    packed = replaying.bind(eqn, params, number, *map(callback_precision.packed, args))
    return list(map(callback_precision.unpacked, packed, output_dtypes))


def _holds_jaxprs(value: object) -> bool:
    """Returns whether a parameter is a jaxpr, or a tuple of them."""
    return hasattr(value[0] if type(value) is tuple and value else value, "eqns")


def _key_of_array(value: ArrayLike) -> Hashable:
    if np.size(value) > _MOST_VALUES_IN_A_KEY or isinstance(value, jax.Array):
        return digest(value)
    return np.shape(value), np.asarray(value).tobytes()
