"""Reads where to search: the space, and the guesses in it."""

import math
from typing import Any

import jax
import numpy as np

from jaxpso._flat.box import Box
from jaxpso._inputs.each import Each
from jaxpso._jax import memo
from jaxpso._jax.trees import array_module, is_traced
from jaxpso._placement import memory
from jaxpso._problem.budget import Budget
from jaxpso._result.result import Front, Result
from jaxpso._space.guesses import read_points
from jaxpso._space.held import has_rows
from jaxpso._space.layout import Layout
from jaxpso._space.reading import read_space
from jaxpso._space.spaces import Permutation, Subset
from jaxpso._space.spellings import Bounds, NoStartError

# An earlier result may have thousands of swarms, and each of its points costs an evaluation. So
# only this many become guesses, and at most one for each `_LEAST_EVALS_PER_GUESS` of the budget.
_MOST_GUESSES_FROM_A_RESULT = 100
_LEAST_EVALS_PER_GUESS = 10
_UNLIMITED_EVALS = 10**9  # It stands in for a `max_evals` that was not given.


def read_start(
    bounds: Bounds, start: object, budget: Budget, dtype: str | None = None
) -> tuple[Layout, Box, Any]:
    """Returns the layout of x, the box, and the guesses of `start` as columns, or None for none.

    What differs between the problems of `each` has a further leading axis.
    """
    memory.require_for_space(_least_n_dims(bounds))
    if start is None:
        return *_read_space(bounds, dtype), None
    given_x0 = bounds.x0
    start = _points_of(start, budget)
    try:
        layout, box = _read_space(bounds, dtype)
    except NoStartError:  # A bound is missing, so the first guess says where to begin.
        bounds = bounds._replace(x0=_first_guess(start))
        layout, box = _read_space(bounds, dtype)
    guesses = read_points("start", start, layout, box)
    if not guesses.shape[-1]:
        return layout, box, None
    if bounds.x0 is None and bounds.spread is not None:  # The spread is around the first guess.
        first = layout.for_python().unflatten(guesses[..., 0])
        if guesses.ndim > 2:
            first = layout.build(map(Each, layout.searched(first)))
        layout, box = _read_space(bounds._replace(x0=first), dtype)
    if given_x0 is not None:
        # The guesses take the place of the particle that would start at x0, so x0 joins them.
        xp = array_module(box, guesses)
        x0 = _snapped_x0(box)
        rows = np.broadcast_shapes(x0.shape[:-2], guesses.shape[:-2])
        both = [xp.broadcast_to(a, rows + a.shape[-2:]) for a in (x0, guesses)]
        guesses = xp.concatenate(both, -1)
    return layout, box, guesses


def _least_n_dims(bounds: Bounds) -> int:
    """Returns the size of the largest array or variable, which is known before any is copied."""

    def size(leaf: object) -> int:
        if isinstance(leaf, Subset):
            return leaf.k
        return leaf.n if isinstance(leaf, Permutation) else math.prod(getattr(leaf, "shape", ()))

    try:
        return max(map(size, jax.tree.leaves(bounds)), default=0)
    except (TypeError, ValueError):  # Reading the bounds will say what is wrong with them.
        return 0


def _snapped_x0(box: Box) -> jax.Array:
    """Returns x0 as the objective would get it, for one problem or for each of many."""
    axes = jax.tree.map(lambda array: 0 if array.ndim > 2 else None, box)
    if 0 in jax.tree.leaves(axes):
        return jax.vmap(_snapped_x0, (axes,))(box)
    return box.snap(jax.numpy.asarray(box.x0))


def _first_guess(start: object) -> object:
    """Returns the first point of a data frame, a list of points, or a pytree with rows."""
    if hasattr(start, "columns"):
        return np.asarray(start)[0]
    if isinstance(start, list):
        return start[0]

    def first(rows: Any) -> object:
        if isinstance(rows, Each):
            return Each(rows.rows[:, 0])
        return rows[0] if isinstance(rows, list) or np.ndim(rows) else rows

    return jax.tree.map(first, start, is_leaf=lambda node: isinstance(node, list))


def _points_of(start: object, budget: Budget) -> object:
    """Returns the points that `start` stands for. Of a `Result`, they are its best swarms'."""
    if isinstance(start, Front):
        return start.x
    if not isinstance(start, Result):
        return start
    swarms = start.swarms
    if is_traced(start):
        return swarms.x
    if np.ndim(start.fun):
        raise ValueError(
            "start must be one result, not a batch of them. To go on from the result of many "
            "problems, pass x0=jaxpso.each(result.x)."
        )
    order = np.lexsort([start._sign * np.asarray(swarms.fun), np.asarray(swarms.violation)])
    affordable = (budget.max_evals or _UNLIMITED_EVALS) // _LEAST_EVALS_PER_GUESS
    most = min(_MOST_GUESSES_FROM_A_RESULT, max(affordable, 1))
    kept = order[swarms.nfev[order] > 0][:most]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[kept] if has_rows(leaf) else leaf, swarms.x)


_read_space = memo.by_value(read_space)
