"""Marks a function as plain Python, and says where its calls run."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

from jaxpso._base import checks


@dataclasses.dataclass(frozen=True)
class HostFunction:
    fun: Callable[..., Any]
    vectorized: bool
    executor: Any
    workers: int | None
    timeout: float | None
    on_error: str
    noisy: bool

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args)


@checks.lists_options
def on_host(
    fun: Callable[..., Any],
    vectorized: bool = False,
    executor: Executor | None = None,
    *,
    workers: int | None = None,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    noisy: bool = False,
) -> Callable[..., Any]:
    """Wraps an objective or constraint that JAX cannot trace: NumPy, a simulator, any Python.

    It gets float64 NumPy arrays, and `minimize` runs in float64 for it, even while JAX's float64
    is off. Its exceptions reach the caller as they are.

    Args:
        fun: `fun(x, *args)`.
        vectorized: Whether `x` holds many candidates along a leading axis, to be answered with
            one row each.
        executor: Spreads the calls of each iteration over threads, processes or a cluster.
        workers: Or spreads them over this many processes of jaxpso's own (the `workers` extra).
        timeout: The seconds for one call. A late one is ended, and is an error. This needs
            `workers`, and takes one if that is not given.
        on_error: "raise", or "skip": a call that raises, dies or is late is a failed evaluation.
        noisy: Whether the same point may give another value. If so, no value is ever reused,
            and the result is an average, as for `stochastic`.

    Examples:
        >>> import math
        >>> result = jaxpso.minimize(jaxpso.on_host(math.cos), 0, 6, max_iter=100)
        >>> round(float(result.x), 4)
        3.1416
    """
    if not callable(fun):
        raise TypeError(f"on_host needs a function, got {fun!r}.")
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    if executor is not None and (workers is not None or timeout is not None):
        raise ValueError(
            "executor goes with neither workers nor timeout: its calls cannot be ended."
        )
    if timeout is not None:
        timeout, workers = checks.scalar("timeout", timeout), 1 if workers is None else workers
        if not timeout > 0:
            raise ValueError(f"timeout must be above 0 seconds, got {timeout}.")
    return HostFunction(
        fun,
        checks.flag("vectorized", vectorized),
        executor,
        None if workers is None else checks.count("workers", workers),
        None if timeout == math.inf else timeout,
        checks.choice("on_error", on_error, ("raise", "skip")),
        checks.flag("noisy", noisy),
    )
