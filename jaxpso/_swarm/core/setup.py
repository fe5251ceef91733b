"""Everything about a run that its swarms share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import array_module, static, struct
from jaxpso._swarm.methods.method import Method, Task

DEFAULT_MAX_ITER = 1000
_LONGEST_ROUND = 50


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


@struct
class Setup:
    method: Method
    box: Box
    n_iter: Array  # the iterations of the run, over which schedules are spread
    cost_dtype: np.dtype = static()
    guesses: Array | None = None  # columns: the first candidates
    # The values of all constraint functions together.
    n_constraints: int | None = static(default=None)
    relaxed: bool = static(default=False)  # constraints start loose and tighten
    noisy: bool = static(default=False)
    may_spare: bool = static(default=False)  # not every candidate costs a call
    cooperates: bool = static(default=False)

    @property
    def step_size(self) -> int:
        return step_size(self.method)

    @property
    def n_guess_steps(self) -> int:
        n_guesses = 0 if self.guesses is None else self.guesses.shape[-1]
        return ceil_div(n_guesses, step_size(self.method))

    @property
    def round_length(self) -> Any:
        """In steps. An exchange needs a longer round than a change of stage does."""
        n_rounds = 50 if self.cooperates else 100
        least = 5 if self.cooperates else 2
        if isinstance(self.n_iter, np.integer):  # much faster than `np.clip`
            return np.int32(min(max(int(self.n_iter) // n_rounds, least), _LONGEST_ROUND))
        return array_module(self.n_iter).clip(self.n_iter // n_rounds, least, _LONGEST_ROUND)

    def progress(self, iteration: Array) -> Array:
        """From 0 at the first move to 1 at the last."""
        last = jnp.maximum(self.n_iter - 1, 1)
        dtype = self.box.dtype
        return jnp.clip(iteration, 0, last).astype(dtype) / last.astype(dtype)


def n_candidates(method: Method) -> int:
    """How many points one turn evaluates."""
    return 1 if method.sequential else method.n_particles


def step_size(method: Method) -> int:
    """How many points one step evaluates."""
    return method.n_turns * n_candidates(method)


def sized(method: Method, task: Task, dtype: np.dtype) -> Method:
    """`method`, ready for `task`, with its numbers as arrays of the swarm's type."""
    method = method.sized(task)
    checks.count("n_particles", getattr(method, "n_particles", None))

    def typed(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        leaf = array_module(leaf).asarray(leaf)
        if name.endswith((".topology", ".start_positions")):
            return leaf
        if leaf.ndim:
            raise ValueError(
                f"method{name} has shape {leaf.shape}. Write a pair as a tuple (start, end), "
                "and use jax.vmap to try many values."
            )
        return leaf.astype(dtype)

    return jax.tree.map_with_path(typed, method)
