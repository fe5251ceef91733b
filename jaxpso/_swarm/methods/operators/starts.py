"""Where particles start, and how fast."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._numerics.draws import Shape, Stream

# The first velocities are "zero", ("normal", scale) or ("uniform", low, high).
VelocityRule = str | tuple[str, ArrayLike] | tuple[str, ArrayLike, ArrayLike]


def uniform(box: Box, n_particles: int, stream: Stream) -> Array:
    """Draws independent positions, uniform over the start region."""
    return box.place(stream.uniform((box.n_dims, n_particles), box.dtype))


def latin(box: Box, n_particles: int, stream: Stream) -> Array:
    """Draws a Latin hypercube: each coordinate has one particle in each of its equal slices."""
    shape = (box.n_dims, n_particles)
    slices = jnp.argsort(stream.fold(0).bits(shape), axis=1).astype(box.dtype)
    return box.place((slices + stream.fold(1).uniform(shape, box.dtype)) / n_particles)


POSITIONS = {"uniform": uniform, "latin": latin}


def checked_velocity(name: str, rule: object) -> VelocityRule:
    """Returns "zero", ("uniform", low, high) or ("normal", scale)."""
    match rule:
        case str("zero"):
            return rule
        case ["uniform", low, high]:
            low = checks.number(f"{name}'s low", low)
            least = low if isinstance(low, float) else -float("inf")
            return "uniform", low, checks.number(f"{name}'s high", high, least)
        case ["normal", scale]:
            return "normal", checks.number(f"{name}'s scale", scale, 0)
    raise ValueError(
        f"{name} must be 'zero', ('uniform', low, high) or ('normal', scale); got {rule!r}."
    )


def velocity(rule: str | tuple[Any, ...], shape: Shape, dtype: DTypeLike, stream: Stream) -> Array:
    """Draws the first velocities by `rule`, in the units of the positions."""
    match rule:
        case ["uniform", low, high]:
            return low + (high - low) * stream.uniform(shape, dtype)
        case ["normal", scale]:
            return scale * stream.normal(shape, dtype)
    return jnp.zeros(shape, dtype)
