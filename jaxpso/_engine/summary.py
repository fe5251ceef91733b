"""What is kept of a search when it has ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.score import Record
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_tracing


class Frames(NamedTuple):
    """History, with one row for each step."""

    cost: Array  # (steps,)
    best_position: Array | None = None  # (steps, dimensions)
    position: Array | None = None  # (steps, particles, dimensions)
    velocity: Array | None = None
    n_evals: Array | None = None  # (steps,): `n_evals` less `n_spared` of `Summary`, at each step
    violation: Array | None = None  # (steps,): of the best point, if there are constraints


class Errors(NamedTuple):
    """A parameter that the data do not determine has infinite errors.

    One that is on a bound, fixed or whole has NaN, and the others are those of a fit with it held.
    """

    stderr: Array  # (n,): in range even where its square, in the covariance, is not
    covariance: Array  # (n, n)


class UnderNoise(NamedTuple):
    """What a noisy search knows besides its record, whose cost is a mean of draws."""

    shortlist: Any  # what its engine needs to choose the final answer
    standard_error: Any  # of that mean
    n_failed: Any  # draws


class Summary(NamedTuple):
    """Of one search, or of many along a leading axis. What does not apply is None.

    A swarm's evaluations are not stored as one number, which could overflow an int32. They are
    `steps` times its step size, less `n_spared`, plus `n_evals`.
    """

    record: Record
    steps: Any
    status: Any
    frames: Frames | None
    n_spared: Any = None  # candidates in a swarm's steps that cost no call
    n_evals: Any = None  # evaluations outside a swarm's steps: a fit's, a surrogate's, a polish's
    under_noise: UnderNoise | None = None  # of a noisy search
    archive: Any = None
    # Only a fit has these.
    norm: Any = None  # of the residuals, which is in range even if its square, the cost, is not
    n_points: Any = None
    errors: Errors | None = None
    has_converged: Any = None  # some descent has

    def by_problem(self, n_swarms: int) -> "Summary":
        """With an axis for the problems, and then one for the searches of each."""
        return jax.tree.map(lambda a: a.reshape(len(a) // n_swarms, n_swarms, *a.shape[1:]), self)

    def counted(self, rows: Any, n_calls: Any) -> "Summary":
        """With further evaluations for these rows."""
        n_evals = self.steps * 0 if self.n_evals is None else self.n_evals
        return self._replace(n_evals=put(n_evals, rows, n_evals[rows] + n_calls))


def unstarted(shapes: Summary, n_swarms: int) -> Summary:
    """NumPy rows for swarms that have evaluated nothing: no position, and an infinite cost."""

    def filled(shape: Any) -> np.ndarray:
        rows = np.zeros((n_swarms, *shape.shape), shape.dtype)
        if shape.dtype.kind == "f":
            rows.fill(np.inf)
        return rows

    summary = jax.tree.map(filled, shapes)
    for unknown in jax.tree.leaves((summary.record.position, summary.errors)):
        unknown.fill(np.nan)
    if summary.under_noise is not None:
        summary.under_noise.standard_error.fill(np.nan)
    return summary


def of_best_search(rows: Any, best: Any) -> Any:
    """The row of the `best` swarm: of one problem, or of each along the leading axes."""
    if type(rows) is np.ndarray and isinstance(best, np.integer):
        return rows[best]
    rows = match_sharding(rows, best)
    # A view, which saves copying a large batch.
    if rows.shape[np.ndim(best)] == 1 and np.ndim(best):
        return rows.squeeze(np.ndim(best))
    return rows[*np.indices(np.shape(best), np.int32, sparse=True), best]


def put(tree: Any, rows: Any, new: Any) -> Any:
    """A copy of `tree` with `new` in these rows."""

    def one(old: Any, new: Any) -> Any:
        if is_tracing():
            return jnp.asarray(old).at[rows].set(new)
        changed = np.array(old)
        changed[rows] = new
        return changed

    return jax.tree.map(one, tree, new)
