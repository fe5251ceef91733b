"""Chooses which of a function's arguments are fixed at their values while JAX traces it.

The others are data, whose new values compile nothing. So as few as possible are fixed.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Var

from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced import jaxprs
from jaxpso._evaluate.traced.arguments import Arguments, Fixed, is_labelled
from jaxpso._inputs.narrowing import LostPrecision
from jaxpso._jax.conversions import Scope

# JAX raises these where a function needs the value of a tracer.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_HINT = (
    "If it uses NumPy, `math` or a Python `if` on x or args, write it with jax.numpy, or wrap it "
    "in jaxpso.on_host to run it as plain Python."
)
_MOST_TRIED_AS_DATA = 6  # With more ints than this, none is tried as data: each try is a trace.


class Traced(NamedTuple):
    """The outcome of tracing the function once, with some arguments fixed. A `Trace` keeps one."""

    fixed: Fixed
    closed: ClosedJaxpr  # Its inputs are the operands, then any key, and last the point.
    as_written: ClosedJaxpr  # This is the same jaxpr before any `widening`.
    shapes: Answer
    sources: Scope  # It holds what the function gave to JAX, before that was rounded.


TraceWith = Callable[[Fixed], Traced]


def with_fewest_fixed(trace: TraceWith, arguments: Arguments, name: str) -> Traced:
    """Traces a function with only those arguments fixed that it needs the values of.

    `name` is what messages call the function.
    """
    traced = _first_that_works(trace, arguments, name)
    if not arguments.int_indices():
        return traced
    traced = _with_fewer_ints_fixed(trace, arguments, traced)
    traced = _with_unread_ints_fixed(trace, arguments, traced)
    try:
        return _with_multiplied_ints_fixed(trace, arguments, traced)
    except OverflowError as error:
        raise _explained(error, name) from error


def _first_that_works(trace: TraceWith, arguments: Arguments, name: str) -> Traced:
    """Fixes ever more arguments until the function can be traced, and raises if it never can."""
    errors = []
    for fixed in arguments.choices_of_fixed():
        try:
            return trace(fixed)
        except Exception as error:
            errors.append(error)
    # Report the try with scalars fixed, whose error is not merely that one was traced.
    if any(map(is_labelled, arguments.given)):
        errors = errors[1:] or errors
    raise _explained(errors[min(1, len(errors) - 1)], name)


def _with_fewer_ints_fixed(trace: TraceWith, arguments: Arguments, traced: Traced) -> Traced:
    """Tries each int as data again, since the function may need the value of only one."""
    ints = arguments.int_indices()
    if not (1 < len(ints) <= _MOST_TRIED_AS_DATA and traced.fixed.keys() & ints):
        return traced
    for index in ints:
        with contextlib.suppress(Exception):
            traced = trace({i: value for i, value in traced.fixed.items() if i != index})
    return traced


def _with_unread_ints_fixed(trace: TraceWith, arguments: Arguments, traced: Traced) -> Traced:
    """Fixes the ints that the trace never reads.

    `flag is True` and `isinstance(n, int)` are false of a tracer, and leave it unread.
    """
    ints = arguments.int_indices()
    read = jaxprs.variables_read(traced.closed.jaxpr)
    unread = {
        index: arguments.leaves[index]
        for index, var in _variables(arguments, traced).items()
        if index in ints and var not in read
    }
    return trace(traced.fixed | unread) if unread else traced


def _with_multiplied_ints_fixed(trace: TraceWith, arguments: Arguments, traced: Traced) -> Traced:
    """Fixes the ints that enter a product or a power of integers, so that Python computes it.

    JAX's integers overflow, and round a negative power to zero. Python's do neither.
    """
    leaves = arguments.leaves
    ints = {i: var for i, var in _variables(arguments, traced).items() if type(leaves[i]) is int}
    multiplied = jaxprs.in_integer_products(traced.closed.jaxpr, list(ints.values()))
    exact = {i: leaves[i] for i, var in ints.items() if var in multiplied}
    return trace(traced.fixed | exact) if exact else traced


def _variables(arguments: Arguments, traced: Traced) -> dict[int, Var]:
    """Returns the jaxpr's variable for the index of each leaf that is data."""
    return dict(zip(arguments.data_indices(traced.fixed), traced.closed.jaxpr.invars, strict=False))


def _explained(error: Exception, name: str) -> Exception:
    """Returns an error of tracing in a form that tells the user what to do about it."""
    if isinstance(error, OverflowError) and not jax.config.read("jax_enable_x64"):
        return LostPrecision(f"{name} computes with an int that overflows").error()
    if isinstance(error, UNTRACEABLE):
        clear = TypeError(f"JAX cannot trace {name} ({type(error).__name__}). {_HINT}")
        clear.__cause__ = error
        return clear
    error.add_note(f"This happened while JAX traced {name}. {_HINT}")
    return error
