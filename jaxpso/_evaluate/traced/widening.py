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
from jax.extend.core import Literal, jaxprs_in_params

from jaxpso._evaluate.traced import jaxprs, replaying
from jaxpso._evaluate.traced.fixing import Traced

_WIDER = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}
# These depend on the bits of their inputs, or run code that was written for one dtype.
_TIED_TO_A_DTYPE = {"bitcast_convert_type", "nextafter", "ffi_call", *replaying.CALLBACKS}
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}


def widened(traced: Traced) -> Traced:
    """Call this with 64 bits turned on. Data that the trace has rounded gets its digits back."""
    with np.errstate(over="ignore"):
        interpreter = _Interpreter(traced)
    rewritten = jax.make_jaxpr(functools.partial(interpreter.run, traced.closed))
    closed = rewritten(*traced.closed.in_avals)
    outputs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.out_avals)
    shapes = jax.tree.structure(traced.shapes).unflatten(outputs)
    return traced._replace(closed=closed, shapes=shapes)


def hands_float32_to_python(closed: Any) -> bool:
    """Whether a callback takes float32 inputs, whose digits no rewriting can add to."""
    callbacks = (e for e in jaxprs.equations(closed.jaxpr) if e.primitive.name == "pure_callback")
    return any(atom.aval.dtype in _WIDER for eqn in callbacks for atom in eqn.invars)


class _Interpreter:
    """Runs a jaxpr on float64 values. Integers and half precision stay as they are."""

    def __init__(self, traced: Traced) -> None:
        self.sources = {id(conversion): array for array, conversion in traced.sources.arrays}
        # JAX keeps only the rounded value of a Python number. Numbers that round alike are told
        # apart by their order, which in the jaxpr is that of the trace.
        self.numbers: dict[float, list[float]] = collections.defaultdict(list)
        for number in traced.sources.numbers:
            self.numbers[float(np.float32(number))].append(float(number))

    def run(self, closed: Any, *inputs: Any) -> list[Any]:
        jaxpr, consts = jaxprs.opened(closed)
        values = dict(zip(jaxpr.invars, map(_wide, inputs), strict=True))
        values.update(
            zip(jaxpr.constvars, map(self._constant, jaxpr.constvars, consts), strict=True)
        )

        def read(atom: Any) -> Any:
            return self._constant(atom, atom.val) if type(atom) is Literal else values[atom]

        for eqn in jaxpr.eqns:
            outputs = self._outputs(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, map(_wide, outputs), strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, atom: Any, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return _wide(value)
        dtype = atom.aval.dtype
        if dtype not in _WIDER:
            return np.asarray(value, dtype)
        if id(value) in self.sources:
            return np.asarray(self.sources[id(value)], _WIDER[dtype])
        if id(atom) not in self.sources and dtype == np.float32 and not atom.aval.shape:
            alike = self.numbers[float(value)] or [float(value)]
            self.sources[id(atom)] = np.asarray(alike.pop(0) if len(alike) > 1 else alike[0])
        return np.asarray(self.sources.get(id(atom), value), _WIDER[dtype])

    def _outputs(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name in _WITH_RULES:
            return self._with_own_rule(eqn, inputs)
        if name in replaying.CALLS:
            return self.run(eqn.params[replaying.CALLS[name]], *inputs)
        if replaying.is_control_flow(eqn):
            return replaying.control_flow(name, eqn.params, inputs, self.run)
        params = {key: _wide_dtype(value) for key, value in eqn.params.items()}
        if params.get("update_jaxpr") is not None:  # of a scatter, as in `x.at[i].add(y)`
            update = jax.make_jaxpr(functools.partial(self.run, params["update_jaxpr"]))
            scalar = jax.ShapeDtypeStruct((), inputs[0].dtype)
            params["update_jaxpr"] = update(scalar, scalar).jaxpr
        elif name in _TIED_TO_A_DTYPE or list(jaxprs_in_params(params)):
            return _as_written(eqn, *inputs)
        return replaying.bound(eqn, params, *inputs)

    def _with_own_rule(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        """The values get more digits. The derivative is that of the user's rule, as it is."""

        @jax.custom_jvp
        def call(*inputs: Any) -> list[Any]:
            return self.run(eqn.params["call_jaxpr"], *inputs)

        @call.defjvp
        def rule(primals: Any, tangents: Any) -> Any:
            _, changes = jax.jvp(functools.partial(_as_written, eqn), primals, tangents)
            return call(*primals), changes

        return call(*inputs)


def _as_written(eqn: Any, *inputs: Any) -> list[Any]:
    """The equation in its own dtypes, with its inputs rounded to suit."""
    dtypes = (atom.aval.dtype for atom in eqn.invars)
    rounded = (a.astype(t) if t in _WIDER else a for a, t in zip(inputs, dtypes, strict=True))
    return list(map(_wide, replaying.bound(eqn, eqn.params, *rounded)))


def _wide(value: Any) -> Any:
    dtype = jax.typeof(value).dtype
    return jax.lax.convert_element_type(value, _WIDER[dtype]) if dtype in _WIDER else value


def _wide_dtype(parameter: Any) -> Any:
    return _WIDER.get(parameter, parameter) if isinstance(parameter, np.dtype) else parameter
