"""Calls one plain Python function on many points: here, on an executor, or in workers."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import os
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ThreadPoolExecutor,
    wait,
)
from multiprocessing.pool import ThreadPool
from pickle import PicklingError
from typing import Any

import numpy as np

from jaxpso._evaluate import tolerances
from jaxpso._evaluate.host import workers
from jaxpso._evaluate.host.arguments import HostArguments
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.host.orientation import Orientation
from jaxpso._evaluate.returns import Answer, Role
from jaxpso._jax.settings import Settings
from jaxpso._space.layout import Layout

# Gets the places of some rows, and their answer with a leading axis and aux as a list; or None if
# the call failed and is skipped.
Keep = Callable[[slice, Answer | None], None]


_NO_FAULT_OF_THE_POINT = workers.UnsendableError, BrokenExecutor, CancelledError, PicklingError
_SECONDS_FOR_A_FIRST_ANSWER = 3.0  # past `max_time`, so that a short run has a result


class OutOfTimeError(Exception):
    """`max_time` ran out between two calls."""


class Caller:
    """Calls one function, and counts its failures. It lives for one call of the package."""

    def __init__(
        self, function: HostFunction, role: Role, layout: Layout, settings: Settings
    ) -> None:
        self.function = function
        self.role = role
        self.settings = settings
        wide = (np.dtype(float),) * len(layout.dtypes)
        self.layout = dataclasses.replace(layout, dtypes=wide, plain=True)
        self.workers: workers.Workers | None = None
        self.has_answered = False
        self.n_failed = 0
        self.first_failure = ""
        self.orientation = Orientation()
        self.lacking_in_known: list[str] = []  # kinds of constraint
        self.tolerances: Any = role.tolerance  # of its equalities: one, or one for each
        self.watch = (
            tolerances.RecentEqualities() if role.follows_size and not function.noisy else None
        )

    def open(self, args: HostArguments) -> None:
        function = self.function
        self.args = args
        self.call = args.bound(function.fun)
        self.users_settings = self.settings.from_here()
        if isinstance(function.executor, ThreadPoolExecutor | ThreadPool):
            self.call = functools.partial(_under, self.settings, self.call)
        if function.workers is not None:
            fun = function.fun
            shared = args.args
            # A lambda travels by value, so that a worker need not import JAX.
            sendable = workers.pickled(self.call if args.varying else lambda x, _: fun(x, *shared))
            self.workers = workers.Workers(
                sendable, function.workers, function.timeout, self.settings
            )

    def close(self) -> None:
        if self.workers is not None:
            self.workers.close()

    def evaluate(
        self,
        rows: np.ndarray,
        problems: np.ndarray,
        keep: Keep,
        deadline: float = math.inf,
    ) -> None:
        """Hands each answer to `keep` as it arrives."""
        function = self.function
        shares = self._shares(problems)
        inputs = self._inputs(rows, problems, shares)

        def take_result(share: slice, outcome: Callable[[], Any]) -> None:
            keep(share, self.result_of(outcome, rows[share], problems[share]))

        with self.users_settings():  # the search may be wider than the user's own JAX code
            if self.has_pool:
                return self._in_parallel(shares, inputs, take_result, deadline)
            if function.executor is not None:  # a pool that can only map
                caught = function.executor.map(functools.partial(_caught, self.call), inputs)
                outcomes = (functools.partial(_raised, *pair) for pair in caught)
            else:
                outcomes = (functools.partial(self.call, *pair) for pair in inputs)
            for share, outcome in zip(shares, outcomes, strict=True):
                take_result(share, outcome)
                is_last = share.stop == len(rows) or function.executor is not None
                if not is_last and time.monotonic() > deadline:
                    raise OutOfTimeError

    def size_equalities(self, rows: np.ndarray) -> None:
        """Sets the default tolerances from the values at `rows`."""
        found = [answer.equalities for answer in self.answers(rows) if answer is not None]
        found = [values for values in found if values is not None]
        self.n_failed = 0  # these calls are no part of the search
        if len(set(map(len, found))) == 1:
            self.tolerances = tolerances.for_size(tolerances.size_of(np.transpose(found)))

    def for_search(self, answer: Answer | None, n_points: int) -> Answer | None:
        """With the equalities scaled so that the one tolerance of the search holds for them.

        A constraint that has failed gives NaN.
        """
        if answer is None and self.role.name != "fun":
            slot = "equalities" if self.role.name == "equalities" else "inequalities"
            return Answer(**{slot: np.full((n_points, 1), np.nan)})
        if answer is None or answer.equalities is None or not np.ndim(self.tolerances):
            return answer
        if answer.equalities.shape[-1] != len(self.tolerances):  # a failure may return anything
            return answer
        return answer._replace(
            equalities=answer.equalities * (self.role.tolerance / self.tolerances)
        )

    def answers(self, rows: np.ndarray, problem: int = 0) -> list[Answer | None]:
        """One for each row, from calls that are no part of the search and its log."""
        found: list[Answer | None] = [None] * len(rows)

        def keep(share: slice, answer: Answer | None) -> None:
            for i, place in enumerate(range(len(rows))[share]):
                found[place] = answer and answer.rows(i)

        self.evaluate(rows.copy(), np.full(len(rows), problem), keep)
        return found

    @property
    def has_pool(self) -> bool:
        """Whether its calls can be left running."""
        return self.workers is not None or hasattr(self.function.executor, "submit")

    def first_done(self, futures: Iterable[Future[Any]], deadline: float) -> list[Future[Any]]:
        """Waits for one. Answers come before errors, so that an error loses none of them."""
        least = 0 if self.has_answered else _SECONDS_FOR_A_FIRST_ANSWER
        seconds = max(deadline - time.monotonic(), least) if deadline < math.inf else None
        done = wait(futures, seconds, FIRST_COMPLETED).done
        return sorted(done, key=lambda future: future.exception() is not None)

    def submit(self, row: np.ndarray, problem: int) -> Future[Any]:
        """Starts one call. `result_of` reads its answer."""
        (inputs,) = self._inputs(row[None].copy(), np.array([problem]), [slice(0, 1)])
        return self._submitted(*inputs)

    def _inputs(self, rows: np.ndarray, problems: np.ndarray, shares: list[slice]) -> list[Any]:
        """For each call, x and the leaves of `args` that vary."""
        if self.function.vectorized:
            xs = [self.layout.unflatten(rows[share]) for share in shares]
        else:
            xs = self._candidates(rows)
        if not self.args.varying:
            return [(x, []) for x in xs]
        own = functools.cache(self.args.of_problem)
        return [(x, own(problems[share.start])) for x, share in zip(xs, shares, strict=True)]

    def _submitted(self, x: Any, own: list[Any]) -> Future[Any]:
        if self.workers is not None:
            return self.workers.submit(x, own)
        return self.function.executor.submit(self.call, x, own)

    def result_of(
        self, outcome: Callable[[], Any], rows: np.ndarray, problems: np.ndarray
    ) -> Answer | None:
        """The checked answer of a call, or None if it failed and is skipped."""
        self.has_answered = True
        try:
            returned = outcome()
        except (Exception, SystemExit) as error:
            self._note_failure(rows, error)
            return None
        answer = self._answer(returned, rows, problems)
        for name in self.lacking_in_known:
            if (answer.inequalities if name == "constraints" else answer.equalities) is not None:
                raise ValueError(
                    f"fun returns {name} in an Outcome, but known has no column '{name}[0]'. It "
                    "needs one for each of their values."
                )
        return answer

    def _shares(self, problems: np.ndarray) -> list[slice]:
        """The rows of each call. A vectorized one is for one problem."""
        function = self.function
        count = len(problems)
        if not function.vectorized:
            return [slice(row, row + 1) for row in range(count)]
        n_shares = function.n_at_once or 1
        if function.n_at_once is None and function.executor is not None:
            n_shares = os.cpu_count() or 1
        if n_shares == 1 and not self.args.varying:
            return [slice(0, count)]
        ends = {count * i // n_shares for i in range(n_shares + 1)}
        if self.args.varying:
            ends.update(np.flatnonzero(np.diff(problems)) + 1)
        return list(itertools.starmap(slice, itertools.pairwise(sorted(ends))))

    def _in_parallel(self, shares: Any, inputs: Any, take_result: Any, deadline: float) -> None:
        pending = {}
        try:
            for share, pair in zip(shares, inputs, strict=True):
                pending[self._submitted(*pair)] = share
            while pending:
                done = self.first_done(pending, deadline)
                for future in done:
                    take_result(pending.pop(future), future.result)
                if pending and (not done or time.monotonic() > deadline):
                    raise OutOfTimeError
        finally:
            for future in pending:
                future.cancel()

    def _candidates(self, rows: np.ndarray) -> list[Any]:
        if self.layout.variables:
            return [self.layout.unflatten(row) for row in rows]
        return list(map(self.layout.build, zip(*self.layout.leaves(rows), strict=True)))

    def _answer(self, returned: Any, rows: np.ndarray, problems: np.ndarray) -> Answer:
        """Plain floats skip the checks, which take longer than a cheap function does."""
        role = self.role
        if self.function.vectorized:
            is_array = type(returned) is np.ndarray and returned.shape == (len(rows),)
            if is_array and returned.dtype == float and role.gives_one_number:
                return Answer(role.sign * returned)
            first_alone = functools.partial(self._first_alone, rows, problems)
            parts = self.orientation.settled(role.parts(returned), len(rows), first_alone)
            answer = role.checked(parts, np, len(rows))
            if not role.has_aux:
                return answer._replace(aux=None)
            auxes = self.orientation.aux_of_each_point(_snapshot(answer.aux), len(rows))
            return answer._replace(aux=auxes)
        if isinstance(returned, float) and role.gives_one_number:
            return Answer([role.sign * returned])
        answer = role.checked(role.parts(returned), np)
        as_row = answer._replace(aux=None).rows(None)
        return as_row._replace(aux=[_snapshot(answer.aux)] if role.has_aux else None)

    def _first_alone(self, rows: np.ndarray, problems: np.ndarray) -> Answer:
        """The parts that a vectorized function returns for only the first of the points."""
        pair = self.layout.unflatten(rows[:1]), self.args.of_problem(problems[0])
        returned = self.workers.submit(*pair).result() if self.workers else self.call(*pair)
        parts = self.role.parts(returned)
        self.role.checked(parts, np, 1)
        return parts

    def note_earlier_failures(self, count: int) -> None:
        self.n_failed += count
        self.first_failure = "before the run was resumed."

    def _note_failure(self, rows: np.ndarray, error: BaseException) -> None:
        """Counts a failure that is to be skipped, and raises any other."""
        function = self.function
        if function.on_error == "raise" or isinstance(error, _NO_FAULT_OF_THE_POINT):
            if isinstance(error, SystemExit) and (function.workers or function.executor):
                raise RuntimeError(f"{self.role.name} called sys.exit({error.code!r}).") from error
            raise error
        if not self.n_failed:
            shown = "".join(traceback.format_exception(error))
            self.first_failure = f"at x = {self.layout.unflatten(rows[0])!r}:\n{shown}"
        self.n_failed += len(rows)


def _snapshot(aux: Any) -> Any:
    """A copy, since a simulator may write its next answer into the same array or dict."""
    if type(aux) is dict:
        return {key: _snapshot(value) for key, value in aux.items()}
    if type(aux) in (list, tuple):
        return type(aux)(map(_snapshot, aux))
    return aux.copy() if isinstance(aux, np.ndarray) else aux


def _caught(call: Callable[..., Any], pair: tuple[Any, Any]) -> tuple[Any, BaseException | None]:
    try:
        return call(*pair), None
    except (Exception, SystemExit) as error:
        return None, error


def _raised(returned: Any, error: BaseException | None) -> Any:
    if error is not None:
        raise error
    return returned


def _under(settings: Settings, call: Callable[..., Any], *inputs: Any) -> Any:
    """JAX's settings are local to a thread, so one of an executor does not have the caller's."""
    with settings.applied():
        return call(*inputs)
