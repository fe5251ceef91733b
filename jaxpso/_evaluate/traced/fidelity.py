"""Refuses a trace that is not the user's function.

Tracing can freeze a random draw, take the branch that handles its own error, or drop the mask and
the labels of an argument. The first shows in a second trace, and the others in a plain call.
"""

import contextlib
import functools
import random
import sys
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
_MOST_TRACES = 12  # of a function that draws, but whose trace has not yet changed
# Shares of the largest value by which two calls may differ. The staged program rounds otherwise.
_SAME = 1e-5
_SAME_AS_STAGED = 1e-2


def check_trace(trace: Any) -> None:
    """For the errors that lie in the function's code, and so show with any data."""
    before = _generators()
    with _noting_errors() as errors:
        again = trace.again()
    has_drawn = before != _generators()
    first = checksum(list(jaxprs.constants(trace.closed)))
    others = (trace.again() for _ in range(_MOST_TRACES * has_drawn))
    if any(first != checksum(list(jaxprs.constants(c))) for c in (again, *others)):
        raise ValueError(
            f"{trace.role.name} gives another program each time it is traced. If it draws from "
            "NumPy or `random`, one draw would be frozen for the whole run: take a JAX key with "
            "jaxpso.stochastic, or use jaxpso.on_host(fun, noisy=True)."
        )
    if errors and not _follows_plain_calls(trace):
        raise TypeError(
            f"{trace.role.name} catches the {errors[0]} that says JAX cannot trace it, and then "
            "gives other values. Wrap it in jaxpso.on_host."
        )


def _follows_plain_calls(trace: Any) -> bool:
    if trace.wants_key or is_traced(_first_rows(trace.operands), trace.closed.consts):
        jaxpr = trace.closed.jaxpr  # no plain call can be made, so look whether x counts at all
        return any(jaxprs.downstream(jaxpr, jaxpr.invars[-1:]))
    operands = _first_rows(trace.operands)

    def staged(row: np.ndarray) -> Any:
        inputs = map(jnp.asarray, (*operands, row))
        outputs = jax.core.eval_jaxpr(trace.closed.jaxpr, trace.closed.consts, *inputs)
        return trace.values.outputs.unflatten(outputs)

    own = _values(trace, _plain_call(trace, operands))
    return own is None or _agree(own, _values(trace, staged), _SAME_AS_STAGED)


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
    if not (trace.wants_key or is_traced(operands)):
        own = _values(trace, _plain_call(trace, list(map(_readable_by_jax, given))))
    if own is None:  # the function was written for arrays
        is_faithful = not is_masked
    else:
        bare = [np.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in operands]
        of_arrays = _values(trace, _plain_call(trace, bare))
        is_faithful = of_arrays is None or _agree(own, of_arrays, _SAME)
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
        args = trace.arguments.rebuilt(operands, trace.fixed)
        try:
            returned = trace.callable(trace.layout.unflatten(row), *args)
        except (AttributeError, TypeError):  # it may need x as JAX's arrays
            returned = trace.callable(trace.layout.unflatten(jnp.asarray(row)), *args)
        return trace.role.checked(trace.role.parts(returned), np)

    return call


def _values(trace: Any, call: Callable[[np.ndarray], Answer]) -> np.ndarray | None:
    """At a few points of the box. None if the function cannot be called so."""
    with contextlib.suppress(Exception), jax.core.eval_context(), np.errstate(all="ignore"):
        return np.array([call(row).numbers() for row in trace.samples()], float)
    return None


def _agree(values: np.ndarray, others: np.ndarray | None, share: float) -> bool:
    if others is None or values.shape != others.shape:
        return False
    size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(0)
    return bool(np.isclose(others, values, 0, share * size, equal_nan=True).all())


@contextlib.contextmanager
def _noting_errors() -> Iterator[list[str]]:
    """Lists the errors of tracing that reach code outside JAX, in this thread."""
    errors = []

    def in_frame(frame: Any, event: str, detail: Any) -> Any:
        if event == "exception" and issubclass(detail[0], UNTRACEABLE):
            errors.append(detail[0].__name__)
        return in_frame

    def on_call(frame: Any, event: str, detail: Any) -> Any:
        code = frame.f_code
        if not code.co_exceptiontable or code.co_filename.startswith(jaxprs.JAX_FOLDER):
            return None
        frame.f_trace_lines = False
        return in_frame

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        sys.settrace(before)


def checksum(data: list[Any]) -> int:
    """Of the NumPy arrays and the numbers, or of a sample of each large array."""
    arrays = (np.asarray(a).reshape(-1) for a in data if not isinstance(a, jax.Array))
    return zlib.crc32(b"".join(a[:: 1 + a.size // _SAMPLE].tobytes() for a in arrays))


def _generators() -> Hashable:
    state = np.random.get_state(legacy=False)["state"]
    return random.getstate(), tuple(np.asarray(part).tobytes() for part in state.values())
