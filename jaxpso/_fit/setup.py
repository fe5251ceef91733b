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

    n_candidates: int  # for each start
    n_steps: int  # of the descent, in an iteration

    def stored_settings(self) -> tuple[str, dict[str, Any]]:
        return "Multistart", dataclasses.asdict(self)


@struct
class FitSetup:
    method: LevenbergMarquardt | Multistart
    box: Box
    n_iter: Any
    max_evals: Any
    guesses: Array | None  # (n, guesses): the best is the first start
    cost_dtype: np.dtype = static()
    n_constraints: int | None = static()
    has_derivatives: bool = static()  # from JAX, and not from differences
    has_errors: bool = static()  # the last step's linear model is the one that they come from
    may_jump: bool = static()  # the model is not known to be continuous

    @property
    def searches(self) -> bool:
        return isinstance(self.method, Multistart)

    @property
    def n_candidates(self) -> int:
        return self.method.n_candidates if isinstance(self.method, Multistart) else 0

    @property
    def n_steps(self) -> int:
        """Of the descent, in an iteration."""
        return self.method.n_steps if isinstance(self.method, Multistart) else 1

    @property
    def calls_in_a_step(self) -> int:
        return 1 if self.has_derivatives else self.box.n_dims + 1

    @property
    def step_size(self) -> int:
        """The most evaluations of an iteration, guesses aside."""
        return self.n_candidates + self.n_steps * self.calls_in_a_step
