"""Hands single points to the workers, and gives each back as soon as it is finished."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.caller import OutOfTimeError
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.log import CallKey


class _Running(NamedTuple):
    """A call that a worker is making, for a batch of one point."""

    batch: Batch
    function: int
    numbers: np.ndarray  # This holds the number that the log has given the point.


class Scheduler:
    """Keeps the calls of an asynchronous run going, for the runner of plain Python.

    Each point is a batch of its own, and goes to `tell` as soon as every function has answered for
    it.
    """

    def __init__(self, host: Host, tell: Callable[[Batch], None]) -> None:
        self.host = host
        self.tell = tell
        self.running: dict[Future[object], _Running] = {}

    def submit(self, batch: Batch) -> None:
        """Takes a batch of one point through the functions, until a worker has to be waited for."""
        host = self.host
        (row,) = batch.rows
        (problem,) = batch.problems
        for function in host.order[len(batch.received) :]:
            caller = host.callers[function]
            due = host.due_for(batch, function)
            if (
                len(due)
                and caller.has_pool
                and not host.log.has(CallKey.of(function, problem, row))
            ):
                running = _Running(batch, function, host.log.numbers(1))
                self.running[caller.submit(row, problem)] = running
                return
            host.call(batch, function, due)
        host.keep_examples(batch)
        self.tell(batch)

    def wait(self, deadline: float) -> None:
        """Waits for a running call, if there is one, and takes each finished point further.

        It raises `OutOfTimeError` if no call has finished by the `deadline`.
        """
        if not self.running:
            return
        done = self.host.callers[0].first_done(self.running, deadline)
        if not done:
            raise OutOfTimeError
        for future in done:
            batch, function, numbers = self.running.pop(future)
            answer = self.host.callers[function].result_of(
                future.result, batch.rows, batch.problems
            )
            self.host.receive(batch, function, batch.due, answer, numbers)
            self.submit(batch)

    def cancel(self) -> None:
        for future in self.running:
            future.cancel()
        self.running.clear()
