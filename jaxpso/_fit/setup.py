"""What the fits of one call share: the method, the box and the budget."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._flat.box import Box
from jaxpso._jax.trees import static, struct


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Multistart:
    """The default of `least_squares`: descents from one start after another, until they agree."""

    n_candidates: int  # A descent starts at the lowest of this many.
    n_steps: int  # A descent takes this many steps in an iteration.

    def stored_settings(self) -> tuple[str, dict[str, int]]:
        """Returns the name and the options by which a checkpoint recognizes this method."""
        return "Multistart", dataclasses.asdict(self)


@struct
class FitSetup:
    """The settings of a `FitEngine`. `plan_fit` makes them, and they never change in a run."""

    method: LevenbergMarquardt | Multistart
    box: Box
    # These two limit the search of one fit. They are int32 scalars of NumPy, or traced. They are
    # None only while `plan_fit` works them out from the other fields.
    n_iter: Any
    max_evals: Any
    guesses: Array | None  # (n, guesses): The first descent starts at the best of them.
    cost_dtype: np.dtype = static()
    n_constraints: int | None = static()
    has_derivatives: bool = static()  # The derivatives come from JAX, and not from differences.
    has_errors: bool = static()  # The last step's linear model also gives the standard errors.
    may_jump: bool = static()  # The model is not known to be continuous.

    @property
    def searches(self) -> bool:
        """Returns whether a fit makes many descents, and not only one."""
        return isinstance(self.method, Multistart)

    @property
    def n_candidates(self) -> int:
        return self.method.n_candidates if isinstance(self.method, Multistart) else 0

    @property
    def n_steps(self) -> int:
        """Returns how many steps a descent takes in an iteration."""
        return self.method.n_steps if isinstance(self.method, Multistart) else 1

    @property
    def calls_in_a_step(self) -> int:
        return 1 if self.has_derivatives else self.box.n_dims + 1

    @property
    def step_size(self) -> int:
        """Returns the most evaluations of an iteration, without those of the guesses."""
        return self.n_candidates + self.n_steps * self.calls_in_a_step
