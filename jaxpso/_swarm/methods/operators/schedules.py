"""Coefficients that may change over a run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._inputs import checks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Adaptive:
    """A coefficient that is a function of the swarm, as `adaptive` returns it.

    The wrapper lets `Context.value` tell it from a schedule, which gets only the iteration.
    """

    rule: Callable[..., ArrayLike]

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Returns the name by which a checkpoint recognizes the rule, and no options."""
        return f"the adaptive rule {getattr(self.rule, '__name__', type(self.rule).__name__)}", {}


Coefficient = ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[[Any], ArrayLike] | Adaptive

HOW_TO_SWEEP = (
    "To try many values of a coefficient, write "
    "jax.vmap(lambda w: jaxpso.minimize(fun, lower, upper, method=jaxpso.PSO(inertia=w)))(values). "
    "For a count or a name, such as n_particles, use a loop."
)


def adaptive(rule: Callable[..., ArrayLike]) -> Adaptive:
    """Marks a coefficient of a method that depends on the swarm.

    Args:
        rule: `rule(swarm, context)`, written in JAX. It gets a `Swarm` and a `Context` before each
            move, and returns one number, or one for each particle.

    Examples:
        >>> success = jaxpso.extend.adaptive(lambda swarm, context: (swarm.best_age == 0).mean())
        >>> method = jaxpso.PSO(inertia=success, topology="ring")
        >>> bool(jaxpso.minimize(jaxpso.functions.sphere, [(-5, 5)] * 3, method=method).fun < 1e-6)
        True
    """
    if not callable(rule):
        raise TypeError(f"adaptive needs a function of (swarm, context), got {rule!r}.")
    return Adaptive(rule)


def checked(name: str, coefficient: object) -> Coefficient:
    """Returns a number, a (start, end) pair of numbers, a schedule or an adaptive rule."""
    if callable(coefficient) or isinstance(coefficient, Adaptive):
        return coefficient
    if not isinstance(coefficient, tuple | list):
        return checks.number(name, coefficient)
    if len(coefficient) != 2:
        raise ValueError(
            f"{name} must be a number, a (start, end) pair or a schedule, got {coefficient!r}. "
            + HOW_TO_SWEEP
        )
    return checks.number(name, coefficient[0]), checks.number(name, coefficient[1])


def value(
    coefficient: ArrayLike | tuple[ArrayLike, ArrayLike] | Callable[[Array], ArrayLike],
    iteration: Array,
    progress: Array,
) -> Array:
    """Returns the coefficient at `iteration`, which is the fraction `progress` into the run."""
    if callable(coefficient):
        try:
            return jnp.asarray(coefficient(iteration)).astype(progress.dtype)
        except TypeError as error:
            error.add_note(
                "A schedule gets only the iteration. Mark a function of (swarm, context) with "
                "jaxpso.extend.adaptive."
            )
            raise
    if isinstance(coefficient, tuple):
        start, end = map(jnp.asarray, coefficient)
        return start + (end - start) * progress
    return jnp.asarray(coefficient)
