"""The public method by which users ask for one descent, and no global search."""

import dataclasses
from typing import ClassVar

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """Makes `least_squares` descend once, from `x0` to the nearest minimum, with no search.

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

    where_it_works: ClassVar[str] = (
        "LevenbergMarquardt needs residuals and is no swarm, so only jaxpso.least_squares takes "
        "it, and only as its whole method."
    )

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Returns the name and the options by which a checkpoint recognizes this method."""
        return "LevenbergMarquardt", {}
