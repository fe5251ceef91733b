"""What is kept of a search when it has ended, in the one form that all engines give."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.score import Record
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray, is_tracing

T = TypeVar("T")


class Frames(NamedTuple):
    """The history of a search, with a row for each step. `Result.history` is made from it.

    `cost`, `violation` and `best_position` are those of the best point so far. `n_evals` is what
    `Summary.n_evals` less `Summary.n_spared` was after each step. What is not kept is None.
    """

    cost: Array  # (steps,)
    best_position: Array | None = None  # (steps, dimensions)
    position: Array | None = None  # (steps, particles, dimensions)
    velocity: Array | None = None  # (steps, particles, dimensions)
    n_evals: Array | None = None  # (steps,)
    violation: Array | None = None  # (steps,), if there are constraints


class Errors(NamedTuple):
    """The standard errors and the covariance of a fit's parameters, as its result reports them.

    A parameter that the data do not determine has infinite errors. One that is on a bound, fixed or
    whole has NaN, and the other errors are those of a fit in which it is held.

    `stderr` is kept apart because it stays in range even where its square overflows or underflows.
    """

    stderr: Array  # (n,)
    covariance: Array  # (n, n)


class UnderNoise(NamedTuple):
    """What a noisy search knows besides its record, whose cost is a mean of draws."""

    # The engine chooses the final answer by this. A swarm keeps its finalists here, and a
    # `PointwiseEngine` its expected cost.
    shortlist: Any
    standard_error: Any  # This is the standard error of that mean.
    n_failed: Any  # This many draws have failed.


class Summary(NamedTuple):
    """What the driver, the checkpoint and the report know of a search.

    It describes one search, or many along a leading axis. Its arrays are NumPy's or JAX's, and what
    does not apply is None.

    A swarm's evaluations are not stored as one number, which could overflow an int32. They are
    `steps` times its step size, less `n_spared`, plus `n_evals`.

    Attributes:
        record: The best point so far, and its score.
        steps: The steps that have been run, including the start.
        status: The integer of a `Status`. A search that has only run out of steps may still have
            `RUNNING` here, so that a larger budget can continue it.
        frames: The history.
        n_spared: The candidates in a swarm's steps that cost no call.
        n_evals: The evaluations outside a swarm's steps: those of a fit, a surrogate or a polish.
        under_noise: What only a noisy search knows.
        archive: The front so far, for several objectives.
        norm: The norm of a fit's residuals. It is in range even if its square, the cost, is not.
        n_points: The number of data points of a fit.
        errors: The errors of a fit's parameters, if its descents give them.
        has_converged: Whether some descent of a fit has converged.
    """

    record: Record
    steps: Any
    status: Any
    frames: Frames | None
    n_spared: EitherArray | None = None
    n_evals: Any = None
    under_noise: UnderNoise | None = None
    archive: Any = None
    # Only a fit has these.
    norm: Any = None
    n_points: EitherArray | None = None
    errors: Errors | None = None
    has_converged: Any = None

    def by_problem(self, n_swarms: int) -> "Summary":
        """Splits the leading axis into one for the problems, and one for the `n_swarms` of each."""
        return jax.tree.map(lambda a: a.reshape(len(a) // n_swarms, n_swarms, *a.shape[1:]), self)

    def counted(self, rows: EitherArray | int | slice, n_calls: ArrayLike) -> "Summary":
        """Returns the summary with `n_calls` further evaluations for the searches in `rows`."""
        n_evals = self.steps * 0 if self.n_evals is None else self.n_evals
        return self._replace(n_evals=put(n_evals, rows, n_evals[rows] + n_calls))


def unstarted(shapes: Summary, n_swarms: int) -> Summary:
    """Returns a NumPy summary of `n_swarms` searches that have evaluated nothing.

    They have NaN for a position, and an infinite cost. `shapes` are those of one search.
    """

    def filled(shape: jax.ShapeDtypeStruct) -> np.ndarray:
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


def of_best_search(rows: EitherArray, best: Any) -> Any:
    """Returns the row of the `best` search: for one problem, or for each along the leading axes."""
    if type(rows) is np.ndarray and isinstance(best, np.integer):
        return rows[best]
    rows = match_sharding(rows, best)
    # With one search for each problem, a view saves copying a large batch.
    if rows.shape[np.ndim(best)] == 1 and np.ndim(best):
        return rows.squeeze(np.ndim(best))
    return rows[*np.indices(np.shape(best), np.int32, sparse=True), best]


def put(tree: T, rows: EitherArray | int | slice, new: object) -> T:
    """Returns a copy of `tree` in which `rows` of each array hold the matching leaf of `new`."""

    def one(old: EitherArray, new: ArrayLike) -> EitherArray:
        if is_tracing():
            return jnp.asarray(old).at[rows].set(new)
        changed = np.array(old)
        changed[rows] = new
        return changed

    return jax.tree.map(one, tree, new)
