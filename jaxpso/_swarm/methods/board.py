"""The board: what cooperating swarms share, as a few short lists of their best distinct points.

Boards merge into a board of the same size. So an exchange costs the same for any number of swarms,
and the boards of tiles, devices and processes can be merged one after another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import PyTree, select, static, struct


@struct
class Entries:
    """One entry, or a list of them along a leading axis, best first. Empty ones cost infinity."""

    position: Array
    score: Score
    extras: PyTree = None
    size: int = static(default=32)
    radius: float = static(default=1e-3)  # closer entries are one, as a fraction of the box
    lasts: bool = static(default=True)  # if false, the list is emptied after each round

    @property
    def count(self) -> Array:
        return (self.score.cost < jnp.inf).sum(dtype=jnp.int32)

    def at(self, index: Any) -> "Entries":
        return jax.tree.map(lambda rows: rows[index], self)

    def where(self, is_real: Array) -> "Entries":
        """Empties the entries that are not real."""
        score = select(is_real, self.score, self.score.unknown())
        return Entries(self.position, score, self.extras, self.size, self.radius, self.lasts)

    def merged(self, others: "Entries", box: Box) -> "Entries":
        """The best `size` of both lists, without entries that are near a better one."""
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, others)
        if len(both.position) > 4 * self.size:  # the comparison below is quadratic
            both = both.at(_order(both.score)[: 4 * self.size])
        if self.radius:
            ranks = both.score.ranks()
            points = both.position.T
            offsets = box.in_units(box.shortest(points[None] - both.position[..., None]))
            is_near = jnp.abs(offsets).max(1) < self.radius
            both = both.where(~(is_near & (ranks[:, None] < ranks[None])).any(0))
        return both.at(_order(both.score)[: self.size])


class Board(NamedTuple):
    elite: Entries  # the best points, which migrate
    optima: Entries  # points on which a swarm has converged
    own: PyTree = None  # further lists, of the method's

    def each_list(self, function: Any, *others: "Board") -> "Board":
        return jax.tree.map(function, self, *others, is_leaf=lambda n: isinstance(n, Entries))

    def merged(self, others: "Board", box: Box) -> "Board":
        return self.each_list(lambda own, new: own.merged(new, box), others)

    def for_next_round(self) -> "Board":
        return self.each_list(lambda entries: entries.where(jnp.bool_(entries.lasts)))

    def emptied(self) -> "Board":
        """A board with nothing on it, for reports of the shape of this one."""

        def empty(entry: Entries) -> Entries:
            rows = jax.tree.map(lambda a: jnp.zeros((entry.size, *a.shape), a.dtype), entry)
            return rows.where(jnp.bool_(False))

        return self.each_list(empty)


def _order(scores: Score) -> Array:
    return jnp.lexsort(jax.tree.leaves(scores))
