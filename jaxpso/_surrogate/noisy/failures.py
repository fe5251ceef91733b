"""Finds out whether calls fail only in a part of the box, or everywhere as on a flaky machine.

A search calls mostly near its best point, so it would never learn that. So if calls there fail at
times, a point far from all failures is called again and again, until it fails too or chance can no
longer explain that it has not.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.noisy.draws import SiteDraws

# The rate of failure at a point is that of this many nearest calls. More calls give a steadier
# rate, but a less local one.
_NEARBY_CALLS = 40
# With fewer failures among them, the rate is too unsure to test.
_LEAST_FAILURES = 3
# A point that fails at that same rate passes for safe with this chance.
_CHANCE = 0.02
# Once this many far points have failed too, the machine counts as flaky.
_MOST_TRIES = 4


class LocalFailureTest(NamedTuple):
    """The state of the test, which `NoisySearch` renews before each choice of points."""

    site: int | None = None  # This is the far point that is being called, if any.
    n_tries: int = 0  # This many far points have been tried.
    n_batches: int = 0  # The test has had calls in this many batches.
    # Once a far point is known to be safe, this is the rate of failure where calls do fail.
    local_rate: float = 0.0

    def after(self, draws: SiteDraws, most_batches: float) -> "LocalFailureTest":
        """Returns the test as it stands after `draws`. Its `site`, if any, is to be called next."""
        if self.local_rate or self.n_batches >= most_batches:
            return self._replace(site=None)
        n_calls = np.bincount(draws.sites)
        n_failed = np.bincount(draws.sites, draws.has_failed)
        is_by_chance = (n_failed > 0) & (n_failed < n_calls)
        if not is_by_chance.any() or n_failed.all():
            return self._replace(site=None)
        rate = self._rate_near(int((n_calls * is_by_chance).argmax()), draws)
        if not rate:
            return self._replace(site=None)

        if self.site is not None and not n_failed[self.site]:
            if (1 - rate) ** (n_calls[self.site] - 1) < _CHANCE:
                return self._replace(site=None, local_rate=rate)
            return self._replace(n_batches=self.n_batches + 1)
        if self.n_tries >= _MOST_TRIES:
            return self._replace(site=None)
        failed = draws.coordinates[n_failed > 0][-_NEARBY_CALLS:]
        gaps = np.linalg.norm(draws.cube.offsets(draws.coordinates[:, None], failed), axis=2).min(1)
        farthest = int(np.where(n_failed > 0, -1, gaps).argmax())
        return LocalFailureTest(farthest, self.n_tries + 1, self.n_batches + 1)

    def _rate_near(self, site: int, draws: SiteDraws) -> float:
        """Returns the rate of failure near `site`, or 0 if too few calls have failed there.

        The calls at the test's own site are left out.
        """
        is_counted = draws.sites != self.site
        offsets = draws.cube.offsets(draws.coordinates, draws.coordinates[site])
        distances = np.linalg.norm(offsets, axis=1)
        nearest = np.argsort(distances[draws.sites[is_counted]], kind="stable")[:_NEARBY_CALLS]
        has_failed = draws.has_failed[is_counted][nearest]
        return float(has_failed.mean()) if has_failed.sum() >= _LEAST_FAILURES else 0.0
