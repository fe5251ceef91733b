"""Small least-squares problems, by plain arithmetic: a batch of LAPACK calls would run one by one.

A matrix is an array of its columns, with their entries along the last axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.trees import tied

_MOST_UNROLLED = 8


def triangular(columns: Array, damping: Array) -> Array:
    """R of the QR factorization of `columns`, with `damping * I` below all but the last of them.

    The last column is a right-hand side. By modified Gram-Schmidt, which for least squares is as
    accurate as Householder's method (Björck, 1967). Shaped (columns - 1, columns).
    """
    n = len(columns) - 1
    below = damping * jnp.eye(n + 1, n, dtype=columns.dtype)
    later = jnp.arange(n + 1, dtype=jnp.int32)

    def eliminate(rest: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        products = sum((part * part[i][None]).sum(-1) for part in rest)
        inverse = jnp.where(products[i] > 0, 1 / products[i], 0)  # type: ignore[index]
        shares = jnp.where(later > i, products * inverse, 0)[:, None]
        row = jnp.where(later >= i, products * jnp.sqrt(inverse), 0)
        return (rest[0] - shares * rest[0][i][None], rest[1] - shares * rest[1][i][None]), row

    return jax.lax.scan(
        eliminate, (columns, tied(below, columns)), later[:-1], unroll=n <= _MOST_UNROLLED
    )[1]


def back_substituted(upper: Array, right: Array) -> Array:
    """The solution of `upper @ x = right`, with 0 for an unknown whose pivot is 0."""
    index = jnp.arange(len(right), dtype=jnp.int32)

    def solve(x: Array, i: Array) -> tuple[Array, None]:
        value = (right[i] - (upper[i] * x).sum()) / upper[i, i]
        return jnp.where((index == i) & (upper[i, i] > 0), value, x), None

    unroll = len(right) <= _MOST_UNROLLED
    return jax.lax.scan(
        solve, tied(jnp.zeros_like(right), upper), index, reverse=True, unroll=unroll
    )[0]


def conjugate_gradients(times: Callable[[Array], Array], right: Array, n_steps: int) -> Array:
    """Solves `times(x) = right` for a symmetric positive `times`; here each of x[:, i] is one."""
    eps = float(jnp.finfo(right.dtype).eps)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(0, keepdims=True)

    def iterate(carry: Any, _: None) -> tuple[Any, None]:
        x, rest, direction = carry
        image, before = times(direction), dot(rest, rest)
        # Past convergence, rounding would be blown up into a step.
        goes_on = (before > (10 * eps) ** 2 * dot(right, right)) & (dot(direction, image) > 0)
        length = jnp.where(goes_on, before / dot(direction, image), 0)
        rest -= length * image
        turned = rest + jnp.where(goes_on, dot(rest, rest) / before, 0) * direction
        return (x + length * direction, rest, turned), None

    return jax.lax.scan(iterate, (jnp.zeros_like(right), right, right), length=n_steps)[0][0]


def unit_columns(columns: Array) -> tuple[Array, Array]:
    """Each column divided by its length, and the lengths. Their squares need not be in range."""
    largest = jnp.abs(columns).max(-1, keepdims=True, initial=0)
    scaled = columns * jnp.where(largest > 0, 1 / largest, 0)
    length = jnp.sqrt((scaled * scaled).sum(-1, keepdims=True))
    return scaled * jnp.where(length > 0, 1 / length, 0), (largest * length)[..., 0]
