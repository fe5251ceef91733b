"""Refuses a trace that is not the user's function.

Tracing can freeze a random draw, take the branch that handles its own error, or drop the mask and
the labels of an argument. The first shows in a second trace, and the others in a plain call.
"""

import contextlib
import functools
import itertools
import pickle
import random
import sys
import time
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced import jaxprs
from jaxpso._evaluate.traced.arguments import is_labelled
from jaxpso._evaluate.traced.fixing import UNTRACEABLE
from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import is_traced

_SAMPLE = 4096
# A function that has drawn, but whose trace has not yet changed, may be tossing a lopsided coin.
_MOST_TRACES = 500
_MOST_SECONDS = 1.0  # for those traces
_N_POINTS = 64  # at which a function that catches errors is compared; a term may be narrow
_SAME = 1e-5  # the share of a value by which two calls may differ
_MOST_MEMBERS = 100  # of an object or a container, among which generators are looked for
_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random


def check_trace(trace: Any) -> None:
    """For the errors that lie in the function's code, and so show with any data."""
    with _watched() as watch:
        again = trace.again()
    first = _summary(trace.as_written)
    if _summary(again) != first or (watch.has_drawn() and _changes_later(trace, first)):
        raise ValueError(
            f"{trace.role.name} gives another program each time it is traced. If it draws from "
            "NumPy or `random`, one draw would be frozen for the whole run: take a JAX key with "
            "jaxpso.stochastic, or use jaxpso.on_host(fun, noisy=True)."
        )
    errors = watch.errors
    if errors and not _follows_plain_calls(trace):
        raise TypeError(
            f"{trace.role.name} catches the {errors[0]} that says JAX cannot trace it, and then "
            "gives other values. Wrap it in jaxpso.on_host."
        )


def _summary(closed: Any) -> Hashable:
    """It differs between two traces whose operations or constants do.

    An array may be held once or twice, as parts of a trace come from JAX's caches or not.
    """
    names = tuple(eqn.primitive.name for eqn in jaxprs.users_equations(closed))
    constants = [np.asarray(c) for c in jaxprs.constants(closed) if not isinstance(c, jax.Array)]
    numbers = b"".join(c.tobytes() for c in constants if not c.ndim)
    samples = (c.ravel()[:: 1 + c.size // _SAMPLE].tobytes() for c in constants if c.ndim)
    return names, numbers, frozenset(map(zlib.crc32, samples))


def _changes_later(trace: Any, first: Hashable) -> bool:
    deadline = time.monotonic() + _MOST_SECONDS
    for _ in range(_MOST_TRACES):
        if _summary(trace.again()) != first:
            return True
        if time.monotonic() > deadline:
            break
    return False


def _follows_plain_calls(trace: Any) -> bool:
    if is_traced(_first_rows(trace.operands), trace.as_written.consts):
        jaxpr = trace.as_written.jaxpr  # no plain call can be made, so look whether x counts at all
        return any(jaxprs.downstream(jaxpr, jaxpr.invars[-1:]))
    operands = _first_rows(trace.operands)

    def staged(row: np.ndarray) -> Any:
        inputs = map(jnp.asarray, (*operands, *_keys(trace), row))
        outputs = jax.core.eval_jaxpr(trace.as_written.jaxpr, trace.as_written.consts, *inputs)
        return trace.values.outputs.unflatten(outputs)

    own = _values(trace, _plain_call(trace, operands), _N_POINTS)
    return own is None or _agree(own, _values(trace, staged, _N_POINTS))


def _keys(trace: Any) -> list[jax.Array]:
    return [jax.random.key(0, impl="threefry2x32")] if trace.wants_key else []


def check_arguments(trace: Any) -> None:
    """Where an argument had to become a bare array, the user's own call must not differ."""
    places = trace.arguments.places(trace.fixed)
    given = [trace.arguments.given[place] for place in places]
    masks = [_first_masked_row(leaf) for leaf in given]
    is_masked = any(row is not None for row in masks)
    if not (is_masked or any(map(is_labelled, given))):
        return
    row = next((row for row in masks if row is not None), 0)
    given, operands = (_first_rows(leaves, row) for leaves in (given, trace.operands))
    own = None
    if not is_traced(operands):
        own = _values(trace, _plain_call(trace, list(map(_readable_by_jax, given))))
    if own is None:  # the function was written for arrays
        is_faithful = not is_masked
    else:
        bare = [np.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in operands]
        of_arrays = _values(trace, _plain_call(trace, bare))
        is_faithful = of_arrays is None or _agree(own, of_arrays)
    if not is_faithful:
        lost = "mask of a masked array" if is_masked else "labels of a pandas or xarray object"
        raise ValueError(
            f"Tracing drops the {lost} in args, and {trace.role.name} then gives other values. "
            "Pass plain arrays of the values that are meant, or wrap it in jaxpso.on_host."
        )


def _first_masked_row(leaf: Any) -> int | None:
    if not isinstance(leaf, Each):
        return 0 if isinstance(leaf, np.ndarray) and np.ma.is_masked(leaf) else None
    for piece in leaf.pieces() if np.ma.isMaskedArray(leaf.take(slice(1))) else ():
        if np.ma.is_masked(rows := leaf.take(piece)):
            return piece.start + int(np.argwhere(rows.mask)[0, 0])
    return None


def _first_rows(leaves: list[Any], row: int = 0) -> list[Any]:
    """Of one problem. Without any problem, zeros."""

    def of_problem(leaf: Each) -> Any:
        return leaf.take(row) if leaf.n_rows else np.zeros(leaf.shape, leaf.dtype)

    return [of_problem(leaf) if isinstance(leaf, Each) else leaf for leaf in leaves]


def _readable_by_jax(leaf: Any) -> Any:
    """A pandas or xarray object that `jax.numpy` takes, as it does all that is computed from it."""
    if not is_labelled(leaf):
        return leaf
    return _readable(leaf.__class__)(leaf)


@functools.cache
def _readable(kind: Any) -> type:
    members: dict[str, Any] = {"__jax_array__": lambda self: jnp.asarray(self.to_numpy())}
    if checks.is_pandas(kind):
        members["_constructor"] = property(type)
    else:
        members["__slots__"] = ()
        # xarray's own gives back the base class, as for a NumPy number times the object.
        members["__array_ufunc__"] = lambda *args, **options: _readable_by_jax(
            kind.__array_ufunc__(*args, **options)
        )
    if hasattr(kind, "columns"):
        members["_constructor_sliced"] = _readable(sys.modules["pandas"].Series)
    readable = type("Readable", (kind,), members)
    # Most functions of `jax.numpy` are jitted, and so take their arguments as pytrees.
    jax.tree_util.register_pytree_node(
        readable, lambda a: ([a.to_numpy()], None), lambda _, a: a[0]
    )
    return readable


def _plain_call(trace: Any, operands: list[Any]) -> Callable[[np.ndarray], Answer]:
    def call(row: np.ndarray) -> Answer:
        args = *_keys(trace), *trace.arguments.rebuilt(operands, trace.fixed)
        try:
            returned = trace.callable(trace.layout.unflatten(row), *args)
        except (AttributeError, TypeError):  # it may need x as JAX's arrays
            returned = trace.callable(trace.layout.unflatten(jnp.asarray(row)), *args)
        return trace.role.checked(trace.role.parts(returned), np)

    return call


def _values(trace: Any, call: Callable[[np.ndarray], Answer], count: int = 3) -> np.ndarray | None:
    """At `count` points of the box. None if the function cannot be called so."""
    with contextlib.suppress(Exception), jax.core.eval_context(), np.errstate(all="ignore"):
        return np.array([call(row).numbers() for row in trace.samples(count)], float)
    return None


def _agree(values: np.ndarray, others: np.ndarray | None) -> bool:
    """Large terms may cancel in a small value, so that is judged by the lower quarter of all."""
    if others is None or values.shape != others.shape:
        return False
    size = np.quantile(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), 0.25, axis=0)
    return bool(np.isclose(others, values, _SAME, _SAME * size, equal_nan=True).all())


class _PythonObserver:
    """Follows the Python code outside JAX, for its errors and its random generators."""

    def __init__(self) -> None:
        self.errors: list[str] = []  # of tracing
        self.codes: set[Any] = set()  # of the functions that have been looked into
        self.generators: dict[int, tuple[Any, str | None]] = {}  # by id, with their first state
        self._note([random, np.random])

    def has_drawn(self) -> bool:
        """A generator that has no state takes its numbers from the system."""
        return any(first is None or first != _state(own) for own, first in self.generators.values())

    def on_call(self, frame: Any, event: str, detail: Any) -> Any:
        code = frame.f_code
        if code.co_filename.startswith(jaxprs.JAX_FOLDER):
            return None
        if code not in self.codes:
            self.codes.add(code)
            named = [*frame.f_locals.values(), *map(frame.f_globals.get, code.co_names)]
            reached = [*named, *(member for value in named for member in _members(value))]
            self._note([value for value in reached if issubclass(type(value), _GENERATORS)])
        frame.f_trace_lines = False
        return self._in_frame if code.co_exceptiontable else None

    def _in_frame(self, frame: Any, event: str, detail: Any) -> Any:
        if event == "exception" and issubclass(detail[0], UNTRACEABLE):
            self.errors.append(detail[0].__name__)
        return self._in_frame

    def _note(self, generators: list[Any]) -> None:
        for generator in generators:
            self.generators.setdefault(id(generator), (generator, _state(generator)))


@contextlib.contextmanager
def _watched() -> Iterator[_PythonObserver]:
    """It watches this thread alone."""
    watch = _PythonObserver()
    before = sys.gettrace()
    sys.settrace(watch.on_call)
    try:
        yield watch
    finally:
        sys.settrace(before)


def _members(value: Any) -> list[Any]:
    """Where a generator may be kept: in an object, a small container, or behind a bound method."""
    if type(value) in (dict, list, tuple) or issubclass(type(value), tuple):
        members = value.values() if type(value) is dict else value
        return list(itertools.islice(members, _MOST_MEMBERS))
    members = []
    with contextlib.suppress(AttributeError):
        members = [object.__getattribute__(value, "__self__")]
    with contextlib.suppress(AttributeError):
        members += itertools.islice(
            object.__getattribute__(value, "__dict__").values(), _MOST_MEMBERS
        )
    return members


def _state(generator: Any) -> str | None:
    """Of a random generator, or of the module `random` or `numpy.random`."""
    if isinstance(generator, random.SystemRandom):
        return None
    if hasattr(generator, "getstate"):
        return repr(generator.getstate())
    if hasattr(generator, "get_state"):
        return repr(pickle.dumps(generator.get_state(legacy=False)))
    return repr(getattr(generator, "bit_generator", generator).state)
