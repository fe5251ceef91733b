"""Linear systems that are known only by their products with a vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def conjugate_gradients(times: Callable[[Array], Array], right: Array, n_steps: int) -> Array:
    """Solves `times(x) = right` for a symmetric positive `times`; here each of x[:, i] is one."""
    eps = float(jnp.finfo(right.dtype).eps)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(0, keepdims=True)

    def iterate(carry: Any, _: None) -> tuple[Any, None]:
        x, rest, direction = carry
        image = times(direction)
        before = dot(rest, rest)
        # Past convergence, rounding would be blown up into a step.
        goes_on = (before > (10 * eps) ** 2 * dot(right, right)) & (dot(direction, image) > 0)
        length = jnp.where(goes_on, before / dot(direction, image), 0)
        rest -= length * image
        turned = rest + jnp.where(goes_on, dot(rest, rest) / before, 0) * direction
        return (x + length * direction, rest, turned), None

    return jax.lax.scan(iterate, (jnp.zeros_like(right), right, right), length=n_steps)[0][0]
