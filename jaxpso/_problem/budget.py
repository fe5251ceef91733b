"""The limits on the iterations and evaluations of a search, and how they become steps."""

from typing import NamedTuple

import numpy as np

from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div

DEFAULT_MAX_ITER = 1000


class Budget(NamedTuple):
    """The user's `max_iter` and `max_evals` for each swarm, from which a planner sizes its engine.

    At least one of the two is set.
    """

    max_iter: int | None
    max_evals: int | None

    @staticmethod
    def read(max_iter: int | None, max_evals: int | None, default: int | None = None) -> "Budget":
        """Checks the user's limits. If neither is given, `max_iter` becomes `default`."""
        if max_iter is None and max_evals is None:
            return Budget(default or DEFAULT_MAX_ITER, None)
        return Budget(
            None if max_iter is None else checks.count("max_iter", max_iter, minimum=0),
            None if max_evals is None else checks.count("max_evals", max_evals, maximum=np.inf),
        )

    def without(self, kept_back: int, step: int) -> "Budget":
        """Returns the budget without the `kept_back` evaluations that follow the search.

        The evaluations of one `step` always remain, if there were that many.
        """
        if self.max_evals is None:
            return self
        return self._replace(max_evals=max(self.max_evals - kept_back, min(step, self.max_evals)))

    def iterations(self, step: int, n_guesses: int = 0) -> int:
        """Returns how many iterations of `step` evaluations each fit in after the start.

        The guesses may need several steps. They get them whatever `max_iter` says, but a
        `max_evals` that is too small for them is an error.
        """
        least_steps = max(ceil_div(n_guesses, step), 1)
        most_iterations = (
            checks.MAX_COUNT if self.max_iter is None else max(self.max_iter, least_steps - 1)
        )
        if self.max_evals is None:
            return most_iterations
        if self.max_evals < least_steps * step:
            raise ValueError(
                f"max_evals must be at least {least_steps * step}, to evaluate each "
                f"{'particle' if least_steps == 1 else 'guess'} once; got {self.max_evals}."
            )
        return min(self.max_evals // step - 1, most_iterations)
