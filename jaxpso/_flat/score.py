"""The one ranking of candidates: feasible first, then less violation, then lower cost."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._jax.trees import at, is_traced

# Comparing all pairs vectorizes, and beats a sort up to about this many particles.
_MOST_FOR_PAIRWISE_RANKS = 160


class Score(NamedTuple):
    """The costs of some points, and for a constrained problem their summed violations.

    Every search compares points through this class. Neither field is ever NaN.
    """

    cost: Array
    violation: Array | None = None

    def cleaned(self) -> "Score":
        """Ranks a failed evaluation (NaN or either infinity) below every other."""
        finite = jnp.isfinite(self.cost)
        cost = jnp.where(finite, self.cost, jnp.inf)
        if self.violation is None:
            return Score(cost)
        return Score(cost, jnp.where(finite & ~jnp.isnan(self.violation), self.violation, jnp.inf))

    def unknown(self) -> Self:
        """Returns scores of the same shape that any finite score beats."""
        return jax.tree.map(lambda part: jnp.full_like(part, jnp.inf), self)

    def relaxed(self, slack: Array | None) -> "Score":
        """Counts a violation of up to `slack` as none."""
        if slack is None or self.violation is None:
            return self
        return Score(self.cost, jnp.where(self.violation <= slack, 0, self.violation))

    def at(self, index: object) -> Self:
        """Returns the scores at `index`, which must be in range."""
        return jax.tree.map(lambda part: at(part, index), self)

    def feasible(self) -> Array:
        """Returns whether the cost is finite and no constraint is violated."""
        finite = self.cost < jnp.inf
        return finite if self.violation is None else finite & (self.violation == 0)

    def beats(self, other: "Score", margin: Array | None = None) -> Array:
        """Returns whether this score is strictly better than `other`.

        Where the violations are equal, the cost must be lower by more than `margin`.
        """
        cheaper = self.cost < (other.cost if margin is None else other.cost - margin)
        if self.violation is None or other.violation is None:
            return cheaper
        return (self.violation < other.violation) | ((self.violation == other.violation) & cheaper)

    def argbest(self) -> Array:
        """Returns the first index of the best score along the leading axis."""
        cost = self.cost
        if self.violation is not None:
            cost = jnp.where(self.violation == self.violation.min(0, keepdims=True), cost, jnp.inf)
        # Two plain reductions vectorize on the CPU; the paired one in `argmin` does not.
        index = jax.lax.broadcasted_iota(jnp.int32, cost.shape, 0)
        return jnp.where(cost == cost.min(0, keepdims=True), index, len(cost) - 1).min(0)

    def argworst(self) -> Array:
        """Returns the first index of the worst score along the leading axis."""
        return jax.tree.map(jnp.negative, self).argbest()

    def ranks(self) -> Array:
        """Returns the rank of each score along the leading axis, from 0 for the best.

        Of equal scores, the first gets the better rank.
        """
        if len(self.cost) > _MOST_FOR_PAIRWISE_RANKS:
            order = jnp.lexsort(jax.tree.leaves(self), axis=0)
            return jnp.argsort(order, axis=0).astype(jnp.int32)
        index = jax.lax.broadcasted_iota(jnp.int32, self.cost.shape, 0)
        rival = self.at(jnp.s_[:, None])
        subject = self.at(jnp.s_[None, :])
        rival_is_ahead = jnp.where(
            index[:, None] < index[None], ~subject.beats(rival), rival.beats(subject)
        )
        return rival_is_ahead.sum(0, dtype=jnp.int32)


def best_swarm(scores: Score) -> Any:
    """Returns the index of the best score along the last axis, by the rule of `Score.argbest`.

    Unless the scores are traced, it uses NumPy, and so compiles nothing.
    """
    if is_traced(scores):
        return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), scores).argbest()
    cost = np.asarray(scores.cost)
    if scores.violation is not None:
        violation = np.asarray(scores.violation)
        cost = np.where(violation == violation.min(-1, keepdims=True), cost, np.inf)
    return cost.argmin(-1)


class Record(NamedTuple):
    """The best point that a swarm has ever evaluated. A restart does not reset it."""

    position: Array
    score: Score
