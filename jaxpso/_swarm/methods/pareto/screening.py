"""With few calls, `pareto` makes many trials for each particle and evaluates the most promising.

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

_N_REMEMBERED = 160
_REACH = 0.1
_RIDGE = 1e-3
_N_SOLVER_ITERATIONS = 60
_LARGEST_VALUE = 10  # in median deviations, so that a few huge values do not bend the model


class RecentEvaluations(NamedTuple):
    """The latest evaluations, as columns. One that has failed or is still to come has NaN."""

    position: Array
    values: Array  # the costs, and then the inequalities

    @staticmethod
    def empty(n_values: int, box: Box) -> "RecentEvaluations":
        position = jnp.zeros((box.n_dims, _N_REMEMBERED), box.dtype)
        return RecentEvaluations(position, jnp.full((n_values, _N_REMEMBERED), jnp.nan, box.dtype))

    @property
    def is_known(self) -> Array:
        return (jnp.abs(self.values) < jnp.finfo(self.values.dtype).max).all(0)

    def extended(self, position: Array, evaluation: Evaluation) -> "RecentEvaluations":
        parts = [part for part in (evaluation.cost, evaluation.inequalities) if part is not None]
        new = RecentEvaluations(position, jnp.concatenate(parts).astype(position.dtype))
        return jax.tree.map(lambda *both: jnp.hstack(both)[:, -_N_REMEMBERED:], self, new)

    def predicted(self, trials: Array, box: Box) -> Array:
        """The values at the columns of `trials`."""
        is_known = self.is_known[None]
        values = jnp.where(is_known, self.values, jnp.nan)
        middle = jnp.nanmedian(values, 1, keepdims=True)
        deviations = jnp.abs(values - middle)
        unit = jnp.nan_to_num(jnp.nanmedian(jnp.where(deviations > 0, deviations, jnp.nan), 1))[
            :, None
        ]
        offsets = jnp.where(is_known, values - middle, 0)
        targets = jnp.clip(offsets / jnp.where(unit > 0, unit, 1), -_LARGEST_VALUE, _LARGEST_VALUE)
        among = jnp.where(is_known & is_known.T, _kernel(self.position, self.position, box), 0)
        weights = conjugate_gradients(
            lambda columns: matmul(among, columns) + _RIDGE * columns,
            targets.T,
            _N_SOLVER_ITERATIONS,
        )
        return middle + unit * matmul(weights.T, _kernel(self.position, trials, box))

    def most_promising(self, trials: Array, archive: Archive, count: int, box: Box) -> Array:
        """The indices of `count` of the `trials`."""
        costs, limits = jnp.split(self.predicted(trials, box), [len(archive.costs)])
        is_on_front = (archive.violation == 0)[None]
        spans = jnp.abs(costs - costs.mean(1, keepdims=True)).mean(1, keepdims=True)

        def lead_over(rivals: Array) -> Array:
            """(rivals, trials). A cost that never changes has no say."""
            leads = (rivals[:, :, None] - costs[:, None]) / spans[..., None]
            return jnp.where(spans[..., None] > 0, leads, -jnp.inf).max(0)

        def pick(worth: Array, _: None) -> tuple[Array, Array]:
            best = Score(-worth, jnp.where(worth == -jnp.inf, jnp.inf, excess)).argbest()
            worth = jnp.minimum(worth, lead_over(columns(costs, best))[0])
            return worth.at[best].set(-jnp.inf), best

        excess = jnp.nan_to_num(jnp.maximum(limits, 0).sum(0))
        worth = jnp.where(is_on_front.T, lead_over(archive.costs), jnp.inf).min(0)
        _, picks = jax.lax.scan(pick, match_sharding(jnp.nan_to_num(worth), trials), length=count)
        return picks


def _kernel(a: Array, b: Array, box: Box) -> Array:
    a, b = _centred(a, box), _centred(b, box)
    products = matmul(a.T, b)
    squared_distances = (a * a).sum(0)[:, None] + (b * b).sum(0)[None] - 2 * products
    trend = (1 + 4 * products / box.n_dims) ** 2
    return trend + jnp.exp(-squared_distances / (_REACH * box.n_dims))


def _centred(points: Array, box: Box) -> Array:
    """From the middle of the box, in its widths. A periodic coordinate lies on a circle."""
    offsets = box.in_units(points - box.start_lower) - 0.5
    if box.periodic is None:
        return offsets
    angles = 2 * jnp.pi * points / jnp.where(box.periodic, box.periods, 1)
    across = jnp.where(box.periodic, jnp.sin(angles) / 2, 0)
    return jnp.vstack([jnp.where(box.periodic, jnp.cos(angles) / 2, offsets), across])
