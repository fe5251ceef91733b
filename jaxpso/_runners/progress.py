"""The progress bar."""

import math

import numpy as np

from jaxpso._base import checks
from jaxpso._runners.loop import Outcome


class Bar:
    """Counts evaluations, so that tqdm's rate is evaluations a second."""

    def __init__(self, n_swarms: int, n_sweeps: int, n_particles: int, sign: int) -> None:
        tqdm = checks.import_extra("tqdm.auto", "progress", "tqdm").tqdm
        self.total = total = n_swarms * n_sweeps * n_particles
        self.bar = tqdm(total=total, unit=" evals", unit_scale=True, desc="jaxpso", miniters=0)
        self.n_sweeps, self.n_particles, self.sign = n_sweeps, n_particles, sign
        self.best = math.inf
        self.spent = self.saved = 0  # sweeps of the waves that have ended: run, and not needed

    def show(self, wave: Outcome, ended: bool) -> None:
        """Shows the waves that have ended, and this one."""
        cost, violation = wave.record.score
        feasible = cost if violation is None else np.where(violation == 0, cost, np.inf)
        self.best = min(self.best, float(np.min(feasible, initial=np.inf)))
        spent = self.spent + int(wave.sweeps.sum(dtype=np.int64))
        unused = (self.n_sweeps - wave.sweeps)[wave.status != 0]
        saved = self.saved + int(unused.sum(dtype=np.int64))
        if ended:
            self.spent, self.saved = spent, saved
        self.bar.total = self.total - saved * self.n_particles
        self.bar.set_postfix_str(f"best={self.sign * self.best:.7g}", refresh=False)
        self.bar.update(spent * self.n_particles - self.bar.n)

    def close(self) -> None:
        self.bar.close()
