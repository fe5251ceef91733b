"""The progress bar."""

import numpy as np

from jaxpso._base import checks
from jaxpso._run.loop import Outcome


class Bar:
    """Counts evaluations, so that tqdm's rate is evaluations a second."""

    def __init__(self, n_swarms: int, n_steps: int, step_size: int, sign: int) -> None:
        tqdm = checks.import_extra("tqdm.auto", "progress", "tqdm").tqdm
        total = n_swarms * n_steps * step_size
        self.bar = tqdm(total=total, unit=" evals", unit_scale=True, desc="jaxpso", miniters=0)
        self.n_steps, self.step_size, self.sign = n_steps, step_size, sign

    def show(self, outcome: Outcome) -> None:
        cost, violation = outcome.record.score
        best = np.min(cost if violation is None else cost[violation == 0], initial=np.inf)
        planned = np.where(outcome.status == 0, self.n_steps, outcome.steps)
        self.bar.total = int(planned.sum(dtype=np.int64)) * self.step_size
        self.bar.set_postfix_str(f"best={self.sign * float(best):.7g}", refresh=False)
        self.bar.update(int(outcome.steps.sum(dtype=np.int64)) * self.step_size - self.bar.n)

    def close(self) -> None:
        self.bar.close()
