"""Everything about a run that its swarms share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import EitherArray, array_module, static, struct
from jaxpso._swarm.methods.method import Method, Task
from jaxpso._swarm.methods.operators.schedules import HOW_TO_SWEEP
from jaxpso._swarm.noise.timetable import Timetable

# A run is cut into about this many rounds. Swarms change their stage and exchange points only
# between rounds, so more rounds react sooner, and fewer spend less time on bookkeeping.
_N_ROUNDS = 100
_N_COOPERATING_ROUNDS = 50
# These limit the steps of a round. An exchange needs a longer round than a change of stage does.
_SHORTEST_ROUND = 2
_SHORTEST_COOPERATING_ROUND = 5
_LONGEST_ROUND = 50


@struct
class Setup:
    """What the update needs to know of a run. It is the same for all swarms of a problem.

    Attributes:
        method: The method, already sized.
        box: The search space.
        n_iter: The iterations of the run, over which schedules are spread. It is a NumPy integer
            outside a trace, and an array inside one.
        cost_dtype: The type in which costs are kept and compared.
        guesses: The first candidates, as columns.
        n_constraints: The number of values of all constraint functions together.
        relaxed: Whether the constraints start loose and tighten; see `constraints.py`.
        may_spare: Whether some candidates may cost no call of the objective.
        cooperates: Whether the swarms share a board.
        noise: The timetable of the noisy search, or None if no function is noisy.
    """

    method: Method
    box: Box
    n_iter: Any
    cost_dtype: np.dtype = static()
    guesses: Array | None = None
    n_constraints: int | None = static(default=None)
    relaxed: bool = static(default=False)
    may_spare: bool = static(default=False)
    cooperates: bool = static(default=False)
    noise: Timetable | None = static(default=None)

    @property
    def noisy(self) -> bool:
        return self.noise is not None

    @property
    def n_equalities(self) -> int:
        """Returns the number of equalities under noise. Without noise, it is always 0."""
        return self.noise.n_equalities if self.noise else 0

    @property
    def n_limits(self) -> int:
        """Returns the number of rows that `limits_of` makes of the constraints."""
        return (self.n_constraints or 0) + self.n_equalities

    @property
    def checks_spread(self) -> bool:
        """Returns whether the first particles test the spread; see `noise/spread_check.py`."""
        return self.noise is not None and self.noise.is_default and self.noise.is_local

    @property
    def step_size(self) -> int:
        return step_size(self.method)

    @property
    def n_guess_steps(self) -> int:
        """Returns how many steps it takes to evaluate every guess."""
        n_guesses = 0 if self.guesses is None else self.guesses.shape[-1]
        return ceil_div(n_guesses, step_size(self.method))

    @property
    def round_length(self) -> Array | np.int32:
        """Returns the number of steps in a round."""
        n_rounds = _N_COOPERATING_ROUNDS if self.cooperates else _N_ROUNDS
        least = _SHORTEST_COOPERATING_ROUND if self.cooperates else _SHORTEST_ROUND
        if isinstance(self.n_iter, np.integer):  # This is much faster than `np.clip`.
            return np.int32(min(max(int(self.n_iter) // n_rounds, least), _LONGEST_ROUND))
        return array_module(self.n_iter).clip(self.n_iter // n_rounds, least, _LONGEST_ROUND)

    def since_guesses(self, iteration: Array) -> Array:
        """Returns the iteration as a method counts it: 0 until the last guess is evaluated."""
        if self.guesses is None:
            return iteration
        return jnp.maximum(iteration - self.n_guess_steps + 1, 0)

    def progress(self, iteration: Array) -> Array:
        """Returns the share of the run that is over: 0 at the first move, and 1 at the last."""
        last = jnp.maximum(self.n_iter - 1, 1)
        dtype = self.box.dtype
        return jnp.clip(iteration, 0, last).astype(dtype) / last.astype(dtype)


def n_candidates(method: Method) -> int:
    """Returns how many points one turn evaluates."""
    return 1 if method.sequential else method.n_particles


def step_size(method: Method) -> int:
    """Returns how many points one step evaluates."""
    return method.n_turns * n_candidates(method)


def sized(method: Method, task: Task, dtype: np.dtype) -> Method:
    """Returns `method` ready for `task`, with its numbers as arrays of the swarm's type."""
    method = method.sized(task)
    checks.count("n_particles", getattr(method, "n_particles", None))

    def typed(path: tuple[object, ...], option: object) -> EitherArray:
        name = jax.tree_util.keystr(path)
        leaf = array_module(option).asarray(option)
        if name.endswith((".topology", ".start_positions")):
            return leaf
        if leaf.ndim:
            raise ValueError(
                f"method{name} has shape {leaf.shape}. Write a pair as a tuple (start, end). "
                + HOW_TO_SWEEP
            )
        return leaf.astype(dtype)

    return jax.tree.map_with_path(typed, method)
