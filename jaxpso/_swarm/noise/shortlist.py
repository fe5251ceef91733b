"""Keeps the points that may be the answer under noise, and picks the finalists of a race from them.

    [ the favourite | survivors of the last race | guesses | neighbours of the favourite ]

The survivors keep other basins in the running, and the neighbours test the favourite's close
surroundings. Points are columns, as the objective gets them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.box import Box, far
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select
from jaxpso._swarm.methods.swarm import columns
from jaxpso._swarm.noise.race import (
    CAUTION_ELSEWHERE,
    CAUTION_NEARBY,
    ERRORS_INSIDE,
    Entrants,
    Race,
    Standing,
)
from jaxpso._swarm.noise.statistics import Failures, SampleStatistics

# Distances are shares of the box. Another choice or order counts as further than any of them.
ANOTHER_CHOICE = 2.0
# The survivors of a race are its winner and, for each radius, the best point that is so far from
# those before it. The radii rise, so that both near and far basins keep a survivor.
_RADII = 0.05, 0.2, 0.4
_RADII_WITH_CHOICES = 0.2, ANOTHER_CHOICE, ANOTHER_CHOICE
N_SURVIVORS = 1 + len(_RADII)
# This many of the user's guesses have a place in the races. More would thin out the draws.
N_GUESSES = 4
FIRST_NEIGHBOUR = 1 + N_SURVIVORS + N_GUESSES

# The next four arrays have an entry for each neighbour.
# The neighbours lie at these multiples of `Favourite.way`. Downhill may lie the edge of a cliff
# that a descent keeps away from. Uphill, the constraints hold with more room.
_SHARES = np.array([1, 0.55, 0.3, -0.1, -0.3, -0.8])
N_FINALISTS = FIRST_NEIGHBOUR + len(_SHARES)
# Where there are whole numbers, four neighbours change one of those instead: the steepest (0), or
# the second steepest (1).
_WHOLE_NUMBER = np.array([-1, 1, 0, 1, 0, -1])
# Neighbours on the way back to a survivor lie at these shares of that way.
_SHARES_BACK = np.array([0.9, 0.75, 0.6, 0.15, 0.45, 0.3])
# If a survivor is free of the favourite's losses, these neighbours go back towards it.
_LOOKS_FOR_AN_EDGE = np.array([True, False, True, False, True, True])

# A finalist with less than this share of the favourite's standard deviation is taken to be free of
# the favourite's rare losses.
_QUIET_SHARE = 0.2

# Within this many of its widths, a descent has seen that its answer is the best point.
_NEAR_IN_WIDTHS = 4
# It has seen the same within this share of the box by its first steps, which were wider.
_NEAR_IN_THE_BOX = 0.15


class Favourite(NamedTuple):
    """The present estimate of a search, and what the search knows about its surroundings.

    Attributes:
        point: The estimate.
        way: The offset along which its neighbours lie, in the coordinates of the box. It mostly
            points to where a typical draw costs less.
        widths: The widths of the descent that placed it, in the same coordinates, or 0 if none did.
        noise: The standard deviation of the cost there.
        noise_of_a_step: That of the change in the cost over `widths`, under one key.
    """

    point: Array
    way: Array
    widths: Array
    noise: Array
    noise_of_a_step: Array

    @staticmethod
    def unrefined(point: Array, way: Array, dtype: DTypeLike) -> "Favourite":
        """Returns a favourite that no descent has placed."""
        zero = jnp.zeros((), dtype)
        return Favourite(point, way, jnp.zeros_like(way), zero, zero)


class Shortlist(NamedTuple):
    """All that a race needs to know of the search before it.

    It is part of a search's summary, so the final race still has it when the swarm is gone.

    Attributes:
        favourite: The point that the search puts forward.
        survivors: The points that are kept from the last race. Its winner comes first.
        behind: The mean cost of each above the winner's. It is infinite for an empty place.
        gaps: The draws of each less those of the winner.
        guesses: The user's first guesses, or the best points of an old checkpoint. An empty place
            holds NaN.
        overshoots: Whether the last race found its favourite infeasible, or failing too often,
            while its winner was neither.
        is_safer: Which survivors were free of the losses or failures of that race's favourite.
        failures: What the races so far have shown about failures.
    """

    favourite: Favourite
    survivors: Array
    behind: Array
    gaps: SampleStatistics
    guesses: Array
    overshoots: Array
    is_safer: Array
    failures: Failures

    @staticmethod
    def of(point: Array, guesses: Array, dtype: DTypeLike) -> "Shortlist":
        """Returns the shortlist before the first race, with `point` as the favourite."""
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
        """Returns the finalists of a race. One that is NaN, or repeats another, does not run.

        A descent aims inside the noisy inequalities with many draws. So if one has placed the
        favourite, that needs to lie only `inside` standard errors within them.
        """
        favourite = self.favourite
        points = jnp.hstack([favourite.point, self.survivors, self.guesses, neighbours])
        is_there = _for_all_finalists(self.behind < jnp.inf, True) & ~jnp.isnan(points).any(0)
        points = jnp.where(is_there, points, favourite.point)
        is_same = (points[:, :, None] == points[:, None]).all(0)
        is_repeated = (is_same & is_there & np.tri(N_FINALISTS, k=-1, dtype=bool)).any(1)

        offsets = jnp.abs(box.between(favourite.point, points))
        n_widths = jnp.where(offsets > 0, offsets / favourite.widths, 0).max(0)
        is_placed = favourite.widths.any()
        is_near = (n_widths < _NEAR_IN_WIDTHS) | (
            distances(points, favourite.point, box) < _NEAR_IN_THE_BOX
        )
        caution = jnp.where(is_near, CAUTION_NEARBY, CAUTION_ELSEWHERE)
        expected = jnp.fmin(favourite.noise, favourite.noise_of_a_step * n_widths)
        dtype = self.behind.dtype
        gaps = SampleStatistics(*(_for_all_finalists(part, 0) for part in self.gaps))
        # A descent stays in the basin of the last winner, so the gaps to other basins still hold.
        is_carried = is_placed & ~is_near
        if box.integral is not None:
            # Whole numbers recur. If the favourite is a survivor, all the gaps to it are known.
            is_survivor = (self.survivors == favourite.point).all(0) & (self.behind < jnp.inf)
            gaps = select(is_survivor.any(), self._gaps_to(is_survivor.argmax()), gaps)
            is_carried |= is_survivor.any()
        is_carried &= is_there & ~is_repeated
        return Entrants(
            points=points,
            runs=is_there & ~is_repeated,
            is_placed=is_placed,
            caution=jnp.where(is_placed, caution, 0).astype(dtype),
            earlier_gaps=SampleStatistics(*(jnp.where(is_carried, part, 0) for part in gaps)),
            least_deviation=jnp.maximum(expected, gaps.deviation).astype(dtype),
            inside=jnp.where(is_placed, inside, ERRORS_INSIDE).astype(dtype),
            failures=self.failures,
        )

    def _gaps_to(self, survivor: Array) -> SampleStatistics:
        """Returns each finalist's gap to one `survivor`, from the gaps of both to the winner."""
        n_draws = self.gaps.n_draws.at[0].set(jnp.inf)  # The winner's own gap is exactly 0.
        gaps = SampleStatistics(
            n_draws=jnp.minimum(n_draws, n_draws[survivor]).at[survivor].set(0),
            mean=self.gaps.mean - self.gaps.mean[survivor],
            deviation=jnp.maximum(self.gaps.deviation, self.gaps.deviation[survivor]),
        )
        return SampleStatistics(*(_for_all_finalists(part, 0) for part in gaps))

    def neighbours(self, box: Box) -> Array:
        """Returns points along the favourite's `way`. Some only change one whole number by 1.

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
        """Puts `point` in the place of the second survivor, if it `is_real`.

        That survivor has the smallest of the radii, and so adds the least variety. What its draws
        have shown says nothing of the new point, and is forgotten.
        """
        changed = self._replace(
            survivors=self.survivors.at[:, 1:2].set(point),
            behind=self.behind.at[1].set(0),
            gaps=jax.tree.map(lambda part: part.at[1].set(0), self.gaps),
            is_safer=self.is_safer.at[1].set(False),
        )
        return select(is_real, changed, self)

    def after(self, race: Race, standing: Standing, box: Box) -> "Shortlist":
        """Keeps the survivors of `race`. One that did not run is ranked by its earlier gap."""
        points = race.entrants.points
        winner = standing.winner
        behind = self._behind(race, standing)
        radii = _RADII if box.unordered is None else _RADII_WITH_CHOICES
        others = best_apart(points, Score(behind), columns(points, winner), radii, box)
        kept = jnp.append(winner, others)

        gaps = race.gaps.at(winner)
        gaps = select(
            gaps.n_draws > 0,
            gaps,
            SampleStatistics(*(_for_all_finalists(part, 0) for part in self.gaps)),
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
        """Returns how far each finalist's mean cost is above the winner's.

        One that is infeasible ranks after all eligible ones, and one that fails more is not kept.
        """
        gaps = race.mean_gaps()[:, standing.winner]
        has_run = race.statistics.n_draws > 0
        behind = jnp.where(standing.is_eligible, gaps, far(self.behind.dtype))
        behind = jnp.where(standing.fails_more, jnp.inf, behind)
        over_last_winner = jnp.where(has_run[1], jnp.maximum(gaps[1], 0), 0)
        return jnp.where(
            has_run, behind, _for_all_finalists(self.behind + over_last_winner, jnp.inf)
        )

    def _safer(self, race: Race, standing: Standing) -> Array:
        """Returns which finalists are free of the favourite's rare losses or failures.

        A race that shows no such finalist says nothing, and the earlier finding stays.
        """
        statistics = race.statistics
        is_quiet = statistics.cost.deviation < _QUIET_SHARE * statistics.cost.deviation[0]
        never_fails = (statistics.n_failed == 0) & (statistics.n_failed[0] > 0)
        is_safer = (is_quiet | never_fails) & standing.is_eligible
        return jnp.where(is_safer.any(), is_safer, _for_all_finalists(self.is_safer, False))


def _for_all_finalists(of_survivors: Array, otherwise: float) -> Array:
    """Returns a value for every finalist: the survivors' in their places, and else `otherwise`."""
    return jnp.pad(of_survivors, (1, N_FINALISTS - 1 - N_SURVIVORS), constant_values=otherwise)


def distances(points: Array, point: Array, box: Box) -> Array:
    """Returns each point's largest offset from `point` in any coordinate, as a share of the box."""
    offsets = jnp.abs(box.in_units(box.between(point, points)))
    if box.unordered is not None:
        offsets = jnp.where(box.unordered & (offsets > 0), ANOTHER_CHOICE, offsets)
    return offsets.max(0)


def best_apart(
    points: Array, scores: Score, first: Array, radii: tuple[float, ...], box: Box
) -> Array:
    """Picks a point for each radius, and returns their indices.

    It is the best point that is so far from `first` and from those picked before it. If none is
    that far away, it is the furthest.
    """
    ranks = scores.ranks().astype(box.dtype)
    nearest = jnp.where(scores.cost < jnp.inf, distances(points, first, box), 0)
    chosen = []
    for radius in radii:
        index = Score(ranks, jnp.maximum(radius - nearest, 0)).argbest()
        nearest = jnp.minimum(nearest, distances(points, columns(points, index), box))
        chosen.append(index)
    return jnp.stack(chosen)
