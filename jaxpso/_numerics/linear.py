"""Conjugate gradients (Hestenes and Stiefel, 1952) for many systems A x = b at once.

With the residual r = b - A x and the direction p, which both start at b, each step is

    alpha = rᵀr / pᵀA p,    x += alpha p,    r' = r - alpha A p,    p = r' + (r'ᵀr' / rᵀr) p

It needs no LAPACK. Unlike `jax.scipy.sparse.linalg.cg` it makes a fixed number of steps, so an
accelerator does not wait for the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def conjugate_gradients(times: Callable[[Array], Array], right: Array, n_steps: int) -> Array:
    """`times(x)` is A x, for a positive semidefinite A. Each column of `right` is one b."""
    eps = float(jnp.finfo(right.dtype).eps)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(0, keepdims=True)

    def iterate(carry: Any, _: None) -> tuple[Any, None]:
        x, r, p = carry
        a_times_p = times(p)
        r_squared = dot(r, r)
        # After convergence, a step would only amplify rounding errors.
        goes_on = (r_squared > (10 * eps) ** 2 * dot(right, right)) & (dot(p, a_times_p) > 0)
        alpha = jnp.where(goes_on, r_squared / dot(p, a_times_p), 0)
        r -= alpha * a_times_p
        next_p = r + jnp.where(goes_on, dot(r, r) / r_squared, 0) * p
        return (x + alpha * p, r, next_p), None

    (x, _, _), _ = jax.lax.scan(iterate, (jnp.zeros_like(right), right, right), length=n_steps)
    return x
