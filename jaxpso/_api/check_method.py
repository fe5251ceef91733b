"""What every method promises, as a check that anyone can run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._api.minimize import minimize
from jaxpso._jax import conversions
from jaxpso._swarm.methods.method import Method

_LOWER = np.array([-5.0, -4, -3])
_UPPER = np.array([5.0, 4, 3])
_CENTRE = np.array([1, -2, 0.5])


def check_method(method: Method, max_iter: int = 400, tolerance: float = 0.01) -> None:
    """Raises `AssertionError`, naming the promise, unless `method` keeps them all.

    Every candidate is finite and inside the box as written; a fixed coordinate is held; failed
    evaluations do no harm; a second run repeats the first; and dtypes follow the inputs. Most
    swarms come within `tolerance` of the minimum of a bowl: inside the box, in its corner, and
    with coordinates of very different scales.

    Examples:
        >>> jaxpso.extend.check_method(jaxpso.PSO(n_particles=16))
    """

    def run(
        case: str, lower: Any, upper: Any, centre: Any, scale: Any = 1.0, hole: float = -np.inf
    ) -> Any:
        args = np.float32(centre), np.float32(scale * np.ones(3)), np.float32(hole)
        options: dict[str, Any] = {"n_swarms": 8, "max_iter": max_iter, "history": "positions"}
        result = jax.device_get(minimize(_bowl, lower, upper, args=args, method=method, **options))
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
    return jnp.where(x[0] < hole, jnp.nan, jnp.sum(((x - centre) / scale) ** 2))


def _require(holds: Any, failure: str) -> None:
    if not holds:
        raise AssertionError(f"The method {failure}.")
