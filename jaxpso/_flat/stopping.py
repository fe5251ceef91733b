"""The rules that end a search, and the status that says why it has ended."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._jax.trees import EitherArray, array_module, static, struct


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds one of these as an integer.

    Examples:
        >>> result = jaxpso.minimize(lambda x: x**2, -1, 1, method=jaxpso.PSO(), target=1e-3)
        >>> jaxpso.Status(int(result.status)).name
        'TARGET'
    """

    RUNNING = 0
    """The run has not ended. This is what a callback sees."""
    MAX_ITER = 1
    """All iterations were run."""
    MAX_EVALS = 2
    """Another iteration would have exceeded `max_evals`."""
    TARGET = 3
    """A feasible point reached `target`."""
    PATIENCE = 4
    """`patience` iterations in a row gained no more than `tol`."""
    CALLBACK = 5
    """The callback asked to stop."""
    MAX_TIME = 6
    """`max_time` ran out."""
    INTERRUPTED = 7
    """The user pressed Ctrl-C."""
    ERROR = 8
    """An exception ended the run, and holds this result as its `jaxpso_result`."""
    CONVERGED = 9
    """`least_squares` has evidence of the lowest minimum, or its one descent has converged."""
    EXHAUSTED = 10
    """Every point of a discrete space has been evaluated."""


# The statuses in this range cut a run short from outside: no rule of the search has ended it.
_FIRST_FROM_OUTSIDE = int(Status.CALLBACK)
_LAST_FROM_OUTSIDE = int(Status.ERROR)


def cut_short_status(status: EitherArray) -> Any:
    """Returns the highest status along the last axis that cuts a run short, or 0 if none does."""
    is_outside = (status >= _FIRST_FROM_OUTSIDE) & (status <= _LAST_FROM_OUTSIDE)
    return (status * is_outside.astype(status.dtype)).max(-1, initial=0)


class Counters(NamedTuple):
    """The progress of a search, which its engine carries along and `Stopping.update` advances."""

    steps: Array  # These are the iterations so far, plus one for the start.
    idle: Array  # This many steps in a row have gained no more than `tol`.
    status: Array  # This is the integer of a `Status`.

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def ended(self, where: Array, reason: Status) -> "Counters":
        """Returns the counters with the status `reason` for the running searches in `where`."""
        return self._replace(status=jnp.where(where & self.running, int(reason), self.status))


@struct
class Stopping:
    """The rules that end a search before its budget does. Every engine holds them.

    `target`, `patience` and `tol` are those of `minimize`. A rule that is None is off.
    """

    target: Array | None = None
    patience: Array | None = None
    tol: Array | None = None
    # If this is true, a swarm ends once it has seen every point of its space.
    when_exhausted: bool = static(default=False)

    @property
    def is_on(self) -> bool:
        """Returns whether any rule may end a search early."""
        return self.target is not None or self.patience is not None or self.when_exhausted

    def update(self, counters: Counters, before: Score, after: Score) -> Counters:
        """Counts a step that took the record from `before` to `after`, and applies the rules."""
        xp = array_module(self, counters, before, after)
        idle = counters.idle
        status = counters.status
        if self.patience is not None:
            idle = xp.where(after.beats(before, self.tol) | (counters.steps == 0), 0, idle + 1)
            status = xp.where(idle >= self.patience, int(Status.PATIENCE), status)
        if self.target is not None:
            status = xp.where(self.is_reached_by(after), int(Status.TARGET), status)
        return Counters(counters.steps + 1, idle, status)

    def is_reached_by(self, level: Score) -> Array | bool:
        """Returns whether there is a target, and `level` is feasible and at least as low."""
        return self.target is not None and level.feasible() & (level.cost <= self.target)
