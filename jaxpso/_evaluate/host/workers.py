"""Runs a function in worker processes, which may hang or die. A thread watches each call."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxpso._inputs import checks
from jaxpso._jax.private_interfaces import LOKY_MEMORY_LIMIT
from jaxpso._jax.settings import Settings

# A worker is replaced once it has grown by this many bytes since its first call.
_MOST_GROWTH = 300 * 2**20
# A worker checks this often whether its parent is alive. It may outlive the parent by as long.
_SECONDS_BETWEEN_CHECKS = 0.2
_SETTINGS_PASSED_ON = (
    "jax_enable_x64",
    "jax_platforms",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class UnsendableError(TypeError):
    """The function cannot be sent to a worker. That fails for every point, so it is not skipped."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(
            f"The function, or its args, cannot be sent to a worker: {cause!r}. Open files, locks "
            "and connections inside it, or use threads with executor=ThreadPoolExecutor()."
        )


def pickled(call: Callable[..., object]) -> bytes:
    """Pickles `call` for a worker, after checking that the `workers` extra is installed."""
    for package in ("loky", "psutil"):
        checks.import_extra(package, "workers", package)
    try:
        return checks.import_extra("cloudpickle", "workers", "cloudpickle").dumps(call)
    except ImportError:
        raise
    except Exception as error:
        raise UnsendableError(error) from error


class Workers:
    """The processes in which a `Caller` runs its one function. They start as they are needed.

    loky starts a fresh interpreter for each worker, so JAX is not forked. Each worker is a pool of
    its own, so that ending one leaves the calls in the others alone.
    """

    def __init__(
        self, function: bytes, count: int, timeout: float | None, settings: Settings
    ) -> None:
        self.loky = checks.import_extra("loky", "workers", "loky")
        self.begin, self.call = _worker_functions()
        self.function = function
        self.timeout = timeout
        self.environment = _environment(settings)
        self.threads = ThreadPoolExecutor(count, thread_name_prefix="jaxpso")
        self.idle: queue.SimpleQueue[Executor] = queue.SimpleQueue()
        self.alive: set[Executor] = set()
        self.lock = threading.Lock()
        self.closed = False

    def submit(self, *inputs: object) -> Future[object]:
        return self.threads.submit(self._call, *inputs)

    def close(self) -> None:
        with self.lock:
            self.closed = True
        self.threads.shutdown(wait=False, cancel_futures=True)
        for worker in list(self.alive):
            self._end(worker)
        self.threads.shutdown()

    def _call(self, *inputs: object) -> object:
        """Makes one call on an idle or a new worker, and waits for it in one of `threads`.

        A worker that is late, has died or has leaked too much memory is ended.
        """
        try:
            worker = self.idle.get_nowait()
        except queue.Empty:
            worker = self._new_worker()
        future = worker.submit(self.call, *inputs)
        if not wait([future], self.timeout).done:
            self._end(worker)
            raise TimeoutError(f"The call took more than timeout={self.timeout} seconds.")
        if isinstance(future.exception(), self.loky.BrokenProcessPool):
            self._end(worker)
            raise RuntimeError("The worker process died during the call.") from future.exception()
        returned, has_grown = (None, False) if future.exception() else future.result()
        if has_grown:
            self._end(worker)
        else:
            self.idle.put(worker)
        return future.result() if future.exception() else returned

    def _new_worker(self) -> Executor:
        """Starts a worker that loads the function, so that loading counts against no timeout."""
        with self.lock:
            if self.closed:
                raise RuntimeError("The run has ended.")
            worker = self.loky.ProcessPoolExecutor(
                1, initializer=self.begin, initargs=(self.function,), env=self.environment
            )
            self.alive.add(worker)
            loading = worker.submit(self.call)
        if (error := loading.exception()) is not None:
            self._end(worker)
            raise UnsendableError(error) from error
        return worker

    def _end(self, worker: Any) -> None:
        with self.lock:
            if worker in self.alive:
                self.alive.remove(worker)
                worker.shutdown(kill_workers=True)


def _environment(settings: Settings) -> dict[str, str]:
    """Returns the environment variables for a worker that imports JAX.

    They pass on the user's settings, and keep the worker from preallocating most of a GPU.
    """
    with settings.applied():
        values = {name: jax.config.values.get(name) for name in _SETTINGS_PASSED_ON}
    environment = {name.upper(): str(value) for name, value in values.items() if value is not None}
    return environment | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def _worker_functions() -> tuple[Callable[[bytes], None], Callable[..., Any]]:
    """Returns the two functions that run in a worker: its initializer, and what makes a call.

    They are local functions, which are pickled by value, so that a worker need not import JAX.
    """
    most_growth = _MOST_GROWTH
    seconds_between_checks = _SECONDS_BETWEEN_CHECKS
    loky_module, loky_limit = LOKY_MEMORY_LIMIT

    def begin(function: bytes) -> None:
        import os
        import signal
        import sys
        import threading
        import time

        def end_with_parent(parent: int) -> None:
            while os.getppid() == parent:
                time.sleep(seconds_between_checks)
            os._exit(1)

        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
        threading.Thread(target=end_with_parent, args=(os.getppid(),), daemon=True).start()
        vars(sys.modules["__main__"])["jaxpso_worker"] = {"pickled": function}
        # loky would replace a worker that has grown, but with a warning and within a call's
        # timeout.
        vars(sys.modules[loky_module])[loky_limit] = float("inf")

    def call(*inputs: object) -> tuple[object, bool] | None:
        """Returns the answer, and whether the worker has leaked enough to be replaced.

        Without inputs it only loads the function.
        """
        import pickle
        import sys

        import psutil

        state = sys.modules["__main__"].jaxpso_worker
        if "function" not in state:
            state["function"] = pickle.loads(state.pop("pickled"))
        if not inputs:
            return None
        returned = state["function"](*inputs)
        size = psutil.Process().memory_info().rss
        return returned, size > state.setdefault("first_size", size) + most_growth

    return begin, call
