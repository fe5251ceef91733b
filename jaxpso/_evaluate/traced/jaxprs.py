"""Questions about a traced program that any release of JAX can answer."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpso._inputs.digest import digest
from jaxpso._jax.trees import is_tracing

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Traits(NamedTuple):
    """What a program does besides arithmetic."""

    uses_lapack: bool = False
    calls_back: bool = False
    may_not_end: bool = False

    def joined(self, other: "Traits") -> "Traits":
        return Traits(*(a or b for a, b in zip(self, other, strict=True)))


class _ByIdentity:
    """Equal only for the very same object, which it keeps alive so that its `id` is not reused."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.held is other.held


def fingerprint(
    function: Callable[..., Any], types: Sequence[Any], source: Any
) -> tuple[Hashable, Traits]:
    """A key for what `function` computes, alone and in a batch, from its lowered text.

    The text does not say which Python function a callback calls. There, and where no text can be
    had, the key is `source` itself, which is the same again only if JAX has cached its trace.
    """
    unknown = _ByIdentity(source), Traits(uses_lapack=True, calls_back=True, may_not_end=True)
    if is_tracing():  # the caller compiles the whole program, so there is nothing to save
        return unknown

    def alone_and_batched(*inputs: Any) -> Any:
        pairs = [jax.lax.broadcast(value, (2,)) for value in inputs]
        return function(*inputs), jax.vmap(function, axis_size=2)(*pairs)

    try:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        text = jax.jit(alone_and_batched, keep_unused=True).lower(*shapes).as_text()
    except Exception:  # it may refuse to have all its inputs batched
        return unknown
    traits = Traits(
        uses_lapack="lapack" in text or "triangular" in text,
        calls_back="callback" in text,
        may_not_end="while" in text,
    )
    key = digest(np.frombuffer(text.encode(), np.uint8))
    return (key, _ByIdentity(source) if traits.calls_back else None), traits


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """The jaxpr and the constants of a jaxpr that may or may not be closed."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def equations(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def primitives(jaxpr: Any) -> set[str]:
    """Their names, at any depth."""
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def reached_from(jaxpr: Any, sources: Sequence[Any]) -> set[Any]:
    """The variables that may depend on `sources`."""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if any(type(atom) is not Literal and atom in reached for atom in eqn.invars):
            written = (atom for atom in eqn.invars if isinstance(atom.aval, jax.ref.AbstractRef))
            reached.update(eqn.outvars, written if eqn.effects else ())
    return reached


def downstream(jaxpr: Any, sources: Sequence[Any]) -> Iterator[Any]:
    """The equations that may depend on `sources`, at any depth."""
    reached = reached_from(jaxpr, sources)
    for eqn in jaxpr.eqns:
        if reached.isdisjoint(eqn.outvars):
            continue
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            inputs = inner.invars
            if eqn.primitive.name == "jit":  # a loop mixes its inputs, but a call does not
                pairs = zip(eqn.invars, inputs[len(inputs) - len(eqn.invars) :], strict=True)
                inputs = [
                    own for atom, own in pairs if type(atom) is not Literal and atom in reached
                ]
            yield from downstream(inner, inputs)


def _users_jaxprs(closed: Any) -> Iterator[Any]:
    """At any depth, but for JAX's own functions, whose formulas depend on the dtype."""
    yield closed
    for eqn in opened(closed)[0].eqns:
        whole = [value for value in eqn.params.values() if hasattr(value, "consts")]
        for inner in whole or jaxprs_in_params(eqn.params):
            source = opened(inner)[0].debug_info.func_filename or ""
            if eqn.primitive.name != "jit" or not source.startswith(JAX_FOLDER):
                yield from _users_jaxprs(inner)


def users_equations(closed: Any) -> Iterator[Any]:
    return (eqn for inner in _users_jaxprs(closed) for eqn in opened(inner)[0].eqns)


def constants(closed: Any) -> Iterator[Any]:
    """The arrays and the numbers that the user's code has put into a jaxpr, at any depth."""
    for jaxpr, consts in map(opened, _users_jaxprs(closed)):
        yield from consts
        yield from (atom.val for eqn in jaxpr.eqns for atom in eqn.invars if type(atom) is Literal)


def names_in(eqn: Any) -> set[str]:
    """Of its primitive, and of those inside it."""
    return {eqn.primitive.name}.union(*map(primitives, jaxprs_in_params(eqn.params)))


_PRODUCTS = "mul", "pow", "integer_pow", "square", "shift_left"


def in_integer_products(jaxpr: Any, sources: Sequence[Any]) -> set[Any]:
    """Those of the scalar `sources` from which alone a whole product or power is computed."""
    origins = {var: {var} for var in sources}
    found = set()
    for eqn in jaxpr.eqns:
        inputs = [atom for atom in eqn.invars if type(atom) is not Literal]
        if not all(var in origins for var in inputs):
            continue
        own = set().union(*(origins[var] for var in inputs))
        scalars = [var for var in eqn.outvars if getattr(var.aval, "shape", None) == ()]
        kinds = {var: getattr(var.aval.dtype, "kind", None) for var in scalars}
        # JAX's power of two ints is a chain of comparisons, selections and products.
        origins |= {var: own for var, kind in kinds.items() if kind in ("i", "b")}
        if "i" in kinds.values() and not names_in(eqn).isdisjoint(_PRODUCTS):
            found |= own
    return found


def variables_read(jaxpr: Any) -> set[Any]:
    """The variables that are read at all."""
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    return {atom for atom in atoms if type(atom) is not Literal}


def widest(jaxpr: Any, sources: Sequence[Any]) -> int:
    """The elements in the largest array that depends on `sources`."""
    reached = reached_from(jaxpr, sources)
    bodies = [
        body
        for eqn in jaxpr.eqns
        if not reached.isdisjoint(eqn.outvars)
        for body in jaxprs_in_params(eqn.params)
    ]
    sizes = [getattr(var.aval, "size", 1) for var in reached]
    return max([1, *sizes, *(widest(body, body.invars) for body in bodies)])
