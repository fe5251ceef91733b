"""Answers questions about a jaxpr: what it does, what it holds, and what depends on an input.

An atom is an input of an equation, which is either a variable or a literal number.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxpso._inputs.digest import digest
from jaxpso._jax.private_interfaces import JaxNames, LoweredText, Primitives
from jaxpso._jax.trees import is_tracing

Atom = Var | Literal
# A closed jaxpr comes with the values of its constants. In JAX 0.12 the two are one class.
OpenOrClosed = Jaxpr | ClosedJaxpr


class Traits(NamedTuple):
    """What a program does besides arithmetic. The code that runs it takes care accordingly."""

    uses_lapack: bool = False  # Two such programs must not run at once.
    calls_back: bool = False  # It runs Python, so its caller has to wait for it.
    may_not_end: bool = False  # It has a while loop, so it is not run at made-up values.

    def joined(self, other: "Traits") -> "Traits":
        """Returns the traits of a program that has both parts."""
        return Traits(*(a or b for a, b in zip(self, other, strict=True)))


class _ByIdentity:
    """A key for `fingerprint` that is equal only for the very same object.

    It keeps that object alive, so that its `id` is not reused.
    """

    def __init__(self, held: object) -> None:
        self.held = held

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.held is other.held


def fingerprint(
    function: Callable[..., object], types: Sequence[Any], source: object
) -> tuple[Hashable, Traits]:
    """Returns a key for what `function` computes, and its traits, both from its lowered text.

    It is lowered for inputs of these `types`, once alone and once in a batch.

    The text does not say which Python function a callback calls. There, and where no text can be
    had, the key is `source` itself, which is the same again only if JAX has cached its trace.
    """
    unknown = _ByIdentity(source), Traits(uses_lapack=True, calls_back=True, may_not_end=True)
    if is_tracing():  # The caller compiles the whole program, so there is nothing to save.
        return unknown

    def alone_and_batched(*inputs: jax.Array) -> object:
        pairs = [jax.lax.broadcast(value, (2,)) for value in inputs]
        return function(*inputs), jax.vmap(function, axis_size=2)(*pairs)

    try:
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        text = jax.jit(alone_and_batched, keep_unused=True).lower(*shapes).as_text()
    except Exception:  # The function may refuse to have all its inputs batched.
        return unknown
    traits = Traits(
        uses_lapack=LoweredText.LAPACK in text or LoweredText.TRIANGULAR_SOLVE in text,
        calls_back=LoweredText.CALLBACK in text,
        may_not_end=LoweredText.WHILE in text,
    )
    key = digest(np.frombuffer(text.encode(), np.uint8))
    return (key, _ByIdentity(source) if traits.calls_back else None), traits


def array_type(atom: Atom) -> ShapedArray:
    """Returns the shape and the dtype of an atom that is known to be an array."""
    return cast(ShapedArray, atom.aval)


def jaxpr_and_consts(closed: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """Returns the open jaxpr and the constants of a jaxpr that may or may not be closed."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yields the equations of a jaxpr, and of all the jaxprs inside it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def primitives(jaxpr: Jaxpr) -> set[str]:
    """Returns the names of the primitives in a jaxpr, at any depth."""
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def has_any(jaxpr: Jaxpr, names: frozenset[str]) -> bool:
    """Returns whether a jaxpr has any primitive of a group in `Primitives`, at any depth."""
    return not names.isdisjoint(primitives(jaxpr))


def reached_from(jaxpr: Jaxpr, sources: Sequence[Var]) -> set[Atom]:
    """Returns the variables of the jaxpr itself that may depend on `sources`, and those too."""
    reached: set[Atom] = set(sources)
    for eqn in jaxpr.eqns:
        if any(type(atom) is not Literal and atom in reached for atom in eqn.invars):
            # An equation with effects may write to any reference among its inputs.
            written = (atom for atom in eqn.invars if isinstance(atom.aval, jax.ref.AbstractRef))
            reached.update(eqn.outvars, written if eqn.effects else ())
    return reached


def downstream(jaxpr: Jaxpr, sources: Sequence[Var]) -> Iterator[JaxprEqn]:
    """Yields the equations that may depend on `sources`, at any depth."""
    reached = reached_from(jaxpr, sources)
    for eqn in jaxpr.eqns:
        if reached.isdisjoint(eqn.outvars):
            continue
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            inputs = inner.invars
            if (
                eqn.primitive.name == Primitives.JIT
            ):  # A loop mixes its inputs, but a call does not.
                pairs = zip(eqn.invars, inputs[len(inputs) - len(eqn.invars) :], strict=True)
                inputs = [
                    var for atom, var in pairs if type(atom) is not Literal and atom in reached
                ]
            yield from downstream(inner, inputs)


def _users_jaxprs(closed: OpenOrClosed) -> Iterator[OpenOrClosed]:
    """Yields a jaxpr and those inside it, but not the jitted functions of JAX itself.

    Those are left out since their formulas depend on the dtype.
    """
    yield closed
    for eqn in jaxpr_and_consts(closed)[0].eqns:
        with_consts = [value for value in eqn.params.values() if hasattr(value, "consts")]
        for inner in with_consts or jaxprs_in_params(eqn.params):
            source = jaxpr_and_consts(inner)[0].debug_info.func_filename or ""
            if eqn.primitive.name != Primitives.JIT or not source.startswith(JaxNames.FOLDER):
                yield from _users_jaxprs(inner)


def users_equations(closed: OpenOrClosed) -> Iterator[JaxprEqn]:
    """Yields the equations at any depth, but not those inside the jitted functions of JAX."""
    return (eqn for inner in _users_jaxprs(closed) for eqn in jaxpr_and_consts(inner)[0].eqns)


def constants(closed: OpenOrClosed) -> Iterator[object]:
    """Yields the arrays and the numbers that the user's code has put into a jaxpr, at any depth."""
    for jaxpr, consts in map(jaxpr_and_consts, _users_jaxprs(closed)):
        yield from consts
        yield from (atom.val for eqn in jaxpr.eqns for atom in eqn.invars if type(atom) is Literal)


def _primitives_in(eqn: JaxprEqn) -> set[str]:
    """Returns the names of the equation's primitive, and of those inside it."""
    return {eqn.primitive.name}.union(*map(primitives, jaxprs_in_params(eqn.params)))


def in_integer_products(jaxpr: Jaxpr, sources: Sequence[Var]) -> set[Var]:
    """Returns those of the scalar `sources` that enter a product or a power of integers.

    It counts only if all its factors are computed from `sources` and from literal numbers.
    """
    # Each scalar integer that is computed from the sources alone maps to those that it comes from.
    origins: dict[Atom, set[Var]] = {var: {var} for var in sources}
    multiplied: set[Var] = set()
    for eqn in jaxpr.eqns:
        inputs = [atom for atom in eqn.invars if type(atom) is not Literal]
        if not all(var in origins for var in inputs):
            continue
        of_inputs: set[Var] = set().union(*(origins[var] for var in inputs))
        scalars = [var for var in eqn.outvars if getattr(var.aval, "shape", None) == ()]
        kinds = {var: getattr(array_type(var).dtype, "kind", None) for var in scalars}
        # JAX's power of two ints is a chain of comparisons, selections and products.
        origins |= {var: of_inputs for var, kind in kinds.items() if kind in ("i", "b")}
        if "i" in kinds.values() and not _primitives_in(eqn).isdisjoint(Primitives.PRODUCTS):
            multiplied |= of_inputs
    return multiplied


def variables_read(jaxpr: Jaxpr) -> set[Atom]:
    """Returns the variables that an equation reads, or that the jaxpr returns."""
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    return {atom for atom in atoms if type(atom) is not Literal}


def widest(jaxpr: Jaxpr, sources: Sequence[Var]) -> int:
    """Returns the number of elements in the largest array that depends on `sources`."""
    reached = reached_from(jaxpr, sources)
    bodies = [
        body
        for eqn in jaxpr.eqns
        if not reached.isdisjoint(eqn.outvars)
        for body in jaxprs_in_params(eqn.params)
    ]
    sizes = [getattr(var.aval, "size", 1) for var in reached]
    return max([1, *sizes, *(widest(body, body.invars) for body in bodies)])
