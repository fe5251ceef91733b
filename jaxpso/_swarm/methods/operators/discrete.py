"""Moves for variables without a distance: choices and orderings."""

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box, ranks
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._numerics.draws import Stream

# Shares of the moves of an ordering. The rest are swaps.
_REVERSING = 0.45
_CARRYING = 0.45
_GUIDED = 0.75  # of all moves: the two items are neighbours in the guide


def another_option(index: Array, box: Box, draw: Array) -> Array:
    """Any option but the present one, each as likely as the next."""
    n_options = jnp.floor(box.upper) + 1
    other = jnp.floor(draw * (n_options - 1))
    return box.clip(jnp.where(other < jnp.round(index), other, other + 1))


def one_of(mask: Array, stream: Stream) -> Array:
    """Keeps one random true entry in each column of `mask` that has any."""
    chosen = Score(jnp.where(mask, stream.uniform(mask.shape, jnp.float32), jnp.inf)).argbest()
    return mask & (jnp.arange(len(mask), dtype=jnp.int32)[:, None] == chosen[None])


def reordered(order: Array, guides: Array, stream: Stream) -> Array:
    """Changes each column of `order` by one move that puts two items side by side, or a swap.

    The two are often neighbours in the same column of `guides`, as in the inver-over operator of
    Tao and Michalewicz (1998). The move reverses the stretch between them, or carries over a
    stretch of up to three items, turned either way.
    """
    n, n_columns = order.shape
    index = jnp.arange(n, dtype=jnp.int32)[:, None]
    i, j = stream.fold(0).integers((2, 1, n_columns), n)
    u_kind, u_guided, u_side, u_length = stream.fold(1).uniform((4, 1, n_columns), jnp.float32)

    def place_of(item: Array, orders: Array) -> Array:
        return jnp.where(orders == item, index, 0).sum(0, keepdims=True, dtype=jnp.int32)

    after = stream.fold(2).integers((1, n_columns), 2) * 2 - 1
    beside = (place_of(jnp.take_along_axis(order, i, 0), guides) + after) % n
    suggested = place_of(jnp.take_along_axis(guides, beside, 0), order)
    j = jnp.where((u_guided < _GUIDED) & (jnp.abs(suggested - i) > 1), suggested, j)
    j = jnp.where(i == j, (i + 1) % n, j)
    low = jnp.minimum(i, j)
    high = jnp.maximum(i, j)

    # Each move gives every item a sort key for its new position.
    first = jnp.where(u_side < 0.5, low + 1, low)
    last = jnp.where(u_side < 0.5, high, high - 1)
    has_length = first < last
    first = jnp.where(has_length, first, low)
    last = jnp.where(has_length, last, high)
    reversed_ = jnp.where((index >= first) & (index <= last), first + last - index, index)
    swapped = jnp.where(index == i, j, jnp.where(index == j, i, index))
    depth = (index - i) * after
    carried = (depth >= 0) & (depth.astype(jnp.float32) < 3 * u_length * u_length)
    offset = jnp.where(u_side < 0.5, 0.2, -0.2) * (depth + 1).astype(jnp.float32)
    beside_j = j.astype(jnp.float32) + offset
    reverses = u_kind < _REVERSING
    carries = ~reverses & (u_kind < _REVERSING + _CARRYING)
    keys = jnp.where(reverses, reversed_, swapped).astype(jnp.float32)
    keys = jnp.where(carries, jnp.where(carried, beside_j, index.astype(jnp.float32)), keys)
    # Fused into the ranking, the keys would be made again for every pair of items.
    goes_to = ranks(prevent_fusion(keys)).astype(jnp.int32)
    return jnp.put_along_axis(order, goes_to, order, 0, inplace=False)


def follow(own: Array, leader: Array, box: Box, stream: Stream) -> Array:
    """A variation of the personal best or of the leader, for a method that has no such move.

    Only the unordered coordinates of the result are meaningful.
    """
    side, draw = stream.uniform_pair(own.shape, box.dtype)
    moved = jnp.where(side < 0.5, own, leader)
    if box.categorical is not None:
        rate = 0.5 / (1 + box.categorical.sum().astype(box.dtype))
        changes = stream.fold(0).uniform(own.shape, box.dtype) < rate
        moved = jnp.where(changes, another_option(moved, box, draw), moved)
    for first, stop in box.orderings:
        own_order = ranks(own[first:stop])
        leaders_order = ranks(leader[first:stop])
        follows = side[first : first + 1] < 0.5
        order = jnp.where(follows, leaders_order, own_order)
        guides = jnp.where(follows, own_order, leaders_order)
        changed = reordered(order, guides, stream.fold(first + 1))
        moved = moved.at[first:stop].set(jnp.where(draw[first : first + 1] < 0.8, changed, order))
    return moved
