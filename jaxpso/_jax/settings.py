"""Reads and applies JAX's settings: the user's for the user's code, and our own for the search.

JAX's context managers hold for one thread only. So the settings are read into a `Settings`, which
each thread that works for the call applies again.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax

from jaxpso._jax import conversions


class _Switch(Protocol):
    """One of JAX's settings, such as `jax.debug_nans`, as `Settings` reads and changes it."""

    @property
    def value(self) -> Any:
        """Returns the value that holds in this thread."""

    def __call__(self, value: Any, /) -> contextlib.AbstractContextManager[object]:
        """Returns a context within which `value` holds in this thread."""


_TRANSFER_GUARDS: tuple[_Switch, ...] = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)
_OTHERS: tuple[_Switch, ...] = (
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
)


class Settings(NamedTuple):
    """The values of the settings of JAX that matter to a call.

    They hold in one thread while they are `applied`, so JAX's global settings never change.
    """

    x64: bool
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool
    device: jax.Device | str | None  # The default device may be given as the name of a platform.
    guards: tuple[str | None, ...]  # There is one for each of `_TRANSFER_GUARDS`.
    others: tuple[object, ...]  # Those of `_OTHERS` are never changed, only passed on to threads.

    @staticmethod
    def current() -> "Settings":
        guards = tuple(guard.value for guard in _TRANSFER_GUARDS)
        others = tuple(switch.value for switch in _OTHERS)
        x64, debug_nans, debug_infs, disable_jit, device = (switch.value for switch in _SWITCHES)
        return Settings(x64, debug_nans, debug_infs, disable_jit, device, guards, others)

    def for_search(self, x64: bool = False) -> "Settings":
        """Returns these settings without JAX's debugging aids, and with 64 bits if `x64`.

        A search computes with NaN and infinity on purpose, and moves its own small arrays.
        """
        guards = tuple(guard and "allow" for guard in self.guards)
        return self._replace(
            x64=self.x64 or x64,
            debug_nans=False,
            debug_infs=False,
            disable_jit=False,
            device=jax.default_device.value,  # a direct call may have chosen one
            guards=guards,
        )

    def applied(self) -> contextlib.AbstractContextManager[object]:
        """Returns a context within which these settings hold in this thread."""
        return self.applier()()

    def applier(self) -> Callable[[], contextlib.AbstractContextManager[object]]:
        """Returns a quicker `applied`, for repeated use while the present settings hold.

        It compares the settings only once, and then changes only those that differ.
        """
        wanted = (
            self.x64,
            self.debug_nans,
            self.debug_infs,
            self.disable_jit,
            self.device,
            *self.guards,
            *self.others,
        )
        values = zip((*_SWITCHES, *_TRANSFER_GUARDS, *_OTHERS), wanted, strict=True)
        changes = [
            functools.partial(switch, value) for switch, value in values if switch.value != value
        ]
        return changes[0] if len(changes) == 1 else functools.partial(_all_of, changes)


@contextlib.contextmanager
def _all_of(
    changes: Sequence[Callable[[], contextlib.AbstractContextManager[object]]],
) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(change())
        yield


class _DisableJit:
    """`jax.disable_jit`, with the `value` that JAX's other switches have."""

    value = property(lambda self: jax.config.jax_disable_jit)  # type: ignore[attr-defined]
    __call__ = staticmethod(jax.disable_jit)


class _EnableX64:
    """`jax.enable_x64`, which leaves no float64 array behind in JAX's cache of conversions."""

    value = property(lambda self: jax.enable_x64.value)  # type: ignore[attr-defined]

    def __call__(self, is_on: bool) -> contextlib.AbstractContextManager[object]:
        return conversions.float64() if is_on else jax.enable_x64(False)


# These are in the order of the first fields of `Settings`.
_SWITCHES: tuple[_Switch, ...] = (
    _EnableX64(),
    jax.debug_nans,
    jax.debug_infs,
    _DisableJit(),
    jax.default_device,
)


@contextlib.contextmanager
def searching() -> Iterator[Settings]:
    """Applies the settings of a search, and yields the user's."""
    users = Settings.current()
    with users.for_search().applied():
        yield users


def full_matmul_precision() -> contextlib.AbstractContextManager[object]:
    """Returns a context in which matrix products have full precision, unless the user has set one.

    `vmap` turns a product with a vector into one of matrices, which a GPU would round to TF32.
    So the user's code is traced within this.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@jax.tree_util.register_static
class _Snapshot(str):
    """JAX's settings as text, which is the same again after JAX's caches have been cleared."""


@jax.jit
def _snapshot() -> _Snapshot:
    return _Snapshot(jax.config.values)


def tracing_context() -> object:
    """Returns an object that stays the same until a setting changes that a trace depends on.

    JAX traces `_snapshot` again just when such a setting has changed, so none has to be listed.
    """
    return _snapshot.eval_shape()
