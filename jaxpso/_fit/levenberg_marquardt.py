"""The name under which users ask for one descent. The descent itself is in `jaxpso._fit`."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """For `least_squares`: one descent from `x0` to the nearest minimum, and no search.

    It keeps to the box and to inequality constraints. With `x0=jaxpso.each(guesses)` every problem
    descends from its own guess, and leaves the batch when it has converged. An iteration is one
    step. It is not a swarm, so no other function takes it.

    Examples:
        >>> method = jaxpso.LevenbergMarquardt()
        >>> fits = jaxpso.least_squares(
        ...     lambda x: [x**2 - 4, 0.1], x0=jaxpso.each([-1, 1]), method=method
        ... )
        >>> fits.x.round(3).tolist()
        [-2.0, 2.0]
    """
