"""Picks the most promising of many trials by a model, for a `pareto` run with few calls.

Kernel ridge regression on the latest points predicts the costs and the inequalities. With x and y
measured from the middle of the box, and d the number of dimensions, its kernel is

    (1 + 4 x·y / d)² + exp(-|x - y|² / (_REACH d))

A trial is worth the least amount by which it is predicted to beat each point of the front in some
cost: the maximin fitness of Balling (2003). Each trial that is picked joins the front for the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Score
from jaxpso._jax.sharding import match_sharding
from jaxpso._numerics.linear import conjugate_gradients
from jaxpso._swarm.methods.pareto.fronts import Archive
from jaxpso._swarm.methods.swarm import columns, matmul

# The model is fitted to this many of the latest points. Its time grows with the square of that.
_N_REMEMBERED = 160
# This is the squared width of the kernel's local term, for each dimension. A smaller one follows
# finer detail, and carries less far between the points.
_REACH = 0.1
# A larger ridge smooths the model, and lets the conjugate gradients converge in fewer steps.
_RIDGE = 1e-3
_N_SOLVER_ITERATIONS = 60
# Values are clipped to this many median deviations, so that a few huge ones do not bend the model.
_LARGEST_VALUE = 10


class RecentEvaluations(NamedTuple):
    """The latest evaluations of a `ParetoSwarm`, as columns, to which the model is fitted.

    A column whose evaluation has failed, or is still to come, has NaN values.
    """

    position: Array  # (dimensions, points)
    values: Array  # (objectives + inequalities, points)

    @staticmethod
    def empty(n_values: int, box: Box) -> "RecentEvaluations":
        position = jnp.zeros((box.n_dims, _N_REMEMBERED), box.dtype)
        return RecentEvaluations(position, jnp.full((n_values, _N_REMEMBERED), jnp.nan, box.dtype))

    @property
    def is_known(self) -> Array:
        """Returns a mask of the columns whose evaluation gave all its values."""
        return (jnp.abs(self.values) < jnp.finfo(self.values.dtype).max).all(0)

    def extended(self, position: Array, evaluation: Evaluation) -> "RecentEvaluations":
        """Appends the new columns, and drops as many of the oldest."""
        parts = [part for part in (evaluation.cost, evaluation.inequalities) if part is not None]
        new = RecentEvaluations(position, jnp.concatenate(parts).astype(position.dtype))
        return jax.tree.map(lambda *both: jnp.hstack(both)[:, -_N_REMEMBERED:], self, new)

    def predicted(self, trials: Array, box: Box) -> Array:
        """Fits the model, and returns its values at the columns of `trials`."""
        is_known = self.is_known[None]
        values = jnp.where(is_known, self.values, jnp.nan)
        middle = jnp.nanmedian(values, 1, keepdims=True)
        deviations = jnp.abs(values - middle)
        median_deviation = jnp.nanmedian(jnp.where(deviations > 0, deviations, jnp.nan), 1)
        unit = jnp.nan_to_num(median_deviation)[:, None]
        offsets = jnp.where(is_known, values - middle, 0)
        targets = jnp.clip(offsets / jnp.where(unit > 0, unit, 1), -_LARGEST_VALUE, _LARGEST_VALUE)
        gram = jnp.where(is_known & is_known.T, _kernel(self.position, self.position, box), 0)
        weights = conjugate_gradients(
            lambda columns: matmul(gram, columns) + _RIDGE * columns,
            targets.T,
            _N_SOLVER_ITERATIONS,
        )
        return middle + unit * matmul(weights.T, _kernel(self.position, trials, box))

    def most_promising(self, trials: Array, archive: Archive, count: int, box: Box) -> Array:
        """Returns the indices of the `count` best columns of `trials`, according to the model.

        Trials are ranked by their predicted violation first, and then by their worth.
        """
        costs, limits = jnp.split(self.predicted(trials, box), [len(archive.costs)])
        is_feasible = (archive.violation == 0)[None]
        spans = jnp.abs(costs - costs.mean(1, keepdims=True)).mean(1, keepdims=True)

        def lead_over(rivals: Array) -> Array:
            """Returns the most by which each trial beats each rival in any one cost.

            The result is (rivals, trials). A cost that is the same for all trials is ignored.
            """
            leads = (rivals[:, :, None] - costs[:, None]) / spans[..., None]
            return jnp.where(spans[..., None] > 0, leads, -jnp.inf).max(0)

        def pick(worth: Array, _: None) -> tuple[Array, Array]:
            best = Score(-worth, jnp.where(worth == -jnp.inf, jnp.inf, excess)).argbest()
            worth = jnp.minimum(worth, lead_over(columns(costs, best))[0])
            return worth.at[best].set(-jnp.inf), best

        excess = jnp.nan_to_num(jnp.maximum(limits, 0).sum(0))
        worth = jnp.where(is_feasible.T, lead_over(archive.costs), jnp.inf).min(0)
        _, picks = jax.lax.scan(pick, match_sharding(jnp.nan_to_num(worth), trials), length=count)
        return picks


def _kernel(a: Array, b: Array, box: Box) -> Array:
    a, b = _centred(a, box), _centred(b, box)
    products = matmul(a.T, b)
    squared_distances = (a * a).sum(0)[:, None] + (b * b).sum(0)[None] - 2 * products
    # Within the box, x·y is at most d / 4.
    trend = (1 + 4 * products / box.n_dims) ** 2
    return trend + jnp.exp(-squared_distances / (_REACH * box.n_dims))


def _centred(points: Array, box: Box) -> Array:
    """Returns the offsets of `points` from the middle of the box, in its widths.

    A periodic coordinate becomes two, which lie on a circle.
    """
    offsets = box.in_units(points - box.start_lower) - 0.5
    if box.periodic is None:
        return offsets
    angles = 2 * jnp.pi * points / jnp.where(box.periodic, box.periods, 1)
    across = jnp.where(box.periodic, jnp.sin(angles) / 2, 0)
    return jnp.vstack([jnp.where(box.periodic, jnp.cos(angles) / 2, offsets), across])
