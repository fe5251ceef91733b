"""Calls one plain Python function on many points: in this thread, on an executor, or in workers.

A `Caller` turns flat points into the user's x, makes the calls, and checks what they return. It
knows nothing of the log or of the other functions, which are the job of `Host`.
"""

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

# A `Keep` receives the answer of each call. It gets the slice of the rows that the call was for,
# and their answer, with a leading axis and with aux as a list. The answer is None if the call
# failed and is skipped.
Keep = Callable[[slice, Answer | None], None]
# The inputs of one call are x, and the values of the leaves of `args` that vary.
_Inputs = tuple[object, list[object]]

# These errors come from the pool and not from the point, so `on_error="skip"` does not skip them.
_NO_FAULT_OF_THE_POINT = workers.UnsendableError, BrokenExecutor, CancelledError, PicklingError
# The first answer is awaited for this long even past `max_time`, so that a short run has a result.
_SECONDS_FOR_A_FIRST_ANSWER = 3.0


class OutOfTimeError(Exception):
    """`max_time` ran out between two calls."""


class _SkippedError(Exception):
    """A call that was needed to read an answer has failed, and the failure has been counted."""


class Caller:
    """Calls one function for a `Host`, and counts its failures.

    It lives for one call of the package. `open` must come before any evaluation.
    """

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
        # These are the kinds of constraint that `known` has no columns for.
        self.lacking_in_known: list[str] = []
        # The equalities have one tolerance, or after `size_equalities` one each.
        self.tolerances: Any = role.tolerance
        # The latest equalities are kept to check whether the default tolerance suits them.
        self.recent_equalities = (
            tolerances.RecentEqualities()
            if role.has_default_tolerance and not function.noisy
            else None
        )

    def open(self, args: HostArguments) -> None:
        """Binds the function to `args`, and sets up its workers if it has any."""
        function = self.function
        self.args = args
        self.call = args.bound(function.fun)
        self.users_settings = self.settings.applier()
        if isinstance(function.executor, ThreadPoolExecutor | ThreadPool):
            self.call = functools.partial(_call_with_settings, self.settings, self.call)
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
        numbers: np.ndarray | None = None,
    ) -> None:
        """Calls the function on `rows`, and hands each answer to `keep` as it arrives.

        `problems` has the problem of each row. If calls remain at the `deadline`, which is a time
        of `time.monotonic`, this raises `OutOfTimeError`. A pool that can only `map` finishes them
        all. `numbers` are those that the log gave the rows, which only `TracedCaller` needs.
        """
        function = self.function
        spans = self._rows_of_each_call(problems)
        inputs = self._inputs(rows, problems, spans)

        def take_result(span: slice, outcome: Callable[[], object]) -> None:
            keep(span, self.result_of(outcome, rows[span], problems[span]))

        # The search may run in float64 while the user's own JAX code does not.
        with self.users_settings():
            if self.has_pool:
                return self._in_parallel(spans, inputs, take_result, deadline)
            if function.executor is not None:  # This pool can only map.
                caught = function.executor.map(
                    functools.partial(_result_or_error, self.call), inputs
                )
                outcomes = (functools.partial(_returned_or_raised, *pair) for pair in caught)
            else:
                outcomes = (functools.partial(self.call, *pair) for pair in inputs)
            for span, outcome in zip(spans, outcomes, strict=True):
                take_result(span, outcome)
                is_last = span.stop == len(rows) or function.executor is not None
                if not is_last and time.monotonic() > deadline:
                    raise OutOfTimeError

    def size_equalities(self, rows: np.ndarray) -> None:
        """Sets the default tolerances from the values at `rows`."""
        sampled = [answer.equalities for answer in self.answers(rows) if answer is not None]
        sampled = [values for values in sampled if values is not None]
        self.n_failed = 0  # These calls are no part of the search.
        if len(set(map(len, sampled))) == 1:
            self.tolerances = tolerances.for_size(tolerances.size_of(np.transpose(sampled)))

    def for_search(self, answer: Answer | None, n_points: int) -> Answer | None:
        """Returns `answer` as the search is to see it.

        The equalities are scaled so that the one tolerance of the search holds for them all. A
        constraint function that has failed gives NaN.
        """
        if answer is None and self.role.name != "fun":
            slot = "equalities" if self.role.name == "equalities" else "inequalities"
            return Answer(**{slot: np.full((n_points, 1), np.nan)})
        if answer is None or answer.equalities is None or not np.ndim(self.tolerances):
            return answer
        if answer.equalities.shape[-1] != len(self.tolerances):  # A failure may return anything.
            return answer
        return answer._replace(
            equalities=answer.equalities * (self.role.tolerance / self.tolerances)
        )

    def answers(self, rows: np.ndarray, problem: int = 0) -> list[Answer | None]:
        """Returns an answer for each row, from calls that are no part of the search and its log."""
        by_row: list[Answer | None] = [None] * len(rows)

        def keep(span: slice, answer: Answer | None) -> None:
            for i, place in enumerate(range(len(rows))[span]):
                by_row[place] = answer and answer.rows(i)

        self.evaluate(rows.copy(), np.full(len(rows), problem), keep)
        return by_row

    @property
    def has_pool(self) -> bool:
        """Returns whether a call can be submitted, and left running while others are made."""
        return self.workers is not None or hasattr(self.function.executor, "submit")

    def first_done(
        self, futures: Iterable[Future[object]], deadline: float
    ) -> list[Future[object]]:
        """Waits until a call is done, and returns all that are, or none at the `deadline`.

        Answers come before errors in the list, so that raising an error loses none of them.
        """
        least = 0 if self.has_answered else _SECONDS_FOR_A_FIRST_ANSWER
        seconds = max(deadline - time.monotonic(), least) if deadline < math.inf else None
        done = wait(futures, seconds, FIRST_COMPLETED).done
        return sorted(done, key=lambda future: future.exception() is not None)

    def submit(self, row: np.ndarray, problem: int) -> Future[object]:
        """Starts one call. `result_of` reads its answer."""
        (inputs,) = self._inputs(row[None].copy(), np.array([problem]), [slice(0, 1)])
        return self._submitted(*inputs)

    def _inputs(self, rows: np.ndarray, problems: np.ndarray, spans: list[slice]) -> list[_Inputs]:
        """Returns for each call its x, and the values of the leaves of `args` that vary."""
        if self.function.vectorized:
            xs = [self.layout.unflatten(rows[span]) for span in spans]
        else:
            xs = self._candidates(rows)
        if not self.args.varying:
            return [(x, []) for x in xs]
        varying_of = functools.cache(self.args.of_problem)
        return [(x, varying_of(problems[span.start])) for x, span in zip(xs, spans, strict=True)]

    def _submitted(self, x: object, varying: list[object]) -> Future[object]:
        if self.workers is not None:
            return self.workers.submit(x, varying)
        return self.function.executor.submit(self.call, x, varying)

    def result_of(
        self, outcome: Callable[[], object], rows: np.ndarray, problems: np.ndarray
    ) -> Answer | None:
        """Returns the checked answer of a call on `rows`, or None if it failed and is skipped.

        `outcome()` returns what the function returned, or raises what it raised.
        """
        self.has_answered = True
        try:
            returned = outcome()
        except (Exception, SystemExit) as error:
            self._note_failure(rows, error)
            return None
        try:
            answer = self._answer(returned, rows, problems)
        except _SkippedError:
            return None
        for name in self.lacking_in_known:
            if (answer.inequalities if name == "constraints" else answer.equalities) is not None:
                raise ValueError(
                    f"fun returns {name} in an Outcome, but known has no column '{name}[0]'. It "
                    "needs one for each of their values."
                )
        return answer

    def _rows_of_each_call(self, problems: np.ndarray) -> list[slice]:
        """Splits the rows, whose problems are `problems`, into a slice for each call.

        A vectorized function gets as many slices as calls can run at once. If `args` differ between
        problems, each slice also stays within one problem.
        """
        function = self.function
        count = len(problems)
        if not function.vectorized:
            return [slice(row, row + 1) for row in range(count)]
        n_calls = function.n_at_once or 1
        if function.n_at_once is None and function.executor is not None:
            n_calls = os.cpu_count() or 1
        if n_calls == 1 and not self.args.varying:
            return [slice(0, count)]
        ends = {count * i // n_calls for i in range(n_calls + 1)}
        if self.args.varying:
            ends.update(np.flatnonzero(np.diff(problems)) + 1)
        return list(itertools.starmap(slice, itertools.pairwise(sorted(ends))))

    def _in_parallel(
        self,
        spans: list[slice],
        inputs: list[_Inputs],
        take_result: Callable[[slice, Callable[[], object]], None],
        deadline: float,
    ) -> None:
        """Submits all calls, and takes their results as they finish. An error cancels the rest."""
        pending = {}
        try:
            for span, pair in zip(spans, inputs, strict=True):
                pending[self._submitted(*pair)] = span
            while pending:
                done = self.first_done(pending, deadline)
                for future in done:
                    take_result(pending.pop(future), future.result)
                if pending and (not done or time.monotonic() > deadline):
                    raise OutOfTimeError
        finally:
            for future in pending:
                future.cancel()

    def _candidates(self, rows: np.ndarray) -> list[object]:
        """Returns the user's x for each row. Without a space, all rows are unpacked at once."""
        if self.layout.variables:
            return [self.layout.unflatten(row) for row in rows]
        return list(map(self.layout.build, zip(*self.layout.leaves(rows), strict=True)))

    def _answer(self, returned: Any, rows: np.ndarray, problems: np.ndarray) -> Answer:
        """Checks what one call returned, and gives it a leading axis for the points.

        Plain floats skip the checks, which take longer than a cheap function does.
        """
        role = self.role
        if self.function.vectorized:
            is_array = type(returned) is np.ndarray and returned.shape == (len(rows),)
            if is_array and returned.dtype == float and role.gives_one_number:
                return Answer(role.sign * returned)
            of_first_point = functools.partial(self._parts_of_first_point, rows, problems)
            parts = self.orientation.disambiguated(role.parts(returned), len(rows), of_first_point)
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

    def _parts_of_first_point(self, rows: np.ndarray, problems: np.ndarray) -> Answer:
        """Calls a vectorized function again on the first point alone, for `Orientation`."""
        pair = self.layout.unflatten(rows[:1]), self.args.of_problem(problems[0])
        try:
            returned = self._submitted(*pair).result() if self.has_pool else self.call(*pair)
        except (Exception, SystemExit) as error:
            self._note_failure(rows, error)
            raise _SkippedError from error
        parts = self.role.parts(returned)
        self.role.checked(parts, np, 1)
        return parts

    def note_earlier_failures(self, count: int) -> None:
        """Counts the failures from before a run was resumed, whose tracebacks are gone."""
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


def _snapshot(aux: Any) -> object:
    """Copies `aux`, since a simulator may write its next answer into the same array or dict."""
    if type(aux) is dict:
        return {key: _snapshot(value) for key, value in aux.items()}
    if type(aux) in (list, tuple):
        return type(aux)(map(_snapshot, aux))
    return aux.copy() if isinstance(aux, np.ndarray) else aux


def _result_or_error(
    call: Callable[..., object], pair: _Inputs
) -> tuple[object, BaseException | None]:
    """Makes a call and returns its error as a value, so that one failure does not end a `map`."""
    try:
        return call(*pair), None
    except (Exception, SystemExit) as error:
        return None, error


def _returned_or_raised(returned: object, error: BaseException | None) -> object:
    if error is not None:
        raise error
    return returned


def _call_with_settings(settings: Settings, call: Callable[..., object], *inputs: object) -> object:
    """Makes a call under the user's JAX settings, which an executor's thread does not inherit."""
    with settings.applied():
        return call(*inputs)
