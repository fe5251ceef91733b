"""The search for every minimum. In each round,

1. new searches take the free places in the batch, at `starts` that are in no known basin;
2. all searches take a few steps;
3. those that have come into a known basin, or into that of a better search, leave;
4. those that have converged make `claims`, and the claims that have held become `known`.

Sampling the box, and searching once in each basin, follows HillVallEA (Maree, Alderliesten,
Thierens and Bosman, 2018).
"""

import numpy as np

from jaxpso._minima import claims, searches, starts
from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.known import Ends, KnownMinima
from jaxpso._minima.points import joined, take, where
from jaxpso._minima.searches import Searches

_RADIUS = 0.5  # of a new search, at most, as a share of the way to the nearest better point
_RADIUS_RANGE = 2.0  # how much smaller it may be, in e-folds
_FARTHEST_BOTTOM = 6  # of a basin that a search may be in, in its radii

_USUAL_AGE = 15  # in rounds; while a search is older, fewer run at once, so that it can finish
_LEAST_SHARE_RUNNING = 1 / 4
_FIRST_GUESS_OF_A_LIFE = 6  # rounds
_ROUNDS_OF_A_CLAIM = 4
_EVALS_WITH_TESTS = 1.2  # for each evaluation of a search
_EVALS_TO_FIND_STARTS = 2  # in a round, for each one that the free places would have used


class Rounds:
    def __init__(self, batches: Batches, within: float) -> None:
        self.batches = batches
        self.within = within
        sample = starts.first_sample(batches)
        self.hills = Hills(batches, sample)
        self.queue = starts.Queue(batches, self.hills, sample, only_lowest=within < np.inf)

        nothing = take(sample, slice(0))
        self.known = KnownMinima.empty(nothing, self.hills)
        self.running = searches.begun(nothing, np.zeros(0), searches.round_shape(nothing), batches)
        self.debt = 0  # evaluations that finding starts has had beyond its share
        self.lives = [_FIRST_GUESS_OF_A_LIFE]  # the ages at which searches have converged

    def minima(self) -> Ends:
        """Those that are `within` reach of the lowest."""
        ends = self.known.minima()
        highest = (ends.point.cost + ends.rounding).min(initial=np.inf) + self.within
        return take(ends, ends.point.cost - ends.rounding <= highest)

    def run_one(self) -> bool:
        """False if the budget has ended."""
        self._admit()
        order = self.running.best.order()
        count = min(self._n_places(), int(self._n_affordable_rounds()))
        if not len(order[:count]):
            return self._n_free() > 0
        parked = take(self.running, order[count:])
        running = take(self.running, order[:count]).advanced(self.batches)

        tested, self.known = claims.judged(take(running, running.has_claim), self.known)
        running = self._promising(joined(take(running, ~running.has_claim), tested))
        has_converged = running.course.has_converged
        self.running = joined(take(running, ~has_converged), parked)
        if (ended := take(running, has_converged & running.best.is_feasible)).size:
            self.lives += ended.age.tolist()
            nudged, self.known = claims.made(ended, self.known)
            self.running = joined(self.running, nudged)
        return True

    def _admit(self) -> None:
        batches = self.batches
        if (n_free := self._n_free()) <= 0:
            return
        self.debt -= _EVALS_TO_FIND_STARTS * n_free * batches.evals_of_a_search
        if self.debt > 0 and self.running.size:
            return
        n_before = batches.n_evals
        ends = self.known.ends.point
        self.queue.renew_if_spent(self.minima().point, ends)
        point, reach, _ = self.queue.pop(n_free, bottoms=joined(ends, self.running.best))
        self.debt = batches.n_evals - n_before

        radius = reach * _RADIUS * np.exp(-_RADIUS_RANGE * batches.rng.uniform(size=point.size))
        new = searches.begun(point, radius, searches.round_shape(point), batches)
        self.running = joined(self.running, new)

    def _promising(self, running: Searches) -> Searches:
        """Without those that are in a known basin, or that cannot come `within` reach."""
        is_hopeless = running.cannot_reach(self.batches.lowest + self.within)
        running = take(running, running.has_claim | ~is_hopeless)
        has_claim = running.has_claim
        bottoms = joined(self.known.ends.point, where(has_claim, running.claim.point, running.best))
        farthest = np.where(has_claim, 0, _FARTHEST_BOTTOM * running.radius)
        return take(running, ~self.hills.is_in_a_basin(running.best, bottoms, farthest))

    def _n_places(self) -> int:
        share = np.clip(_USUAL_AGE / self.running.age.max(initial=1), _LEAST_SHARE_RUNNING, 1)
        return max(int(share * self.batches.n_searches), 2)

    def _n_affordable_rounds(self) -> float:
        """Of one search."""
        return self.batches.n_left / (_EVALS_WITH_TESTS * self.batches.evals_of_a_search)

    def _n_free(self) -> int:
        """A search starts only if the budget is likely to see it and all the others through."""
        life = np.mean(self.lives) + _ROUNDS_OF_A_CLAIM
        spare = self._n_affordable_rounds() - np.maximum(life - self.running.age, life / 3).sum()
        return min(self._n_places() - self.running.size, int(spare / life))
