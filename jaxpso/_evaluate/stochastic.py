"""Marks a JAX function as one that takes a random key."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array


@dataclasses.dataclass(frozen=True)
class Stochastic:
    """A function that `stochastic` has marked. `Trace` passes a key to it because of this class."""

    fun: Callable[..., object]

    def __call__(self, x: object, key: Array, *args: object) -> object:
        return self.fun(x, key, *args)


def stochastic(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Marks `fun(x, key, *args)` as random. It is minimized, or held as a limit, in the mean.

    Candidates that are compared get the same key. The keys follow from the run's own, so the run is
    repeatable. The result's `fun` is the mean of fresh draws at `x`, with a `standard_error`.

    Examples:
        >>> noisy = lambda x, key: (x - 1) ** 2 + jax.random.normal(key)
        >>> result = jaxpso.minimize(jaxpso.stochastic(noisy), -5, 5)
        >>> round(float(result.x)), bool(abs(result.fun) < 5 * result.standard_error)
        (1, True)
    """
    if not callable(fun):
        raise TypeError(f"stochastic needs a function, got {fun!r}.")
    return Stochastic(fun)
