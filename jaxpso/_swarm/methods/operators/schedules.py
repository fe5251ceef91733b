"""Coefficients that may change over a run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._inputs import checks

Coefficient = ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[[Any], Any]

HOW_TO_SWEEP = (
    "To try many values of a coefficient, write "
    "jax.vmap(lambda w: jaxpso.minimize(fun, lower, upper, method=jaxpso.PSO(inertia=w)))(values). "
    "For a count or a name, such as n_particles, use a loop."
)


def checked(name: str, coefficient: Any) -> Coefficient:
    """Returns a number, a (start, end) pair of numbers, or a schedule."""
    if callable(coefficient):
        return coefficient
    if not isinstance(coefficient, tuple | list):
        return checks.number(name, coefficient)
    if len(coefficient) != 2:
        raise ValueError(
            f"{name} must be a number, a (start, end) pair or a schedule, got {coefficient!r}. "
            + HOW_TO_SWEEP
        )
    return checks.number(name, coefficient[0]), checks.number(name, coefficient[1])


def value(coefficient: Coefficient, iteration: Array, progress: Array) -> Array:
    """The coefficient at `iteration`, which is the fraction `progress` into the run."""
    if callable(coefficient):
        return jnp.asarray(coefficient(iteration)).astype(progress.dtype)
    if isinstance(coefficient, tuple):
        start, end = map(jnp.asarray, coefficient)
        return start + (end - start) * progress
    return jnp.asarray(coefficient)
