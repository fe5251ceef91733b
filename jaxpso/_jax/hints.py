"""Functions that change no value, and steer how XLA compiles a program."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select

T = TypeVar("T")


def on_cpu() -> Array:
    """Returns whether the program is compiled for a CPU. XLA folds this constant away."""
    return jax.lax.platform_dependent(cpu=lambda: jnp.bool_(True), default=lambda: jnp.bool_(False))


def prevent_fusion(array: Array) -> Array:
    """Makes XLA compute `array` once and store it.

    On a CPU, XLA fuses a small computation into a larger consumer, and repeats it there for every
    element. It does not do that with a reduction, so this sums `array` with zeros.
    """
    reduced = jnp.stack([array, jnp.zeros_like(array)]).sum(0, dtype=array.dtype)
    return jnp.where(on_cpu(), reduced, array)


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Array) -> Array:
    """Returns whether `condition` holds for any element of the enclosing `vmap`s.

    The result is not batched, so a `cond` or `while_loop` on it stays a real branch. With a batched
    condition, both branches would run, and a loop would select over its whole carry.
    """
    return condition


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(condition)), False


def only_if(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Returns `compute()` where `condition` holds and else `otherwise`, in the latter's dtypes.

    Under `vmap`, `compute` is skipped if the condition holds nowhere. That is a real branch on
    every device, so it is for work that takes longer than an accelerator's wait for the host.
    """

    def computed() -> T:
        typed = jax.tree.map(lambda new, old: new.astype(old.dtype), compute(), otherwise)
        return select(condition, typed, otherwise)

    return jax.lax.cond(
        any_in_batch(condition),
        lambda: match_sharding(computed(), (condition, otherwise)),
        lambda: match_sharding(otherwise, (condition, otherwise)),
    )
