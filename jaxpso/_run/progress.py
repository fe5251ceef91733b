"""The progress bar of a direct call, which tqdm draws."""

import time
from typing import Any

import numpy as np

from jaxpso._engine.summary import Summary
from jaxpso._inputs import checks

# Updates may take this share of the run's time. One for a million problems takes a while.
_MOST_SHARE_OF_TIME = 0.01


def evaluations_bar(total: int) -> Any:
    """Returns a tqdm bar that counts evaluations, so that its rate is evaluations a second."""
    tqdm = checks.import_extra("tqdm.auto", "progress", "tqdm").tqdm
    style = {"unit_scale": True, "miniters": 0}
    return tqdm(total=total, unit=" evals", desc="jaxpso", postfix="compiling", **style)


class ProgressBar:
    """Shows the evaluations and the best cost in the driver's summary, which changes in place."""

    def __init__(self, summary: Summary, n_steps: int, step_size: int, sign: int) -> None:
        self.bar = evaluations_bar(len(summary.steps) * n_steps * step_size)
        self.summary = summary
        self.n_steps = n_steps
        self.step_size = step_size
        self.sign = sign
        self.next_update = 0.0

    def show(self) -> None:
        """Updates the bar, unless the last update was too recent."""
        if (began := time.monotonic()) < self.next_update:
            return
        cost, violation = self.summary.record.score
        steps = self.summary.steps
        best = np.min(cost if violation is None else cost[violation == 0], initial=np.inf)
        # Swarms that have yet to start are expected to take as long as those that have ended.
        has_ended = (self.summary.status != 0) & (steps > 0)
        usual = steps[has_ended].mean() if has_ended.any() else self.n_steps
        planned = np.where(self.summary.status != 0, steps, np.maximum(steps + 1, usual))
        self.bar.total = int(np.minimum(planned, self.n_steps).sum()) * self.step_size
        self.bar.set_postfix_str(f"best={self.sign * float(best):.7g}", refresh=False)
        self.bar.update(int(steps.sum(dtype=np.int64)) * self.step_size - self.bar.n)
        self.next_update = began + (time.monotonic() - began) / _MOST_SHARE_OF_TIME

    def close(self) -> None:
        """Shows the final figures, and closes the bar."""
        self.next_update = 0.0
        self.show()
        self.bar.close()
