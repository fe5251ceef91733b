"""The linear model of the residuals at a point, in a form whose size does not depend on m.

With r the residuals and J = QR their Jacobian, a step d changes the sum of squares to

    ‖r + Jd‖² = ‖r‖² - ‖Qᵀr‖² + ‖Qᵀr + Rd‖².

Steps are measured in widths of the box. Lengths are kept apart from directions, and the norm ‖r‖
stands for the cost, so that data of the size 1e-24 or 1e21 is never squared.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._fit.local import linear
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Scoring
from jaxpso._flat.score import Score

_OPEN = 100  # A coordinate is open if its walls are this many widths of the start region apart.


class Derivatives(NamedTuple):
    """The Jacobians at a point, from which `from_derivatives` makes a `Linearization`.

    Along the first axis come the derivatives by each parameter, and then the values themselves.
    """

    residuals: Array  # (n + 1, m, B)
    inequalities: Array | None  # (n + 1, c, B)
    # (B,): This is the root of the cost, if that is not the norm of the values.
    norm: Array | None = None

    def scored(self, scoring: Scoring, norm: Array) -> "Derivatives":
        """Turns the derivatives of `scoring.values` into the weighted model of `Scoring`."""
        dtype = self.residuals.dtype
        weighted = jnp.concatenate([self.residuals[:-1] * scoring.weights, scoring.residuals[None]])
        return self._replace(residuals=weighted.astype(dtype), norm=norm.astype(dtype))


class Linearization(NamedTuple):
    """All that a descent, its search and its errors need to know of one evaluated point."""

    position: Array  # (n, B)
    score: Score  # (B,): Its cost is ‖r‖, which is infinite where the evaluation failed.
    lengths: Array  # (n, B): These are the lengths of the columns of J.
    factor: Array  # (n, n + 1, B): This is [R | Qᵀr], with r and J's columns scaled to length 1.
    inequalities: Array | None  # (n + 1, c, B): They are laid out as in `Derivatives`.
    n_points: Array  # (B,): This many residuals are not zero, or have a derivative that is not.
    autocorrelation: Array  # (B,): This is the autocorrelation of r at a lag of one.
    # (B,): This is the largest residual's share of ‖r‖². No state keeps it.
    peak: Array | None = None

    @property
    def norm(self) -> Array:
        return self.score.cost

    @property
    def deviation(self) -> Array:
        """Returns the root mean square of the residuals."""
        return self.norm / jnp.sqrt(jnp.maximum(self.n_points, 1).astype(self.norm.dtype))

    @property
    def slope(self) -> Array:
        """Returns the cosines (n, B) between r and the columns of J, with the gradient's signs."""
        return (self.factor[:, :-1] * self.factor[:, -1:]).sum(0)

    @property
    def full_gain(self) -> Array:
        """Returns the share of the cost that a Gauss-Newton step promises, with no bounds."""
        return (self.factor[:, -1] ** 2).sum(0)

    @property
    def lacks_derivatives(self) -> Array:
        """Returns for each fit whether its residuals are finite, but some derivative is not."""
        is_finite = jnp.isfinite(self.lengths).all(0)
        if self.inequalities is not None:
            is_finite &= jnp.isfinite(self.inequalities[:-1]).all((0, 1))
        return (self.norm < jnp.inf) & ~is_finite

    def rounding(self, box: Box) -> Array:
        """Returns how far rounding the parameters moves the residuals, as a share of their norm.

        It allows each parameter an error of twice its `spacing`.
        """
        shifts = self.lengths * linear.reciprocal(self.norm) * spacing(self.position, box)
        return 2 * jnp.sqrt((shifts**2).sum(0))


def from_derivatives(
    position: Array, derivatives: Derivatives, n_points: Array | None = None
) -> Linearization:
    """Factorizes `derivatives` into a `Linearization`. It counts `n_points` if that is None."""
    sizes = jnp.abs(derivatives.residuals)
    scales = linear.safe_scale(sizes.sum(1))
    scaled = derivatives.residuals * (1 / scales)[:, None]

    factor = linear.triangularize(scaled)
    residuals = scaled[-1]
    square = (residuals**2).sum(0)
    lengths = jnp.sqrt(jnp.concatenate([(factor[:, :-1] ** 2).sum(0), square[None]]))
    autocovariance = (residuals[1:] * residuals[:-1]).sum(0)

    norm = scales[-1] * lengths[-1]
    if derivatives.norm is not None:
        norm = derivatives.norm
        lengths = jnp.concatenate([lengths[:-1], (norm / scales[-1])[None]])
    inequalities = derivatives.inequalities
    score = score_of(norm, None if inequalities is None else inequalities[-1])
    return Linearization(
        position=position,
        score=score,
        lengths=scales[:-1] * lengths[:-1],
        factor=factor * linear.reciprocal(lengths),
        inequalities=inequalities,
        n_points=(sizes.sum(0) != 0).sum(0, dtype=jnp.int32) if n_points is None else n_points,
        autocorrelation=autocovariance * linear.reciprocal(square),
        peak=(residuals**2).max(0) * linear.reciprocal(square),
    )


def score_of(norm: Array, inequalities: Array | None) -> Score:
    """Returns `norm` with the violation of `inequalities`, whose first axis lists them."""
    violation = None if inequalities is None else jnp.maximum(inequalities, 0).sum(0)
    return Score(norm, violation).cleaned()


def is_open(box: Box) -> Array:
    """Returns which coordinates have no wall near.

    The width of such a coordinate is only the size of a guess, which may be off by many decades.
    """
    return box.widths > _OPEN * box.scale


def magnitude(position: Array, box: Box) -> Array:
    """Returns the size to which the rounding of each coordinate is relative."""
    if box.logarithmic is None:
        return jnp.abs(position)
    return jnp.abs(position) + box.logarithmic.astype(position.dtype)


def spacing(position: Array, box: Box) -> Array:
    """Returns the distance between neighbouring floats in each coordinate, in widths of the box."""
    return float(jnp.finfo(position.dtype).eps) * box.in_units(magnitude(position, box))
