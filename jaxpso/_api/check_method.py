"""`check_method`, which tests a method against what every method promises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpso._api.minimize import minimize
from jaxpso._jax import conversions
from jaxpso._swarm.methods.method import Method

_LOWER = np.array([-5.0, -4, -3])
_UPPER = np.array([5.0, 4, 3])
_CENTRE = np.array([1, -2, 0.5])
_N_SWARMS = 8  # The median swarm is judged, so that one unlucky swarm does not fail a method.


def check_method(method: Method, max_iter: int = 400, tolerance: float = 0.01) -> None:
    """Runs `method` on small problems, and raises `AssertionError` if it breaks a promise.

    The error names the promise. A method promises that

    - every candidate is finite and inside the box as written;
    - a fixed coordinate is held;
    - failed evaluations do no harm;
    - a second run repeats the first;
    - dtypes follow the inputs;
    - most swarms find the minimum of a bowl: inside the box, in its corner, and with coordinates of
      very different scales.

    Args:
        method: The method to check.
        max_iter: The iterations of each run.
        tolerance: How near the median swarm must come to the minimum, in every coordinate.

    Examples:
        >>> jaxpso.extend.check_method(jaxpso.PSO(n_particles=16))
    """

    def run(
        case: str,
        lower: ArrayLike,
        upper: ArrayLike,
        centre: Any,
        scale: float | np.ndarray = 1.0,
        hole: float = -np.inf,
    ) -> Any:
        """Checks one run on `_bowl`, and returns its result. `case` ends any error message."""
        args = np.float32(centre), np.float32(scale * np.ones(3)), np.float32(hole)
        result = jax.device_get(
            minimize(
                _bowl,
                lower,
                upper,
                args=args,
                method=method,
                n_swarms=_N_SWARMS,
                max_iter=max_iter,
                history="positions",
            )
        )
        positions = result.history.positions.astype(float)
        _require(
            ((positions >= lower) & (positions <= upper)).all(),
            f"left the box, or gave NaN, {case}",
        )
        if hole < np.inf:
            errors = np.abs((result.swarms.x - np.clip(centre, lower, upper)) / scale).max(1)
            _require(
                np.median(errors) <= tolerance,
                f"missed the minimum by {np.median(errors):.2g} {case}",
            )
        return result

    first, again = (run("on a plain bowl", _LOWER, _UPPER, _CENTRE) for _ in range(2))
    _require(
        np.array_equal(first.history.positions, again.history.positions), "did not repeat itself"
    )
    run("in a corner, with a fixed coordinate", [0.1, 2.5, -1], [0.7, 2.5, 1], [-9, 0, 9])
    run("beside failed evaluations", _LOWER, _UPPER, _CENTRE, hole=0.5)
    run("when every evaluation fails", _LOWER, _UPPER, _CENTRE, hole=np.inf)
    scale = np.array([1e-9, 1, 1e9])
    run("with scales from 1e-9 to 1e9", _LOWER * scale, _UPPER * scale, _CENTRE * scale, scale)
    for dtype in (np.float32, np.float64):
        with conversions.float64():
            x = jax.eval_shape(
                lambda lower: minimize(jnp.sum, lower, -lower, method=method).x,
                _LOWER.astype(dtype),
            )
        _require(x.dtype == dtype, f"turned {dtype.__name__} into {x.dtype}")


def _bowl(x: jax.Array, centre: jax.Array, scale: jax.Array, hole: jax.Array) -> jax.Array:
    """Returns the squared distance from `centre`, or NaN where `x[0]` is below `hole`."""
    return jnp.where(x[0] < hole, jnp.nan, jnp.sum(((x - centre) / scale) ** 2))


def _require(holds: bool | np.bool_, failure: str) -> None:
    if not holds:
        raise AssertionError(f"The method {failure}.")
