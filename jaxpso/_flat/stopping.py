"""When a swarm has finished, and why."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._jax.trees import array_module, static, struct


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` holds one of these as an integer.

    Examples:
        >>> result = jaxpso.minimize(lambda x: x**2, -1, 1, method=jaxpso.PSO(), target=1e-3)
        >>> jaxpso.Status(int(result.status)).name
        'TARGET'
    """

    RUNNING = 0
    """Not ended: what a callback sees."""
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
    """Ctrl-C."""
    ERROR = 8
    """An exception, whose `jaxpso_result` this is."""
    CONVERGED = 9
    """`least_squares` has evidence of the lowest minimum, or its one descent has converged."""
    EXHAUSTED = 10
    """Every point of a discrete space has been evaluated."""


_FIRST_FROM_OUTSIDE = int(Status.CALLBACK)
_LAST_FROM_OUTSIDE = int(Status.ERROR)


def from_outside(status: Any) -> Any:
    """The highest status, along the last axis, that cuts a run short; 0 if there is none."""
    is_outside = (status >= _FIRST_FROM_OUTSIDE) & (status <= _LAST_FROM_OUTSIDE)
    return (status * is_outside.astype(status.dtype)).max(-1, initial=0)


class Counters(NamedTuple):
    """A swarm's count of steps (its iterations plus the start), and of idle ones in a row."""

    steps: Array
    idle: Array
    status: Array

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    def ended(self, where: Array, reason: Status) -> "Counters":
        return self._replace(status=jnp.where(where & self.running, int(reason), self.status))


@struct
class Stopping:
    """The rules that end a swarm before its budget does. None is off."""

    target: Array | None = None
    patience: Array | None = None
    tol: Array | None = None
    when_exhausted: bool = static(default=False)  # once it has seen every point of its space

    @property
    def is_on(self) -> bool:
        return self.target is not None or self.patience is not None or self.when_exhausted

    def update(self, counters: Counters, before: Score, after: Score) -> Counters:
        """Counts a step that took the record from `before` to `after`."""
        xp = array_module(self, counters, before, after)
        idle = counters.idle
        status = counters.status
        if self.patience is not None:
            idle = xp.where(after.beats(before, self.tol) | (counters.steps == 0), 0, idle + 1)
            status = xp.where(idle >= self.patience, int(Status.PATIENCE), status)
        if self.target is not None:
            status = xp.where(self.is_reached_by(after), int(Status.TARGET), status)
        return Counters(counters.steps + 1, idle, status)

    def is_reached_by(self, level: Score) -> Any:
        return self.target is not None and level.feasible() & (level.cost <= self.target)
