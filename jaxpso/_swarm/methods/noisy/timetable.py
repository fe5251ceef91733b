"""What the iterations of a noisy search are spent on, one after another:

the opening         one key for all: the first sample, or the search of another method
a descent by ranks  from the best point of the opening; it gives the first answer
some contests       a new sample, a short descent from its best, and a duel with the answer
a descent by costs  from the answer, to the end of the run
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import static, struct
from jaxpso._swarm.methods.method import Task

# Shares of the run.
_OPENING = 0.3
_BY_RANKS = 0.3
_CONTESTS = 0.2
_CONTESTS_OF_CHOICES = 0.6  # nothing else changes a choice or an order
_MOST_CONTESTS = 16


class Phase(enum.IntEnum):
    OPENING = 0
    SAMPLE = 1
    DESCENT = 2
    DUEL = 3


class Moment(NamedTuple):
    phase: Array
    is_contest: Array  # the present descent is a rival of the answer, and not the answer's own
    cooling: Array  # from 0 to 1 over the second half of a descent by ranks
    by_costs: Array


@struct
class Timetable:
    """In iterations."""

    opening: int = static()  # after the first sample
    by_ranks: int = static()
    n_contests: int = static()
    descent: int = static()  # of a contest
    duel: int = static()

    @staticmethod
    def of(task: Task, n_iter: int, n_pairs: int, explores: bool) -> "Timetable":
        """No part grows without end, so that a run with a huge budget may be stopped early."""
        n = task.n_dims - task.n_unordered
        enough = 24 + 3 * n * n // n_pairs if n else 0  # to find the bottom of a simple valley
        opening = int(min(_OPENING * n_iter, 200 * task.n_dims)) if explores else 0
        is_brief = explores or task.n_unordered
        by_ranks = int(min(_BY_RANKS * n_iter / (3 if is_brief else 1), 8 * enough))

        if task.n_unordered:
            room = (_CONTESTS_OF_CHOICES if n else 0.9) * (n_iter - opening)
            descent = min(enough, int(room / 8))
            duel = max(int(math.sqrt(room) / task.n_unordered / 2), 1)
            return Timetable(opening, by_ranks, int(room // (1 + descent + duel)), descent, duel)
        room = _CONTESTS * n_iter / (2 if explores else 1)
        n_contests = min(int(room / (1.2 * enough)), _MOST_CONTESTS)
        length = int(min(room / max(n_contests, 1), 3 * enough))
        duel = length // 5
        return Timetable(opening, by_ranks, n_contests, max(length - duel - 1, 0), duel)

    def at(self, iteration: Array) -> Moment:
        since = iteration - self.opening - 1
        contest, within = jnp.divmod(since - self.by_ranks, 1 + self.descent + self.duel)
        is_contest = (contest >= 0) & (contest < self.n_contests)
        phase = jnp.select(
            [since < 0, is_contest & (within == 0), is_contest & (within > self.descent)],
            [int(Phase.OPENING), int(Phase.SAMPLE), int(Phase.DUEL)],
            int(Phase.DESCENT),
        )
        done = jnp.where(is_contest, within, since).astype(jnp.float32)
        length = jnp.where(is_contest, self.descent, self.by_ranks).astype(jnp.float32)
        cooling = jnp.clip(2 * done / jnp.maximum(length, 1) - 1, 0, 1)
        return Moment(phase.astype(jnp.int32), is_contest, cooling, contest >= self.n_contests)
