"""The usual test functions, each with its customary box and its known minimum.

Examples:
    >>> function = jaxpso.functions.rastrigin
    >>> lower, upper = function.box(3)
    >>> upper.tolist(), float(function(function.minimizer(3))), function.minimum
    ([5.12, 5.12, 5.12], 0.0, 0.0)
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso._inputs import checks

__all__ = [
    "Function",
    "ackley",
    "griewank",
    "himmelblau",
    "lennard_jones",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "sphere",
]


@dataclasses.dataclass(frozen=True, repr=False)
class Function:
    """A test function of one vector. Call it on a point, or pass it to `minimize`.

    Attributes:
        minimum: Its lowest value.

    Examples:
        >>> float(jaxpso.functions.sphere([3, 4]))
        25.0
    """

    _formula: Callable[[Array], Array]
    _half_width: float  # The customary box reaches this far to each side of 0.
    # One number holds for every coordinate. A tuple also fixes the number of dimensions.
    _minimizer: float | tuple[float, ...]
    minimum: float = 0.0

    def __call__(self, x: ArrayLike) -> Array:
        return self._formula(jnp.ravel(jnp.asarray(x)) * 1.0)

    def box(self, n_dims: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """Returns the customary lower and upper bounds in `n_dims` dimensions."""
        upper = np.full_like(self.minimizer(n_dims), self._half_width)
        return -upper, upper

    def minimizer(self, n_dims: int = 2) -> np.ndarray:
        """Returns a point in `n_dims` dimensions where the function is lowest."""
        n_dims = checks.count("n_dims", n_dims)
        if isinstance(self._minimizer, tuple) and n_dims != len(self._minimizer):
            raise ValueError(f"{self} has {len(self._minimizer)} dimensions, not {n_dims}.")
        return np.full(n_dims, self._minimizer, float)

    def __repr__(self) -> str:
        return self._formula.__name__


def _test_function(
    half_width: float, minimizer: float | tuple[float, ...] = 0.0
) -> Callable[[Callable[[Array], Array]], Function]:
    """Returns a decorator that makes a `Function` of a formula, with its name and docstring."""

    def described(formula: Callable[[Array], Array]) -> Function:
        function = Function(formula, half_width, minimizer)
        vars(function).update(__doc__=formula.__doc__, __name__=formula.__name__)
        return function

    return described


@_test_function(5.12)
def sphere(x: Array) -> Array:
    """A round bowl: `sphere([0, 0])` is 0."""
    return jnp.sum(x * x)


@_test_function(2.048, minimizer=1.0)
def rosenbrock(x: Array) -> Array:
    """A narrow curved valley: `rosenbrock([1, 1])` is 0."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@_test_function(5.12)
def rastrigin(x: Array) -> Array:
    """A bowl with a local minimum near every whole point: `rastrigin([0, 0])` is 0."""
    return jnp.sum(x * x + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


@_test_function(600)
def griewank(x: Array) -> Array:
    """A wide bowl with ripples that couple the coordinates: `griewank([0, 0])` is 0."""
    periods = jnp.sqrt(jnp.arange(1, len(x) + 1, dtype=x.dtype))
    return jnp.sum(x * x) / 4000 + (1 - jnp.prod(jnp.cos(x / periods)))


@_test_function(32.768)
def ackley(x: Array) -> Array:
    """A rippled plain with one deep funnel: `ackley([0, 0])` is 0."""
    funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x * x)))
    return funnel - jnp.e * jnp.expm1(jnp.mean(jnp.cos(2 * jnp.pi * x)) - 1)


@_test_function(500, minimizer=420.968746)
def schwefel(x: Array) -> Array:
    """The best minimum lies far from the second best: `schwefel([420.968746])` is 0."""
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


@_test_function(5, minimizer=(3.0, 2.0))
def himmelblau(x: Array) -> Array:
    """Four equal minima in two dimensions: `himmelblau([3, 2])` is 0."""
    a, b = x
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


def lennard_jones(x: ArrayLike) -> Array:
    """Returns the energy of a cluster of atoms, given three coordinates for each.

    The lowest energy of 7 atoms is -16.505384, and such a cluster fits in [-1, 1].

    Examples:
        >>> round(float(jaxpso.functions.lennard_jones([0, 0, 0, 2 ** (1 / 6), 0, 0])), 5)
        -1.0
    """
    atoms = jnp.asarray(x).reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = (1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1)) ** 3
    return 4 * jnp.sum(attraction * (attraction - 1))
