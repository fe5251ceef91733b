"""Chooses which points to keep, when there are several objectives.

Points are first ranked by how many others dominate them. At the last level that still fits, the
most crowded are dropped. With the costs f scaled to [0, 1], the distance from a point p to a rival
q is the shift-based one of Li, Yang and Liu (2014), plus a little of the Euclidean distance:

    d(p, q) = Σ max(f(q) - f(p), 0)² + _EVENNESS * Σ (f(q) - f(p))²

It is small for a point that lags behind its rival, so thinning also favours convergence. The
`room` of a point is the product of its two smallest distances. With two objectives, that ranks
much as its contribution to the hypervolume does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import is_traced

# A point that leads in one objective by this share of what it loses in the others is dominated
# all the same (Ikeda, Kita and Kobayashi, 2001). Such outliers would stretch the scales.
_LEAST_TRADE_OFF = 1e-4
# This weighs the Euclidean distance in d. More of it favours an even spacing over convergence.
_EVENNESS = 0.05
# This key, in the sense of `_keys`, lies beyond that of any distance.
_FAR_KEY = np.float32(1e18).view(np.int32)
# The room of a point is capped, so that a point that must be kept can be given more than any other.
_MOST_ROOM = 1e20
_ROOM_OF_A_PROTECTED_POINT = 1e30
# Normalized costs are clipped to this size, so that squared distances stay below the far key.
_LARGEST_NORMALIZED = 1e6
# Merging happens only once, at the end of a run, so it can afford many passes of thinning.
_N_PASSES_OF_A_MERGE = 20


class Archive(NamedTuple):
    """A fixed number of places for points, in which a `ParetoSwarm` keeps its best trade-offs.

    The points lie along the last axis. An empty place or a failed point has an infinite violation.
    """

    position: Array  # (dimensions, points)
    costs: Array  # (objectives, points)
    violation: Array  # (points,)

    def joined(self, other: "Archive") -> "Archive":
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), self, other)

    def on_front(self) -> Array:
        """Returns a mask of the points that are feasible, and neither dominated nor a repeat."""
        return (self.violation == 0) & (_n_dominating(self.costs, self.violation) == 0)

    def is_among_the_best(self, count: int) -> Array:
        """Returns a mask of the `count` least dominated points, and of all that tie with them."""
        n_dominating = _n_dominating(self.costs, self.violation)
        is_first = _ranks(_keys(n_dominating)) < count
        return n_dominating <= jnp.where(is_first, n_dominating, 0).max()

    def only(self, kept: Array) -> "Archive":
        """Empties the places that are not in the mask `kept`."""
        return self._replace(violation=jnp.where(kept, self.violation, jnp.inf))


def best(
    points: Archive, count: int, n_passes: int, slack: Array | None = None, roots: bool = False
) -> tuple[Array, Array]:
    """Returns the indices of the `count` best points, and a mask of the same points.

    Each of `n_passes` can drop about a third of the points evenly. A violation up to `slack` counts
    as none. With `roots`, distances are between the square roots of the costs, which magnifies
    differences near the ends of the front.
    """
    violation = points.violation
    if slack is not None:
        violation = jnp.where(violation <= slack, 0, violation)
    costs = normalized(points.costs, violation == violation.min())
    costs += _LEAST_TRADE_OFF * costs.sum(0, keepdims=True)
    n_dominating = _n_dominating(costs, violation)
    rank = _ranks(_keys(n_dominating))
    last_level = jnp.where(rank < count, n_dominating, 0).max()
    costs = normalized(points.costs, n_dominating == 0)
    kept = _thinned(
        jnp.sqrt(jnp.maximum(costs, 0)) if roots else costs,
        n_dominating <= last_level,
        n_dominating == last_level,
        count,
        n_passes,
    )
    return indices(kept, count), kept


def merged(archives: Archive, n_points: int) -> Archive:
    """Merges the archives of all swarms into one front, in the order of the first objective.

    The swarms lie along the leading axis. The front has at most `n_points`. Inside a trace it has
    exactly that many places, of which the empty ones come last and have infinite costs.
    """
    front = _merged(archives, n_points)
    if is_traced(front):
        return front
    front = jax.device_get(front)
    return jax.tree.map(lambda rows: rows[..., front.violation == 0], front)


@functools.partial(jax.jit, static_argnums=1)
def _merged(archives: Archive, n_points: int) -> Archive:
    def add(front: Archive, archive: Archive) -> tuple[Archive, None]:
        both = front.joined(archive)
        both = both.only(both.on_front())
        index, _ = best(both, n_points, n_passes=_N_PASSES_OF_A_MERGE)
        return jax.tree.map(lambda rows: rows[..., index], both), None

    empty = jax.tree.map(lambda rows: jnp.full_like(rows[0, ..., :n_points], jnp.inf), archives)
    front = jax.lax.scan(add, empty, archives)[0]
    order = jnp.lexsort([front.costs[0], front.violation])
    position, costs, violation = jax.tree.map(lambda rows: rows[..., order], front)
    return Archive(position, jnp.where((violation == 0)[None], costs, jnp.inf), violation)


def indices(chosen: Array, count: int) -> Array:
    """Returns the first `count` indices at which `chosen` is true, padded with zeros.

    It needs no sort and no scatter.
    """
    index = jnp.arange(len(chosen), dtype=jnp.int32)
    place = prevent_fusion(jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, -1))
    return jnp.where(place[:, None] == index[None, :count], index[:, None], 0).max(0)


def _thinned(
    costs: Array, kept: Array, is_at_last_level: Array, count: int, n_passes: int
) -> Array:
    """Reduces the mask `kept` to `count` points, by dropping the most crowded at the last level.

    A pass drops neither a point together with its nearest neighbour, nor the best in an objective.
    Only the last pass may break these rules, if it cannot reach `count` otherwise.
    """
    index = jnp.arange(len(kept), dtype=jnp.int32)
    gaps = [row[:, None] - row[None] for row in prevent_fusion(costs)]  # (rivals, points)
    distance = functools.reduce(jnp.add, (jnp.maximum(g, 0) ** 2 + _EVENNESS * g**2 for g in gaps))
    distance = jnp.where(index[:, None] == index[None], _FAR_KEY, _keys(distance))
    best_in_each_cost = Score(jnp.where(kept[:, None], costs.T, jnp.inf)).argbest()
    may_drop = is_at_last_level & (index[None] != best_in_each_cost[:, None]).all(0)

    def thin(kept: Array, is_last: Array) -> tuple[Array, None]:
        to_rivals = jnp.where(kept[:, None], distance, _FAR_KEY)
        least = to_rivals.min(0)
        second = jnp.where(to_rivals > least[None], to_rivals, _FAR_KEY).min(0)
        room = jnp.minimum(_value(least) * _value(second), _MOST_ROOM)
        room = _keys(
            jnp.where(
                kept & is_at_last_level,
                jnp.where(may_drop, room, _ROOM_OF_A_PROTECTED_POINT),
                jnp.inf,
            )
        )
        excess = kept.sum(dtype=jnp.int32) - count
        rank = _ranks(room)
        # Of two points that are closest to each other, only the more crowded one is due. So the
        # excess is sought among twice as many points.
        room_of_nearest = room.at[least & _index_bits(len(kept))].get(mode="clip")
        is_due = (room < room_of_nearest) & (rank < 2 * excess) & kept & may_drop
        turn = _ranks(jnp.where(is_due, rank, rank + len(rank)))
        is_dropped = (turn < excess) & (is_due | is_last)
        return kept & ~is_dropped, None

    return jax.lax.scan(thin, kept, jnp.arange(n_passes) == n_passes - 1)[0]


def _n_dominating(costs: Array, violation: Array) -> Array:
    """Counts how many points dominate each.

    A point with less violation dominates whatever its costs, and so does an earlier duplicate.
    """
    # This works in floats, since booleans and integers take minutes to compile for a GPU.
    *gaps, excess, later = (  # (rivals, points)
        row[:, None] - row[None]
        for row in (
            *prevent_fusion(costs),
            violation,
            jnp.arange(len(violation), dtype=costs.dtype),
        )
    )
    worst, least = (functools.reduce(pick, gaps) for pick in (jnp.maximum, jnp.minimum))
    # `lag` is negative where the rival dominates the point.
    lag = jnp.where(worst <= 0, jnp.where(least < 0, -1, later), 1)
    lag = jnp.where(violation[:, None] == violation[None], lag, excess)
    return jnp.where(lag < 0, jnp.float32(1), 0).sum(0).astype(jnp.int32)


def normalized(costs: Array, among: Array) -> Array:
    """Scales each objective so that the points in the mask `among` span [0, 1]."""
    is_counted = among[None] & jnp.isfinite(costs)
    low = jnp.where(is_counted, costs, jnp.inf).min(1, keepdims=True)
    width = jnp.where(is_counted, costs, -jnp.inf).max(1, keepdims=True) - low
    width = jnp.where(width > 0, width, jnp.abs(low))
    scaled = jnp.nan_to_num((costs - low) / jnp.where(width > 0, width, 1))
    return jnp.clip(scaled, -_LARGEST_NORMALIZED, _LARGEST_NORMALIZED)


def _keys(values: Array) -> Array:
    """Returns integers in the order of `values`, which must not be negative.

    The last bits of a key hold its index along the leading axis. So no two are equal, and one `min`
    finds both a value and where it is.
    """
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return bits & ~_index_bits(len(values)) | jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)


def _value(keys: Array) -> Array:
    """Returns the floats that `keys` were made from, up to the bits that hold the index."""
    return jax.lax.bitcast_convert_type(keys, jnp.float32)


def _index_bits(count: int) -> int:
    """Returns a mask of the last bits of a key, with enough of them for `count` indices."""
    return 2 ** count.bit_length() - 1


def _ranks(keys: Array) -> Array:
    return Score(prevent_fusion(keys)).ranks()
