"""The limits on iterations and evaluations."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div

DEFAULT_MAX_ITER = 1000


class Budget(NamedTuple):
    """The limits for each swarm. At least one is set."""

    max_iter: int | None
    max_evals: int | None

    @staticmethod
    def read(max_iter: Any, max_evals: Any, default: int | None = None) -> "Budget":
        if max_iter is None and max_evals is None:
            return Budget(default or DEFAULT_MAX_ITER, None)
        return Budget(
            None if max_iter is None else checks.count("max_iter", max_iter, minimum=0),
            None if max_evals is None else checks.count("max_evals", max_evals, maximum=np.inf),
        )

    def less(self, kept_back: int, step: int) -> "Budget":
        """Without the evaluations that are kept for after the search. One `step` always remains."""
        if self.max_evals is None:
            return self
        return self._replace(max_evals=max(self.max_evals - kept_back, min(step, self.max_evals)))

    def iterations(self, step: int, n_guesses: int = 0) -> int:
        """How many iterations of `step` evaluations fit after the start."""
        least = max(ceil_div(n_guesses, step), 1)
        most = checks.MAX_COUNT if self.max_iter is None else max(self.max_iter, least - 1)
        if self.max_evals is None:
            return most
        if self.max_evals < least * step:
            raise ValueError(
                f"max_evals must be at least {least * step}, to evaluate each "
                f"{'particle' if least == 1 else 'guess'} once; got {self.max_evals}."
            )
        return min(self.max_evals // step - 1, most)
