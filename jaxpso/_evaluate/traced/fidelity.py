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
from types import CodeType, FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced import jaxprs
from jaxpso._evaluate.traced.arguments import is_labelled
from jaxpso._evaluate.traced.fixing import UNTRACEABLE
from jaxpso._evaluate.traced.trace import Trace, code_of
from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.private_interfaces import JaxNames
from jaxpso._jax.trees import is_traced

# Two traces are compared by at most this many values of each array, spread evenly over it.
_MOST_VALUES_COMPARED = 4096
# A function that has drawn, but whose trace has not yet changed, may be tossing a lopsided coin. So
# it is traced up to this many times more, for at most this long.
_MOST_TRACES = 500
_MOST_SECONDS = 1.0
# A function that catches errors is compared at many points, since the term that it drops may
# matter only in a narrow region. A lost mask or lost labels are looked for at only a few.
_N_POINTS_FOR_ERRORS = 64
_N_POINTS_FOR_ARGUMENTS = 3
_MOST_DIFFERENCE = 1e-5  # Two calls may differ by this share of a value.
_QUANTILE_OF_SIZES = 0.25  # This quantile of all the values' sizes sets the absolute tolerance.
_MOST_MEMBERS = 100  # Generators are looked for among this many members of an object or container.
_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random


def checked(trace: Trace) -> Trace:
    """Returns `trace`, and raises if it is not the function that the user wrote."""
    faithful = trace.values.staged.program.faithful_sources
    if code_of(trace.fun) not in faithful:
        check_trace(trace)
        faithful.add(code_of(trace.fun))
    check_arguments(trace)
    return trace


def check_trace(trace: Trace) -> None:
    """Raises if tracing has frozen a random draw, or if the function hides an error of tracing.

    Both lie in the function's code, and show with any data. So one check serves all later calls.
    """
    with _observed() as observer:
        again = trace.retrace()
    first = _key_of(trace.as_written)
    if _key_of(again) != first or (observer.has_drawn() and _changes_later(trace, first)):
        raise ValueError(
            f"{trace.role.name} gives another program each time it is traced. If it draws from "
            "NumPy or `random`, one draw would be frozen for the whole run: take a JAX key with "
            "jaxpso.stochastic, or use jaxpso.on_host(fun, noisy=True)."
        )
    errors = observer.errors
    if errors and not _follows_plain_calls(trace):
        raise TypeError(
            f"{trace.role.name} catches the {errors[0]} that says JAX cannot trace it, and then "
            "gives other values. Wrap it in jaxpso.on_host."
        )


def _key_of(closed: ClosedJaxpr) -> Hashable:
    """Returns a key that differs between two traces whose operations or constants do.

    The arrays count as a set. A trace may hold one array once or twice, depending on which of its
    parts come from JAX's caches.
    """
    names = tuple(eqn.primitive.name for eqn in jaxprs.users_equations(closed))
    constants = [np.asarray(c) for c in jaxprs.constants(closed) if not isinstance(c, jax.Array)]
    numbers = b"".join(c.tobytes() for c in constants if not c.ndim)
    samples = (
        c.ravel()[:: 1 + c.size // _MOST_VALUES_COMPARED].tobytes() for c in constants if c.ndim
    )
    return names, numbers, frozenset(map(zlib.crc32, samples))


def _changes_later(trace: Trace, first: Hashable) -> bool:
    """Returns whether any of many further traces has another key than `first`."""
    deadline = time.monotonic() + _MOST_SECONDS
    for _ in range(_MOST_TRACES):
        if _key_of(trace.retrace()) != first:
            return True
        if time.monotonic() > deadline:
            break
    return False


def _follows_plain_calls(trace: Trace) -> bool:
    """Returns whether the trace gives the values that the function does when it is not traced."""
    if is_traced(_first_rows(trace.operands), trace.as_written.consts):
        # No plain call can be made, so look only whether x counts at all.
        jaxpr = trace.as_written.jaxpr
        return any(jaxprs.downstream(jaxpr, jaxpr.invars[-1:]))
    operands = _first_rows(trace.operands)

    def staged(row: np.ndarray) -> Answer:
        inputs = map(jnp.asarray, (*operands, *_keys(trace), row))
        outputs = jax.core.eval_jaxpr(trace.as_written.jaxpr, trace.as_written.consts, *inputs)
        return trace.values.outputs.unflatten(outputs)

    plain = _values(trace, _plain_call(trace, operands), _N_POINTS_FOR_ERRORS)
    return plain is None or _agree(plain, _values(trace, staged, _N_POINTS_FOR_ERRORS))


def _keys(trace: Trace) -> list[jax.Array]:
    return [jax.random.key(0, impl="threefry2x32")] if trace.wants_key else []


def check_arguments(trace: Trace) -> None:
    """Raises if an argument has lost its mask or its labels, and that changes the values."""
    indices = trace.arguments.data_indices(trace.fixed)
    given = [trace.arguments.given[index] for index in indices]
    masks = [_first_masked_row(leaf) for leaf in given]
    is_masked = any(row is not None for row in masks)
    if not (is_masked or any(map(is_labelled, given))):
        return
    row = next((row for row in masks if row is not None), 0)
    given, operands = (_first_rows(leaves, row) for leaves in (given, trace.operands))
    of_given = None
    if not is_traced(operands):
        of_given = _values(trace, _plain_call(trace, list(map(_readable_by_jax, given))))
    if of_given is None:  # The function was written for arrays, or cannot be called yet.
        is_faithful = not is_masked
    else:
        bare = [np.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in operands]
        of_arrays = _values(trace, _plain_call(trace, bare))
        is_faithful = of_arrays is None or _agree(of_given, of_arrays)
    if not is_faithful:
        lost = "mask of a masked array" if is_masked else "labels of a pandas or xarray object"
        raise ValueError(
            f"Tracing drops the {lost} in args, and {trace.role.name} then gives other values. "
            "Pass plain arrays of the values that are meant, or wrap it in jaxpso.on_host."
        )


def _first_masked_row(leaf: object) -> int | None:
    """Returns the first problem for which a leaf has a masked value, or None if it has none."""
    if not isinstance(leaf, Each):
        return 0 if isinstance(leaf, np.ndarray) and np.ma.is_masked(leaf) else None
    for piece in leaf.pieces() if np.ma.isMaskedArray(leaf.take(slice(1))) else ():
        if np.ma.is_masked(rows := leaf.take(piece)):
            return piece.start + int(np.argwhere(rows.mask)[0, 0])
    return None


def _first_rows(leaves: list[object], row: int = 0) -> list[object]:
    """Replaces each `Each` by its row for one problem, or by zeros if there are no problems."""

    def of_problem(leaf: Each) -> object:
        return leaf.take(row) if leaf.n_rows else np.zeros(leaf.shape, leaf.dtype)

    return [of_problem(leaf) if isinstance(leaf, Each) else leaf for leaf in leaves]


def _readable_by_jax(leaf: Any) -> object:
    """Returns a pandas or xarray object in a form that `jax.numpy` takes, with its labels kept."""
    if not is_labelled(leaf):
        return leaf
    return _readable_subclass(leaf.__class__)(leaf)


@functools.cache
def _readable_subclass(kind: Any) -> type:
    """Returns a subclass that JAX converts to an array, and whose operations return it again."""
    members: dict[str, object] = {"__jax_array__": lambda self: jnp.asarray(self.to_numpy())}
    if checks.is_pandas(kind):
        members["_constructor"] = property(type)
    else:
        members["__slots__"] = ()
        # xarray's own method gives back the base class, as for a NumPy number times the object.
        members["__array_ufunc__"] = lambda *args, **options: _readable_by_jax(
            kind.__array_ufunc__(*args, **options)
        )
    if hasattr(kind, "columns"):
        members["_constructor_sliced"] = _readable_subclass(sys.modules["pandas"].Series)
    readable = type("Readable", (kind,), members)
    # Most functions of `jax.numpy` are jitted, and so take their arguments as pytrees.
    jax.tree_util.register_pytree_node(
        readable, lambda a: ([a.to_numpy()], None), lambda _, a: a[0]
    )
    return readable


def _plain_call(trace: Trace, operands: list[object]) -> Callable[[np.ndarray], Answer]:
    """Returns a function of a flat point that calls the user's function without tracing it."""

    def call(row: np.ndarray) -> Answer:
        args = *_keys(trace), *trace.arguments.rebuilt(operands, trace.fixed)
        try:
            returned = trace.callable(trace.layout.unflatten(row), *args)
        except (AttributeError, TypeError):  # The function may need x as JAX's arrays.
            returned = trace.callable(trace.layout.unflatten(jnp.asarray(row)), *args)
        return trace.role.checked(trace.role.parts(returned), np)

    return call


def _values(
    trace: Trace, call: Callable[[np.ndarray], Answer], count: int = _N_POINTS_FOR_ARGUMENTS
) -> np.ndarray | None:
    """Returns the cost and the constraints at `count` points of the box, or None on any error."""
    with contextlib.suppress(Exception), jax.core.eval_context(), np.errstate(all="ignore"):
        return np.array([call(row).numbers() for row in trace.samples(count)], float)
    return None


def _agree(values: np.ndarray, others: np.ndarray | None) -> bool:
    """Returns whether two calls gave the same values, up to rounding.

    Large terms may cancel in a small value. So its error is judged by the size of the others too.
    """
    if others is None or values.shape != others.shape:
        return False
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    size = np.quantile(sizes, _QUANTILE_OF_SIZES, axis=0)
    is_close = np.isclose(others, values, _MOST_DIFFERENCE, _MOST_DIFFERENCE * size, equal_nan=True)
    return bool(is_close.all())


class _PythonObserver:
    """Follows the Python code outside JAX, for its errors and its random generators.

    `check_trace` installs it with `sys.settrace` while the function is traced a second time.
    """

    def __init__(self) -> None:
        self.errors: list[
            str
        ] = []  # These are the names of the errors of tracing that it has seen.
        self.codes: set[CodeType] = set()  # These functions have been searched for generators.
        # The id of each generator maps to the generator and the state in which it was found.
        self.generators: dict[int, tuple[object, str | None]] = {}
        self._note([random, np.random])

    def has_drawn(self) -> bool:
        """Returns whether any generator has moved on, or draws from the system and has no state."""
        return any(first is None or first != _state(rng) for rng, first in self.generators.values())

    def on_call(self, frame: FrameType, event: str, detail: object) -> Any:
        """Notes the generators that a function can reach, and follows it if it catches errors."""
        code = frame.f_code
        if code.co_filename.startswith(JaxNames.FOLDER):
            return None
        if code not in self.codes:
            self.codes.add(code)
            named = [*frame.f_locals.values(), *map(frame.f_globals.get, code.co_names)]
            reached = [*named, *(member for value in named for member in _members(value))]
            self._note([value for value in reached if issubclass(type(value), _GENERATORS)])
        frame.f_trace_lines = False
        return self._in_frame if code.co_exceptiontable else None

    def _in_frame(self, frame: FrameType, event: str, detail: Any) -> Any:
        if event == "exception" and issubclass(detail[0], UNTRACEABLE):
            self.errors.append(detail[0].__name__)
        return self._in_frame

    def _note(self, generators: list[object]) -> None:
        for generator in generators:
            self.generators.setdefault(id(generator), (generator, _state(generator)))


@contextlib.contextmanager
def _observed() -> Iterator[_PythonObserver]:
    """Lets a new observer follow the Python code of this thread, and of no other."""
    observer = _PythonObserver()
    before = sys.gettrace()
    sys.settrace(observer.on_call)
    try:
        yield observer
    finally:
        sys.settrace(before)


def _members(value: Any) -> list[object]:
    """Returns the first members of a container or an object, and the object of a bound method."""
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
    """Returns the state of a random generator, or of the module `random` or `numpy.random`."""
    if isinstance(generator, random.SystemRandom):
        return None
    if hasattr(generator, "getstate"):
        return repr(generator.getstate())
    if hasattr(generator, "get_state"):
        return repr(pickle.dumps(generator.get_state(legacy=False)))
    return repr(getattr(generator, "bit_generator", generator).state)
