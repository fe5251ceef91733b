"""Which of many points to keep, when there are several objectives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.score import Score

# A point that leads in one objective by this share of what it loses in the others is dominated
# all the same (Ikeda, Kita and Kobayashi, 2001). Such outliers would stretch the scales.
_LEAST_TRADE_OFF = 1e-4
_EVENNESS = 0.05  # how much plain distance counts, beside what a neighbour would lose
_N_THINNINGS = 4


class Archive(NamedTuple):
    """Points along the last axis. An empty place, or a failed point, has an infinite violation."""

    position: Array
    costs: Array
    violation: Array

    def joined(self, other: "Archive") -> "Archive":
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), self, other)

    def on_front(self) -> Array:
        """Which points are feasible, and neither dominated nor a repeat."""
        return (self.violation == 0) & (_n_dominating(self.costs, self.violation) == 0)

    def only(self, kept: Array) -> "Archive":
        return self._replace(violation=jnp.where(kept, self.violation, jnp.inf))


def best(points: Archive, count: int, slack: Array | None = None) -> tuple[Array, Array]:
    """The indices of the `count` least dominated and best spread, and whether each point is one."""
    violation = (
        points.violation
        if slack is None
        else jnp.where(points.violation <= slack, 0, points.violation)
    )
    costs = normalized(points.costs, violation == violation.min())
    costs += _LEAST_TRADE_OFF * costs.sum(0, keepdims=True)
    n_dominating = _n_dominating(costs, violation)
    place = _places(n_dominating)
    last_level = jnp.where(place < count, n_dominating, 0).max()
    kept = _thinned(
        normalized(costs, n_dominating == 0),
        n_dominating <= last_level,
        n_dominating == last_level,
        count,
    )
    index = jnp.arange(len(kept), dtype=jnp.int32)
    is_there = kept[:, None] & (
        jnp.cumsum(kept, dtype=jnp.int32)[:, None] - 1 == index[None, :count]
    )
    return jnp.where(is_there, index[:, None], 0).max(0), kept


def _thinned(costs: Array, kept: Array, contested: Array, count: int) -> Array:
    """Drops the most crowded of the `contested`, but never a point together with its neighbour.

    Crowding is the shift-based distance of Li, Yang and Liu (2014): how much a point is ahead of
    its closest rival. It is small for a point that lags, so it presses towards the front as well.
    """
    index = jnp.arange(len(kept), dtype=jnp.int32)
    gaps = [row[:, None] - row[None] for row in costs]  # rival less own
    distance = sum(jnp.maximum(gap, 0) ** 2 + _EVENNESS * gap**2 for gap in gaps)
    distance = jnp.where(index[:, None] == index[None], jnp.inf, distance)
    leaders = Score(jnp.where(kept[:, None], costs.T, jnp.inf)).argbest()
    is_extreme = (index[None] == leaders[:, None]).any(0)

    def thin(kept: Array, is_last: Array) -> tuple[Array, None]:
        to_rivals = Score(jnp.where(kept[:, None], distance, jnp.inf))
        room = jnp.where(is_extreme, 1e30, jnp.minimum(to_rivals.cost.min(0), 1e20))
        place = _places(jnp.where(kept & contested, room, jnp.inf))
        excess = kept.sum(dtype=jnp.int32) - count
        # Of two that are closest to each other, one goes. The last pass takes others if it must.
        is_due = (
            (place < place[to_rivals.argbest()])
            & (place < 2 * excess)
            & kept
            & contested
            & ~is_extreme
        )
        goes = (_places(jnp.where(is_due, place, place + len(place))) < excess) & (is_due | is_last)
        return kept & ~goes, None

    return jax.lax.scan(thin, kept, jnp.arange(_N_THINNINGS) == _N_THINNINGS - 1)[0]


def _n_dominating(costs: Array, violation: Array) -> Array:
    """Less violation dominates, and of two equal points the earlier does."""
    index = jnp.arange(len(violation), dtype=jnp.int32)
    no_worse, better = jnp.bool_(True), index[:, None] < index[None]
    for row in costs:
        no_worse &= row[:, None] <= row[None]
        better |= row[:, None] < row[None]
    level = violation[:, None] == violation[None]
    return jnp.where(level, no_worse & better, violation[:, None] < violation[None]).sum(
        0, dtype=jnp.int32
    )


def normalized(costs: Array, among: Array) -> Array:
    counts = among[None] & jnp.isfinite(costs)
    low = jnp.where(counts, costs, jnp.inf).min(1, keepdims=True)
    width = jnp.where(counts, costs, -jnp.inf).max(1, keepdims=True) - low
    width = jnp.where(width > 0, width, jnp.abs(low))
    return jnp.clip(jnp.nan_to_num((costs - low) / jnp.where(width > 0, width, 1)), -1e6, 1e6)


def _places(keys: Array) -> Array:
    return Score(keys).ranks()
