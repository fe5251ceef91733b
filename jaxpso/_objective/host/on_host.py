"""One function of the user's that runs as plain Python: here, on an executor, or in workers."""

import dataclasses
import functools
import itertools
import math
import os
import time
import traceback
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import Any, Literal

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._objective.host import workers
from jaxpso._objective.returns import Role
from jaxpso._space.layout import Layout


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


class OutOfTimeError(Exception):
    """`max_time` ran out between two calls."""


class Caller:
    """Calls a host function on rows of flat points."""

    def __init__(self, function: HostFunction, role: Role, layout: Layout, x64: bool) -> None:
        self.function, self.role, self.x64 = function, role, x64
        wide = (np.dtype(float),) * len(layout.dtypes)
        self.layout = dataclasses.replace(layout, dtypes=wide, plain=True)
        self.workers: workers.Workers | None = None
        self.n_failed, self.first_failure = 0, ""

    def open(self, args: tuple[Any, ...]) -> None:
        function = self.function
        self.call = functools.partial(_call, function.fun, args)
        if function.workers is not None:
            fun = function.fun
            sendable = workers.pickled(lambda x: fun(x, *args))
            self.workers = workers.Workers(sendable, function.workers, function.timeout, self.x64)

    def close(self) -> None:
        if self.workers is not None:
            self.workers.close()

    def __call__(
        self, rows: np.ndarray, keep: Callable[..., None], deadline: float = math.inf
    ) -> None:
        """Hands each answer to `keep(indices, values, aux)` as it comes, so that none is lost.

        `values` have a row for each index, or are None if the call failed and is skipped.
        """
        function = self.function
        if not function.vectorized:
            shares, inputs = [slice(i, i + 1) for i in range(len(rows))], self._candidates(rows)
        else:
            n_shares = function.workers or (function.executor and os.cpu_count()) or 1
            ends = [len(rows) * i // n_shares for i in range(n_shares + 1)]
            shares = [slice(a, b) for a, b in itertools.pairwise(ends) if a < b]
            inputs = [self.layout.unflatten(rows[share]) for share in shares]

        def settle(share: slice, answer: Callable[[], Any]) -> None:
            try:
                returned = answer()
            except Exception as error:
                if function.on_error == "raise" or isinstance(error, workers.UnsendableError):
                    raise
                self._note_failure(rows[share], error)
                keep(share, None, None)
            else:
                values, aux = self.role.split(returned)
                keep(share, self._values(values, share.stop - share.start), aux)

        with jax.enable_x64(self.x64):  # the search may be wider than the user's own JAX code
            if self.workers is not None or hasattr(function.executor, "submit"):
                return self._side_by_side(shares, inputs, settle, deadline)
            if function.executor is not None:  # a pool that can only map
                caught = function.executor.map(functools.partial(_caught, self.call), inputs)
                answers: Any = (functools.partial(_raised, *pair) for pair in caught)
            else:
                answers = (functools.partial(self.call, x) for x in inputs)
            for share, answer in zip(shares, answers, strict=True):
                settle(share, answer)
                if (
                    share.stop < len(rows)
                    and function.executor is None
                    and time.monotonic() > deadline
                ):
                    raise OutOfTimeError

    def values(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each row's values, NaN where the call is skipped."""
        found = [np.array(np.nan)] * len(rows)

        def keep(share: slice, values: Any, aux: Any) -> None:
            if values is not None:
                found[share] = list(values)

        self(rows, keep)
        return found

    def aux_at(self, row: np.ndarray) -> Any:
        found = []
        self(row[None].copy(), lambda share, values, aux: found.append(self.aux_of(aux, 0)))
        return found[0]

    def aux_of(self, aux: Any, row: int) -> Any:
        """One point's part of what a call returned beside its values."""
        if not self.function.vectorized:
            return aux
        if isinstance(aux, list):
            return aux[row]
        return jax.tree.map(lambda leaf: leaf[row] if np.ndim(leaf) else leaf, aux)

    def _side_by_side(self, shares: Any, inputs: Any, settle: Any, deadline: float) -> None:
        submit = (
            self.workers.submit
            if self.workers
            else functools.partial(self.function.executor.submit, self.call)
        )
        pending, left = {}, None
        try:
            for share, x in zip(shares, inputs, strict=True):
                pending[submit(x)] = share
            while pending:
                done = wait(pending, left, FIRST_COMPLETED).done
                # Answers before errors, so that an error loses none of them.
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    settle(pending.pop(future), future.result)
                if deadline < math.inf and (left := deadline - time.monotonic()) <= 0 and pending:
                    raise OutOfTimeError
        finally:
            for future in pending:
                future.cancel()

    def _candidates(self, rows: np.ndarray) -> list[Any]:
        if self.layout.variables:
            return [self.layout.unflatten(row) for row in rows]
        return list(
            map(self.layout.structure.unflatten, zip(*self.layout.leaves(rows), strict=True))
        )

    def _values(self, returned: Any, n_rows: int) -> Any:
        if self.function.vectorized:
            return self.role.values(returned, np, n_rows)
        if isinstance(returned, float) and self.role.name == "fun" and not self.role.several:
            return [self.role.sign * returned]  # the usual case, kept quick
        return self.role.values(returned, np)[None]

    def _note_failure(self, rows: np.ndarray, error: Exception) -> None:
        if not self.n_failed:
            shown = "".join(traceback.format_exception(error))
            self.first_failure = f"at x = {self.layout.unflatten(rows[0])!r}:\n{shown}"
        self.n_failed += len(rows)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _caught(call: Callable[[Any], Any], x: Any) -> tuple[Any, Exception | None]:
    try:
        return call(x), None
    except Exception as error:
        return None, error


def _raised(returned: Any, error: Exception | None) -> Any:
    if error is not None:
        raise error
    return returned
