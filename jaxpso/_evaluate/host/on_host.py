"""Marks a function as plain Python, and says where its calls run."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal

from jaxpso._inputs import checks
from jaxpso._jax.private_interfaces import size_of_executor


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A function that `on_host` has marked, with its checked options. A `Caller` runs it."""

    fun: Callable[..., object]
    vectorized: bool = False
    executor: Any = None
    # This counts the processes of jaxpso's own. It is None beside an executor.
    workers: int | None = None
    timeout: float | None = None
    on_error: str = "raise"
    noisy: bool = False
    # This many calls run at once, on those workers or on the executor, if that is known.
    n_at_once: int | None = None
    asynchronous: bool = False

    def __call__(self, x: object, *args: object) -> object:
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
    asynchronous: bool = False,
) -> Callable[..., Any]:
    """Wraps an objective or constraint that JAX cannot trace: NumPy, a simulator, any Python.

    It gets float64 NumPy arrays, and `minimize` runs in float64 for it, even while JAX's float64
    is off. Its exceptions reach the caller as they are.

    Args:
        fun: `fun(x, *args)`.
        vectorized: Whether `x` holds many candidates along a leading axis, to be answered with
            one row each.
        executor: Spreads the calls over threads, processes or a cluster. It may be a Dask client.
        workers: Or spreads them over this many processes of jaxpso's own (the `workers` extra).
            Beside an executor, it says how many calls that takes at once, which is otherwise read
            from it. The default method asks for so many points at a time.
        timeout: The seconds for one call. A late one is ended, and is an error. This needs
            `workers`, and takes one if that is not given.
        on_error: "raise", or "skip": a call that raises, dies or is late is a failed evaluation.
        noisy: Whether the same point may give another value. If so, no value is ever reused,
            and the mean is minimized, as for `stochastic`.
        asynchronous: Give a free worker a new point at once, rather than wait for the slowest call
            of a batch. It works with the default, `Surrogate` and `PSO`, and is not repeatable.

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
    if executor is not None and timeout is not None:
        raise ValueError(
            "timeout needs workers of jaxpso's own: an executor's calls cannot be ended."
        )
    if timeout is not None:
        timeout = checks.scalar("timeout", timeout)
        workers = 1 if workers is None else workers
        if not timeout > 0:
            raise ValueError(f"timeout must be above 0 seconds, got {timeout}.")
    workers = None if workers is None else checks.count("workers", workers)
    # This is Dask's client, which by default would take equal calls for one.
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    function = HostFunction(
        fun,
        vectorized=checks.flag("vectorized", vectorized),
        executor=executor,
        workers=workers if executor is None else None,
        timeout=None if timeout == math.inf else timeout,
        on_error=checks.choice("on_error", on_error, ("raise", "skip")),
        noisy=checks.flag("noisy", noisy),
        n_at_once=workers or size_of_executor(executor),
        asynchronous=checks.flag("asynchronous", asynchronous),
    )
    if asynchronous and not function.n_at_once:
        raise ValueError("asynchronous=True needs workers: how many calls run at once.")
    if asynchronous and executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"asynchronous=True needs an executor with submit, got {executor!r}.")
    return function
