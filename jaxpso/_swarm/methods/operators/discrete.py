"""Moves for variables without a distance: choices and orderings."""

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box, ranks
from jaxpso._flat.score import Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._numerics.draws import Stream

# These shares of an ordering's moves reverse a segment, or carry one elsewhere. The rest are swaps.
_REVERSING = 0.45
_CARRYING = 0.45
_GUIDED = 0.75  # In this share of all moves, the two items are neighbours in the guide.
_LONGEST_CARRIED = 3  # A carried segment has at most this many items, and more often fewer.
# Carried items get sort keys this far apart, so that all fit between two neighbouring places.
_KEY_SPACING = 0.2

# `follow` changes fewer than this many choices of a point on average, and this share of its orders.
# Higher values explore more, and keep less of the good points that it starts from.
_CHANGED_CHOICES = 0.5
_SHARE_REORDERED = 0.8


def another_option(index: Array, box: Box, draw: Array) -> Array:
    """Returns any option but `index`, each as likely as the next. `draw` is uniform in (0, 1)."""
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
    Tao and Michalewicz (1998). The move reverses the segment between them, or carries over a
    segment of up to three items, turned either way.
    """
    n, n_columns = order.shape
    index = jnp.arange(n, dtype=jnp.int32)[:, None]
    i, j = stream.fold(0).integers((2, 1, n_columns), n)
    u_kind, u_guided, u_side, u_length = stream.fold(1).uniform((4, 1, n_columns), jnp.float32)

    def place_of(item: Array, orders: Array) -> Array:
        return jnp.where(orders == item, index, 0).sum(0, keepdims=True, dtype=jnp.int32)

    # A guided move takes for j the place of the item that is next to item i in the guide.
    direction = stream.fold(2).integers((1, n_columns), 2) * 2 - 1
    beside = (place_of(jnp.take_along_axis(order, i, 0), guides) + direction) % n
    suggested = place_of(jnp.take_along_axis(guides, beside, 0), order)
    j = jnp.where((u_guided < _GUIDED) & (jnp.abs(suggested - i) > 1), suggested, j)
    j = jnp.where(i == j, (i + 1) % n, j)
    low = jnp.minimum(i, j)
    high = jnp.maximum(i, j)

    # Each move gives every item a sort key for its new position. A reversal leaves one of the two
    # items in place, unless that would leave nothing to reverse.
    first = jnp.where(u_side < 0.5, low + 1, low)
    last = jnp.where(u_side < 0.5, high, high - 1)
    has_length = first < last
    first = jnp.where(has_length, first, low)
    last = jnp.where(has_length, last, high)
    reversed_ = jnp.where((index >= first) & (index <= last), first + last - index, index)
    swapped = jnp.where(index == i, j, jnp.where(index == j, i, index))
    place_in_segment = (index - i) * direction
    carried = (place_in_segment >= 0) & (
        place_in_segment.astype(jnp.float32) < _LONGEST_CARRIED * u_length * u_length
    )
    offset = jnp.where(u_side < 0.5, _KEY_SPACING, -_KEY_SPACING) * (place_in_segment + 1).astype(
        jnp.float32
    )
    beside_j = j.astype(jnp.float32) + offset
    reverses = u_kind < _REVERSING
    carries = ~reverses & (u_kind < _REVERSING + _CARRYING)
    keys = jnp.where(reverses, reversed_, swapped).astype(jnp.float32)
    keys = jnp.where(carries, jnp.where(carried, beside_j, index.astype(jnp.float32)), keys)
    # Fused into the ranking, the keys would be made again for every pair of items.
    goes_to = ranks(prevent_fusion(keys)).astype(jnp.int32)
    return jnp.put_along_axis(order, goes_to, order, 0, inplace=False)


def follow(own_best: Array, leader: Array, box: Box, stream: Stream) -> Array:
    """Mixes each personal best with the leader, and mutates the result.

    This moves the choices and orders for a method that cannot. Each choice and each whole order
    comes from either point. Only the unordered coordinates of the result are meaningful.
    """
    side, draw = stream.uniform_pair(own_best.shape, box.dtype)
    moved = jnp.where(side < 0.5, own_best, leader)
    if box.categorical is not None:
        rate = _CHANGED_CHOICES / (1 + box.categorical.sum().astype(box.dtype))
        changes = stream.fold(0).uniform(own_best.shape, box.dtype) < rate
        moved = jnp.where(changes, another_option(moved, box, draw), moved)
    for first, stop in box.orderings:
        own_order = ranks(own_best[first:stop])
        leaders_order = ranks(leader[first:stop])
        follows = side[first : first + 1] < 0.5
        order = jnp.where(follows, leaders_order, own_order)
        guides = jnp.where(follows, own_order, leaders_order)
        changed = reordered(order, guides, stream.fold(first + 1))
        is_reordered = draw[first : first + 1] < _SHARE_REORDERED
        moved = moved.at[first:stop].set(jnp.where(is_reordered, changed, order))
    return moved
