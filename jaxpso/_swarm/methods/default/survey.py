"""Tells whether a cycle of annealing has left its basin, by the hill-valley test of Ursem (1999).

Annealing also gains on a smooth bowl, where other methods are far more precise. There the cost
between two points never lies above their chord. So the last particle tries points on the line from
where the cycle began to the record, and the greatest height above the chord is kept.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import select
from jaxpso._swarm.methods.swarm import Context


class Survey(NamedTuple):
    """Where a cycle began, and what has been seen on the way from there."""

    origin: Array
    cost_at_origin: Array
    chord: Array  # its height at the point that is being evaluated, or infinite if there is none
    hill: Array

    @staticmethod
    def starting_at(origin: Array, cost: Array) -> "Survey":
        return Survey(origin, cost, jnp.full_like(cost, jnp.inf), jnp.zeros_like(cost))

    def advanced(
        self, trials: Array, restarts: Any, is_due: Array, context: Context
    ) -> tuple["Survey", Array]:
        """Takes in the last point. If one `is_due`, the next replaces the last of the `trials`."""
        box = context.box
        record = context.record
        cost = record.score.cost.astype(box.dtype)
        hill = jnp.fmax(self.hill, context.scores.cost[-1].astype(box.dtype) - self.chord)

        share = context.stream.fold(4).uniform((), box.dtype)
        way = box.shortest((record.position - self.origin)[:, None])
        point = box.clip(self.origin[:, None] + share * way)
        chord = self.cost_at_origin + share * (cost - self.cost_at_origin)
        survey = self._replace(chord=jnp.where(is_due, chord, jnp.inf), hill=hill)
        is_replaced = is_due & (jnp.arange(trials.shape[1]) == trials.shape[1] - 1)[None]
        survey = select(restarts, Survey.starting_at(record.position, cost), survey)
        return survey, jnp.where(is_replaced, point, trials)
