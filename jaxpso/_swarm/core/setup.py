"""Everything about a run that its swarms share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import array_module, static, struct
from jaxpso._swarm.methods.method import Method, Task
from jaxpso._swarm.methods.operators.schedules import HOW_TO_SWEEP
from jaxpso._swarm.noise.timetable import Timetable

_LONGEST_ROUND = 50


@struct
class Setup:
    method: Method
    box: Box
    n_iter: Any  # the iterations of the run, over which schedules are spread
    cost_dtype: np.dtype = static()
    guesses: Array | None = None  # columns: the first candidates
    # The values of all constraint functions together.
    n_constraints: int | None = static(default=None)
    relaxed: bool = static(default=False)  # constraints start loose and tighten
    may_spare: bool = static(default=False)  # not every candidate costs a call
    cooperates: bool = static(default=False)
    noise: Timetable | None = static(default=None)  # if a function is noisy

    @property
    def noisy(self) -> bool:
        return self.noise is not None

    @property
    def n_equalities(self) -> int:
        """Only a noisy search keeps count of them."""
        return self.noise.n_equalities if self.noise else 0

    @property
    def n_limits(self) -> int:
        """The rows that `limits_of` makes of the constraints."""
        return (self.n_constraints or 0) + self.n_equalities

    @property
    def starts_on_a_ladder(self) -> bool:
        """Whether the first particles lie at all distances from x0; see `noise/ladder.py`."""
        return self.noise is not None and self.noise.is_default and self.noise.is_local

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

    def since_guesses(self, iteration: Array) -> Array:
        """The iteration as a method counts it: 0 until the last guess has been evaluated."""
        if self.guesses is None:
            return iteration
        return jnp.maximum(iteration - self.n_guess_steps + 1, 0)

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
                f"method{name} has shape {leaf.shape}. Write a pair as a tuple (start, end). "
                + HOW_TO_SWEEP
            )
        return leaf.astype(dtype)

    return jax.tree.map_with_path(typed, method)
