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

_LEAST_PIVOT = 30  # in units of rounding, of a matrix with ones on its diagonal
_AUGMENTATION = 10.0


class Active(NamedTuple):
    is_free: Array  # (n,)
    constraints: Array  # (c,)


class System(NamedTuple):
    rows: Array  # (c, n): A, with zeros outside the free and the active
    penalties: Array  # (c,): ρ
    inverse: Array  # (n, n): of H + ρAᵀA
    schur_inverse: Array  # (c, c): of A (H + ρAᵀA)⁻¹ Aᵀ
    is_regular: Array

    @staticmethod
    def of(hessian: Array, jacobian: Array, active: Active, least_curvature: Array) -> "System":
        """`least_curvature` gives ρ a size where the cost and the constraints are linear."""
        rows = jnp.where(active.constraints[:, None] & active.is_free, jacobian, 0)
        hessian = jnp.where(active.is_free[:, None] & active.is_free, hessian, 0)
        squares = (rows**2).sum(1)
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(hessian).max(), least_curvature))
        size = jnp.where(size > 0, size, 1)
        penalties = _AUGMENTATION * size / jnp.where(squares > 0, squares, 1)
        inverse, is_strict = _inverse(hessian + product(rows.T * penalties, rows), active.is_free)
        schur = product(rows, product(inverse, rows.T))
        schur_inverse, are_independent = _inverse(schur, active.constraints)
        return System(rows, penalties, inverse, schur_inverse, is_strict & are_independent)

    def solve(self, r: Array, s: Array) -> tuple[Array, Array]:
        """dx and dλ, which are linear in r and s. Both are zero outside the free and the active."""
        free = -product(self.inverse, r + product(self.rows.T, self.penalties * s))
        multipliers = product(self.schur_inverse, product(self.rows, free) + s)
        return free - product(self.inverse, product(self.rows.T, multipliers)), multipliers


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _inverse(matrix: Array, is_used: Array) -> tuple[Array, Array]:
    """Of the used rows and columns, and whether they are positive definite. It is zero if not.

    By Gauss-Jordan elimination, since LAPACK can deadlock under `vmap`, and has no pivots to show.
    """
    if not len(matrix):
        return matrix, jnp.bool_(True)
    is_pair = is_used[:, None] & is_used
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    diagonal = jax.lax.stop_gradient(jnp.diagonal(matrix))
    scales = jax.lax.rsqrt(jnp.where(is_used & (diagonal > 0), diagonal, 1))
    scaled = jnp.where(is_pair, matrix * scales * scales[:, None], identity)
    least = _LEAST_PIVOT * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(both: Array, unit: Array) -> tuple[Array, Array]:
        row = product(unit, both)
        pivot = product(row[: len(unit)], unit)
        row = row / jnp.where(pivot > least, pivot, 1)
        column = product(both[:, : len(unit)], unit)
        return both - (column - unit)[:, None] * row, pivot

    first = jnp.hstack([jnp.where(jnp.isfinite(scaled), scaled, 0), identity])
    both, pivots = jax.lax.scan(eliminate, match_sharding(first, matrix), identity)
    is_definite = (pivots > least).all() & jnp.isfinite(scaled).all()
    inverse = both[:, len(matrix) :] * scales * scales[:, None]
    return jnp.where(is_pair & is_definite, inverse, 0), is_definite
