"""Finds out whether calls fail only in a part of the box, or everywhere as on a flaky machine.

A search calls mostly near its best point, so it would never learn that. So if calls there fail at
times, a point far from all failures is called again and again, until it fails too or chance can no
longer explain that it has not.
"""

from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.noisy.draws import SiteDraws

_NEARBY_CALLS = 40  # whose failures give the rate at a point
_LEAST_FAILURES = 3
_CHANCE = 0.02  # that a point with the same rate would pass for safe
_MOST_TRIES = 4  # points that may fail before the machine counts as flaky


class Inquiry(NamedTuple):
    """It is renewed before each choice of points."""

    site: int | None = None  # that is being called
    n_tries: int = 0
    n_calls: int = 0
    local_rate: float = 0.0  # of the failures, once a point is known to be free of them

    def after(self, draws: SiteDraws, most_calls: float) -> "Inquiry":
        """Its `site` is the one to call next, if there is any."""
        if self.local_rate or self.n_calls >= most_calls:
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
            return self._replace(n_calls=self.n_calls + 1)
        if self.n_tries >= _MOST_TRIES:
            return self._replace(site=None)
        failed = draws.coordinates[n_failed > 0][-_NEARBY_CALLS:]
        gaps = np.linalg.norm(draws.cube.offsets(draws.coordinates[:, None], failed), axis=2).min(1)
        return Inquiry(
            int(np.where(n_failed > 0, -1, gaps).argmax()), self.n_tries + 1, self.n_calls + 1
        )

    def _rate_near(self, site: int, draws: SiteDraws) -> float:
        """Of failure, without the calls of the inquiry itself; 0 if too few have been seen."""
        counts = draws.sites != self.site
        offsets = draws.cube.offsets(draws.coordinates, draws.coordinates[site])
        distances = np.linalg.norm(offsets, axis=1)
        nearest = np.argsort(distances[draws.sites[counts]], kind="stable")[:_NEARBY_CALLS]
        has_failed = draws.has_failed[counts][nearest]
        return float(has_failed.mean()) if has_failed.sum() >= _LEAST_FAILURES else 0.0
