"""Everything about a run that its swarms share."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpso._base import checks
from jaxpso._base.box import Box
from jaxpso._base.trees import array_module, static, struct
from jaxpso._methods.auto import Auto
from jaxpso._methods.method import Method, Mover, Task, checked_method
from jaxpso._problem.bounds import read_population
from jaxpso._problem.layout import Layout

DEFAULT_MAX_ITER = 1000


class Budget(NamedTuple):
    """The limits for each swarm. At least one is set."""

    max_iter: int | None
    max_evals: int | None

    @staticmethod
    def read(max_iter: Any, max_evals: Any) -> "Budget":
        if max_iter is None and max_evals is None:
            return Budget(DEFAULT_MAX_ITER, None)
        return Budget(
            None if max_iter is None else checks.count("max_iter", max_iter, minimum=0),
            None if max_evals is None else checks.count("max_evals", max_evals, maximum=np.inf),
        )

    def iterations(self, n_particles: int) -> int:
        """How many iterations fit, after the evaluation of the start."""
        if self.max_evals is None:
            assert self.max_iter is not None
            return self.max_iter
        if self.max_evals < n_particles:
            raise ValueError(
                f"max_evals must be at least {n_particles}, to evaluate each particle once; "
                f"got {self.max_evals}."
            )
        most = checks.MAX_COUNT if self.max_iter is None else self.max_iter
        return min(self.max_evals // n_particles - 1, most)


@struct
class Setup:
    method: Mover
    box: Box
    n_iter: Array  # what schedules are spread over
    layout: Layout = static()
    cost_dtype: np.dtype = static()
    constrained: bool = static(default=False)
    relaxed: bool = static(default=False)  # constraints start loose and tighten


def prepare(method: Method | None, layout: Layout, box: Box, budget: Budget) -> Setup:
    """Sizes `method` for an unconstrained problem whose costs have the dtype of its candidates."""
    method = Auto() if method is None else checked_method("method", method)
    as_particles = functools.partial(read_population, layout, box)
    mover = method._sized(Task(layout.n_dims, *budget, as_particles))

    def typed(path: Any, leaf: Any) -> Any:
        name, leaf = jax.tree_util.keystr(path), array_module(leaf).asarray(leaf)
        if name.endswith(".topology"):
            return leaf
        if leaf.ndim and not name.endswith(".start_positions"):
            raise ValueError(
                f"method{name} has shape {leaf.shape}. Write a pair as a tuple (start, end), "
                "and use jax.vmap to try many values."
            )
        return leaf.astype(layout.dtype)

    n_iter: Any = np.int32(budget.iterations(mover.n_particles))
    return Setup(jax.tree.map_with_path(typed, mover), box, n_iter, layout, layout.dtype)
