"""Rewrites a jaxpr so that it computes in float64 wherever it computed in float32.

Turning on JAX's 64 bits is not enough for every function. One that closes over a float32 array may
round its results into that, or fail to trace since the carry of a loop changes its type. One that
draws from a fixed key gets other numbers. The rewritten jaxpr is the same function, with
more digits.
"""

import collections
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxpso._evaluate.traced import jaxprs, replaying
from jaxpso._evaluate.traced.fixing import Traced
from jaxpso._evaluate.traced.jaxprs import Atom, OpenOrClosed, array_type
from jaxpso._jax.private_interfaces import Params, Primitives

_WIDER = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}


def widened(traced: Traced) -> Traced:
    """Rewrites a trace in float64, and gives the data that it has rounded its digits back.

    Call this with 64 bits turned on.
    """
    with np.errstate(over="ignore"):
        interpreter = _Interpreter(traced)
    rewritten = jax.make_jaxpr(functools.partial(interpreter.run, traced.closed))
    closed = rewritten(*traced.closed.in_avals)
    outputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.out_avals)
    shapes = jax.tree.structure(traced.shapes).unflatten(outputs)
    return traced._replace(closed=closed, shapes=shapes)


def hands_float32_to_python(closed: ClosedJaxpr) -> bool:
    """Returns whether a callback takes float32 inputs, whose digits no rewriting can add to."""
    equations = jaxprs.equations(closed.jaxpr)
    callbacks = (eqn for eqn in equations if eqn.primitive.name == Primitives.PURE_CALLBACK)
    return any(array_type(atom).dtype in _WIDER for eqn in callbacks for atom in eqn.invars)


class _Interpreter:
    """Runs a jaxpr on float64 values, for `widened`. It keeps integers and half precision."""

    def __init__(self, traced: Traced) -> None:
        # The id of a rounded array, or of a literal that has been read, maps to its exact value.
        self.sources = {id(conversion): array for array, conversion in traced.sources.arrays}
        # JAX keeps only the rounded value of a Python number. Numbers that round alike are told
        # apart by their order, which in the jaxpr is that of the trace.
        self.numbers: dict[float, list[float]] = collections.defaultdict(list)
        for number in traced.sources.numbers:
            self.numbers[float(np.float32(number))].append(float(number))

    def run(self, closed: OpenOrClosed, *inputs: Array) -> list[Array]:
        jaxpr, consts = jaxprs.jaxpr_and_consts(closed)
        values: dict[Atom, Array] = dict(zip(jaxpr.invars, map(_wide, inputs), strict=True))
        values.update(
            zip(jaxpr.constvars, map(self._constant, jaxpr.constvars, consts), strict=True)
        )

        def read(atom: Atom) -> Array:
            return self._constant(atom, atom.val) if type(atom) is Literal else values[atom]

        for eqn in jaxpr.eqns:
            outputs = self._outputs(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, map(_wide, outputs), strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, atom: Atom, value: Any) -> Any:
        """Returns a constant in float64, with the digits that the user gave it, if known."""
        if isinstance(value, jax.Array):
            return _wide(value)
        dtype = array_type(atom).dtype
        if dtype not in _WIDER:
            return np.asarray(value, dtype)
        if id(value) in self.sources:
            return np.asarray(self.sources[id(value)], _WIDER[dtype])
        if id(atom) not in self.sources and dtype == np.float32 and not array_type(atom).shape:
            alike = self.numbers[float(value)] or [float(value)]
            self.sources[id(atom)] = np.asarray(alike.pop(0) if len(alike) > 1 else alike[0])
        return np.asarray(self.sources.get(id(atom), value), _WIDER[dtype])

    def _outputs(self, eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        """Runs one equation in float64, or in its own dtypes if it cannot be rewritten."""
        name = eqn.primitive.name
        if name in Primitives.CALLS_WITH_RULES:
            return self._with_custom_rule(eqn, inputs)
        if replaying.is_call(eqn):
            return self.run(replaying.called_jaxpr(eqn), *inputs)
        if replaying.is_control_flow(eqn):
            return replaying.control_flow(name, eqn.params, inputs, self.run)
        params = {key: _wide_dtype(value) for key, value in eqn.params.items()}
        if params.get(Params.UPDATE_JAXPR) is not None:  # It is a scatter, as in `x.at[i].add(y)`.
            update = jax.make_jaxpr(functools.partial(self.run, params[Params.UPDATE_JAXPR]))
            scalar = jax.ShapeDtypeStruct((), inputs[0].dtype)
            params[Params.UPDATE_JAXPR] = update(scalar, scalar).jaxpr
        elif name in Primitives.TIED_TO_A_DTYPE or list(jaxprs_in_params(params)):
            return _as_written(eqn, *inputs)
        return replaying.bind(eqn, params, *inputs)

    def _with_custom_rule(self, eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        """Runs a call in float64, but takes its derivative from the user's rule, as that is."""

        @jax.custom_jvp
        def call(*inputs: Array) -> list[Array]:
            return self.run(eqn.params[Params.CALL_JAXPR], *inputs)

        @call.defjvp
        def rule(
            primals: tuple[Array, ...], tangents: tuple[Array, ...]
        ) -> tuple[list[Array], list[Array]]:
            _, changes = jax.jvp(functools.partial(_as_written, eqn), primals, tangents)
            return call(*primals), changes

        return call(*inputs)


def _as_written(eqn: JaxprEqn, *inputs: Array) -> list[Array]:
    """Runs the equation in its own dtypes, with its inputs rounded to suit."""
    dtypes = (array_type(atom).dtype for atom in eqn.invars)
    rounded = (a.astype(t) if t in _WIDER else a for a, t in zip(inputs, dtypes, strict=True))
    return list(map(_wide, replaying.bind(eqn, eqn.params, *rounded)))


def _wide(value: Array) -> Array:
    """Converts an array of single precision to double, and leaves any other as it is."""
    dtype = jax.typeof(value).dtype
    return jax.lax.convert_element_type(value, _WIDER[dtype]) if dtype in _WIDER else value


def _wide_dtype(parameter: Any) -> Any:
    """Replaces a parameter that is a dtype of single precision by the double one."""
    return _WIDER.get(parameter, parameter) if isinstance(parameter, np.dtype) else parameter
