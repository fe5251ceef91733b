"""The search for every minimum, which goes in rounds. In each round,

1. new searches take the free places in the batch, at starts in no known basin (`starts.py`);
2. all searches take a few steps;
3. those that have come into a known basin, or into that of a better search, leave (`hills.py`);
4. those that have converged test their points (`nudges.py`), and the points that pass are grouped
   into minima (`known.py`).

Sampling the box, and searching once in each basin, follows HillVallEA (Maree, Alderliesten,
Thierens and Bosman, 2018).
"""

import numpy as np

from jaxpso._minima import nudges, searches, starts
from jaxpso._minima.batches import Batches
from jaxpso._minima.hills import Hills
from jaxpso._minima.known import Ends, KnownMinima
from jaxpso._minima.points import joined, take, where
from jaxpso._minima.searches import Searches

# The radius of a new search is at most this share of the way to the nearest better point, so that
# it tends to stay in its own basin.
_RADIUS = 0.5
# It is smaller than that at random, by up to this many e-folds.
_RADIUS_RANGE = 2.0
# A search is tested for being in a basin only if the bottom lies within this many of its radii.
_FARTHEST_BOTTOM = 6

# While a search is older than this many rounds, fewer run at once, so that it can finish. The other
# two numbers say how few they may become.
_USUAL_AGE = 15
_LEAST_SHARE_RUNNING = 1 / 4
_LEAST_RUNNING = 2

# These estimate what the searches still need of the budget. Estimates that are too low cut the last
# searches short, and ones that are too high leave a part of the budget unused.
_FIRST_GUESS_OF_AGE = 6  # A search is expected to converge after this many rounds, at first.
_ROUNDS_OF_A_NUDGE_TEST = 4
_LIFETIME_OVER_LEAST_REST = 3  # However old a search is, a third of a lifetime is kept for it.
_EVALS_WITH_TESTS = 1.2  # Each evaluation of a search costs this many, with the tests for hills.

# In a round, finding starts may take this many evaluations for each one that searches in the free
# places would have used.
_EVALS_TO_FIND_STARTS = 2


class Rounds:
    """The state of one call of `minima`, which calls `run_one` until the budget is spent.

    Only the minima whose cost is `within` so much of the lowest are wanted.
    """

    def __init__(self, batches: Batches, within: float) -> None:
        self.batches = batches
        self.within = within
        sample = starts.first_sample(batches)
        self.hills = Hills(batches, sample)
        self.queue = starts.Queue(batches, self.hills, sample, only_lowest=within < np.inf)

        nothing = take(sample, slice(0))
        self.known = KnownMinima.empty(nothing, self.hills)
        self.running = searches.begun(nothing, np.zeros(0), searches.round_shape(nothing), batches)
        self.overspent = 0  # Finding starts has had this many evaluations beyond its share.
        self.ages_at_convergence = [_FIRST_GUESS_OF_AGE]

    def minima(self) -> Ends:
        """Returns the minima so far whose cost is `within` reach of the lowest."""
        ends = self.known.minima()
        highest = (ends.point.cost + ends.rounding).min(initial=np.inf) + self.within
        return take(ends, ends.point.cost - ends.rounding <= highest)

    def run_one(self) -> bool:
        """Runs one round, and returns False if the budget has no room for any more searching."""
        self._start_new_searches()
        order = self.running.best.order()
        count = min(self._n_places(), int(self._n_affordable_rounds()))
        if not len(order[:count]):
            return self._n_free() > 0
        # If not all searches can run, the worst wait for a later round.
        parked = take(self.running, order[count:])
        running = take(self.running, order[:count]).advanced(self.batches)

        tested, self.known = nudges.continue_tests(take(running, running.is_testing), self.known)
        running = self._promising(joined(take(running, ~running.is_testing), tested))
        has_converged = running.state.has_converged
        self.running = joined(take(running, ~has_converged), parked)
        if (ended := take(running, has_converged & running.best.is_feasible)).size:
            self.ages_at_convergence += ended.age.tolist()
            nudged, self.known = nudges.begin_tests(ended, self.known)
            self.running = joined(self.running, nudged)
        return True

    def _start_new_searches(self) -> None:
        """Fills the free places, unless finding starts has lately cost more than its share."""
        batches = self.batches
        if (n_free := self._n_free()) <= 0:
            return
        self.overspent -= _EVALS_TO_FIND_STARTS * n_free * batches.evals_per_search_round
        if self.overspent > 0 and self.running.size:
            return
        n_before = batches.n_evals
        ends = self.known.ends.point
        self.queue.renew_if_spent(self.minima().point, ends)
        point, reach, _ = self.queue.pop(n_free, bottoms=joined(ends, self.running.best))
        self.overspent = batches.n_evals - n_before

        radius = reach * _RADIUS * np.exp(-_RADIUS_RANGE * batches.rng.uniform(size=point.size))
        new = searches.begun(point, radius, searches.round_shape(point), batches)
        self.running = joined(self.running, new)

    def _promising(self, running: Searches) -> Searches:
        """Drops the searches that cannot come `within` reach, or that are in a basin.

        That may be the basin of a known end or of a better search. A search that is testing a point
        is never dropped.
        """
        is_hopeless = running.cannot_reach(self.batches.lowest_cost + self.within)
        running = take(running, running.is_testing | ~is_hopeless)
        is_testing = running.is_testing
        bottoms = joined(self.known.ends.point, where(is_testing, running.test.point, running.best))
        farthest = np.where(is_testing, 0, _FARTHEST_BOTTOM * running.radius)
        return take(running, ~self.hills.is_in_a_basin(running.best, bottoms, farthest))

    def _n_places(self) -> int:
        """Returns how many searches may run at once."""
        share = np.clip(_USUAL_AGE / self.running.age.max(initial=1), _LEAST_SHARE_RUNNING, 1)
        return max(int(share * self.batches.n_searches), _LEAST_RUNNING)

    def _n_affordable_rounds(self) -> float:
        """Returns for how many rounds the rest of the budget could run a single search."""
        return self.batches.n_left / (_EVALS_WITH_TESTS * self.batches.evals_per_search_round)

    def _n_free(self) -> int:
        """Returns how many new searches may start, which can be negative.

        A search starts only if the budget is likely to see it and all the others through.
        """
        lifetime = np.mean(self.ages_at_convergence) + _ROUNDS_OF_A_NUDGE_TEST
        n_needed = np.maximum(lifetime - self.running.age, lifetime / _LIFETIME_OVER_LEAST_REST)
        spare = self._n_affordable_rounds() - n_needed.sum()
        return min(self._n_places() - self.running.size, int(spare / lifetime))
