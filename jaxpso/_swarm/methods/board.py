"""The board: what cooperating swarms share, as a few short lists of their best distinct points.

Boards merge into a board of the same size. So an exchange costs the same for any number of swarms,
and the boards of tiles, devices and processes can be merged one after another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import PyTree, select, static, struct

# A merge compares all pairs of entries, so it first keeps only this many times the size of the
# list. More would take longer, and fewer could leave the list short once duplicates are dropped.
_MOST_COMPARED = 4


@struct
class Entries:
    """One entry of the board, or a list of them along a leading axis, with the best first.

    A swarm reports single entries, and the board holds lists. An empty entry has an infinite cost.

    Attributes:
        position: The point of each entry.
        score: The score by which the entries are ranked.
        extras: Any further arrays that the method keeps with each entry.
        size: The length of the list on the board.
        radius: Of entries that are closer than this fraction of the box, only the best is kept.
        lasts: Whether the list is kept from round to round. If not, it is emptied after each.
    """

    position: Array
    score: Score
    extras: PyTree = None
    size: int = static(default=32)
    radius: float = static(default=1e-3)
    lasts: bool = static(default=True)

    @property
    def count(self) -> Array:
        """Returns the number of entries that are not empty."""
        return (self.score.cost < jnp.inf).sum(dtype=jnp.int32)

    def at(self, index: int | Array) -> "Entries":
        return jax.tree.map(lambda rows: rows[index], self)

    def where(self, is_real: Array) -> "Entries":
        """Empties the entries for which `is_real` is false."""
        score = select(is_real, self.score, self.score.unknown())
        return Entries(self.position, score, self.extras, self.size, self.radius, self.lasts)

    def merged(self, others: "Entries", box: Box) -> "Entries":
        """Returns the best `size` entries of both lists, without those near a better one."""
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)
        if len(both.position) > _MOST_COMPARED * self.size:
            both = both.at(_order(both.score)[: _MOST_COMPARED * self.size])
        if self.radius:
            ranks = both.score.ranks()
            points = both.position.T
            offsets = box.in_units(box.shortest(points[None] - both.position[..., None]))
            is_near = jnp.abs(offsets).max(1) < self.radius
            both = both.where(~(is_near & (ranks[:, None] < ranks[None])).any(0))
        return both.at(_order(both.score)[: self.size])


class Board(NamedTuple):
    """The lists that cooperating swarms share. One swarm's report is a board of single entries.

    Attributes:
        elite: The best points, which migrate to other swarms.
        optima: The points on which a swarm has converged.
        own: Any pytree of further `Entries` that the method defines in its `report`.
    """

    elite: Entries
    optima: Entries
    own: PyTree = None

    def each_list(self, function: Callable[..., Entries], *others: "Board") -> "Board":
        """Applies `function` to each list, together with the same list of any `others`."""
        return jax.tree.map(function, self, *others, is_leaf=lambda n: isinstance(n, Entries))

    def merged(self, others: "Board", box: Box) -> "Board":
        return self.each_list(lambda old, new: old.merged(new, box), others)

    def for_next_round(self) -> "Board":
        """Empties the lists that last for only one round."""
        return self.each_list(lambda entries: entries.where(jnp.bool_(entries.lasts)))

    def emptied(self) -> "Board":
        """Returns the board of empty lists into which reports like this one can be merged."""

        def empty(entry: Entries) -> Entries:
            rows = jax.tree.map(lambda a: jnp.zeros((entry.size, *a.shape), a.dtype), entry)
            return rows.where(jnp.bool_(False))

        return self.each_list(empty)


def _order(scores: Score) -> Array:
    """Returns the indices that sort `scores`, best first."""
    return jnp.lexsort(jax.tree.leaves(scores))
