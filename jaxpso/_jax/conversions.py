"""Keeps the package's conversions of NumPy arrays apart from the user's.

JAX converts a NumPy array once, and reuses that conversion for as long as any trace holds it: after
the array has been filled again, and at either precision. A `jit` holds its traces for good. So a
float64 trace of ours would get the user's float32 copy, or leave a float64 one for the user's code
to trip over.

JAX's cache goes by the identity of an array. Within `kept_apart`, this thread therefore hands JAX a
new view of each array. That takes a private function of JAX, which is replaced only for as long as
some thread is within `kept_apart`, and which does for all other threads just what it did before.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax._src import dtypes

_convert_as_jax_does = dtypes.canonicalize_value
_lock = threading.Lock()
_n_open_scopes = 0  # This counts those of all threads.


class _Converted(NamedTuple):
    """An array and JAX's conversion of it, as a `Scope` remembers them.

    Both references are weak, since a long run moves far more data than fits in memory.
    """

    source: weakref.ref[np.ndarray]
    conversion: weakref.ref[np.ndarray]


class Scope:
    """The conversions within one `kept_apart`. An array that is used twice is converted once.

    With `keeps_sources`, it also records what the user's code gave to JAX before any rounding. The
    code that compares or widens a float32 trace reads the lost digits from there.
    """

    def __init__(self, keeps_sources: bool) -> None:
        self.keeps_sources = keeps_sources
        # The key is the id of the array, and whether 64 bits were on.
        self.converted: dict[tuple[int, bool], _Converted] = {}
        self.arrays: list[tuple[np.ndarray, np.ndarray]] = []  # (source, conversion)
        self.numbers: list[float] = []  # Python's floats are listed in the order of their use.

    def convert(self, array: np.ndarray) -> np.ndarray:
        """Returns JAX's conversion of `array`, which is never one from outside this scope."""
        key = id(array), jax.enable_x64.value  # type: ignore[attr-defined]
        known = self.converted.get(key)
        if known and known.source() is array and (conversion := known.conversion()) is not None:
            return conversion
        conversion = _convert_as_jax_does(array.view())
        self.converted[key] = _Converted(weakref.ref(array), weakref.ref(conversion))
        if self.keeps_sources:
            self.arrays.append((array, conversion))
        return conversion


class _ThreadState(threading.local):
    """The innermost scope that the current thread has open, for `_convert` to find."""

    scope: Scope | None = None


_thread = _ThreadState()
# JAX's conversions have a type of their own. One that comes back to JAX needs no new view.
_CONVERSION = type(_convert_as_jax_does(np.zeros(1, np.float32)))


def _convert(value: object) -> object:
    """Takes the place of JAX's `canonicalize_value` while any thread has a scope open."""
    scope = _thread.scope
    if scope is None or type(value) is _CONVERSION:
        return _convert_as_jax_does(value)
    if isinstance(value, np.ndarray):
        return scope.convert(value)
    if scope.keeps_sources and isinstance(value, float):
        scope.numbers.append(value)
    return _convert_as_jax_does(value)


@contextlib.contextmanager
def kept_apart(keeps_sources: bool = False) -> Iterator[Scope]:
    """Makes JAX convert arrays anew, with their present values and in the present precision."""
    global _n_open_scopes
    outer = _thread.scope
    with _lock:
        _n_open_scopes += 1
        dtypes.canonicalize_value = _convert
    try:
        _thread.scope = Scope(keeps_sources)
        yield _thread.scope
    finally:
        _thread.scope = outer
        with _lock:
            _n_open_scopes -= 1
            if not _n_open_scopes:
                dtypes.canonicalize_value = _convert_as_jax_does


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Turns on JAX's 64 bits for this thread. The package never does that in any other way."""
    with jax.enable_x64(True), kept_apart():
        yield
