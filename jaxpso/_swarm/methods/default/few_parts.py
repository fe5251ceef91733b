"""Trials that each change a few parts of one point. They pay where the cost is a sum over parts.

A part is one coordinate, or one item of an array, such as the two coordinates of a place. With
z ~ N(0, 1) and u ~ U(0, 1), a number x[i] changes in one of four ways:

    step:       x[i] + scale * steps[i] * z
    near jump:  x[i] + scale * _NEAR_JUMP * exp(-_NEAR_RANGE * u) * z
    far jump:   uniform in the box
    recall:     a value that x[i] has had before

`steps[i]` grows with success and shrinks with failure, as in the local search of Tseng and Chen
(2008). A whole number changes by at least 1, and a choice or an item of a subset becomes any other.
Two whole numbers may also swap their values, and an order changes as `discrete.reordered` says.
"""

import collections
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box, ranks
from jaxpso._jax.hints import prevent_fusion
from jaxpso._numerics.draws import GOLDEN, Stream
from jaxpso._swarm.methods.operators import discrete
from jaxpso._swarm.methods.swarm import columns

Shapes = tuple[tuple[int, ...], ...]

_NEAR_RANGE = 3.0  # Near jumps span this many e-folds of length.
# These lengths are fractions of the box. A step that has shrunk to the least starts over.
_NEAR_JUMP = 0.25
_SHORTEST_JUMP = _NEAR_JUMP * math.exp(-_NEAR_RANGE)
_FIRST_STEP = 0.05
_LEAST_STEP = 1e-12

_SHRINKING = 0.7  # Each failure multiplies a coordinate's step by this.
_MOST_FAILURES = 4  # At most this many count in one iteration, however large the swarm.
_LONGEST_STEP = 3  # A change counts as a step if it is within this many standard deviations.
# After a success, the step is this many times the longest change that passed. It then falls by no
# more than the same factor.
_STEP_GROWTH = 2

# These are shares of the trials. The first three leave the rest for steps.
NEAR_JUMPS = 0.15
_FAR_JUMPS = 0.3
RECALLS = 0.3
_WHOLE_ITEMS = 0.7
_SWAPS = 0.25

# On average, this many further coordinates change. Two recalls often fit only together.
_OTHERS_WITH_A_RECALL = 1.0
_OTHERS_WITH_A_WHOLE_NUMBER = 0.3

_WEIGHT_OF_A_WHOLE_NUMBER = 3  # It is tried more often, since the other methods are poor at it.
_LARGEST_ITEM = 4  # A jump of more coordinates than this at once hardly ever gains.
_TRIALS_FOR_A_NUMBER = 5  # This many trials find a gain, if an easy one is to be had.

_N_RECALLED = 8  # This many earlier values of each coordinate are kept.
_N_GUIDES = 64  # This many earlier orders are kept, to suggest which items should be neighbours.
_SHARE_OF_GUIDES = 0.3  # This share of the orders that the point moves away from is kept.


class TrialShares(NamedTuple):
    """The shares of the trials that are near jumps and recalls, which `Annealing` chooses."""

    near_jumps: Array | float
    recalls: Array


class TrialHistory(NamedTuple):
    """What earlier trials have shown about each coordinate. `Annealing` keeps it in its memory.

    Attributes:
        steps: The size of each coordinate's step, as a fraction of the box.
        earlier: Values that each coordinate held before its last jumps. Recalls draw from them.
        n_trials: How many trials have been made, which says whose turn it is to change.
    """

    steps: Array  # (dimensions, 1)
    earlier: Array  # (dimensions, values)
    n_trials: Array

    @staticmethod
    def initial(points: Array, box: Box) -> "TrialHistory":
        """Returns the history before any trial. Columns of `points` stand in for earlier values."""
        count = _N_GUIDES if box.orderings else _N_RECALLED
        earlier = points[:, np.arange(count) % points.shape[1]]
        for first, stop in box.orderings:
            earlier = earlier.at[first:stop].set(ranks(earlier[first:stop, :1]))
        return TrialHistory(jnp.full_like(box.scale, _FIRST_STEP), earlier, jnp.uint32(0))

    def updated(
        self, x: Array, following: Array, offsets: Array, passes: Array, box: Box, stream: Stream
    ) -> "TrialHistory":
        """Adapts the steps, and stores the values that the point has jumped away from.

        The trials lay at `offsets` from the column `x`, which has become `following`. `passes` says
        which of them were acceptable.
        """
        lengths = jnp.abs(box.in_units(offsets))
        is_step = (lengths > 0) & (lengths < _LONGEST_STEP * self.steps)
        n_failed = jnp.minimum(is_step.sum(1, keepdims=True), _MOST_FAILURES).astype(box.dtype)
        longest = jnp.where(passes[None], lengths, 0).max(1, keepdims=True)
        grown = jnp.clip(_STEP_GROWTH * longest, self.steps / _STEP_GROWTH, _FIRST_STEP)
        steps = jnp.where(longest > 0, grown, self.steps * _SHRINKING**n_failed)
        steps = jnp.where(steps > _LEAST_STEP, steps, _FIRST_STEP)

        is_stored = are_jumps(following - x, box)
        for first, stop in box.orderings:  # A guide is a whole order.
            is_guide = stream.fold(0).uniform((), box.dtype) < _SHARE_OF_GUIDES
            is_stored = is_stored.at[first:stop].set(is_guide & is_stored[first:stop].any())
        slots = jnp.arange(self.earlier.shape[1], dtype=jnp.int32)[None]
        is_slot = slots == stream.fold(1).integers((1, 1), slots.size)
        earlier = jnp.where(is_stored & is_slot, x, self.earlier)
        return TrialHistory(steps, earlier, self.n_trials + np.uint32(len(passes)))

    def with_recalls_of(self, best: Array, x: Array, box: Box) -> "TrialHistory":
        """Makes half of the recalls take the value of the column `best`, where `x` has left it."""
        if box.orderings:
            return self
        is_replaced = are_jumps(best - x, box) & (np.arange(_N_RECALLED) % 2 == 0)[None]
        return self._replace(earlier=jnp.where(is_replaced, best, self.earlier))


def are_jumps(offsets: Array, box: Box) -> Array:
    """Returns which offsets are long enough to lead into another basin.

    Any change of a whole number is.
    """
    is_long = jnp.abs(box.in_units(box.shortest(offsets))) > _SHORTEST_JUMP
    return is_long if box.integral is None else is_long | (box.integral & (offsets != 0))


def n_neighbours(box: Box) -> Array:
    """Returns about how many trials it takes to make every move once."""
    counts = jnp.full_like(box.lower, _TRIALS_FOR_A_NUMBER)
    return (counts if box.unordered is None else jnp.where(box.unordered, box.widths, counts)).sum()


def varied(
    x: Array,
    history: TrialHistory,
    shares: TrialShares,
    shapes: Shapes,
    count: int,
    box: Box,
    stream: Stream,
) -> Array:
    """Returns `count` trials of the column `x`. `shapes` are those of the user's arrays."""
    u_kind, u_item, u_swap = prevent_fusion(stream.fold(0).uniform((3, 1, count), box.dtype))
    kinds = _Kinds(
        is_near=u_kind < shares.near_jumps,
        is_far=u_kind > 1 - _FAR_JUMPS,
        is_recall=(u_kind >= shares.near_jumps) & (u_kind < shares.near_jumps + shares.recalls),
    )
    first = _first_coordinates(history.n_trials, count, box)
    n_others = jnp.where(kinds.is_recall, _OTHERS_WITH_A_RECALL, 0)
    if box.integral is not None:
        is_whole = (first & box.integral).any(0, keepdims=True)
        n_others = jnp.where(is_whole, _OTHERS_WITH_A_WHOLE_NUMBER, n_others)
    changes = first | (stream.fold(1).uniform(first.shape, box.dtype) < n_others / box.n_dims)
    if (items := items_of(shapes)) is not None:
        item = jnp.where(first, items, -1).max(0, keepdims=True)
        changes |= (items == item) & (u_item < _WHOLE_ITEMS)

    trials = jnp.where(changes, _new_values(x, history, kinds, box, stream.fold(2)), x)
    if box.integral is not None:
        trials = _with_swaps(trials, x, first & (u_swap < _SWAPS), box, stream.fold(3))
    for start, stop in box.orderings:
        slots = stream.fold(4).integers((count,), _N_GUIDES)
        guides = columns(history.earlier[start:stop], slots)
        order = jnp.tile(ranks(x[start:stop]), (1, count))
        changed = discrete.reordered(order, guides, stream.fold(5 + start))
        is_chosen = first[start:stop].any(0, keepdims=True)
        trials = trials.at[start:stop].set(jnp.where(is_chosen, changed, order))
    return trials


def items_of(shapes: Shapes) -> np.ndarray | None:
    """Returns a column with the index of each coordinate's item, or None if no item has several.

    The longest axis of an array counts its items. Arrays with as many items describe the same ones,
    as `x` and `y` do in {"x": (n,), "y": (n,)}.
    """
    starts = np.cumsum([0, *map(math.prod, shapes)])
    arrays_by_count = collections.defaultdict(list)
    for shape, start in zip(shapes, starts, strict=False):
        if math.prod(shape) > 1:
            arrays_by_count[max(shape)].append((shape, start))

    numbers = np.arange(starts[-1], dtype=np.int32)
    for count, arrays in arrays_by_count.items():
        if sum(math.prod(shape) for shape, _ in arrays) > _LARGEST_ITEM * count:
            continue
        _, first_number = arrays[0]
        for shape, start in arrays:
            places = np.indices(shape)[np.argmax(shape)].ravel()
            numbers[start : start + len(places)] = first_number + places
    return None if (numbers == np.arange(len(numbers))).all() else numbers[:, None]


class _Kinds(NamedTuple):
    """Masks of how each trial finds its new values, as rows. A trial in none takes a step."""

    is_near: Array
    is_far: Array
    is_recall: Array


def _first_coordinates(n_earlier: Array, count: int, box: Box) -> Array:
    """Returns a mask of the coordinate that each trial is sure to change: (dimensions, trials).

    Strides of the golden ratio visit all coordinates more evenly than random draws would.
    """
    least_width = 0 if box.counting is None else box.counting.astype(box.dtype)
    weights = (box.widths > least_width).astype(box.dtype)
    if box.integral is not None:
        weights *= jnp.where(box.integral, _WEIGHT_OF_A_WHOLE_NUMBER, 1).astype(box.dtype)
    # Each coordinate owns an interval as long as its weight, which is 0 if it is fixed. The top 23
    # bits of a trial's word give its place among those intervals.
    ends = jnp.cumsum(weights, 0)
    words = (n_earlier + jnp.arange(count, dtype=jnp.uint32)) * GOLDEN
    places = (words >> 9).astype(jnp.int32).astype(box.dtype)[None] * 2.0**-23 * ends[-1:]
    return (ends - weights <= places) & (places < ends)


def _new_values(x: Array, history: TrialHistory, kinds: _Kinds, box: Box, stream: Stream) -> Array:
    """Draws another value for every coordinate of every trial."""
    count = kinds.is_near.shape[1]
    u = stream.fold(0).uniform((box.n_dims, count), box.dtype)
    z = stream.fold(1).bell(u.shape, box.dtype)
    near = _NEAR_JUMP * jnp.exp(-_NEAR_RANGE * stream.fold(2).uniform((1, count), box.dtype))
    moved = x + box.scale * z * jnp.where(kinds.is_near, prevent_fusion(near), history.steps)
    slots = prevent_fusion(stream.fold(3).integers((count,), history.earlier.shape[1]))
    moved = jnp.where(kinds.is_recall, columns(history.earlier, slots), moved)
    moved = box.clip(jnp.where(kinds.is_far, box.place(u), moved))
    if box.counting is not None:
        # A whole number moves by at least 1, and the other way if it would leave the box.
        here = jnp.round(x)
        step = jnp.round(moved) - here
        step = jnp.where(step == 0, jnp.where(z < 0, -1, 1).astype(box.dtype), step)
        stays_inside = here + step == box.clip(here + step)
        whole = box.clip(jnp.where(stays_inside, here + step, here - step))
        moved = jnp.where(box.counting, whole, moved)
    if box.categorical is not None:
        moved = jnp.where(box.categorical, discrete.another_option(x, box, u), moved)
    return moved


def _with_swaps(trials: Array, x: Array, first: Array, box: Box, stream: Stream) -> Array:
    """Replaces some trials by a swap of two whole numbers that have the same range.

    `first` marks the one coordinate. The other is drawn from those with a different value.
    """
    may_swap = jnp.asarray(box.integral)
    for start, stop in box.orderings + box.subsets:
        may_swap = may_swap.at[start:stop].set(False)
    first &= may_swap

    def at_first(column: Array) -> Array:
        return jnp.where(first, column, 0).sum(0, keepdims=True)

    is_alike = (box.lower == at_first(box.lower)) & (box.upper == at_first(box.upper))
    is_partner = first.any(0, keepdims=True) & may_swap & is_alike & (x != at_first(x))
    second = discrete.one_of(is_partner, stream)
    at_second = jnp.where(second, x, 0).sum(0, keepdims=True)
    swapped = jnp.where(first, at_second, jnp.where(second, at_first(x), x))
    return jnp.where(second.any(0, keepdims=True), swapped, trials)
