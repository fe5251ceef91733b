"""Keeps XLA from compiling two parts of a loop's body together.

How XLA cuts a program into kernels decides how it rounds. The parts here are cut in the same way
whatever stands beside them, so each gives the same bits in any program.

`always` is true in a way that XLA cannot prove, and must not be batched.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def in_a_branch(compute: Callable[[], T], always: Array, batched: Array) -> T:
    """`compute()`. All of it is batched if the vector `batched` is, whatever it depends on."""
    shapes = jax.eval_shape(compute)

    def never_taken() -> T:
        # XLA makes one kernel of a small loop, unless there is a sort in it.
        value = jnp.sort(batched)[0]
        return jax.tree.map(lambda shape: jnp.full(shape.shape, value, shape.dtype), shapes)

    # Without the barrier, XLA would turn a branch of simple operations into a select.
    return jax.lax.cond(always, lambda: jax.lax.optimization_barrier(compute()), never_taken)


def in_a_loop(update: Callable[[T, Any], T], state: T, inputs: Any, always: Array) -> T:
    """`update(state, inputs)`, as a loop of one round. XLA makes one kernel of a small one."""

    def one_round(_: Array, both: tuple[T, Any]) -> tuple[T, Any]:
        # If the inputs stayed the same, XLA would move all work on them out of the loop.
        return update(*both), jax.tree.map(jnp.zeros_like, inputs)

    return jax.lax.fori_loop(0, always.astype(jnp.int32), one_round, (state, inputs))[0]
