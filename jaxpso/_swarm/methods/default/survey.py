"""Tells whether the cost has hills for annealing to cross, much as the test of Ursem (1999) does.

Annealing also gains on a smooth bowl, where other methods are far more precise. There the cost
between two points never lies above their chord. So until a hill has been seen, the last particle
tries a point on the way of the best long jump of the iteration before.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import far
from jaxpso._flat.score import Record, Score
from jaxpso._swarm.methods.swarm import Context, columns

_LONG_JUMP = 0.1  # Only a jump longer than this fraction of the box is tested for a hill.


class JumpSurvey(NamedTuple):
    """The state of the test for hills, which `Annealing` keeps and `WhileCyclesPay` reads.

    Attributes:
        chord: The height of the chord at the test point that is being evaluated, or infinity if
            there is no such point.
        hill: The greatest height by which a test point has risen above its chord.
    """

    chord: Array
    hill: Array

    def advanced(
        self, start: Record, offsets: Array, trials: Array, least_hill: Array, context: Context
    ) -> tuple["JumpSurvey", Array]:
        """Takes in the cost of the last test point, and returns the new state and the trials.

        The points that have just been evaluated lie at `offsets` from `start`. Until a hill is
        higher than `least_hill`, the next test point replaces the last of `trials`.
        """
        box = context.box
        costs = context.scores.cost.astype(box.dtype)
        start_cost = start.score.cost.astype(box.dtype)
        # A point that has failed, or that `keep_feasible` has spared, shows nothing.
        has_cost = costs < far(box.dtype)
        is_seen = has_cost[-1] & offsets[:, -1].any()
        hill = jnp.where(is_seen, jnp.fmax(self.hill, costs[-1] - self.chord), self.hill)

        is_long = has_cost & (jnp.abs(box.in_units(offsets)) > _LONG_JUMP).any(0)
        best = Score(jnp.where(is_long, costs, jnp.inf)).argbest()
        is_due = is_long[best] & (hill <= least_hill)
        share = context.stream.fold(4).uniform((), box.dtype)
        point = box.clip(start.position[:, None] + share * columns(offsets, best))
        chord = jnp.where(is_due, start_cost + share * (costs[best] - start_cost), jnp.inf)
        is_replaced = is_due & (jnp.arange(len(costs)) == len(costs) - 1)[None]
        return JumpSurvey(chord, hill), jnp.where(is_replaced, point, trials)
