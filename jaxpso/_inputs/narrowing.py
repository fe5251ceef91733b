"""The error for a problem that 32 bits cannot hold, and the check of costs that are told."""

from typing import NamedTuple

import numpy as np

# Rounding may take this share of the differences between costs. A smooth minimum is then
# found to the square root of this, which is a thirtieth of the region that was sampled.
_MOST_ROUNDING_OF_COSTS = 1e-3
_SAME_IN_FLOAT64 = 1e-13  # Costs within this share of each other differ only by their own rounding.
# A cost counts as a penalty if its size is more than this many times that of the lowest cost.
_PENALTY_FACTOR = 100
# The other costs are judged apart only if there are this many. Fewer may be close by chance.
_LEAST_ORDINARY_COSTS = 4


class Float32Error(ValueError):
    """The problem needs 64 bits. A direct call catches this, and goes on with them."""


class LostPrecision(NamedTuple):
    """The harm that 32 bits do to a problem, as the checks of precision report it.

    A direct call then goes to 64 bits. Other calls pass it to `refuse_if_fatal`.
    """

    text: str  # This is a sentence without its end, " in 32 bits."
    is_fatal: bool = True  # If so, a call that cannot go to 64 bits is refused.

    def error(self, obstacle: str | None = None) -> Float32Error:
        """Returns the error to raise. `obstacle` says why the call cannot go to 64 bits."""
        obstacle = obstacle or (
            "Only a direct call of minimize or of a fit goes to 64 bits by itself. Here, shift or "
            'rescale the values, or call jax.config.update("jax_enable_x64", True).'
        )
        return Float32Error(f"{self.text} in 32 bits. {obstacle}")


def refuse_if_fatal(lost: LostPrecision | None) -> None:
    if lost is not None and lost.is_fatal:
        raise lost.error()


def lost_in_costs(costs: np.ndarray) -> LostPrecision | None:
    """Returns what float32 would lose of a first batch of float64 costs, or None if nothing.

    A later batch proves nothing, since its costs are close because the swarm has converged.
    """
    costs = costs[np.isfinite(costs)].astype(float)
    with np.errstate(over="ignore"):
        is_in_range = np.isfinite(costs.astype(np.float32))
    if not is_in_range.any():
        return LostPrecision("The first costs overflow") if costs.size else None

    # A cost that alone overflows is a penalty, and does as well as a failed evaluation.
    costs = costs[is_in_range]
    # A huge penalty would hide what happens to the other costs.
    ordinary = costs[np.abs(costs) <= _PENALTY_FACTOR * abs(costs.min())]
    lost = _lost_differences(ordinary) if len(ordinary) >= _LEAST_ORDINARY_COSTS else None
    return lost or _lost_differences(costs)


def _lost_differences(costs: np.ndarray) -> LostPrecision | None:
    """Compares the spread of `costs` with the spread of their errors in float32."""
    rounded = costs.astype(np.float32).astype(float)
    rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0  # XLA flushes these to zero.
    spread = np.ptp(costs)
    error = np.ptp(rounded - costs)
    if spread > _SAME_IN_FLOAT64 * np.abs(costs).max() and error > _MOST_ROUNDING_OF_COSTS * spread:
        return LostPrecision(
            f"The first costs lie within {spread:.2g} of {costs.min():.9g}, and lose their "
            "differences"
        )
    return None


def largest_magnitude(values: np.ndarray) -> float:
    """Returns the greatest absolute value among the finite `values`, or 0 if there are none."""
    values = np.abs(values) if values.dtype.kind == "c" else values
    size = max(abs(float(values.min(initial=0))), abs(float(values.max(initial=0))))
    return size if np.isfinite(size) else largest_magnitude(values[np.isfinite(values)])
