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


class Derivatives(NamedTuple):
    """The derivatives by each parameter, and then the values themselves."""

    residuals: Array  # (n + 1, m, B)
    inequalities: Array | None  # (n + 1, c, B)
    norm: Array | None = None  # (B,): the root of the cost, if that is not the norm of the values

    def scored(self, scoring: Scoring, norm: Array) -> "Derivatives":
        """From the columns of `scoring.values`."""
        dtype = self.residuals.dtype
        weighted = jnp.concatenate([self.residuals[:-1] * scoring.weights, scoring.residuals[None]])
        return self._replace(residuals=weighted.astype(dtype), norm=norm.astype(dtype))


class Linearization(NamedTuple):
    position: Array  # (n, B)
    score: Score  # (B,): ‖r‖, which is infinite where the evaluation failed, and the violation
    lengths: Array  # (n, B): of the columns of J
    factor: Array  # (n, n + 1, B): [R | Qᵀr], for the columns of J and r scaled to length 1
    inequalities: Array | None  # (n + 1, c, B): as in `Derivatives`
    n_points: Array  # (B,): the residuals that are not zero, or have a derivative that is not
    autocorrelation: Array  # (B,): of r, at a lag of one
    peak: Array | None = None  # (B,): the largest residual's share of ‖r‖². No state keeps it

    @property
    def norm(self) -> Array:
        return self.score.cost

    @property
    def deviation(self) -> Array:
        """The root mean square of the residuals."""
        return self.norm / jnp.sqrt(jnp.maximum(self.n_points, 1).astype(self.norm.dtype))

    @property
    def slope(self) -> Array:
        """(n, B): the cosine between r and each column of J, which has the gradient's sign."""
        return (self.factor[:, :-1] * self.factor[:, -1:]).sum(0)

    @property
    def full_gain(self) -> Array:
        """The share of the cost that a Gauss-Newton step promises, with no bounds."""
        return (self.factor[:, -1] ** 2).sum(0)

    @property
    def lacks_derivatives(self) -> Array:
        """(B,): the residuals are finite, but some derivative is not."""
        is_finite = jnp.isfinite(self.lengths).all(0)
        if self.inequalities is not None:
            is_finite &= jnp.isfinite(self.inequalities[:-1]).all((0, 1))
        return (self.norm < jnp.inf) & ~is_finite

    def rounding(self, box: Box) -> Array:
        """How far rounding the parameters moves the residuals, as a share of their norm."""
        shifts = self.lengths * linear.reciprocal(self.norm) * spacing(self.position, box)
        return 2 * jnp.sqrt((shifts**2).sum(0))


def from_derivatives(
    position: Array, derivatives: Derivatives, n_points: Array | None = None
) -> Linearization:
    """`n_points` are counted unless they are known."""
    sizes = jnp.abs(derivatives.residuals)
    scales = linear.safe_scale(sizes.sum(1))
    scaled = derivatives.residuals * (1 / scales)[:, None]

    factor = linear.triangularize(scaled)
    residuals = scaled[-1]
    square = (residuals**2).sum(0)
    lengths = jnp.sqrt(jnp.concatenate([(factor[:, :-1] ** 2).sum(0), square[None]]))
    alike = (residuals[1:] * residuals[:-1]).sum(0)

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
        autocorrelation=alike * linear.reciprocal(square),
        peak=(residuals**2).max(0) * linear.reciprocal(square),
    )


def score_of(norm: Array, inequalities: Array | None) -> Score:
    """`inequalities` have their own axis first."""
    violation = None if inequalities is None else jnp.maximum(inequalities, 0).sum(0)
    return Score(norm, violation).cleaned()


def magnitude(position: Array, box: Box) -> Array:
    """The size to which the rounding of each coordinate is relative."""
    if box.logarithmic is None:
        return jnp.abs(position)
    return jnp.abs(position) + box.logarithmic.astype(position.dtype)


def spacing(position: Array, box: Box) -> Array:
    """The distance between neighbouring values of each coordinate, in widths of the box."""
    return float(jnp.finfo(position.dtype).eps) * box.in_units(magnitude(position, box))
