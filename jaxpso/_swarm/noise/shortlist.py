"""The points that may be the answer under noise, and the race that is drawn up from them.

    [ the favourite | survivors of the last race | guesses | neighbours of the favourite ]

Points are columns, as the objective gets them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box, far
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise.race import (
    CAUTION_ELSEWHERE,
    CAUTION_NEARBY,
    INSIDE,
    Entrants,
    Race,
    Standing,
)
from jaxpso._swarm.noise.statistics import Failures, SampleStatistics

# The survivors of a race are its winner, and the best points that are so far from those before
# them. Distances are shares of the box, and another choice or order is further than any.
ANOTHER_CHOICE = 2.0
_RADII = 0.05, 0.2, 0.4
_RADII_WITH_CHOICES = 0.2, ANOTHER_CHOICE, ANOTHER_CHOICE
N_SURVIVORS = 1 + len(_RADII)
N_GUESSES = 4
FIRST_NEIGHBOUR = 1 + N_SURVIVORS + N_GUESSES

# The neighbours, in multiples of `Favourite.way`. Downhill lies the edge of a cliff that a descent
# keeps away from. Uphill, the constraints hold with more room.
_SHARES = np.array([1, 0.55, 0.3, -0.1, -0.3, -0.8])
N_FINALISTS = FIRST_NEIGHBOUR + len(_SHARES)
# Four of them change a whole number instead: the steepest one (0), or the next (1).
_WHOLE_NUMBER = np.array([-1, 1, 0, 1, 0, -1])
# On the way back to a survivor, they are shares of that way.
_SHARES_BACK = np.array([0.9, 0.75, 0.6, 0.15, 0.45, 0.3])
_LOOKS_FOR_AN_EDGE = np.array([True, False, True, False, True, True])
_QUIET = 0.2  # of the favourite's standard deviation: a survivor with less has no such losses

_NEAR = 4  # widths of a descent: so far, it has seen that its answer is the best
_NEAR_IN_THE_BOX = 0.15  # and so far with its first steps, which were wider


class Favourite(NamedTuple):
    """The present estimate of a search, and what the search knows about its surroundings."""

    point: Array
    way: Array  # in which a typical draw falls, in the coordinates of the box
    widths: Array  # of the descent that placed it, likewise; 0 if none did
    noise: Array  # the standard deviation of the cost there
    noise_of_a_step: Array  # that of the change in the cost over `widths`, under one key

    @staticmethod
    def unrefined(point: Array, way: Array, dtype: Any) -> "Favourite":
        zero = jnp.zeros((), dtype)
        return Favourite(point, way, jnp.zeros_like(way), zero, zero)


class Shortlist(NamedTuple):
    """All that a race needs to know of the search before it. It outlasts the swarm."""

    favourite: Favourite
    survivors: Array  # the last winner comes first
    behind: Array  # the mean cost of each above the winner's; infinite for an empty place
    gaps: SampleStatistics  # the draws of each less those of the winner
    guesses: Array  # the user's first, or the best points of an old checkpoint; NaN for none
    overshoots: Array  # whether the last race found the method's own best point infeasible
    is_safer: Array  # which survivors were free of the losses or failures of its favourite
    failures: Failures

    @staticmethod
    def of(point: Array, guesses: Array, dtype: Any) -> "Shortlist":
        """Before the first race."""
        guesses = guesses[:, :N_GUESSES]
        n_missing = N_GUESSES - guesses.shape[1]
        return Shortlist(
            favourite=Favourite.unrefined(point, jnp.zeros_like(point), dtype),
            survivors=jnp.tile(point, (1, N_SURVIVORS)),
            behind=jnp.full(N_SURVIVORS, jnp.inf, dtype),
            gaps=SampleStatistics.empty((N_SURVIVORS,), dtype),
            guesses=jnp.pad(guesses, [(0, 0), (0, n_missing)], constant_values=jnp.nan),
            overshoots=jnp.bool_(False),
            is_safer=jnp.zeros(N_SURVIVORS, bool),
            failures=Failures.unknown(dtype),
        )

    def entrants(self, box: Box, neighbours: Array, inside: float) -> Entrants:
        """A neighbour that is NaN does not run.

        A descent aims inside the noisy inequalities with many draws. So of its favourite, only
        `inside` standard errors are asked.
        """
        favourite = self.favourite
        points = jnp.hstack([favourite.point, self.survivors, self.guesses, neighbours])
        is_there = _in_place(self.behind < jnp.inf, True) & ~jnp.isnan(points).any(0)
        points = jnp.where(is_there, points, favourite.point)
        is_same = (points[:, :, None] == points[:, None]).all(0)
        is_repeated = (is_same & is_there & np.tri(N_FINALISTS, k=-1, dtype=bool)).any(1)

        offsets = jnp.abs(box.between(favourite.point, points))
        n_widths = jnp.where(offsets > 0, offsets / favourite.widths, 0).max(0)
        is_placed = favourite.widths.any()
        is_near = (n_widths < _NEAR) | (distances(points, favourite.point, box) < _NEAR_IN_THE_BOX)
        caution = jnp.where(is_near, CAUTION_NEARBY, CAUTION_ELSEWHERE)
        expected = jnp.fmin(favourite.noise, favourite.noise_of_a_step * n_widths)
        dtype = self.behind.dtype
        gaps = SampleStatistics(*(_in_place(part, 0) for part in self.gaps))
        # A descent stays in the basin of the last winner, so the gaps to other basins still hold.
        is_carried = is_placed & ~is_near & is_there & ~is_repeated
        return Entrants(
            points=points,
            runs=is_there & ~is_repeated,
            is_placed=is_placed,
            caution=jnp.where(is_placed, caution, 0).astype(dtype),
            earlier_gaps=SampleStatistics(*(jnp.where(is_carried, part, 0) for part in gaps)),
            least_deviation=jnp.maximum(expected, gaps.deviation).astype(dtype),
            inside=jnp.where(is_placed, inside, INSIDE).astype(dtype),
            failures=self.failures,
        )

    def neighbours(self, box: Box) -> Array:
        """Along the favourite's way. Some change only one whole number, and by exactly 1.

        A method that ranks single draws overshoots a noisy limit. The limit then lies between its
        best point and the last winner, and so do the neighbours. Likewise, the edge of a region
        with losses lies on the way to a point without them, and some neighbours look for it.
        """
        point, way, widths, *_ = self.favourite
        centre = box.unsnap(point)
        goes_back = self.overshoots & ~widths.any()
        safest = jnp.where(goes_back, 0, self.is_safer.argmax())
        goes_back |= self.is_safer.any() & _LOOKS_FOR_AN_EDGE
        way = jnp.where(goes_back, box.between(point, columns(self.survivors, safest)), way)
        shares = jnp.where(goes_back, _SHARES_BACK, _SHARES).astype(box.dtype)
        along = box.snap(box.clip(centre + shares * way))
        if box.unordered is not None:
            along = jnp.where(box.unordered, point, along)
        along = jnp.where(way == 0, point, along)
        if box.integral is None:
            return along

        is_whole = box.integral & (box.widths > 1)
        if box.unordered is not None:
            is_whole &= ~box.unordered
        steepness = jnp.where(is_whole, jnp.abs(box.in_units(self.favourite.way)), -1)
        is_changed = ~goes_back & is_whole & (Score(-steepness).ranks() == _WHOLE_NUMBER)
        changed = point + jnp.where(is_changed, jnp.where(shares * way > 0, 1, -1), 0)
        low, high = box.limits
        changed = jnp.where((changed < low) | (changed > high), point, changed)
        return jnp.where(is_changed.any(0), changed, along)

    def with_rival(self, point: Array, is_real: Array) -> "Shortlist":
        """With `point` in the place of the survivor that is nearest to the winner."""
        changed = self._replace(
            survivors=self.survivors.at[:, 1:2].set(point), behind=self.behind.at[1].set(0)
        )
        return select(is_real, changed, self)

    def after(self, race: Race, standing: Standing, box: Box) -> "Shortlist":
        """With the survivors of `race`. One that did not run keeps its earlier place."""
        points = race.entrants.points
        winner = standing.winner
        behind = self._behind(race, standing)
        radii = _RADII if box.unordered is None else _RADII_WITH_CHOICES
        others = best_apart(points, Score(behind), columns(points, winner), radii, box)
        kept = jnp.append(winner, others)

        gaps = race.gaps.at(winner)
        gaps = select(
            gaps.n_draws > 0, gaps, SampleStatistics(*(_in_place(part, 0) for part in self.gaps))
        )
        gaps = SampleStatistics(*(part.at[winner].set(0) for part in gaps))
        return self._replace(
            survivors=points[:, kept],
            behind=behind[kept].at[0].set(0),
            gaps=gaps.at(kept),
            overshoots=~standing.is_eligible[0] & standing.is_eligible[winner],
            is_safer=self._safer(race, standing)[kept],
            failures=standing.failures,
        )

    def _behind(self, race: Race, standing: Standing) -> Array:
        """How far each finalist is behind the winner. One that fails more is not to be kept."""
        gaps = race.mean_gaps()[:, standing.winner]
        has_run = race.statistics.n_draws > 0
        behind = jnp.where(standing.is_eligible, gaps, far(self.behind.dtype))
        behind = jnp.where(standing.fails_more, jnp.inf, behind)
        over_last_winner = jnp.where(has_run[1], jnp.maximum(gaps[1], 0), 0)
        return jnp.where(has_run, behind, _in_place(self.behind + over_last_winner, jnp.inf))

    def _safer(self, race: Race, standing: Standing) -> Array:
        """Which finalists are free of the favourite's losses. A race without any says nothing."""
        statistics = race.statistics
        is_quiet = statistics.cost.deviation < _QUIET * statistics.cost.deviation[0]
        never_fails = (statistics.n_failed == 0) & (statistics.n_failed[0] > 0)
        is_safer = (is_quiet | never_fails) & standing.is_eligible
        return jnp.where(is_safer.any(), is_safer, _in_place(self.is_safer, False))


def _in_place(of_survivors: Array, otherwise: Any) -> Array:
    """A value for every finalist."""
    return jnp.pad(of_survivors, (1, N_FINALISTS - 1 - N_SURVIVORS), constant_values=otherwise)


def distances(points: Array, point: Array, box: Box) -> Array:
    """The largest offset of any coordinate, as a share of the box."""
    offsets = jnp.abs(box.in_units(box.between(point, points)))
    if box.unordered is not None:
        offsets = jnp.where(box.unordered & (offsets > 0), ANOTHER_CHOICE, offsets)
    return offsets.max(0)


def best_apart(
    points: Array, scores: Score, first: Array, radii: tuple[float, ...], box: Box
) -> Array:
    """For each radius, the index of the best point that is so far from `first` and those before.

    If none is that far away, it is the furthest.
    """
    ranks = scores.ranks().astype(box.dtype)
    nearest = jnp.where(scores.cost < jnp.inf, distances(points, first, box), 0)
    chosen = []
    for radius in radii:
        index = Score(ranks, jnp.maximum(radius - nearest, 0)).argbest()
        nearest = jnp.minimum(nearest, distances(points, columns(points, index), box))
        chosen.append(index)
    return jnp.stack(chosen)
