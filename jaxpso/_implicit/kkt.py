"""Solves the Karush-Kuhn-Tucker system of a minimum, and says whether that has one solution.

    H dx + Aᵀ dλ = -r,   A dx = -s,

over the free coordinates and the active constraints. Adding ρAᵀA to H changes no solution, and
makes it positive definite at a strict minimum (Nocedal and Wright, 2006, section 16.2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray

# A matrix with ones on its diagonal is singular if a pivot is below this many times eps.
_LEAST_PIVOT = 30
# The term ρAᵀA is this many times as large as H. A larger one outweighs more negative curvature
# across the constraints, but loses more digits.
_AUGMENTATION = 10.0


class ActiveSet(NamedTuple):
    """The coordinates that may move at a `Minimum`, and the constraints that hold it."""

    is_free: Array  # (n,): The coordinate is neither on a wall nor an integer.
    constraints: EitherArray  # (c,): The constraint is active.


class KKTSystem(NamedTuple):
    """The inverted system of a `Minimum`, which gives its Newton steps and its tangents."""

    rows: Array  # (c, n): This is A, with zeros outside the free coordinates and the active rows.
    penalties: Array  # (c,): ρ
    inverse: Array  # (n, n): (H + ρAᵀA)⁻¹
    schur_inverse: Array  # (c, c): (A (H + ρAᵀA)⁻¹ Aᵀ)⁻¹
    is_regular: Array  # The system has exactly one solution, and that is a strict minimum.

    @staticmethod
    def of(
        hessian: Array, jacobian: Array, active: ActiveSet, least_curvature: Array
    ) -> "KKTSystem":
        """Inverts the system for H = `hessian` and A = `jacobian`, within the `active` set.

        `least_curvature` gives ρ a size where the cost and the constraints are linear.
        """
        rows = jnp.where(active.constraints[:, None] & active.is_free, jacobian, 0)
        hessian = jnp.where(active.is_free[:, None] & active.is_free, hessian, 0)
        squares = (rows**2).sum(1)
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(hessian).max(), least_curvature))
        size = jnp.where(size > 0, size, 1)
        penalties = _AUGMENTATION * size / jnp.where(squares > 0, squares, 1)
        inverse, is_strict = _inverse(hessian + product(rows.T * penalties, rows), active.is_free)
        schur = product(rows, product(inverse, rows.T))
        schur_inverse, are_independent = _inverse(schur, active.constraints)
        return KKTSystem(rows, penalties, inverse, schur_inverse, is_strict & are_independent)

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        """Returns dx and dλ, which are linear in r and s.

        dx is zero outside the free coordinates, and dλ outside the active constraints.
        """
        unconstrained = -product(self.inverse, r + product(self.rows.T, self.penalties * s))
        multipliers = product(self.schur_inverse, product(self.rows, unconstrained) + s)
        correction = product(self.inverse, product(self.rows.T, multipliers))
        return unconstrained - correction, multipliers


def product(left: Array, right: Array) -> Array:
    """Multiplies matrices in full precision, which is not the default on an accelerator."""
    return jnp.matmul(left, right, precision="highest")


def _inverse(matrix: Array, is_used: EitherArray) -> tuple[Array, Array]:
    """Inverts the used rows and columns, and returns whether they are positive definite.

    If they are not, the inverse is zero. This is Gauss-Jordan elimination, since LAPACK can
    deadlock under `vmap`, and does not show its pivots.
    """
    if not len(matrix):
        return matrix, jnp.bool_(True)
    is_pair = is_used[:, None] & is_used
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    diagonal = jax.lax.stop_gradient(jnp.diagonal(matrix))
    scales = jax.lax.rsqrt(jnp.where(is_used & (diagonal > 0), diagonal, 1))
    scaled = jnp.where(is_pair, matrix * scales * scales[:, None], identity)
    least = _LEAST_PIVOT * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(augmented: Array, unit: Array) -> tuple[Array, Array]:
        row = product(unit, augmented)
        pivot = product(row[: len(unit)], unit)
        row = row / jnp.where(pivot > least, pivot, 1)
        column = product(augmented[:, : len(unit)], unit)
        return augmented - (column - unit)[:, None] * row, pivot

    first = jnp.hstack([jnp.where(jnp.isfinite(scaled), scaled, 0), identity])
    augmented, pivots = jax.lax.scan(eliminate, match_sharding(first, matrix), identity)
    is_definite = (pivots > least).all() & jnp.isfinite(scaled).all()
    inverse = augmented[:, len(matrix) :] * scales * scales[:, None]
    return jnp.where(is_pair & is_definite, inverse, 0), is_definite
