"""Conjugate gradients (Hestenes and Stiefel, 1952) for many systems A x = b at once.

With the residual r = b - A x and the direction p, which both start at b, each step is

    alpha = rᵀr / pᵀA p,    x += alpha p,    r' = r - alpha A p,    p = r' + (r'ᵀr' / rᵀr) p

It needs no LAPACK. Unlike `jax.scipy.sparse.linalg.cg` it makes a fixed number of steps, so an
accelerator does not wait for the host.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

# A residual of this many eps of b is taken to be rounding, and ends the steps of its system.
_ROUNDING_MARGIN = 10

_Iterate = tuple[Array, Array, Array]  # (x, r, p)


def conjugate_gradients(times: Callable[[Array], Array], right: Array, n_steps: int) -> Array:
    """Returns the approximate solution x of A x = b, for each column b of `right`.

    `times(x)` must return A x, for a positive semidefinite A.
    """
    eps = float(jnp.finfo(right.dtype).eps)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(0, keepdims=True)

    def iterate(carry: _Iterate, _: None) -> tuple[_Iterate, None]:
        x, r, p = carry
        a_times_p = times(p)
        r_squared = dot(r, r)
        # After convergence, a step would only amplify rounding errors.
        goes_on = (r_squared > (_ROUNDING_MARGIN * eps) ** 2 * dot(right, right)) & (
            dot(p, a_times_p) > 0
        )
        alpha = jnp.where(goes_on, r_squared / dot(p, a_times_p), 0)
        r -= alpha * a_times_p
        next_p = r + jnp.where(goes_on, dot(r, r) / r_squared, 0) * p
        return (x + alpha * p, r, next_p), None

    (x, _, _), _ = jax.lax.scan(iterate, (jnp.zeros_like(right), right, right), length=n_steps)
    return x
