"""JAX's settings: the user's apply to the user's code, and the package's own to the search."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from jaxpso._jax import conversions

_DIRECTIONS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_device_to_device,
)
_OTHERS: Any = (
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
)


class Settings(NamedTuple):
    """Each is local to a thread while it is `applied`, so JAX's global settings never change."""

    x64: bool
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool
    device: Any
    guards: tuple[str | None, ...]
    others: tuple[Any, ...]  # these are not changed, only passed on to threads

    @staticmethod
    def current() -> "Settings":
        guards = tuple(guard.value for guard in _DIRECTIONS)
        others = tuple(switch.value for switch in _OTHERS)
        x64, debug_nans, debug_infs, disable_jit, device = (switch.value for switch in _SWITCHES)
        return Settings(x64, debug_nans, debug_infs, disable_jit, device, guards, others)

    def for_search(self, x64: bool = False) -> "Settings":
        """A search computes with NaN and infinity on purpose, and moves its own small arrays."""
        guards = tuple(guard and "allow" for guard in self.guards)
        return self._replace(
            x64=self.x64 or x64,
            debug_nans=False,
            debug_infs=False,
            disable_jit=False,
            device=jax.default_device.value,  # a direct call may have chosen one
            guards=guards,
        )

    def applied(self) -> contextlib.AbstractContextManager[Any]:
        return self.from_here()()

    def from_here(self) -> Callable[[], contextlib.AbstractContextManager[Any]]:
        """A factory of `applied`, for repeated use while the present settings hold."""
        own = (
            self.x64,
            self.debug_nans,
            self.debug_infs,
            self.disable_jit,
            self.device,
            *self.guards,
            *self.others,
        )
        values = zip((*_SWITCHES, *_DIRECTIONS, *_OTHERS), own, strict=True)
        changes = [
            functools.partial(switch, value) for switch, value in values if switch.value != value
        ]
        return changes[0] if len(changes) == 1 else functools.partial(_all_of, changes)


@contextlib.contextmanager
def _all_of(changes: list[Any]) -> Iterator[None]:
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

    def __call__(self, is_on: bool) -> contextlib.AbstractContextManager[Any]:
        return conversions.float64() if is_on else jax.enable_x64(False)


_SWITCHES: Any = _EnableX64(), jax.debug_nans, jax.debug_infs, _DisableJit(), jax.default_device


@contextlib.contextmanager
def searching() -> Iterator[Settings]:
    """Applies the settings of a search, and yields the user's."""
    users = Settings.current()
    with users.for_search().applied():
        yield users


def full_products() -> contextlib.AbstractContextManager[Any]:
    """For tracing the user's code, unless they have set a precision of their own.

    `vmap` turns a product with a vector into one of matrices, which a GPU would round to TF32.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@jax.tree_util.register_static
class _Snapshot(str):
    """JAX's settings as text, which is the same again after JAX's caches have been cleared."""


@jax.jit
def _snapshot() -> _Snapshot:
    return _Snapshot(jax.config.values)


def tracing_context() -> object:
    """An object that stays the same until a setting changes that JAX's own cache depends on."""
    return _snapshot.eval_shape()
